"""Spreading calls over the machine's cores, or over a Dask cluster."""

import itertools
import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import joblib
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from hydro_env.memory import check_memory

_Result = TypeVar("_Result")
Calls = Sequence[tuple[Any, ...]]
Pool = int | Any  # a number of processes, or a Dask client
_MOST_RESTARTS = 2
_WORKER_BYTES = 200e6  # the least that a process takes once it has imported the package


class WorkerError(RuntimeError):
    """Workers kept dying."""


@dataclass(frozen=True, eq=False, repr=False)
class _Sealed:
    """The token keeps one run from meeting an object that another has changed."""

    token: str
    content: bytes

    def open(self) -> Any:
        return _unsealed(self.token, threading.get_ident(), self.content)


@lru_cache(maxsize=32)
def _unsealed(token: str, thread: int, content: bytes) -> Any:
    """Each thread gets a copy of its own, as policies and solvers have state."""
    return cloudpickle.loads(content)


class Parcel:
    """A value that many calls share. It is pickled once, and unpickled once in each worker."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._packed: tuple[str, bytes] | None = None

    def pack(self) -> tuple[str, bytes]:
        self._packed = self._packed or (uuid.uuid4().hex, cloudpickle.dumps(self._value))
        return self._packed

    def why_unsendable(self) -> str | None:
        try:
            self.pack()
        except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
            return str(error)
        return None

    def open(self) -> Any:
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, self.pack()


def count_workers(workers: int | None) -> int:
    """By default one for each core. More than that must fit in memory."""
    if workers is None:
        return int(joblib.cpu_count())
    if workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}")
    if workers > joblib.cpu_count():
        check_memory(workers * _WORKER_BYTES / 8, f"{workers:,} workers", "ask for fewer")
    return workers


def pool_of(workers: int | None, client: Any) -> Pool:
    if client is not None and (workers is not None or not hasattr(client, "nthreads")):
        raise ValueError("give a number of workers or a Dask client, not both or anything else")
    return count_workers(workers) if client is None else client


def size_of(pool: Pool) -> int:
    """How many calls run at once."""
    return pool if isinstance(pool, int) else max(sum(pool.nthreads().values()), 1)


def connect(address: str) -> Any:
    """A client of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('a cluster needs Dask: pip install "hydro-env[cluster]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}") from None


def run_all(function: Callable[..., _Result], calls: Calls, pool: Pool) -> Iterator[_Result]:
    """The results in the order of the calls, as they come. Parcels arrive opened."""
    waiting, due = {}, 0
    for index, result in as_they_end(function, calls, pool):
        waiting[index] = result
        while due in waiting:
            yield waiting.pop(due)
            due += 1


def as_they_end(
    function: Callable[..., _Result], calls: Calls, pool: Pool
) -> Iterator[tuple[int, _Result]]:
    """Each call's number and result, as soon as it has ended."""
    if isinstance(pool, int):
        return _locally(function, calls, pool)
    return _on_cluster(function, calls, pool)


def _call(function: Callable[..., _Result], index: int, *arguments: Any) -> tuple[int, _Result]:
    return index, function(*(a.open() if isinstance(a, Parcel | _Sealed) else a for a in arguments))


def _locally(function: Callable[..., Any], calls: Calls, workers: int) -> Iterator[Any]:
    # Importing torch grows a worker enough for loky to replace it, and no call is lost by that.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    left = dict(enumerate(calls))
    for _ in range(1 + _MOST_RESTARTS):
        count = workers if len(calls) > 1 else 1
        pool = joblib.Parallel(count, return_as="generator_unordered", batch_size=1)
        jobs = [joblib.delayed(_call)(function, index, *call) for index, call in left.items()]
        try:
            for index, result in pool(jobs):
                del left[index]
                yield index, result
            return
        except BrokenProcessPool as error:
            cause = str(error).splitlines()[0]
    raise WorkerError(f"workers were lost {1 + _MOST_RESTARTS} times. {cause}")


def _on_cluster(function: Callable[..., Any], calls: Calls, client: Any) -> Iterator[Any]:
    """Parcels are tasks too, so that the scheduler can make them again after losing a worker."""
    from distributed import KilledWorker, as_completed

    shared: dict[Parcel, Any] = {}

    def submit(index: int, call: tuple[Any, ...]) -> Any:
        for parcel in (a for a in call if isinstance(a, Parcel) and a not in shared):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                shared[parcel] = client.submit(_Sealed, *parcel.pack(), pure=False)
        arguments = (shared[a] if isinstance(a, Parcel) else a for a in call)
        return client.submit(_call, function, index, *arguments, pure=False)

    coming = itertools.starmap(submit, enumerate(calls))
    running, count = as_completed(loop=client.loop), 0
    try:
        while True:
            # Few enough that their results fit in memory, and enough for workers that join later.
            room = 64 + 4 * sum(client.nthreads().values()) - count
            for future in itertools.islice(coming, max(room, 0)):
                running.add(future)
                count += 1
            if not count:
                return
            for future in running.next_batch():
                count -= 1
                yield future.result()
    except KilledWorker as error:
        raise WorkerError(str(error)) from None
    finally:
        running.clear()


def progress_bars(shown: bool) -> Progress:
    """Bars on standard error, which leave nothing behind and stay out of logs."""
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    visible = shown and (console.is_terminal or console.is_jupyter)
    return Progress(*columns, console=console, transient=True, disable=not visible)

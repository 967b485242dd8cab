"""Spreading calls over the machine's cores."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import cloudpickle
import joblib
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_Result = TypeVar("_Result")


class Parcel:
    """A value that many calls share. It is pickled once, and unpickled once in each worker."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._packed: tuple[str, bytes] | None = None

    def pack(self) -> tuple[str, bytes]:
        self._packed = self._packed or (uuid.uuid4().hex, cloudpickle.dumps(self._value))
        return self._packed

    def open(self) -> Any:
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, self.pack()


@lru_cache(maxsize=4)
def _unpack(token: str, content: bytes) -> Parcel:
    """The token keeps one run from meeting an object that another has changed."""
    return Parcel(cloudpickle.loads(content))


def count_workers(workers: int | None) -> int:
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}")
    return workers or int(joblib.cpu_count())


def run_all(
    function: Callable[..., _Result], calls: Sequence[tuple[Any, ...]], workers: int
) -> Iterator[_Result]:
    """The results in the order of the calls, as they come. Parcels arrive opened."""
    pool = joblib.Parallel(workers if len(calls) > 1 else 1, return_as="generator", batch_size=1)
    return iter(pool(joblib.delayed(_call)(function, call) for call in calls))


def _call(function: Callable[..., _Result], arguments: tuple[Any, ...]) -> _Result:
    return function(*(a.open() if isinstance(a, Parcel) else a for a in arguments))


def progress_bars(shown: bool) -> Progress:
    """Bars on standard error, which leave nothing behind and stay out of logs."""
    console = Console(stderr=True)
    label = TextColumn("{task.description}", markup=False)
    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    visible = shown and (console.is_terminal or console.is_jupyter)
    return Progress(*columns, console=console, transient=True, disable=not visible)

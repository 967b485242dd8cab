"""What surrounds a fit: its progress, its threads, and the work that it shares with other fits."""

import functools
import json
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Concatenate, ParamSpec, TypeVar

from pydantic_core import to_jsonable_python
from threadpoolctl import threadpool_limits

from hydro_env.simulator.codec import Codec

Report = Callable[[float], None]
_listener: ContextVar[Report | None] = ContextVar("listener", default=None)
_saved_seconds: ContextVar[float] = ContextVar("saved_seconds", default=0.0)
_KEPT = 2  # results of each shared fit
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@contextmanager
def listening(report: Report) -> Iterator[None]:
    token = _listener.set(report)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def reporting(what: str) -> Iterator[Report]:
    """A function to call with the share that is done."""
    if listener := _listener.get():
        yield listener
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    hidden = not (console.is_terminal or console.is_jupyter)
    with Progress(console=console, transient=True, disable=hidden) as bars:
        bar = bars.add_task(what, total=1)
        yield lambda share: bars.update(bar, completed=share)


def on_one_thread() -> AbstractContextManager[Any]:
    """More threads add in another order, and a search can make much of that rounding."""
    limits: AbstractContextManager[Any] = threadpool_limits(1, user_api="blas")
    return limits


def fit_clock() -> float:
    """Seconds on a clock that also counts the time that shared fits have saved."""
    return time.perf_counter() + _saved_seconds.get()


def shared_fit(
    fit: Callable[Concatenate[Codec, _Arguments], _Result],
) -> Callable[Concatenate[Codec, _Arguments], _Result]:
    """Keep the latest results of a fit that several methods ask for with the same arguments.

    A method that finds one ready is charged its time all the same, on `fit_clock`. So what a method
    costs does not depend on which others were fitted before it.
    """
    kept: dict[str, tuple[_Result, float]] = {}

    @functools.wraps(fit)
    def share(codec: Codec, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        key = json.dumps(to_jsonable_python([codec.case.to_dict(), args, kwargs], fallback=str))
        if key in kept:
            result, seconds = kept.pop(key)
            _saved_seconds.set(_saved_seconds.get() + seconds)
        else:
            began = fit_clock()
            with listening(lambda share: None):  # a time budget cannot shorten this part of a fit
                result = fit(codec, *args, **kwargs)
            seconds = fit_clock() - began
        kept[key] = result, seconds
        for oldest in list(kept)[:-_KEPT]:
            del kept[oldest]
        return result

    return share

"""How far a long fit has come: told to whoever listens, or else shown in a terminal.

Linear algebra on one thread, so that a fit is the same on any number of cores or workers.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from threadpoolctl import threadpool_limits

Report = Callable[[float], None]
_listener: ContextVar[Report | None] = ContextVar("listener", default=None)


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

"""Calling a function that must end in time.

It runs in a thread, since signals reach neither Windows nor the threads of a cluster's workers.
"""

import ctypes
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

_Result = TypeVar("_Result")
# An import or a compilation that is stopped halfway would spoil every later use in the process.
_NEVER_STOPPED = ("importlib._bootstrap", "numba.core.")


class OutOfTimeError(TimeoutError):
    """A call was stopped."""


def within(seconds: float | None, call: Callable[..., _Result], *arguments: Any) -> _Result:
    """The call's result. If it takes longer, it is stopped and `OutOfTimeError` is raised."""
    if seconds is None:
        return call(*arguments)
    if seconds <= 0:
        raise OutOfTimeError
    results: list[_Result] = []
    errors: list[BaseException] = []

    def work() -> None:
        try:
            results.append(call(*arguments))
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        thread.join(min(seconds, threading.TIMEOUT_MAX))
    finally:
        if is_late := not (results or errors):
            threading.Thread(target=_stop, args=[thread.ident], daemon=True).start()
    if is_late:
        raise OutOfTimeError
    if errors:
        raise errors[0]
    return results[0]


def _stop(thread: int) -> None:
    """It ends at its next line of Python. Compiled code cannot be stopped, only left behind."""
    while frame := sys._current_frames().get(thread):
        modules = [str(own.f_globals.get("__name__")) for own, _ in traceback.walk_stack(frame)]
        if __name__ not in modules:  # it has ended, and another thread has its number
            return
        if not any(module.startswith(_NEVER_STOPPED) for module in modules):
            stop = ctypes.c_ulong(thread), ctypes.py_object(SystemExit)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(*stop)
            return
        time.sleep(0.05)

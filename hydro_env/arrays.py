"""Array types, and the one way in which kernels are compiled."""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from numpy.typing import NDArray

Array = NDArray[Any]
_PACKAGES = ("hydro_env", "policies")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _digest_of_imports(function: Callable[..., Any]) -> str:
    """Of the constants and the compiled functions that a function's file has taken in so far."""
    digest, own_file = hashlib.sha256(), function.__code__.co_filename
    for name, value in function.__globals__.items():
        if isinstance(value, Dispatcher):  # its name holds the digest of its own imports
            if (file := value.py_func.__code__.co_filename) != own_file:
                digest.update(Path(file).read_bytes() + value.py_func.__qualname__.encode())
        elif isinstance(value, ModuleType):
            if value.__name__.startswith(_PACKAGES):
                digest.update(inspect.getsource(value).encode())
        elif isinstance(value, int | float | tuple | np.generic | np.dtype | np.ndarray):
            digest.update(name.encode() + pickle.dumps(value))
    return digest.hexdigest()[:12]


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile with numba, and cache on disk if any of numba's cache folders is writable.

    Fast-math stays off: it would let results depend on the size of a batch. numba's cache notices
    a change to the function's own file alone, though it freezes constants and functions from other
    files. So their digest becomes part of the cached name.
    """
    function.__qualname__ += f"_{_digest_of_imports(function)}"
    kernel = numba.njit(error_model="numpy", **options)(function)
    # numba raises this where it finds no folder, as in a read-only container. Each process then
    # compiles afresh. Under NUMBA_DISABLE_JIT the kernel is the plain function.
    if kernel is not function:
        with suppress(RuntimeError):
            kernel.enable_caching()
    return cast(_Function, kernel)


@compiled
def aligned_empty(rows: int, count: int) -> Array:
    """Unlike NumPy's, numba's arrays are aligned for vector instructions."""
    return np.empty((rows, count))


def finite_array(values: Any, shape: tuple[int, ...], what: str) -> Array:
    """Return a float array of exactly this shape, or say what is wrong with the values."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be numbers of shape {shape}") from None
    if array.shape != shape:
        raise ValueError(f"{what} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite")
    return array


def compiled_in_place(function: _Function) -> _Function:
    """Like `compiled`, for a function that makes no array, and so need not count references."""
    return compiled(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """Like `compiled`, for a function whose body is put into each of its compiled callers."""
    return compiled(function, inline="always")

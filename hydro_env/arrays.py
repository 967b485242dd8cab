"""Array types, and the one way in which kernels are compiled."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, **options: Any) -> _Function:
    """Compile with numba, and cache on disk if any of numba's cache folders is writable.

    Fast-math stays off: it would let results depend on the size of a batch.
    """
    kernel = numba.njit(error_model="numpy", **options)(function)
    # numba raises this where it finds no folder, as in a read-only container. Each process then
    # compiles afresh. Under NUMBA_DISABLE_JIT the kernel is the plain function.
    if kernel is not function:
        with suppress(RuntimeError):
            kernel.enable_caching()
    return cast(_Function, kernel)


@compiled
def side_by_side(column: Array, count: int) -> Array:
    """Copies of a column. Unlike NumPy's, numba's arrays are aligned for vector instructions."""
    copies = np.empty((len(column), count))
    for row in range(len(column)):
        copies[row] = column[row]
    return copies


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


def compiled_over(*callees: Any) -> Callable[[_Function], _Function]:
    """Like `compiled`, for a function that calls compiled ones from other files.

    numba's cache would miss a change to those files, so their digest becomes part of the cached
    name. A callee's own name holds the digest of what it calls in turn.
    """
    digest = hashlib.sha256()
    for callee in callees:
        digest.update(Path(callee.py_func.__code__.co_filename).read_bytes())
        digest.update(callee.py_func.__qualname__.encode())

    def decorate(function: _Function) -> _Function:
        function.__qualname__ += f"_{digest.hexdigest()[:12]}"
        return compiled(function)

    return decorate

"""The exponential function, in a form that the compiler can vectorise.

Unless the processor has AVX-512, NumPy works out one value at a time, which would take a third of a
draw of inflows. This is twice as fast, is right to the last bit or the one before, and gives
the same bits on every processor. With n as the whole number nearest to x / ln 2,

    exp(x) = 2**n exp(r),    r = x - n ln 2,    |r| <= ln 2 / 2,

and 14 terms of its series give exp(r).
"""

import math

import numpy as np

from hydro_env.arrays import Array, compiled

# The first part ends in zeros, so that its multiples are exact (Cody and Waite 1980).
_LN2_FIRST, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits
_TERMS = tuple(1 / math.factorial(power) for power in range(2, 14))
_LOWEST, _HIGHEST = -708.0, 709.0  # beyond which 2**n is no ordinary number


@compiled
def exponentiate(values: Array) -> None:
    """Replace the entries of a flat array by their exponentials."""
    for i in range(len(values)):
        given = values[i]
        x = min(max(given, _LOWEST), _HIGHEST)
        rounded = np.float64(x * (1 / math.log(2)) + _ROUNDER)
        n = rounded - _ROUNDER
        r = x - n * _LN2_FIRST - n * _LN2_REST
        square, even, odd = r * r, _TERMS[10], _TERMS[11]
        for k in (8, 6, 4, 2, 0):  # two short chains of products end sooner than a long one
            even, odd = even * square + _TERMS[k], odd * square + _TERMS[k + 1]
        two_to_n = np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
        found = two_to_n * (1 + (r + square * (even + r * odd)))
        values[i] = np.inf if given > _HIGHEST else 0.0 if given < _LOWEST else found

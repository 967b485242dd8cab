"""Increasing maps from a site's score to its flow, and back.

Parameters have one row per step. Scores and flows have shape (rows, anything).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.schedule import Schedule, columns
from hydro_env.timeline import Timeline

# Means over a standard normal score. An even grid integrates smooth maps to rounding error and,
# unlike Gauss's rule, copes with kinks.
NODES = np.linspace(-10, 10, 201)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
# The least rise of the log flow per unit of score, which keeps a quantile table invertible.
_LEAST_SLOPE = 1e-3
# Where a flow is impossible under the model, its score stops here rather than at infinity.
_EXTREME_SCORE = 8.0

# The first part ends in zeros, so that its multiples are exact (Cody and Waite 1980).
_LN2_FIRST, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits
_TERMS = tuple(1 / math.factorial(power) for power in range(2, 14))
_LOWEST, _HIGHEST = -708.0, 709.0  # beyond which 2**n is no ordinary number


@compiled
def exponentiate(values: Array) -> None:
    """Replace the entries of a flat array by their exponentials, in a loop that vectorises.

    Unless the processor has AVX-512, NumPy works out one value at a time, which would take a third
    of a draw of inflows. This is twice as fast, is right to the last bit or the one before, and
    gives the same bits on every processor. With n as the whole number nearest to x / ln 2,
    exp(x) = 2**n exp(r) for r = x - n ln 2, and 14 terms of its series give exp(r).
    """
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


class Marginal(ABC):
    @abstractmethod
    def flows(self, scores: Array, rows: slice) -> Array: ...

    @abstractmethod
    def scores(self, flows: Array, rows: slice) -> Array: ...


@dataclass(frozen=True)
class Linear(Marginal):
    """mean + spread * score, which may be negative: the process cuts flows off at their floor."""

    mean: Array
    spread: Array

    def flows(self, scores: Array, rows: slice) -> Array:
        flows = scores * self.spread[rows, None]
        flows += self.mean[rows, None]
        return flows

    def scores(self, flows: Array, rows: slice) -> Array:
        spread = self.spread[rows, None]
        return (flows - self.mean[rows, None]) / np.where(spread > 0, spread, np.inf)


@dataclass(frozen=True)
class Logarithmic(Marginal):
    """exp(inner) - offset. The offset lets a river run dry."""

    inner: Marginal
    offset: float

    def flows(self, scores: Array, rows: slice) -> Array:
        flows = np.ascontiguousarray(self.inner.flows(scores, rows))
        exponentiate(flows.reshape(-1))
        if self.offset:
            flows -= self.offset
        return flows

    def scores(self, flows: Array, rows: slice) -> Array:
        logs = np.log(np.maximum(flows + self.offset, 1e-300))
        lowest = self.inner.flows(np.full((len(flows), 1), -_EXTREME_SCORE), rows)
        return self.inner.scores(np.where(flows + self.offset <= 0, lowest, logs), rows)


@dataclass(frozen=True)
class Tabulated(Marginal):
    """Straight lines between values at some scores, the knots, continued at both ends.

    Both have shape (rows, knots). A single row of knots holds for all rows.
    """

    knots: Array
    values: Array

    def flows(self, scores: Array, rows: slice) -> Array:
        return _interpolate(np.ascontiguousarray(scores), self._knots(rows), self.values[rows])

    def scores(self, flows: Array, rows: slice) -> Array:
        scores = _interpolate(np.ascontiguousarray(flows), self.values[rows], self._knots(rows))
        return np.clip(scores, -_EXTREME_SCORE, _EXTREME_SCORE)

    def _knots(self, rows: slice) -> Array:
        return self.knots if len(self.knots) == 1 else self.knots[rows]


def quantile_table(
    scores: tuple[float, ...], quantiles: tuple[Schedule, ...], timeline: Timeline
) -> Array:
    """Seasonal quantiles of shape (steps, scores), which rise strictly with the score."""
    # Smooth quantile curves can cross; sorting them is the usual repair.
    values = np.sort(columns(quantiles, timeline), axis=1)
    rise = _LEAST_SLOPE * np.array(scores)
    return np.maximum.accumulate(values - rise, axis=1) + rise


def quantile_map(
    scores: tuple[float, ...],
    log_quantiles: tuple[Schedule, ...],
    offset_m3s: float,
    timeline: Timeline,
) -> Marginal:
    """The map from normal scores to the flows that have these seasonal quantiles."""
    logs = quantile_table(scores, log_quantiles, timeline)
    return Logarithmic(Tabulated(np.array([scores]), logs), offset_m3s)


@dataclass(frozen=True)
class Intermittent(Marginal):
    """A river that runs dry. Many scores give no flow, and `dry_scores` stand for them."""

    inner: Marginal
    dry_scores: Array

    def flows(self, scores: Array, rows: slice) -> Array:
        return self.inner.flows(scores, rows)

    def scores(self, flows: Array, rows: slice) -> Array:
        return np.where(flows <= 0, self.dry_scores[rows, None], self.inner.scores(flows, rows))


@compiled
def _interpolate(points: Array, x: Array, y: Array) -> Array:
    result = np.empty_like(points)
    last = x.shape[1] - 2
    for row in range(points.shape[0]):
        xs, ys = x[min(row, len(x) - 1)], y[min(row, len(y) - 1)]
        result[row] = ys[0]
        for k in range(last + 1):
            start, width = xs[k], xs[k + 1] - xs[k]
            slope = (ys[k + 1] - ys[k]) / width
            low, high = -np.inf if k == 0 else 0.0, np.inf if k == last else width
            for i in range(points.shape[1]):
                result[row, i] += slope * min(max(points[row, i] - start, low), high)
    return result


@dataclass(frozen=True)
class TruncatedNormal(Marginal):
    """A normal variable, given that it is not negative."""

    mean: Array
    spread: Array

    def flows(self, scores: Array, rows: slice) -> Array:
        from scipy.special import log_ndtr, ndtri_exp

        mean, spread = self.mean[rows, None], self.spread[rows, None]
        kept = log_ndtr(mean / np.maximum(spread, 1e-300))
        return mean - spread * ndtri_exp(np.minimum(kept + log_ndtr(-scores), -1e-300))

    def scores(self, flows: Array, rows: slice) -> Array:
        from scipy.special import log_ndtr, ndtri_exp

        mean, spread = self.mean[rows, None], np.maximum(self.spread[rows, None], 1e-100)
        above = log_ndtr((mean - flows) / spread) - log_ndtr(mean / spread)
        return np.clip(-ndtri_exp(np.minimum(above, 0)), -_EXTREME_SCORE, _EXTREME_SCORE)

"""Processes whose flows are increasing functions of scores, and whose state is the scores' past.

The linear recursion of a site's score z, the Gaussian variable behind its flow.

    z_t = sum_i ar_i z_(t-i) + sum_j ma_j e_(t-j) + sum_k memory_k m_(k, t-1) + e_t
    m_(k, t) = m_(k, t-1) + rate_k (z_t - m_(k, t-1))

A site's state is its past scores, its past residuals e and its running means m, in that order.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.marginals import Marginal
from hydro_env.uncertainty.process import Process


@dataclass(frozen=True)
class Recursion:
    """The weights of all sites, of shape (rows, state), and how the state is laid out."""

    weights: Array
    orders: Array  # (sites, 3): the numbers of scores, residuals and running means
    rates: Array  # (state,): zero except at running means

    def run(self, residuals: Array, state: Array) -> tuple[Array, Array]:
        """Scores and states from residuals of shape (rows, sites, episodes)."""
        return self._apply(residuals, state, given_scores=False)

    def invert(self, scores: Array, state: Array) -> tuple[Array, Array]:
        """Residuals and states from scores. A missing score is replaced by its forecast."""
        return self._apply(scores, state, given_scores=True)

    def rows(self, first: int, count: int) -> "Recursion":
        return Recursion(self.weights[first : first + count], self.orders, self.rates)

    def linear_form(self, row: int) -> tuple[Array, Array]:
        """A and B in `next state = A @ state + B @ residuals`."""
        size, sites = len(self.rates), len(self.orders)
        units = np.eye(size + sites)
        following = self.rows(row, 1).run(units[None, size:], units[:size])[1][0]
        return following[:, :size], following[:, size:]

    def is_stationary(self) -> bool:
        """Whether every state dies away as these rows repeat."""
        size = len(self.rates)
        calm = np.zeros((len(self.weights), len(self.orders), size))
        carried = self.run(calm, np.eye(size))[1][-1]
        return bool(np.isfinite(carried).all() and max(abs(np.linalg.eigvals(carried))) < 0.9999)

    def _apply(self, given: Array, state: Array, given_scores: bool) -> tuple[Array, Array]:
        if len(given) > len(self.weights):
            raise ValueError(f"{len(given)} steps of flows for a model of {len(self.weights)}")
        weights, given = np.ascontiguousarray(self.weights), np.ascontiguousarray(given)
        state = np.ascontiguousarray(state)
        # NumPy asks the system for large pages, which makes a large batch several times as quick.
        found, states = (
            np.empty(given.shape),
            np.empty((len(given), len(self.rates), given.shape[2])),
        )
        _recurse(weights, self.orders, self.rates, given, state, given_scores, found, states)
        return found, states


@compiled
def _recurse(
    weights: Array,
    orders: Array,
    rates: Array,
    given: Array,
    start: Array,
    given_scores: bool,
    found: Array,
    states: Array,
) -> None:
    rows, sites, count = given.shape
    score, residual = np.empty(count), np.empty(count)
    for row in range(rows):
        old = start if row == 0 else states[row - 1]
        first = 0
        for site in range(sites):
            errors = first + orders[site, 0]
            means = errors + orders[site, 1]
            end = means + orders[site, 2]
            score[:] = 0.0
            for j in range(first, end):
                weight = weights[row, j]
                for i in range(count):
                    score[i] += weight * old[j, i]
            for i in range(count):
                value = given[row, site, i]
                residual[i] = value - score[i] if given_scores else value
                found[row, site, i] = residual[i] if given_scores else score[i] + value
                residual[i] = 0.0 if np.isnan(value) else residual[i]
                score[i] += residual[i]
            for j in range(first, end):
                if j >= means:
                    for i in range(count):
                        states[row, j, i] = old[j, i] + rates[j] * (score[i] - old[j, i])
                else:
                    newest = residual if j == errors else score if j == first else old[j - 1]
                    for i in range(count):
                        states[row, j, i] = newest[i]
            first = end


@dataclass(frozen=True, eq=False)
class ScoredProcess(Process):
    """Every array has a row per step, from the step before the episode on.

    flow = floor + scale * max(marginal(score), 0)
    """

    timeline: Timeline
    recursion: Recursion
    marginals: tuple[Marginal, ...]
    scale: float
    floors: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "sites", len(self.marginals))
        object.__setattr__(self, "state_size", len(self.recursion.rates))

    def flows(self, scores: Array, first_step: int) -> Array:
        """The flows behind scores of shape (steps, sites, anything)."""
        rows = slice(first_step + 1, first_step + 1 + len(scores))
        by_site = [marginal.flows(scores[:, s], rows) for s, marginal in enumerate(self.marginals)]
        flows = np.stack(by_site, axis=1) if self.sites > 1 else by_site[0][:, None]
        _finish(flows := np.ascontiguousarray(flows), self.scale, self.floors)
        return flows

    def scores(self, flows: Array, first_step: int) -> Array:
        """The scores of flows of shape (steps, sites, anything)."""
        rows = slice(first_step + 1, first_step + 1 + len(flows))
        scores = np.empty(flows.shape)
        for site, marginal in enumerate(self.marginals):
            above_floor = flows[:, site] - self.floors[site]
            scores[:, site] = marginal.scores(above_floor / self.scale, rows)
        return scores

    def filter(self, flows: Array, first_step: int, state: Array | None = None) -> Array:
        if state is None:
            state = np.zeros((self.state_size, flows.shape[2]))
        recursion = self.recursion.rows(first_step + 1, len(flows))
        return recursion.invert(self.scores(flows, first_step), state)[1]


@compiled
def multiply(matrices: Array, vectors: Array) -> Array:
    """A batched matrix product. BLAS would round differently for each number of episodes."""
    product = np.zeros((len(matrices), matrices.shape[1], vectors.shape[2]))
    for row, j, k in np.ndindex(matrices.shape):
        weight = matrices[row, j, k]
        for i in range(vectors.shape[2]):
            product[row, j, i] += weight * vectors[row, k, i]
    return product


@compiled
def _finish(flows: Array, scale: float, floors: Array) -> None:
    for row, site in np.ndindex(flows.shape[:2]):
        own, floor = flows[row, site], floors[site]
        for i in range(len(own)):
            own[i] = floor + max(scale * own[i], 0.0)

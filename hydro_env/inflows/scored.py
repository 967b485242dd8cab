"""Processes whose flows are increasing functions of scores, and whose state is the scores' past."""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.inflows.marginals import Marginal
from hydro_env.inflows.process import Process
from hydro_env.inflows.recursion import Recursion
from hydro_env.timeline import Timeline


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

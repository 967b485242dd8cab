"""What a request is worth: the step's simulated reward, plus the tabulated value of what it leaves.

    W(s, a, k) = reward(s, a, k) + discount * V_next(next state(s, a, k), k)

for a state s, a request a and an inflow outcome k.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import Tables
from policies.planning.tabular import kernels
from policies.planning.tabular.grid import Grid
from policies.planning.ties import lake_weights, link_weights, prefers_room


class TieRule(NamedTuple):
    """Among requests within a relative `tolerance`, take the largest weighted sum of results."""

    rows: Array
    weights: Array
    tolerance: float

    @classmethod
    def of(cls, layout: Layout) -> "TieRule":
        """The rule of `planning/ties.py`, for the step at hand: room or water, then least flow."""
        storages = lake_weights(layout) * (-1.0 if prefers_room(layout) else 1.0)
        flows = -link_weights(layout) * layout.case.calendar.step.days * 0.0864
        rows = np.r_[layout.blocks["storage_hm3"], layout.blocks["flow_m3s"]]
        return cls(rows, np.r_[storages, flows], 1e-10)

    @classmethod
    def first_of_equals(cls) -> "TieRule":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0), 0.0)


class Trials(NamedTuple):
    """Simulated requests: rewards (n, a, k), places (axes, n, a, k), and preference (n, a)."""

    rewards: Array
    places: Array
    preference: Array


@dataclass(frozen=True)
class Lookahead:
    """One step from states (n, state), on or off the grid, against the values after it."""

    grid: Grid
    tables: Tables
    ties: TieRule
    step: int
    later: Array  # (inflow nodes, *grid.shape)
    states: Array
    flows: Array  # (n or 1, k, sites)
    nodes: Array  # (n or 1, k): the flows' places on the inflow axis
    chances: Array  # (k,)
    levels: Array | None = None  # like `nodes`, on a lattice's second axis
    classes: int = 0  # the nodes of each level

    def select(self, rows: Array) -> Self:
        """The same step for some of the states."""
        flows, nodes = (x if len(x) == 1 else x[rows] for x in (self.flows, self.nodes))
        levels = None if self.levels is None else self.levels[rows]
        return replace(self, states=self.states[rows], flows=flows, nodes=nodes, levels=levels)

    def simulate(self, requests: Array) -> Trials:
        """Try requests (n or 1, a, controls)."""
        river, ties = self.grid.river, self.ties
        states, requests, flows = map(np.ascontiguousarray, (self.states, requests, self.flows))
        tables, size = (tuple(self.tables), river.power_grid), river.codec.layout.result_size
        rewards, after, preference = kernels.transitions(
            *tables, self.step, size, states, requests, flows, river.rows, ties.rows, ties.weights
        )
        for values, axis in zip(after, self.grid.axes, strict=True):
            kernels.to_places(values.reshape(-1), axis.points[self.step + 1], axis.spacing)
        return Trials(rewards, after, preference)

    def worth(self, trials: Trials) -> Array:
        """W, of shape (n, a, k)."""
        if self.levels is None:
            return self.worth_at(trials, self.nodes)
        below = np.clip(np.floor(self.levels), 0, len(self.later) // self.classes - 2)
        low, high = (
            self.worth_at(trials, self.nodes + (below + up) * self.classes) for up in (0, 1)
        )
        return np.asarray(low + (self.levels - below)[:, None] * (high - low))

    def worth_at(self, trials: Trials, nodes: Array) -> Array:
        later, discount = self.later, self.grid.river.codec.case.discount
        found = (trials.rewards, trials.places, nodes)
        if later.ndim <= 4:
            three_axes = later.reshape(*later.shape, *[1] * (4 - later.ndim))
            return kernels.totals(*found, three_axes, discount)
        return kernels.totals_on_many_axes(*found, later.ravel(), np.array(later.shape), discount)

    def expected(self, requests: Array) -> tuple[Array, Array]:
        """The mean of W over the outcomes, and the tie rule's preference: each (n, a)."""
        trials = self.simulate(requests)
        # Unlike a matrix product, this adds in one order whatever the size of the batch.
        return (self.worth(trials) * self.chances).cumsum(2)[..., -1], trials.preference

    def pick(self, requests: Array) -> Array:
        """For each state, the index of the best of its requests (n or 1, a, controls)."""
        worth, preference = self.expected(requests)
        worth = np.ascontiguousarray(worth)[..., None]
        return kernels.best_requests(worth, preference, self.ties.tolerance)[1][:, 0]

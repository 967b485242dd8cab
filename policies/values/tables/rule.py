"""How solved tables act: by a one-step search from the observed state.

    request = argmax over a of  E[reward(s, a, inflow) + discount * V_next(next state, inflow)]

The state s is the observed one, and the mean is over the inflow model's own forecast, so neither is
rounded to the grid.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.interpolate import interpn

from hydro_env.arrays import Array
from hydro_env.timeline import Timeline
from policies.model.big_m import has_steep_prices
from policies.values.markov import MarkovChain
from policies.values.tables.grid import Grid, Route
from policies.values.tables.lookahead import Lookahead, TieRule
from policies.values.tables.recursion import Solution, best_request
from policies.values.tables.rounding import ROUNDING, clear_of_limits

_BATCH = 256
_PRECISION = 1e-5  # of the spacing of the grid's settings


@dataclass(frozen=True, eq=False)
class Rule:
    """Value tables, and the way in which they are searched.

    Attributes:
        plan: One to follow in place of the tables, for as long as the river does.
        is_first_format: Search as the first release did, whose saved policies must act the same:
            one control at a time, with no rule for ties and no care for rounding.
    """

    grid: Grid
    chain: MarkovChain
    solution: Solution
    plan: Route | None = None
    is_first_format: bool = False

    @cached_property
    def _ties(self) -> TieRule:
        layout = self.grid.river.codec.layout
        return TieRule.first_of_equals() if self.is_first_format else TieRule.of(layout)

    @cached_property
    def _minds_rounding(self) -> bool:
        return not self.is_first_format and has_steep_prices(self.grid.river.codec)

    @cached_property
    def _precision(self) -> float | None:
        """Even tables of a simplified river are too rough to repay moving controls together."""
        is_rough = self.grid.river.left_out and self.grid.is_even and not self._minds_rounding
        return None if self.is_first_format or is_rough else _PRECISION

    def decide(
        self, step: int, timeline: Timeline, states: Array, inflows: Array, model_states: Array
    ) -> Array:
        """Requests (episodes, controls), given the latest inflows and the inflow model's states."""
        sees_inflow, requests = self.grid.river.codec.case.calendar.sees_inflow, []
        for first in range(0, len(states), _BATCH):
            rows = slice(first, first + _BATCH)
            flows, chances = inflows[rows, None], np.ones(1)
            if not sees_inflow:
                flows, chances = self.chain.outcomes(step + 1, model_states[rows])
            beside = (None, model_states[rows]) if sees_inflow else (model_states[rows], None)
            levels = self.chain.level(step + 1, flows, *beside)
            ahead = self.look_ahead(step, timeline, states[rows], flows, chances, levels)
            found = best_request(ahead, self._precision)
            requests.append(clear_of_limits(ahead, found) if self._minds_rounding else found)
        chosen = np.vstack(requests)
        if self.plan:
            is_on = np.isclose(states, self.plan.states[step], rtol=4 * ROUNDING, atol=1e-12).all(1)
            if sees_inflow:
                is_on &= np.isclose(inflows, self.chain.flows[step + 1, 0]).all(1)
            chosen[is_on] = self.plan.requests[step]
        return chosen

    def look_ahead(
        self,
        step: int,
        timeline: Timeline,
        states: Array,
        flows: Array,
        chances: Array,
        levels: Array | None = None,
    ) -> Lookahead:
        """The step from real states (n, state), with these outcomes (n or 1, k, sites).

        Without their `levels` on a lattice, they are taken to end at the middle one.
        """
        grid, later = _on_timeline(self.grid, timeline), self.solution.values[step + 1]
        tables, nodes = grid.river.present_physics, self.chain.place(step + 1, flows)
        states = grid.river.simplify(states)
        classes = self.chain.flows.shape[1]
        if levels is None:
            nodes = nodes + self.chain.levels // 2 * classes
        outcomes = flows, nodes, chances, levels, classes
        return Lookahead(grid, tables, self._ties, step, later, states, *outcomes)

    def predicted_score(self) -> float:
        """The mean score that the tables predict from the case's initial state."""
        return float(self.chain.chances[0] @ self.values_at_start())

    def values_at_start(self) -> Array:
        """The value of the case's initial state, for each node of the inflow before it."""
        river = self.grid.river
        start = river.simplify(river.codec.layout.initial_state()[None])[:, river.rows]
        points, values = self.grid.points(0), np.moveaxis(self.solution.values[0], 0, -1)
        return np.asarray(interpn(points, values, start, bounds_error=False, fill_value=None)[0])


@lru_cache(maxsize=8)
def _on_timeline(grid: Grid, timeline: Timeline) -> Grid:
    """The grid with the physics of an episode that starts on the same day of another year."""
    if timeline == grid.river.timeline:
        return grid
    return replace(grid, river=replace(grid.river, timeline=timeline))

"""Dynamic programming for one reservoir whose inflows are known, by Bellman's equation:

    V_t(storage) = max over a of  reward_t(storage, a) + discount * V_t+1(next storage)

Successive linear programming finds the optimum next to its start. This search covers every
storage, and so gives it a start next to the best one.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Future
from hydro_env.simulator.kernel import simulate_step
from hydro_env.uncertainty.discrete import Choice
from policies.values.markov import Independent
from policies.values.tables.grid import SimplifiedRiver
from policies.values.tables.lookahead import Lookahead, TieRule
from policies.values.tables.recursion import solve
from policies.values.tables.spacing import combinations, even_grid, find_extent, setting_counts

_MOST_COMBINATIONS = 2000


@dataclass(frozen=True)
class GridSize:
    """A grid's counts. Where its points lie depends on the episode."""

    codec: Codec
    storage_points: int
    release_points: int | None


def grid_for(codec: Codec, storage_points: int) -> GridSize | None:
    """The grid of a river whose whole state is one reservoir's storage, and None for any other."""
    if codec.layout.state_size != 1 or codec.case.ponds or codec.case.grid:
        return None
    if len(codec.controls) == 1:
        return GridSize(codec, storage_points, storage_points)
    river = SimplifiedRiver(codec, codec.timeline)
    fits = combinations(river, setting_counts(river, None)) <= _MOST_COMBINATIONS
    return GridSize(codec, storage_points, None) if fits else None


def best_on_grid(size: GridSize, future: Future) -> Array:
    """The best settings (steps, controls) among the grid's."""
    codec, inflows, certain = size.codec, future.realisations[:, None], np.ones(1)
    river, ties = SimplifiedRiver(codec, future.timeline), TieRule.of(codec.layout)
    tables = river.present_physics
    extent = find_extent(codec, tables, future.state, inflows)
    grid = even_grid(river, extent, size.storage_points, size.release_points)
    # A chain begins with the step before the episode, whose inflow does not matter here.
    chain = Independent([Choice(flows, certain) for flows in (inflows[0], *inflows)], nodes=1)
    values = solve(grid, chain).values

    state, plan = future.state[:, None].copy(), []
    results, only_node = np.empty((codec.layout.result_size, 1)), np.zeros((1, 1))
    for step, flows in enumerate(inflows):
        later, requests = values[step + 1], grid.requests(step)
        ahead = Lookahead(grid, tables, ties, step, later, state.T, flows[None], only_node, certain)
        plan.append(requests[ahead.pick(requests[None])[0]])
        simulate_step(*tables, step, state, flows.T.copy(), plan[-1][:, None].copy(), results)
    return np.array(plan)

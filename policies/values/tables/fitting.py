"""Choosing the grid: solve, run the result in the simulator, and solve again where it went.

The first grid is even, and holds the reservoirs alone. That serves for a long episode of smooth
inflows. It does not where the state has more entries, or where the value has sharp kinks, as under
a few outcomes or a steep price. Then further grids hold all of the state that they can, with their
points ever closer around the states that the best rule so far has visited. The simulator judges.

Where inflows are certain, the best plan is known from linear programming. The grids then pass
through its states and try its releases, and its score tells when one is good enough.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Future
from hydro_env.uncertainty.process import Process
from policies.model.big_m import has_steep_prices
from policies.model.foresight import Foresight
from policies.values.markov import Independent, MarkovChain
from policies.values.tables.grid import Axis, Grid, Route, SimplifiedRiver, features
from policies.values.tables.paths import Act, Futures, choose_futures, play
from policies.values.tables.recursion import solve
from policies.values.tables.rule import Rule
from policies.values.tables.sizing import SMALL_WORK, Size, largest_size, work_of_even_grid
from policies.values.tables.spacing import (
    Extent,
    even_grid,
    find_extent,
    points_around,
    release_settings,
    through,
)

_WIDTHS = (1, 1 / 4, 1 / 16, 1 / 64)  # of the dense part, as shares of one step's largest change
_MOST_PATHS, _SAMPLED_PATHS = 256, 64
_STATES_AROUND_A_PLAN = 700
_SAME = 1e-4  # relative difference between scores that count as equal


@dataclass(frozen=True)
class Tried:
    """A rule, its mean score on the fitting paths, and its states (steps + 1, paths, state)."""

    rule: Rule
    score: float
    visited: Array

    @property
    def is_as_predicted(self) -> bool:
        return _same(self.rule.predicted_score(), self.score)


@dataclass(frozen=True)
class Fitting:
    """`act_by` turns a rule into the function from observations to actions."""

    codec: Codec
    process: Process
    chain: MarkovChain
    storage_points: int | None
    release_points: int | None
    act_by: Callable[[Rule], Act]
    seed: int

    @cached_property
    def even_work(self) -> int:
        """The first grid's trials. One that is over the limits is refused."""
        return work_of_even_grid(
            self._simplest, self.chain, self.storage_points, self.release_points
        )

    def even_rule(self) -> Rule:
        """The rule of the first grid."""
        self.even_work  # noqa: B018 (refuses a grid that is too large)
        river = self._simplest
        if self.codec.case.ponds:
            river = replace(river, pond_targets=self._usual_pond_storages())
        grid = even_grid(river, self._extent, self.storage_points, self.release_points)
        return Rule(grid, self.chain, solve(grid, self.chain))

    def best_rule(self) -> Rule:
        chain, given = self.chain, (self.storage_points, self.release_points)
        even_work = self.even_work
        even, is_small = self.even_rule(), even_work <= SMALL_WORK
        has_few_outcomes = isinstance(chain, Independent) and not chain.left_out
        is_certain = has_few_outcomes and chain.flows.shape[1] == 1 and not any(given)
        has_kinks = has_steep_prices(self.codec) or (has_few_outcomes and is_small)
        if not (even.grid.river.left_out or is_certain or has_kinks):
            return even

        most_states = _STATES_AROUND_A_PLAN if is_certain else np.inf
        size = largest_size(even.grid.river, chain, even_work, most_states, *given)
        widths = _WIDTHS if is_small and not self.storage_points else _WIDTHS[:1]
        if is_certain:
            return self._through_the_plan(even, size, widths[:2])
        return self._around_its_paths(even, size, widths) if size else even

    @cached_property
    def _simplest(self) -> SimplifiedRiver:
        """The river whose whole state is its reservoirs' storages."""
        codec, left_out = self.codec, tuple(features(self.codec.layout))
        targets = np.array([pond.initial_hm3 for pond in codec.case.ponds.values()])
        return SimplifiedRiver(codec, codec.timeline, left_out, targets)

    @cached_property
    def _extent(self) -> Extent:
        start = self.codec.layout.initial_state()
        return find_extent(self.codec, self.codec.simulator().tables, start, self.chain.flows[1:])

    def _around_its_paths(self, even: Rule, size: Size, widths: tuple[float, ...]) -> Rule:
        futures = self._futures()
        best = self._try(even, futures)
        for width in widths:
            grid = self._dense_grid(even.grid, size, best.visited, width)
            latest = self._solve_and_try(grid, size, futures)
            has_settled = _same(latest.score, best.score) and latest.is_as_predicted
            best = _better(best, latest)
            if has_settled and width != widths[0]:  # the widest is no finer than the even grid
                break
        return best.rule

    def _through_the_plan(self, even: Rule, size: Size | None, widths: tuple[float, ...]) -> Rule:
        futures, plan = self._futures(), self._planner().best(iterations=40)
        route = Route(plan.states, self.codec.from_action(plan.actions))
        enough = plan.score - _SAME * abs(plan.score) - 1e-9 * plan.turnover
        best = self._try(even, futures)
        for width in widths:
            is_done = best.score >= enough and best.is_as_predicted
            if not size or (is_done and best.rule.grid.river.left_out == size.river.left_out):
                break
            visited = np.concatenate([plan.states[:, None], best.visited], axis=1)
            grid = replace(self._dense_grid(even.grid, size, visited, width), route=route)
            best = _better(best, self._solve_and_try(grid, size, futures))
        if best.score >= enough:
            return best.rule
        return replace(best.rule, plan=route)

    def _dense_grid(self, even: Grid, size: Size, visited: Array, width: float) -> Grid:
        """A grid whose points crowd around the visited states, and lie on them if they are few."""
        river, extent, steps = size.river, self._extent, len(visited)
        visited = river.simplify(visited.reshape(-1, visited.shape[2])).reshape(visited.shape)
        axes = list(even.axes) if self.storage_points else []
        for row, count in list(zip(river.rows, size.points, strict=True))[len(axes) :]:
            low = min(extent.low[row], visited[..., row].min())
            high = max(extent.high[row], visited[..., row].max(), low + 1e-6)
            near = width * min(extent.stride[row] or np.inf, (high - low) / 2)
            points = np.empty((steps, count))
            for step, values in enumerate(visited[..., row]):
                distinct = list(dict.fromkeys(values))
                pinned = distinct if len(distinct) <= max(count // 2, 2) else []
                pinned += _limits_on(river, row, step)
                dense = points_around(values, near, low, high, count)
                points[step] = through(dense, np.clip(pinned, low, high))
            axes.append(Axis(points))
        return Grid(river, axes, release_settings(river, extent, size.settings))

    def _futures(self) -> Futures:
        futures = choose_futures(self.process, self.chain, self.seed, _MOST_PATHS, _SAMPLED_PATHS)
        own = self.codec.case.process()
        if own is self.process:
            return futures
        # The observation has room for the case's model's state. The policy filters its own.
        return replace(futures, model_states=own.filter(futures.flows, -1))

    def _solve_and_try(self, grid: Grid, size: Size, futures: Futures) -> Tried:
        return self._try(Rule(grid, self.chain, solve(grid, self.chain, size.precision)), futures)

    def _try(self, rule: Rule, futures: Futures) -> Tried:
        played = play(self.codec, self.act_by(rule), futures)
        return Tried(rule, float(played.scores @ futures.chances), played.states)

    def _planner(self) -> Foresight:
        start, flows = self.codec.layout.initial_state(), self.process.usual_flows[1:]
        return Foresight(self.codec, Future(self.codec.timeline, start, flows))

    def _usual_pond_storages(self) -> Array:
        """Where the best plan for the mean inflows keeps each pond."""
        planner = self._planner()
        storages = planner.improve(planner.at_fixed_head(), 10).reference.storages_hm3
        return np.asarray(np.median(storages[1:, len(self.codec.case.reservoirs) :], axis=0))


def _limits_on(river: SimplifiedRiver, row: int, step: int) -> list[float]:
    """The storages at which a lake's value bends, at the start of a step."""
    layout, bounds = river.codec.layout, river.present_physics.limits["bound"][max(step - 1, 0)]
    if row >= len(layout.lakes):
        return []
    name = list(layout.lakes)[row]
    limits = zip(layout.limits, bounds, strict=True)
    own = [
        limit.sign * bound for limit, bound in limits if limit.on_storage and limit.element == name
    ]
    return [*own, layout.lakes[name].minimum_hm3]


def _same(one: float, other: float) -> bool:
    return abs(one - other) <= _SAME * max(abs(one), abs(other)) + 1e-12


def _better(earlier: Tried, later: Tried) -> Tried:
    """The one that earns more. If they earn the same, the later, which holds more or is finer."""
    return (
        earlier if earlier.score > later.score and not _same(earlier.score, later.score) else later
    )

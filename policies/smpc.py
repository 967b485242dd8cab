"""Stochastic model predictive control: one release sequence, best on average over an ensemble.

    maximise over u_0..u_T   the mean over futures of  sum_t discount^t reward_t(u) + final value

A shared release may be more than a dry future holds, and the simulator then cuts it (Sahu and
McLaughlin 2018). A linear programme cannot express that, and its objective has kinks that stall
gradient methods. So the releases are found by pattern search on the simulator itself: each move
changes one control over a run of steps, tries four sizes at once, and keeps its own scale.
"""

from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array, compiled
from hydro_env.memory import check_memory
from hydro_env.simulator.layout import REWARD, Layout
from hydro_env.simulator.step import whole_step
from policies.core.sampling import dearness, one_per_stratum
from policies.core.settings import with_settings
from policies.rolling.policy import RollingPolicy
from policies.rolling.window import Outlook, plan_for
from policies.solvers.highs import Solver

_DRAWN = 1000  # futures from which the ensemble is chosen
_NEAREST_CUTS = 12
_SIZES = np.array([-1, 1, -0.25, 0.25])
# For a plain 0, numba would compile what it is passed to once more.
_START: Any = np.int64(0)
_FIRST_SCALE, _LAST_SCALE = 0.1, 1e-3  # as shares of a typical setting
# What a move's scale is multiplied by when its full size wins, its quarter wins, or none gains.
_GROW, _SHRINK, _RETREAT = 3.0, 0.5, 0.125


class Ensemble(NamedTuple):
    """One window's futures. Its final value is that of `Cuts`, sorted by group."""

    tables: Any
    grid: Any
    result_size: int
    step: int
    discount: float
    state: Array
    paths: Array  # (steps, series, members): the realisations
    weights: Array  # (members,)
    intercepts: Array  # (cuts, members)
    slopes: Array  # (cuts, state, members)
    groups: Array


@with_settings
class SMPC(RollingPolicy):
    """Sahu and McLaughlin's ensemble method. `plan` holds the latest settings (steps, controls).

    The futures are drawn from the forecast, with random numbers that depend on the fitting seed and
    the step alone. See `RollingPolicy` for `window`, `final_value` and `model`.

    Args:
        scenarios: The number of sampled futures.
        sweeps: The most passes of the search through the window.
        restart_steps: The search starts from the last plan. This often it may start instead from
            the linear programme's plan for the ensemble's mean, which keeps it out of dead ends.
    """

    _usual_window: ClassVar[int] = 12

    scenarios: int = Field(default=50, ge=1, le=100_000)
    sweeps: int = Field(default=8, ge=1)
    restart_steps: int = Field(default=6, ge=1)

    def prepare(self) -> None:
        if self.hard_limits:
            raise ValueError(
                "smpc searches in the simulator, which prices every limit; for hard_limits use "
                "mpc, tree, adr, chance or sddp"
            )
        self._check_size()
        super().prepare()

    def _check_size(self) -> None:
        """The search holds the futures, and a copy of them and of their states for each trial."""
        layout, steps = self.codec.layout, min(self._paper_window, self.case.calendar.steps)
        path = (steps + 1) * len(layout.series)
        per_future = 12 * path + 5 * (layout.state_size + layout.result_size)
        what = f"smpc with {self.scenarios:,} scenarios of {steps:,} steps"
        check_memory(self.scenarios * per_future, what, "lower scenarios or window")

    def reset(self) -> None:
        super().reset()
        self.plan: Array | None = None
        self._planned_step = -1

    def act(self, observation: Array) -> Array:
        outlook = self._look_ahead(observation)
        self.ensemble = ensemble = self._ensemble(outlook)
        starts, scale = [], self.codec.action_scale
        if self.plan is not None and outlook.step == self._planned_step + 1:
            one_step_on = np.minimum(np.arange(outlook.count) + 1, len(self.plan) - 1)
            starts.append(self.plan[one_step_on])
        if not starts or outlook.step % self.restart_steps == 0:
            linear = plan_for(self.codec, outlook, ensemble.paths @ ensemble.weights, Solver())
            starts.append(np.clip(linear["controls"], scale[0], scale[2]))
        plan = starts[0] if len(starts) == 1 else max(starts, key=lambda p: mean_value(ensemble, p))
        moves = _moves(self.codec.layout, len(plan))
        hoped = improve(_with_nearest_cuts(ensemble, plan), plan, moves, scale, self.sweeps)
        self.value = mean_value(ensemble, plan)
        if self.value < hoped - 1e-9 * abs(hoped):  # the plan has met a cut that was left out
            self.value = improve(ensemble, plan, moves, scale, self.sweeps)
        self.plan, self._planned_step = plan, outlook.step
        return self._action(plan[0])

    def _ensemble(self, outlook: Outlook) -> Ensemble:
        paths, weights = self._futures(outlook)
        # The simulator's last reward holds the episode's own final value already.
        cuts = slice(0 if outlook.step + outlook.count == outlook.timeline.steps else None)
        final = outlook.final_for(paths)
        intercepts = np.broadcast_to(final.intercepts, (len(paths), len(final.groups)))
        slopes = np.broadcast_to(final.slopes, (*intercepts.shape, len(outlook.state)))
        return Ensemble(
            *self.codec.simulator(outlook.timeline).arrays,
            self.codec.layout.result_size,
            outlook.step,
            float(self.case.discount),
            outlook.state.copy(),
            paths.transpose(1, 2, 0).copy(),
            weights,
            intercepts.T[cuts].copy(),
            slopes.transpose(1, 2, 0)[cuts].copy(),
            final.groups[cuts].copy(),
        )

    def _futures(self, outlook: Outlook) -> tuple[Array, Array]:
        """Paths (members, steps, series) and their weights. Each stands for a stratum by volume.

        Where the inflows are known, the strata are by prices and loads. So few members would miss
        the mean price by more than it changes, so they are shifted to have the forecast's.
        """
        random, forecast = np.random.default_rng([self.seed, outlook.step]), outlook.forecast
        count = self.scenarios if self.textbook else max(_DRAWN, 2 * self.scenarios)
        paths, weights = forecast.sample(count, random), np.full(count, 1 / count)
        if not self.textbook:
            process, inflows = forecast.process, self.codec.layout.inflows
            volumes = paths[..., inflows].sum((1, 2))
            ranked = volumes if np.ptp(volumes) else dearness(process, paths).sum((1, 2))
            chosen, weights = one_per_stratum(ranked, self.scenarios)
            paths, markets = paths[chosen], slice(inflows.stop, None)
            if process.markets:
                missed = forecast.mean - np.tensordot(weights, paths, 1)
                paths[..., markets] = np.maximum(paths + missed, forecast.floors)[..., markets]
        if (paths == paths[0]).all():  # the inflows are known
            paths, weights = paths[:1], np.ones(1)
        seen = np.broadcast_to(outlook.seen, (len(paths), *outlook.seen.shape))
        return np.hstack([seen, paths]), weights


def _with_nearest_cuts(ensemble: Ensemble, plan: Array) -> Ensemble:
    """Each member with the few cuts that are lowest where a plan ends. All would take most time."""
    if len(ensemble.groups) <= _NEAREST_CUTS or ensemble.groups.any():
        return ensemble
    ends = np.tile(ensemble.state[:, None], len(ensemble.weights))
    _advance_one(ensemble, _START, len(plan), ends, plan)
    heights = ensemble.intercepts + np.einsum("csm,sm->cm", ensemble.slopes, ends)
    kept = np.argpartition(heights, _NEAREST_CUTS, axis=0)[:_NEAREST_CUTS].copy()
    return ensemble._replace(
        intercepts=np.take_along_axis(ensemble.intercepts, kept, 0),
        slopes=np.take_along_axis(ensemble.slopes, kept[:, None], 0),
        groups=ensemble.groups[:_NEAREST_CUTS],
    )


@lru_cache(maxsize=64)
def _moves(layout: Layout, steps: int) -> Array:
    """A flow moves in single steps and, under a ramp limit, also from a step on.

    A pond's target moves in the first step, and over the whole window.
    """
    moves = set()
    for control, name in enumerate(layout.controls):
        for step in range(1 if name in layout.target_outlets else steps):
            moves.add((step, step + 1, control))
            if name in layout.last_flow or name in layout.target_outlets:
                moves.add((step, steps, control))
    return np.array(sorted(moves))


@compiled
def _advance(
    ensemble: Ensemble, first: int, end: int, state: Array, paths: Array, plans: Array
) -> Array:
    """Run plans (plans, steps, controls) side by side; their mean discounted rewards."""
    size, members = state.shape[1], ensemble.paths.shape[2]
    asked, results = np.empty((plans.shape[2], size)), np.empty((ensemble.result_size, size))
    gains = np.zeros(size)
    for t in range(first, end):
        for plan in range(len(plans)):
            for control in range(len(asked)):
                asked[control, plan * members : (plan + 1) * members] = plans[plan, t, control]
        step = ensemble.step + t
        whole_step(ensemble.tables, ensemble.grid, step, state, paths[t], asked, results)
        weight = ensemble.discount**t
        for i in range(size):
            gains[i] += weight * results[REWARD, i]
    if end == len(paths):
        _add_final_value(ensemble, state, ensemble.discount ** (end - 1), gains)
    return np.asarray((gains.reshape(len(plans), members) * ensemble.weights).sum(1))


@compiled
def _add_final_value(ensemble: Ensemble, state: Array, weight: float, gains: Array) -> None:
    """Each group of cuts adds the lowest of its planes."""
    least, plane, groups = np.full(len(gains), np.inf), np.empty(len(gains)), ensemble.groups
    members = len(ensemble.weights)
    for cut in range(len(groups)):
        for first in range(0, len(gains), members):
            own = plane[first : first + members]
            for i in range(members):
                own[i] = ensemble.intercepts[cut, i]
            for row in range(len(state)):
                slopes, held = ensemble.slopes[cut, row], state[row, first : first + members]
                for i in range(members):
                    own[i] += slopes[i] * held[i]
        for i in range(len(gains)):
            least[i] = min(least[i], plane[i])
        if cut + 1 == len(groups) or groups[cut + 1] != groups[cut]:
            for i in range(len(gains)):
                gains[i] += weight * least[i]
                least[i] = np.inf


@compiled
def _side_by_side(rows: Array, count: int) -> Array:
    """`np.tile(rows, count)`, which numba lacks."""
    members = rows.shape[1]
    copies = np.empty((len(rows), count * members))
    for row in range(len(rows)):
        for copy in range(count):
            for i in range(members):
                copies[row, copy * members + i] = rows[row, i]
    return copies


@compiled
def _advance_one(ensemble: Ensemble, first: int, end: int, state: Array, plan: Array) -> float:
    """`_advance` for a single plan. numba before 0.65 cannot compile `plan[None]`."""
    plans = plan.copy().reshape(1, plan.shape[0], plan.shape[1])
    return float(_advance(ensemble, first, end, state, ensemble.paths, plans)[0])


@compiled
def mean_value(ensemble: Ensemble, plan: Array) -> float:
    """What a plan (steps, controls) earns on average, final value included."""
    state = _side_by_side(ensemble.state.reshape(-1, 1), ensemble.paths.shape[2])
    return _advance_one(ensemble, _START, len(plan), state, plan)


@compiled
def improve(ensemble: Ensemble, plan: Array, moves: Array, scale: Array, sweeps: int) -> float:
    """Improve a plan in place, and return its value.

    Moves are rows (first step, end, control), sorted by step. `scale` has the rows least, typical
    and largest setting.
    """
    steps, series, members = ensemble.paths.shape
    tries = len(_SIZES)
    paths = _side_by_side(ensemble.paths.reshape(steps * series, members), tries)
    paths = paths.reshape(steps, series, tries * members)
    trials, best = np.empty((tries, steps, plan.shape[1])), mean_value(ensemble, plan)
    scales = np.full(len(moves), _FIRST_SCALE)
    for _ in range(sweeps):
        state, earned, now = _side_by_side(ensemble.state.reshape(-1, 1), members), 0.0, _START
        for move in np.flatnonzero(scales >= _LAST_SCALE):
            first, end, control = moves[move, 0], moves[move, 1], moves[move, 2]
            if now < first:  # the steps before a move are the same in all its trials
                earned += _advance_one(ensemble, now, first, state, plan)
                now = first
            low, high = scale[0, control], scale[2, control]
            unit = max(scale[1, control] - low, plan[first, control] - low, (high - low) / 50)
            for k in range(tries):
                for t in range(steps):
                    for c in range(plan.shape[1]):
                        trials[k, t, c] = plan[t, c]
                for t in range(first, end):
                    moved = plan[t, control] + _SIZES[k] * scales[move] * unit
                    trials[k, t, control] = min(max(moved, low), high)
            values = _advance(ensemble, first, steps, _side_by_side(state, tries), paths, trials)
            k = int(values.argmax())
            if earned + values[k] > best + 1e-11 * abs(best):
                best = earned + values[k]
                for t in range(first, end):
                    plan[t, control] = trials[k, t, control]
                scales[move] *= _GROW if abs(_SIZES[k]) == 1 else _SHRINK
            else:
                scales[move] *= _RETREAT
    return best

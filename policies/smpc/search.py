"""The ensemble problem, solved by pattern search on the simulator itself.

    maximise over u_0..u_T   the mean over futures of  sum_t discount^t reward_t(u) + final value

One sequence of releases u serves every future of the ensemble (Sahu and McLaughlin 2018).

A shared release may be more than a dry future holds, and the simulator then cuts it. A linear
programme cannot express that, and its objective has kinks that stall gradient methods. So each move
changes one control over a run of steps, tries four sizes at once, and keeps its own scale.
"""

from typing import Any, NamedTuple

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.layout import REWARD
from hydro_env.simulator.step import whole_step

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
    flows: Array  # (steps, sites, members)
    weights: Array  # (members,)
    intercepts: Array  # (cuts, members)
    slopes: Array  # (cuts, state, members)
    groups: Array


@compiled
def _advance(
    ensemble: Ensemble, first: int, end: int, state: Array, flows: Array, plans: Array
) -> Array:
    """Run plans (plans, steps, controls) side by side; their mean discounted rewards."""
    size, members = state.shape[1], ensemble.flows.shape[2]
    asked, results = np.empty((plans.shape[2], size)), np.empty((ensemble.result_size, size))
    gains = np.zeros(size)
    for t in range(first, end):
        for plan in range(len(plans)):
            for control in range(len(asked)):
                asked[control, plan * members : (plan + 1) * members] = plans[plan, t, control]
        whole_step(
            ensemble.tables, ensemble.grid, ensemble.step + t, state, flows[t], asked, results
        )
        weight = ensemble.discount**t
        for i in range(size):
            gains[i] += weight * results[REWARD, i]
    if end == len(flows):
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
    return float(_advance(ensemble, first, end, state, ensemble.flows, plans)[0])


@compiled
def mean_value(ensemble: Ensemble, plan: Array) -> float:
    """What a plan (steps, controls) earns on average, final value included."""
    state = _side_by_side(ensemble.state.reshape(-1, 1), ensemble.flows.shape[2])
    return _advance_one(ensemble, _START, len(plan), state, plan)


@compiled
def improve(ensemble: Ensemble, plan: Array, moves: Array, scale: Array, sweeps: int) -> float:
    """Improve a plan in place, and return its value.

    Moves are rows (first step, end, control), sorted by step. `scale` has the rows least, typical
    and largest setting.
    """
    steps, sites, members = ensemble.flows.shape
    tries = len(_SIZES)
    flows = _side_by_side(ensemble.flows.reshape(steps * sites, members), tries)
    flows = flows.reshape(steps, sites, tries * members)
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
            values = _advance(ensemble, first, steps, _side_by_side(state, tries), flows, trials)
            k = int(values.argmax())
            if earned + values[k] > best + 1e-11 * abs(best):
                best = earned + values[k]
                for t in range(first, end):
                    plan[t, control] = trials[k, t, control]
                scales[move] *= _GROW if abs(_SIZES[k]) == 1 else _SHRINK
            else:
                scales[move] *= _RETREAT
    return best

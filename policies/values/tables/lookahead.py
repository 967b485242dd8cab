"""What a request is worth: the step's simulated reward, plus the tabulated value of what it leaves.

    W(s, a, k) = reward(s, a, k) + discount * V_next(next state(s, a, k), k)

for a state s, a request a and an outcome k of the step's random series.

Arrays are indexed by state n, request a and outcome k. A place is a fractional index on an axis of
the grid: 2.5 lies halfway between its third and fourth points.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.layout import REWARD, Layout
from hydro_env.simulator.step import whole_step
from hydro_env.simulator.tables import Tables
from policies.model.ties import lake_weights, link_weights, prefers_room
from policies.values.tables.grid import Grid

_LEAST_BATCH = 256  # trials in one call of the simulator, below which its overhead shows
_LEAST_WORTH = 0.01  # that a tolerance is a share of, so that rounding breaks no tie at zero


class TieRule(NamedTuple):
    """Among requests within a relative `tolerance`, take the largest weighted sum of results."""

    rows: Array
    weights: Array
    tolerance: float

    @classmethod
    def of(cls, layout: Layout) -> "TieRule":
        """The rule of `model/ties.py`, for the step at hand: room or water, then least flow."""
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
    later: Array  # (the chain's nodes, *grid.shape)
    states: Array
    realisations: Array  # (n or 1, k, series)
    nodes: Array  # (n or 1, k): their places among the chain's classes
    chances: Array  # (k,), or (n, 1, k)
    levels: Array | None = None  # (n, k): their places on a lattice's second axis
    classes: int = 0  # the nodes of each level

    def select(self, rows: Array) -> Self:
        """The same step for some of the states."""
        own, nodes = (x if len(x) == 1 else x[rows] for x in (self.realisations, self.nodes))
        levels = None if self.levels is None else self.levels[rows]
        chances, states = self.chances[rows if self.chances.ndim > 1 else ...], self.states[rows]
        return replace(
            self, states=states, realisations=own, nodes=nodes, chances=chances, levels=levels
        )

    def simulate(self, requests: Array) -> Trials:
        """Try requests (n or 1, a, controls)."""
        river, ties = self.grid.river, self.ties
        states, asked, drawn = map(np.ascontiguousarray, (self.states, requests, self.realisations))
        tables, size = (tuple(self.tables), river.power_grid), river.codec.layout.result_size
        are_axes = river.course is None and not river.unit_axes
        rows = river.rows if are_axes else np.arange(states.shape[1])
        rewards, after, preference = transitions(
            *tables, self.step, size, states, asked, drawn, rows, ties.rows, ties.weights
        )
        after = after if are_axes else river.on_axes(after, self.step + 1)
        for values, axis in zip(after, self.grid.axes, strict=True):
            to_places(values.reshape(-1), axis.points[self.step + 1], axis.spacing)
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
            return totals(*found, three_axes, discount)
        return totals_on_many_axes(*found, later.ravel(), np.array(later.shape), discount)

    def expected(self, requests: Array) -> tuple[Array, Array]:
        """The mean of W over the outcomes, and the tie rule's preference: each (n, a)."""
        trials = self.simulate(requests)
        # Unlike a matrix product, this adds in one order whatever the size of the batch.
        return (self.worth(trials) * self.chances).cumsum(2)[..., -1], trials.preference

    def pick(self, requests: Array) -> Array:
        """For each state, the index of the best of its requests (n or 1, a, controls)."""
        worth, preference = self.expected(requests)
        worth = np.ascontiguousarray(worth)[..., None]
        return best_requests(worth, preference, self.ties.tolerance)[1][:, 0]


@compiled
def transitions(
    tables: Any,
    power_grid: Any,
    t: int,
    result_size: int,
    states: Array,
    requests: Array,
    realisations: Array,
    rows: Array,
    tie_rows: Array,
    tie_weights: Array,
) -> tuple[Array, Array, Array]:
    """Simulate each state (n, state) with requests (n, a, controls) and outcomes (n, k, series).

    Those two may have one row for all states. Returns the rewards (n, a, k), these `rows` of the
    next states (rows, n, a, k), and the weighted sum of the results' `tie_rows` (n, a).
    """
    count, choices, outcomes = len(states), requests.shape[1], realisations.shape[1]
    trials = choices * outcomes
    together = min(max(_LEAST_BATCH // trials, 1), count)
    rewards, after = np.empty(count * trials), np.empty((len(rows), count * trials))
    preference, size = np.zeros(count * choices), together * trials
    state, results = np.empty((states.shape[1], size)), np.empty((result_size, size))
    asked, drawn = np.empty((requests.shape[2], size)), np.empty((realisations.shape[2], size))
    for start in range(0, count, together):
        first = min(start, count - together)  # the last batch overlaps the one before
        for member in range(together):
            n, column = first + member, member * trials
            for row in range(len(state)):
                state[row, column : column + trials] = states[n, row]
            if start == 0 or len(requests) > 1:
                _fill(asked, column, requests[min(n, len(requests) - 1)], outcomes, 1)
            if start == 0 or len(realisations) > 1:
                _fill(drawn, column, realisations[min(n, len(realisations) - 1)], 1, choices)
        whole_step(tables, power_grid, t, state, drawn, asked, results)
        _copy(results[REWARD], rewards[first * trials :])
        for axis in range(len(rows)):
            _copy(state[rows[axis]], after[axis, first * trials :])
        for pair in range(together * choices):
            total, middle_outcome = 0.0, pair * outcomes + outcomes // 2
            for term in range(len(tie_rows)):
                total += tie_weights[term] * results[tie_rows[term], middle_outcome]
            preference[first * choices + pair] = total
    shape = (count, choices, outcomes)
    by_row = after.reshape((len(rows), count, choices, outcomes))
    return rewards.reshape(shape), by_row, preference.reshape((count, choices))


@compiled
def _fill(target: Array, column: int, values: Array, each: int, rounds: int) -> None:
    """From `column` on, write every row of `values` `each` times, and all that `rounds` times."""
    for entry in range(len(target)):
        at = column
        for _ in range(rounds):
            for row in range(len(values)):
                for _ in range(each):
                    target[entry, at] = values[row, entry]
                    at += 1


@compiled
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def to_places(values: Array, points: Array, spacing: float) -> None:
    """Replace values by their places among the points, which continue past both ends."""
    if spacing:
        first, per_unit = points[0], 1 / spacing
        for i in range(len(values)):
            values[i] = (values[i] - first) * per_unit
        return
    cell = 0
    for i in range(len(values)):  # neighbouring trials end near each other, so walk from the last
        while cell > 0 and values[i] < points[cell]:
            cell -= 1
        while cell < len(points) - 2 and values[i] >= points[cell + 1]:
            cell += 1
        values[i] = cell + (values[i] - points[cell]) / (points[cell + 1] - points[cell])


@compiled
def totals(rewards: Array, places: Array, nodes: Array, later: Array, discount: float) -> Array:
    """Each reward plus the discounted value of its places in `later` (nodes, x, y, z).

    `nodes` (n or 1, k) are the outcomes' places among the nodes. Interpolation is multilinear.
    """
    count, choices, outcomes = rewards.shape
    result, table, (_, xs, ys, zs) = np.empty_like(rewards), later.ravel(), later.shape
    axes, one = len(places), np.uint64(1)  # unsigned indices spare the check for negative ones
    to_x, to_y, to_node = np.uint64(ys * zs), np.uint64(zs), np.uint64(xs * ys * zs)
    for n in range(count):
        for k in range(outcomes):
            node = nodes[min(n, len(nodes) - 1), k]
            onward, start = node - int(node), np.uint64(node) * to_node
            for side in range(2 if onward else 1):
                weight = discount * (onward if side else 1 - onward)
                for a in range(choices):
                    x, along = _cell(places[0, n, a, k], xs)
                    i = start + x * to_x
                    if axes == 1:
                        value = _between(table[i], table[i + to_x], along)
                    else:
                        y, across = _cell(places[1, n, a, k], ys)
                        z, up = _cell(places[2, n, a, k], zs) if axes == 3 else (np.uint64(0), 0.0)
                        i, value = i + y * to_y + z, 0.0
                        for layer in range(axes - 1):
                            near = _between(table[i], table[i + to_x], along)
                            far = _between(table[i + to_y], table[i + to_y + to_x], along)
                            value += _between(near, far, across) * (up if layer else 1 - up)
                            i += one
                    so_far = result[n, a, k] if side else rewards[n, a, k]
                    result[n, a, k] = so_far + weight * value
                start += to_node
    return result


@compiled
def totals_on_many_axes(
    rewards: Array, places: Array, nodes: Array, table: Array, shape: Array, discount: float
) -> Array:
    """The same for a flattened table of any `shape`.

    Only an axis on which the place lies between two points doubles the corners to look up.
    """
    result = np.empty_like(rewards)
    corners, weights = np.empty(2 ** len(shape), dtype=np.int64), np.empty(2 ** len(shape))
    for n, a, k in np.ndindex(rewards.shape):
        found, first, stride = 1, 0, 1
        corners[0], weights[0] = 0, 1.0
        for axis in range(len(shape) - 1, -1, -1):
            place = places[axis - 1, n, a, k] if axis else nodes[min(n, len(nodes) - 1), k]
            index = min(max(int(place), 0), shape[axis] - 1)
            if place != index:
                index = min(index, shape[axis] - 2)
                for corner in range(found):
                    corners[found + corner] = corners[corner] + stride
                    weights[found + corner] = weights[corner] * (place - index)
                    weights[corner] *= 1 - (place - index)
                found *= 2
            first += index * stride
            stride *= shape[axis]
        value = 0.0
        for corner in range(found):
            value += weights[corner] * table[first + corners[corner]]
        result[n, a, k] = rewards[n, a, k] + discount * value
    return result


@compiled
def best_requests(worth: Array, preference: Array, tolerance: float) -> tuple[Array, Array]:
    """The largest worth over the requests (n, k), and the request to take.

    Among requests within a relative `tolerance` of the largest, it is the first of those with the
    highest `preference` (n, a).
    """
    count, choices, outcomes = worth.shape
    largest, best = worth[:, 0].copy(), np.empty((count, outcomes), dtype=np.int64)
    for n in range(count):
        for a in range(1, choices):
            for k in range(outcomes):
                largest[n, k] = max(largest[n, k], worth[n, a, k])
        for k in range(outcomes):
            enough = largest[n, k] - tolerance * max(abs(largest[n, k]), _LEAST_WORTH)
            best[n, k], taken = 0, -np.inf
            for a in range(choices):
                if worth[n, a, k] >= enough and preference[n, a] > taken:
                    best[n, k], taken = a, preference[n, a] + tolerance * abs(preference[n, a])
    return largest, best


@compiled
def _cell(place: float, size: int) -> tuple[np.uint64, float]:
    """The first point of the cell to interpolate in, and how far along it the place lies."""
    index = min(max(int(place), 0), size - 2)
    return np.uint64(index), place - index


@compiled
def _between(start: float, end: float, share: float) -> float:
    return start + share * (end - start)

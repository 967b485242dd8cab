"""The best request, between the grid's settings.

The worth of a request is piecewise linear, so its maximum lies at a kink, and no gradient helps.
`_zoom` closes in on it one control at a time. That stalls where controls share something, such as a
limit or the water of one lake, since only an exchange between them gains. `_pattern_search` (Hooke
and Jeeves 1961) also moves controls together, by equal volumes, as water moves in a network.

Observations and actions are float32, with seven digits. The best request often meets a limit
exactly, now or some steps later. Under a big-M penalty, such as a billion times what water earns, a
miss in the seventh digit costs more than the step's whole reward. `clear_of_limits` guards against
that.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.step import whole_step
from policies.values.tables.grid import all_combinations
from policies.values.tables.lookahead import Lookahead

_ZOOMS = 5
_OFFSETS = np.array([0, -1, -0.75, -0.5, -0.25, 0.25, 0.5, 0.75, 1])  # a tie keeps the first
_MOST_ROUNDS = 100
ROUNDING = 2.0**-23
_DOUBT = 1e-3  # the weight of a state that might be the true one: only a big-M penalty shows in it
_STEPS_BACK = (4, 2, 1, 1, 0.5, 0.25, 0.1)  # in margins


def best_request(ahead: Lookahead, precision: float | None) -> Array:
    """The best of the grid's requests, refined: (n, controls).

    Controls move together down to `precision` times the grid's spacing, or never if it is None.
    """
    requests = ahead.grid.requests(ahead.step)
    return refine(ahead, requests[ahead.pick(requests[None])], precision)


def refine(ahead: Lookahead, chosen: Array, precision: float | None) -> Array:
    free, choices = ahead.grid.river.free_flows, ahead.grid.choices(ahead.step)
    widths = np.zeros_like(chosen)
    for control in free:
        widths[:, control] = _gap_to_neighbours(choices[control], chosen[:, control])
    if precision is None or len(free) < 2:
        return _zoom(ahead, chosen, widths)
    volumes = (widths * _hm3_per_unit(ahead))[:, free]
    first, last = volumes.max(1) / 2, precision * np.where(volumes > 0, volumes, np.inf).min(1)
    return _pattern_search(ahead, _as_delivered(ahead, chosen), first, last)


def trials_to_refine(controls: int, precision: float) -> int:
    """About how many requests `refine` tries for one state."""
    if controls < 2:
        return _ZOOMS * len(_OFFSETS)
    return round(-1.5 * np.log2(precision)) * len(_directions(controls))


def _zoom(ahead: Lookahead, chosen: Array, widths: Array) -> Array:
    """Search along each control in turn, within widths (n, controls) that shrink by four."""
    river, rows = ahead.grid.river, np.arange(len(chosen))
    least, _, most = river.codec.action_scale
    for depth in range(_ZOOMS):
        for control in river.free_flows:
            near = np.repeat(chosen[:, None], len(_OFFSETS), axis=1)
            moved = near[..., control] + np.outer(widths[:, control] / 4**depth, _OFFSETS)
            near[..., control] = np.clip(moved, least[control], most[control])
            chosen = near[rows, ahead.pick(near)]
    return chosen


def _pattern_search(ahead: Lookahead, chosen: Array, first_hm3: Array, last_hm3: Array) -> Array:
    """Move to the best neighbour while there is a better one, and else halve the distance."""
    chosen, distance = chosen.copy(), first_hm3.copy()
    for _ in range(_MOST_ROUNDS):
        if not len(rows := np.flatnonzero(distance >= last_hm3)):
            break
        near = _neighbours(ahead, chosen[rows], distance[rows])
        best = ahead.select(rows).pick(near)
        chosen[rows] = near[np.arange(len(rows)), best]
        distance[rows[best == 0]] /= 2
    return chosen


def _neighbours(ahead: Lookahead, requests: Array, distance_hm3: Array) -> Array:
    """Each request itself, and then moved in every direction: (n, directions, controls)."""
    river = ahead.grid.river
    directions = _directions(len(river.free_flows))
    moves = np.zeros((len(directions), requests.shape[1]))
    moves[:, river.free_flows] = directions
    moved = requests[:, None] + distance_hm3[:, None, None] * (moves / _hm3_per_unit(ahead))
    least, _, most = river.codec.action_scale
    return np.clip(moved, least, most, out=moved)


def _hm3_per_unit(ahead: Lookahead) -> Array:
    """The volume of one unit of each control: a pond's target is in hm3, the others in m3/s."""
    layout = ahead.grid.river.codec.layout
    is_target = [name in layout.target_outlets for name in layout.controls]
    return np.where(is_target, 1.0, ahead.tables.steps["hm3_per_m3s"][ahead.step])


@lru_cache
def _directions(controls: int) -> Array:
    """Rows of -1, 0 and 1, those that move fewest controls first. Of many, at most two move."""
    if controls <= 4:
        every = all_combinations([np.array([0.0, -1, 1])] * controls)
    else:
        one = np.vstack([np.zeros(controls), -np.eye(controls), np.eye(controls)])
        every = np.unique(np.sign(one[:, None] + one).reshape(-1, controls), axis=0)
    return every[np.argsort(np.abs(every).sum(1), kind="stable")]


def _gap_to_neighbours(settings: Array, chosen: Array) -> Array:
    """The larger distance from each chosen setting to the next one up or down."""
    gaps = np.concatenate([[0], np.diff(settings), [0]])
    index = np.minimum(np.searchsorted(settings, chosen), len(settings) - 1)
    return np.maximum(gaps[index], gaps[index + 1])


def _as_delivered(ahead: Lookahead, requests: Array) -> Array:
    """Requests cut back to what the river delivers, beyond which a small move changes nothing."""
    river, layout = ahead.grid.river, ahead.grid.river.codec.layout
    count, (_, outcomes, series) = len(requests), ahead.realisations.shape
    state, asked = (x.repeat(outcomes, axis=0).T.copy() for x in (ahead.states, requests))
    drawn = np.broadcast_to(ahead.realisations, (count, outcomes, series))
    drawn = drawn.reshape(count * outcomes, series).T.copy()
    results = np.empty((layout.result_size, count * outcomes))
    whole_step(tuple(ahead.tables), river.power_grid, ahead.step, state, drawn, asked, results)
    trimmed, (least, _, most) = requests.copy(), river.codec.action_scale
    for control in river.free_flows:
        name = layout.controls[control]
        pond = layout.target_outlets.get(name)
        row = layout.rows["storage_hm3"][pond] if pond else layout.rows["flow_m3s"][name]
        delivered = results[row].reshape(count, outcomes)
        trimmed[:, control] = np.clip(requests[:, control], delivered.min(1), delivered.max(1))
    both = np.stack([np.clip(trimmed, least, most), requests], axis=1)
    return both[np.arange(count), ahead.pick(both)]


def clear_of_limits(ahead: Lookahead, requests: Array) -> Array:
    """The best requests nearby, as an action delivers them, should the state be a little off.

    The margin on the state covers the rounding of all the steps to come, so it shrinks with each.
    """
    codec = ahead.grid.river.codec
    steps_left = len(ahead.tables.steps) - ahead.step
    flow_sizes = np.maximum(requests, codec.action_scale[1]) * _hm3_per_unit(ahead)
    held = ahead.states[:, : len(codec.layout.lakes)]
    margin = ROUNDING * (1 + steps_left) * (held.max(1) + 2 * flow_sizes.max(1))
    shift = np.zeros_like(ahead.states)
    shift[:, ahead.grid.river.smooth_rows] = margin[:, None]
    doubts = [replace(ahead, states=np.maximum(ahead.states + s, 0)) for s in (shift, -shift)]
    for distance in _STEPS_BACK:
        near = _neighbours(ahead, requests, distance * margin)
        near = codec.from_action(codec.to_action(near.reshape(-1, near.shape[2]))).reshape(
            near.shape
        )
        worth = ahead.expected(near)[0]
        worth = worth + _DOUBT * sum(doubt.expected(near)[0] for doubt in doubts)
        requests = near[np.arange(len(near)), worth.argmax(1)]
    return requests

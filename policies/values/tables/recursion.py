"""Bellman's backward recursion on a grid (Sahu and McLaughlin 2018).

With W(s, a, k) = reward + discount * V_next(s', k) for a state s, a request a and the step's inflow
node k, and P the inflows' transition from the node j of the step before:

    decision first:  V(s, j) = max over a of  sum over k of P(j, k) W(s, a, k)
    inflow first:    V(s, j) = sum over k of  P(j, k) max over a of W(s, a, k)

The best request between the grid's settings.

The worth of a request is piecewise linear, so its maximum lies at a kink, and no gradient helps.
`zoom` closes in on it one control at a time. That stalls where controls share something, such as a
limit or the water of one lake, since only an exchange between them gains. `pattern_search` (Hooke
and Jeeves 1961) also moves controls together, by equal volumes, as water moves in a network.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.kernel import simulate_step
from policies.values.markov import MarkovChain
from policies.values.tables.grid import Grid, SimplifiedRiver, all_combinations
from policies.values.tables.lookahead import Lookahead, TieRule, Trials, best_requests

_ZOOMS = 5
_OFFSETS = np.array([0, -1, -0.75, -0.5, -0.25, 0.25, 0.5, 0.75, 1])  # a tie keeps the first
_MOST_ROUNDS = 100


def best_request(ahead: Lookahead, precision: float | None) -> Array:
    """The best of the grid's requests, refined: (n, controls).

    Controls move together down to `precision` times the grid's spacing, or never if it is None.
    """
    requests = ahead.grid.requests(ahead.step)
    return refine(ahead, requests[ahead.pick(requests[None])], precision)


def refine(ahead: Lookahead, chosen: Array, precision: float | None) -> Array:
    free, choices = ahead.grid.river.free_controls, ahead.grid.choices(ahead.step)
    widths = np.zeros_like(chosen)
    for control in free:
        widths[:, control] = _gap_to_neighbours(choices[control], chosen[:, control])
    if precision is None or len(free) < 2:
        return zoom(ahead, chosen, widths)
    volumes = (widths * hm3_per_unit(ahead))[:, free]
    first, last = volumes.max(1) / 2, precision * np.where(volumes > 0, volumes, np.inf).min(1)
    return pattern_search(ahead, _as_delivered(ahead, chosen), first, last)


def trials_to_refine(controls: int, precision: float) -> int:
    """About how many requests `refine` tries for one state."""
    if controls < 2:
        return _ZOOMS * len(_OFFSETS)
    return round(-1.5 * np.log2(precision)) * len(_directions(controls))


def zoom(ahead: Lookahead, chosen: Array, widths: Array) -> Array:
    """Search along each control in turn, within widths (n, controls) that shrink by four."""
    river, rows = ahead.grid.river, np.arange(len(chosen))
    least, _, most = river.codec.action_scale
    for depth in range(_ZOOMS):
        for control in river.free_controls:
            near = np.repeat(chosen[:, None], len(_OFFSETS), axis=1)
            moved = near[..., control] + np.outer(widths[:, control] / 4**depth, _OFFSETS)
            near[..., control] = np.clip(moved, least[control], most[control])
            chosen = near[rows, ahead.pick(near)]
    return chosen


def pattern_search(ahead: Lookahead, chosen: Array, first_hm3: Array, last_hm3: Array) -> Array:
    """Move to the best neighbour while there is a better one, and else halve the distance."""
    chosen, distance = chosen.copy(), first_hm3.copy()
    for _ in range(_MOST_ROUNDS):
        if not len(rows := np.flatnonzero(distance >= last_hm3)):
            break
        near = neighbours(ahead, chosen[rows], distance[rows])
        best = ahead.select(rows).pick(near)
        chosen[rows] = near[np.arange(len(rows)), best]
        distance[rows[best == 0]] /= 2
    return chosen


def neighbours(ahead: Lookahead, requests: Array, distance_hm3: Array) -> Array:
    """Each request itself, and then moved in every direction: (n, directions, controls)."""
    river = ahead.grid.river
    directions = _directions(len(river.free_controls))
    moves = np.zeros((len(directions), requests.shape[1]))
    moves[:, river.free_controls] = directions
    moved = requests[:, None] + distance_hm3[:, None, None] * (moves / hm3_per_unit(ahead))
    least, _, most = river.codec.action_scale
    return np.clip(moved, least, most, out=moved)


def hm3_per_unit(ahead: Lookahead) -> Array:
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
    river, count, outcomes = ahead.grid.river, len(requests), ahead.flows.shape[1]
    layout, flows = (
        river.codec.layout,
        np.broadcast_to(ahead.flows, (count, *ahead.flows.shape[1:])),
    )
    state, asked = (x.repeat(outcomes, axis=0).T.copy() for x in (ahead.states, requests))
    inflows = flows.reshape(count * outcomes, flows.shape[2]).T.copy()
    results = np.empty((layout.result_size, count * outcomes))
    simulate_step(*ahead.tables, ahead.step, state, inflows, asked, results)
    trimmed, (least, _, most) = requests.copy(), river.codec.action_scale
    for control in river.free_controls:
        name = layout.controls[control]
        pond = layout.target_outlets.get(name)
        row = layout.rows["storage_hm3"][pond] if pond else layout.rows["flow_m3s"][name]
        delivered = results[row].reshape(count, outcomes)
        trimmed[:, control] = np.clip(requests[:, control], delivered.min(1), delivered.max(1))
    both = np.stack([np.clip(trimmed, least, most), requests], axis=1)
    return both[np.arange(count), ahead.pick(both)]


_BLOCK = 200_000  # trials simulated at once, which bounds the memory
_MOST_KEPT = 20_000_000  # trials kept for the next step, where it has the same physics


@dataclass(frozen=True)
class Solution:
    """`values` are (steps + 1, nodes, *grid.shape), by the inflow node of the step before.

    `releases` (steps, nodes, *grid.shape, free controls) are by the latest inflow seen.
    """

    values: Array
    releases: Array


def solve(grid: Grid, chain: MarkovChain, precision: float | None = None) -> Solution:
    """With a `precision`, every state's request is refined between the grid's settings."""
    river, nodes, points = grid.river, chain.chances.shape[1], math.prod(grid.shape)
    tables, ties, steps = river.future_physics, TieRule.of(river.codec.layout), len(chain.flows) - 1
    values = np.zeros((steps + 1, nodes, points))
    releases = np.zeros((steps, nodes, points, len(river.free_controls)))
    on_nodes, kept = np.arange(chain.flows.shape[1], dtype=float)[None], dict[int, Trials]()
    for step in reversed(range(steps)):
        if not (grid.is_even and not grid.route and _repeats_next_step(river, chain, step)):
            states, requests, kept = grid.states(step), grid.requests(step), {}
        later, flows = values[step + 1].reshape(nodes, *grid.shape), chain.flows[step + 1][None]
        transition, size = chain.transition(step + 1), max(_BLOCK // (len(requests) * nodes), 1)
        for first in range(0, points, size):
            block = slice(first, first + size)
            ahead = Lookahead(
                grid, tables, ties, step, later, states[block], flows, on_nodes, transition[0]
            )
            trials = kept.get(first) or ahead.simulate(requests[None])
            if points * len(requests) * nodes <= _MOST_KEPT:
                kept[first] = trials
            found, chosen = _back_up(ahead, trials, requests, transition, precision)
            values[step, :, block] = found.T
            releases[step, :, block] = chosen[..., river.free_controls].swapaxes(0, 1)
    return Solution(
        values.reshape(steps + 1, nodes, *grid.shape),
        releases.reshape(steps, nodes, *grid.shape, -1),
    )


def _back_up(
    ahead: Lookahead, trials: Trials, requests: Array, transition: Array, precision: float | None
) -> tuple[Array, Array]:
    """V (states, nodes), and the best requests (states, nodes, controls)."""
    sees_inflow = ahead.grid.river.codec.case.calendar.sees_inflow
    classes = ahead.flows.shape[1]  # a lattice's levels share the simulated flows
    by_level = [
        ahead.worth_at(trials, ahead.nodes + first) for first in range(0, len(transition), classes)
    ]
    worth = np.concatenate(by_level, axis=2) if len(by_level) > 1 else by_level[0]
    if not sees_inflow:
        worth = (worth.reshape(-1, len(transition)) @ transition.T).reshape(worth.shape)
    found, best = best_requests(worth, trials.preference, ahead.ties.tolerance)
    chosen = requests[best]
    for node in range(len(transition) if precision else 0):
        if sees_inflow:
            flows, place = ahead.flows[:, [node % classes]], np.full((1, 1), float(node))
            given = replace(ahead, flows=flows, nodes=place, chances=np.ones(1))
        elif node and np.array_equal(transition[node], transition[0]):  # independent inflows
            found[:, node], chosen[:, node] = found[:, 0], chosen[:, 0]
            continue
        else:
            assert classes == len(transition)
            given = replace(ahead, chances=transition[node])
        chosen[:, node] = refine(given, chosen[:, node], precision)
        found[:, node] = given.expected(chosen[:, [node]])[0][:, 0]
    return (found @ transition.T if sees_inflow else found), chosen


def _repeats_next_step(river: SimplifiedRiver, chain: MarkovChain, step: int) -> bool:
    """Whether a step's physics and inflows are those of the next, which is simulated already."""
    tables, dispatch = river.future_physics, river.codec.simulator(river.timeline).dispatch
    if step + 1 == len(tables.steps):
        return False
    same_flows = np.allclose(chain.flows[step + 1], chain.flows[step + 2], rtol=1e-12, atol=0)
    by_step = [tables.steps, tables.nodes, tables.links, tables.limits, tables.shares]
    by_step += [dispatch.tables.trades, dispatch.tables.loads] if dispatch else []
    return same_flows and all(np.array_equal(table[step], table[step + 1]) for table in by_step)

"""Bellman's backward recursion on a grid (Sahu and McLaughlin 2018).

With W(s, a, k) = reward + discount * V_next(s', k) for a state s, a request a and the step's inflow
node k, and P the inflows' transition from the node j of the step before:

    decision first:  V(s, j) = max over a of  sum over k of P(j, k) W(s, a, k)
    inflow first:    V(s, j) = sum over k of  P(j, k) max over a of W(s, a, k)
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hydro_env.arrays import Array
from policies.planning.tabular.grid import Grid
from policies.planning.tabular.kernels import best_requests
from policies.planning.tabular.lookahead import Lookahead, TieRule, Trials
from policies.planning.tabular.markov import MarkovChain
from policies.planning.tabular.search import refine
from policies.planning.tabular.simplified import SimplifiedRiver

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
    tables, dispatch = river.future_physics, river.codec.dispatch(river.timeline)
    if step + 1 == len(tables.steps):
        return False
    same_flows = np.allclose(chain.flows[step + 1], chain.flows[step + 2], rtol=1e-12, atol=0)
    by_step = [tables.steps, tables.nodes, tables.links, tables.limits, tables.shares]
    by_step += [dispatch.tables.trades, dispatch.tables.loads] if dispatch else []
    return same_flows and all(np.array_equal(table[step], table[step + 1]) for table in by_step)

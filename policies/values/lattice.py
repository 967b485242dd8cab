"""An inflow model as a Markov chain on two axes: the latest flow, and the wetness to come.

The first is the sites' mean score. The second is the long index of `values/wetness.py`, less what
the score explains of it, in standard deviations: its `level`. Node number `level * classes + class`
has both. A transition is found by running the model itself for one step, from the states that a
node stands for. So it holds storms, and whatever the two axes leave out counts as noise.

Sharing a step's outcome between two nodes adds variance, which over many short steps would swamp
the model's own. So scores are first drawn in towards their mean by as much. Levels are shared among
three nodes by a parabola, which adds none; a weight may then be a little below zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.layout import Layout
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.scored import ScoredProcess
from hydro_env.uncertainty.storm_process import StormProcess
from policies.values.markov import MarkovChain, score_chain
from policies.values.wetness import (
    Indices,
    least_squares,
    log_flow_ahead,
    long_horizon,
    normal_outcomes,
    sampled_episodes,
    wet_direction,
)

_DRIEST, _WETTEST = -3.0, 4.25  # normal scores
_LEVEL_REACH = 0.8  # times the number of levels less one, in standard deviations
_SHOCKS, _CHANCES = normal_outcomes(19, 4.5)
_FEW_SHOCKS, _FEW_CHANCES = normal_outcomes(11, 4.5)
_SHRINKS = np.linspace(0, 1, 9)


def classes_for_one_lake(process: Process, usual: int) -> int:
    """Sudden floods make the classes matter more than the storages, so storms get more."""
    return 45 if isinstance(process, StormProcess) else usual


@dataclass(frozen=True, eq=False)
class Axes:
    """Where a model's state lies in a lattice. `scores` (rows, classes) and `levels` both rise."""

    indices: Indices  # the score, and the level
    scores: Array
    levels: Array

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.indices.weights, self.scores, self.levels

    def places(self, row: int, states: Array) -> tuple[Array, Array]:
        """Fractional classes and levels of states (..., state). Levels go on past their ends."""
        score, level = np.moveaxis(self.indices.at(row, states), -1, 0)
        classes = np.interp(score, self.scores[row], np.arange(self.scores.shape[1]))
        spacing = np.ptp(self.levels) / max(len(self.levels) - 1, 1) or np.inf
        return classes, np.clip((level - self.levels[0]) / spacing, -1, len(self.levels))


class Lattice(MarkovChain):
    """`flows` and `chances` are those of the classes, whatever the level."""

    def __init__(
        self, process: ScoredProcess, layout: Layout, classes: int, levels: int, seed: int
    ) -> None:
        self._process, self._seed, self._horizon = process, seed, long_horizon(layout, process)
        self._scores = score_chain(process, np.linspace(_DRIEST, _WETTEST, classes))
        self.levels = levels if process.state_size > 1 else 1
        self.flows = self._scores.flows
        self.left_out = ["differences between inflow sites"] * (process.sites > 1)
        kept = "two indices" if self.levels > 1 else "the latest flow"
        self.left_out += [f"the inflows' past, but for {kept}"] * (process.state_size > 2)
        reach = _LEVEL_REACH * (self.levels - 1)
        self._levels = np.linspace(-reach, reach, self.levels)
        by_level = _parabola_shares(_SHOCKS, self._levels).T @ _CHANCES
        self.chances = np.kron(by_level, self._scores.chances)

    def _mixed_scores(self, flows: Array) -> Array:
        return np.einsum("rs,rse->re", self._scores.mix, self._process.scores(flows, -1))

    @cached_property
    def _sample(self) -> tuple[Array, Array]:
        return sampled_episodes(self._process, self._seed)

    @cached_property
    def axes(self) -> Axes:
        (flows, states), floors = self._sample, self._process.floors
        ahead = log_flow_ahead(flows.sum(1) - floors.sum(), self._horizon)
        weights = Indices.fitted(states, np.stack([self._mixed_scores(flows), ahead], 1)).weights
        for own, sampled in zip(weights, states, strict=True):
            score, index = own[:, :1] + own[:, 1:] @ sampled
            ((constant, slope),) = least_squares(score[None], index[None])
            own[1] -= slope * own[0]
            own[1, 0] -= constant
            spread = np.std(index - slope * score)
            own[1] /= spread if spread > 1e-4 and self.levels > 1 else np.inf
        scores = np.maximum.accumulate(self._mixed_scores(self.flows.transpose(0, 2, 1)), axis=1)
        rising = scores + 1e-9 * np.arange(scores.shape[1])
        return Axes(Indices(weights), rising, self._levels)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sample"}

    def forget_sample(self) -> None:
        vars(self).pop("_sample", None)

    def _states_at_nodes(self, row: int) -> Array:
        """States (state, nodes, points) with the mean and covariance that they have at a node."""
        states, axes = self._sample[1][row], self.axes
        known = axes.indices.at(row, states.T).T
        lines = least_squares(known, states)
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(states - lines[:, 1:] @ known)))
        spreads = (directions * np.sqrt(np.maximum(variances, 0)))[:, variances > 1e-8]
        points = np.hstack([spreads, -spreads]) * np.sqrt(spreads.shape[1])
        nodes = np.meshgrid(axes.scores[row], self._levels)
        centres = lines[:, :1] + lines[:, 1:] @ np.reshape(nodes, (2, -1))
        return centres[..., None] + (points if points.size else np.zeros((len(states), 1)))[:, None]

    def transition(self, row: int) -> Array:
        before = self._states_at_nodes(row - 1)
        nodes, points = before.shape[1:]
        states = before.reshape(len(before), -1).repeat(len(_SHOCKS), axis=1)
        shocks = np.outer(wet_direction(self._process, row - 1), np.tile(_SHOCKS, nodes * points))
        after = self._process.one_step(states, shocks, row - 1)[1]
        weights = self.axes.indices.weights[row]
        scores, levels = (weights[:, :1] + weights[:, 1:] @ after).reshape(2, nodes, -1)
        classes = np.interp(scores, self.axes.scores[row], np.arange(self.flows.shape[1]))
        chances = np.tile(_CHANCES, points) / points
        shares = _parabola_shares(levels.ravel(), self._levels).reshape(*levels.shape, -1)
        return _share_out(_drawn_in(classes, chances), shares, chances, self.flows.shape[1])

    def place(self, row: int, flows: Array) -> Array:
        return self._scores.place(row, flows)

    def outcomes(self, row: int, model_states: Array) -> tuple[Array, Array]:
        count, direction = len(model_states), wet_direction(self._process, row - 1)
        states = np.repeat(model_states.T, len(_FEW_SHOCKS), axis=1)
        shocks = np.outer(direction, np.tile(_FEW_SHOCKS, count))
        flows = self._process.one_step(states, shocks, row - 1)[0]
        return flows.T.reshape(count, len(_FEW_SHOCKS), -1), _FEW_CHANCES

    def level(
        self, row: int, flows: Array, before: Array | None, after: Array | None
    ) -> Array | None:
        if self.levels == 1:
            return None
        if after is None:
            assert before is not None
            flows = np.broadcast_to(flows, (len(before), *flows.shape[1:]))
            flat, states = flows.reshape(-1, flows.shape[2]).T, before.repeat(flows.shape[1], 0).T
            after = self._process.filter(flat[None], row - 1, states)[0].T
        return self.axes.places(row, after)[1].reshape(flows.shape[:2])


@compiled
def _parabola_shares(values: Array, levels: Array) -> Array:
    """Lagrange's weights (values, levels) on the three nearest of some even levels."""
    shares = np.zeros((len(values), len(levels)))
    if len(levels) == 1:
        return shares + 1
    for i in range(len(values)):
        place = min(max((values[i] - levels[0]) / (levels[1] - levels[0]), -0.5), len(levels) - 0.5)
        middle = min(max(round(place), 1), len(levels) - 2)
        off = place - middle
        shares[i, middle - 1], shares[i, middle + 1] = off * (off - 1) / 2, off * (off + 1) / 2
        shares[i, middle] = 1 - off**2
    return shares


@compiled
def _drawn_in(places: Array, chances: Array) -> Array:
    """Each node's outcomes (nodes, outcomes), nearer their mean by what sharing them will add."""
    nearer, excess = np.empty_like(places), np.empty(len(_SHRINKS))
    for node, own in enumerate(places):
        mean = (own * chances).sum()
        variance = ((own - mean) ** 2 * chances).sum()
        for tried, shrink in enumerate(_SHRINKS):
            excess[tried] = (shrink**2 - 1) * variance + 1e-12 * shrink
            for k in range(len(own)):
                place = mean + shrink * (own[k] - mean)
                excess[tried] += chances[k] * (place - int(place)) * (1 - place + int(place))
        shrink = np.interp(0.0, excess, _SHRINKS)
        for k in range(len(own)):
            nearer[node, k] = mean + shrink * (own[k] - mean)
    return nearer


@compiled
def _share_out(places: Array, by_level: Array, chances: Array, classes: int) -> Array:
    """Each node's outcomes (nodes, outcomes) as weights on the nodes."""
    transition = np.zeros((len(places), by_level.shape[2] * classes))
    for node, k in np.ndindex(places.shape):
        below = min(max(int(places[node, k]), 0), classes - 2)
        for level in range(by_level.shape[2]):
            weight, first = chances[k] * by_level[node, k, level], level * classes + below
            transition[node, first] += weight * (1 - (places[node, k] - below))
            transition[node, first + 1] += weight * (places[node, k] - below)
    return transition

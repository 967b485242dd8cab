"""An inflow model as a Markov chain on two axes: the latest flow, and the wetness to come.

Those are the two indices of `wetness.py`. A transition is found by running the model itself for one
step, from the states that a node stands for. So it holds storms, and whatever the two axes leave
out counts as noise.

Sharing a step's outcome between two nodes adds variance, which over many short steps would swamp
the model's own. So scores are first drawn in towards their mean by as much. Levels are shared among
three nodes by a parabola, which adds none; a weight may then be a little below zero.
"""

from functools import cached_property
from typing import Self

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.layout import Layout
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.scored import ScoredProcess
from hydro_env.uncertainty.storm_process import StormProcess
from policies.values.markov import ScoreChain
from policies.values.wetness import Axes, index_lines, sampled_episodes, wetness_ahead

_DRIEST, _WETTEST = -3.0, 4.25  # normal scores
_LEVEL_REACH = 0.8  # times the number of levels less one, in standard deviations
_SHRINKS = np.linspace(0, 1, 9)


def _even_shocks(count: int) -> tuple[Array, Array]:
    """Shocks that reach far into the tails, and chances that follow the normal curve."""
    shocks = np.linspace(-4.5, 4.5, count)
    chances = np.exp(-(shocks**2) / 2)
    return shocks, chances / chances.sum()


_SHOCKS, _CHANCES = _even_shocks(19)  # of a transition


def classes_for_one_lake(process: Process, usual: int) -> int:
    """Sudden floods make the classes matter more than the storages, so storms get more."""
    return 45 if isinstance(process, StormProcess) else usual


class Lattice(ScoreChain):
    """The classes of a `ScoreChain` at each of some levels. It samples only once it has to."""

    _shocks = _even_shocks(11)

    def __init__(
        self, process: ScoredProcess, layout: Layout, classes: int, levels: int, seed: int
    ) -> None:
        self._layout, self._seed = layout, seed
        self.levels = levels if process.state_size > 1 else 1
        super().__init__(process, layout, np.linspace(_DRIEST, _WETTEST, classes))
        reach = _LEVEL_REACH * (self.levels - 1)
        self._levels = np.linspace(-reach, reach, self.levels)
        by_level = _parabola_shares(_SHOCKS, self._levels).T @ _CHANCES
        self.chances = np.kron(by_level, self.chances)

    @classmethod
    def from_arrays(
        cls, process: ScoredProcess, layout: Layout, seed: int, arrays: dict[str, Array]
    ) -> Self:
        """The lattice whose `axes` were stored. They say what its nodes mean."""
        axes = Axes.from_arrays(arrays)
        lattice = cls(process, layout, axes.scores.shape[1], len(axes.levels), seed)
        lattice.axes = axes
        return lattice

    def _lost_in_time(self) -> list[str]:
        kept = "two indices" if self.levels > 1 else "the latest flow"
        return [f"the inflows' past, but for {kept}"] * (self._process.state_size > 2)

    @cached_property
    def axes(self) -> Axes:
        return self._regressions[0]

    @cached_property
    def _regressions(self) -> tuple[Axes, list[tuple[Array, Array]]]:
        """From one sample: the axes, unless stored ones were set, and each row's `states_given`."""
        realisations, states = sampled_episodes(self._process, self._seed)
        axes = vars(self).get("axes") or self._fit_axes(realisations, states)
        return axes, [axes.states_given(row, sample) for row, sample in enumerate(states)]

    def _fit_axes(self, realisations: Array, states: Array) -> Axes:
        wetness = wetness_ahead(self._layout, self._process, realisations)
        weights = np.array(list(map(index_lines, states, self._scores(realisations), wetness)))
        if self.levels == 1:
            weights[:, 1] = 0
        scores = np.maximum.accumulate(self._scores(self.realisations.mT), axis=1)
        return Axes(weights, scores + 1e-9 * np.arange(self.classes), self._levels)

    def _scores(self, realisations: Array) -> Array:
        """The sites' mean score (rows, n), of realisations (rows, series, n)."""
        return np.einsum("rs,rse->re", self._mix, self._process.scores(realisations, -1))

    def _states_at_nodes(self, row: int) -> Array:
        """States (state, nodes, points) with the mean and covariance that they have at a node."""
        lines, offsets = self._regressions[1][row]
        nodes = np.meshgrid(self.axes.scores[row], self._levels)
        centres = lines[:, :1] + lines[:, 1:] @ np.reshape(nodes, (2, -1))
        return np.asarray(centres[..., None] + offsets[:, None])

    def transition(self, row: int) -> Array:
        before = self._states_at_nodes(row - 1)
        nodes, points = before.shape[1:]
        after = self._shocked(row, before.reshape(len(before), -1), _SHOCKS)[1]
        weights = self.axes.index_weights[row]
        scores, levels = (weights[:, :1] + weights[:, 1:] @ after).reshape(2, nodes, -1)
        classes = np.interp(scores, self.axes.scores[row], np.arange(self.classes))
        chances = np.tile(_CHANCES, points) / points
        shares = _parabola_shares(levels.ravel(), self._levels).reshape(*levels.shape, -1)
        return _share_out(_drawn_in(classes, chances), shares, chances, self.classes)

    def _wet_direction(self, row: int) -> Array:
        """The unit shock (series,) that raises a step's total inflow most."""
        process = self._process
        if process.sites == 1:
            return np.ones(1)
        shocks = np.hstack([np.eye(process.sites), -np.eye(process.sites)])
        usual = np.zeros((process.state_size, shocks.shape[1]))
        flows = process.one_step(usual, shocks, row - 1)[0][self._layout.inflows]
        gains = np.subtract(*np.split(flows.sum(0), 2))
        return np.asarray(gains / (np.linalg.norm(gains) or np.inf))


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

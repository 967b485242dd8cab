"""A control variate for an episode's score: what its inflows brought beyond what was expected.

The innovation in a function f of a step's realisation is f(real) - E[f | the past]. With
Q(s, a, q) = reward + V(next state, next state of the process) for any water values V, the sum

    control variate = sum over t of  discount^t * the innovation in Q(s_t, a_t, .)

has a mean of zero for every policy that does not look ahead. So the score less that has the score's
own mean and, the better V is, the less of its variance (Henderson and Glynn 2002). Where a policy
sees the step's inflow before it decides, the request of the step before stands in for a_t.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Episodes, Trace, acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.empirical import OutcomeProcess, YearProcess
from hydro_env.uncertainty.noise import fitting_keys, next_keys, normals
from hydro_env.uncertainty.revealed import RevealedProcess
from policies.core.base import Policy, UnsuitableCaseError
from policies.model.final_value import WaterValues
from policies.values.tables.policy import coarse_tables

_DRIEST, _WETTEST = -3.0, 4.5  # the outermost edges of strata
_OWN_STREAM = np.uint64(0x5851F42D4C957F2D)
_SPACINGS = (5**0.5 - 1) / 2, 2**0.5 - 1  # multiples of these fill the unit interval evenly
_DRAWS, _TRIALS = 48, 48
_MOST_LEFT = 0.8  # of the variance of a score, for the control variate to be worth its time


class Draws:
    """Fresh draws of each step's realisation, for innovations without bias.

    The first shock is drawn once from each of `count` strata of the normal law, which are narrow in
    the wet tail, and weighs the stratum's probability. Unlike a quadrature rule's, the error then
    has a mean of zero. An episode's draws depend on its key alone, and not on its own inflows.
    With a forecast, the strata are those of the first shock's news, summed over the leads.
    The shocks of prices and loads are spread evenly from a random start, and so stay normal.
    Where a step has few outcomes, they are all taken, and the mean is exact.
    """

    def __init__(self, episodes: Episodes, keys: Array, count: int) -> None:
        self._episodes, self._keys = episodes, next_keys(keys ^ _OWN_STREAM)
        self._process = process = episodes.codec.case.process(episodes.timeline)
        self._edges = np.r_[0, ndtr(np.linspace(_DRIEST, _WETTEST, count - 1)), 1]
        choices = process.choices[1:] if isinstance(process, OutcomeProcess) else []
        self._outcomes = max((len(choice.flows) for choice in choices), default=0)
        self._choices = choices if self._outcomes <= count else []

    def at(self, step: int) -> tuple[Array, Array, Array]:
        """Realisations and the process's states after them, and the contrast over those outcomes.

        The first two are (entries, episodes, outcomes), with the real outcome first. For values by
        outcome, `values @ contrast` is their innovation.
        """
        drawn, states, chances = self._all_outcomes(step) if self._choices else self._sample(step)
        real, after = self._episodes.realisations[step + 1], self._episodes.model_states[step + 1]
        return np.dstack([real, drawn]), np.dstack([after, states]), np.r_[1, -chances]

    def _all_outcomes(self, step: int) -> tuple[Array, Array, Array]:
        choice = self._choices[step]
        idle = (0, self._outcomes - len(choice.flows))  # so that all steps have as many
        drawn = np.pad(choice.flows, [idle, (0, 0)], "edge").T[:, None].repeat(len(self._keys), 1)
        return drawn, drawn[:0], np.pad(choice.probabilities, idle)

    def _sample(self, step: int) -> tuple[Array, Array, Array]:
        chances, keys = np.diff(self._edges), next_keys(self._keys + np.uint64(step))
        size, shape = self._process.shock_size, (len(keys), len(chances))
        shocks = normals(keys, size * len(chances)).reshape(size, *shape[::-1]).mT.copy()
        shocks[0] = ndtri(np.minimum(self._edges[:-1] + chances * ndtr(shocks[0]), 1 - 1e-16))
        for row in range(self._process.inflows.shock_size, size):
            spaced = ndtr(shocks[row, :, :1]) + _SPACINGS[row % 2] * np.arange(len(chances))
            shocks[row] = ndtri((spaced % 1).clip(1e-16))
        if isinstance(inflows := self._process.inflows, RevealedProcess):
            inflows.spread_over_leads(shocks)
        before = self._episodes.model_states[step].repeat(len(chances), axis=1)
        drawn, after = self._process.one_step(before, shocks.reshape(size, -1), step)
        return drawn.reshape(len(drawn), *shape), after.reshape(len(after), *shape), chances


def control_variate(
    worth_of: Callable[..., Array], episodes: Episodes, keys: Array, trace: Trace
) -> Array:
    """For each of the episodes with these keys, along its own path in `trace`.

    `worth_of` is V, with the arguments of `WaterValues.worth`.
    """
    codec, requests = episodes.codec, trace.requests
    process, draws = codec.case.process(episodes.timeline), Draws(episodes, keys, _DRAWS)
    if codec.case.calendar.sees_inflow:
        typical = np.broadcast_to(codec.action_scale[1, :, None], requests.shape[1:])
        requests = np.concatenate([typical[None], requests[:-1]])
    total = np.zeros(len(keys))
    for step in range(episodes.steps):
        *outcomes, contrast = draws.at(step)
        drawn, after = (own.reshape(len(own), len(keys) * len(contrast)) for own in outcomes)
        rivers, asked = (x[step].repeat(len(contrast), axis=1) for x in (trace.states, requests))
        worth = episodes.simulator.step(step, rivers, drawn, asked)[REWARD]
        if step + 1 < episodes.steps:
            worth += worth_of(step, rivers.T, process, drawn.T, after.T)
        # Unlike a matrix product, this adds in one order whatever the size of the batch.
        innovations = (worth.reshape(len(keys), -1) * contrast).cumsum(1)[:, -1]
        total += codec.case.discount**step * innovations
    return total


@dataclass(frozen=True)
class ControlVariate:
    """By the water values of `guide`, whose own control variate also stands in for an oracle's."""

    guide: Policy
    values: WaterValues

    @classmethod
    def fitted(cls, launcher: Launcher, seed: int) -> "ControlVariate":
        """The case is unsuitable unless coarse tables explain much of their policy's scores."""
        case, codec = launcher.case, launcher.codec
        if case.inflows.source:
            raise UnsuitableCaseError("the episodes do not come from the case's inflow model")
        if isinstance(case.process().inflows, YearProcess):
            raise UnsuitableCaseError("the inflow model draws whole years")
        found, keys = cls(*coarse_tables(codec, seed)), fitting_keys(seed + 1, _TRIALS)
        (episodes,) = launcher.launch(keys)
        trace = episodes.trace(acting(found.guide.act))
        left = trace.scores - found.of(episodes, keys, trace)
        if not left.var() < _MOST_LEFT * trace.scores.var():
            raise UnsuitableCaseError("water values explain too little of the scores' variance")
        return found

    def of(self, episodes: Episodes, keys: Array, trace: Trace) -> Array:
        return control_variate(self.values.worth, episodes, keys, trace)

"""Fresh draws of one step's inflows, for a conditional mean without bias.

The first site's shock is drawn once from each of some strata of the normal law, which are narrow
in the wet tail, and weighs the stratum's probability. For any function f of the step's inflows,

    E[sum of weight * f(draw)]  =  E[f(inflows) | the state before]

exactly. Unlike a quadrature rule's, its error has a mean of zero. An episode's draws depend on its
key alone, and are independent of its own inflows. Where a step has few outcomes, they are all
taken, and the mean is exact.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Episodes
from hydro_env.uncertainty.discrete import OutcomeProcess
from hydro_env.uncertainty.noise import next_keys, normals
from hydro_env.uncertainty.process import Process

_DRIEST, _WETTEST = -3.0, 4.5  # the outermost edges of strata
_OWN_STREAM = np.uint64(0x5851F42D4C957F2D)


class Draws:
    """`count` draws for each step of the episodes with these keys."""

    def __init__(self, process: Process, keys: Array, count: int) -> None:
        self._process, self._keys, self.count = process, keys ^ _OWN_STREAM, count
        self._edges = np.r_[0, ndtr(np.linspace(_DRIEST, _WETTEST, count - 1)), 1]
        self.weights = np.diff(self._edges)
        if isinstance(process, OutcomeProcess):
            self._most_outcomes = max(len(choice.flows) for choice in process.choices[1:])

    def at(self, step: int, before: Array) -> tuple[Array, Array]:
        """Flows and model states (entries, episodes, draws), after states (state, episodes)."""
        sites, episodes = self._process.sites, len(self._keys)
        keys = next_keys(next_keys(self._keys) + np.uint64(step))
        shocks = normals(keys, sites * self.count).reshape(sites, self.count, episodes).mT.copy()
        shocks[0] = ndtri(np.minimum(self._edges[:-1] + self.weights * ndtr(shocks[0]), 1 - 1e-16))
        states = before.repeat(self.count, axis=1)
        flows, after = self._process.one_step(states, shocks.reshape(sites, -1), step)
        return flows.reshape(sites, episodes, self.count), after.reshape(
            len(after), episodes, self.count
        )

    def after_the_real(self, step: int, episodes: Episodes) -> tuple[Array, Array, Array]:
        """As `at`, with the real outcome first; and the signs that sum values to their surprise."""
        if isinstance(self._process, OutcomeProcess) and self._most_outcomes <= self.count:
            choice = self._process.choices[step + 1]
            idle = (0, self._most_outcomes - len(choice.flows))  # so that all steps have as many
            flows = (
                np.pad(choice.flows, [idle, (0, 0)], "edge").T[:, None].repeat(len(self._keys), 1)
            )
            drawn, weights = (flows, flows[:0]), np.pad(choice.probabilities, idle)
        else:
            drawn, weights = self.at(step, episodes.model_states[step]), self.weights
        real = episodes.realisations[step + 1], episodes.model_states[step + 1]
        flows, states = (
            np.concatenate([own[..., None], others], axis=2)
            for own, others in zip(real, drawn, strict=True)
        )
        return flows, states, np.r_[1, -weights]

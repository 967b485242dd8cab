"""Fresh draws of one step's inflows, for a conditional mean without bias.

The first site's shock is drawn once from each of some strata of the normal law, which are narrow
in the wet tail, and weighs the stratum's probability. For any function f of the step's inflows,

    E[sum of weight * f(draw)]  =  E[f(inflows) | the state before]

exactly. Unlike a quadrature rule's, its error has a mean of zero. An episode's draws depend on its
key alone, and are independent of its own inflows.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from hydro_env.arrays import Array
from hydro_env.inflows.noise import next_keys, normals
from hydro_env.inflows.process import Process

_DRIEST, _WETTEST = -3.0, 4.5  # the outermost edges of strata
_OWN_STREAM = np.uint64(0x5851F42D4C957F2D)


class Draws:
    """`count` draws for each step of the episodes with these keys."""

    def __init__(self, process: Process, keys: Array, count: int) -> None:
        self._process, self._keys, self.count = process, keys ^ _OWN_STREAM, count
        self._edges = np.r_[0, ndtr(np.linspace(_DRIEST, _WETTEST, count - 1)), 1]
        self.weights = np.diff(self._edges)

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

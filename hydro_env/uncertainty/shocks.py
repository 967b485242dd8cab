"""Processes that independent unit shocks drive step by step, and so can be forecast in part.

If the share `known` of a shock's variance has been revealed, the shock is

    shock = revealed + sqrt(1 - known) * draw

for a standard normal draw. Forecasts and ensembles of every such kind follow from that.
"""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from hydro_env.arrays import Array
from hydro_env.uncertainty.noise import keys_of, normals
from hydro_env.uncertainty.process import Forecast, Process

OWN_SEEDS = 2**60  # far from those of scored episodes


class ShockProcess(Process):
    """Shocks have the shape (steps, `shock_size`, episodes), and states are those before `step`."""

    def shocks_of(self, keys: Array) -> Array:
        """The shocks behind each row of `draw`."""
        rows = self.timeline.steps + 1
        return normals(keys, rows * self.shock_size).reshape(rows, self.shock_size, len(keys))

    @abstractmethod
    def following(self, states: Array, shocks: Array, step: int) -> Array:
        """The realisations that these shocks bring about."""

    @abstractmethod
    def shocks_behind(
        self, realisations: Array, step: int, states: Array, keys: Array | None = None
    ) -> Array:
        """The inverse of `following`.

        Of the many shocks behind a listed outcome, it takes the median, or draws one by `keys`.
        """

    @abstractmethod
    def _forecast(self, state: Array, step: int, horizon: int) -> "ShockForecast": ...

    def ensemble(self, states: Array, step: int, horizon: int, members: int = 16) -> Array:
        nothing = np.zeros((0, self.shock_size, states.shape[1]))
        return self.ensemble_given(states, step, horizon, members, nothing, nothing)

    def ensemble_given(
        self, states: Array, step: int, horizon: int, members: int, revealed: Array, known: Array
    ) -> Array:
        """`ensemble`, if the first shocks are revealed in part."""
        shape, count = (horizon, self.shock_size), states.shape[1]
        draws = stratified_shocks(*shape, members)[..., None].repeat(count, 3)
        shocks = completed(draws, revealed[:, :, None], known[:, :, None])
        flat = shocks.reshape(*shape, members * count)
        paths = self.following(np.tile(states, members), flat, step)
        return paths.reshape(horizon, self.sites, members, count)


@dataclass(frozen=True, eq=False)
class ShockForecast(Forecast):
    """The shares `known` (leads,) of its first shocks are `revealed` (leads, shocks)."""

    revealed: Array = field(default_factory=lambda: np.zeros((0, 1)))
    known: Array = field(default_factory=lambda: np.zeros(0))

    def shocks(self, draws: Array) -> Array:
        """The coming shocks (steps, shocks, paths), for standard normal draws of that shape."""
        return completed(np.array(draws), self.revealed[..., None], self.known[:, None, None])

    @property
    def unknown(self) -> Array:
        """The standard deviation that each step's shocks still have."""
        return np.sqrt(1 - np.r_[self.known, np.zeros(self.horizon)][: self.horizon])


def completed(draws: Array, revealed: Array, known: Array) -> Array:
    """Turn draws into shocks, in place. Steps and leads lie along the first axes."""
    first = draws[: len(known)]
    first *= np.sqrt(1 - known[: len(first)])
    first += revealed[: len(first)]
    return draws


def stratified_shocks(steps: int, size: int, members: int) -> Array:
    """A Latin hypercube (steps, size, members): each row has the same quantiles, shuffled."""
    rows = steps * size  # rounded up to a power of two, so that horizons share what is cached
    return _hypercube(1 << rows.bit_length(), members)[:rows].reshape(steps, size, members)


@lru_cache(maxsize=4)
def _hypercube(rows: int, members: int) -> Array:
    levels = (np.arange(members) + 0.5) / members
    quantiles = np.array([NormalDist().inv_cdf(level) for level in levels])
    order = normals(keys_of(range(OWN_SEEDS, OWN_SEEDS + members)), rows).argsort(1)
    return quantiles[order]

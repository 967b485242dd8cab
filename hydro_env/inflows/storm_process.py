"""Sampling and forecasting flows whose scores follow the recursion of `storm_recursion.py`.

Its long-run law and its forecasts have no closed form. Both come from paths with fixed random
numbers, so each is still a function of the model and of its state alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from statistics import NormalDist

import numpy as np

from hydro_env.arrays import Array
from hydro_env.inflows.gaussian import GaussianProcess, expected_flows
from hydro_env.inflows.marginals import Marginal
from hydro_env.inflows.noise import keys_of, next_keys, normals
from hydro_env.inflows.process import EnsembleForecast, causal_factor
from hydro_env.inflows.recursion import Recursion
from hydro_env.inflows.scored import ScoredProcess, multiply
from hydro_env.inflows.storm_recursion import StormRecursion
from hydro_env.memory import check_memory

_WARM_UP_YEARS = 10
# An episode starts in the state in which one of these paths ends one of these years.
_START_PATHS, _START_YEARS = 256, 16
_START_PATHS_OF_NET_INFLOWS = 1024  # a mean near zero needs more, for the same relative error
_MEMBERS = 1024
_LIKENESS_PATHS = 2000
_OWN_SEEDS = 2**60  # far from those of scored episodes


def run_sites(
    sites: Sequence[StormRecursion], mixing: Array, shocks: Array, state: Array
) -> tuple[Array, Array]:
    """The scores from independent unit shocks (rows, sites, episodes), and the last state."""
    if len(sites) > 1:
        shocks = multiply(np.tile(mixing, (len(shocks), 1, 1)), shocks)
    own_states = np.split(state, np.cumsum([site.state_size for site in sites])[:-1])
    runs = [site.run(shocks[:, j], own_states[j]) for j, site in enumerate(sites)]
    return np.stack([scores for scores, _ in runs], 1), np.vstack([last for _, last in runs])


def long_run(
    year: Sequence[StormRecursion], mixing: Array, paths: int, years: int
) -> Iterator[tuple[Array, Array]]:
    """Each year's scores and last state, as a year's rows repeat and the start is forgotten.

    Half of the paths have the others' shocks reversed, which steadies their mean.
    """
    keys = keys_of(range(_OWN_SEEDS, _OWN_SEEDS + paths // 2))
    state = np.zeros((sum(site.state_size for site in year), 2 * len(keys)))
    for number in range(-_WARM_UP_YEARS, years):
        keys = next_keys(keys)
        shocks = normals(keys, len(year[0].seasons) * len(year)).reshape(-1, len(year), len(keys))
        scores, state = run_sites(year, mixing, np.concatenate([shocks, -shocks], 2), state)
        if number >= 0:
            yield scores, state


@dataclass(frozen=True, eq=False)
class StormProcess(ScoredProcess):
    """`recursion` is the linear part alone, which is all that filtering needs."""

    storms: tuple[StormRecursion, ...]
    year_before: tuple[StormRecursion, ...]
    mixing: Array  # (sites, sites): turns independent unit shocks into correlated ones
    normal_marginals: tuple[Marginal, ...]  # give standard normal scores the flows' distribution

    def draw(self, keys: Array) -> tuple[Array, Array]:
        start = self._starts[:, next_keys(keys) % np.uint64(self._starts.shape[1])]
        rows = self.timeline.steps + 1
        shocks = normals(keys, rows * self.sites).reshape(rows, self.sites, len(keys))
        scores = run_sites(self.storms, self.mixing, shocks, start)[0]
        return self.flows(scores, -1), self.recursion.invert(scores, start)[1]

    def one_step(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        storms = [site.rows(step + 1, 1) for site in self.storms]
        scores, following = run_sites(
            storms, self.mixing, np.ascontiguousarray(shocks[None]), states
        )
        return self.flows(scores, step)[0], following

    def following(self, states: Array, shocks: Array, step: int) -> Array:
        """The flows from `step` on, for unit shocks (steps, sites, episodes) after these states."""
        storms = [site.rows(step + 1, len(shocks)) for site in self.storms]
        return self.flows(run_sites(storms, self.mixing, shocks, states)[0], step)

    @cached_property
    def _starts(self) -> Array:
        """States before row 0 in the long-run law, of shape (state, many)."""
        paths = _START_PATHS_OF_NET_INFLOWS if self.floors.any() else _START_PATHS
        years = long_run(self.year_before, self.mixing, paths, _START_YEARS)
        return np.hstack([state for _, state in years])

    def _forecast(self, state: Array, step: int, horizon: int) -> "StormForecast":
        return StormForecast(self, state, step, horizon)

    def first_guess(self, flows: Array, step: int) -> Array:
        """The long-run regression of the state on its newest scores."""
        newest = np.cumsum([0, *(site.state_size for site in self.storms)])[:-1]
        mean, covariance = self._starts.mean(1, keepdims=True), np.cov(self._starts)
        slopes = covariance[:, newest] @ np.linalg.pinv(covariance[newest][:, newest])
        return mean + slopes @ (self.scores(flows[None], step)[0] - mean[newest])

    @cached_property
    def _normal(self) -> GaussianProcess:
        """Independent steps and sites, each with the distribution that it has here."""
        rows = self.timeline.steps + 1
        noise = np.tile(np.eye(self.sites), (rows, 1, 1))
        return self._gaussian(np.zeros((rows, self.sites)), noise)

    @cached_property
    def usual_flows(self) -> Array:
        return expected_flows(self._normal, np.ones((self.timeline.steps + 1, self.sites)))

    @cached_property
    def gaussian_likeness(self) -> GaussianProcess:
        """The Gaussian AR(1) with the same distribution in each step, for methods that need one.

        Its normal scores also have the same correlations, between sites and from step to step.
        """
        keys = keys_of(range(_OWN_SEEDS, _OWN_SEEDS + _LIKENESS_PATHS))
        scores = self._normal.scores(self.draw(keys)[0], -1)
        scores -= scores.mean(2, keepdims=True)
        scores /= np.maximum(scores.std(2, keepdims=True), 1e-9)
        before = np.concatenate([np.zeros_like(scores[:1]), scores[:-1]])
        persistence = (scores * before).mean(2)
        residuals = scores - persistence[..., None] * before
        covariances = residuals @ residuals.transpose(0, 2, 1) / len(keys)
        return self._gaussian(persistence, np.array([causal_factor(c) for c in covariances]))

    def _gaussian(self, persistence: Array, noise: Array) -> GaussianProcess:
        one_lag = Recursion(persistence, np.tile([1, 0, 0], (self.sites, 1)), np.zeros(self.sites))
        marginals, calm = self.normal_marginals, np.zeros((self.sites, 0))
        return GaussianProcess(
            self.timeline, one_lag, marginals, self.scale, self.floors, noise, calm
        )


@lru_cache(maxsize=2)
def _stratified_shocks(rows: int) -> Array:
    """A Latin hypercube (rows, members): each row has the same normal quantiles, shuffled."""
    levels = (np.arange(_MEMBERS) + 0.5) / _MEMBERS
    quantiles = np.array([NormalDist().inv_cdf(level) for level in levels])
    order = normals(keys_of(range(_OWN_SEEDS, _OWN_SEEDS + _MEMBERS)), rows).argsort(1)
    return quantiles[order]


@dataclass(frozen=True, eq=False)
class StormForecast(EnsembleForecast):
    """Moments and quantiles come from a fixed ensemble, and `sample` draws afresh."""

    process: StormProcess
    state: Array
    step: int
    horizon: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.horizon, self.process.sites

    @property
    def floors(self) -> Array:
        return self.process.floors

    @cached_property
    def members(self) -> Array:
        size = self.horizon * self.process.sites
        what = f"a forecast of {self.horizon:,} steps"
        check_memory(size * _MEMBERS * (self._copies + 4), what, "shorten its horizon")
        # Rounded up to a power of two, so that horizons share what is cached.
        shocks = _stratified_shocks(1 << size.bit_length())[:size]
        return self.paths(shocks.reshape(*self.shape, _MEMBERS).transpose(2, 0, 1))

    def head(self, steps: int) -> "StormForecast":
        return StormForecast(self.process, self.state, self.step, min(steps, self.horizon))

    def paths(self, shocks: Array) -> Array:
        """The flows that unit shocks of shape (count, steps, sites) bring about."""
        states = np.repeat(self.state[:, None], len(shocks), axis=1)
        flows = self.process.following(states, shocks.transpose(1, 2, 0), self.step)
        return flows.transpose(2, 0, 1)

    def _sample(self, count: int, random: np.random.Generator) -> Array:
        return self.paths(random.standard_normal((count, *self.shape)))

    @property
    def _copies(self) -> float:
        return 6

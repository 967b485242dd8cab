"""Inflows with finitely many outcomes: drawn afresh in each step, or once for the whole episode."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from hydro_env.arrays import Array
from hydro_env.inflows.noise import next_keys, normals
from hydro_env.inflows.process import Forecast, Process
from hydro_env.timeline import Timeline


@dataclass(frozen=True)
class Choice:
    """One step's outcomes, of shape (outcomes, sites), and their probabilities."""

    flows: Array
    probabilities: Array

    def pick(self, scores: Array) -> Array:
        return self.flows[np.searchsorted(self._thresholds, scores)]

    @cached_property
    def _thresholds(self) -> Array:
        below = np.clip(np.cumsum(self.probabilities)[:-1], 1e-300, 1 - 1e-16)
        return np.array([NormalDist().inv_cdf(p) for p in below])

    @cached_property
    def mean(self) -> Array:
        return self.probabilities @ self.flows


class OutcomeProcess(Process):
    """Independent steps, each with its own finite set of outcomes."""

    def __init__(self, timeline: Timeline, choices: list[Choice]) -> None:
        self.timeline, self.choices, self.sites = timeline, choices, choices[0].flows.shape[1]

    def draw(self, keys: Array) -> tuple[Array, Array]:
        scores = normals(keys, len(self.choices))
        flows = np.array([c.pick(row).T for c, row in zip(self.choices, scores, strict=True)])
        return flows, self.filter(flows, -1)

    def _forecast(self, state: Array, step: int, horizon: int) -> Forecast:
        return _OutcomeForecast(self.choices[step + 1 : step + 1 + horizon], self.sites)

    @cached_property
    def usual_flows(self) -> Array:
        return np.array([choice.mean for choice in self.choices])


@dataclass(frozen=True)
class _OutcomeForecast(Forecast):
    choices: list[Choice]
    sites: int

    def head(self, steps: int) -> Forecast:
        return _OutcomeForecast(self.choices[:steps], self.sites)

    @property
    def mean(self) -> Array:
        means = np.array([choice.mean for choice in self.choices])
        return means.reshape(len(self.choices), self.sites)

    @property
    def covariance(self) -> Array:
        covariance = np.zeros((self.mean.size, self.mean.size))
        for step, choice in enumerate(self.choices):
            block = slice(step * self.sites, (step + 1) * self.sites)
            deviations = choice.flows - choice.mean
            covariance[block, block] = (deviations.T * choice.probabilities) @ deviations
        return covariance

    def _quantiles(self, probabilities: Array) -> Array:
        by_step = [
            np.quantile(c.flows, probabilities, 0, weights=c.probabilities, method="inverted_cdf")
            for c in self.choices
        ]
        return np.array(by_step).transpose(0, 2, 1)

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Array:
        random = np.random.default_rng(seed)
        paths = np.empty((count, len(self.choices), self.sites))
        for step, choice in enumerate(self.choices):
            paths[:, step] = choice.pick(random.standard_normal(count))
        return paths


class YearProcess(Process):
    """Whole historical years, of shape (years, rows, sites), each as likely as the others.

    It has no state: its forecast is the set of all years, whatever has been seen.
    """

    def __init__(self, timeline: Timeline, years: Array) -> None:
        self.timeline, self.years, self.sites = timeline, years, years.shape[2]

    def draw(self, keys: Array) -> tuple[Array, Array]:
        chosen = next_keys(keys) % np.uint64(len(self.years))
        flows = np.ascontiguousarray(self.years[chosen].transpose(1, 2, 0))
        return flows, self.filter(flows, -1)

    def _forecast(self, state: Array, step: int, horizon: int) -> Forecast:
        return _EnsembleForecast(self.years[:, step + 1 : step + 1 + horizon])

    @cached_property
    def usual_flows(self) -> Array:
        return self.years.mean(0)


@dataclass(frozen=True)
class _EnsembleForecast(Forecast):
    members: Array

    def head(self, steps: int) -> Forecast:
        return _EnsembleForecast(self.members[:, :steps])

    @property
    def mean(self) -> Array:
        return self.members.mean(0)

    @property
    def covariance(self) -> Array:
        deviations = (self.members - self.mean).reshape(len(self.members), -1)
        return deviations.T @ deviations / len(self.members)

    def _quantiles(self, probabilities: Array) -> Array:
        return np.quantile(self.members, probabilities, 0, method="inverted_cdf").transpose(1, 2, 0)

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Array:
        return self.members[np.random.default_rng(seed).integers(len(self.members), size=count)]

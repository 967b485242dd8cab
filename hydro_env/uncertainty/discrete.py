"""Inflows with finitely many outcomes: drawn afresh in each step, or once for the whole episode."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from hydro_env.arrays import Array
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.noise import next_keys, normals
from hydro_env.uncertainty.process import EnsembleForecast, Forecast, Process


@dataclass(frozen=True)
class Choice:
    """One step's outcomes, of shape (outcomes, series), and their probabilities."""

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
        self.timeline, self.choices = timeline, choices
        self.floors = np.min([choice.flows.min(0, initial=0) for choice in choices], axis=0)

    def draw(self, keys: Array) -> tuple[Array, Array]:
        scores = normals(keys, len(self.choices))
        flows = np.array([c.pick(row).T for c, row in zip(self.choices, scores, strict=True)])
        return flows, self.filter(flows, -1)

    def one_step(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        return self.choices[step + 1].pick(shocks[0]).T, states

    def _forecast(self, state: Array, step: int, horizon: int) -> Forecast:
        return _OutcomeForecast(self, state, step, horizon)

    @cached_property
    def usual_flows(self) -> Array:
        return np.array([choice.mean for choice in self.choices])


class _OutcomeForecast(Forecast):
    process: OutcomeProcess

    @property
    def choices(self) -> list[Choice]:
        return self.process.choices[self.rows]

    @property
    def mean(self) -> Array:
        return self.process.usual_flows[self.rows].copy()

    def _covariance(self) -> Array:
        covariance, sites = np.zeros((self.mean.size, self.mean.size)), self.shape[1]
        for step, choice in enumerate(self.choices):
            block = slice(step * sites, (step + 1) * sites)
            deviations = choice.flows - choice.mean
            covariance[block, block] = (deviations.T * choice.probabilities) @ deviations
        return covariance

    def _quantiles(self, probabilities: Array) -> Array:
        by_step = [
            np.quantile(c.flows, probabilities, 0, weights=c.probabilities, method="inverted_cdf")
            for c in self.choices
        ]
        return np.array(by_step).transpose(0, 2, 1)

    def _sample(self, count: int, random: np.random.Generator) -> Array:
        paths = np.empty((count, *self.shape))
        for step, choice in enumerate(self.choices):
            paths[:, step] = choice.pick(random.standard_normal(count))
        return paths


class YearProcess(Process):
    """Whole historical years, of shape (years, rows, series), each as likely as the others.

    It has no state: its forecast is the set of all years, whatever has been seen.
    """

    def __init__(self, timeline: Timeline, years: Array) -> None:
        self.timeline, self.years = timeline, years
        self.floors = years.min((0, 1), initial=0)

    def draw(self, keys: Array) -> tuple[Array, Array]:
        chosen = next_keys(keys) % np.uint64(len(self.years))
        flows = np.ascontiguousarray(self.years[chosen].transpose(1, 2, 0))
        return flows, self.filter(flows, -1)

    def _forecast(self, state: Array, step: int, horizon: int) -> Forecast:
        return _YearForecast(self, state, step, horizon)

    @cached_property
    def usual_flows(self) -> Array:
        return self.years.mean(0)


class _YearForecast(EnsembleForecast):
    process: YearProcess

    @property
    def members(self) -> Array:
        return self.process.years[:, self.rows]

    def _sample(self, count: int, random: np.random.Generator) -> Array:
        return self.members[random.integers(len(self.members), size=count)]

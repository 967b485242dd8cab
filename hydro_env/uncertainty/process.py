"""The one interface of all that is random: a process, and its forecasts.

    realisation[t], state[t] = f(state[t - 1], shocks[t])

A step's *realisation* holds one value of each random *series*, such as the inflow in m3/s at each
site. The *state* is all that the past says of the future, and the shocks are independent.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hydro_env.arrays import Array
from hydro_env.memory import check_memory
from hydro_env.timeline import Timeline


class Process(ABC):
    """A model laid on a timeline.

    Arrays over time have one row more than there are steps: row 0 is the step before the episode,
    and row t + 1 is step t. Episodes lie along the last axis.
    """

    timeline: Timeline
    floors: Array  # the lowest value of each series: zero, or less for a net inflow
    state_size: int = 0

    @property
    def sites(self) -> int:
        """The number of series."""
        return len(self.floors)

    @property
    @abstractmethod
    def usual_flows(self) -> Array:
        """The long-run mean of each series, of shape (rows, series)."""

    @abstractmethod
    def draw(self, keys: Array) -> tuple[Array, Array]:
        """Realisations (rows, series, episodes), and the state after each (rows, state, ...)."""

    def one_step(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        """A step's realisations (series, episodes) and the states after them.

        `states` are those before the step. Independent standard normal `shocks` (series, episodes)
        give the realisations exactly the law that they have after those states.
        """
        raise NotImplementedError("whole years cannot be drawn step by step")

    def filter(self, realisations: Array, first_step: int, state: Array | None = None) -> Array:
        """The state after each row of realisations, from `state` or else from an average past."""
        return np.zeros((len(realisations), 0, realisations.shape[2]))

    def first_guess(self, realisations: Array, step: int) -> Array:
        """The expected state (state, episodes) when only this step has been seen."""
        return np.zeros((0, realisations.shape[1]))

    def forecast(self, state: Array, step: int, horizon: int) -> "Forecast":
        """The law of `horizon` steps from `step` on, given the state after the step before."""
        if not 0 <= step <= step + horizon <= self.timeline.steps:
            raise ValueError(f"a forecast must lie within the {self.timeline.steps} steps")
        if np.shape(state) != (self.state_size,):
            raise ValueError(f"the model's state has {self.state_size} entries")
        return self._forecast(np.asarray(state, dtype=float), step, horizon)

    @abstractmethod
    def _forecast(self, state: Array, step: int, horizon: int) -> "Forecast": ...


@dataclass(frozen=True, eq=False)
class Forecast(ABC):
    """The distribution of the coming realisations, given the state of a process.

    Paths have shape (steps, series). Matrices index the flattened path, step after step.
    """

    process: Process
    state: Array
    step: int
    horizon: int

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of steps and of series."""
        return self.horizon, self.process.sites

    @property
    def floors(self) -> Array:
        return self.process.floors

    @property
    def rows(self) -> slice:
        """Where its steps lie in the arrays of the process."""
        return slice(self.step + 1, self.step + 1 + self.horizon)

    def head(self, steps: int) -> Self:
        """The forecast of the first steps alone."""
        return replace(self, horizon=min(steps, self.horizon))

    @property
    @abstractmethod
    def mean(self) -> Array:
        """The expected path."""

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the values themselves, not of their logarithms."""
        self._check_memory(paths=self.horizon * self.process.sites)
        return self._covariance()

    @property
    def second_moments(self) -> Array:
        """The expected products of every pair of values."""
        return self.covariance + np.outer(self.mean, self.mean)

    @cached_property
    def residual_form(self) -> Array:
        """The lower triangular L in `path = mean + L @ shocks`, for uncorrelated unit shocks.

        For a linear model these are its psi weights times the size of its residuals. For any other
        it is the linear model with the same first two moments.
        """
        return causal_factor(self.covariance)

    def quantile(self, probability: float | Array) -> Array:
        """The values not exceeded with this probability. Several probabilities add a last axis."""
        levels = np.atleast_1d(probability)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError("a probability must lie strictly between 0 and 1")
        quantiles = self._quantiles(levels)
        return quantiles if np.ndim(probability) else quantiles[..., 0]

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Array:
        """Paths of shape (count, steps, series)."""
        self._check_memory(paths=count)
        return self._sample(count, np.random.default_rng(seed))

    @abstractmethod
    def _covariance(self) -> Array: ...

    @abstractmethod
    def _quantiles(self, probabilities: Array) -> Array: ...

    @abstractmethod
    def _sample(self, count: int, random: np.random.Generator) -> Array: ...

    def _check_memory(self, paths: int) -> None:
        """Working on paths takes their states and a few copies. A matrix is a path in each row."""
        per_step = 7 * self.process.sites + self.process.state_size
        what = f"a forecast of {self.horizon:,} steps"
        check_memory(float(paths) * self.horizon * per_step, what, "ask for fewer steps or paths")


class EnsembleForecast(Forecast):
    """A forecast whose moments and quantiles are those of some equally likely paths."""

    @property
    @abstractmethod
    def members(self) -> Array:
        """The paths, of shape (members, steps, series)."""

    @property
    def mean(self) -> Array:
        return self.members.mean(0)

    def _covariance(self) -> Array:
        deviations = (self.members - self.mean).reshape(len(self.members), -1)
        return deviations.T @ deviations / len(self.members)

    def _quantiles(self, probabilities: Array) -> Array:
        return np.quantile(self.members, probabilities, 0, method="inverted_cdf").transpose(1, 2, 0)


def causal_factor(covariance: Array) -> Array:
    """Cholesky's factor, with a zero column wherever the covariance is singular."""
    factor = np.zeros_like(covariance)
    for j in range(len(covariance)):
        column = covariance[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > 1e-10 * covariance[j, j] and column[0] > 0:
            factor[j:, j] = column / np.sqrt(column[0])
    return factor

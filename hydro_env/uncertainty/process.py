"""The small interface behind which every inflow model stands."""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from hydro_env.arrays import Array
from hydro_env.memory import check_memory
from hydro_env.timeline import Timeline


class Forecast(ABC):
    """The distribution of the coming flows, in m3/s, given the state of an inflow model.

    Paths have shape (steps, sites). Matrices index the flattened path: `step * sites + site`.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of steps and of sites."""

    @property
    @abstractmethod
    def floors(self) -> Array:
        """The lowest flow that each site can have: zero, or less for a net inflow."""

    @property
    @abstractmethod
    def mean(self) -> Array:
        """The expected flows."""

    @property
    @abstractmethod
    def covariance(self) -> Array:
        """The covariance of the flows themselves, not of their logarithms."""

    @abstractmethod
    def _quantiles(self, probabilities: Array) -> Array: ...

    def quantile(self, probability: float | Array) -> Array:
        """The flows not exceeded with this probability. Several probabilities add a last axis."""
        levels = np.atleast_1d(probability)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError("a probability must lie strictly between 0 and 1")
        quantiles = self._quantiles(levels)
        return quantiles if np.ndim(probability) else quantiles[..., 0]

    def sample(self, count: int, seed: int | np.random.Generator = 0) -> Array:
        """Paths of shape (count, steps, sites)."""
        numbers = float(count) * math.prod(self.shape) * self._copies
        check_memory(numbers, f"{count:,} paths of {self.shape[0]:,} steps", "ask for fewer")
        return self._sample(count, np.random.default_rng(seed))

    @abstractmethod
    def _sample(self, count: int, random: np.random.Generator) -> Array: ...

    @property
    def _copies(self) -> float:
        """How many arrays as large as its result `_sample` holds at once."""
        return 2

    def _check_matrices(self, count: float) -> None:
        """Make sure that so many matrices over the flattened path fit in memory."""
        what = f"the moments of a forecast of {self.shape[0]:,} steps"
        check_memory(count * math.prod(self.shape) ** 2, what, "shorten its horizon")

    @abstractmethod
    def head(self, steps: int) -> "Forecast":
        """The forecast of the first steps alone."""

    @property
    def second_moments(self) -> Array:
        """The expected products of every pair of flows."""
        return self.covariance + np.outer(self.mean, self.mean)

    @cached_property
    def residual_form(self) -> Array:
        """The lower triangular L in `flows = mean + L @ shocks`, for uncorrelated unit shocks.

        For a linear model these are its psi weights times the size of its residuals. For any other
        it is the linear model with the same first two moments.
        """
        return causal_factor(self.covariance)


class EnsembleForecast(Forecast):
    """A forecast whose moments and quantiles are those of some equally likely paths."""

    @property
    @abstractmethod
    def members(self) -> Array:
        """The paths, of shape (members, steps, sites)."""

    @property
    def mean(self) -> Array:
        return self.members.mean(0)

    @property
    def covariance(self) -> Array:
        self._check_matrices(2)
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


class Process(ABC):
    """An inflow model laid on a timeline.

    Arrays over time have one row more than there are steps: row 0 is the step before the episode,
    and row t + 1 is step t. Episodes lie along the last axis.
    """

    timeline: Timeline
    sites: int
    floors: Array  # the lowest flow that each site can have: zero, or less for a net inflow
    state_size: int = 0

    @abstractmethod
    def draw(self, keys: Array) -> tuple[Array, Array]:
        """Flows (rows, sites, episodes), and the state after each (rows, state, episodes)."""

    def filter(self, flows: Array, first_step: int, state: Array | None = None) -> Array:
        """The state after each row of flows, from `state` or else from an average past."""
        return np.zeros((len(flows), 0, flows.shape[2]))

    def one_step(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        """A step's flows (sites, episodes) and the state after them.

        `states` are those before the step. Independent standard normal `shocks` (sites, episodes)
        give the flows exactly the law that they have after those states.
        """
        raise NotImplementedError("whole years cannot be drawn step by step")

    def first_guess(self, flows: Array, step: int) -> Array:
        """The expected state (state, episodes) when only this step's flows have been seen."""
        return np.zeros((0, flows.shape[1]))

    def forecast(self, state: Array, step: int, horizon: int) -> Forecast:
        """The flows of `horizon` steps from `step` on, given the state after the step before."""
        if not 0 <= step <= step + horizon <= self.timeline.steps:
            raise ValueError(f"a forecast must lie within the {self.timeline.steps} steps")
        if np.shape(state) != (self.state_size,):
            raise ValueError(f"the model's state has {self.state_size} entries")
        return self._forecast(np.asarray(state, dtype=float), step, horizon)

    @abstractmethod
    def _forecast(self, state: Array, step: int, horizon: int) -> Forecast: ...

    @property
    @abstractmethod
    def usual_flows(self) -> Array:
        """The long-run mean flows, of shape (rows, sites)."""

"""Flows as increasing functions of Gaussian scores that follow a linear recursion.

The moments of the flows come from Hermite expansions: if two flows have coefficients a_n and b_n
and their scores have correlation r, their covariance is the sum of a_n b_n r^n (Mehler's formula).
For log models this equals the closed form in Gauvin, Delage and Gendreau 2017, section 11.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from hydro_env.arrays import Array
from hydro_env.memory import check_memory
from hydro_env.uncertainty.noise import normals
from hydro_env.uncertainty.process import Forecast, causal_factor
from hydro_env.uncertainty.scored import Recursion, ScoredProcess, multiply

# An even grid integrates smooth maps to rounding error and, unlike Gauss's rule, copes with kinks.
NODES = np.linspace(-10, 10, 201)
WEIGHTS = np.exp(-(NODES**2) / 2) / np.exp(-(NODES**2) / 2).sum()
_HERMITE_TERMS = 30


@dataclass(frozen=True, eq=False)
class GaussianProcess(ScoredProcess):
    noise: Array  # (rows, sites, sites): turns unit shocks into correlated residuals
    initial: Array  # turns unit shocks into the state before row 0

    def draw(self, keys: Array) -> tuple[Array, Array]:
        before = self.initial.shape[1]
        shocks = normals(keys, before + len(self.noise) * self.sites)
        state = multiply(self.initial[None], shocks[None, :before])[0]
        steps = shocks[before:].reshape(len(self.noise), self.sites, len(keys))
        scores, states = self.recursion.run(multiply(self.noise, steps), state)
        return self.flows(scores, -1), states

    def one_step(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        residuals = multiply(self.noise[step + 1][None], np.ascontiguousarray(shocks[None]))
        scores, following = self.recursion.rows(step + 1, 1).run(residuals, states)
        return self.flows(scores, step)[0], following[0]

    def _forecast(self, state: Array, step: int, horizon: int) -> "GaussianForecast":
        return GaussianForecast(self, state, step, horizon)

    @cached_property
    def score_spread(self) -> Array:
        """The standard deviation of the scores when nothing has been seen: (rows, sites)."""
        factor, spreads = self.initial, []
        for row in range(len(self.noise)):
            scores, factor = self._propagate(factor, row)
            spreads.append(np.linalg.norm(scores, axis=1))
            if factor.shape[1] > 2 * self.state_size + 16:
                factor = np.linalg.qr(factor.T).R.T
        return np.array(spreads)

    def _propagate(self, factor: Array, row: int) -> tuple[Array, Array]:
        """The loadings of a row's scores and state on unit shocks, from the state before."""
        state = np.hstack([factor, np.zeros((self.state_size, self.sites))])
        residuals = np.hstack([np.zeros((self.sites, factor.shape[1])), self.noise[row]])
        scores, states = self.recursion.rows(row, 1).run(residuals[None], state)
        return scores[0], states[0]

    def first_guess(self, flows: Array, step: int) -> Array:
        scores, state = self._propagate(self.initial, step + 1)
        return state @ np.linalg.pinv(scores) @ self.scores(flows[None], step)[0]

    @cached_property
    def usual_flows(self) -> Array:
        return expected_flows(self, self.score_spread)


def expected_flows(process: ScoredProcess, spreads: Array) -> Array:
    """The mean flows (rows, sites) of centred normal scores with these standard deviations."""
    what = f"the mean flows of {process.timeline.steps:,} steps"
    check_memory(4 * spreads.size * len(NODES), what, "ask for fewer")
    return process.flows(spreads[..., None] * NODES, -1) @ WEIGHTS


def long_run_factor(recursion: Recursion, noise: Array) -> Array:
    """A factor of the state's covariance after these rows have repeated for ever."""
    size = len(recursion.rates)
    carried, covariance = np.eye(size), np.zeros((size, size))
    for row in range(len(noise)):
        transition, entry = recursion.linear_form(row)
        shocks = entry @ noise[row]
        carried = transition @ carried
        covariance = transition @ covariance @ transition.T + shocks @ shocks.T
    if size and not (np.isfinite(carried).all() and max(abs(np.linalg.eigvals(carried))) < 0.9999):
        raise ValueError('the model is not stationary; correct `ar`, or set start = "mean"')
    for _ in range(20):
        covariance = covariance + carried @ covariance @ carried.T
        carried = carried @ carried
    return causal_factor(covariance)


@dataclass(frozen=True, eq=False)
class GaussianForecast(Forecast):
    """A forecast whose scores are `centre + loadings @ shocks`."""

    process: GaussianProcess
    state: Array
    step: int
    horizon: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.horizon, self.process.sites

    @property
    def floors(self) -> Array:
        return self.process.floors

    def _scores(self, residuals: Array, state: Array) -> Array:
        return self.process.recursion.rows(self.step + 1, self.horizon).run(residuals, state)[0]

    @cached_property
    def centre(self) -> Array:
        """The expected scores: (steps, sites)."""
        calm = np.zeros((self.horizon, self.process.sites, 1))
        return self._scores(calm, self.state[:, None])[..., 0]

    @cached_property
    def psi(self) -> Array:
        """The response of each score to each residual, over the flattened path."""
        size = self.centre.size
        self._check_matrices(4 + self.process.state_size / self.process.sites)
        impulses = np.eye(size).reshape(*self.centre.shape, size)
        rest = np.zeros((self.process.state_size, size))
        return self._scores(impulses, rest).reshape(size, size)

    @cached_property
    def loadings(self) -> Array:
        """The response of each score to independent unit shocks."""
        size = self.centre.size
        by_step = self.psi.reshape(size, *self.centre.shape).transpose(1, 0, 2)
        return (by_step @ self._noise).transpose(1, 0, 2).reshape(size, size)

    @property
    def _noise(self) -> Array:
        return self.process.noise[self.step + 1 : self.step + 1 + self.horizon]

    @cached_property
    def spread(self) -> Array:
        """The standard deviation of the scores: (steps, sites)."""
        return np.linalg.norm(self.loadings, axis=1).reshape(self.centre.shape)

    def at(self, deviations: Array) -> Array:
        """The flows at these numbers of standard deviations: (steps, sites, deviations)."""
        scores = self.centre[..., None] + self.spread[..., None] * deviations
        return self.process.flows(scores, self.step)

    @cached_property
    def mean(self) -> Array:
        return self.at(NODES) @ WEIGHTS

    @cached_property
    def covariance(self) -> Array:
        self._check_matrices(7)
        deviations = (self.at(NODES) - self.mean[..., None]).reshape(-1, len(NODES))
        spread = np.where(self.spread > 0, self.spread, np.inf).reshape(-1, 1)
        correlation = (self.loadings / spread) @ (self.loadings / spread).T
        covariance = np.zeros_like(correlation)
        previous, hermite = np.ones_like(NODES), NODES
        for n in range(1, _HERMITE_TERMS + 1):
            coefficients = deviations @ (hermite * WEIGHTS)
            covariance += np.outer(coefficients, coefficients) * correlation**n
            previous, hermite = hermite, (NODES * hermite - n**0.5 * previous) / (n + 1) ** 0.5
        return covariance

    def _quantiles(self, probabilities: Array) -> Array:
        return self.at(np.array([NormalDist().inv_cdf(p) for p in probabilities]))

    def head(self, steps: int) -> "GaussianForecast":
        return GaussianForecast(self.process, self.state, self.step, min(steps, self.horizon))

    def paths(self, shocks: Array) -> Array:
        """The flows that unit shocks of shape (count, steps, sites) bring about."""
        residuals = self._noise @ shocks.transpose(1, 2, 0)
        scores = self._scores(residuals, np.repeat(self.state[:, None], len(shocks), axis=1))
        return self.process.flows(scores, self.step).transpose(2, 0, 1)

    def _sample(self, count: int, random: np.random.Generator) -> Array:
        return self.paths(random.standard_normal((count, *self.shape)))

    @property
    def _copies(self) -> float:
        return 6 + self.process.state_size / self.process.sites

"""Uncertainty sets: the inflows that a rule must be able to meet."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.special import chdtr

from hydro_env.arrays import Array
from hydro_env.inflows.process import Forecast


@dataclass(frozen=True)
class UncertaintySet:
    """The flows `origin + loadings @ z` that are not negative, for z in a box and a budget.

    Flows are flattened from (steps, sites). `low <= z <= high` and `sum(abs(z)) <= budget`.
    `samples` of z lie in the set, and stand for the law on it: the model's, cut to the set.
    """

    sites: int
    origin: Array
    loadings: Array
    low: Array
    high: Array
    samples: Array
    budget: float = np.inf

    @property
    def extremes(self) -> tuple[Array, Array]:
        """A box around the set's flows, as two arrays (steps, sites)."""
        middle = self.origin + self.loadings @ (self.low + self.high) / 2
        reach = np.abs(self.loadings) @ (self.high - self.low) / 2
        steps = len(middle) // self.sites if self.sites else 0
        shape = (steps, self.sites)
        return np.maximum(middle - reach, 0).reshape(shape), (middle + reach).reshape(shape)

    def after(self, seen: Array) -> "UncertaintySet":
        """The set with flows that are already known put before its own."""
        known, none = seen.ravel(), np.zeros(seen.size)
        return UncertaintySet(
            self.sites,
            np.r_[known, self.origin],
            block_diag(np.eye(len(known)), self.loadings),
            np.r_[none, self.low],
            np.r_[none, self.high],
            np.hstack([np.zeros((len(self.samples), len(known))), self.samples]),
            self.budget,
        )


def box(lowest: Array, highest: Array, paths: Array) -> UncertaintySet:
    size, low, high = lowest.size, lowest.ravel(), highest.ravel()
    samples = np.clip(paths.reshape(len(paths), size), low, high)
    return UncertaintySet(lowest.shape[1], np.zeros(size), np.eye(size), low, high, samples)


def static_box(climate: Array, width: float) -> UncertaintySet:
    """The seasonal mean, give or take `width` standard deviations."""
    mean, reach = climate.mean(0), width * climate.std(0)
    return box(np.maximum(mean - reach, 0), mean + reach, climate)


def dynamic_box(forecast: Forecast, paths: Array, width: float) -> UncertaintySet:
    """The flows whose normal scores lie within `width` standard deviations of their forecast."""
    if not paths[0].size:
        return box(paths[0], paths[0], paths)
    levels = np.array([NormalDist().cdf(-width), NormalDist().cdf(width)])
    lowest, highest = forecast.quantile(levels).transpose(2, 0, 1)
    return box(lowest, highest, paths)


def residual_polytope(forecast: Forecast, paths: Array, width: float) -> UncertaintySet:
    """The 2017 paper's equation 26, for unit residuals. It holds the ball of radius `width`."""
    mean, loadings = forecast.mean.ravel(), forecast.residual_form
    moves = np.diag(loadings) > 0
    budget, shocks = width * np.sqrt(moves.sum()), np.zeros((len(paths), len(mean)))
    if moves.any() and width:
        errors = paths.reshape(shocks.shape)[:, moves] - mean[moves]
        shocks[:, moves] = solve_triangular(loadings[moves][:, moves], errors.T, lower=True).T
        sizes = np.maximum(np.abs(shocks).max(1) / width, np.abs(shocks).sum(1) / budget)
        shocks /= np.maximum(sizes, 1)[:, None]
    sites = paths.shape[2]
    return UncertaintySet(sites, mean, loadings, -width * moves, width * moves, shocks, budget)


def guarantees(kind: str, size: int, width: float) -> dict[str, float]:
    """Lower bounds on the probability that `size` flows all fall in their set.

    Residuals lie in the ball of radius `width` with probability 1 - size / width^2 or more, by
    Markov's inequality, whatever their law. Each set holds the image of that ball.
    """
    if not size:
        return {"any_law": 1.0, "gaussian": 1.0}
    gaussian = float(chdtr(size, width**2))
    if kind != "residual":
        gaussian = max(gaussian, 1 - 2 * size * NormalDist().cdf(-width))
    return {"any_law": max(1 - size / width**2, 0.0) if width else 0.0, "gaussian": gaussian}

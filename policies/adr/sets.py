"""Uncertainty sets: the inflows q that a rule must be able to meet. `width` is w.

    static     |q[t] - seasonal mean| <= w seasonal standard deviations
    dynamic    q[t] between the forecast's quantiles at the normal scores -w and w
    residual   q = forecast mean + L z,   |z[i]| <= w,   sum |z| <= w sqrt(n)

The first is from Gauvin, Delage and Gendreau 2015, and the last is equation 26 of their 2017 paper.
No set holds flows below a site's floor, which is zero unless its inflow is a net one.
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from hydro_env.arrays import Array
from hydro_env.uncertainty.process import Forecast


@dataclass(frozen=True)
class UncertaintySet:
    """The flows `origin + loadings @ z` that are not below `floors`, for z in a box and a budget.

    Flows are flattened from (steps, sites). `low <= z <= high` and `sum(abs(z)) <= budget`.
    `samples` of z lie in the set, and stand for the law on it: the model's, cut to the set.
    """

    floors: Array  # one for each site
    origin: Array
    loadings: Array
    low: Array
    high: Array
    samples: Array
    budget: float = np.inf

    @property
    def sites(self) -> int:
        return len(self.floors)

    @property
    def extremes(self) -> tuple[Array, Array]:
        """A box around the set's flows, as two arrays (steps, sites)."""
        middle = self.origin + self.loadings @ (self.low + self.high) / 2
        reach = np.abs(self.loadings) @ (self.high - self.low) / 2
        steps = len(middle) // self.sites if self.sites else 0
        lowest, highest = ((middle + side).reshape(steps, self.sites) for side in (-reach, reach))
        return np.maximum(lowest, self.floors), highest

    @property
    def sampled_flows(self) -> Array:
        """The samples as flows (samples, steps, sites)."""
        flows = self.origin + self.samples @ self.loadings.T
        return flows.reshape(len(flows), *self.extremes[0].shape)

    def after(self, seen: Array) -> "UncertaintySet":
        """The set with flows that are already known put before its own."""
        known, none = seen.ravel(), np.zeros(seen.size)
        return replace(
            self,
            floors=np.vstack([self.floors, seen]).min(0),
            origin=np.r_[known, self.origin],
            loadings=block_diag(np.eye(len(known)), self.loadings),
            low=np.r_[none, self.low],
            high=np.r_[none, self.high],
            samples=np.hstack([np.zeros((len(self.samples), len(known))), self.samples]),
        )


def box(lowest: Array, highest: Array, paths: Array) -> UncertaintySet:
    """The flows between two arrays (steps, sites). Its samples are the paths, cut to it."""
    size, low, high = lowest.size, lowest.ravel(), highest.ravel()
    samples = np.clip(paths.reshape(len(paths), size), low, high)
    floors = lowest.min(0, initial=0)
    return UncertaintySet(floors, np.zeros(size), np.eye(size), low, high, samples)


def static_box(climate: Array, floors: Array, width: float) -> UncertaintySet:
    mean, reach = climate.mean(0), width * climate.std(0)
    return box(np.maximum(mean - reach, floors), mean + reach, climate)


def dynamic_box(forecast: Forecast, paths: Array, width: float) -> UncertaintySet:
    if not paths[0].size:
        return box(paths[0], paths[0], paths)
    levels = np.array([NormalDist().cdf(-width), NormalDist().cdf(width)])
    lowest, highest = forecast.quantile(levels).transpose(2, 0, 1)
    return box(lowest, highest, paths)


def residual_polytope(forecast: Forecast, paths: Array, width: float) -> UncertaintySet:
    """It holds the ball of radius `width`. Paths outside it are pulled towards the mean."""
    mean, loadings = forecast.mean.ravel(), forecast.residual_form
    moves = np.diag(loadings) > 0
    budget, shocks = width * np.sqrt(moves.sum()), np.zeros((len(paths), len(mean)))
    if moves.any() and width:
        errors = paths.reshape(shocks.shape)[:, moves] - mean[moves]
        shocks[:, moves] = solve_triangular(loadings[moves][:, moves], errors.T, lower=True).T
        sizes = np.maximum(np.abs(shocks).max(1) / width, np.abs(shocks).sum(1) / budget)
        shocks /= np.maximum(sizes, 1)[:, None]
    reach = width * moves
    return UncertaintySet(forecast.floors, mean, loadings, -reach, reach, shocks, budget)


AROUND_A_FORECAST = {"dynamic": dynamic_box, "residual": residual_polytope}

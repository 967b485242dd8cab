"""Uncertainty sets, and the features of their points that rules are linear in.

A set holds the inflows q that a rule must be able to meet. With the `width` w:

    static     |q[t] - seasonal mean| <= w seasonal standard deviations
    dynamic    q[t] between the forecast's quantiles at the normal scores -w and w
    residual   q = forecast mean + L z,   |z[i]| <= w,   sum |z| <= w sqrt(n)

The first is from Gauvin, Delage and Gendreau 2015, and the last is equation 26 of their 2017 paper.
No set holds flows below a site's floor, which is zero unless its inflow is a net one.

Each uncertain coordinate is cut at its breakpoints into pieces. A piece's feature runs from 0 to 1
as the coordinate crosses it, and feature 0 is the constant 1. With one piece, the rule is affine.

    feature[k] = clip((coordinate - start[k]) / length[k], 0, 1)

This is the first paper's lifting. By Farkas's lemma, a linear function of the features is not
negative on the set exactly if it is a sum of the set's own inequalities, with weights that are not
negative. Those are the `generators`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from hydro_env.arrays import Array
from hydro_env.uncertainty.process import Forecast

Breakpoint = float | Literal["mean"]


@dataclass(frozen=True)
class UncertaintySet:
    """The flows `origin + loadings @ z` that are not below `floors`, for z in a box and a budget.

    Flows are flattened from (steps, sites). `low <= z <= high` and `sum(abs(z)) <= budget`.
    `samples` of z lie in the set, and stand for the law on it: the model's, cut to the set.
    A random series that is not water counts as a site too, since rules may learn from it.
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


@dataclass(frozen=True)
class Features:
    """The map from flattened flows to features. Row 0 of each array belongs to the constant."""

    weights: Array  # (features, flows)
    offsets: Array
    steps: Array  # the step whose inflow reveals each feature
    floors: Array  # outside the set, a coordinate's outer pieces run on
    ceilings: Array

    def __call__(self, flows: Array) -> Array:
        return np.clip(flows @ self.weights.T + self.offsets, self.floors, self.ceilings)

    def only(self, chosen: Array) -> "Features":
        return Features(*(part[chosen] for part in vars(self).values()))


class Lifting:
    """An uncertainty set in terms of features.

    A budget needs the size of each residual. These sizes follow the `count` real features, and
    no rule may depend on them. In a box, the series that are `ignored` get no features.

    Attributes:
        flows: The flattened flows, as rows of coefficients on the features.
        generators: Rows of coefficients, the first being the constant.
        spans: For each generator, the first and the last step that it depends on.
        is_box: Whether the generators are just the two ends of each coordinate.
    """

    def __init__(
        self,
        given: UncertaintySet,
        breakpoints: Sequence[Breakpoint],
        cumulative: bool,
        ignored: Sequence[int] = (),
    ) -> None:
        self.set = given
        self._moves = moves = given.high - given.low > 1e-9 * np.abs(given.high)
        if ignored and np.isinf(given.budget):
            moves.reshape(-1, given.sites)[:, ignored] = False
        self._low, self._high = given.low[moves], given.high[moves]
        self._origin = given.origin + given.loadings[:, ~moves] @ given.low[~moves]
        steps, sites = np.divmod(np.flatnonzero(moves), max(given.sites, 1))
        # The coordinates that are cut into pieces: each moving z, or its site's sum so far.
        sums = np.tril(sites[:, None] == sites) * 1.0 if cumulative else np.eye(len(steps))
        samples = given.samples[:, moves] @ sums.T
        pieces = _cut(sums @ self._low, sums @ self._high, samples, breakpoints)

        has_budget = np.isfinite(given.budget) and len(steps) > 0
        self.count = 1 + len(pieces.owners)
        self.steps = np.r_[-1, steps[pieces.owners], steps if has_budget else steps[:0]]
        self.is_box = not cumulative and not has_budget and len(pieces.owners) == len(steps)
        unit = np.eye(len(self.steps))
        self._one, self._fills, self._sizes = unit[0], unit[1 : self.count], unit[self.count :]

        z = self._in_features(sums, pieces)
        self.flows = np.outer(self._origin, self._one) + given.loadings[:, moves] @ z
        generators = self._filled_in_order(pieces)
        if cumulative:  # the sums' ranges allow more than the set does
            generators += [z - np.outer(self._low, self._one), np.outer(self._high, self._one) - z]
        if has_budget:
            generators += self._within_budget(z, steps)
        stacked = np.vstack(generators)
        self.generators = stacked / np.abs(stacked).max(1, keepdims=True)
        self.spans = self._spans()
        self.features = self._features(sums, pieces)
        self.mean, self.covariance = self._moments(samples, pieces)

    def _in_features(self, sums: Array, pieces: "_Pieces") -> Array:
        """The set's z: a coordinate is its lowest value plus the filled part of each piece."""
        is_own = np.arange(len(sums))[:, None] == pieces.owners
        coordinates = np.outer(sums @ self._low, self._one) + is_own * pieces.lengths @ self._fills
        return np.linalg.inv(sums) @ coordinates

    def _filled_in_order(self, pieces: "_Pieces") -> list[Array]:
        """The constant, and for each coordinate 1 >= first piece >= ... >= last piece >= 0."""
        earlier = np.where(pieces.is_first[:, None], self._one, np.roll(self._fills, 1, axis=0))
        return [self._one[None], earlier - self._fills, self._fills[pieces.is_last]]

    def _within_budget(self, z: Array, steps: Array) -> list[Array]:
        """Each size is at least |z|, their sum keeps the budget, and no flow is below its floor."""
        given, sizes = self.set, self._sizes
        spent_so_far = (np.unique(steps)[:, None] >= steps) @ sizes
        lowest = given.extremes[0]
        floors = np.broadcast_to(given.floors, lowest.shape).ravel()
        above_floor = self.flows - np.outer(floors, self._one)
        reaches_floor = self._moves & (lowest.ravel() <= floors)
        budget_left = given.budget * self._one - spent_so_far
        return [sizes - z, sizes + z, budget_left, above_floor[reaches_floor]]

    def _spans(self) -> tuple[Array, Array]:
        used, never = (self.generators != 0) & (self.steps >= 0), len(self._moves) + 1
        return np.where(used, self.steps, never).min(1), np.where(used, self.steps, -1).max(1)

    def _features(self, sums: Array, pieces: "_Pieces") -> Features:
        moves = self._moves
        to_coordinates = np.zeros((len(sums), len(moves)))
        to_coordinates[:, moves] = sums @ np.linalg.inv(self.set.loadings[moves][:, moves])
        weights = to_coordinates[pieces.owners] / pieces.lengths[:, None]
        return Features(
            weights=np.vstack([np.zeros(len(moves)), weights]),
            offsets=np.r_[1.0, -weights @ self._origin - pieces.starts / pieces.lengths],
            steps=self.steps[: self.count],
            floors=np.r_[1.0, np.where(pieces.is_first, -np.inf, 0)],
            ceilings=np.r_[1.0, np.where(pieces.is_last, np.inf, 1)],
        )

    def _moments(self, samples: Array, pieces: "_Pieces") -> tuple[Array, Array]:
        """The features' mean and covariance over samples of the coordinates."""
        filled = np.clip((samples[:, pieces.owners] - pieces.starts) / pieces.lengths, 0, 1)
        deviations = filled - filled.mean(0)
        covariance = self._fills.T @ (deviations.T @ deviations / len(filled)) @ self._fills
        return self._one + filled.mean(0) @ self._fills, covariance

    def __len__(self) -> int:
        return len(self.steps)


@dataclass(frozen=True)
class _Pieces:
    """Pieces in the order of their coordinates, which are their `owners`."""

    owners: Array
    starts: Array
    lengths: Array

    @property
    def is_first(self) -> Array:
        return np.diff(self.owners, prepend=-1) != 0

    @property
    def is_last(self) -> Array:
        return np.diff(self.owners, append=-1) != 0


def _cut(low: Array, high: Array, samples: Array, breakpoints: Sequence[Breakpoint]) -> _Pieces:
    """Cut each coordinate's range at its breakpoints. Those that coincide count once."""
    inner = [samples.mean(0) if b == "mean" else np.quantile(samples, b, 0) for b in breakpoints]
    edges = np.sort(np.column_stack([low, *inner, high]), axis=1)
    least = 1e-6 * (high - low)
    for k in range(1, edges.shape[1] - 1):
        edges[:, k] = np.where(high - edges[:, k] < least, high, edges[:, k])
        edges[:, k] = np.where(edges[:, k] - edges[:, k - 1] < least, edges[:, k - 1], edges[:, k])
    owners, piece = np.nonzero(np.diff(edges) > 0)
    return _Pieces(owners, edges[owners, piece], np.diff(edges)[owners, piece])

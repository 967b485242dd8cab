"""The features that rules are linear in, and the functions of them that are never negative.

Each uncertain coordinate is cut at its breakpoints into pieces. A piece's feature runs from 0 to 1
as the coordinate crosses it, and feature 0 is the constant 1. With one piece, the rule is affine.

By Farkas's lemma, a linear function of the features is not negative on the set exactly if it is a
sum of the set's own inequalities, with weights that are not negative. Those are the `generators`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hydro_env.arrays import Array
from policies.adr.sets import UncertaintySet

Breakpoint = float | Literal["mean"]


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


class Lifting:
    """An uncertainty set in terms of features.

    A budget needs the size of each residual. These sizes follow the `count` real features, and
    no rule may depend on them.

    Attributes:
        flows: The flattened flows, as rows of coefficients on the features.
        generators: Rows of coefficients, the first being the constant.
        spans: For each generator, the first and the last step that it depends on.
        is_box: Whether the generators are just the two ends of each coordinate.
    """

    def __init__(
        self, given: UncertaintySet, breakpoints: Sequence[Breakpoint], cumulative: bool
    ) -> None:
        self.set = given
        moves = given.high - given.low > 1e-9 * np.abs(given.high)
        places, low, high = np.flatnonzero(moves), given.low[moves], given.high[moves]
        steps, sites = np.divmod(places, max(given.sites, 1))
        sums = np.tril(sites[:, None] == sites) * 1.0 if cumulative else np.eye(len(places))
        samples = given.samples[:, moves] @ sums.T
        owners, starts, ends = _pieces(sums @ low, sums @ high, samples, breakpoints)
        self.count, has_budget = len(owners) + 1, np.isfinite(given.budget) and len(places) > 0
        self.steps = np.r_[-1, steps[owners], steps[: len(steps) * has_budget]]
        unit = np.eye(len(self.steps))
        one, pieces, sizes = unit[0], unit[1 : self.count], unit[self.count :]

        owned = np.arange(len(places))[:, None] == owners
        z = np.linalg.inv(sums) @ (np.outer(sums @ low, one) + owned * (ends - starts) @ pieces)
        origin = given.origin + given.loadings[:, ~moves] @ given.low[~moves]
        self.flows = np.outer(origin, one) + given.loadings[:, moves] @ z

        is_first, is_last = np.diff(owners, prepend=-1) > 0, np.diff(owners, append=len(steps)) > 0
        earlier = np.where(is_first[:, None], one, np.roll(pieces, 1, axis=0))
        generators = [one[None], earlier - pieces, pieces[is_last]]
        if cumulative:
            generators += [z - np.outer(low, one), np.outer(high, one) - z]
        if has_budget:
            spent = (np.unique(steps)[:, None] >= steps) @ sizes
            generators += [sizes - z, sizes + z, given.budget * one - spent]
            generators.append(self.flows[moves & (given.extremes[0].ravel() <= 0)])
        stacked = np.vstack(generators)
        self.generators = stacked / np.abs(stacked).max(1, keepdims=True)
        self.is_box = not cumulative and not has_budget and len(owners) == len(places)
        used = (self.generators != 0) & (self.steps >= 0)
        never = len(moves) + 1
        self.spans = np.where(used, self.steps, never).min(1), np.where(used, self.steps, -1).max(1)

        to_coordinates = np.zeros((len(places), len(moves)))
        to_coordinates[:, moves] = sums @ np.linalg.inv(given.loadings[moves][:, moves])
        weights = to_coordinates[owners] / (ends - starts)[:, None]
        self.features = Features(
            np.vstack([np.zeros(len(moves)), weights]),
            np.r_[1.0, -weights @ origin - starts / (ends - starts)],
            self.steps[: self.count],
            np.r_[1.0, np.where(is_first, -np.inf, 0)],
            np.r_[1.0, np.where(is_last, np.inf, 1)],
        )
        values = np.clip((samples[:, owners] - starts) / (ends - starts), 0, 1)
        self.mean = one + values.mean(0) @ pieces
        deviations = values - values.mean(0)
        self.covariance = pieces.T @ (deviations.T @ deviations / len(values)) @ pieces

    def __len__(self) -> int:
        return len(self.steps)


def _pieces(
    low: Array, high: Array, samples: Array, breakpoints: Sequence[Breakpoint]
) -> tuple[Array, Array, Array]:
    """Each piece's coordinate, start and end. Breakpoints that coincide count once."""
    inner = [samples.mean(0) if b == "mean" else np.quantile(samples, b, 0) for b in breakpoints]
    edges = np.sort(np.column_stack([low, *inner, high]), axis=1)
    least = 1e-6 * (high - low)
    for k in range(1, edges.shape[1] - 1):
        edges[:, k] = np.where(high - edges[:, k] < least, high, edges[:, k])
        edges[:, k] = np.where(edges[:, k] - edges[:, k - 1] < least, edges[:, k - 1], edges[:, k])
    owners, piece = np.nonzero(np.diff(edges) > 0)
    return owners, edges[owners, piece], edges[owners, piece + 1]

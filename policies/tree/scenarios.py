"""Scenario trees, and the ways to grow one: from outcomes, from years, or by clustering samples.

Paths have the shape (paths, steps, series). The series are the sites' inflows in m3/s, and then any
others of the case's process. Only the inflows say how wet a path is, and the others how dear.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.cluster.vq import vq

from hydro_env.arrays import Array, finite_array
from policies.core.base import UnsuitableCaseError
from policies.core.sampling import wet_strata

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SCENARIO_STEPS = 1_000_000
_MOST_ROUNDS = 20  # of k-means
_ALL = slice(None)


def check_size(scenarios: int, steps: int) -> None:
    if scenarios * steps > MAX_SCENARIO_STEPS:
        raise UnsuitableCaseError(
            f"a tree of {scenarios:,} scenarios and {steps:,} steps is over the limit of "
            f"{MAX_SCENARIO_STEPS:,} in all"
        )


@dataclass(frozen=True, eq=False)
class ScenarioTree:
    """Possible futures that share a node for as long as they agree.

    Make one with a class method. Nodes are ordered by step, and the first step may have several.

    Attributes:
        realisations: Of shape (nodes, series).
        probabilities: Of reaching each node.
        parents: Each node's parent, and -1 in the first step.
        scenarios: The nodes (scenarios, steps) along each path from the start to a leaf.
        inflows: Which series those are; by default, all.
    """

    realisations: Array
    probabilities: Array
    parents: Array
    scenarios: Array
    inflows: slice = field(default_factory=lambda: _ALL)

    @classmethod
    def from_paths(cls, paths: Any, probabilities: Any = None) -> "ScenarioTree":
        """The tree of these flows (scenarios, steps, sites), equally likely by default."""
        paths = _as_paths(paths)
        count, steps, _ = paths.shape
        check_size(count, steps)
        odds = np.full(count, 1 / count)
        if probabilities is not None:
            odds = finite_array(probabilities, (count,), "the probabilities")
        if (odds <= 0).any() or abs(odds.sum() - 1) > 1e-6:
            raise ValueError("the probabilities must be above 0 and sum to 1")
        order = np.lexsort([*paths.reshape(count, -1).T[::-1], np.zeros(count)])
        flows, odds = paths[order].swapaxes(0, 1), odds[order] / odds.sum()
        # In that order, a path has nodes of its own once it has left the path before it.
        is_new = np.ones((steps, count), dtype=bool)
        is_new[:, 1:] = (flows[:, 1:] != flows[:, :-1]).any(2).cumsum(0)
        nodes = is_new.cumsum().reshape(steps, count) - 1
        reached = np.bincount(nodes.ravel(), np.tile(odds, steps))
        parents = np.vstack([np.full(count, -1), nodes[:-1]])
        return cls(flows[is_new], reached, parents[is_new], nodes.T[is_new[-1]])

    @classmethod
    def independent(cls, sections: Sequence[tuple[Any, Any]]) -> "ScenarioTree":
        """Every combination of the sections' outcomes.

        A section is its flows (outcomes, steps, sites) and their probabilities.
        """
        flows = [_as_paths(outcomes) for outcomes, _ in sections]
        check_size(math.prod(map(len, flows)), sum(part.shape[1] for part in flows))
        picks = np.array(list(itertools.product(*(range(len(part)) for part in flows)))).T
        paths = np.concatenate([part[pick] for part, pick in zip(flows, picks, strict=True)], 1)
        odds = np.prod([np.take(p, pick) for (_, p), pick in zip(sections, picks, strict=True)], 0)
        return cls.from_paths(paths[odds > 0], odds[odds > 0])

    @classmethod
    def binary(cls, years: Any, sections: Sequence[int], width: float = 3.0) -> "ScenarioTree":
        """Each section is wet or dry, at `width` standard deviations from the years' mean.

        This is the tree of Gauvin, Delage and Gendreau 2015. No flow falls below zero, or for a net
        inflow below the lowest of the years.
        """
        parts = _split(years, sections, sections)
        ends = [part.mean(0) + np.multiply.outer([-width, width], part.std(0)) for part in parts]
        floors = np.minimum(_as_paths(years).min((0, 1)), 0)
        return cls.independent([(np.maximum(pair, floors), [0.5, 0.5]) for pair in ends])

    @classmethod
    def from_years(
        cls, years: Any, sections: Sequence[int], branches: Sequence[int], inflows: slice = _ALL
    ) -> "ScenarioTree":
        """Sections of historical years (years, steps, sites), joined in every order.

        In each section the years are ranked by volume and split into `branches` groups. The year
        nearest to its group's mean stands for the group, with the group's share as probability.
        """
        outcomes = []
        for part, count in zip(_split(years, sections, branches), branches, strict=True):
            flows = part[..., inflows]
            groups, volumes = _equal_groups(flows, count), flows.sum((1, 2))
            typical = [own[np.abs(volumes[own] - volumes[own].mean()).argmin()] for own in groups]
            outcomes.append((part[typical], [len(own) / len(part) for own in groups]))
        return replace(cls.independent(outcomes), inflows=inflows)

    @classmethod
    def reduced(
        cls,
        paths: Any,
        sections: Sequence[int],
        branches: Sequence[int],
        tails: bool = False,
        inflows: slice = _ALL,
        foretold: Array | None = None,
        prices: Array | None = None,
    ) -> "ScenarioTree":
        """Sampled paths, clustered section by section within each node. The mean is kept.

        With `tails` they are grouped by volume instead, in ever smaller groups towards the wettest.

        Args:
            foretold: (paths, sections): the inflow that is expected after each section, once it has
                passed. It counts as the section's own, so that paths part on what they reveal.
            prices: (paths, steps, any): prices and loads in like units. They part the paths
                wherever the inflows do not, and split each branch of the first fork in two.
        """
        parts, cluster = _split(paths, sections, branches), _towards_floods if tails else _k_means
        no_prices = np.zeros((*np.shape(paths)[:2], 0))
        dearness = np.split(no_prices if prices is None else prices, np.cumsum(sections), axis=1)
        leaves: list[tuple[Array, list[Array]]] = [(np.arange(len(paths)), [])]
        for section, (part, count) in enumerate(zip(parts, branches, strict=True)):
            flows = part[..., inflows].copy()
            if foretold is not None:
                flows[:, -1, 0] += foretold[:, section]
            forks = [(flows, cluster, count), (dearness[section], _k_means, 1 if section else 2)]
            if not _differ(flows):
                forks = [(dearness[section], _k_means, count)]
            for signs, split, ways in forks:
                if ways > 1 and _differ(signs):
                    leaves = [(x[own], past) for x, past in leaves for own in split(signs[x], ways)]
            leaves = [(members, [*past, part[members].mean(0)]) for members, past in leaves]
        shares = [len(members) / len(paths) for members, _ in leaves]
        tree = cls.from_paths([np.vstack(means) for _, means in leaves], shares)
        return replace(tree, inflows=inflows)

    @property
    def steps(self) -> int:
        return int(self.scenarios.shape[1])

    @property
    def depths(self) -> Array:
        """Each node's step."""
        return np.searchsorted(self.scenarios[0], np.arange(len(self)), "right") - 1

    @property
    def inflows_m3s(self) -> Array:
        """Of shape (nodes, sites)."""
        return self.realisations[:, self.inflows]

    @property
    def mean(self) -> Array:
        """The expected realisations (steps, series)."""
        odds = self.probabilities[self.scenarios[:, -1]]
        return np.tensordot(odds, self.realisations[self.scenarios], 1)

    def __len__(self) -> int:
        return len(self.parents)

    def plot(self) -> "Figure":
        """The total inflow along each branch, drawn the wider the more likely it is."""
        from matplotlib.collections import LineCollection
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 3.6), layout="constrained")
        axes, points = figure.subplots(), np.column_stack([self.depths, self.inflows_m3s.sum(1)])
        later = self.parents >= 0
        lines = np.stack([points[self.parents[later]], points[later]], axis=1)
        widths = 0.3 + 3 * np.sqrt(self.probabilities[later])
        axes.add_collection(LineCollection(list(lines), linewidths=widths, alpha=0.6))
        axes.plot(*points[~later].T, "o", markersize=4)
        title = f"{len(self.scenarios):,} scenarios, {len(self):,} nodes"
        axes.set(xlabel="step", ylabel="total inflow, m³/s", title=title)
        axes.autoscale()
        return figure


def _as_paths(paths: Any) -> Array:
    values = finite_array(paths, np.shape(paths), "the flows")
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim != 3 or 0 in values.shape[:2]:
        raise ValueError("the flows must have the shape (paths, steps, sites)")
    return values


def _split(paths: Any, sections: Sequence[int], branches: Sequence[int]) -> list[Array]:
    paths = _as_paths(paths)
    if len(sections) != len(branches) or min((*sections, *branches), default=0) < 1:
        raise ValueError("sections and branches must be equally many whole numbers from 1 up")
    if sum(sections) != paths.shape[1]:
        raise ValueError(f"the sections have {sum(sections)} steps, and the flows {paths.shape[1]}")
    return np.split(paths, np.cumsum(sections)[:-1], axis=1)


def _differ(paths: Array) -> bool:
    return bool((paths != paths[0]).any())


def _dry_to_wet(flows: Array) -> Array:
    return np.argsort(flows.sum((1, 2)), kind="stable")


def _equal_groups(flows: Array, count: int) -> list[Array]:
    return np.array_split(_dry_to_wet(flows), min(count, len(flows)))


def _towards_floods(flows: Array, count: int) -> list[Array]:
    order = _dry_to_wet(flows)
    return [order[ranks] for ranks in wet_strata(len(flows), count)]


def _k_means(flows: Array, count: int) -> list[Array]:
    """Lloyd's algorithm on cumulative flows, which are what a reservoir feels."""
    groups, points = _equal_groups(flows, count), flows.cumsum(1).reshape(len(flows), -1)
    labels = np.full(len(flows), -1)
    for _ in range(_MOST_ROUNDS if points.size else 0):
        nearest = vq(points, np.array([points[group].mean(0) for group in groups]))[0]
        if np.array_equal(nearest, labels):
            break
        labels, groups = nearest, [np.flatnonzero(nearest == k) for k in np.unique(nearest)]
    return groups

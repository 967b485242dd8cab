"""A few paths that stand for many. Paths have the shape (paths, steps, sites)."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.vq import vq

from hydro_env.arrays import Array
from policies.core.sampling import wet_strata

_MOST_ROUNDS = 20


def _by_volume(paths: Array, count: int) -> list[Array]:
    order = np.argsort(paths.sum((1, 2)), kind="stable")
    return np.array_split(order, min(count, len(paths)))


def typical_years(years: Array, count: int) -> tuple[Array, Array]:
    groups, volumes = _by_volume(years, count), years.sum((1, 2))
    chosen = [group[np.abs(volumes[group] - volumes[group].mean()).argmin()] for group in groups]
    return years[chosen], np.array([len(group) / len(years) for group in groups])


def _k_means(paths: Array, count: int) -> list[Array]:
    """Lloyd's algorithm on cumulative flows, which are what a reservoir feels."""
    groups, points = _by_volume(paths, count), paths.cumsum(1).reshape(len(paths), -1)
    labels = np.full(len(paths), -1)
    for _ in range(_MOST_ROUNDS if points.size else 0):
        nearest = vq(points, np.array([points[group].mean(0) for group in groups]))[0]
        if np.array_equal(nearest, labels):
            break
        labels, groups = nearest, [np.flatnonzero(nearest == k) for k in np.unique(nearest)]
    return groups


def _towards_floods(paths: Array, count: int) -> list[Array]:
    order = np.argsort(paths.sum((1, 2)), kind="stable")
    return [order[ranks] for ranks in wet_strata(len(paths), count)]


def nested_means(
    sections: list[Array], branches: Sequence[int], tails: bool = False
) -> tuple[Array, Array]:
    """The paths of the leaves and their shares, when each node splits its own paths further."""
    total, split = len(sections[0]), _towards_floods if tails else _k_means
    leaves: list[tuple[Array, list[Array]]] = [(np.arange(total), [])]
    for section, count in zip(sections, branches, strict=True):
        leaves = [
            (members[group], [*past, section[members[group]].mean(0)])
            for members, past in leaves
            for group in split(section[members], count)
        ]
    paths = np.array([np.vstack(parts) for _, parts in leaves])
    return paths, np.array([len(members) / total for members, _ in leaves])

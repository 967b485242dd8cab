"""Stratified sampling: spend the scored episodes where scores vary most.

1. A large pool of episodes is drawn, each with some features that tell how difficult it is.
2. The pool is split into strata, each time by the feature and at the point that most lowers
   sum N s, where a stratum has N episodes and s is the spread of the features in it.
3. Each stratum gets scored episodes in proportion to N s (Neyman 1934), and at least two.
4. They are drawn at random, and each weighs N / (n M) in a pool of M with n drawn from its stratum.

The weights undo the choice, so a mean is unbiased however poor the features are.

A sample can grow: its strata are split further, and each is topped up. Within a stratum every
episode still has the same chance, so each size is a stratified sample of its own.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hydro_env.arrays import Array

_EPISODES_PER_STRATUM, _MOST_STRATA, _SMALLEST_STRATUM = 4, 64, 8
_SPLITS = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99])
# The share of the pool's variance that every stratum is taken to have, as features miss some.
_UNEXPLAINED = 0.01


class Strata:
    """Step 2, for a pool with these features (episodes, features). Each split is found once."""

    def __init__(self, features: Array) -> None:
        self._features, self._found = features, [[np.arange(len(features))]]
        self._offers = [_best_split(features, self._found[0][0])]
        self._unexplained = _UNEXPLAINED * features.var(0).sum() or 1.0
        self._spreads: dict[int, Array] = {}

    def of_sample(self, count: int) -> tuple[list[Array], Array]:
        """The episodes and the spread of each stratum, for a sample of this size."""
        most = min(count // _EPISODES_PER_STRATUM, _MOST_STRATA)
        while len(self._found) < most:
            best = int(np.argmax([gain for gain, _ in self._offers]))
            if not (halves := self._offers[best][1]):
                break
            self._found.append(self._found[-1][:best] + halves + self._found[-1][best + 1 :])
            self._offers[best : best + 1] = [_best_split(self._features, half) for half in halves]
        strata = self._found[:most][-1]
        if len(strata) not in self._spreads:
            variances = np.array([self._features[members].var(0).sum() for members in strata])
            self._spreads[len(strata)] = np.sqrt(variances + self._unexplained)
        return strata, self._spreads[len(strata)]

    def samples(self, counts: Sequence[int], random: np.random.Generator) -> Iterator[pd.DataFrame]:
        """Steps 3 and 4, for rising counts. Each sample begins with the episodes of the last.

        A row has an episode's `place` in the pool, its `weight`, `stratum` and `stratum_size`.
        """
        pool, chosen = len(self._features), np.zeros(0, dtype=int)
        is_free, stratum_of = np.ones(pool, dtype=bool), np.zeros(pool, dtype=int)
        for count in counts:
            strata, spreads = self.of_sample(count)
            sizes = np.array([len(members) for members in strata])
            stratum_of[np.concatenate(strata)] = np.repeat(np.arange(len(strata)), sizes)
            before = np.bincount(stratum_of[chosen], minlength=len(strata))
            wanted = _allocate(sizes, spreads, count, np.maximum(before, 2))
            more = [
                random.choice(members[is_free[members]], extra, replace=False)
                for members, extra in zip(strata, wanted - before, strict=True)
            ]
            chosen = np.concatenate([chosen, random.permutation(np.concatenate(more))])
            is_free[chosen], own = False, stratum_of[chosen]
            weights = sizes / wanted / pool
            yield pd.DataFrame(
                {
                    "place": chosen,
                    "weight": weights[own],
                    "stratum": own,
                    "stratum_size": sizes[own],
                }
            )


def _best_split(features: Array, members: Array) -> tuple[float, list[Array]]:
    """How much a stratum's best split lowers sum N s, and its two halves; or none."""
    own, size = features[members], len(members)
    places = (_SPLITS * size).astype(int)
    places = places[np.minimum(places, size - places) >= _SMALLEST_STRATUM]
    gain, halves = 1e-9 * size, list[Array]()
    for feature in own.T if len(places) else ():
        order = np.argsort(feature, kind="stable")
        below, above = _size_times_spread(own[order]), _size_times_spread(own[order[::-1]])
        gains = below[-1] - below[places - 1] - above[size - places - 1]
        if gains.max() > gain:
            gain, halves = gains.max(), np.split(members[order], [places[gains.argmax()]])
    return (gain if halves else 0.0), halves


def _size_times_spread(features: Array) -> Array:
    """N s of the first episode, of the first two, and so on."""
    sizes, centred = np.arange(1, len(features) + 1), features - features[0]
    squares = sizes * (centred**2).sum(1).cumsum() - (centred.cumsum(0) ** 2).sum(1)
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


def _allocate(sizes: Array, spreads: Array, count: int, least: Array) -> Array:
    """Beyond the least, every further episode goes where it lowers the variance most."""
    counts, needs = least.copy(), (sizes * spreads) ** 2
    for _ in range(count - counts.sum()):
        counts[np.argmax(needs / (counts * (counts + 1)) * (counts < sizes))] += 1
    return counts

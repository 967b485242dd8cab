"""Stratified sampling: spend the scored episodes where scores vary most.

1. A large pool of episodes is drawn, each with some features that tell how difficult it is.
2. The pool is split into strata, each time by the feature and at the point that most lowers
   sum N s, where a stratum has N episodes and s is the spread of the features in it.
3. Each stratum gets scored episodes in proportion to N s (Neyman 1934), and a few at least.
4. They are drawn at random, and each weighs N / (n M) in a pool of M with n drawn from its stratum.

The weights undo the choice, so a mean is unbiased however poor the features are.

A sample can grow: its strata are split further, and each is topped up. Within a stratum every
episode still has the same chance, so each size is a stratified sample of its own.

A sample that need not grow can be *balanced*: a stratum is sorted along the main axis of its
features and cut into equal slices, and one episode is drawn from each. Its tails then have their
share. Intervals ignore the slices, which errs on the wide side (collapsed strata: Cochran 1977).
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from hydro_env.arrays import Array

_EPISODES_PER_STRATUM, _SMALLEST_STRATUM = 4, 8
_SPLITS = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99])
_TAIL_INDEX = 0.35  # of `rarity`: heavy, but with a variance
# The share of the pool's variance that every stratum is taken to have, as features miss some.
_UNEXPLAINED = 0.01


class Strata:
    """Step 2, for a pool with these features (episodes, features). Each split is found once."""

    _LEAST_DRAWN, _MOST_STRATA = 2, 64

    def __init__(self, features: Array) -> None:
        self._features, self._found = features, [[np.arange(len(features))]]
        self._offers = [self._best_split(self._found[0][0])]
        self._unexplained = _UNEXPLAINED * features.var(0).sum() or 1.0
        self._spreads: dict[int, Array] = {}

    def of_sample(self, count: int) -> tuple[list[Array], Array]:
        """The episodes and the spread of each stratum, for a sample of this size."""
        most = min(count // _EPISODES_PER_STRATUM, self._MOST_STRATA)
        while len(self._found) < most:
            best = int(np.argmax([gain for gain, _ in self._offers]))
            if not (halves := self._offers[best][1]):
                break
            self._found.append(self._found[-1][:best] + halves + self._found[-1][best + 1 :])
            self._offers[best : best + 1] = [self._best_split(half) for half in halves]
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
            wanted = _allocate(sizes, spreads, count, np.maximum(before, self._LEAST_DRAWN))
            more = [
                self._draw(members[is_free[members]], extra, random, len(counts) > 1)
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

    def _draw(self, members: Array, count: int, random: np.random.Generator, grows: bool) -> Array:
        return random.choice(members, count, replace=False)

    def _places(self, size: int) -> Array:
        """Where a sorted stratum may be split."""
        return (_SPLITS * size).astype(int)

    def _size_times_spread(self, features: Array) -> Array:
        """N s of the first episode, of the first two, and so on."""
        sizes, centred = np.arange(1, len(features) + 1), features - features[0]
        squares = sizes * (centred**2).sum(1).cumsum() - (centred.cumsum(0) ** 2).sum(1)
        return np.asarray(np.sqrt(np.maximum(squares, 0)))

    def _best_split(self, members: Array) -> tuple[float, list[Array]]:
        """How much a stratum's best split lowers sum N s, and its two halves; or none."""
        own, size = self._features[members], len(members)
        places = self._places(size)
        places = places[np.minimum(places, size - places) >= _SMALLEST_STRATUM]
        gain, halves = 1e-9 * size, list[Array]()
        for feature in own.T if len(places) else ():
            order = np.argsort(feature, kind="stable")
            ranked = own.take(order, axis=0)
            below, above = self._size_times_spread(ranked), self._size_times_spread(ranked[::-1])
            gains = below[-1] - below[places - 1] - above[size - places - 1]
            if gains.max() > gain:
                gain, halves = gains.max(), np.split(members[order], [places[gains.argmax()]])
        return (gain if halves else 0.0), halves


class TailStrata(Strata):
    """Few strata, which end just where the rare episodes do, and balanced samples from them."""

    _LEAST_DRAWN, _MOST_STRATA = 3, 8  # two alike would too often show no spread

    def _draw(self, members: Array, count: int, random: np.random.Generator, grows: bool) -> Array:
        if grows:
            return super()._draw(members, count, random, grows)
        return np.asarray(members[balanced(self._features[members], count, random)])

    def _places(self, size: int) -> Array:
        return np.arange(size)

    def _size_times_spread(self, features: Array) -> Array:
        """With s as the sum of the features' spreads, so that each one's own tail is split off."""
        sizes, total = np.arange(1.0, len(features) + 1), np.zeros(len(features))
        for feature in features.T:
            centred = feature - feature[0]
            total += np.sqrt(np.maximum(sizes * (centred**2).cumsum() - centred.cumsum() ** 2, 0))
        return total


def balanced(features: Array, count: int, random: np.random.Generator) -> Array:
    """The places of a balanced sample, in which every episode has the same chance."""
    centred, per_slice = features - features.mean(0), len(features) // count
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    along = centred @ axis * np.sign(axis[np.abs(axis).argmax()])  # the same on every machine
    kept = random.permutation(len(features))[: count * per_slice]
    slices = kept[np.argsort(along[kept], kind="stable")].reshape(count, per_slice)
    return random.permutation(slices[np.arange(count), random.integers(per_slice, size=count)])


def rarity(features: Array) -> Array:
    """For each episode, a power of the return period of its most unusually high feature.

    Its tail is heavy even where theirs are light, as a loss may begin at any threshold.
    """
    shares_above = (rankdata(-features, axis=0) - 0.5) / len(features)
    return np.asarray(shares_above.min(1) ** -_TAIL_INDEX)


def standardised(columns: Array) -> Array:
    spreads = columns.std(0)
    varies = spreads > 1e-9 * np.abs(columns).max(0)
    return np.asarray((columns - columns.mean(0)) / np.where(varies, spreads, np.inf))


def _allocate(sizes: Array, spreads: Array, count: int, least: Array) -> Array:
    """Beyond the least, every further episode goes where it lowers the variance most."""
    counts, needs = least.copy(), (sizes * spreads) ** 2
    for _ in range(count - counts.sum()):
        counts[np.argmax(needs / (counts * (counts + 1)) * (counts < sizes))] += 1
    return counts

"""The episodes of a run and their weights, for each number of them that a policy may play.

Stratified sampling: spend the scored episodes where scores vary most.

1. A large pool of episodes is drawn, each with its signs of difficulty (signs.py).
2. The pool is split into strata, each time by the sign and at the point that most lowers
   sum N s, where a stratum has N episodes and s is the spread of the signs in it.
3. Each stratum gets scored episodes in proportion to N s (Neyman 1934), and at least two.
4. They are drawn at random, and each weighs N / (n M) in a pool of M with n drawn from its stratum.

The weights undo the choice, so a mean is unbiased however poor the signs are. No contender has a
part in any of this.

A sample can grow: its strata are split further, and each is topped up. Within a stratum every
episode still has the same chance, so each size is a stratified sample of its own.

Cheap signs of how difficult each episode of a pool is.

Two quick operating rules play the whole pool. The signs are their scores and losses, with each
episode's volume and peak flow.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from evaluation.engine.rollout import roll_out
from evaluation.engine.sizes import most_drawn, work_of_an_episode
from evaluation.engine.workers import Parcel, Pool, run_all
from evaluation.statistics.estimates import fit_count
from evaluation.statistics.seeds import Seeds
from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies import SOP, Policy
from policies.core.fitting import listening

_EPISODES_PER_STRATUM, _MOST_STRATA, _SMALLEST_STRATUM = 4, 64, 8
_SPLITS = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99])
# The share of the pool's variance that every stratum is taken to have, as the signs miss some.
_UNEXPLAINED = 0.01


class Strata:
    """Step 2, for a pool with these signs (episodes, signs). Each split is found once."""

    def __init__(self, signs: Array) -> None:
        self._signs, self._found = signs, [[np.arange(len(signs))]]
        self._offers = [_best_split(signs, self._found[0][0])]
        self._unexplained = _UNEXPLAINED * signs.var(0).sum() or 1.0
        self._spreads: dict[int, Array] = {}

    def of_sample(self, count: int) -> tuple[list[Array], Array]:
        """The episodes and the spread of each stratum, for a sample of this size."""
        most = min(count // _EPISODES_PER_STRATUM, _MOST_STRATA)
        while len(self._found) < most:
            best = int(np.argmax([gain for gain, _ in self._offers]))
            if not (halves := self._offers[best][1]):
                break
            self._found.append(self._found[-1][:best] + halves + self._found[-1][best + 1 :])
            self._offers[best : best + 1] = [_best_split(self._signs, half) for half in halves]
        strata = self._found[:most][-1]
        if len(strata) not in self._spreads:
            variances = np.array([self._signs[members].var(0).sum() for members in strata])
            self._spreads[len(strata)] = np.sqrt(variances + self._unexplained)
        return strata, self._spreads[len(strata)]

    def samples(self, counts: Sequence[int], random: np.random.Generator) -> Iterator[pd.DataFrame]:
        """Steps 3 and 4, for rising counts. Each sample begins with the episodes of the last.

        A row has an episode's `place` in the pool, its `weight`, `stratum` and `stratum_size`.
        """
        pool, chosen = len(self._signs), np.zeros(0, dtype=int)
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


def _best_split(signs: Array, members: Array) -> tuple[float, list[Array]]:
    """How much a stratum's best split lowers sum N s, and its two halves; or none."""
    own, size = signs[members], len(members)
    places = (_SPLITS * size).astype(int)
    places = places[np.minimum(places, size - places) >= _SMALLEST_STRATUM]
    gain, halves = 1e-9 * size, list[Array]()
    for sign in own.T if len(places) else ():
        order = np.argsort(sign, kind="stable")
        below, above = _size_times_spread(own[order]), _size_times_spread(own[order[::-1]])
        gains = below[-1] - below[places - 1] - above[size - places - 1]
        if gains.max() > gain:
            gain, halves = gains.max(), np.split(members[order], [places[gains.argmax()]])
    return (gain if halves else 0.0), halves


def _size_times_spread(signs: Array) -> Array:
    """N s of the first episode, of the first two, and so on."""
    sizes, centred = np.arange(1, len(signs) + 1), signs - signs[0]
    squares = sizes * (centred**2).sum(1).cumsum() - (centred.cumsum(0) ** 2).sum(1)
    return np.asarray(np.sqrt(np.maximum(squares, 0)))


def _allocate(sizes: Array, spreads: Array, count: int, least: Array) -> Array:
    """Beyond the least, every further episode goes where it lowers the variance most."""
    counts, needs = least.copy(), (sizes * spreads) ** 2
    for _ in range(count - counts.sum()):
        counts[np.argmax(needs / (counts * (counts + 1)) * (counts < sizes))] += 1
    return counts


_USUAL_POOL, _LEAST_POOL_PER_EPISODE = 20_000, 10
_POOL_RESULTS = 1e9  # the pool is smaller on a river where its steps would give more numbers


def pool_size(codec: Codec, episodes: int) -> int:
    """For a run without a time budget."""
    affordable = int(_POOL_RESULTS / work_of_an_episode(codec))
    return max(min(_USUAL_POOL, affordable), _LEAST_POOL_PER_EPISODE * episodes)


class Design:
    """Equally likely episodes.

    Attributes:
        counts: The numbers of episodes that a policy may play, rising. It plays the first ones.
        looks: How often the run looks at its scores.
    """

    def __init__(self, first_seed: int, counts: Sequence[int], looks: int = 1) -> None:
        self.first_seed, self.counts, self.looks = first_seed, counts, looks

    def seeds(self, count: int) -> Seeds:
        return range(self.first_seed, self.first_seed + count)

    def _columns(self, count: int) -> dict[str, Array]:
        return {"weight": np.full(count, 1 / count)}

    def weighted(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A policy's rows, with the columns that say how they were drawn."""
        fits = fit_count(rows)
        columns = {n: np.tile(c, fits) for n, c in self._columns(len(rows) // fits).items()}
        columns["weight"] = columns["weight"] / fits
        return rows.assign(**columns, **({"looks": self.looks} if self.looks > 1 else {}))

    def first_weights(self, weights: Array, kept: int) -> Array:
        """Weights that make a sample of the first `kept` of some episodes."""
        smaller = [count for count in self.counts if count <= kept]
        if kept == len(weights) or not smaller:  # the smallest sample is in a random order
            return np.asarray(weights[:kept])
        return np.pad(self._columns(smaller[-1])["weight"], (0, kept - smaller[-1]))


class StratifiedDesign(Design):
    """Episodes from the strata of a pool. strata.py has the method."""

    def __init__(
        self, first_seed: int, counts: Sequence[int], strata: Strata, seed: int, looks: int = 1
    ) -> None:
        super().__init__(first_seed, counts, looks)
        self._coming = strata.samples(counts, np.random.default_rng([seed, counts[0]]))
        self._samples: dict[int, pd.DataFrame] = {}

    def _sample(self, count: int) -> pd.DataFrame:
        while count not in self._samples:
            sample = next(self._coming)
            self._samples[len(sample)] = sample
        return self._samples[count]

    def seeds(self, count: int) -> Seeds:
        return tuple((self.first_seed + self._sample(count)["place"]).tolist())

    def _columns(self, count: int) -> dict[str, Array]:
        if count < self.counts[0]:  # a policy that failed before it had a sample
            return super()._columns(count)
        table = self._sample(count).drop(columns="place")
        return {name: table[name].to_numpy() for name in table}


_QUICK_GENERATIONS, _BATCH = 8, 2048
_LOSSES = ["score_flood", "score_shortage", "score_limits"]
_WEIGHT_OF_INFLOWS = 0.2


class Signs:
    """Making it tunes a rule with this seed, but for a grid, whose rule is good from the start."""

    def __init__(self, launcher: Launcher, seed: int) -> None:
        rules = SOP(generations=_QUICK_GENERATIONS), SOP(tune=False)
        if launcher.case.grid:
            rules = SOP(tune=False), SOP(rule="curves", tune=False)
        with listening(lambda share: None):
            self._launcher, self._rules = launcher, [r.fit(launcher.case, seed) for r in rules]

    def of(self, seeds: range, pool: Pool = 1) -> Array:
        """Signs (episodes, signs), scaled so that the spread of each tells how much it matters."""
        codec, shared = self._launcher.codec, (Parcel(self._launcher), Parcel(self._rules))
        size = int(np.clip(most_drawn(codec), 1, _BATCH))
        calls = [(*shared, seeds[start : start + size]) for start in range(0, len(seeds), size)]
        signs = _standardised(np.vstack(list(run_all(_signs, calls, pool))))
        signs[:, :2] *= _WEIGHT_OF_INFLOWS
        return signs


def _signs(launcher: Launcher, rules: list[Policy], seeds: range) -> Array:
    (episodes,) = launcher.launch(keys_of(seeds))
    total_flows = episodes.realisations[1:].sum(1)
    signs = [total_flows.sum(0), total_flows.max(0)]
    better, plainer = (roll_out(launcher, "sop", rule, seeds, 0).checked().rows for rule in rules)
    signs += [rows[_LOSSES].sum(axis=1) for rows in (better, plainer)]
    signs += [better["score"], better["score"] - plainer["score"]]
    return np.column_stack(signs)


def _standardised(columns: Array) -> Array:
    spreads = columns.std(0)
    varies = spreads > 1e-9 * np.abs(columns).max(0)
    return np.asarray((columns - columns.mean(0)) / np.where(varies, spreads, np.inf))

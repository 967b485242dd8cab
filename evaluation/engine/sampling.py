"""Which episodes a run scores, and with what weights. `design_for` is where they are chosen.

Plain episodes are those of successive seeds. Stratified ones come from a pool of successive seeds,
by the method in statistics/designs.py. Its features are each episode's volume and peak flow, and
the scores and losses of two quick operating rules, so no contender has a part in the choice.
"""

import math
import operator
import time
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from evaluation.engine.budget import LEAST_POOL, ROUNDS, Budget
from evaluation.engine.rollout import Seeds, most_drawn, path_numbers, roll_out
from evaluation.engine.workers import Parcel, Pool, run_all, size_of
from evaluation.results.scores import fit_count
from evaluation.statistics.designs import Strata
from evaluation.statistics.standings import MOST_SKEW
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.launcher import Launcher
from hydro_env.spec import unknown
from hydro_env.uncertainty.empirical import Record
from hydro_env.uncertainty.noise import keys_of
from policies import SOP, Policy
from policies.core.fitting import listening

Sampling = Literal["auto", "plain", "stratified"]
DEFAULT_SAMPLING: Sampling = "auto"
MAX_EPISODES, DEFAULT_EPISODES = 10_000_000, 100
MOST_IN_A_BUDGET = 25_000  # episodes of one policy, unless more are asked for
_FIRST_IN_A_BUDGET = 16
_STRATIFIED_EPISODES = range(12, 100_001)

_USUAL_POOL, _LEAST_POOL_PER_EPISODE = 20_000, 10
_POOL_WORK = 1e9  # the pool is smaller on a river where it would take more
_POOL_TIME = 0.08  # of what is left of a budget
_POOL_PER_EPISODE = 4  # in a budget; more episodes would hardly help, for the pool's own error
_WORK_PER_ARC = 10  # of a grid: it takes about as long as so many of a step's results

_QUICK_GENERATIONS, _BATCH, _WEIGHT_OF_INFLOWS = 8, 2048, 0.2
_LOSSES = ["score_flood", "score_shortage", "score_limits"]
_SKEW_EPISODES, _SKEW_WORK = 4000, 400_000_000
_JUDGED = range(12, _SKEW_EPISODES // 4)  # smaller samples claim little; larger show their own skew


def episode_seeds(case: Case, episodes: int | None, seed: int) -> range:
    """The seeds that `env.reset` takes to replay a run's episodes."""
    source = case.inflows.source
    years = len(source.years) if isinstance(source, Record) else None
    count = (years or DEFAULT_EPISODES) if episodes is None else _whole("episodes", episodes)
    if not 1 <= count <= MAX_EPISODES:
        raise ValueError(f"episodes must be from 1 to {MAX_EPISODES:,}, not {count:,}")
    if years and count > years:
        raise ValueError(
            f"{count} episodes were asked for, but the record has {years} years to score; "
            "repeating a year would make the intervals too narrow"
        )
    if not 0 <= _whole("seed", seed) < 2**32:
        raise ValueError(f"the seed must be from 0 to {2**32 - 1:,}, not {seed}")
    first = int(seed) * MAX_EPISODES
    if years:  # the seed s replays year s modulo their count, and a run begins with the first
        first += -first % years
    return range(first, first + count)


def check_sampling(case: Case, sampling: str, episodes: int) -> None:
    if sampling not in get_args(Sampling):
        raise ValueError(unknown("sampling", sampling, get_args(Sampling)))
    if sampling != "stratified":
        return
    if isinstance(case.inflows.source, Record):
        raise ValueError(
            "a replayed record cannot be stratified, as each of its years is scored once; use "
            'sampling="plain", or score on the inflow model without the record'
        )
    if episodes not in _STRATIFIED_EPISODES:
        raise ValueError(
            f"stratified sampling takes {_STRATIFIED_EPISODES[0]} to {_STRATIFIED_EPISODES[-1]:,} "
            f'episodes, not {episodes:,}; ask for a number in that range, or use sampling="plain"'
        )


def with_independent_episodes(case: Case, what: str) -> Case:
    """The case for work whose episodes must stand alone: a record by single years."""
    if not (isinstance(record := case.inflows.source, Record) and record.continuous):
        return case
    if record.single_years is None:
        raise ValueError(
            f"{what} needs independent episodes, and the years of a continuous record are one "
            "run; put the case on the record with continuous=False (--no-continuous)"
        )
    single_years = record.single_years.variant(record.scale, record.shift_days)
    return case.replace({"inflows.source": single_years})


def _whole(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None


class Design:
    """Equally likely episodes. A policy plays the first ones, up to one of the rising `counts`."""

    def __init__(self, first_seed: int, counts: Sequence[int]) -> None:
        self.first_seed, self.counts = first_seed, counts
        self.looks = len(ROUNDS) if len(counts) > 1 else 1  # how often the run sees its scores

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


class DrawnDesign(Design):
    """Episodes with weights. Each count has one of the `samples`, which begins with the last.

    A sample's row has an episode's `seed`, and its `weight`, `stratum` and `stratum_size`.
    """

    def __init__(self, counts: Sequence[int], samples: Iterator[pd.DataFrame]) -> None:
        super().__init__(0, counts)
        self._coming, self._samples = samples, dict[int, pd.DataFrame]()

    def _sample(self, count: int) -> pd.DataFrame:
        while count not in self._samples:
            sample = next(self._coming)
            self._samples[len(sample)] = sample
        return self._samples[count]

    def seeds(self, count: int) -> Seeds:
        return tuple(self._sample(count)["seed"].tolist())

    def _columns(self, count: int) -> dict[str, Array]:
        if count < self.counts[0]:  # a policy that failed before it had a sample
            return super()._columns(count)
        table = self._sample(count).drop(columns="seed")
        return {name: table[name].to_numpy() for name in table}


def design_for(
    launcher: Launcher, seeds: range, sampling: str, seed: int, budget: Budget | None = None
) -> Design:
    """For as many episodes as there are `seeds`; or, within a budget, for up to as many."""
    count = len(seeds)
    if sampling == "auto":
        can_stratify = budget and not launcher.record and count in _STRATIFIED_EPISODES
        sampling = "stratified" if can_stratify else "plain"
    if sampling == "plain":
        return Design(seeds.start, rising_counts(launcher, count) if budget else [count])
    features = Features(launcher, seed)
    if budget:
        size = budget.choices.pool = budget.choices.pool or _pool_in_time(features, seeds, budget)
        counts = rising_counts(launcher, min(count, size // _POOL_PER_EPISODE))
    else:
        size, counts = pool_size(launcher.codec, count), [count]
    pool = range(seeds.start, seeds.start + size)
    return stratified(features.of(pool, budget.job.pool if budget else 1), pool.start, counts, seed)


def stratified(features: Array, first_seed: int, counts: Sequence[int], seed: int) -> Design:
    """From a pool of successive seeds with these features."""
    samples = Strata(features).samples(counts, np.random.default_rng([seed, counts[0]]))
    seeded = (own.assign(seed=first_seed + own["place"]).drop(columns="place") for own in samples)
    return DrawnDesign(counts, seeded)


def rising_counts(launcher: Launcher, most: int) -> list[int]:
    """In steps of about 8%, and of whole strata. A record's first years are no sample of it."""
    counts = [most if launcher.record else min(_FIRST_IN_A_BUDGET, most)]
    while counts[-1] < most:
        counts.append(min(counts[-1] + 4 * max(counts[-1] // 48, 1), most))
    return counts


def pool_size(codec: Codec, episodes: int) -> int:
    """For a run without a time budget."""
    affordable = int(_POOL_WORK / _work_of_an_episode(codec))
    return max(min(_USUAL_POOL, affordable), _LEAST_POOL_PER_EPISODE * episodes)


def _pool_in_time(features: "Features", seeds: range, budget: Budget) -> int:
    features.of(range(seeds.start, seeds.start + 2))  # it loads or compiles code
    began = time.perf_counter()
    features.of(range(seeds.start, seeds.start + LEAST_POOL))
    rate = size_of(budget.job.pool) * LEAST_POOL / (time.perf_counter() - began)
    largest = _POOL_PER_EPISODE * max(len(seeds), MOST_IN_A_BUDGET)
    return max(min(int(_POOL_TIME * budget.left * rate), largest), LEAST_POOL)


def _work_of_an_episode(codec: Codec) -> int:
    """The numbers in its steps' results, and as many more as settling its grid is worth."""
    dispatch = codec.simulator().dispatch
    arcs = len(dispatch.tables.arcs) if dispatch else 0
    return path_numbers(codec) + codec.timeline.steps * _WORK_PER_ARC * arcs


class Features:
    """The stratification features of a case's episodes.

    Making it tunes a rule with this seed, but for a grid, whose rule is good from the start.
    """

    def __init__(self, launcher: Launcher, seed: int) -> None:
        rules = SOP(generations=_QUICK_GENERATIONS), SOP(tune=False)
        if launcher.case.grid:
            rules = SOP(tune=False), SOP(rule="curves", tune=False)
        with listening(lambda share: None):
            self._launcher, self._rules = launcher, [r.fit(launcher.case, seed) for r in rules]

    def of(self, seeds: range, pool: Pool = 1) -> Array:
        """Of shape (episodes, features), scaled so that a spread tells how much each matters."""
        shared = Parcel(self._launcher), Parcel(self._rules)
        size = int(np.clip(most_drawn(self._launcher.codec), 1, _BATCH))
        calls = [(*shared, seeds[start : start + size]) for start in range(0, len(seeds), size)]
        features = _standardised(np.vstack(list(run_all(_features, calls, pool))))
        features[:, :2] *= _WEIGHT_OF_INFLOWS
        return features


def _features(launcher: Launcher, rules: list[Policy], seeds: range) -> Array:
    (episodes,) = launcher.launch(keys_of(seeds))
    total_flows = episodes.realisations[1:, launcher.codec.layout.inflows].sum(1)
    features = [total_flows.sum(0), total_flows.max(0)]
    better, plainer = (roll_out(launcher, "sop", rule, seeds).checked().rows for rule in rules)
    features += [rows[_LOSSES].sum(axis=1) for rows in (better, plainer)]
    features += [better["score"], better["score"] - plainer["score"]]
    return np.column_stack(features)


def _standardised(columns: Array) -> Array:
    spreads = columns.std(0)
    varies = spreads > 1e-9 * np.abs(columns).max(0)
    return np.asarray((columns - columns.mean(0)) / np.where(varies, spreads, np.inf))


def rare_episode_cautions(launcher: Launcher, first_seed: int, count: int) -> list[str]:
    """Whether a plain sample is too small. A very long or large river is not judged.

    A sample that holds no great flood cannot show that it lacks one. So a quick rule plays a few
    thousand episodes. If its scores have the skew g, a mean of n of them has the skew g / sqrt(n).
    """
    codec = launcher.codec
    played = min(_SKEW_EPISODES, most_drawn(codec), _SKEW_WORK // _work_of_an_episode(codec))
    if count not in _JUDGED or played < 4 * count or launcher.record:
        return []
    rule, seeds = SOP(tune=False).fit(launcher.case), range(first_seed, first_seed + played)
    scores = roll_out(launcher, "sop", rule, seeds).checked().rows["score"].to_numpy()
    skew = np.mean(_standardised(scores) ** 3)
    if (needed := (skew / MOST_SKEW) ** 2) <= count:
        return []
    return [
        f"Rare episodes decide the scores on this case, and {count} plain ones are too few for "
        "that skew: the intervals may be far too narrow. Use stratified sampling (--sampling "
        f"stratified), or over {100 * math.ceil(needed / 100):,} episodes."
    ]

"""The episodes of a run and their weights, for each number of them that a policy may play."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from evaluation.results.estimates import fit_count
from evaluation.running.seeds import Seeds
from evaluation.running.sizes import work_of_an_episode
from evaluation.running.strata import Strata
from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec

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

"""From the table `episodes` to the plain arrays of `statistics`.

A policy's rows hold its episodes in order, once for each fit. Further columns say how they were
drawn: `weight`, `stratum`, `stratum_size`, `looks` and `too_few`. `luck` is a control variate.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from evaluation.statistics.intervals import Sample, Scores
from hydro_env.arrays import Array

Groups = dict[str, pd.DataFrame]  # each policy's rows


def by_policy(episodes: pd.DataFrame) -> Groups:
    return dict(iter(episodes.groupby("policy", sort=False)))


def fit_count(rows: pd.DataFrame) -> int:
    return max(int(rows["fitting_seed"].nunique()), 1) if "fitting_seed" in rows else 1


def episode_count(rows: pd.DataFrame) -> int:
    return len(rows) // fit_count(rows)


def by_fit(rows: pd.DataFrame, values: Array) -> Array:
    """A value for each row, as (fits, episodes)."""
    return np.asarray(values).reshape(fit_count(rows), -1)


def is_continuous(episodes: pd.DataFrame) -> bool:
    """Whether these rows are the years of a continuous run."""
    return "score_with_storage" in episodes


def sample_of(rows: pd.DataFrame) -> Sample:
    """The sample behind one policy's rows, with the weights that they have now."""
    rows = rows[: episode_count(rows)]
    if "weight" not in rows:
        return Sample.plain(len(rows))
    weights = rows["weight"].to_numpy() / rows["weight"].sum()
    looks = int(rows["looks"].iloc[0]) if "looks" in rows else 1
    too_few = "too_few" in rows and bool(rows["too_few"].eq(True).any())
    if "stratum" not in rows or rows["stratum"].isna().any():
        return Sample(weights, np.zeros(len(rows), dtype=int), looks=looks, too_few=too_few)
    strata = rows["stratum"].to_numpy(int)
    sizes = np.bincount(strata, rows["stratum_size"]) / np.bincount(strata)
    return Sample(weights, strata, float(sizes.sum()), looks, too_few)


def control_variate(rows: pd.DataFrame) -> Array:
    """A part of each score whose mean is known to be zero, as (fits, episodes)."""
    return by_fit(rows, rows["luck"].fillna(0) if "luck" in rows else np.zeros(len(rows)))


def scores_of(rows: pd.DataFrame, less: pd.DataFrame | None = None) -> Scores:
    """A policy's scores, or their lead over another's, with any control variate taken off.

    Their weights are those of the draw, whatever matching has made of the column `weight`.
    """
    sample = sample_of(rows)
    count = len(sample.weights)
    sizes = np.ones(count) if sample.is_plain else rows["stratum_size"].to_numpy(float)[:count]
    weights = sizes / np.bincount(sample.strata)[sample.strata]
    column = "score_with_storage" if is_continuous(rows) else "score"
    values = by_fit(rows, rows[column]) - control_variate(rows)
    scores = Scores(values, replace(sample, weights=weights / weights.sum()), is_continuous(rows))
    return scores if less is None else scores.less(scores_of(less))


def comparable_scores(episodes: pd.DataFrame) -> Array:
    """Each row's score. A continuous run's one final value would set its last year apart."""
    final_value = episodes["score_final_value"] if is_continuous(episodes) else 0.0
    return np.asarray(episodes["score"] - final_value)


def weighted_means(episodes: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """A row for each policy."""
    return episodes[columns].mul(episodes["weight"], axis=0).groupby(episodes["policy"]).sum()

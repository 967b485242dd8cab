"""The interval of a policy's mean, or of its lead over another, from their rows of `episodes`.

Values are arranged as (fits, episodes). Two policies are compared on the episodes that both played,
which are the first ones of each.
"""

import numpy as np
import pandas as pd

from evaluation.statistics.estimates import Sample, dependent_interval, episode_count, fit_count
from hydro_env.arrays import Array
from policies.core.simulation import CONFIDENCE, mean_interval

Interval = dict[str, float]  # mean, ci_low and ci_high


def is_continuous(episodes: pd.DataFrame) -> bool:
    """Whether these rows are the years of a continuous run."""
    return "score_with_storage" in episodes


def by_fit(rows: pd.DataFrame, values: Array) -> Array:
    return np.asarray(values).reshape(fit_count(rows), -1)


def shorter(own: pd.DataFrame, other: pd.DataFrame | None) -> pd.DataFrame:
    """The rows whose sample is that of the episodes which both played."""
    return own if other is None else min(own, other, key=episode_count)


def paired(own: Array, less: Array) -> Array:
    count = min(own.shape[1], less.shape[1])
    return np.asarray(own[:, :count] - less[:, :count])


def luck_of(rows: pd.DataFrame) -> Array:
    """The part of each score that is known to be luck. Its mean is zero."""
    return by_fit(
        rows, rows["luck"].fillna(0).to_numpy() if "luck" in rows else np.zeros(len(rows))
    )


def score_values(own: pd.DataFrame, less: pd.DataFrame | None = None) -> Array:
    """A policy's scores, or their lead over another's. Any `luck` is taken off."""
    column = "score_with_storage" if is_continuous(own) else "score"
    scores = by_fit(own, own[column].to_numpy()) - luck_of(own)
    return scores if less is None else paired(scores, score_values(less))


def score_interval(
    own: pd.DataFrame, less: pd.DataFrame | None = None, confidence: float = CONFIDENCE
) -> Interval:
    """The mean of `score_values`, with its interval."""
    sample = Sample.as_drawn(shorter(own, less))
    return crossed_interval(score_values(own, less), is_continuous(own), sample, confidence)


def standard_error(own: pd.DataFrame, less: pd.DataFrame | None = None) -> float:
    """That of the mean of `score_values`, over the episodes alone. One episode shows none."""
    sample = Sample.of(shorter(own, less))
    return sample.uncertainty(score_values(own, less))[0] if len(sample.weights) > 1 else 0.0


def crossed_interval(
    scores: Array,
    dependent: bool = False,
    sample: Sample | None = None,
    confidence: float = CONFIDENCE,
) -> Interval:
    """The mean of scores (fits, episodes), with an interval that covers the luck of both.

    The episodes may be `dependent` years, or a weighted `sample`.
    """
    fits, episodes = scores.shape
    sample = sample or Sample.plain(episodes)
    if dependent:
        of_episodes = dependent_interval(scores.mean(0), confidence)
    else:
        of_episodes = sample.interval(scores, confidence)
    if fits == 1:
        return of_episodes
    of_fits = fits_interval(scores, sample, confidence)
    return widened(of_fits, of_episodes) if episodes > 1 else of_fits


def fits_interval(scores: Array, sample: Sample, confidence: float) -> Interval:
    """Student's interval over the fits' means, which leaves out the luck of the episodes."""
    at_each_look = 2 * sample.level(confidence) - 1
    return mean_interval([sample.mean(own) for own in scores], at_each_look)


def widened(interval: Interval, by: Interval) -> Interval:
    """With an independent error added, on each side in squares (Zou and Donner 2008)."""
    mean = interval["mean"]
    below, above = (
        float(np.hypot(interval[end] - mean, by[end] - by["mean"])) for end in ("ci_low", "ci_high")
    )
    return {"mean": mean, "ci_low": mean - below, "ci_high": mean + above}

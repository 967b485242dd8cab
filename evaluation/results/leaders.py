"""Which policies cannot be told from the best, and what it would take to tell them apart.

Among k contenders, one is ruled out only if another leads it with confidence 1 - 0.05 / (k - 1).
The truly best one meets k - 1 such tests, so by Bonferroni's inequality it stays in the group at
least 95 times in 100 (Gupta 1965).

A run with a time budget ranks methods, from one fit and a few dozen episodes of a planner. Its
smallest leads change sign from seed to seed, so there a lead must also be shown to exceed a margin.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
from scipy.special import ndtri

from evaluation.results.intervals import (
    fits_interval,
    is_continuous,
    score_interval,
    score_values,
    shorter,
)
from evaluation.results.matching import Groups
from evaluation.statistics.estimates import Sample
from policies.core.simulation import CONFIDENCE

_POWER = 0.8  # the chance that the episodes asked for confirm a lead of the size seen
TIE = 0.0005  # that margin, as a share of the best score
MOST_SKEW = 0.5  # of a mean's distribution; beyond it the intervals cover too seldom


def _confidence(contenders: int) -> float:
    return 1 - (1 - CONFIDENCE) / max(contenders - 1, 1)


def tie_margin(settings: Mapping[str, Any], best_score: float) -> float:
    """For a run with these settings. With several fitting seeds, the intervals count that luck."""
    return TIE * abs(best_score) if "minutes" in settings and "fitting_seeds" not in settings else 0


def standing(
    among_best: bool, least_behind: float, margin: float = 0
) -> Literal["level", "behind", "ruled out"]:
    """A policy is "behind" if it stays in the leading group only because that allows for many
    comparisons. `least_behind` is the low end of the interval of the leader's lead over it.
    """
    if not among_best:
        return "ruled out"
    return "behind" if least_behind > margin else "level"


def leading_group(groups: Groups, contenders: Sequence[str], margin: float = 0) -> list[str]:
    """Those of the contenders, which are given best first, that no better one is shown to beat."""
    confidence = _confidence(len(contenders))

    def beats(own: str, other: str) -> bool:
        return score_interval(groups[own], groups[other], confidence)["ci_low"] > margin

    return [
        name
        for place, name in enumerate(contenders)
        if not any(beats(better, name) for better in contenders[:place])
    ]


def episodes_to_settle(
    own: pd.DataFrame, other: pd.DataFrame, contenders: int, margin: float = 0
) -> float:
    """How many more episodes would probably confirm a difference of the size seen."""
    sample, leads = Sample.as_drawn(shorter(own, other)), score_values(own, other) - margin
    count = len(sample.weights)
    if count < 2 or not sample.mean(leads):
        return math.inf
    errors_needed = ndtri(sample.level(_confidence(contenders))) + ndtri(_POWER)
    needed = count * (errors_needed * sample.uncertainty(leads)[0] / sample.mean(leads)) ** 2
    return float(max(needed - count, count))


def needs_more_fits(own: pd.DataFrame, other: pd.DataFrame, contenders: int) -> bool:
    """Whether the luck of fitting alone is enough to hide a lead."""
    sample, leads = Sample.as_drawn(shorter(own, other)), score_values(own, other)
    return len(leads) > 1 and fits_interval(leads, sample, _confidence(contenders))["ci_low"] < 0


def is_too_skewed(own: pd.DataFrame, other: pd.DataFrame | None = None) -> bool:
    """Whether so few episodes decide a score, or a lead, that its interval cannot be trusted."""
    sample = Sample.as_drawn(shorter(own, other))
    if len(sample.weights) < 3 or is_continuous(own):
        return False
    return abs(sample.uncertainty(score_values(own, other))[1]) > MOST_SKEW

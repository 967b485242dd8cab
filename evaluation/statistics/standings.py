"""Which policies cannot be told from the best, and what it would take to tell them apart.

Among k contenders, one is ruled out only if another leads it with confidence 1 - 0.05 / (k - 1).
The truly best one meets k - 1 such tests, so by Bonferroni's inequality it stays in the group at
least 95 times in 100 (Gupta 1965).

A run with a time budget ranks methods, from one fit and a few dozen episodes of a planner. Its
smallest leads change sign from seed to seed, so there a lead must also be shown to exceed a margin.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal

from scipy.special import ndtri

from evaluation.statistics.intervals import Scores
from policies.core.simulation import CONFIDENCE

_POWER = 0.8  # the chance that the episodes asked for confirm a lead of the size seen
TIE = 0.0005  # that margin, as a share of the best score
MOST_SKEW = 0.5  # of a mean's distribution; beyond it the intervals cover too seldom


def _confidence(contenders: int) -> float:
    return 1 - (1 - CONFIDENCE) / max(contenders - 1, 1)


def tie_margin(settings: Mapping[str, Any], best_score: float) -> float:
    """For a run with these settings. With several fitting seeds, the intervals cover the fits."""
    return TIE * abs(best_score) if "minutes" in settings and "fitting_seeds" not in settings else 0


def leading_group(contenders: Mapping[str, Scores], margin: float = 0) -> list[str]:
    """Those of the contenders, which are given best first, that no better one is shown to beat."""
    names, confidence = list(contenders), _confidence(len(contenders))

    def beats(own: str, other: str) -> bool:
        return contenders[own].less(contenders[other]).interval(confidence)["ci_low"] > margin

    return [
        name
        for place, name in enumerate(names)
        if not any(beats(better, name) for better in names[:place])
    ]


def standing(
    among_best: bool, least_behind: float, margin: float = 0
) -> Literal["level", "behind", "ruled out"]:
    """A policy is "behind" if it stays in the leading group only because that allows for many
    comparisons. `least_behind` is the low end of the interval of the leader's lead over it.
    """
    if not among_best:
        return "ruled out"
    return "behind" if least_behind > margin else "level"


def episodes_to_settle(lead: Scores, contenders: int, margin: float = 0) -> float:
    """How many more episodes would probably confirm a lead of the size seen."""
    if lead.count < 2 or lead.mean == margin:
        return math.inf
    errors_needed = ndtri(lead.sample.level(_confidence(contenders))) + ndtri(_POWER)
    needed = lead.count * (errors_needed * lead.standard_error / (lead.mean - margin)) ** 2
    return float(max(needed - lead.count, lead.count))


def needs_more_fits(lead: Scores, contenders: int) -> bool:
    """Whether the variation between fits alone is enough to hide a lead."""
    return len(lead.values) > 1 and lead.interval_over_fits(_confidence(contenders))["ci_low"] < 0


def is_too_skewed(scores: Scores) -> bool:
    """Whether so few episodes decide a score, or a lead, that its interval cannot be trusted."""
    if scores.count < 3 or scores.dependent:
        return False
    return abs(scores.sample.uncertainty(scores.values)[1]) > MOST_SKEW

"""Where each policy stands against the best, and what it would take to decide the undecided.

The best is the contender with the highest mean. Another is leading if the 95% interval of their
paired difference ends within a margin, and behind if a better one is shown to lead it by more than
that margin. Noise therefore earns a policy neither.

Among k contenders, one may have been lucky with the episodes or with its fits. So those two errors
count with the confidence 1 - 0.05 / (k - 1), by Bonferroni's inequality (Gupta 1965). The error
of a policy's own fits is the same in all its k - 1 tests, and counts at 95%. The truly best policy
is then behind in at most 5 runs of 100.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from scipy.special import ndtri

from evaluation.statistics.intervals import Interval, Scores
from policies.core.simulation import CONFIDENCE

Standing = Literal["leading", "undecided", "behind"]
MARGIN = 0.005  # by default, of the summed sizes of the best score's parts
_POWER = 0.8  # the chance that the episodes asked for confirm a lead of the size seen
MOST_SKEW = 0.5  # of a mean's distribution; beyond it the intervals cover too seldom


def _confidence(contenders: int) -> float:
    return 1 - (1 - CONFIDENCE) / max(contenders - 1, 1)


def standings(contenders: Mapping[str, Scores], margin: float) -> dict[str, Standing]:
    """The contenders are given best first. Where there is no interval, nothing is decided."""
    ranked, surer = list(contenders.values()), _confidence(len(contenders))

    def standing(place: int, own: Scores) -> Standing:
        if any(_least_lead(better, own, surer) > margin for better in ranked[:place]):
            return "behind"
        is_near = not place or ranked[0].less(own).interval()["ci_high"] <= margin
        return "leading" if is_near else "undecided"

    return {name: standing(place, own) for place, (name, own) in enumerate(contenders.items())}


def _least_lead(better: Scores, own: Scores, surer: float) -> float:
    """The low end of a lead's interval, with the luck that `better` may have had taken as surer."""

    def square(interval: Interval) -> float:
        return (interval["mean"] - interval["ci_low"]) ** 2

    lead = better.less(own)
    of_episodes = replace(lead, values=lead.values.mean(0, keepdims=True)).interval
    chances = (of_episodes, better.interval_over_fits)[: 1 + (len(better.values) > 1)]
    added = sum(square(interval(surer)) - square(interval(CONFIDENCE)) for interval in chances)
    return lead.mean - math.sqrt(square(lead.interval()) + max(added, 0.0))


def episodes_to_settle(lead: Scores, contenders: int, margin: float) -> float:
    """How many more episodes would probably show which side of the margin such a lead is on."""
    if lead.count < 2 or lead.mean == margin:
        return math.inf
    errors_needed = ndtri(lead.sample.level(_confidence(contenders))) + ndtri(_POWER)
    needed = lead.count * (errors_needed * lead.standard_error / (lead.mean - margin)) ** 2
    return float(max(needed - lead.count, lead.count))


def needs_more_fits(lead: Scores, margin: float) -> bool:
    """Whether the variation between fits alone hides which side of the margin a lead is on."""
    if len(lead.values) == 1:
        return False
    _, low, high = lead.interval_over_fits(CONFIDENCE).values()
    return low <= margin < high


def is_too_skewed(scores: Scores) -> bool:
    """Whether so few episodes decide a score, or a lead, that its interval cannot be trusted."""
    if scores.count < 3 or scores.dependent:
        return False
    return abs(scores.sample.uncertainty(scores.values)[1]) > MOST_SKEW

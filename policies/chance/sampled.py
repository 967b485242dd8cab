"""A schedule's probability on sampled inflows, and a level that holds on them.

The models take the inflows' errors as Gaussian. Skewed errors break the limits more or less often,
so the share p of sampled paths that keep them is counted. While p is short of the level, the model
is solved again at a higher level, by a secant step in normal scores with a first slope of one:

    score(next) = score(tried) + (score(level) - score(p)) / slope
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from hydro_env.arrays import Array
from hydro_env.uncertainty.process import Forecast
from policies.chance.limits import RandomLimits
from policies.chance.models import Models, Outcome, UnreachableLevelError
from policies.model.multi_period import Plan

_MOST_NUMBERS = 20_000_000  # paths times limits
_ROUNDS = 6
_HIGHEST_LEVEL = 1 - 1e-9
_AGREEMENT = 4  # standard errors, within which samples do not refute a Gaussian figure
_ROUNDING = 1e-6  # standard deviations


class SampledLimits:
    """What sampled inflows add to each random limit.

    A Gaussian model's own figures are exact unless its flows are cut off at zero, so they stand
    until the samples refute them.
    """

    def __init__(
        self,
        limits: RandomLimits,
        forecast: Forecast,
        count: int,
        random: np.random.Generator,
        is_gaussian: bool,
    ) -> None:
        count = min(count, _MOST_NUMBERS // max(limits.response.shape))
        errors = (forecast.sample(count, random) - forecast.mean).reshape(count, -1)
        self._limits, self._is_gaussian = limits, is_gaussian
        self._noise = errors @ limits.response.T

    def _kept_sides(self, plan: Plan) -> Array:
        """For each path, whether it keeps each lower and each upper limit."""
        limits = self._limits
        values = limits.matrix @ plan.x + self._noise
        return np.hstack([values >= limits.lower - _ROUNDING, values <= limits.upper + _ROUNDING])

    def _error(self, probability: float) -> float:
        count = len(self._noise)
        return math.sqrt(max(probability * (1 - probability), 1 / count) / count)

    def corrected(self, kind: str, plan: Plan, outcome: Outcome) -> Outcome:
        """The outcome with a probability that holds for these inflows."""
        found, stated = float(self._kept_sides(plan).all(1).mean()), outcome.probability
        if self._is_gaussian and abs(found - stated) <= _AGREEMENT * self._error(stated):
            return outcome
        if kind == "max-p":  # its bounds are probabilities too, and the upper one is not proven
            outcome = replace(outcome, lower_bound=found, upper_bound=1.0)
        return replace(outcome, probability=found)

    def level_of(self, kind: str, plan: Plan) -> float:
        kept = self._kept_sides(plan)
        return float(kept.mean(0).min() if kind == "individual" else kept.all(1).mean())

    def reaches(self, found: float, level: float) -> bool:
        return found >= level - (_AGREEMENT if self._is_gaussian else 1) * self._error(level)


def hold_level(
    models: Models, sampled: SampledLimits, kind: str, level: float, plan: Plan, outcome: Outcome
) -> tuple[Plan, Outcome, float]:
    """The first schedule that reaches the level, or else the safest found; and its own level."""
    tried, found, slope = level, sampled.level_of(kind, plan), 1.0
    best, is_highest = (plan, outcome, found), False
    for _ in range(_ROUNDS):
        if sampled.reaches(found, level) or is_highest:
            break
        before, found_before = tried, found
        step = (_score(level) - _score(found)) / slope
        tried = min(float(ndtr(_score(tried) + step)), _HIGHEST_LEVEL)
        while tried > before:
            try:
                plan, outcome = models.solve(kind, tried)
                break
            except UnreachableLevelError as error:
                highest, is_highest = min(error.highest, tried), True
                tried = highest - 0.01 * (1 - highest)
        else:
            break  # no level above the last one is within reach
        found, is_highest = sampled.level_of(kind, plan), is_highest or tried == _HIGHEST_LEVEL
        best = (plan, outcome, found) if found > best[2] else best
        gain = _score(found) - _score(found_before)
        slope = float(np.clip(gain / (_score(tried) - _score(before)), 0.2, 1))
    return best


def _score(probability: float) -> float:
    return float(ndtri(np.clip(probability, 1 - _HIGHEST_LEVEL, _HIGHEST_LEVEL)))

"""The interval of a mean score, which allows for skew, for fitting seeds and for dependent years.

**Independent episodes** come from strata h, each with a share W of a pool of M episodes and n
scored ones. A plain sample is one stratum of an endless pool. With the strata's means y, variances
s2 and third moments m3 (Cochran 1977, double sampling for stratification):

    mean     = sum W y
    variance = sum W**2 s2 / n  +  sum W (y - mean)**2 / M
    third    = sum W**3 m3 / n**2 + 3 sum W**2 s2 (y - mean) / (n M) + sum W (y - mean)**3 / M**2
    skew     = third / variance**1.5

A few flood years make scores skewed. A sample that lacks them has both a high mean and a small
spread, so Student's interval misses on one side. That side is lengthened by Hall's (1992)
transformation of the t statistic. That is an expansion, which breaks down far out in the tail, so a
surer interval is lengthened by the same factor as one of 95%. The degrees of freedom are
Satterthwaite's.

A run with a time budget looks at its scores several times, and stops policies on what it sees. Its
intervals each take that share of the 5% error, so that they hold at every look at once, whatever
decides to stop (repeated confidence intervals: Jennison and Turnbull 1989).

**The years of one run** depend on each other, through storage and long droughts, so Student's
interval is too narrow. The yearly scores x are taken as Gaussian about their mean m, and part of
their variance persists:

    cov(x[i], x[j]) = s**2 * (share * rho**|i - j| + (1 - share) * [i == j])

Given rho and share, and with the prior 1/s, m has a Student distribution about its generalised
least-squares estimate. A few dozen years cannot tell rho and share, so these distributions are
averaged over a grid of both, each weighted by its restricted likelihood (Harville 1974). The
interval is the one about the plain mean that holds 95% of that mixture.

**Several fits** of a method add Student's interval over their means, as an independent error.

scripts/benchmark_sampling.py and scripts/interval_coverage.py measure how often these cover.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import brentq
from scipy.special import betaincinv, softmax, stdtr, stdtrit

from hydro_env.arrays import Array
from policies.core.simulation import CONFIDENCE, mean_interval

Interval = dict[str, float]  # mean, ci_low and ci_high

_ROUNDING = 1e-12
_LEAST_IN_A_TAIL = 10  # episodes, for a CVaR to have an interval
_PERSISTENCES, _PERSISTENT_SHARES = np.linspace(0, 0.95, 8), (0.4, 1.0)  # rho and share


@dataclass(frozen=True)
class Sample:
    """How some episodes were drawn: the weight of each, its stratum, and the size of the pool.

    Its methods take a value for each episode. Those of several fits are first averaged.
    """

    weights: Array  # they add up to 1
    strata: Array  # numbered from 0
    pool: float = np.inf
    looks: int = 1
    too_few: bool = False  # whether rare episodes, which so few would miss, can decide the means

    @classmethod
    def plain(cls, count: int) -> "Sample":
        return cls(np.full(count, 1 / count), np.zeros(count, dtype=int))

    @property
    def is_plain(self) -> bool:
        return self.pool == np.inf

    def mean(self, values: Any) -> float:
        values = self._by_episode(values)
        return float(self.weights @ values if np.ptp(self.weights) else values.mean())

    def _by_episode(self, values: Any) -> Array:
        return np.asarray(np.asarray(values, dtype=float).reshape(-1, len(self.weights)).mean(0))

    def level(self, confidence: float) -> float:
        """The level of the quantile that gives an interval with this confidence."""
        return 1 - (1 - confidence) / self.looks / 2

    def interval(self, values: Any, confidence: float = CONFIDENCE) -> Interval:
        """The mean and its interval, which one value alone does not have, nor `too_few`."""
        mean = self.mean(values)
        if len(self.weights) < 2 or self.too_few:
            return {"mean": mean, "ci_low": np.nan, "ci_high": np.nan}
        error, skew, freedom = self.uncertainty(values)
        student = float(stdtrit(freedom, self.level(confidence)))
        usual = min(student, float(stdtrit(freedom, (1 + CONFIDENCE) / 2)))
        longer = student * _halls_quantile(usual, abs(skew)) / usual
        if self.is_plain and error:  # on a few values, it can reach far beyond the furthest one
            furthest = (np.sign(skew) * (self._by_episode(values) - mean)).max()
            longer = min(longer, float(furthest) / error)
        longer = max(longer, student)
        below, above = (student, longer) if skew > 0 else (longer, student)
        return {"mean": mean, "ci_low": mean - below * error, "ci_high": mean + above * error}

    def uncertainty(self, values: Any) -> tuple[float, float, float]:
        """The mean's standard error, the skew of its distribution, and its degrees of freedom."""
        values = self._by_episode(values)
        counts, shares = np.bincount(self.strata), np.bincount(self.strata, self.weights)
        means = np.bincount(self.strata, values) / counts
        deviations = values - means[self.strata]
        squares, cubes = (np.bincount(self.strata, deviations**power) for power in (2, 3))
        within = shares**2 * squares / (counts - 1) / counts
        apart = means - shares @ means
        variance = within.sum() + shares @ apart**2 / self.pool
        if not variance > (_ROUNDING * np.abs(values).max()) ** 2:
            return 0.0, 0.0, 1.0
        third = shares**3 @ (cubes / np.maximum((counts - 1) * (counts - 2), 1) / counts)
        third += (3 * within @ apart + shares @ apart**3 / self.pool) / self.pool
        unsteadiness = ((within / variance) ** 2 / (counts - 1)).sum()
        freedom = 1 / max(unsteadiness, 1 / self.pool)
        return float(variance**0.5), float(third / variance**1.5), float(freedom)

    def tail_values(self, scores: Array, tail: float) -> Array:
        """Values whose mean is the CVaR, the mean of the worst share `tail` of the scores.

        With v as the score on the border, they are v - max(v - score, 0) / tail (Rockafellar and
        Uryasev 2000). Their interval is that of the CVaR.
        """
        weights = np.resize(self.weights, np.shape(scores))
        border = np.quantile(scores, tail, weights=weights, method="inverted_cdf")
        return np.asarray(border - np.maximum(border - scores, 0) / tail)


@dataclass(frozen=True)
class Scores:
    """A policy's scores (fits, episodes), or any other such values, and how they were drawn."""

    values: Array
    sample: Sample
    dependent: bool = False  # whether the episodes are the successive years of one run
    unpaired: "Scores | None" = None  # those whose mean over their fits has been taken off

    def less(self, other: "Scores") -> "Scores":
        """The lead over another policy in the episodes that both played: the first ones of each.

        Fits are paired by their seeds. If their numbers differ, the two are taken as independent.
        """
        sample = min(self.sample, other.sample, key=lambda sample: len(sample.weights))
        count = len(sample.weights)
        own, theirs = self.values[:, :count], other.values[:, :count]
        if len(own) == len(theirs) or 1 in (len(own), len(theirs)):
            return Scores(own - theirs, sample, self.dependent)
        return Scores(own - theirs.mean(0), sample, self.dependent, Scores(theirs, sample))

    @property
    def count(self) -> int:
        return len(self.sample.weights)

    @property
    def mean(self) -> float:
        return self.sample.mean(self.values)

    @property
    def standard_error(self) -> float:
        """That of the mean, over the episodes alone. One episode shows none."""
        return self.sample.uncertainty(self.values)[0] if self.count > 1 else 0.0

    def interval(self, confidence: float = CONFIDENCE) -> Interval:
        """The mean, with an interval that covers the variation of both episodes and fits."""
        if self.dependent:
            of_episodes = dependent_interval(self.values.mean(0), confidence)
        else:
            of_episodes = self.sample.interval(self.values, confidence)
        if len(self.values) == 1:
            return of_episodes
        of_fits = self.interval_over_fits(confidence)
        return widened(of_fits, of_episodes) if self.count > 1 else of_fits

    def tail_interval(self, tail: float) -> Interval:
        """The CVaR, which has an interval only if enough episodes are expected in that tail."""
        found = replace(self, values=self.sample.tail_values(self.values, tail)).interval()
        return found if self.supports_tail(tail) else found | {"ci_low": np.nan, "ci_high": np.nan}

    def supports_tail(self, tail: float) -> bool:
        return round(self.count * tail, 9) >= _LEAST_IN_A_TAIL

    def interval_over_fits(self, confidence: float) -> Interval:
        """Student's interval over the fits' means, as if the episodes were all that there are."""
        at_each_look = 2 * self.sample.level(confidence) - 1
        of_own = mean_interval([self.sample.mean(own) for own in self.values], at_each_look)
        if self.unpaired is None:
            return of_own
        return widened(of_own, self.unpaired.interval_over_fits(confidence))


def probability_interval(events: Scores) -> Interval:
    """For values of 0 and 1. It is at least Clopper and Pearson's, so also where none was seen.

    Weighted episodes count as so many equal ones as would give the same variance.
    """
    share, count = min(events.mean, 1.0), 1 / np.square(events.sample.weights).sum()
    seen, unseen, tail = share * count, (1 - share) * count, (1 - CONFIDENCE) / 2
    low = betaincinv(seen, unseen + 1, tail) if seen else 0.0
    high = betaincinv(seen + 1, unseen, 1 - tail) if unseen else 1.0
    if events.dependent:
        _, least, most = events.interval().values()
        low, high = np.clip([np.fmin(low, least), np.fmax(high, most)], 0, 1)
    return {"mean": share, "ci_low": float(low), "ci_high": float(high)}


def widened(interval: Interval, by: Interval) -> Interval:
    """With an independent error added, on each side in squares (Zou and Donner 2008)."""
    mean = interval["mean"]
    below, above = (
        float(np.hypot(interval[end] - mean, by[end] - by["mean"])) for end in ("ci_low", "ci_high")
    )
    return {"mean": mean, "ci_low": mean - below, "ci_high": mean + above}


def cvar(scores: Array, tail: float) -> float:
    """The mean of the worst share `tail` of the scores. The one on the border counts in part."""
    return float(Sample.plain(len(scores)).tail_values(scores, tail).mean())


def quantiles(values: Array, levels: list[float], weights: Array | None = None) -> Array:
    """Along the first axis, which has the episodes."""
    if weights is None:
        return np.asarray(np.nanquantile(values, levels, axis=0))
    return np.asarray(np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf"))


def _halls_quantile(student: float, skew: float) -> float:
    """How many standard errors the interval reaches out on the side of the long tail."""
    if skew < 1e-6:
        return student
    return float(3 / skew * (1 - np.cbrt(1 - skew * (student + skew / 6))))


def dependent_interval(values: Any, confidence: float = CONFIDENCE) -> Interval:
    """The mean of successive years and its interval, never narrower than Student's."""
    values, independent = np.asarray(values, dtype=float), mean_interval(values, confidence)
    mean, least = independent["mean"], independent["ci_high"] - independent["mean"]
    if not values.std() > _ROUNDING * abs(mean):  # a single year, or years that are all the same
        return independent
    half = least * max(_half_width((values - mean) / least, confidence), 1.0)
    return {"mean": mean, "ci_low": mean - half, "ci_high": mean + half}


def _half_width(deviations: Array, confidence: float) -> float:
    precisions, log_determinants = _candidates(len(deviations))
    freedom = len(deviations) - 1
    information = precisions.sum((1, 2))
    estimates = precisions.sum(1) @ deviations / information
    squares = precisions @ deviations @ deviations - estimates**2 * information
    weights = softmax(-(log_determinants + np.log(information) + freedom * np.log(squares)) / 2)
    errors = np.sqrt(squares / freedom / information)

    def excess_cover(half: float) -> float:
        below, above = (stdtr(freedom, (end - estimates) / errors) for end in (-half, half))
        return float(weights @ (above - below) - confidence)

    wide_enough = 2 * (np.abs(estimates) + stdtrit(freedom, (1 + confidence) / 2) * errors).max()
    return float(brentq(excess_cover, 0, wide_enough))


@lru_cache(maxsize=4)
def _candidates(years: int) -> tuple[Array, Array]:
    """The inverse and the log determinant of each correlation matrix on the grid."""
    correlations = np.array(
        [
            share * toeplitz(rho ** np.arange(years)) + (1 - share) * np.eye(years)
            for rho in _PERSISTENCES
            for share in _PERSISTENT_SHARES
        ]
    )
    return np.linalg.inv(correlations), np.linalg.slogdet(correlations)[1]

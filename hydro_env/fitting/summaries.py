"""A record as fits and checks see it: its flows, their mean, its years and its seasons.

Seasonal statistics are by month for monthly steps. Otherwise they are smoothed over the year:

    statistic(knot) = that of all steps, each weighted by exp(-(its days from the knot / h)^2 / 2)
"""

import calendar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.fitting.resampling import clean, on_steps
from hydro_env.schedule import Schedule, cycle_days
from hydro_env.timeline import YEAR_DAYS, Timeline, month_of

# Negative flows in a smaller share of the steps are faults of a gauge, and not a net inflow.
_NET_INFLOW_SHARE = 0.005


@dataclass(frozen=True)
class FittingRecord:
    """The flows (steps, sites) that a model is fitted to, and checked against."""

    names: list[str]
    flows: Array
    timeline: Timeline

    @classmethod
    def of(cls, flows: pd.DataFrame | pd.Series, step: str | None) -> "FittingRecord":
        values, own = clean(flows)
        is_net = (values < 0).sum(0) > _NET_INFLOW_SHARE * np.isfinite(values).sum(0)
        values[(values < 0) & ~is_net] = np.nan
        values, timeline = on_steps(pd.DataFrame(values, pd.DatetimeIndex(own.edges[:-1])), step)
        if timeline.step.days > 31:
            raise ValueError(f"seasonal models take steps of up to a month, not {timeline.step}")
        return cls([str(name) for name in pd.DataFrame(flows).columns], values, timeline)

    @property
    def origin(self) -> str:
        known = self.timeline.edges[:-1][~np.isnan(self.flows).all(1)].astype("datetime64[D]")
        return f"fitted to flows from {known[0]} to {known[-1]}"


def years_known(flows: Array, timeline: Timeline) -> float:
    """How many years a site's flows make up, without their gaps."""
    return np.count_nonzero(~np.isnan(flows)) * timeline.step.days / 365.25


def driest_month(flows: Array, timeline: Timeline) -> int:
    """The month in which a site's water years start; January is 0."""
    return int(pd.Series(flows).groupby(_months(timeline)).mean().idxmin())


def steps_before(month: int, timeline: Timeline) -> int:
    """The number of steps before a month first begins."""
    past = (_months(timeline) - month) % 12
    return int(np.flatnonzero(np.diff(past, prepend=past[0] if past[0] else 11) < 0)[0])


def _months(timeline: Timeline) -> Array:
    return timeline.edges[:-1].astype("datetime64[M]").astype(int) % 12


def recorded_mean(flows: Array, timeline: Timeline) -> float:
    """A site's mean over whole years. Each step that they lack counts as its month's mean."""
    per_year = timeline.step.per_year
    whole = max(round(np.ceil(len(flows) / per_year - 0.01) * per_year), len(flows))
    padded = pd.Series(np.r_[flows, np.full(whole - len(flows), np.nan)])
    by_month = padded.groupby(_months(replace(timeline, steps=whole)))
    return float(padded.fillna(by_month.transform("mean")).mean())


def first_year(timeline: Timeline) -> Timeline:
    return replace(timeline, steps=round(timeline.step.per_year))


def mean_over(year: Timeline, flows: Array) -> float:
    """The mean of a year's flows. Its last step counts for what is left of 365 days."""
    weights = np.ones(year.steps)
    if not year.step.months:
        weights[-1] += 365 / year.step.days - year.steps
    return float(np.average(flows, weights=weights))


def by_year(flows: Array, timeline: Timeline) -> Array:
    """Flows (..., steps) as whole years (..., years, steps), counted from their first step."""
    per_year = timeline.step.per_year
    length = int(per_year)
    firsts = np.round(np.arange(flows.shape[-1] / per_year) * per_year).astype(int)
    firsts = firsts[firsts + length <= flows.shape[-1]]
    return flows[..., firsts[:, None] + np.arange(length)]


def rounded(values: Any) -> Any:
    """Five significant digits: more would be noise in a file that people read."""
    return np.vectorize(lambda value: float(f"{value:.5g}"), otypes=[float])(values).tolist()


def nearness_in_season(knots: Array, days: Array, bandwidth_days: float) -> Array:
    """Gaussian weights (knots, days) of the distance between days of the year."""
    distance = np.abs(knots[:, None] - days)
    return np.exp(-((np.minimum(distance, YEAR_DAYS - distance) / bandwidth_days) ** 2) / 2)


def weighted_quantiles(ranked: Array, weights: Array, probabilities: Array) -> Array:
    """The quantiles of values in increasing order."""
    below = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.interp(probabilities, below, ranked)


class Seasons:
    """Weighs each row of a record by its nearness in season to each knot of a yearly cycle.

    With monthly steps each month stands alone, unless `pool_months` is set.
    """

    def __init__(
        self, timeline: Timeline, bandwidth_days: float, pool_months: bool = False
    ) -> None:
        self.timeline, self.months = timeline, month_of(timeline.mid_season)
        if timeline.step.months:
            self._kind, self._bins, self._weights = "monthly", self.months, np.eye(12)
            if pool_months:
                self._weights = nearness_in_season(cycle_days(12), cycle_days(12), bandwidth_days)
            return
        bandwidth_days = max(bandwidth_days, timeline.step.days / 2)
        knots = cycle_days(min(73, round(YEAR_DAYS / bandwidth_days)))
        self._kind, self._bins = "cycle", timeline.mid_season.astype(int)
        self._weights = nearness_in_season(knots, cycle_days(YEAR_DAYS), bandwidth_days)

    def check_cover(self, values: Array) -> None:
        years = self.timeline.edges[:-1].astype("datetime64[Y]")
        for month in range(12):
            if len(np.unique(years[(self.months == month) & ~np.isnan(values)])) < 2:
                raise ValueError(
                    "a seasonal model needs flows in every month of at least two years, but "
                    f"{calendar.month_name[month + 1]} has fewer"
                )

    def schedule(self, knot_values: Array) -> Schedule:
        return Schedule.parse({self._kind: rounded(knot_values)})

    def _sums(self, values: Array) -> Array:
        known = ~np.isnan(values)
        return self._weights @ np.bincount(self._bins[known], values[known], self._weights.shape[1])

    def mean(self, values: Array) -> Array:
        return self._sums(values) / self._sums(values * 0 + 1)

    def mean_and_spread(self, values: Array) -> tuple[Schedule, Schedule]:
        mean = self.schedule(self.mean(values))
        spread = np.sqrt(self.mean((values - mean.on(self.timeline)) ** 2))
        return mean, self.schedule(np.maximum(spread, 1e-3 * spread.max()))

    def quantiles(self, values: Array, probabilities: Array) -> Array:
        """An array of shape (probabilities, knots)."""
        order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        ranked, bins, columns = values[order], self._bins[order], []
        for by_bin in self._weights:
            near = by_bin[bins] > 1e-3
            columns.append(weighted_quantiles(ranked[near], by_bin[bins[near]], probabilities))
        return np.array(columns).T

    def regression(self, features: Array, target: Array) -> Array:
        """Least squares near each knot, on complete rows: an array of shape (features, knots)."""
        data = np.column_stack([features, target])
        data[np.isnan(data).any(1)] = np.nan
        size = data.shape[1]
        products = np.empty((len(self._weights), size, size))
        for i in range(size):
            for j in range(i + 1):
                products[:, i, j] = products[:, j, i] = self._sums(data[:, i] * data[:, j])
        # A faint ridge keeps a season of constant flow from making the system singular.
        ridge = 1e-7 * np.eye(size - 1) * products[:, -1, -1].mean()
        return np.linalg.solve(products[:, :-1, :-1] + ridge, products[:, :-1, -1:])[..., 0].T

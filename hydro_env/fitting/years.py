"""A record cut into the years of a case's calendar, and split into those to fit and to score."""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.fitting import resampling
from hydro_env.timeline import SECOND, UTC, Timeline, parse_zone
from hydro_env.uncertainty.empirical import (
    Record,
    Year,
    check_covers_a_year,
    describe_years,
    steps_in_a_year,
)

# Flows kept on each side of an episode: they warm the model's state up, and let seasons shift.
DAYS_BEFORE, _DAYS_AFTER = 180, 45
LONG_PAST_DAYS = 1096  # for models that remember droughts, or dear years


@dataclass(frozen=True)
class Cutter:
    """A record's flows (rows, sites) on its `recorded` steps, to be cut to a case's `calendar`."""

    flows: Array
    recorded: Timeline
    sites: tuple[str, ...]
    calendar: Timeline
    days_before: float = DAYS_BEFORE
    what: str = "flow"  # prices are cut in the same way

    @cached_property
    def edges(self) -> Array:
        """Those of the record's rows, on the case's clock."""
        return resampling.edges_on_clock(self.recorded, self.calendar)

    @property
    def years(self) -> list[int]:
        """The calendar years that the record touches."""
        return list(range(self.edges[0].item().year, self.edges[-1].item().year + 1))

    def by_years(self) -> "Cutter":
        """The cutter for a continuous run, which plays the calendar's first year."""
        check_covers_a_year(self.calendar)
        steps = steps_in_a_year(self.calendar.step)
        return replace(self, calendar=replace(self.calendar, steps=steps))

    def start(self, year: int) -> dt.datetime:
        if (self.calendar.start.month, self.calendar.start.day) == (2, 29):
            raise ValueError("a record cannot be cut into years that start on 29 February")
        return self.calendar.start.replace(year=int(year))

    def period(self, year: int) -> Timeline:
        return replace(self.calendar, start=self.start(year))

    def cut(self, period: Timeline) -> Year | None:
        """A period's flows with those around it, up to the nearest gaps. None if it has a gap."""
        before, after = (math.ceil(d / period.step.days) for d in (self.days_before, _DAYS_AFTER))
        wide = replace(period, first=-before, steps=before + period.steps + after)
        flows = resampling.step_means(self.flows, self.recorded, wide)
        gaps = np.r_[-1, np.flatnonzero(np.isnan(flows).any(1)), len(flows)]
        first, end = gaps[gaps < before].max() + 1, gaps[gaps >= before].min()
        if end < before + period.steps:
            return None
        by_site = dict(zip(self.sites, flows[first:end].T.tolist(), strict=True))
        return Year(start=period.start, lead=int(before - first), flows_m3s=by_site)

    def cut_to_next(self, year: int, first_step: dt.datetime) -> Year | None:
        """A year of a continuous run: from `first_step` to the step nearest the next year's start.

        If the record stops within that last step, the year ends a step sooner.
        """
        step, end = self.calendar.step, self.start(year + 1)
        exact = (
            12 / step.months if step.months else (end - first_step).total_seconds() / step.seconds
        )
        for steps in (round(exact), max(math.floor(exact), 1)):
            if found := self.cut(replace(self.calendar, start=first_step, steps=steps)):
                start = self.start(year)
                shifted = None if first_step == start else first_step
                update = {"start": start, "steps": steps, "first_step": shifted}
                return found.model_copy(update=update)
        return None

    def rows_within(self, periods: Iterable[tuple[dt.datetime, dt.datetime]]) -> Array:
        """The record's rows that touch any of the periods."""
        edges, touched = self.edges, np.zeros(self.recorded.steps, dtype=bool)
        for start, end in periods:
            touched |= (edges[1:] > np.datetime64(start)) & (edges[:-1] < np.datetime64(end))
        return touched

    def unscored(self, scored: Record, years: Iterable[int] | None = None) -> Array:
        """The rows that no scored episode reaches into, of some years or else of all others."""
        if years is None:
            years = {self.years[0] - 1, *self.years} - {year.start.year for year in scored.years}
        usable = self.rows_within((self.start(year), self.start(year + 1)) for year in years)
        for record in filter(None, (scored, scored.single_years)):
            periods = record.periods(self.calendar)
            usable &= ~self.rows_within(period.edges[[0, -1]].tolist() for period in periods)
        return usable

    def unscored_frame(self, scored: Record, years: list[int] | None, unit: str) -> pd.DataFrame:
        """The record as the reader gives it, with NaN in all but the `unscored` rows."""
        dates, zone = pd.DatetimeIndex(self.recorded.utc_edges[:-1]), self.recorded.time_zone
        dates = dates.tz_localize(UTC).tz_convert(parse_zone(zone)) if zone else dates
        values = np.where(self.unscored(scored, years)[:, None], self.flows, np.nan)
        frame = pd.DataFrame(values, dates, self.sites)
        frame = frame.loc[frame.first_valid_index() : frame.last_valid_index()]
        frame.attrs["unit"] = unit
        return frame

    def why_incomplete(self, start: dt.datetime, end: dt.datetime) -> str:
        """What the record lacks between two dates."""
        record = "the record" if self.what == "flow" else f"the {self.what} record"
        days = self.edges.astype("datetime64[D]")
        last_days = (self.edges[1:] - SECOND).astype("datetime64[D]")
        is_missing = np.isnan(self.flows).any(1)
        known, lacking = np.flatnonzero(~is_missing), is_missing & self.rows_within([(start, end)])
        if self.edges[known[0]] > np.datetime64(start):
            return f"{record} begins on {days[known[0]]}"
        if self.edges[known[-1] + 1] < np.datetime64(end) or not lacking.any():
            return f"{record} ends on {last_days[known[-1]]}"
        # The whole gap is named, so that all the years of a long one have the same reason.
        next_known = np.searchsorted(known, lacking.argmax())
        first, last = days[known[next_known - 1] + 1], last_days[known[next_known] - 1]
        when = f"on {first}" if first == last else f"from {first} to {last}"
        has_more = lacking[known[next_known] :].any()
        return f"no {self.what} is recorded {when}" + ", nor in later gaps" * bool(has_more)


@dataclass(frozen=True)
class Split:
    """`wanted` are the years that would be scored if the record had no gap."""

    fitted: list[int]
    scored: list[int]
    wanted: list[int]


def split_years(
    cutter: Cutter, fit_years: Iterable[int] | None, score_years: Iterable[int] | None, fits: bool
) -> Split:
    """By default the later half of the whole years is scored, and all before is fitted."""
    calendar = cutter.calendar
    whole = [year for year in cutter.years if cutter.cut(cutter.period(year))]
    if not whole:
        raise ValueError(
            f"the record holds no {calendar.steps} steps from {calendar.start:%d %B} without a "
            "gap; fill short gaps with fill= (--fill)"
        )
    fitted = None if fit_years is None else sorted(set(fit_years) & set(cutter.years))
    if score_years is not None:
        wanted = sorted(set(score_years))
        if both := set(wanted) & set(fitted or ()):
            raise ValueError(f"{describe_years(both)} cannot be both fitted and scored")
    else:
        if fits and fitted is None:
            fitted = list(range(whole[0], whole[len(whole) // 2]))
        near = [cutter.years[0] - 1, *cutter.years]  # an episode may end in the record's first year
        wanted = [y for y in near if y not in (fitted or ()) and _is_in_record(cutter, y)]
    scored = _without_overlaps([year for year in whole if year in wanted], calendar)
    if not scored:
        raise ValueError(f"no year is left to score; those without a gap: {describe_years(whole)}")
    if fits and fitted is None:
        fitted = [year for year in range(whole[0], whole[-1] + 1) if year not in wanted]
    if fits and not fitted:
        raise ValueError(
            f"no year is left to fit on; those without a gap: {describe_years(whole)}. To score "
            'them all, keep the case\'s own inflow model with model="case" (--model case)'
        )
    return Split(fitted or [], scored, wanted)


def _is_in_record(cutter: Cutter, year: int) -> bool:
    """Whether this year's episode overlaps the time from the record's first flow to its last."""
    start, end = cutter.period(year).edges[[0, -1]].tolist()
    known = np.flatnonzero(~np.isnan(cutter.flows).any(1))
    first, last = cutter.edges[[known[0], known[-1] + 1]].tolist()
    return bool(start < last and end > first)


def _without_overlaps(years: list[int], calendar: Timeline) -> list[int]:
    """Episodes longer than a year must not share flows."""
    kept: list[int] = []
    for year in years:
        if not kept or year - kept[-1] >= calendar.steps * calendar.step.days / 366:
            kept.append(year)
    return kept

"""A case on a real record: its model is fitted on some years, and other years are replayed.

The record is cut into years on the case's calendar, which are split into those to fit and those to
score. No flow of a scored episode reaches the model. A year that cannot be played is left out, and
its reason is kept. Where storage carries from year to year, the scored years are one run.
"""

import datetime as dt
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.case import Case, CaseLike, load_case
from hydro_env.case.market import MAX_STEPS
from hydro_env.fitting import resampling
from hydro_env.fitting.models import fit_inflows
from hydro_env.simulator.replay import large_lakes
from hydro_env.timeline import SECOND, Timeline
from hydro_env.uncertainty.empirical import (
    Record,
    ResampledYears,
    Year,
    check_covers_a_year,
    describe_years,
    steps_in_a_year,
)
from hydro_env.uncertainty.process import InflowModel

# Flows kept on each side of an episode: they warm the model's state up, and let seasons shift.
_DAYS_BEFORE, _DAYS_AFTER = 180, 45
# This kind of model remembers droughts for years, so its state needs a longer past.
_LONG_MEMORY_DAYS = {"storm-ar": 1096}


def on_record(
    case: CaseLike,
    flows: pd.DataFrame | pd.Series,
    *,
    fit_years: Iterable[int] | None = None,
    score_years: Iterable[int] | None = None,
    model: str | None = None,
    storages_hm3: pd.DataFrame | None = None,
    continuous: bool | None = None,
) -> Case:
    """A copy of a case that replays years of a record, with a model fitted to other years of it.

    A year is named for the calendar year in which its episode starts. Without years given, the
    later half of those without a gap is scored and all before is fitted. No gap is filled here: a
    year with one is left out, and `inflows.source.left_out` gives its reason.

    Args:
        flows: In m3/s by date. One column is the basin's total; several are the case's sites.
        model: The kind of model to fit, by default "auto"; or "years" to resample them. "case"
            keeps the case's model, so that all years can be scored.
        storages_hm3: Recorded storages at the end of each day, with a column per reservoir.
            Each episode, or a continuous run, then starts from them and not as the case does.
        continuous: Whether the years are one run, in which each starts where the policy ended the
            year before. The case must cover a whole year. Its final value is paid once, at the end.
            By default they are, if a reservoir and those above it hold over half an episode's
            inflow, and such a run is possible.
    """
    own, fits = load_case(case).without_source(), model != "case"
    case, flows = _match_sites(own, resampling.as_record(flows))
    if not fits and (fit_years is not None or case is not own):
        raise ValueError(
            'model="case" fits nothing, so it takes no years to fit, and needs a column for each '
            f"of the case's sites, {list(own.inflows.shares)}"
        )
    values, recorded = resampling.clean(flows)
    calendar = case.calendar.timeline
    resampling.check_resolution(recorded.step, calendar.step)
    resampling.check_clock(recorded, calendar)
    cutter = Cutter(values, recorded, tuple(case.inflows.shares), calendar)
    fit_years, score_years = (None if y is None else list(y) for y in (fit_years, score_years))
    split_by = partial(_split_years, fit_years=fit_years, score_years=score_years, fits=fits)
    split, by_default = split_by(cutter.by_years() if continuous else cutter), False
    if continuous is None and _carries_storage_over(case, values):
        by_default = _can_be_one_run(run := split_by(cutter.by_years()), calendar)
        split = run if by_default else split

    def cut(days_before: float) -> Record:
        single = replace(cutter, days_before=days_before)
        if not (continuous or by_default):
            return _record(single, split, storages_hm3, continuous=False)
        record = _record(single.by_years(), split, storages_hm3, continuous=True)
        if by_default:
            with suppress(ValueError):  # the scored years may be fewer than one long episode
                same_years = _split_years(single, None, split.wanted, fits=False)
                single_years = _record(single, same_years, storages_hm3, continuous=False)
                return record.model_copy(update={"single_years": single_years})
        return record

    planning: InflowModel = case.inflows.model
    record = cut(_DAYS_BEFORE)
    if fits:
        planning = _fit(cutter, split.fitted, record, model or "auto")
    if days := _LONG_MEMORY_DAYS.get(planning.kind):
        record = cut(days)
    return case.replace({"inflows.model": planning, "inflows.source": record})


def _carries_storage_over(case: Case, flows: Array) -> bool:
    """Whether the case has a large lake, for the mean of these flows (rows, sites)."""
    means = zip(case.inflows.shares, np.nanmean(flows, axis=0).tolist(), strict=True)
    steady = {"kind": "outcomes", "sites": {site: [[mean]] for site, mean in means}}
    return bool(large_lakes(case.replace({"inflows.model": steady})))


def _can_be_one_run(split: "Split", calendar: Timeline) -> bool:
    """Whether any scored year follows another, and all of them fit into one episode."""
    most_steps = len(split.scored) * 366 / calendar.step.days
    return 1 in np.diff(split.scored) and most_steps <= MAX_STEPS


@dataclass(frozen=True)
class Cutter:
    """A record's flows (rows, sites) on its `recorded` steps, to be cut to a case's `calendar`."""

    flows: Array
    recorded: Timeline
    sites: tuple[str, ...]
    calendar: Timeline
    days_before: float = _DAYS_BEFORE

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

    def why_incomplete(self, start: dt.datetime, end: dt.datetime) -> str:
        """What the record lacks between two dates."""
        days = self.edges.astype("datetime64[D]")
        last_days = (self.edges[1:] - SECOND).astype("datetime64[D]")
        is_missing = np.isnan(self.flows).any(1)
        known, lacking = np.flatnonzero(~is_missing), is_missing & self.rows_within([(start, end)])
        if self.edges[known[0]] > np.datetime64(start):
            return f"the record begins on {days[known[0]]}"
        if self.edges[known[-1] + 1] < np.datetime64(end) or not lacking.any():
            return f"the record ends on {last_days[known[-1]]}"
        # The whole gap is named, so that all the years of a long one have the same reason.
        next_known = np.searchsorted(known, lacking.argmax())
        first, last = days[known[next_known - 1] + 1], last_days[known[next_known] - 1]
        when = f"on {first}" if first == last else f"from {first} to {last}"
        has_more = lacking[known[next_known] :].any()
        return f"no flow is recorded {when}" + ", nor in later gaps" * bool(has_more)


@dataclass(frozen=True)
class Split:
    """`wanted` are the years that would be scored if the record had no gap."""

    fitted: list[int]
    scored: list[int]
    wanted: list[int]


def _split_years(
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


def _fit(cutter: Cutter, fitted: list[int], scored: Record, kind: str) -> InflowModel:
    """A model of the fitting years, less any of their flows that a scored episode reaches into."""
    usable = cutter.rows_within((cutter.start(year), cutter.start(year + 1)) for year in fitted)
    for record in filter(None, (scored, scored.single_years)):
        periods = record.periods(cutter.calendar)
        usable &= ~cutter.rows_within(period.edges[[0, -1]].tolist() for period in periods)
    step = cutter.calendar.step
    model: InflowModel
    if kind == "years":
        blinded = replace(cutter, flows=np.where(usable[:, None], cutter.flows, np.nan))
        years = [year for y in fitted if (year := blinded.cut(cutter.period(y)))]
        if not years:
            raise ValueError("no fitting year holds a whole episode")
        model = ResampledYears(years=tuple(years), step=step)
    else:
        dates = pd.DatetimeIndex(cutter.recorded.edges[:-1][usable])
        training = pd.DataFrame(cutter.flows[usable], dates, cutter.sites)
        training.attrs["unit"] = "m3/s"  # as the reader marks flows that are free of codes
        model = fit_inflows(training, kind, step=str(step))
    return model.model_copy(update={"origin": f"fitted on {describe_years(fitted)}"})


def _record(
    cutter: Cutter, split: Split, storages: pd.DataFrame | None, continuous: bool
) -> Record:
    """The years to score, and the reason for each wanted year that is not among them."""
    years: list[Year] = []
    left_out: dict[str, str] = {}
    for number in split.wanted:
        if not cutter.years[0] - 1 <= number <= cutter.years[-1] + 1:
            left_out[str(number)] = f"the record covers only {describe_years(cutter.years)}"
            continue
        if continuous:
            year = cutter.cut_to_next(number, _first_step(cutter, number, years))
            end = cutter.start(number + 1)
        else:
            year = cutter.cut(cutter.period(number))
            end = cutter.period(number).edges[-1].item()
        if year is None:
            left_out[str(number)] = cutter.why_incomplete(cutter.start(number), end)
        elif not continuous and number not in split.scored:
            left_out[str(number)] = "its episode would overlap that of an earlier year"
        elif storages is None or (continuous and years):
            years.append(year)
        elif initial := _storages_before(year.start, storages):
            years.append(year.with_keys(initial_hm3=initial))
        else:
            eve = year.start - dt.timedelta(days=1)
            left_out[str(number)] = f"no storage is recorded for {eve:%Y-%m-%d}"
    if not years:
        reason = left_out[str(split.scored[0])]
        raise ValueError(f"no year is left to score: for {split.scored[0]}, {reason}")
    return Record(
        years=tuple(years),
        step=cutter.calendar.step,
        origin=f"scored on {describe_years(year.start.year for year in years)}",
        continuous=bool(continuous) or None,
        left_out=left_out or None,
    )


def _first_step(cutter: Cutter, number: int, earlier: list[Year]) -> dt.datetime:
    """A year of a continuous run begins where the year before ended, if that is in the run."""
    if not earlier or earlier[-1].start.year != number - 1:
        return cutter.start(number)
    last = earlier[-1]
    return cutter.calendar.step.after(last.first_step or last.start, np.array(last.steps)).item()


def _storages_before(start: dt.datetime, storages: pd.DataFrame) -> dict[str, float] | None:
    """Each lake's storage at the end of the day before, or None if one is not recorded."""
    eve = pd.Timestamp(start).normalize() - pd.Timedelta(days=1)
    if eve not in storages.index or not (storages.loc[eve] >= 0).all():
        return None
    return {str(name): float(value) for name, value in storages.loc[eve].items()}


def _match_sites(case: Case, flows: pd.DataFrame) -> tuple[Case, pd.DataFrame]:
    """The case and the record with the same sites. One column for several sites is their total."""
    shares = case.inflows.shares
    if not shares:
        raise ValueError(f"{case.name} has no inflows.shares to say where a record's water enters")
    flows = flows.rename(columns=str)
    if set(shares) <= set(flows.columns):
        return case, flows[list(shares)]
    if flows.shape[1] > 1:
        raise ValueError(
            f"the record's columns {list(flows.columns)} are not the case's sites {list(shares)}; "
            "give those, or one column with the basin's total"
        )
    if len(shares) == 1:
        return case, flows
    return _with_one_site(case), flows


def _with_one_site(case: Case) -> Case:
    """The case with a single site, "total", which the nodes share as the sites' mean flows do."""
    shares, timeline = case.inflows.shares, case.calendar.timeline
    usual = case.process(timeline).usual_flows[1:] + 1e-12
    total: dict[str, Any] = {}
    for part, by_node in zip(usual.T / usual.sum(1), shares.values(), strict=True):
        for node, share in by_node.items():
            total[node] = total.get(node, 0) + part * share.on(timeline)
    stand_in = {"kind": "outcomes", "sites": {"total": [[0]]}}
    return case.replace({"inflows": {"shares": {"total": total}, "model": stand_in}})

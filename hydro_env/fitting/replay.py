"""A case on a real record: its model is fitted on some years, and other years are replayed."""

import datetime as dt
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hydro_env.case import Case, CaseLike, load_case
from hydro_env.fitting.models import fit_inflows
from hydro_env.fitting.years import Cutter, Split, one_year_of, split_years
from hydro_env.records.resampling import as_record, check_clock, check_resolution, clean
from hydro_env.uncertainty.empirical import (
    Record,
    ResampledYears,
    Year,
    check_covers_a_year,
    describe_years,
)
from hydro_env.uncertainty.model import InflowModel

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
    continuous: bool = False,
) -> Case:
    """A copy of a case that replays years of a record, with a model fitted to other years of it.

    A year is named for the calendar year in which its episode starts. Without years given, the
    later half of those without a gap is scored and all before is fitted. No gap is filled here: a
    year with one is left out, and `inflows.source.left_out` gives its reason.

    Args:
        flows: In m3/s by date. One column is the basin's total; several are the case's sites.
        model: The kind of model to fit, "auto" for the best, or "years" to resample them; by
            default the case's kind. "case" keeps the case's model, so that all years can be scored.
        storages_hm3: Recorded storages at the end of each day, with a column per reservoir.
            Each episode then starts from them, and not from the case's initial storages.
        continuous: Whether the years are one run, in which each starts where the policy ended the
            year before. The case must cover a whole year. Its final value is paid once, at the end.
    """
    own, fits = load_case(case).without_source(), model != "case"
    case, flows = _match_sites(own, as_record(flows))
    if not fits and (fit_years is not None or case is not own):
        raise ValueError(
            'model="case" fits nothing, so it takes no years to fit, and needs a column for each '
            f"of the case's sites, {list(own.inflows.shares)}"
        )
    values, recorded = clean(flows)
    calendar = case.calendar.timeline
    check_resolution(recorded.step, calendar.step)
    check_clock(recorded, calendar)
    if continuous:
        check_covers_a_year(calendar)
    cutter = Cutter(values, recorded, tuple(case.inflows.shares), calendar)
    scoring = replace(cutter, calendar=one_year_of(calendar)) if continuous else cutter
    split = split_years(scoring, fit_years, score_years, fits)

    planning: InflowModel = case.inflows.model
    record = _record(scoring, split, storages_hm3, continuous)
    if fits:
        planning = _fit(cutter, split.fitted, record, model or planning.kind)
    if days := _LONG_MEMORY_DAYS.get(planning.kind):
        record = _record(replace(scoring, days_before=days), split, storages_hm3, continuous)
    return case.replace({"inflows.model": planning, "inflows.source": record})


def _fit(cutter: Cutter, fitted: list[int], scored: Record, kind: str) -> InflowModel:
    """A model of the fitting years, less any of their flows that a scored episode reaches into."""
    usable = cutter.rows_within((cutter.start(year), cutter.start(year + 1)) for year in fitted)
    usable &= ~cutter.rows_within(
        p.edges[[0, -1]].tolist() for p in scored.periods(cutter.calendar)
    )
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
            years.append(Year.model_validate({**dict(year), "initial_hm3": initial}))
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
    end: dt.datetime = cutter.calendar.step.after(
        last.first_step or last.start, np.array(last.steps)
    ).item()
    return end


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
    merged = case.replace({"inflows": {"shares": {"total": total}, "model": stand_in}})
    # The model is about to be replaced; only its kind still matters.
    inflows = merged.inflows.model_copy(update={"model": case.inflows.model})
    return merged.model_copy(update={"inflows": inflows})

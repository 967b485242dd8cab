"""A case on a real record: its model is fitted on some years, and other years are replayed."""

import datetime as dt
import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.case import Case, CaseLike, load_case
from hydro_env.fitting.models import fit_inflows
from hydro_env.inflows.empirical import Record, ResampledYears, Year
from hydro_env.inflows.model import InflowModel
from hydro_env.records.resampling import check_resolution, clean, step_means
from hydro_env.timeline import Timeline

# Flows kept on each side of an episode: they warm the model's state up, and let seasons shift.
_DAYS_BEFORE, _DAYS_AFTER = 180, 45


def on_record(
    case: CaseLike,
    flows: pd.DataFrame | pd.Series,
    *,
    fit_years: Iterable[int] | None = None,
    score_years: Iterable[int] | None = None,
    model: str | None = None,
    storages_hm3: pd.DataFrame | None = None,
) -> Case:
    """A copy of a case that replays years of a record, with a model fitted to other years of it.

    A year is named for the calendar year in which its episode starts. Only episodes without a gap
    can be scored. Without years given, the later half of those is scored and all before is fitted.

    Args:
        flows: In m3/s by date. One column is the basin's total; several are the case's sites.
        model: The kind of model to fit, or "years" to resample them; by default the case's kind.
        storages_hm3: Recorded storages at the end of each day, with a column per reservoir.
            Each episode then starts from them, and not from the case's initial storages.
    """
    case, flows = _match_sites(load_case(case).without_source(), pd.DataFrame(flows))
    values, recorded = clean(flows)
    timeline, sites = case.calendar.timeline, tuple(case.inflows.shares)
    check_resolution(recorded.step, timeline.step)
    first, last = recorded.edges[[0, -1]].astype("datetime64[Y]").astype(int) + 1970
    cut = {y: _cut(values, recorded, timeline, y, sites) for y in range(first, last + 1)}
    complete = {year: episode for year, episode in cut.items() if episode}
    fitted, scored = _split(list(cut), list(complete), fit_years, score_years, timeline)

    unseen = _within(recorded, [(_start(timeline, y), _start(timeline, y + 1)) for y in fitted])
    episodes = [replace(timeline, start=complete[year].start).edges[[0, -1]] for year in scored]
    unseen &= ~_within(recorded, episodes)
    kind = model or case.inflows.model.kind
    planning: InflowModel
    if kind == "years":
        seen = np.where(unseen[:, None], values, np.nan)
        years = [year for y in fitted if (year := _cut(seen, recorded, timeline, y, sites))]
        if not years:
            raise ValueError("no fitting year holds a whole episode")
        planning = ResampledYears(years=tuple(years), step=timeline.step)
    else:
        training = pd.DataFrame(
            values[unseen], pd.DatetimeIndex(recorded.edges[:-1][unseen]), sites
        )
        planning = fit_inflows(training, kind, step=str(timeline.step))
    planning = planning.model_copy(update={"origin": f"fitted on {describe_years(fitted)}"})
    replayed = tuple(_with_storages(complete[year], storages_hm3) for year in scored)
    source = Record(
        years=replayed, step=timeline.step, origin=f"scored on {describe_years(scored)}"
    )
    return case.replace({"inflows.model": planning, "inflows.source": source})


def describe_years(years: Iterable[int]) -> str:
    """Years as runs, such as "1936-1964, 1970"."""
    ordered = np.array(sorted(years))
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _match_sites(case: Case, flows: pd.DataFrame) -> tuple[Case, pd.DataFrame]:
    shares, timeline = case.inflows.shares, case.calendar.timeline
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
    usual = case.inflows.model.on(timeline).usual_flows[1:] + 1e-12
    total: dict[str, Any] = {}
    for part, by_node in zip(usual.T / usual.sum(1), shares.values(), strict=True):
        for node, share in by_node.items():
            total[node] = total.get(node, 0) + part * share.on(timeline)
    stand_in = {"kind": "outcomes", "sites": {"total": [[0]]}}
    merged = case.replace({"inflows": {"shares": {"total": total}, "model": stand_in}})
    # The model is about to be replaced; only its kind still matters.
    inflows = merged.inflows.model_copy(update={"model": case.inflows.model})
    return merged.model_copy(update={"inflows": inflows}), flows


def _start(timeline: Timeline, year: int) -> dt.datetime:
    if (timeline.start.month, timeline.start.day) == (2, 29):
        raise ValueError("a record cannot be cut into years that start on 29 February")
    return timeline.start.replace(year=int(year))


def _cut(
    values: Array, recorded: Timeline, timeline: Timeline, year: int, sites: tuple[str, ...]
) -> Year | None:
    before, after = (math.ceil(days / timeline.step.days) for days in (_DAYS_BEFORE, _DAYS_AFTER))
    wide = Timeline(_start(timeline, year), timeline.step, before + timeline.steps + after, -before)
    flows = step_means(values, recorded, wide)
    gaps = np.r_[-1, np.flatnonzero(np.isnan(flows).any(1)), len(flows)]
    first, end = gaps[gaps < before].max() + 1, gaps[gaps >= before].min()
    if end < before + timeline.steps:
        return None
    by_site = dict(zip(sites, flows[first:end].T.tolist(), strict=True))
    return Year.model_validate({"start": wide.start, "lead": before - first, "flows_m3s": by_site})


def _split(
    years: list[int],
    complete: list[int],
    fit_years: Iterable[int] | None,
    score_years: Iterable[int] | None,
    timeline: Timeline,
) -> tuple[list[int], list[int]]:
    if not complete:
        raise ValueError(
            f"the record holds no {timeline.steps} steps from {timeline.start:%d %B} without a gap"
        )
    fitted = None if fit_years is None else sorted(set(fit_years) & set(years))
    if score_years is not None:
        wanted = set(score_years)
        if both := wanted & set(fitted or ()):
            raise ValueError(f"{describe_years(both)} cannot be both fitted and scored")
        candidates = [year for year in complete if year in wanted]
    elif fitted is not None:
        candidates = [year for year in complete if year not in fitted]
    else:
        candidates = complete[len(complete) // 2 :]
    scored: list[int] = []
    for year in candidates:  # episodes longer than a year must not overlap
        if not scored or year - scored[-1] >= timeline.steps * timeline.step.days / 366:
            scored.append(year)
    if not scored:
        raise ValueError(f"no year is left to score; whole are {describe_years(complete)}")
    if fitted is None:
        others = [year for year in years if year >= complete[0] and year <= complete[-1]]
        fitted = [
            y for y in others if (y not in wanted if score_years is not None else y < scored[0])
        ]
    if not fitted:
        raise ValueError(f"no year is left to fit on; whole are {describe_years(complete)}")
    return fitted, scored


def _within(recorded: Timeline, periods: Iterable[Any]) -> Array:
    """The record's rows that touch any of the periods."""
    touched = np.zeros(recorded.steps, dtype=bool)
    for start, end in periods:
        start, end = np.datetime64(start, "s"), np.datetime64(end, "s")
        touched |= (recorded.edges[1:] > start) & (recorded.edges[:-1] < end)
    return touched


def _with_storages(year: Year, storages: pd.DataFrame | None) -> Year:
    if storages is None:
        return year
    eve = pd.Timestamp(year.start).normalize() - pd.Timedelta(days=1)
    if eve not in storages.index or storages.loc[eve].isna().any():
        raise ValueError(f"no storage is recorded for {eve:%Y-%m-%d}; choose other years to score")
    initial = {str(name): float(value) for name, value in storages.loc[eve].items()}
    return Year.model_validate({**dict(year), "initial_hm3": initial})

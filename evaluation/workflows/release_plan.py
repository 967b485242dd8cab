"""Today's decision, and what may follow it: a case put in the state that a real river is in."""

import datetime as dt
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evaluation.engine.workers import Parcel, progress_bars, run_all
from evaluation.results.metrics import Tally
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.records.resampling import check_clock, check_resolution, clean, step_means
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Trace, acting
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.variables import IN_TRANSIT, LAST_FLOW, LICENCE_USED, STORAGE
from hydro_env.spec import unknown
from hydro_env.timeline import Timeline
from policies.core.base import Policy

_MEMORY_DAYS, _WEEKS_DAYS, _LEAST_STEPS = 180, 28, 6
MAX_SCENARIOS = 10_000
_STATE_IN_WORDS = {
    STORAGE: "the storage of",
    IN_TRANSIT: "the last flow of",
    LAST_FLOW: "the last flow of",
    LICENCE_USED: "the volume used by",
}


@dataclass(frozen=True)
class Outlook:
    """`paths` are results (scenarios, steps, rows) on `timeline`, which starts today."""

    releases: pd.DataFrame
    risks: pd.DataFrame
    paths: Array
    timeline: Timeline


def place_in_season(case: Case, date: dt.datetime) -> tuple[Timeline, int]:
    """The episode that this date lies in, and its step; outside the season, one that starts then.

    Within the season the episode ends as the case's does, where its final water values apply.
    """
    own, step = case.calendar.timeline, case.calendar.step
    step.check_start(date)
    first = own.start.replace(day=min(own.start.day, 28) if own.start.month == 2 else own.start.day)
    start = max(s for s in (first.replace(year=date.year - k) for k in (0, 1)) if s <= date)
    now = replace(own, start=date, steps=1)
    number = (
        int(np.searchsorted(replace(own, start=start).utc_edges, now.utc_edges[0], "right")) - 1
    )
    if not 0 <= number < own.steps:
        return replace(own, start=date), 0
    return replace(own, start=replace(now, first=-number).local_edges[0].item()), number


def case_for(case: Case, policy: Policy, timeline: Timeline) -> Case:
    """The case to plan on: moved to the timeline, unless the policy is fitted to it already."""
    if not policy.is_fitted:
        return case.replace({"calendar.start": timeline.start})
    policy.check_case(case)
    if not policy.case.has_series_of(case, timeline):
        raise ValueError(
            "the policy was saved without the prices or limits that the case's files give from "
            f"{timeline.start:%Y-%m-%d}; fit and save it again, or give the method's name"
        )
    return case


def river_state(
    case: Case,
    storages_hm3: dict[str, float],
    flows_m3s: dict[str, float],
    used_hm3: dict[str, float],
) -> tuple[Array, list[str]]:
    """The state, with given flows taken as steady until now, and notes on what was assumed.

    What is not given, of any kind of state, starts as in the case and is named in the notes.
    """
    rows_of = Layout(case).state_rows
    for values, known, what in (
        (storages_hm3, rows_of(STORAGE), "lake"),
        (flows_m3s, rows_of(IN_TRANSIT) | rows_of(LAST_FLOW), "link with a delay or a ramp limit"),
        (used_hm3, rows_of(LICENCE_USED), "link with a volume limit"),
    ):
        for name in values.keys() - known.keys():
            raise ValueError(unknown(what, name, known))
    if absent := [name for name in case.reservoirs if name not in storages_hm3]:
        raise ValueError(f"give the storage of every reservoir; missing: {', '.join(absent)}")
    for name, storage in storages_hm3.items():
        lake = case.lakes[name]
        if not 0 <= storage <= (2 if lake.flood else 1) * lake.capacity_hm3:
            raise ValueError(f"{name} holds from 0 to {lake.capacity_hm3:g} hm3")
    for name, used in used_hm3.items():
        if not 0 <= used < math.inf:
            raise ValueError(f"the volume that {name} has used must be 0 or more, not {used}")

    steady: dict[str, float | None] = {}
    for name, flow in flows_m3s.items():
        link = f"{'outlets' if name in case.outlets else 'reaches'}.{name}"
        steady |= {f"{link}.initial_flow_m3s": flow, f"{link}.in_transit_hm3": None}
    layout = Layout(case.replace(steady))
    state, assumed = layout.initial_state(), []
    volumes = {STORAGE: storages_hm3, LICENCE_USED: used_hm3}
    for part, rows in layout.state.items():
        if part.element in volumes.get(part.quantity, ()):
            state[rows] = min(volumes[part.quantity][part.element], part.high)
        elif not (part.quantity in (IN_TRANSIT, LAST_FLOW) and part.element in flows_m3s):
            what = _STATE_IN_WORDS.get(part.quantity, f"the {part.quantity} of")
            assumed.append(f"{what} {part.element}")
    listed = ", ".join(dict.fromkeys(assumed))
    return state, [f"Taken from the case, as not given: {listed}."] * bool(assumed)


def futures(
    codec: Codec,
    timeline: Timeline,
    step: int,
    state: Array,
    record: pd.DataFrame | None,
    count: int,
    seed: int,
) -> tuple[Episodes, list[str]]:
    """Episodes that stand at today's step, with inflows drawn from the forecast."""
    if not 1 <= count <= MAX_SCENARIOS:
        raise ValueError(f"scenarios must be from 1 to {MAX_SCENARIOS:,}, not {count}")
    case, series = codec.case, codec.layout.series
    if others := [own.name for own in series[codec.layout.inflows.stop :]]:
        raise ValueError(f"a plan reads only recent inflows, so it cannot forecast {others[0]}")
    process, lead = case.process(timeline), int(case.calendar.sees_inflow)
    past, notes = _recent(codec, timeline, step, record), []
    history, seen = past[:-1], past[-1:][:lead]  # today's inflow is seen only if it comes first
    until_today = replace(timeline, first=step + 1 - len(history), steps=len(history))
    known = case.process(until_today).filter(history[..., None], -1)[-1]
    if np.isnan(seen).any():
        seen = process.forecast(known[:, 0], step, 1).mean
        notes.append(
            "The case sees a step's inflow first. The record lacks it, so its forecast stands in."
        )
    latest = process.filter(seen[..., None], step, known)[-1] if lead else known
    forecast = process.forecast(latest[:, 0], step + lead, timeline.steps - step - lead)
    drawn = forecast.sample(count, seed).transpose(1, 2, 0)

    realisations = np.zeros((timeline.steps + 1, len(series), count))
    realisations[step : step + 1 + lead] = np.vstack([history[-1:], seen])[..., None]
    realisations[step + 1 + lead :] = drawn
    model_states = np.tile(known, (len(realisations), 1, count))
    model_states[step + 1 :] = process.filter(realisations[step + 1 :], step, model_states[step])
    states = np.tile(state[:, None], count)
    episodes = Episodes(codec, timeline, np.arange(count), states, realisations, model_states)
    episodes.step = step
    return episodes, notes


def _recent(codec: Codec, timeline: Timeline, step: int, record: pd.DataFrame | None) -> Array:
    """The flows without a gap up to today's step, and then that step's, which may be missing."""
    sites, count = codec.names["inflow_m3s"], math.ceil(_MEMORY_DAYS / timeline.step.days)
    if not sites:
        return np.zeros((2, 0))
    if record is None:
        raise ValueError("the forecast needs the recent flows: give --inflows FILE")
    if not set(sites) <= set(record.columns) and not len(sites) == record.shape[1] == 1:
        raise ValueError(
            f"the record's columns {list(record.columns)} are not the sites {list(sites)}"
        )
    values, recorded = clean(record if record.shape[1] == 1 else record[list(sites)])
    check_resolution(recorded.step, timeline.step)
    check_clock(recorded, timeline)
    if not codec.case.inflows.model.can_be_negative:
        values[values < 0] = np.nan
    wanted = replace(timeline, first=step - count, steps=count + 1)
    flows = step_means(values, recorded, wanted)
    first = np.flatnonzero(np.r_[True, np.isnan(flows[:-1]).any(1)])[-1]
    if first == count:
        raise ValueError(
            f"the record must cover the step before the date, from {wanted.local_edges[-3]}; "
            f"it runs from {recorded.local_edges[0]} to {recorded.local_edges[-1]}"
        )
    return flows[first:]


def look_ahead(policy: Policy, episodes: Episodes, steps: int | None, workers: int) -> Outlook:
    """Follow the policy through the `futures`, for four weeks unless `steps` are given."""
    timeline, count = episodes.timeline, len(episodes.members)
    usual = max(math.ceil(_WEEKS_DAYS / timeline.step.days), _LEAST_STEPS)
    if steps is not None and steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    steps = min(steps or usual, episodes.steps - episodes.step)
    parts = np.array_split(np.arange(count), 1 if policy.acts_on_batches else count)
    shared = Parcel(policy), Parcel(episodes)
    with progress_bars(True) as bars:
        played = run_all(_follow, [(*shared, part, steps) for part in parts], workers)
        traces = list(bars.track(played, len(parts), description="futures"))
    results = np.concatenate([trace.results for trace in traces], axis=2)
    releases = _releases(episodes.codec, traces[0].requests[0, :, 0], results[0])
    ahead = replace(timeline, first=episodes.step, steps=steps)
    return Outlook(releases, _risks(episodes, results), results.transpose(2, 0, 1), ahead)


def _follow(policy: Policy, episodes: Episodes, chosen: Array, steps: int) -> Trace:
    policy.reset()
    return episodes.select(chosen).trace(acting(policy.act, policy.acts_on_batches), steps)


def _releases(codec: Codec, requests: Array, results: Array) -> pd.DataFrame:
    """Today's requests, which are alike in every future, and the median flow that they give."""
    is_target = np.isin(codec.controls, list(codec.layout.target_outlets))
    flows = results[[codec.layout.rows["flow_m3s"][name] for name in codec.controls]]
    table = {
        "control": codec.controls,
        "release_m3s": np.where(is_target, np.nan, requests),
        "target_hm3": np.where(is_target, requests, np.nan),
        "likely_flow_m3s": np.median(flows, axis=1),
    }
    return pd.DataFrame(table)


def _risks(episodes: Episodes, results: Array) -> pd.DataFrame:
    """The chance of breaking each limit, and the mean excess."""
    tally = Tally(episodes.codec, episodes.timeline, len(episodes.members))
    for step, own in enumerate(results, episodes.step):
        tally.add(step, own)
    totals, risks = tally.columns(), []
    for limit in episodes.codec.names["violation_hm3"]:
        is_broken = totals[f"violation_steps:{limit}"] > 0
        risks.append((limit, is_broken.mean(), totals[f"violation_hm3:{limit}"].mean()))
    if "shortfall_mwh" in totals:
        risks.append(("energy shortfall", (totals["shortfall_mwh"] > 0).mean(), np.nan))
    return pd.DataFrame(risks, columns=["limit", "chance", "mean_hm3"])

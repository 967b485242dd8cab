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
from hydro_env.simulator.episodes import Episodes
from hydro_env.spec import unknown
from hydro_env.timeline import Timeline
from policies.core.base import Policy

_MEMORY_DAYS, _WEEKS_DAYS, _LEAST_STEPS = 180, 28, 6
MAX_SCENARIOS = 10_000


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
    """The state, with given flows taken as steady until now, and notes on what was assumed."""
    layout = Codec(case).layout
    carried = [
        name
        for name, channel in layout.channels.items()
        if channel.lags or (channel.limits and channel.limits.has_ramp)
    ]
    for given, known, what in (
        (storages_hm3, case.lakes, "lake"),
        (flows_m3s, carried, "link with a delay or a ramp limit"),
        (used_hm3, layout.licences, "link with a volume limit"),
    ):
        for name in given.keys() - set(known):
            raise ValueError(unknown(what, name, known))
    if absent := [name for name in case.reservoirs if name not in storages_hm3]:
        raise ValueError(f"give the storage of every reservoir; missing: {', '.join(absent)}")
    changes: dict[str, float | None] = {}
    for name, flow in flows_m3s.items():
        table = "outlets" if name in case.outlets else "reaches"
        changes |= {
            f"{table}.{name}.initial_flow_m3s": flow,
            f"{table}.{name}.in_transit_hm3": None,
        }
    layout = Codec(case.replace(changes)).layout
    state = layout.initial_state()
    for name, storage in storages_hm3.items():
        lake = case.lakes[name]
        if not 0 <= storage <= (2 if lake.flood else 1) * lake.capacity_hm3:
            raise ValueError(f"{name} holds from 0 to {lake.capacity_hm3:g} hm3")
        state[layout.nodes[name]] = storage
    for name, used in used_hm3.items():
        if not 0 <= used < math.inf:
            raise ValueError(f"the volume that {name} has used must be 0 or more, not {used}")
        state[layout.licences[name]] = min(used, layout.volume_limits[name].counted_hm3)
    assumed = [f"the storage of {name}" for name in case.ponds if name not in storages_hm3]
    assumed += [f"the last flow of {name}" for name in carried if name not in flows_m3s]
    assumed += [f"the volume used by {name}" for name in layout.licences if name not in used_hm3]
    return state, [f"Taken from the case, as not given: {', '.join(assumed)}."] * bool(assumed)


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
    model, lead = codec.case.inflows.model, int(codec.case.calendar.sees_inflow)
    process, past = model.on(timeline), _recent(codec, timeline, step, record)
    seen, notes = past[len(past) - 1 :][:lead], []
    history = past[:-1]
    longer = model.on(replace(timeline, first=step + 1 - len(history), steps=len(history)))
    known = longer.filter(history[..., None], -1)[-1]
    if np.isnan(seen).any():
        seen = process.forecast(known[:, 0], step, 1).mean
        notes.append(
            "The case sees a step's inflow first. The record lacks it, so its forecast stands in."
        )
    after = process.filter(seen[..., None], step, known)[-1] if lead else known
    paths = process.forecast(after[:, 0], step + lead, timeline.steps - step - lead).sample(
        count, seed
    )
    flows = np.zeros((timeline.steps + 1, process.sites, count))
    flows[step : step + 1 + lead] = np.vstack([history[-1:], seen])[..., None]
    flows[step + 1 + lead :] = paths.transpose(1, 2, 0)
    states = np.repeat(known[None], len(flows), 0).repeat(count, 2)
    states[step + 1 :] = process.filter(flows[step + 1 :], step, states[step])
    episodes = Episodes(
        codec, timeline, np.arange(count), np.tile(state[:, None], count), flows, states
    )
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
    codec, timeline, count = episodes.codec, episodes.timeline, len(episodes.members)
    usual = max(math.ceil(_WEEKS_DAYS / timeline.step.days), _LEAST_STEPS)
    if steps is not None and steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    steps = min(steps or usual, episodes.steps - episodes.step)
    parts = np.array_split(np.arange(count), 1 if policy.acts_on_batches else count)
    shared = Parcel(policy), Parcel(episodes)
    with progress_bars(True) as bars:
        played = run_all(_play, [(*shared, part, steps) for part in parts], workers)
        requests, results = zip(*bars.track(played, len(parts), description="futures"), strict=True)
    paths, tally = np.concatenate(results, axis=2), Tally(codec, timeline, count)
    for step, own in enumerate(paths, episodes.step):
        tally.add(step, own)
    layout, columns = codec.layout, tally.columns()
    targets = np.isin(codec.controls, list(layout.target_outlets))
    flows = np.median(paths[0, [layout.rows["flow_m3s"][name] for name in codec.controls]], axis=1)
    releases = pd.DataFrame(
        {
            "control": codec.controls,
            "release_m3s": np.where(targets, np.nan, requests[0]),
            "target_hm3": np.where(targets, requests[0], np.nan),
            "likely_flow_m3s": flows,
        }
    )
    risks = [
        (
            name,
            (columns[f"violation_steps:{name}"] > 0).mean(),
            columns[f"violation_hm3:{name}"].mean(),
        )
        for name in codec.names["violation_hm3"]
    ]
    if "shortfall_mwh" in columns:
        risks.append(("energy shortfall", (columns["shortfall_mwh"] > 0).mean(), np.nan))
    shown = replace(timeline, first=episodes.step, steps=steps)
    return Outlook(
        releases,
        pd.DataFrame(risks, columns=["limit", "chance", "mean_hm3"]),
        paths.transpose(2, 0, 1),
        shown,
    )


def _play(policy: Policy, everyone: Episodes, chosen: Array, steps: int) -> tuple[Array, Array]:
    """Today's settings, and the results (steps, rows, episodes) of following the policy."""
    episodes, batched = everyone.select(chosen), policy.acts_on_batches
    shape, requests, results = (len(chosen),) * batched + (len(policy.codec.controls),), [], []
    policy.reset()
    for _ in range(steps):
        observations = episodes.observe()
        requests.append(
            episodes.codec.requests(policy.act(observations if batched else observations[0]), shape)
        )
        results.append(episodes.advance(requests[-1]))
    return requests[0][:, 0], np.array(results)

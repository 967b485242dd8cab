"""Today's decision, and what may follow it: a case put in the state that a real river is in.

The outlook does not stop where the case's calendar does. The next episode then begins from the
state that each future has reached, as in a continuous run of a record.
"""

import datetime as dt
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from evaluation.engine.workers import Parcel, progress_bars, run_all
from evaluation.results.metrics import Tally
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.market import MAX_STEPS
from hydro_env.fitting.resampling import check_clock, check_resolution, clean, step_means
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Trace, acting
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.replay import Leg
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
    """`paths` are results (scenarios, steps, rows), through the steps of all the `legs`."""

    releases: pd.DataFrame
    risks: pd.DataFrame
    paths: Array
    legs: list[Leg]

    @property
    def timeline(self) -> Timeline:
        """The steps from today on."""
        first = self.legs[0]
        today = first.calendar.local_edges[first.numbers.start].item()
        return replace(first.calendar, start=today, steps=self.paths.shape[1])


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


def legs_ahead(
    case: Case, policy: Policy, date: dt.datetime, steps: int | None
) -> tuple[list[Leg], list[str]]:
    """The coming steps, episode by episode, and notes. By default they cover four weeks.

    Where the case has no prices or inflows for the next episode, that default ends sooner.
    """
    if steps is not None and not 1 <= steps <= MAX_STEPS:
        raise ValueError(f"steps must be from 1 to {MAX_STEPS:,}, not {steps}")
    left = steps or max(math.ceil(_WEEKS_DAYS / case.calendar.step.days), _LEAST_STEPS)
    timeline, first = place_in_season(case, date)
    legs = [Leg(timeline, range(timeline.steps)[first : first + left])]
    notes: list[str] = []
    while left := left - len(legs[-1].numbers):
        end = timeline.local_edges[-1].item()
        timeline, first = place_in_season(case, end)
        try:
            case.replace({"calendar.start": timeline.start})
            case_for(case, policy, timeline)
        except ValueError as error:
            why = f"the case's episode ends on {end:%Y-%m-%d}, and no other can follow: {error}"
            if steps:
                raise ValueError(f"cannot look {steps} steps ahead, as {why}") from None
            return legs, [*notes, f"The outlook is cut short, as {why}"]
        legs.append(Leg(timeline, range(timeline.steps)[first : first + left]))
        notes = notes or [
            f"The case's episode ends on {end:%Y-%m-%d}. The policy then begins another, from the "
            "state that it has reached."
        ]
    return legs, notes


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


def look_ahead(
    policy: Policy, episodes: Episodes, legs: list[Leg], seed: int, workers: int
) -> Outlook:
    """Follow the policy through the `futures`, which stand at the start of the first leg."""
    codec, count = episodes.codec, len(episodes.members)
    steps = sum(len(leg.numbers) for leg in legs)
    numbers = 3 * steps * count * codec.layout.result_size
    check_memory(numbers, f"{count:,} futures of {steps:,} steps", "lower --steps or --scenarios")
    parts = np.array_split(np.arange(count), 1 if policy.acts_on_batches else count)
    sent, random = Parcel(policy), np.random.default_rng([seed, 1])
    traces: list[Trace] = []
    with progress_bars(True) as bars:
        for leg in legs:
            if traces:
                episodes = _next_episodes(episodes, traces[-1].states[-1], leg, random)
            shared = sent, Parcel(episodes)
            calls = [(*shared, part, len(leg.numbers)) for part in parts]
            played = bars.track(run_all(_follow, calls, workers), len(parts), description="futures")
            traces.append(Trace(*(np.concatenate(own, -1) for own in zip(*played, strict=True))))
    results = np.concatenate([trace.results for trace in traces])
    releases = _releases(codec, traces[0].requests[0, :, 0], results[0])
    return Outlook(releases, _risks(codec, legs, traces), results.transpose(2, 0, 1), legs)


def _next_episodes(
    ended: Episodes, states: Array, leg: Leg, random: np.random.Generator
) -> Episodes:
    """Each future goes on from its own river's state, with inflows that follow on from its own."""
    timeline, first = leg.calendar, leg.numbers.start
    process = ended.codec.case.process(timeline)
    realisations, model_states = (
        np.repeat(rows[-1:], timeline.steps + 1, axis=0)
        for rows in (ended.realisations, ended.model_states)
    )
    for future, known in enumerate(model_states[first].T):
        forecast = process.forecast(known, first, timeline.steps - first)
        realisations[first + 1 :, :, future] = forecast.sample(1, random)[0]
    drawn = realisations[first + 1 :]
    model_states[first + 1 :] = process.filter(drawn, first, model_states[first])
    state = states.copy()
    episodes = Episodes(ended.codec, timeline, ended.members, state, realisations, model_states)
    episodes.step = first
    return episodes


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


def _risks(codec: Codec, legs: list[Leg], traces: list[Trace]) -> pd.DataFrame:
    """The chance of breaking each limit, and the mean excess."""
    by_leg = []
    for leg, trace in zip(legs, traces, strict=True):
        tally = Tally(codec, leg.calendar, len(trace.scores))
        for step, results in zip(leg.numbers, trace.results, strict=True):
            tally.add(step, results)
        by_leg.append(tally.columns())
    totals, risks = {name: np.sum([own[name] for own in by_leg], 0) for name in by_leg[0]}, []
    for limit in codec.names["violation_hm3"]:
        is_broken = totals[f"violation_steps:{limit}"] > 0
        risks.append((limit, is_broken.mean(), totals[f"violation_hm3:{limit}"].mean()))
    if "shortfall_mwh" in totals:
        risks.append(("energy shortfall", (totals["shortfall_mwh"] > 0).mean(), np.nan))
    return pd.DataFrame(risks, columns=["limit", "chance", "mean_hm3"])

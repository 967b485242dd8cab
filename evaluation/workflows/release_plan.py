"""Today's decision, and what may follow it: a case put in the state that a real river is in.

The outlook does not stop where the case's calendar does. The next episode then begins from the
state that each future has reached, as in a continuous run of a record.
"""

import datetime as dt
import math
from dataclasses import replace
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from evaluation.engine.workers import Parcel, progress_bars, run_all
from evaluation.results.outlook import Outlook
from evaluation.workflows.today import Today
from evaluation.workflows.water_values import water_values_now
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.market import MAX_STEPS
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Trace, acting
from hydro_env.simulator.replay import Leg
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.setup import ForecastSkill
from policies.core.base import Policy

_WEEKS_DAYS, _LEAST_STEPS = 28, 6
MAX_SCENARIOS = 10_000
_HARDLY_KNOWN = 1e-6  # a share of 0 would drop its lead from the state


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


def at_price(case: Case, policy: Policy, legs: list[Leg], price: float) -> Case:
    """A case without a price model, with this price in the coming step."""
    written, step = case.market.price_per_mwh, legs[0].numbers.start
    if written is None or written.dated or policy.is_fitted:
        why = (
            "a saved policy keeps the prices of its fit"
            if policy.is_fitted
            else "the case has no market price, or takes it from a file"
        )
        raise ValueError(f"--price needs a market.price_model here, since {why}")
    if any(step in leg.numbers for leg in legs[1:]):
        raise ValueError(f"with --price, --steps can be {case.calendar.steps} at most")
    prices = written.on(legs[0].calendar)
    prices[step] = price
    return case.replace({"market.price_per_mwh": prices})


def with_skill(case: Case, policy: Policy, skill: ForecastSkill) -> tuple[Case, Case]:
    """The case that the policy knows, and the one that draws the futures, for real forecasts.

    A saved policy keeps the forecast of its fit, so the futures must have as many leads.
    """
    if not policy.is_fitted:
        case = case.replace({"inflows.forecast": skill})
        return case, case
    if not case.inflows.forecast:
        raise ValueError("the policy was saved without inflows.forecast, so it cannot see one")
    shares = zip(case.inflows.forecast.known, chain(skill.known, repeat(0)), strict=False)
    known = [max(real, _HARDLY_KNOWN) * bool(fitted) for fitted, real in shares]
    return case, case.replace({"inflows.forecast.known": known})


def futures(
    codec: Codec, drawing: Case, leg: Leg, state: Array, today: Today, count: int, seed: int
) -> Episodes:
    """Episodes that stand at today's step, and go on as the process of `drawing` does."""
    if not 1 <= count <= MAX_SCENARIOS:
        raise ValueError(f"scenarios must be from 1 to {MAX_SCENARIOS:,}, not {count}")
    known = tuple(rows.repeat(count, 2) for rows in today.known(drawing))
    return _drawn_from(codec, drawing, leg, np.tile(state[:, None], count), known, seed)


def _drawn_from(
    codec: Codec, drawing: Case, leg: Leg, states: Array, known: tuple[Array, ...], seed: Any
) -> Episodes:
    """Episodes at the start of a leg. `known` are the process's rows from the step before it on."""
    timeline, first = leg.calendar, leg.numbers.start
    unseen = first + len(known[0]) - 1
    drawn = drawing.process(timeline).onward(known[1][-1], unseen, timeline.steps - unseen, seed)
    rows = (
        np.concatenate([own[:1].repeat(first, 0), own, new]).copy(order="C")
        for own, new in zip(known, drawn, strict=True)
    )
    episodes = Episodes(codec, timeline, np.arange(states.shape[1]), states.copy(), *rows)
    episodes.step = first
    return episodes


def look_ahead(
    policy: Policy, episodes: Episodes, drawing: Case, legs: list[Leg], seed: int, workers: int
) -> Outlook:
    """Follow the policy through the `futures`, which stand at the start of the first leg."""
    codec, count = episodes.codec, len(episodes.members)
    steps = sum(len(leg.numbers) for leg in legs)
    numbers = 3 * steps * count * codec.layout.result_size
    check_memory(numbers, f"{count:,} futures of {steps:,} steps", "lower --steps or --scenarios")
    parts = np.array_split(np.arange(count), 1 if policy.acts_on_batches else count)
    sent, random = Parcel(policy), np.random.default_rng([seed, 1])
    traces, price = list[Trace](), _price(episodes)
    storages = zip(codec.layout.lakes, episodes.state[:, 0], strict=False)
    lakes = pd.DataFrame(storages, columns=["lake", "storage_hm3"])
    if (values := water_values_now(policy, episodes.observe()[0])) is not None:
        lakes = lakes.merge(values.drop(columns="storage_hm3"), "left", "lake")
    with progress_bars(True) as bars:
        for leg in legs:
            if traces:
                last = episodes.realisations[-1:], episodes.model_states[-1:]
                episodes = _drawn_from(codec, drawing, leg, traces[-1].states[-1], last, random)
            shared = sent, Parcel(episodes)
            calls = [(*shared, part, len(leg.numbers)) for part in parts]
            played = bars.track(run_all(_follow, calls, workers), len(parts), description="futures")
            traces.append(Trace(*(np.concatenate(own, -1) for own in zip(*played, strict=True))))
    return Outlook.of(codec, legs, traces, price, lakes)


def _follow(policy: Policy, episodes: Episodes, chosen: Array, steps: int) -> Trace:
    policy.reset()
    return episodes.select(chosen).trace(acting(policy.act, policy.acts_on_batches), steps)


def _price(episodes: Episodes) -> float | None:
    """That of the coming step, on a market."""
    case, step = episodes.codec.case, episodes.step
    if case.market.price_per_mwh is None:
        return None
    if case.market.price_model:
        return episodes.codec.decode(episodes.observe()[0]).price_per_mwh
    return float(case.market.price_per_mwh.on(episodes.timeline)[step])

"""Replaying a record: how each year begins, and all the years laid end to end as one episode.

In a continuous run the river is simulated once, from the first year to the last, as an ordinary
case with a long calendar. So its whole state carries over, and the final value is paid once.
Rewards are not discounted, since the last years would then count for nothing.

A policy is fitted for the case's own calendar, so it is shown that calendar anew every year. Where
a year has more steps than the calendar (a leap day, a 53rd week), the calendar's last steps are
used twice, with their prices and limits. No recorded water is skipped.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.checks import check_case
from hydro_env.case.dated_series import Place, changed_parts
from hydro_env.case.market import MAX_STEPS, Calendar
from hydro_env.schedule import Schedule
from hydro_env.simulator.clock import episode_clock
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Future
from hydro_env.simulator.layout import Layout
from hydro_env.spec import unknown
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.empirical import Record, ResampledYears, Year, covers_a_year

# A real lake can stand a little above its nominal capacity. Further above, the unit is wrong.
_MOST_SURCHARGE = 0.1
_LARGE_LAKE = 0.5  # of an episode's inflow


def large_lakes(case: Case) -> dict[str, float]:
    """The reservoirs that carry much water from one episode into the next, if one can follow.

    With those above it, each holds over half an episode's inflow. Given is how many years' inflow.
    """
    if not covers_a_year(timeline := case.calendar.timeline):
        return {}
    codec, found = Codec(case), {}
    layout, years = codec.layout, max(timeline.steps / timeline.step.per_year, 1)
    live_hm3 = {name: x.capacity_hm3 - x.minimum_hm3 for name, x in case.reservoirs.items()}
    above = {node: {node} for node in layout.order}
    for node in layout.order:
        leaving = [n for n in case.links if layout.source(n) == node and n not in case.pumps]
        for below in filter(None, (case.links[name].to for name in leaving)):
            above[below] |= above[node]
        yearly_hm3 = sum(codec.mean_flows_m3s[name] for name in leaving) * 365.25 * 0.0864
        held_hm3 = sum(size for name, size in live_hm3.items() if name in above[node])
        if node in live_hm3 and held_hm3 > _LARGE_LAKE * years * yearly_hm3 > 0:
            found[node] = held_hm3 / yearly_hm3
    return found


def calendar_of(case: Case, year: Year) -> Timeline:
    """The case's calendar in a recorded year.

    Years at the same place in the leap cycle share one calendar, and so its tables, unless the
    case's prices or limits differ from year to year.
    """
    own = case.calendar.timeline
    real = replace(own, start=year.start)
    if case.follows_years:
        return real
    like_year = own.start.year + (year.start.year - own.start.year) % 4
    shared = replace(own, start=own.start.replace(year=like_year))
    ours, theirs = (np.diff(t.edges.astype("datetime64[M]")) for t in (shared, real))
    is_alike = np.array_equal(ours, theirs) and np.array_equal(shared.seconds, real.seconds)
    return shared if is_alike else real


def warmed_up(case: Case, calendar: Timeline, past: Array, flows: Array) -> tuple[Array, Array]:
    """An episode's rows of flows and of the inflow model's state, which has seen the `past`.

    `past` and `flows` have the shape (steps, sites).
    """
    process = case.process(calendar)
    if len(past) and process.state_size:
        with_past = replace(calendar, first=1 - len(past), steps=calendar.steps + len(past))
        process = case.process(with_past)
    else:
        past = past[-1:] if len(past) else process.usual_flows[:1]
    history = np.vstack([past, flows])[..., None]
    from_the_eve = slice(len(past) - 1, None)
    return history[from_the_eve], process.filter(history, -1)[from_the_eve]


def starting_state(layout: Layout, year: Year) -> Array:
    """The case's initial state with the year's recorded storages. An overfull lake starts full."""
    state = layout.initial_state(calendar_of(layout.case, year))
    for name, storage in year.initial_hm3.items():
        if name not in layout.lakes:
            raise ValueError(f"storage_hm3: {unknown('reservoir or pond', name, layout.lakes)}")
        lake = layout.lakes[name]
        if storage > (1 + _MOST_SURCHARGE) * lake.capacity_hm3 and not lake.flood:
            raise ValueError(
                f"the storage of {name} must be from 0 to {lake.capacity_hm3:g} hm3, but "
                f"{storage:g} is recorded before {year.start:%Y-%m-%d}; check the storages' unit "
                "and the lake's capacity"
            )
        state[layout.nodes[name]] = storage if lake.flood else min(storage, lake.capacity_hm3)
    return state


@dataclass(frozen=True)
class Leg:
    """Steps that a policy plays after one reset: `numbers` are their places on its calendar."""

    calendar: Timeline
    numbers: range


class Span:
    """The first `count` years of a continuous record.

    Attributes:
        case, codec: The long case, whose inflow model is the record itself.
        periods: Each year's steps on their real dates.
        legs: For each year, what a policy is shown: one leg, or two if the year is long.
    """

    def __init__(self, yearly: Codec, record: Record, count: int) -> None:
        self.years, self._yearly = record.years[:count], yearly
        self.periods = tuple(record.periods(yearly.timeline)[:count])
        self.legs = [
            _legs(calendar_of(yearly.case, year), period.steps)
            for year, period in zip(self.years, self.periods, strict=True)
        ]
        every_leg = [leg for legs in self.legs for leg in legs]
        calendar = _long_calendar(yearly.case, self.periods)
        pasts, recorded = zip(
            *(record.stretch(year, yearly.timeline) for year in self.years), strict=True
        )
        flows = same_volumes(np.vstack(recorded), self.periods, calendar.timeline)
        self.case = _long_case(yearly.case, calendar, every_leg, flows)
        self.codec = Codec(self.case)
        self._state = starting_state(yearly.layout, self.years[0])[:, None]
        self._flows, self._model_states = _filtered(yearly.case, every_leg, pasts[0], flows)
        self._clock = _yearly_clock(yearly.case, every_leg)

    def year_by_year(self, count: int = 1) -> Episodes:
        """Copies of the run, with the observations and actions of the case that policies know."""
        arrays = (self._state, self._flows, self._model_states)
        copies = (np.repeat(array, count, axis=-1) for array in arrays)
        run = _YearByYear(self.codec, self.codec.timeline, np.arange(count), *copies)
        run.show_as(self._yearly, self._clock)
        return run

    def at_once(self) -> Episodes:
        """The run as an ordinary episode of the long case."""
        arrays = self._state.copy(), self._flows.copy(), self._model_states[:, :0].copy()
        return Episodes(self.codec, self.codec.timeline, np.arange(1), *arrays)

    def future(self) -> Future:
        """All of the run, for a policy that was fitted to the long case and may know it."""
        return replace(self.at_once().future(0), periods=self.periods)


class _YearByYear(Episodes):
    def show_as(self, codec: Codec, clock: Array) -> None:
        """Keep the long case's physics, but observe and act through this codec and clock."""
        self.codec, self._clock = codec, clock

    def with_new_future(self, seed: int) -> Episodes:
        """The rest of the present year, as an episode of the yearly case with a drawn future."""
        step, timeline = self.codec.locate(self.observe()[0])
        step = timeline.steps if self.finished else step
        seen = self.seen
        flows, states = (
            np.repeat(x[[seen]], timeline.steps + 1, 0)
            for x in (self.realisations, self.model_states)
        )
        year = Episodes(self.codec, timeline, self.members, self.state, flows, states)
        year.step = step
        return year.with_new_future(seed)

    def future(self, index: int, start: Any = None) -> Future:
        raise ValueError(
            "the future of a continuous record spans all its years, which a policy fitted for one "
            "year cannot plan; score the oracle with evaluation.compare, which refits it for them"
        )


def same_volumes(flows: Array, periods: tuple[Timeline, ...], timeline: Timeline) -> Array:
    """Flows (steps, columns) of real periods, scaled to carry the same water in these steps.

    The lengths differ only in the Februaries that follow a year that was left out.
    """
    real_seconds = np.concatenate([period.seconds for period in periods])
    return flows * (real_seconds / timeline.seconds)[:, None]


def _legs(calendar: Timeline, steps: int) -> list[Leg]:
    legs = [Leg(calendar, range(min(steps, calendar.steps)))]
    if (extra := steps - calendar.steps) > 0:
        legs.append(Leg(calendar, range(calendar.steps - extra, calendar.steps)))
    return legs


def _long_calendar(case: Case, periods: tuple[Timeline, ...]) -> Calendar:
    steps = sum(period.steps for period in periods)
    if steps > MAX_STEPS:
        raise ValueError(
            f"a continuous run of {len(periods)} years has {steps:,} steps, over the limit of "
            f"{MAX_STEPS:,}; score fewer years, or take longer steps"
        )
    return case.calendar.model_copy(update={"start": periods[0].start, "steps": steps})


def _long_case(case: Case, calendar: Calendar, legs: list[Leg], flows: Array) -> Case:
    def end_to_end(place: Place, part: Any) -> Any:
        if not isinstance(part, Schedule) or part.kind == "constant":
            return part
        yearly = {shown: part.on(shown) for shown in {leg.calendar for leg in legs}}
        joined = Schedule.parse(np.concatenate([yearly[leg.calendar][leg.numbers] for leg in legs]))
        if place[0] != "market":
            return joined
        finer = {shown: part.within(shown) for shown in yearly}
        parts = tuple(tuple(finer[leg.calendar][n]) for leg in legs for n in leg.numbers)
        return replace(joined, parts=parts)

    by_site = dict(zip(case.inflows.shares, flows.T.tolist(), strict=True))
    known = ResampledYears(years=(Year(start=calendar.start, flows_m3s=by_site),))
    changes = {
        "calendar": calendar,
        "market": case.market.model_copy(update={"discount": 1.0, "discount_per_year": None}),
        "inflows": case.inflows.model_copy(update={"model": known, "forecast": None}),
    }
    long: Case = changed_parts(case.model_copy(update=changes), end_to_end)
    check_case(long)
    return long


def _filtered(case: Case, legs: list[Leg], past: Array, flows: Array) -> tuple[Array, Array]:
    """The rows of flows and of the inflow model's state, which each leg takes from the last."""
    eve, state_on_the_eve = warmed_up(case, legs[0].calendar, past, flows[:0])
    states, first = [state_on_the_eve], 0
    for leg in legs:
        own = flows[first : first + len(leg.numbers), :, None]
        process = case.process(leg.calendar)
        states.append(process.filter(own, leg.numbers.start, states[-1][-1].copy()))
        first += len(own)
    return np.concatenate([eve, flows[..., None]]), np.concatenate(states)


def _yearly_clock(case: Case, legs: list[Leg]) -> Array:
    """The observation's time entries in each step of the run, and at its end."""
    clocks = [episode_clock(leg.calendar, case) for leg in legs]
    shown = [clock[leg.numbers] for clock, leg in zip(clocks, legs, strict=True)]
    return np.vstack([*shown, clocks[-1][legs[-1].numbers.stop]])

"""Changing a case's step without changing its problem.

What the case counts per step was meant for its former step, and so is converted: to its key per
unit of time, or else to the values of the new steps. A key that is set together with the step is
meant for the new one, and stays.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from hydro_env.case.curves import FloodDamage
from hydro_env.case.dated_series import Place, changed_parts, dotted
from hydro_env.case.limits import HM3_PER_M3S_DAY, FlowLimits, StorageLimits
from hydro_env.case.market import Market
from hydro_env.case.river import Channel, River, arrivals
from hydro_env.schedule import Schedule, means_between
from hydro_env.spec import PER_TIME, Spec, standard_key
from hydro_env.timeline import Step, Timeline
from hydro_env.uncertainty.markets import Markov
from hydro_env.uncertainty.setup import ForecastSkill


def from_step(river: River, former: Step, changed: Iterable[str]) -> River:
    """Convert what a river, whose calendar is the new one, still counts by the former step."""
    timeline = river.calendar.timeline
    given = [f"{standard_key(key)[0]}." for key in changed]

    def is_given(place: Place) -> bool:
        own = f"{dotted(place)}."
        return any(own.startswith(key) or key.startswith(own) for key in given)

    def convert(place: Place, part: Any) -> Any:
        if isinstance(part, ForecastSkill) and not is_given(place):
            raise ValueError(_set_too(dotted((*place, "known")), former))
        is_list = isinstance(part, Schedule) and part.kind == "series" and not part.dated
        if is_list and not is_given(place):
            return _averaged(part, former, timeline, dotted(place))
        if isinstance(part, Markov) and not is_given((*place, "transition")):
            raise ValueError(_set_too(dotted((*place, "transition")), former))
        if not isinstance(part, Market | StorageLimits | FlowLimits | FloodDamage | Channel):
            return part
        old = {key: value for key, value in part if value and not is_given((*place, key))}
        if "in_transit_hm3" in old:
            raise ValueError(_set_too(dotted((*place, "in_transit_hm3")), former))
        old = {k: value for k, value in old.items() if not getattr(part, PER_TIME.get(k, ""), 0)}
        return part.model_copy(update=_converted(part, old, former, timeline.step))

    converted: River = changed_parts(river, convert)
    return converted


def _converted(part: Spec, old: dict[str, Any], former: Step, step: Step) -> dict[str, Any]:
    """What takes the place of a table's `old` keys."""
    new: dict[str, Any] = {}
    if isinstance(part, FlowLimits):
        price = old.pop("price_per_hm3", None)  # of a volume that passes, whatever the step
        if price and not part.ramp_price_per_m3s and any(key.startswith("ramp") for key in old):
            new["ramp_price_per_m3s"] = price.scaled(former.days * HM3_PER_M3S_DAY)
    for key in old.keys() & PER_TIME.keys():
        value = old[key]
        if key == "discount":
            new[key] = value ** (step.days / former.days)
        elif key == "travel_fractions":
            new |= _travel(value, former, step)
        elif key == "damage":
            new |= {key: None, PER_TIME[key]: tuple(damage / former.days for damage in value)}
        else:
            new |= {key: None, PER_TIME[key]: value.scaled(1 / former.days)}
    return new


def _travel(fractions: tuple[float, ...], former: Step, step: Step) -> dict[str, Any]:
    """Arrivals in one step, or in two in a row, are those of a single travel time."""
    shares = {lag: share for lag, share in enumerate(fractions) if share}
    by_days = [(lag * former.days, share) for lag, share in shares.items()]
    if max(shares) and max(shares) - min(shares) <= 1:
        return {"travel_days": math.fsum(days * share for days, share in by_days)}
    return {"travel_fractions": arrivals(by_days, step)}


def _averaged(series: Schedule, former: Step, timeline: Timeline, key: str) -> Schedule:
    listed = replace(timeline, step=former, steps=len(series.values))
    if listed.edges[0] > timeline.edges[0] or listed.edges[-1] < timeline.edges[-1]:
        raise ValueError(f"{_set_too(key, former)}, as they end before the calendar does")
    return Schedule.parse(
        means_between(series.on(listed)[:, None], listed.edges, timeline.edges)[:, 0]
    )


def _set_too(key: str, former: Step) -> str:
    return f"{key}: its values are for steps of {former}; set it together with calendar.step"

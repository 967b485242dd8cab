"""What varies within an episode, declared once: the kinds of state, and the random series.

    state, reward = step(state, requests, realisation)

Actions move the state. A step's realisation holds one value of each random series, which no action
moves. Observations, scalings, the stage model's columns, tables of water values and learners all
take their sizes, ranges, scales and names from the two lists below.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.licences import LicenceYears
from hydro_env.case.river import Channel, Demand, Link, first_lake
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.joint import LOAD_FACTOR as LOAD_FACTOR
from hydro_env.uncertainty.joint import PRICE_FACTOR as PRICE_FACTOR
from hydro_env.uncertainty.joint import PRICE_SHIFT as PRICE_SHIFT

STORAGE, IN_TRANSIT, LAST_FLOW, LICENCE_USED = (
    "storage_hm3",
    "in_transit_hm3",
    "last_flow_m3s",
    "licence_used_hm3",
)
UNITS = "units"
# A random series sets an inflow, or is the value of a market series, or only brings news of one.
INFLOW, NEWS = "inflow_m3s", "news"


@dataclass(frozen=True)
class StatePart:
    """The entries of the state that one element has of one quantity.

    Attributes:
        initial: Its entries at the start, and so its size.
        low, high: The range in which operation keeps them.
        scale: The value that an observation shows as 1. Without it, that is the element's mean
            flow, or the volume that this passes in `days`.
        lake: The lake whose final value its water earns, if it is water.
        hm3: The volume that one unit of it stands for.
    """

    quantity: str
    element: str
    initial: tuple[float, ...]
    low: float = 0.0
    high: float = np.inf
    scale: float | None = None
    days: float | None = None
    lake: str | None = None
    hm3: float = 1.0

    @property
    def name(self) -> str:
        return f"{self.quantity}:{self.element}"


def declare_state(case: Case, timeline: Timeline | None = None) -> Iterator[StatePart]:
    """In the order of the state. Storages come first, so a lake's row is also its node's."""
    hm3_per_m3s = case.calendar.step.days * 0.0864
    channels = {name: link for name, link in case.links.items() if isinstance(link, Channel)}
    for name, lake in case.lakes.items():
        top = np.inf if lake.flood else lake.capacity_hm3
        initial = (lake.initial_hm3,)
        yield StatePart(STORAGE, name, initial, lake.minimum_hm3, top, lake.capacity_hm3, lake=name)
    for name, channel in channels.items():
        if channel.lags:  # an entry for each step in which water is still due
            due, below = _due_at_start(channel, case), first_lake(case, channel.to)
            yield StatePart(IN_TRANSIT, name, due, days=case.calendar.step.days, lake=below)
    for name, channel in channels.items():
        if channel.limits and channel.limits.ramps:
            yield StatePart(LAST_FLOW, name, (channel.initial_flow_m3s or 0.0,), hm3=hm3_per_m3s)
    for name, link in case.links.items():
        if licence := link.volume_limit:
            years = LicenceYears(licence, timeline or case.calendar.timeline)
            used, cap = years.used_at_start_hm3, licence.counted_hm3
            yield StatePart(LICENCE_USED, name, (used,), high=cap, scale=cap or 1.0)
    for name, machine in case.machines.items():  # how many run, are held on, and are held off
        held, most = (0.0,) * sum(machine.held_steps(case.calendar.step)), machine.units or 1
        yield StatePart(UNITS, name, (machine.initial_units or 0, *held), high=most, scale=most)


@dataclass(frozen=True)
class Series:
    """One random series of the case's process. `quantity` says what it sets in a step."""

    quantity: str
    element: str
    can_be_negative: bool = False

    @property
    def name(self) -> str:
        return f"{self.quantity}:{self.element}"


def declare_series(case: Case) -> Iterator[Series]:
    """In the order of `Case.process`. Inflows come first."""
    models = (case.inflows.model, case.inflows.source)
    is_signed = any(model.can_be_negative for model in models if model)
    for site in case.inflows.shares:
        yield Series(INFLOW, site, is_signed)
    for own in case.process().markets if case.market_models else ():
        yield Series(own.quantity, own.element, can_be_negative=True)
        for number in range(1, own.series.stop - own.row):
            yield Series(NEWS, f"{own.name}.{number}", can_be_negative=True)


def _due_at_start(channel: Channel, case: Case) -> tuple[float, ...]:
    """Unless a link lists its water in transit, its initial flow has run steadily until now."""
    still_due = np.cumsum(channel.travel_fractions[:0:-1])[::-1]
    steady = (channel.initial_flow_m3s or 0.0) * (case.calendar.step.days * 0.0864) * still_due
    arriving = arriving_share(channel, case.calendar.timeline)[0]
    return tuple(channel.in_transit_hm3 or steady * arriving)


def arriving_share(link: Link | Channel, timeline: Timeline) -> Array:
    """In each step, the share of a link's flow that is neither lost nor consumed on its way."""
    if isinstance(link, Demand) and link.return_fraction:
        return link.return_fraction.on(timeline)
    if isinstance(link, Channel) and link.loss_fraction:
        return 1 - link.loss_fraction.on(timeline)
    return np.ones(timeline.steps)

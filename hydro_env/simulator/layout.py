"""Where each quantity of a river sits in the state, the action and the results of a step."""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.curves import FloodDamage, Turbine
from hydro_env.case.elements import Channel, Demand, Link
from hydro_env.case.river import downstream_order, first_lake
from hydro_env.schedule import ONE, Schedule
from hydro_env.timeline import Timeline

REWARD_PARTS = ("revenue", "flood", "shortage", "spill", "limits", "final_value")
# Row 0 of the results is the reward, and its parts follow.
REWARD, REVENUE, FLOOD, SHORTAGE, SPILL, LIMITS, FINAL_VALUE = range(len(REWARD_PARTS) + 1)
# A float32 observation is right to about this share of a lake's capacity.
ROUNDING = 2e-7


@dataclass(frozen=True)
class Limit:
    """A priced limit on one lake's storage, or on one link's flow or volume since a reset."""

    element: str
    kind: str
    bound: Schedule
    price: Schedule
    damage: FloodDamage | None = None

    @property
    def name(self) -> str:
        return f"{self.element}.{self.kind}"

    @property
    def on_storage(self) -> bool:
        return self.kind in ("min_storage", "max_storage", "flood")

    @property
    def on_volume(self) -> bool:
        return self.kind in ("min_volume", "max_volume")

    @property
    def is_ramp(self) -> bool:
        return self.kind.startswith("ramp")

    @property
    def sign(self) -> int:
        """+1 where too much breaks the limit, and -1 where too little does."""
        return 1 if self.kind.startswith("max") or self.kind in ("flood", "ramp_up") else -1

    @property
    def part(self) -> int:
        return {"flood": FLOOD, "shortage": SHORTAGE}.get(self.kind, LIMITS)


class Layout:
    """The names behind the rows of the simulator's arrays.

    The state holds the storages, then each link's water in transit by the step it is due, then the
    last flow of each link that has a ramp limit, then the volume used of each licence.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.lakes, self.links = case.lakes, case.links
        self.nodes = {name: index for index, name in enumerate((*self.lakes, *case.reaches))}
        self.channels = {n: link for n, link in self.links.items() if isinstance(link, Channel)}
        self.volume_limits = {n: x.volume_limit for n, x in self.links.items() if x.volume_limit}
        self.limits = self._limits()
        # A lake's first outlet takes its overflow, and a pond's also holds its target.
        outlets = reversed(case.outlets.items())
        self.main_outlet = {x.source: n for n, x in outlets if x.source in self.lakes}
        self.closed_lakes = [name for name in self.lakes if name not in self.main_outlet]
        self.target_outlets = {self.main_outlet[pond]: pond for pond in case.ponds}
        supplies = [name for name, demand in case.demands.items() if demand.source in self.lakes]
        self.controls = (*case.outlets, *case.pumps, *supplies)
        self.order = downstream_order(case)
        self.served = self._order_of_service()
        # These lift from a reach to a lake above it, which has by then made its releases.
        self.late_pumps = [
            name
            for name, pump in case.pumps.items()
            if pump.source in case.reaches
            and self.order.index(pump.to) < self.order.index(pump.source)
        ]

        self.transit: dict[str, slice] = {}
        size = len(self.lakes)
        for name, channel in self.channels.items():
            if channel.lags:
                self.transit[name] = slice(size, size + channel.lags)
                size += channel.lags
        ramped = [name for name, c in self.channels.items() if c.limits and c.limits.has_ramp]
        self.last_flow = {name: size + index for index, name in enumerate(ramped)}
        size += len(ramped)
        self.licences = {name: size + index for index, name in enumerate(self.volume_limits)}
        self.state_size = size + len(self.licences)

        self.names: dict[str, tuple[str, ...]] = {
            "inflow_m3s": tuple(case.inflows.shares),
            "storage_hm3": tuple(self.lakes),
            "flow_m3s": tuple(self.links),
            "spill_hm3": (*case.outlets, *(f"{lake}.overflow" for lake in self.closed_lakes)),
            "energy_mwh": (*case.outlets, *case.pumps),
            "evaporation_hm3": tuple(self.lakes),
            "violation_hm3": tuple(limit.name for limit in self.limits),
            "adjustment_hm3": self.controls,
        }
        if self.licences:
            self.names["licence_used_hm3"] = tuple(self.licences)
        if grid := case.grid:
            self.names |= {"thermal_mwh": tuple(grid.thermal), "transfer_mwh": tuple(grid.links)}
            self.names |= dict.fromkeys(("unserved_mwh", "surplus_mwh"), tuple(grid.zones))
        self.blocks: dict[str, slice] = {}
        self.rows: dict[str, dict[str, int]] = {}
        size = FINAL_VALUE + 1
        for quantity, names in self.names.items():
            self.blocks[quantity] = slice(size, size + len(names))
            self.rows[quantity] = {name: size + index for index, name in enumerate(names)}
            size += len(names)
        self.result_size = size

    def source(self, link: str) -> str:
        """The node that a link drains. A reach drains itself."""
        return getattr(self.links[link], "source", link)

    def turbines_of(self, node: str) -> list[Turbine]:
        """Those of the outlets that drain a node."""
        return [x.turbine for x in self.case.outlets_from(node).values() if x.turbine]

    def lake_below(self, link: str) -> str | None:
        """The first lake that a link's water reaches: where its water in transit is valued."""
        return first_lake(self.case, self.links[link].to)

    def within_range(self, state: Array) -> Array:
        """A decoded state: float32 can put a lake a hair beyond its capacity or its minimum."""
        state = state.copy()
        for index, lake in enumerate(self.lakes.values()):
            if state[index] >= lake.minimum_hm3 - ROUNDING * lake.capacity_hm3:
                top = np.inf if lake.flood else lake.capacity_hm3
                state[index] = min(max(state[index], lake.minimum_hm3), top)
        for name, row in self.licences.items():
            state[row] = min(state[row], self.volume_limits[name].counted_hm3)
        return state

    def initial_state(self) -> Array:
        """Unless a link lists its water in transit, its initial flow has run steadily until now."""
        state = np.zeros(self.state_size)
        state[: len(self.lakes)] = [lake.initial_hm3 for lake in self.lakes.values()]
        hm3_per_m3s = self.case.calendar.step.days * 0.0864
        for name, rows in self.transit.items():
            channel = self.channels[name]
            still_due = np.cumsum(channel.travel_fractions[:0:-1])[::-1]
            steady = (channel.initial_flow_m3s or 0.0) * hm3_per_m3s * still_due
            arriving = arriving_share(channel, self.case.calendar.timeline)[0]
            state[rows] = channel.in_transit_hm3 or steady * arriving
        for name, row in self.last_flow.items():
            state[row] = self.channels[name].initial_flow_m3s
        for name, licence in self.volume_limits.items():
            state[self.licences[name]] = min(licence.used_hm3, licence.counted_hm3)
        return state

    def _order_of_service(self) -> dict[str, list[str]]:
        """The links that share each node's water, first served first.

        Demands come before outlets, and those before a reach's pumps. What passes on the rest comes
        last. A lake's pumps are not listed, as they lift before anything else moves.
        """
        case = self.case
        releases = [name for name in case.outlets if name not in self.target_outlets]
        pumps = [name for name, pump in case.pumps.items() if pump.source in case.reaches]
        served: dict[str, list[str]] = {node: [] for node in self.nodes}
        for name in (*case.demands, *releases, *pumps, *self.target_outlets, *case.reaches):
            served[self.source(name)].append(name)
        return served

    def _limits(self) -> list[Limit]:
        limits = []
        for name, lake in self.lakes.items():
            if lake.flood:
                capacity = Schedule.parse(lake.capacity_hm3)
                limits.append(Limit(name, "flood", capacity, ONE, lake.flood))
            if levels := lake.limits:
                bounds = {"min_storage": levels.min_hm3, "max_storage": levels.max_hm3}
                limits += [Limit(name, k, b, levels.price_per_hm3) for k, b in bounds.items() if b]
        for name, channel in self.channels.items():
            if flows := channel.limits:
                bounds = {"min_flow": flows.min_m3s, "max_flow": flows.max_m3s}
                bounds |= {"ramp_up": flows.ramp_up_m3s, "ramp_down": flows.ramp_down_m3s}
                limits += [Limit(name, k, b, flows.price_per_hm3) for k, b in bounds.items() if b]
        for name, demand in self.case.demands.items():
            limits.append(Limit(name, "shortage", demand.flow_m3s, demand.shortage_price_per_hm3))
        for name, licence in self.volume_limits.items():
            price = Schedule.parse(licence.price_per_hm3)
            for kind, volume in (("min_volume", licence.min_hm3), ("max_volume", licence.max_hm3)):
                if volume is not None:
                    limits.append(Limit(name, kind, Schedule.parse(volume), price))
        return limits


def arriving_share(link: Link, timeline: Timeline) -> Array:
    """In each step, the share of a link's flow that is neither lost nor consumed on its way."""
    if isinstance(link, Demand) and link.return_fraction:
        return link.return_fraction.on(timeline)
    if isinstance(link, Channel) and link.loss_fraction:
        return 1 - link.loss_fraction.on(timeline)
    return np.ones(timeline.steps)

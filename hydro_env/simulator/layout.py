"""Where each quantity of a river sits in the state, the action and the results of a step."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.curves import FloodDamage
from hydro_env.case.elements import Channel
from hydro_env.schedule import ONE, Schedule

REWARD_PARTS = ("revenue", "flood", "shortage", "spill", "limits", "final_value")
# Row 0 of the results is the reward, and its parts follow.
REWARD, REVENUE, FLOOD, SHORTAGE, SPILL, LIMITS, FINAL_VALUE = range(len(REWARD_PARTS) + 1)


@dataclass(frozen=True)
class Limit:
    """A priced limit on one lake's storage or one link's flow."""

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
    def is_ramp(self) -> bool:
        return self.kind.startswith("ramp")

    @property
    def sign(self) -> int:
        """+1 where too much breaks the limit, and -1 where too little does."""
        return 1 if self.kind in ("max_storage", "flood", "max_flow", "ramp_up") else -1

    @property
    def part(self) -> int:
        return {"flood": FLOOD, "shortage": SHORTAGE}.get(self.kind, LIMITS)


class Layout:
    """The names behind the rows of the simulator's arrays.

    The state holds the storages, then each link's water in transit by the step it is due, then the
    last flow of each link that has a ramp limit.
    """

    def __init__(self, case: Case) -> None:
        self.case = case
        self.lakes, self.links = case.lakes, case.links
        self.nodes = {name: index for index, name in enumerate((*self.lakes, *case.reaches))}
        self.channels = {n: link for n, link in self.links.items() if isinstance(link, Channel)}
        self.limits = _limits(case, self.channels)
        # A lake's first outlet takes its overflow, and a pond's also holds its target.
        self.main_outlet = {outlet.source: n for n, outlet in reversed(case.outlets.items())}
        self.target_outlets = {self.main_outlet[pond]: pond for pond in case.ponds}
        supplies = [name for name, demand in case.demands.items() if demand.source in self.lakes]
        self.controls = (*case.outlets, *case.pumps, *supplies)

        self.transit: dict[str, slice] = {}
        size = len(self.lakes)
        for name, channel in self.channels.items():
            if channel.lags:
                self.transit[name] = slice(size, size + channel.lags)
                size += channel.lags
        ramped = [name for name, c in self.channels.items() if c.limits and c.limits.has_ramp]
        self.last_flow = {name: size + index for index, name in enumerate(ramped)}
        self.state_size = size + len(ramped)

        self.names: dict[str, tuple[str, ...]] = {
            "inflow_m3s": tuple(case.inflows.shares),
            "storage_hm3": tuple(self.lakes),
            "flow_m3s": tuple(self.links),
            "spill_hm3": tuple(case.outlets),
            "energy_mwh": (*case.outlets, *case.pumps),
            "evaporation_hm3": tuple(self.lakes),
            "violation_hm3": tuple(limit.name for limit in self.limits),
            "adjustment_hm3": self.controls,
        }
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

    def lake_below(self, link: str) -> str | None:
        """The first lake that a link's water reaches: where its water in transit is valued."""
        node = self.channels[link].to
        while node is not None and node not in self.lakes:
            node = self.case.reaches[node].to
        return node

    def within_range(self, state: Array) -> Array:
        """A decoded state: float32 can put a full or an empty lake a hair outside its range."""
        state = state.copy()
        for index, lake in enumerate(self.lakes.values()):
            top = np.inf if lake.flood else lake.capacity_hm3
            state[index] = min(max(state[index], lake.minimum_hm3), top)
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
            state[rows] = channel.in_transit_hm3 or steady
        for name, row in self.last_flow.items():
            state[row] = self.channels[name].initial_flow_m3s
        return state


def _limits(case: Case, channels: Mapping[str, Channel]) -> list[Limit]:
    limits = []
    for name, lake in case.lakes.items():
        if lake.flood:
            limits.append(Limit(name, "flood", Schedule.parse(lake.capacity_hm3), ONE, lake.flood))
        if levels := lake.limits:
            bounds = {"min_storage": levels.min_hm3, "max_storage": levels.max_hm3}
            limits += [Limit(name, k, b, levels.price_per_hm3) for k, b in bounds.items() if b]
    for name, channel in channels.items():
        if flows := channel.limits:
            bounds = {"min_flow": flows.min_m3s, "max_flow": flows.max_m3s}
            bounds |= {"ramp_up": flows.ramp_up_m3s, "ramp_down": flows.ramp_down_m3s}
            limits += [Limit(name, k, b, flows.price_per_hm3) for k, b in bounds.items() if b]
    for name, demand in case.demands.items():
        limits.append(Limit(name, "shortage", demand.flow_m3s, demand.shortage_price_per_hm3))
    return limits

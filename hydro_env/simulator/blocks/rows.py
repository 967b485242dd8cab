"""The rows that shift a step's water between its blocks, in the simulator and in the stage model.

A link that passes the volume V in a step, and v_b in a block with the share s_b of the hours, has

    change_b = v_b - s_b V,    and the changes sum to the round trips r that go through the link.

A round trip is water that a pump lifts in one block and that comes back in another. It moves no
storage, so no action has to ask for it. A reach passes its changes on. A small lake takes them up:

    0 <= offset + (its gain in the blocks up to k) / fillings_k <= room,    for every k.

The offset is free, as a step may begin anywhere in the cycle. Even running meets every row.
"""

from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.curves import flow_knots
from hydro_env.case.river import Outlet
from hydro_env.simulator.algebra import Draft, Linear, Number, total
from hydro_env.simulator.blocks.cycle import Cycle
from hydro_env.simulator.blocks.sales import balance_zones, block_terms, energy_costs, sell_energy
from hydro_env.simulator.grid.network import Network, power_planes
from hydro_env.simulator.layout import Limit


class Means(Protocol):
    """A step's volumes, in hm3. They are known to the simulator, and variables of a plan."""

    flow: dict[str, Linear]
    turbined: dict[str, Linear]
    gated: dict[str, Linear]  # what an outlet's gates pass, without its overflow
    openings: dict[str, Linear]  # the most that they could, if they shift and have a curve
    energy: dict[str, Linear]  # the MWh of what runs evenly
    realisation: list[Linear]

    def first_storage(self, lake: str) -> Linear: ...

    def mean_storage(self, lake: str | None) -> Linear: ...

    def block_mwh(self, outlet: str, segments: list[Linear], block: int) -> Linear:
        """What a turbine makes of these volumes in the segments of its curve."""


class Shifts:
    """Writes its rows into a draft. Its lists have an entry for each block.

    Attributes:
        changes: For each link.
        energy: For each outlet and pump, in MWh.
        trips: For each link, the volume of the round trips through it.
        bypassed: For each outlet, what its gates take over from its turbine.
        violations: For each limit on a flow that shifts, the volume in each tier beyond it.
        costs: What the machines cost to run.
        prices: On a market, what a MWh earns, as the case writes it.
        shortfall: The MWh that a contract lacks, in all blocks. Its rows are written last.
    """

    def __init__(self, draft: Draft, means: Means, cycle: Cycle, network: Network | None) -> None:
        self._draft, self._means, self._cycle, self._network = draft, means, cycle, network
        self._layout = layout = cycle.layout
        self._shares, self._to_hm3 = cycle.blocks.shares.T, cycle.tables.steps["hm3_per_m3s"]
        self.trips = dict.fromkeys(layout.links, Linear())
        self.bypassed = dict.fromkeys(layout.case.outlets, Linear())
        self.changes = {name: [Linear()] * len(self._shares) for name in layout.links}
        self.energy = {
            name: self._evenly(means.energy[name]) for name in layout.names["energy_mwh"]
        }
        self._passed: dict[str, list[Linear]] = {}  # by turbines

        self._add_round_trips()
        for name, outlet in layout.case.outlets.items():
            self._shift_outlet(name, outlet)
        for name in layout.case.pumps:
            if name in cycle.machines:
                self._shift_pump(name)
        for node in layout.order:
            if node in layout.case.reaches:
                self._pass_on(node)
            elif node in cycle.lakes:
                self._take_up(node)
        self.violations: dict[str, list[Linear]] = {}
        for limit, table in zip(layout.limits, cycle.tables.limits.T, strict=True):
            self._keep_limit(limit, table)
        self.prices: list[Array] = []
        self.shortfall = Linear()
        if network:
            per_hour = 1 / network.hours.T
            powers = {x: list(map(Linear.__mul__, own, per_hour)) for x, own in self.energy.items()}
            balance_zones(draft, layout, network, powers, means.realisation)
        for block, terms in enumerate(() if network else block_terms(layout.case, cycle.blocks)):
            energies = {name: own[block] for name, own in self.energy.items()}
            self.shortfall += sell_energy(draft, layout.case, energies, terms)
            self.prices.append(terms["surplus_price"])
        self.costs = energy_costs(layout.case, {x: total(own) for x, own in self.energy.items()})
        draft.reward -= self.costs

    def volumes(self, link: str) -> list[Linear]:
        """What a link passes in each block."""
        return list(map(Linear.__add__, self._evenly(self._means.flow[link]), self.changes[link]))

    def _evenly(self, whole: Linear) -> list[Linear]:
        return [whole * share for share in self._shares]

    def _up_to(self, most_m3s: Number) -> list[Linear]:
        return [self._draft.variable(0.0, most_m3s * self._to_hm3 * x) for x in self._shares]

    def _add_round_trips(self) -> None:
        """Between two lakes, each cycle needs that much water in them, and that much room."""
        cycle, lakes, between = self._cycle, self._layout.lakes, dict[tuple[str, str], Linear]()
        for name, path in cycle.loops.items():
            pump, trips = self._layout.case.pumps[name], self._draft.variable()
            for link in (name, *path):
                self.trips[link] += trips
            if pump.source in lakes:
                between[pump.source, pump.to] = between.get((pump.source, pump.to), 0.0) + trips
        for ends, trips in between.items():
            fillings = [cycle.lakes[end].fillings.max(1) for end in ends if end in cycle.lakes]
            each = trips * (1 / np.max([cycle.blocks.repeats, *fillings], 0))
            held = total(map(self._means.mean_storage, ends))
            self._draft.at_most(each, held - sum(lakes[end].minimum_hm3 for end in ends))
            if not any(lakes[end].flood for end in ends):
                self._draft.at_most(each, sum(lakes[end].capacity_hm3 for end in ends) - held)

    def _shift_outlet(self, name: str, outlet: Outlet) -> None:
        draft, means, cycle = self._draft, self._means, self._cycle
        parts: list[tuple[list[Linear], Linear]] = []  # each with its volume in the step
        if name in cycle.machines:
            runs = [self._run_turbine(name, outlet, block) for block in range(len(self._shares))]
            self._passed[name], self.energy[name] = map(list, zip(*runs, strict=True))
            self.bypassed[name] = draft.variable() if name in cycle.gates else Linear()
            asked = means.turbined[name] + self.trips[name]
            draft.equal(total(self._passed[name]) + self.bypassed[name], asked)
            parts.append((self._passed[name], means.turbined[name]))
        if name in cycle.gates:
            gated = self._up_to(np.inf if outlet.spillway else cycle.links[name]["gates_m3s"])
            for volume, share in zip(gated, self._shares, strict=True) if outlet.spillway else ():
                draft.at_most(volume, means.openings[name] * share)
            draft.equal(total(gated), means.gated[name] + self.bypassed[name])
            parts.append((gated, means.gated[name]))
        self.changes[name] = [
            total(volumes[block] - whole * share for volumes, whole in parts)
            for block, share in enumerate(self._shares)
        ]

    def _run_turbine(self, name: str, outlet: Outlet, block: int) -> tuple[Linear, Linear]:
        """The volume that it passes in a block, and the energy."""
        draft, to_hm3 = self._draft, self._to_hm3 * self._shares[block]
        available = self._cycle.links[name]["turbine_m3s"]
        if self._network and name in self._network.dispatched:
            passed = draft.variable(0.0, available * to_hm3)
            loaded = passed * (1 / to_hm3)
            if self._cycle.turbines[name].flow_limit:  # the rest passes without load
                draft.at_most(limited := draft.variable(), loaded)
                loaded = limited
            power = planes_mw(draft, self._means, outlet, loaded)
            return passed, power * self._network.hours[:, block]
        segments = curve_segments(draft, flow_knots(self._cycle.turbines[name]), available, to_hm3)
        return total(segments), self._means.block_mwh(name, segments, block)

    def _shift_pump(self, name: str) -> None:
        table, flow = self._cycle.links[name], self._means.flow[name]
        lifted = self._up_to(table["gates_m3s"])
        self._draft.equal(total(lifted), flow + self.trips[name])
        self.changes[name] = list(map(Linear.__sub__, lifted, self._evenly(flow)))
        self.energy[name] = [x * (-table["pump_mw_per_m3s"] * 1e6 / 3600) for x in lifted]
        if unit := self._layout.case.pumps[name].reverses:  # the two share each block's hours
            full = self._cycle.links[unit]["turbine_m3s"]
            ratio = full / np.where(table["gates_m3s"] > 0, table["gates_m3s"], np.inf)
            for down, up, share in zip(self._passed[unit], lifted, self._shares, strict=True):
                self._draft.at_most(down + up * ratio, full * self._to_hm3 * share)

    def _gains(self, node: str) -> list[Linear]:
        """The changes that arrive, less those that leave. They arrive in the block they left in."""
        signs: dict[str, Number] = {}
        for name, link in self._layout.links.items():
            if link.to == node:
                signs[name] = self._cycle.links[name]["arriving_share"]
            elif self._layout.source(name) == node:
                signs[name] = -1.0
        return [
            total(self.changes[name][block] * sign for name, sign in signs.items())
            for block in range(len(self._shares))
        ]

    def _pass_on(self, reach: str) -> None:
        self.changes[reach] = self._gains(reach)
        for volume in self.volumes(reach) if self.changes[reach][0].terms else ():
            self._draft.at_least(volume, 0.0)

    def _take_up(self, name: str) -> None:
        """The step's own rise counts too, as a share of the lake. One that floods has no top."""
        (room, fillings), lake = self._cycle.lakes[name], self._layout.lakes[name]
        if not (gains := self._gains(name))[0].terms:
            return
        rise = 2 * (self._means.mean_storage(name) - self._means.first_storage(name))
        rise *= 0.0 if lake.flood else room / (lake.capacity_hm3 - lake.minimum_hm3)
        offset = self._draft.variable(0.0, room)
        gained = accumulate(map(Linear.__add__, gains, self._evenly(rise)))
        for so_far, times in zip(gained, fillings.T, strict=True):
            self._draft.between(offset + so_far * (1 / times), 0.0, room)

    def _keep_limit(self, limit: Limit, table: Array) -> None:
        """A limit on a flow has its price in every block. A ramp holds between neighbours.

        The flow goes up and down once in a cycle, so it has a quarter of the two blocks' hours to
        get from the mean of one to that of the other.
        """
        draft, link, bound_hm3 = self._draft, limit.element, table["bound"] * table["to_hm3"]
        if limit.on_storage or limit.on_volume or not self.changes[link][0].terms:
            return
        if limit.is_ramp:
            for (a, s), (b, t) in pairwise(zip(self.changes[link], self._shares, strict=True)):
                most = bound_hm3 * (s + t) / (4 * self._cycle.blocks.repeats)
                draft.between(a * (1 / s) - b * (1 / t), -most, most)
            return
        widths = [width for width, _ in limit.tiers(table)]
        beyond = [[draft.variable(0.0, x * share) for x in widths] for share in self._shares]
        for volume, tiers, share in zip(self.volumes(link), beyond, self._shares, strict=True):
            draft.at_most(limit.sign * volume - bound_hm3 * share, total(tiers))
        self.violations[limit.name] = list(map(total, zip(*beyond, strict=True)))


def curve_segments(draft: Draft, knots: Array, available_m3s: Array, to_hm3: Array) -> list[Linear]:
    """The volumes that pass in each segment of a power curve."""
    widths = np.clip(available_m3s - knots[:-1, None], 0, np.diff(knots)[:, None])
    return [draft.variable(0.0, width * to_hm3) for width in widths]


def planes_mw(draft: Draft, means: Means, outlet: Outlet, flow_m3s: Linear) -> Linear:
    """The power of a plant on a grid, which may be less than this flow could make."""
    assert outlet.turbine
    storages = means.mean_storage(outlet.source), means.mean_storage(outlet.to)

    def by_storage(upstream: float, downstream: float) -> Linear:
        terms = zip((upstream, downstream), storages, strict=True)
        return total(factor * storage for factor, storage in terms if factor)

    power = draft.variable(0.0, outlet.turbine.power_mw[-1])
    for constant, slope, *others in power_planes(outlet.turbine):
        draft.at_most(power, constant + slope * flow_m3s + by_storage(*others))
    if limit := outlet.turbine.flow_limit:
        draft.at_most(flow_m3s, limit.flow_m3s + by_storage(limit.upstream, limit.downstream))
    return power

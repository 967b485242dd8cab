"""The river's physics as linear rows: the counterpart of the simulator's kernel.

This module writes the links, balances.py the nodes, and pricing.py the limits and the market.

The grid as linear rows: the counterpart of the simulator's dispatch. Power is in MW.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.curves import is_concave
from hydro_env.case.elements import Demand, Outlet, Pump
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.grid.network import Network, power_planes
from hydro_env.timeline import Timeline
from policies.model.algebra import Draft, Linear, Rows, by_step, total
from policies.model.balances import RiverDraft, count_licences, price_limits, sell_energy
from policies.model.big_m import keep_margins
from policies.model.energy import Envelopes, Turbines, curve_points
from policies.model.final_value import upper_hull
from policies.model.stage import Plant, StageModel


def dispatched_power(
    draft: Draft,
    network: Network,
    name: str,
    turbined_m3s: Linear,
    table: Array,
    storages: tuple[Linear, Linear],
) -> list[Linear]:
    """A plant's power in each block. `storages` are the step's means above and below it."""
    turbine, powers, used = network.dispatched[name], [], Linear()

    def by_storage(upstream: float, downstream: float) -> Linear:
        terms = zip((upstream, downstream), storages, strict=True)
        return sum((factor * storage for factor, storage in terms if factor), Linear())

    for share in network.shares:
        flow = draft.variable(0.0, table["turbine_m3s"])
        powers.append(draft.variable(0.0, turbine.power_mw[-1]))
        used += share * flow
        for constant, slope, *others in power_planes(turbine):
            draft.at_most(powers[-1], constant + slope * flow + by_storage(*others))
        if limit := turbine.flow_limit:
            draft.at_most(flow, limit.flow_m3s + by_storage(limit.upstream, limit.downstream))
    draft.at_most(used, turbined_m3s)
    return powers


def balance_zones(
    draft: Draft, network: Network, powers: dict[str, list[Linear]], energies: dict[str, Linear]
) -> None:
    """Meet each zone's load in each block. What is not in `powers` runs evenly through the step."""
    per_hour = 1 / network.hours.sum(1)
    for block, hours in enumerate(network.hours.T):
        net, made = (dict.fromkeys(network.loads, Linear()) for _ in range(2))
        for name, zone in network.zone_of.items():
            if name in powers:
                net[zone] += powers[name][block]
            elif name in network.pumps:
                net[zone] += energies[name] * per_hour
            else:
                made[zone] += energies[name] * per_hour
        for trade in network.trades:
            power = draft.variable(trade.low[:, block], trade.high[:, block])
            for zone, part in trade.zones.items():
                net[zone] += part * power
            if trade.quantity == "unserved_mwh":
                draft.damage += power * (hours * trade.cost[:, block])
            else:
                draft.reward -= power * (hours * trade.cost[:, block])
        for zone, load in network.loads.items():
            if made[zone].terms:
                # A linearised head can make less than nothing, which the zone need not supply.
                used, owed = draft.variable(), draft.variable()
                draft.at_most(used - owed, made[zone])
                draft.damage += owed * (hours * 2 * network.dearest)
                net[zone] += used
            draft.equal(net[zone], load[:, block])


def build_stage_model(
    codec: Codec,
    timeline: Timeline,
    for_a_bound: bool = False,
    drought: bool = False,
    largest_flows_m3s: dict[str, float] | None = None,
) -> StageModel:
    """The stage model of every step.

    Variable head must then be linearised with `head.linearise`. With `for_a_bound` it is replaced
    by a concave overestimate, and dear limits get no margins, so that the optimum is a proven upper
    bound. With `drought`, any lake may stand below its minimum and any site's inflow may be
    negative, whatever the case says. `largest_flows_m3s`, by link, tighten the overestimate.
    """
    return _Builder(codec, timeline, for_a_bound, drought, largest_flows_m3s).build()


class _Builder(RiverDraft):
    def __init__(
        self,
        codec: Codec,
        timeline: Timeline,
        for_a_bound: bool,
        drought: bool,
        largest_flows_m3s: dict[str, float] | None,
    ) -> None:
        super().__init__(codec, timeline, drought)
        self.codec, self.for_a_bound = codec, for_a_bound
        self.network = Network(codec.case, timeline) if codec.case.grid else None
        self.plants: list[Plant] = []
        self.uneven_gates: dict[str, int] = {}
        self.overflow_and_gates: list[tuple[int, int]] = []
        self.rooms: dict[int, Linear] = {}  # by the column of a lake's overflow
        self.energy: dict[str, Linear] = {}
        self.power: dict[str, list[Linear]] = {}
        self.spill: dict[str, Linear] = {}
        self.turbined: dict[str, Linear] = {}
        self.storages = {name: self.mean_storage(name) for name in self.layout.lakes}
        steps = self.tables.steps
        envelopes = (
            Envelopes(self, self.layout, self.storages, largest_flows_m3s) if for_a_bound else None
        )
        self.turbines = Turbines(self, self.layout, steps, self.storages, envelopes, self.plants)

    def build(self) -> StageModel:
        self.flow = {name: self._link(name) for name in self.layout.links}
        self._overflow_when_full()
        self._stop_turbines()
        first = len(self.rows)
        self.balance_nodes()
        self.carry_flows()
        balances = [row for row in range(first, len(self.rows)) if self.rows[row][1]]
        violations = price_limits(self)
        if self.network:
            balance_zones(self, self.network, self.power, self.energy)
        else:
            sell_energy(self, total(self.energy.values()))
        demands = {
            column: self.flow[name].column
            for name in self.case.demands
            for column in violations[f"{name}.shortage"].terms
        }
        self.has_margins = not self.for_a_bound and keep_margins(
            self, self.codec, demands, self.rooms
        )
        for flow in self.flow.values():  # a margin is a negative spill, which must bring no water
            if any(np.min(self.bounds[column][0]) < 0 for column in flow.terms):
                self.at_least(flow, 0.0)
        balances += count_licences(self, violations)
        return self._assemble(self._outputs(violations), balances)

    def _outputs(self, violations: dict[str, Linear]) -> dict[str, list[Linear]]:
        layout, controls, decisions = self.layout, [], []
        for name in layout.controls:
            if pond := layout.target_outlets.get(name):
                controls.append(self.kept(pond))
                decisions.append(controls[-1])
            else:
                controls.append(self.flow[name] * (1 / self.to_hm3))
                decisions.append(self._released(name))
        return {
            "controls": controls,
            "decisions": decisions,
            "storage_hm3": self.state[: len(layout.lakes)],
            "flow_m3s": [flow * (1 / self.to_hm3) for flow in self.flow.values()],
            "spill_hm3": list(self.spill.values()),
            "energy_mwh": list(self.energy.values()),
            "violation_hm3": list(violations.values()),
            "unwanted": [unwanted for unwanted, _ in self.switches],
            "slack": [slack for _, slack in self.switches],
        }

    def _passive_columns(self) -> Array:
        """One for each balance. A pond's storage is decided, so there the overflow gives way."""
        ponds = [self.layout.nodes[name] for name in self.case.ponds]
        passive = [variable for row, variable in enumerate(self.state) if row not in ponds]
        passive += [self.overflow[name] for name in self.layout.target_outlets]
        passive += [self.flow[name] for name in self.case.reaches]
        return np.array([variable.column for variable in (*passive, *self.passive)])

    def _assemble(self, outputs: dict[str, list[Linear]], balances: list[int]) -> StageModel:
        steps, count = len(self.to_hm3), len(self.bounds)
        lower, upper = (by_step(list(side), steps) for side in zip(*self.bounds, strict=True))
        reward, damage, traded = (
            by_step([money.terms.get(c, 0.0) for c in range(count)], steps)
            for money in (self.reward - self.damage, self.damage, self.traded)
        )
        return StageModel(
            layout=self.layout,
            steps=self.tables.steps,
            links=self.tables.links,
            lower=lower,
            upper=upper,
            reward=reward,
            damage=damage,
            traded=traded,
            constant=by_step([self.reward.constant], steps)[:, 0],
            rows=self._matrix([row for row, _ in self.rows]),
            is_equality=np.array([is_equality for _, is_equality in self.rows]),
            outputs={name: self._matrix(rows) for name, rows in outputs.items()},
            plants=self.plants,
            uneven_gates=self.uneven_gates,
            overflow_and_gates=np.array(self.overflow_and_gates, dtype=int).reshape(-1, 2).T,
            dry_lakes=self._matrix(list(self.dry_lakes.values())),
            unevaporated=list(self.dry_lakes),
            low_nodes=list(self.low_nodes.values()),
            low_terms=self._matrix(self.low_terms),
            balances=np.array(balances),
            passive=self._passive_columns(),
            guarded_rows=np.array(self.guarded_rows, dtype=int),
            energy_per_unit=self.energy_per_unit,
            has_margins=self.has_margins,
        )

    def _matrix(self, expressions: list[Linear]) -> Rows:
        """The columns of s and q go behind those of the variables."""
        rows = Rows.of(expressions, len(self.to_hm3))
        rows.column = np.where(rows.column < 0, len(self.bounds) - 1 - rows.column, rows.column)
        return rows

    def _link(self, name: str) -> Linear:
        link, table = self.layout.links[name], self.link_tables[name]
        if isinstance(link, Outlet):
            return self._outlet(name, link, table)
        if not isinstance(link, Pump | Demand):
            return self.variable()
        flow = self.variable(0.0, table["gates_m3s"] * self.to_hm3)
        if isinstance(link, Pump):
            self.energy[name] = flow * (-table["pump_mw_per_m3s"] * 1e6 / 3600)
        return flow

    def _outlet(self, name: str, outlet: Outlet, table: Array) -> Linear:
        gates, overflow = self._gates(name, outlet, table), Linear()
        is_main = self.layout.main_outlet.get(outlet.source) == name
        if is_main and not self.layout.lakes[outlet.source].flood:
            overflow = self.overflow[name] = self.variable()
            if outlet.spillway_m3s:
                self.overflow_and_gates.append((overflow.column, gates.column))
        segments = self.turbines.segments(outlet.turbine, table) if outlet.turbine else []
        self.turbined[name], flow = total(segments), sum(segments, gates + overflow)
        self.spill[name] = overflow + gates if outlet.turbine else overflow
        self.reward += table["benefit"] * flow - table["spill_price"] * self.spill[name]
        self.energy[name] = Linear()
        if self.network and name in self.network.dispatched:
            above, below = (
                self.storages.get(n or "", Linear()) for n in (outlet.source, outlet.to)
            )
            turbined = self.turbined[name] * (1 / self.to_hm3)
            power = dispatched_power(self, self.network, name, turbined, table, (above, below))
            self.power[name] = power
            self.energy[name] = total(map(Linear.__mul__, power, self.network.hours.T))
        elif outlet.turbine:
            self.energy[name] = self.turbines.energy_mwh(name, table, segments, flow)
        return flow

    def _gates(self, name: str, outlet: Outlet, table: Array) -> Linear:
        """What passes beside the turbine. A spillway curve is replaced by its concave hull."""
        if outlet.spillway_m3s:
            return self.variable(0.0, table["gates_m3s"] * self.to_hm3)
        if not outlet.spillway:
            return Linear()
        x, y = curve_points(*outlet.spillway.points, self.layout.lakes[outlet.source])
        gates, storage = self.variable(0.0, y[-1] * self.to_hm3), self.first_storage(outlet.source)
        for intercept, slope in zip(*upper_hull(x, y), strict=True):
            if slope > 0:
                self.at_most(gates, (intercept + slope * storage) * self.to_hm3)
        if not is_concave(x, y):
            self.uneven_gates[name] = gates.column
        return gates

    def _released(self, link: str) -> Linear:
        return self.flow[link] - self.overflow.get(link, 0.0)

    def _overflow_when_full(self) -> None:
        lakes = {name: self.layout.source(name) for name in self.overflow}
        for lake in self.layout.closed_lakes:
            self.spill[name := f"{lake}.overflow"] = Linear()
            if not self.layout.lakes[lake].flood:
                lakes[name] = lake
                self.spill[name] = self.overflow[name] = self.variable()
        for name, lake in lakes.items():
            room = self.layout.lakes[lake].capacity_hm3 - self.kept(lake)
            self.switches.append((self.overflow[name], room))
            self.rooms[self.overflow[name].column] = room

    def _stop_turbines(self) -> None:
        """A turbine stands still below its intake, and while its unit pumps."""
        for name, outlet in self.case.outlets.items():
            if outlet.turbine and (intake := outlet.turbine.minimum_storage_hm3):
                self._stop_below(name, intake - self.layout.lakes[outlet.source].minimum_hm3)
        for name, pump in self.case.pumps.items():
            if pump.reverses:
                most = self.link_tables[name]["gates_m3s"] * self.to_hm3
                self._exclude(self.flow[name], most, pump.reverses, Linear())

    def _stop_below(self, name: str, intake_hm3: float) -> None:
        """`intake_hm3` is the live storage at the intake. The turbine draws before its gates do."""
        if intake_hm3 <= 0:
            return
        lake = self.layout.source(name)
        served = self.layout.served[lake]
        drawn_later = total(map(self._released, served[served.index(name) :])) - self.turbined[name]
        below_intake = self.variable(0.0, intake_hm3)
        above_intake = self.live(lake) + drawn_later + below_intake - intake_hm3
        self.at_least(above_intake, 0.0)
        self._exclude(below_intake, np.full(len(self.to_hm3), intake_hm3), name, above_intake)

    def _exclude(self, column: Linear, most: Array, outlet: str, others: Linear) -> None:
        """A switch between a column, of at most `most`, and an outlet's turbine and `others`.

        The row is the convex hull of that choice: the two shares of full use sum to at most 1.
        """
        turbined, full = (
            self.turbined[outlet],
            self.link_tables[outlet]["turbine_m3s"] * self.to_hm3,
        )
        self.switches.append((column, turbined + others))
        self.at_most(turbined + column * (full / np.where(most > 0, most, np.inf)), full)

"""Settling a step's blocks once its water has moved: the programme of `rows.py`, at its best.

The kernel's results give the step's volumes, storages and heads. The programme's solution replaces
its energy and its violations of flow limits, and adds the round trips and the revenue. On a grid it
leaves each machine's power in each block, and the grid is then settled with those.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.curves import flow_knots
from hydro_env.simulator.algebra import Linear, Number, total
from hydro_env.simulator.blocks.cycle import Cycle
from hydro_env.simulator.blocks.programme import Programme, ProgrammeTables, Source
from hydro_env.simulator.blocks.rows import Shifts
from hydro_env.simulator.grid.network import Network
from hydro_env.simulator.layout import REVENUE, REWARD, SPILL
from hydro_env.simulator.variables import PRICE_FACTOR, PRICE_SHIFT

# A cost on every variable, in MWh at a usual price. So nothing moves, or is made, for no gain.
_RELUCTANCE = 1e-6
_STEEP = 1e15  # makes a step of a ramp


def block_tables(cycle: Cycle) -> ProgrammeTables:
    return _Settlement(cycle).build()


class _Settlement(Programme):
    """It is its own `Means`."""

    def __init__(self, cycle: Cycle) -> None:
        super().__init__()
        self.cycle, self.layout, self.case = cycle, cycle.layout, cycle.layout.case
        self.to_hm3 = cycle.tables.steps["hm3_per_m3s"]
        self.flow = {
            name: self.result("flow_m3s", name) * self.to_hm3 for name in self.layout.links
        }
        self.energy = {x: self.result("energy_mwh", x) for x in self.layout.names["energy_mwh"]}
        self.realisation = [
            self.read(Source.REALISATION, n) for n in range(len(self.layout.series))
        ]
        self.turbined, self.gated, self.openings = {}, {}, {}
        for name, outlet in self.case.outlets.items():
            spill = self.result("spill_hm3", name)
            self.turbined[name] = self.gated[name] = self.flow[name] - spill
            if name in cycle.gates:
                most = Linear({}, cycle.links[name]["gates_m3s"])
                if outlet.spillway:
                    most = self._along(*outlet.spillway.points, self.first_storage(outlet.source))
                self.openings[name] = most * self.to_hm3
                if outlet.turbine:
                    self.gated[name] = spill - self.clipped(spill - self.openings[name], 0.0)
        self.slopes = {x: self._slopes(x) for x in cycle.turbines if x in cycle.machines}

    def result(self, quantity: str, name: str) -> Linear:
        return self.read(Source.RESULTS, self.layout.rows[quantity][name])

    def first_storage(self, lake: str) -> Linear:
        return self.read(Source.BEFORE, self.layout.nodes[lake], self.case.lakes[lake].minimum_hm3)

    def mean_storage(self, lake: str | None) -> Linear:
        if lake is None or lake not in self.case.lakes:
            return Linear()
        row, least = self.layout.rows["storage_hm3"][lake], self.case.lakes[lake].minimum_hm3
        return 0.5 * (self.first_storage(lake) + self.read(Source.RESULTS, row, least))

    def block_mwh(self, outlet: str, segments: list[Linear], block: int) -> Linear:
        return total(map(self.times, segments, self.slopes[outlet])) * (1e6 / 3600)

    def _slopes(self, name: str) -> list[Linear]:
        """The MW for each m3/s in each segment, at the head that is left at that flow."""
        outlet, turbine = self.case.outlets[name], self.cycle.turbines[name]
        knots = flow_knots(turbine)
        powers = [Linear({}, power) for power in np.interp(knots, *turbine.points)]
        if turbine.reference_head_m:
            fall = self._level(outlet.source) - self.cycle.links[name]["tailwater_m"]
            if turbine.tailwater_is_downstream_level:
                fall -= self._level(str(outlet.to))
            fall, spill = self.clipped(fall), self.result("spill_hm3", name) * (1 / self.to_hm3)
            for k, flow in enumerate(knots[1:], 1):
                below = (
                    self._along(*turbine.tailwater.points, spill + flow) if turbine.tailwater else 0
                )
                powers[k] = self.clipped(fall - below, 0.0) * (
                    powers[k].constant / turbine.reference_head_m
                )
        slopes = [
            (powers[k + 1] - powers[k]) * (1 / width) for k, width in enumerate(np.diff(knots))
        ]
        return [self.clipped(slope) if slope.terms else slope for slope in slopes]

    def _level(self, lake: str) -> Linear:
        levels, first = (
            self.case.lakes[lake].levels,
            self.read(Source.BEFORE, self.layout.nodes[lake]),
        )
        assert levels
        return self._along(*levels.points, 0.5 * (first + self.result("storage_hm3", lake)))

    def _along(self, x: Array, y: Array, at: Linear) -> Linear:
        """A curve's value. It is level beyond its ends."""
        pieces = zip(x, np.diff(x), np.diff(y), strict=False)
        rises = (self.clipped(at - start, 0.0, run) * (rise / run) for start, run, rise in pieces)
        return total(rises) + y[0]

    def _price(self, written: Number, floor: float = -np.inf) -> Linear:
        """As the case's price model moves it."""
        price = Linear({}, written)
        if (row := self.layout.series_row(PRICE_FACTOR)) >= 0:
            price = self.realisation[row] * written
        if (row := self.layout.series_row(PRICE_SHIFT)) >= 0:
            price += self.realisation[row] * (1 / self.case.market.reward_unit)
        return self.clipped(price, floor) if price.terms else Linear({}, np.maximum(written, floor))

    def build(self) -> ProgrammeTables:
        case, blocks, layout = self.case, self.cycle.blocks, self.layout
        network = Network(case, blocks.timeline) if case.grid else None
        shifts = Shifts(self, self, self.cycle, network)
        prices = np.array([trade.cost for trade in network.trades] if network else shifts.prices)
        for written, amount, floor in self.trades if layout.has_random_prices else ():
            self.reward += self.times(amount, self._price(written, floor))
            self.reward -= amount * np.maximum(written, floor)
        if not network:
            self._earn(REVENUE, self.reward)
            self._report_prices(shifts, prices)
        else:
            self._earn(REVENUE, shifts.costs * -1.0)
        self._charge_limits(shifts)
        self._report(shifts)
        usual = np.median(np.abs(prices[prices != 0])) if prices.any() else 1.0
        weights = (
            _RELUCTANCE * usual * np.sqrt(1 + 3 * np.arange(len(self.bounds)) / len(self.bounds))
        )
        self.reward -= Linear(dict(enumerate(weights)))
        return self.tables(len(self.to_hm3))

    def _earn(self, part: int, money: Linear) -> None:
        for row in (REWARD, part):
            self._add_to(row, money)

    def _add_to(self, row: int, more: Linear) -> None:
        if more.terms or np.any(more.constant):
            self.results[row] = (self.results.get(row) or self.read(Source.RESULTS, row)) + more

    def _report_prices(self, shifts: Shifts, written: Array) -> None:
        """At a price below a plant's cost, the water passes without load."""
        for block, row in enumerate(self.layout.rows["block_price_per_mwh"].values()):
            price, sells = self._price(written[block]), dict[float, Linear]()
            self.results[row] = price * self.case.market.reward_unit
            for name in self.case.outlets:
                cost = self.case.energy_costs.get(name, 0.0)
                if cost not in sells and price.terms:
                    sells[cost] = self.clipped((price - cost) * _STEEP + 1, 0.0, 1.0)
                is_on = sells.get(cost, Linear({}, 1.0 * (written[block] >= cost)))
                shifts.energy[name][block] = self.times(shifts.energy[name][block], is_on)

    def _charge_limits(self, shifts: Shifts) -> None:
        """In place of what the kernel has charged for the step's mean flow."""
        for limit, table in zip(self.layout.limits, self.cycle.tables.limits.T, strict=True):
            if not (tiers := shifts.violations.get(limit.name)):
                continue
            left = self.result("violation_hm3", limit.name)
            self.results[self.layout.rows["violation_hm3"][limit.name]] = total(tiers)
            for tier, (width, price) in zip(tiers, limit.tiers(table), strict=True):
                charged = left if tier is tiers[-1] else self.clipped(left, 0.0, width)
                self.damage += tier * price
                self._earn(limit.part, (charged - tier) * price)
                left -= charged

    def _report(self, shifts: Shifts) -> None:
        layout, rows, shares = self.layout, self.layout.rows, self.cycle.blocks.shares.T
        if shifts.shortfall.terms:
            self.results[rows["shortfall_mwh"]["contract"]] = shifts.shortfall
        for name, trips in shifts.trips.items():
            self._add_to(rows["flow_m3s"][name], trips * (1 / self.to_hm3))
        for name, bypassed in shifts.bypassed.items():
            self._add_to(rows["spill_hm3"][name], bypassed)
            self._earn(SPILL, bypassed * -self.cycle.links[name]["spill_price"])
            self.damage += bypassed * self.cycle.links[name]["spill_price"]
        for name, energy in shifts.energy.items():
            self.results[rows["energy_mwh"][name]] = total(energy)
            blocks = zip(layout.block_names, energy, shifts.volumes(name), shares, strict=True)
            for block, mwh, volume, share in blocks:
                flow = volume * (1 / (share * self.to_hm3))
                self.results[rows["block_energy_mwh"][f"{name}.{block}"]] = mwh
                self.results[rows["block_flow_m3s"][f"{name}.{block}"]] = flow
        for row, share in zip(rows["block_hours"].values(), shares, strict=True):
            self.results[row] = Linear({}, share * self.cycle.tables.steps["hours"])

"""A grid's step as a network with gains, which `settlement.py` solves after the water has moved.

Each zone in each block is a bus. A plant is a node that holds the step's turbined water, with an
arc to each of its zone's buses for each segment of its power curve, and one for water that makes no
power. Lines join buses, and all other trades join a bus to the ground. Flows are means over the
whole step: a block's MW or m3/s, times its share of the hours.
"""

from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.grid.network import Network, Trade, describe_plants
from hydro_env.simulator.grid.settlement import (
    EVEN,
    ROLE,
    STARTS,
    STEP,
    TRADE,
    GridTables,
    earnings,
    settle,
)
from hydro_env.simulator.grid.simplex import ARC, GROUP
from hydro_env.simulator.layout import REVENUE, REWARD, SHORTAGE, Layout
from hydro_env.simulator.tables import Tables
from hydro_env.simulator.variables import LOAD_FACTOR, PRICE_FACTOR
from hydro_env.timeline import Timeline

# Costs that break ties, as shares of a step's least price. Power that nobody pays for is not made,
# and then not traded. They differ a little from arc to arc, so that one optimum is the best.
_RELUCTANCE, _RELUCTANCE_TO_TRADE, _VARIETY = 1e-6, 1e-9, 1e-3
_TOLERANCE = 1e-11  # of a flow beyond its bound, as a share of the step's loads and turbines
_BYTES_OF_STARTS, _MOST_BRANCHES = 2**24, 2000


class Dispatch:
    """The grid of a case on one timeline."""

    def __init__(self, layout: Layout, tables: Tables, timeline: Timeline) -> None:
        self.tables = _Builder(layout, tables, Network(layout.case, timeline)).tables()

    def settle(self, step: int, before: Array, realisation: Array, results: Array) -> Array:
        """Complete the kernel's results (rows, episodes). `before` is the state before the step.

        Returns the price of a MWh (buses, episodes), in units of reward.
        """
        before, realisation = np.ascontiguousarray(before), np.ascontiguousarray(realisation)
        return settle(*self.tables, step, before, realisation, results)

    def add_changes(
        self, step: int, before: Array, realisation: Array, results: Array, count: int
    ) -> None:
        """Complete the rewards alone, of `count` episodes and then of blocks of slight changes.

        Only their differences from the episodes' own mean anything, and only to first order.
        """
        prices = self.settle(
            step, before[:, :count], realisation[:, :count], results[:, :count].copy()
        )
        results[REWARD] += earnings(self.tables, step, before, results, prices)


class _Builder:
    """Arcs are listed group by group: each plant's, each bus's own trades, and each line's."""

    def __init__(self, layout: Layout, tables: Tables, network: Network) -> None:
        self._layout, self._network, self._to_hm3 = layout, network, tables.steps["hm3_per_m3s"]
        # With a cycle, every machine comes with its power in each block: a bus is then like a zone.
        self._dispatched = [] if layout.block_names else list(network.dispatched)
        self._plants = describe_plants(layout, tables, self._dispatched)
        self._blocks = len(network.shares)
        self._first_bus = {zone: n * self._blocks for n, zone in enumerate(network.loads)}
        self._buses = self._blocks * len(network.loads)
        self._ground = self._buses + len(self._dispatched)
        self._arcs: list[dict[str, float]] = []
        self._groups: list[dict[str, float]] = []
        self._trades: list[tuple[Array, Array, Array]] = []  # low, high and cost, by step

    def tables(self) -> GridTables:
        layout, network = self._layout, self._network
        self._add_plants()
        self._add_trades()
        arcs, steps = _filled(ARC, self._arcs), np.zeros(len(network.hours), STEP)
        trades = np.zeros((len(steps), len(self._trades)), TRADE)
        for name, columns in zip(TRADE.names or (), zip(*self._trades, strict=True), strict=True):
            trades[name] = np.column_stack(columns)
        roles = _filled(ROLE, self._arcs)
        sizes = np.where(roles["plane"] >= 0, _RELUCTANCE, _RELUCTANCE_TO_TRADE)
        variety = 1 + _VARIETY * (np.sqrt(np.arange(len(arcs)) + 0.5) * 1e3 % 1)
        roles["reluctance"] = np.where(roles["row"] >= 0, sizes * variety, 0)

        loads = np.hstack([load * network.shares for load in network.loads.values()])
        least = np.where(trades["cost"] != 0, np.abs(trades["cost"]), np.inf).min(1)
        steps["least_price"] = np.where(least < np.inf, least, 1)
        steps["hours"], steps["hm3_per_m3s"] = network.hours.sum(1), self._to_hm3
        steps["tolerance"] = _TOLERANCE * (1 + loads.sum(1) + self._plants.available_m3s.sum(1))
        steps["storage_row"] = layout.blocks["storage_hm3"].start
        steps["price_row"] = layout.series_row(PRICE_FACTOR)
        load_rows = np.repeat(
            [layout.series_row(LOAD_FACTOR, x) for x in network.loads], self._blocks
        )
        even = [
            {"row": layout.rows["energy_mwh"][name], "zone": self._first_bus[zone] // self._blocks}
            for name, zone in network.zone_of.items()
            if name not in self._dispatched
        ]
        if layout.block_names:
            even = [
                {"row": layout.rows["block_energy_mwh"][f"{name}.{block}"], "zone": bus}
                for name, zone in network.zone_of.items()
                for bus, block in enumerate(layout.block_names, self._first_bus[zone])
            ]
        shares = np.ones(1) if layout.block_names else network.shares
        lakes = np.array([(x.minimum_hm3, x.capacity_hm3) for x in layout.lakes.values()])
        width = 1 + self._ground + len(arcs)
        starts = np.zeros(
            (min(STARTS * len(steps), _BYTES_OF_STARTS // (4 * width) + 1), width), "i4"
        )
        return GridTables(
            *(steps, arcs, roles, _filled(GROUP, self._groups), trades, loads, load_rows),
            *(shares, _filled(EVEN, even), lakes, *self._plants, starts),
            _MOST_BRANCHES if network.burners else None,
        )

    def _add_plants(self) -> None:
        names, (plants, planes, _) = self._dispatched, self._plants
        costs = self._layout.case.energy_costs
        for node, (name, plant) in enumerate(zip(names, plants, strict=True), self._buses):
            first_bus = self._first_bus[self._network.zone_of[name]]
            arcs = [_arc(node, self._ground, high=np.inf)]
            for plane in range(plant["first"], plant["end"]):
                own = {"gain": planes["slope"][plane], "plane": plane, "row": plant["energy_row"]}
                own["cost"] = own["gain"] * costs.get(name, 0.0)
                for bus, share in enumerate(self._network.shares, first_bus):
                    arcs.append(_arc(node, bus, share=share, **own))
            self._add_group(arcs, node, first_bus, first_bus + self._blocks)

    def _add_trades(self) -> None:
        """A bus's first arc takes the power of plants that run evenly, if it is left unused."""
        network, none = self._network, np.zeros(len(self._to_hm3))
        has_cycle = bool(self._layout.block_names)
        for number, (zone, first_bus) in enumerate(self._first_bus.items()):
            own = [trade for trade in network.trades if list(trade.zones) == [zone]]
            for block, share in enumerate(network.shares):
                bus = first_bus + block
                self._trades.append((none, none, none))
                own_zone, part = (bus, 1.0) if has_cycle else (number, share)
                arcs = [_arc(bus, self._ground, zone=own_zone, share=part)]
                arcs += [self._trade(trade, block) for trade in own]
                self._add_group(arcs, self._ground, bus, bus + 1)
        lines, blocks = network.lines, range(self._blocks if network.lines else 0)
        for together in [blocks] if has_cycle and lines else [range(b, b + 1) for b in blocks]:
            arcs = [self._trade(line, block) for block in together for line in lines]
            self._add_group(arcs, self._ground, 0, self._buses)

    def _trade(self, trade: Trade, block: int) -> dict[str, float]:
        share = self._network.shares[block]
        low, high, cost = trade.low[:, block], trade.high[:, block], trade.cost[:, block]
        self._trades.append((share * low, share * high, cost))
        arc = _arc(self._ground, self._ground, row=self._layout.rows[trade.quantity][trade.name])
        for zone, part in trade.zones.items():
            bus = self._first_bus[zone] + block
            arc |= {"tail": bus} if part < 0 else {"head": bus, "gain": part}
        arc["load_row"] = self._layout.series_row(LOAD_FACTOR, trade.load_zone)
        return arc | {"part_row": SHORTAGE if trade.quantity == "unserved_mwh" else REVENUE}

    def _add_group(
        self, arcs: list[dict[str, float]], plant: int, first_bus: int, end_bus: int
    ) -> None:
        span = {"first": len(self._arcs), "end": len(self._arcs) + len(arcs)}
        self._groups.append(span | {"plant": plant, "first_bus": first_bus, "end_bus": end_bus})
        self._arcs += arcs


def _arc(tail: int, head: int, **others: float) -> dict[str, float]:
    """The fields of both an arc and its role."""
    nothing = dict.fromkeys(("plane", "zone", "row", "load_row"), -1)
    return {"tail": tail, "head": head, "gain": 1, **nothing, **others}


def _filled(dtype: np.dtype[Any], rows: list[Any]) -> Array:
    return np.array([tuple(row.get(name, 0) for name in dtype.names or ()) for row in rows], dtype)

"""What may shift between a step's blocks, and how far: all that does not depend on an episode.

A lake can fill and empty once in each cycle of the blocks. Blocks that are made from finer prices
have no fixed cycle: a week's cheapest hours may all lie in one weekend. There the hours' true order
says how often. A store of the lake's size, with its machines, is run at its best through them, and
what it has drawn by the end of the k dearest blocks counts as so many fillings.
"""

from typing import NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.blocks import blocks_of, sale_prices
from hydro_env.case.river import Channel, Outlet
from hydro_env.schedule import ZERO
from hydro_env.simulator.actions import mean_flows
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import Tables
from hydro_env.timeline import Timeline


class SmallLake(NamedTuple):
    """A lake that the blocks could run dry, or fill."""

    room_hm3: Array  # by step: between its limits
    fillings: Array  # (steps, blocks): how many of them the blocks up to each may draw


class Cycle:
    """A case's blocks, and what shifts between them, on one timeline.

    Attributes:
        machines: The turbines and pumps that shift, by their links: those without units.
        loops: For each pump that may make round trips, the links by which its water comes back.
        gates: The outlets whose gates shift too, as something near them may need that. A weir
            that a step can draw down to its crest stays even.
    """

    def __init__(self, layout: Layout, tables: Tables, timeline: Timeline) -> None:
        self.layout, self.tables, case = layout, tables, layout.case
        self.blocks = blocks_of(case, timeline)
        self.links = dict(zip(layout.links, tables.links.T, strict=True))
        self.turbines = {n: x.turbine for n, x in case.outlets.items() if x.turbine}
        self.machines = {n: x for n, x in (self.turbines | case.pumps).items() if not x.units}
        self.loops = {
            name: path
            for name, pump in case.pumps.items()
            if name in self.machines
            and not pump.volume_limit
            and (path := self._way_back(pump.to, pump.source))
        }
        # No cycle can move more than a quarter of what all the machines pass in it.
        is_cyclic = self.blocks.labels is None or case.market.cycle
        cycle_hm3 = tables.steps["hm3_per_m3s"] / (self.blocks.repeats if is_cyclic else 1)
        most_hm3 = sum(x.full_m3s for x in self.machines.values()) * cycle_hm3 / 4
        repeats = np.broadcast_to(self.blocks.repeats[:, None], self.blocks.shares.shape)
        self.lakes = {
            name: SmallLake(room, repeats if is_cyclic else self._fillings(name, room))
            for name in layout.lakes
            if ((room := self._room_hm3(name)) < most_hm3).any()
        }
        tight = {*self.lakes, *case.reaches}
        self.gates = [
            name
            for name, outlet in case.outlets.items()
            if (outlet.spillway_m3s or outlet.spillway)
            and self.links[name]["sills"][0] < 0
            and ({outlet.source, outlet.to} & tight or any(name in x for x in self.loops.values()))
        ]

    def _way_back(self, node: str | None, end: str) -> list[str]:
        """Links down to `end` that deliver at once and in full, and keep no count of their flow."""
        layout = self.layout
        for name in layout.served.get(node or "", ()):
            link = layout.links[name]
            if not isinstance(link, Channel) or link.lags or link.loss_fraction:
                continue
            if name in layout.last_flow or link.volume_limit:
                continue
            if isinstance(link, Outlet) and (
                name not in self.machines
                or link.benefit_per_hm3 != ZERO
                or self.turbines[name].minimum_storage_hm3
            ):
                continue
            if link.to == end:
                return [name]
            if rest := self._way_back(link.to, end):
                return [name, *rest]
        return []

    def _room_hm3(self, name: str) -> Array:
        lake, timeline = self.layout.lakes[name], self.blocks.timeline
        intakes = (turbine.minimum_storage_hm3 or 0 for turbine in self.layout.turbines_of(name))
        low = np.full(timeline.steps, max((lake.minimum_hm3, *intakes)))
        high = np.full(timeline.steps, lake.capacity_hm3)
        if least := lake.storage_limits.get("min_storage"):
            low = np.maximum(low, least.on(timeline))
        if most := lake.storage_limits.get("max_storage"):
            high = np.minimum(high, most.on(timeline))
        return np.asarray(np.maximum(high - low, 0))

    def _fillings(self, lake: str, room_hm3: Array) -> Array:
        """By a store with the turbines below the lake or those above it, and with its pumps."""
        layout, blocks, machines = self.layout, self.blocks, self.machines
        turbines = {name: x for name, x in self.turbines.items() if name in machines}
        sides = [
            [x for x in turbines if end(x) == lake] for end in (layout.source, layout.lake_below)
        ]
        own = max(sides, key=lambda side: sum(turbines[name].full_m3s for name in side)) or turbines
        pumps = [x for x in self.loops if lake in (layout.source(x), layout.links[x].to)]
        full, lift = (sum(machines[name].full_m3s for name in names) for names in (own, pumps))
        used = sum(machines[name].full_mw for name in pumps)
        regained = sum(
            machines[pump].full_m3s * turbines[name].full_mw / turbines[name].full_m3s
            for pump in pumps
            for name in self.loops[pump]
            if name in turbines
        )
        usual = sum(map(mean_flows(layout, self.tables).__getitem__, own))
        inflow = np.clip(usual, 0 if pumps else full / 4, 3 * full / 4)
        assert blocks.labels
        counts = np.array([len(labels) for labels in blocks.labels])
        to_hm3 = self.tables.steps["hm3_per_m3s"] / counts
        prices = np.concatenate(blocks.hourly(sale_prices(layout.case.market)[0]))
        costs = prices * (used / regained if regained else 1)
        drawn = _best_run(prices, costs, counts, room_hm3 / to_hm3, full, lift, inflow)
        by_step = zip(blocks.labels, np.split(drawn, counts.cumsum()[:-1]), strict=True)
        drawn_hm3 = np.array([np.bincount(*pair).cumsum() for pair in by_step]) * to_hm3[:, None]
        return np.asarray(np.maximum(drawn_hm3 / np.maximum(room_hm3, 1e-6)[:, None], 1))


def _best_run(
    prices: Array, costs: Array, counts: Array, room: Array, full: float, lift: float, inflow: float
) -> Array:
    """What a store draws in each hour, if it ends each step of `counts` hours as it began it.

    A flow earns `prices`, and `costs` are those of lifting it. `room` is in hours of a unit flow.
    """
    from scipy import optimize, sparse  # which load slowly

    hours, firsts = np.arange(len(prices)), counts.cumsum() - counts
    earlier = hours - 1
    earlier[firsts] += counts
    same = sparse.eye_array(len(hours), format="csr")
    most = np.r_[np.repeat([full, lift], len(hours)), room.repeat(counts)]
    best = optimize.linprog(
        np.r_[-prices, costs, 0 * hours],
        A_eq=sparse.hstack([same, -same, same - same[earlier]]),
        b_eq=np.full(len(hours), inflow),
        bounds=np.column_stack([0 * most, most]),
    )
    if not best.success:
        raise RuntimeError(f"the hours of a small lake could not be solved: {best.message}")
    released, lifted, _ = best.x.reshape(3, -1)
    return np.asarray(released - lifted - inflow)

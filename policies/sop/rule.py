"""The operating rule of a cascade, applied to each reservoir from upstream down.

A reservoir releases the largest of:

1. what the minimum flows and demands below it need, down to the next reservoir;
2. its target, reduced in proportion while the lake is below its hedging level, plus a share of what
   stands above its rule curve, as far as turbines can use it;
3. what would stand in its flood pool, as far as the river below can safely carry it;
4. what would exceed its capacity.

The target is a multiple of the mean flow or, under a contract or on a grid, of the flow that yields
the energy owed. Ramp limits hold unless the lake would overflow. Ponds keep a level, and pumps stay
off.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.checks import downstream_order
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.network import Network
from hydro_env.timeline import Timeline

Number = float | Array


@dataclass(frozen=True)
class Levels:
    """One reservoir's rule in one step. Levels are shares of its live storage."""

    release: Number
    hedging: Number
    rule_curve: Number
    drawdown: Number
    flood_pool: Number


@dataclass(frozen=True)
class _Reach:
    """What a link's flow should be at least and at most, and how much of it turbines can use."""

    needed: Number
    safe: Number
    useful: Number


class Rule:
    """Applies the rule on one timeline."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        self.codec, self.layout, self.case = codec, codec.layout, codec.case
        self.tables, self.order = codec.tables(timeline), downstream_order(codec.case)
        self.links = dict(zip(self.layout.links, self.tables.links.T, strict=True))
        self.limits = {(x.element, x.kind): x.bound.on(timeline) for x in self.layout.limits}
        self.owed_mwh = self.tables.steps["firm_mwh"]
        if self.case.grid:
            self.owed_mwh = Network(self.case, timeline).load_mwh
        self.outlets: dict[str, list[str]] = {node: [] for node in self.order}
        self.demands: dict[str, list[str]] = {node: [] for node in self.order}
        for name in self.layout.channels:
            self.outlets[self.layout.source(name)].append(name)
        for name, demand in self.case.demands.items():
            self.demands[demand.source].append(name)

    def _limit(self, element: str, kind: str, step: int, default: float) -> float:
        return self.limits[element, kind][step] if (element, kind) in self.limits else default

    def _demand(self, node: str, step: int) -> float:
        return sum(self.links[name]["gates_m3s"][step] for name in self.demands[node])

    def decide(
        self,
        step: int,
        river: Array,
        inflows: Array,
        levels: dict[str, Levels],
        ponds: dict[str, Number],
    ) -> Array:
        """Settings (episodes, controls). The latest inflows stand in for the coming ones."""
        layout, to_hm3 = self.layout, self.tables.steps["hm3_per_m3s"][step]
        local = {}
        for node, index in layout.nodes.items():
            shares = self.tables.shares[step, index]
            local[node] = (inflows * shares).sum(1) + self.tables.nodes["inflow_m3s"][step, index]
        reaches, targets = self._reaches(step, local), self._targets(step, river)
        arriving = dict(local)
        settings: dict[str, Number] = dict.fromkeys(self.case.pumps, 0.0)
        for name, rows in layout.transit.items():
            below = layout.channels[name].to or ""
            arriving[below] = arriving[below] + river[:, rows.start] / to_hm3
        for node in self.order:
            settings |= {name: self.links[name]["gates_m3s"][step] for name in self.demands[node]}
            net = arriving[node] - self._demand(node, step)
            if node in levels:
                flows = self._release(node, step, river, net, levels[node], reaches, targets)
                settings |= flows
            else:
                main, *others = self.outlets[node]
                settings |= (flows := {name: reaches[name].needed for name in others})
                flows[main] = np.maximum(net - sum(flows.values()), 0)
                if pond := self.case.ponds.get(node):
                    live = pond.capacity_hm3 - pond.minimum_hm3
                    settings[main] = pond.minimum_hm3 + ponds[node] * live
            for name, flow in flows.items():
                channel = layout.channels[name]
                if channel.to:
                    arriving[channel.to] = arriving[channel.to] + channel.travel_fractions[0] * flow
        return np.column_stack([np.broadcast_to(settings[c], len(river)) for c in layout.controls])

    def _reaches(self, step: int, local: dict[str, Array]) -> dict[str, _Reach]:
        reaches: dict[str, _Reach] = {}
        for node in reversed(self.order):
            for name in self.outlets[node]:
                needed: Number = self._limit(name, "min_flow", step, 0.0)
                safe: Number = self._limit(name, "max_flow", step, np.inf)
                link = self.links[name][step]
                useful: Number = link["turbine_m3s"] + link["gates_m3s"] * (link["benefit"] > 0)
                if below := self.layout.channels[name].to:
                    main, *others = (reaches[outlet] for outlet in self.outlets[below])
                    if below in self.case.reservoirs:
                        useful = np.where(useful > 0, useful, main.useful)
                    else:
                        taken = (
                            self._demand(below, step) + sum(o.needed for o in others) - local[below]
                        )
                        needed = np.maximum(needed, main.needed + taken)
                        safe = np.minimum(safe, np.maximum(main.safe + taken, 0))
                        useful = np.maximum(useful, (main.useful + taken) * (main.useful > 0))
                reaches[name] = _Reach(needed, safe, useful)
        return reaches

    def _targets(self, step: int, river: Array) -> dict[str, Number]:
        """The mean flows; under a contract, scaled to yield the firm energy at today's heads."""
        means, contract_mwh = self.codec.mean_flows_m3s, self.owed_mwh[step]
        if not self.case.market.contract and not self.case.grid:
            return dict(means)
        power: Number = 1e-12
        for name, outlet in self.case.outlets.items():
            if turbine := outlet.turbine:
                x, y = turbine.points
                per_m3s = np.interp(flow := min(means[name], x[-1]), x, y) / (flow or 1)
                power = power + means[name] * per_m3s * self._relative_head(name, river)
        factor = contract_mwh / self.tables.steps["hours"][step] / power
        return {name: means[name] * factor for name in self.case.outlets}

    def _relative_head(self, name: str, river: Array) -> Number:
        outlet = self.case.outlets[name]
        turbine = outlet.turbine
        if not turbine or not turbine.reference_head_m:
            return 1.0

        def level(lake: str) -> Array:
            curve = self.layout.lakes[lake].levels
            assert curve
            return np.interp(river[:, self.layout.nodes[lake]], *curve.points)

        below: Number = (
            turbine.tailwater.level_m[0] if turbine.tailwater else turbine.tailwater_m or 0
        )
        below = level(outlet.to or "") if turbine.tailwater_is_downstream_level else below
        return np.maximum(level(outlet.source) - below, 0) / turbine.reference_head_m

    def _release(
        self,
        node: str,
        step: int,
        river: Array,
        net: Array,
        levels: Levels,
        reaches: dict[str, _Reach],
        targets: dict[str, Number],
    ) -> dict[str, Number]:
        """Volumes are held as the flow that would move them in this step."""
        lake, to_hm3 = self.layout.lakes[node], self.tables.steps["hm3_per_m3s"][step]
        storage, live = river[:, self.layout.nodes[node]], lake.capacity_hm3 - lake.minimum_hm3
        fill, full = (storage - lake.minimum_hm3) / live, live / to_hm3
        water = fill * full + net
        floor, ceiling = (
            (self._limit(node, kind, step, default) - lake.minimum_hm3) / to_hm3
            for kind, default in (("min_storage", lake.minimum_hm3), ("max_storage", np.inf))
        )
        ceiling = np.minimum(ceiling, levels.flood_pool * full)
        hedged = levels.release * np.minimum(fill / np.maximum(levels.hedging, 1e-9), 1)
        hedged = np.where(levels.hedging > 0, hedged, levels.release)
        above_curve = levels.drawdown * np.maximum(fill - levels.rule_curve, 0) * full
        flows: dict[str, Number] = {}
        for name in self.outlets[node]:
            reach = reaches[name]
            wanted = np.minimum(hedged * targets[name] + above_curve, reach.useful)
            if name == self.layout.main_outlet[node] and not np.any(reach.useful):
                wanted = hedged * targets[name] + above_curve
            flow = np.maximum(np.minimum(wanted, water - floor), water - ceiling)
            flow = np.maximum(np.minimum(flow, reach.safe), reach.needed)
            if name in self.layout.last_flow:
                last = river[:, self.layout.last_flow[name]]
                flow = np.minimum(flow, last + self._limit(name, "ramp_up", step, np.inf))
                flow = np.maximum(flow, last - self._limit(name, "ramp_down", step, np.inf))
            flows[name] = np.minimum(
                np.minimum(flow, np.maximum(water, 0)), self._most(name, step, storage)
            )
            water, above_curve = water - flows[name], np.maximum(above_curve - flows[name], 0)
        main = self.layout.main_outlet[node]
        flows[main] = flows[main] + np.maximum(water - full, 0)
        return flows

    def _most(self, name: str, step: int, storage: Array) -> Number:
        link, curve = self.links[name][step], self.case.outlets[name].spillway
        return link["turbine_m3s"] + (
            np.interp(storage, *curve.points) if curve else link["gates_m3s"]
        )

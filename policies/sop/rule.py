"""The operating rule of a cascade, applied to each reservoir from upstream down.

A reservoir releases the largest of:

1. what the minimum flows and demands below it need, down to the next reservoir;
2. its target, reduced in proportion while the lake is below its hedging level, plus a share of what
   stands above its rule curve, as far as turbines can use it;
3. what would stand in its flood pool, as far as the river below can safely carry it;
4. what would exceed its capacity.

The target is a multiple of the mean flow or, under a contract or on a grid, of the flow that yields
the energy owed. Ramp limits hold unless the lake would overflow. A licence's cap limits 2 and 3,
and what is missing from its floor is spread over the time left. Ponds keep a level. An offtake, or
a pump that fills a lake beside the river, takes what it can use and the reach can spare. Other
pumps stay off, but for the thresholds of `prices.py`, which can also raise 2.
"""

from collections.abc import Mapping

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.elements import Channel, VolumeLimit
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.grid.network import Network
from hydro_env.simulator.tables import blank
from hydro_env.timeline import Timeline
from policies.sop import kernel

Number = float | Array
_COPIED = ("control", "transit_row", "last_flow_row", "licence_row", "spillway", "arriving_share")


class Rule:
    """The rule on one timeline, as the tables that its kernel reads."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        self.codec, self.layout, self.case = codec, codec.layout, codec.case
        self.tables, layout = codec.simulator(timeline).tables, codec.layout
        self._order = layout.order
        self._channels = [name for node in layout.order for name in self._outlets_of(node)]
        self._outlet_rows = [self._channels.index(name) for name in self.case.outlets]
        self._links = dict(zip(layout.links, self.tables.links.T, strict=True))
        self._limits = {(x.element, x.kind): x.bound.on(timeline) for x in layout.limits}
        self._shortage_prices = {
            x.element: x.price.on(timeline) for x in layout.limits if x.kind == "shortage"
        }
        self._owed_mwh = self.tables.steps["firm_mwh"]
        if self.case.grid:
            self._owed_mwh = Network(self.case, timeline).load_mwh
        self._usual = np.array([codec.mean_flows_m3s[name] for name in self._channels])[:, None]
        self._fixed = np.zeros((timeline.steps, len(layout.controls), 1))
        for index, name in enumerate(layout.controls):
            if name in self.case.demands:
                self._fixed[:, index, 0] = self._links[name]["gates_m3s"]
        self._nodes = self._node_table()
        self._outlets = self._outlet_table()
        self._shares = np.ascontiguousarray(self.tables.shares[:, self._nodes["row"][0]])

    def _outlets_of(self, node: str) -> list[str]:
        """What the rule sends a node's water through, the main way first."""
        outlets = list(self.case.outlets_from(node))
        if node in self.layout.lakes:
            return outlets
        pumps = [name for name in self.layout.served[node] if name in self.case.pumps]
        return [node, *outlets, *(name for name in pumps if name not in self.layout.late_pumps)]

    def _node_table(self) -> Array:
        table = blank(kernel.NODE, len(self._fixed), len(self._order))
        sources = [self._order.index(self.layout.source(name)) for name in self._channels]
        table["first"] = np.searchsorted(sources, range(len(self._order)))
        table["end"] = np.searchsorted(sources, range(len(self._order)), side="right")
        nodes = dict(zip(self._order, table.T, strict=True))
        for name, node in nodes.items():
            node["row"] = row = self.layout.nodes[name]
            node["inflow"] = self.tables.nodes["inflow_m3s"][:, row]
        for name, demand in self.case.demands.items():
            link = self._links[name]
            nodes[demand.source]["demand"] += link["gates_m3s"]
            if demand.to:
                nodes[demand.to]["inflow"] += link["gates_m3s"] * link["arriving_share"]
        for kind, lakes in (("reservoir", self.case.reservoirs), ("pond", self.case.ponds)):
            for index, (name, lake) in enumerate(lakes.items()):
                node = nodes[name]
                node[kind], node["minimum"] = index, lake.minimum_hm3
                node["capacity"] = lake.capacity_hm3
                node["floor"] = self._limits.get((name, "min_storage"), lake.minimum_hm3)
                node["ceiling"] = self._limits.get((name, "max_storage"), np.inf)
        return table

    def _outlet_table(self) -> Array:
        table = blank(kernel.OUTLET, len(self._fixed), len(self._channels))
        for name, outlet in reversed([*zip(self._channels, table.T, strict=True)]):
            link, channel = self._links[name], self.layout.links[name]
            for field in _COPIED:
                outlet[field] = link[field]
            outlet["needed"] = self._limits.get((name, "min_flow"), 0.0)
            outlet["safe"] = self._limits.get((name, "max_flow"), np.inf)
            for ramp in ("ramp_up", "ramp_down"):
                outlet[ramp] = self._limits.get((name, ramp), np.inf)
            outlet["turbine"], outlet["gates"] = link["turbine_m3s"], link["gates_m3s"]
            outlet["intake"], outlet["is_pump"] = link["intake_hm3"], name in self.case.pumps
            outlet["useful"] = link["turbine_m3s"] + link["gates_m3s"] * (link["benefit"] > 0)
            outlet["has_use"] = outlet["useful"] > 0
            if channel.volume_limit:
                self._fill_licence(outlet, channel.volume_limit, link["carried_over"])
            if channel.to:
                outlet["below"] = below = self._order.index(channel.to)
                prompt = channel.travel_fractions[0] if isinstance(channel, Channel) else 1.0
                outlet["prompt_share"] = prompt * link["arriving_share"]
                theirs = table["has_use"][:, slice(*self._nodes[["first", "end"]][0, below])]
                theirs = theirs if channel.to in self.case.reaches else theirs[:, :1]
                outlet["has_use"] |= theirs.any(1)
            if name in self.case.pumps:
                outlet["useful"] = link["gates_m3s"]
        return table

    def _fill_licence(self, outlet: Array, licence: VolumeLimit, carried_over: Array) -> None:
        outlet["cap"] = np.inf if licence.max_hm3 is None else licence.max_hm3
        outlet["quota"], to_hm3 = licence.min_hm3 or 0.0, self.tables.steps["hm3_per_m3s"]
        later = 0.0
        for step in reversed(range(len(outlet))):
            later = outlet["until_due"][step] = to_hm3[step] + later * carried_over[step]

    def decide(
        self,
        step: int,
        river: Array,
        inflows: Array,
        levels: Array,
        ponds: Array,
        priced: Mapping[str, Array],
    ) -> tuple[Array, Array]:
        """Settings (episodes, controls), and the flows (outlets, episodes) that they should give.

        The latest inflows stand in for the coming ones.
        `levels` is (reservoirs, the kernel's five parameters, episodes or 1), and `ponds` is
        (ponds, episodes or 1). `priced` has the flows that price thresholds ask for, by link.
        """
        settings = self._fixed[step].repeat(len(river), axis=1)
        tables = self._nodes[step], self._outlets[step], self._shares[step], self.tables.segments
        targets = self._targets(step, river) if levels[:, kernel.RELEASE].any() else self._usual
        state, seen, levels, ponds = map(np.ascontiguousarray, (river.T, inflows.T, levels, ponds))
        to_hm3 = self.tables.steps["hm3_per_m3s"][step]
        asked = np.zeros((len(self._channels), len(river) if priced else 1))
        for name, flows in priced.items():
            if name in self.case.pumps:
                settings[self.layout.controls.index(name)] = flows
            else:
                asked[self._channels.index(name)] = flows
        rules = levels, ponds, targets, asked
        passed = kernel.decide(*tables, to_hm3, state, seen, *rules, settings)
        for name, licence in self.layout.volume_limits.items():
            # A supply stops at its cap, unless the excess costs less than the shortage.
            is_supply = name in self.case.demands and name in self.layout.controls
            if is_supply and licence.max_hm3 is not None:
                left = np.maximum(licence.max_hm3 - state[self.layout.licences[name]], 0) / to_hm3
                if licence.price_per_hm3 > self._shortage_prices[name][step]:
                    supply = settings[self.layout.controls.index(name)]
                    np.minimum(supply, left, out=supply)
        return settings.T, passed[self._outlet_rows]

    def _targets(self, step: int, river: Array) -> Array:
        """The mean flows; under a contract, scaled to yield the firm energy at today's heads."""
        means, usual = self.codec.mean_flows_m3s, self._usual
        if not self.case.market.contract and not self.case.grid:
            return usual
        power: Number = 1e-12
        for name, outlet in self.case.outlets.items():
            if turbine := outlet.turbine:
                x, y = turbine.points
                per_m3s = np.interp(flow := min(means[name], x[-1]), x, y) / (flow or 1)
                power = power + means[name] * per_m3s * self._relative_head(name, step, river)
        return usual * (self._owed_mwh[step] / self.tables.steps["hours"][step] / power)

    def _relative_head(self, name: str, step: int, river: Array) -> Number:
        outlet = self.case.outlets[name]
        turbine = outlet.turbine
        if not turbine or not turbine.reference_head_m:
            return 1.0

        def level(lake: str) -> Array:
            curve = self.layout.lakes[lake].levels
            assert curve
            return np.interp(river[:, self.layout.nodes[lake]], *curve.points)

        below: Number = self._links[name]["tailwater_m"][step]
        below = turbine.tailwater.level_m[0] if turbine.tailwater else below
        below = level(outlet.to or "") if turbine.tailwater_is_downstream_level else below
        return np.maximum(level(outlet.source) - below, 0) / turbine.reference_head_m

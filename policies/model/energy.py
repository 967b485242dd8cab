"""A turbine's energy in the stage model.

    energy = hours * power(turbined flow) * head / reference head

The power curve is concave, so it is a sum of segments that fill in their order. At fixed head that
is all. Variable head gets a row whose coefficients head.py sets, or the rows of envelope.py.

A concave overestimate of a variable-head plant's energy, for bounds.

With p as the energy at the reference head, at most P, and a relative head h from h0 to h1,
McCormick's (1976) envelope of the product is

    energy <= h1 p,    energy <= h0 p + P (h - h0)

The head is that over the lowest tailwater. Where the outlet's largest flow is known, two things
tighten this: h follows the level of the lake below, and the energy that a rising tailwater takes
away is subtracted, as a convex underestimate in the outlet's flow.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.curves import Turbine
from hydro_env.case.elements import Reservoir
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import Tables
from policies.model.algebra import Draft, Linear
from policies.model.final_value import upper_hull
from policies.model.stage import Plant

_LOSS_POINTS, _MOST_LOSS_LINES = 64, 4


def curve_points(x: Array, y: Array, lake: Reservoir) -> tuple[Array, Array]:
    """A curve of storage over the lake's range, with a level tail if the lake can flood."""
    top = 2 * max(lake.capacity_hm3, x[-1]) if lake.flood else lake.capacity_hm3
    storages = np.unique(np.clip(np.r_[0, x, top], lake.minimum_hm3, top))
    return storages, np.interp(storages, x, y)


@dataclass
class Envelopes:
    """Writes the rows into a draft. `storages` are the lakes' means over the step, by name."""

    draft: Draft
    layout: Layout
    storages: dict[str, Linear]
    largest_flows_m3s: dict[str, float] | None

    def add(
        self,
        name: str,
        table: Array,
        energy: Linear,
        at_reference: Linear,
        per_mw: Array,
        flow_m3s: Linear,
    ) -> None:
        """`table` is the link's, and `per_mw` the energy of one MW in each step."""
        outlet = self.layout.case.outlets[name]
        turbine, lake = outlet.turbine, self.layout.lakes[outlet.source]
        assert turbine and turbine.reference_head_m and lake.levels
        below = self.layout.lakes.get(outlet.to or "")
        below = below if turbine.tailwater_is_downstream_level else None
        tailwater = below.levels if below else turbine.tailwater
        lowest = tailwater.level_m[0] if tailwater else table["tailwater_m"].min()
        storages, levels = curve_points(*lake.levels.points, lake)
        heads = np.maximum(levels - lowest, 0) / turbine.reference_head_m
        least, drop = heads[0], Linear()
        if self.largest_flows_m3s is not None and below and below.levels:
            most_drop = (below.levels.level_m[-1] - lowest) / turbine.reference_head_m
            if most_drop <= least:  # else the head can reach zero, where it falls no further
                rises = np.array(below.levels.level_m) - lowest
                x, y = below.levels.points[0], rises / turbine.reference_head_m
                held = self.storages[outlet.to or ""]
                drop, least = self._above(held, *_convex_hull(x, y, below)), least - most_drop
        elif self.largest_flows_m3s is not None and turbine.tailwater and _never_stops(table):
            lines = _loss_lines(turbine, table, heads[0], self.largest_flows_m3s[name])
            energy = energy + self._above(flow_m3s, *lines) * per_mw
        self.draft.at_most(energy, heads[-1] * at_reference)
        most = turbine.power_mw[-1] * per_mw
        for intercept, slope in zip(*upper_hull(storages, heads), strict=True):
            head = intercept + slope * self.storages[outlet.source] - drop
            self.draft.at_most(energy, least * at_reference + most * (head - least))

    def _above(self, x: Linear, intercepts: Array, slopes: Array) -> Linear:
        """A new variable that is not negative, and lies above these lines in x."""
        variable = self.draft.variable()
        for intercept, slope in zip(intercepts, slopes, strict=True):
            if slope > 0:
                self.draft.at_least(variable, intercept + slope * x)
        return variable


def _convex_hull(x: Array, y: Array, lake: Reservoir) -> tuple[Array, Array]:
    """Lines below a curve of storage. A lake that can flood has no top, so none of them rises."""
    if lake.flood:
        return np.zeros(0), np.zeros(0)
    storages, values = curve_points(x, y, lake)
    intercepts, slopes = upper_hull(storages, -values)
    return -intercepts, -slopes


def _never_stops(table: Array) -> bool:
    """Whether the turbine takes the outlet's first water in every state."""
    return not table["intake_hm3"].any() and bool((table["pump_control"] < 0).all())


def _loss_lines(
    turbine: Turbine, table: Array, least_head: float, largest_m3s: float
) -> tuple[Array, Array]:
    """Lines in the outlet's flow that lie below the MW lost to the tailwater's rise."""
    assert turbine.tailwater and turbine.reference_head_m
    (x, levels), full = turbine.tailwater.points, table["turbine_m3s"].min()
    flows = np.unique(np.r_[np.linspace(0, full, _LOSS_POINTS), x, max(largest_m3s, x[-1])])
    rises = (np.interp(flows, x, levels) - levels[0]) / turbine.reference_head_m
    # Power never falls with the flow, so that at the point before is too little, if anything.
    powers = np.interp(np.minimum(np.r_[0, flows[:-1]], full), *turbine.points)
    intercepts, slopes = upper_hull(flows, -powers * np.minimum(rises, least_head))
    kept = np.unique(np.linspace(0, len(slopes) - 1, _MOST_LOSS_LINES).round().astype(int))
    return -intercepts[kept], -slopes[kept]


def largest_flows(layout: Layout, tables: Tables, inflows_m3s: Array) -> dict[str, float]:
    """Flows that no link can pass in an episode from the case's own start, with these inflows."""
    to_hm3, start = tables.steps["hm3_per_m3s"], layout.initial_state()
    local = tables.nodes["inflow_m3s"] + np.einsum("tns,ts->tn", tables.shares, inflows_m3s)
    arriving = dict(zip(layout.nodes, (local * to_hm3[:, None]).max(0).clip(0), strict=True))
    link_tables, volumes = dict(zip(layout.links, tables.links.T, strict=True)), {}
    for name, pump in layout.case.pumps.items():
        volumes[name] = pump.flow_m3s * to_hm3.max()
        arriving[pump.to] += volumes[name]
    for node in layout.order:
        lake, own = layout.lakes.get(node), tables.nodes[:, layout.nodes[node]]
        if lake:
            arriving[node] += (own["rain_hm3"] + own["rain_per_hm3"] * lake.capacity_hm3).max()
        for name in (n for n in layout.served[node] if n not in volumes):
            link, table, volume = layout.links[name], link_tables[name], arriving[node]
            if lake:
                curve = getattr(link, "spillway", None)
                gates = curve.flow_m3s[-1] if curve else table["gates_m3s"]
                works = ((table["turbine_m3s"] + gates) * to_hm3).max()
                # Only a full lake overflows, and it then passes no more than what arrives.
                volume = (
                    works if lake.flood else max(min(works, volume + lake.capacity_hm3), volume)
                )
            volumes[name] = volume
            if link.to:
                in_transit = start[layout.transit[name]] if name in layout.transit else np.zeros(1)
                arriving[link.to] += volume + in_transit.max()
    return {name: float(volume / to_hm3.min()) for name, volume in volumes.items()}


_TAILWATER_ERROR = 5e-4


def flow_knots(turbine: Turbine) -> Array:
    """The flows at which the power curve's segments end, from 0 on.

    Under a tailwater that rises with the flow, power bends between the curve's own points. With the
    head falling by a share r over the turbine's range, n segments spaced as squares lose at most
    r / n**2 of the power.
    """
    knots = turbine.points[0]
    if not turbine.tailwater or not turbine.reference_head_m:
        return knots
    flows, levels = turbine.tailwater.points
    fall = np.ptp(np.interp([0, knots[-1]], flows, levels)) / turbine.reference_head_m
    count = int(np.ceil(np.sqrt(fall / _TAILWATER_ERROR)))
    if count < 2:
        return knots
    finer = np.r_[flows, knots[-1] * np.linspace(0, 1, count + 1) ** 2]
    for flow in finer[finer < knots[-1]]:
        if np.abs(knots - flow).min() > 1e-3 * knots[-1]:
            knots = np.sort(np.r_[knots, flow])
    return knots


def _reserved(expression: Linear) -> Linear:
    """Zero, with an entry for each of these columns, which head.py fills in."""
    return 0.0 * expression


@dataclass
class Turbines:
    """Writes turbines into a draft. `storages` are the lakes' means over the step, by name."""

    draft: Draft
    layout: Layout
    steps: Array  # the simulator's table of steps
    storages: dict[str, Linear]
    envelopes: Envelopes | None  # for a bound
    plants: list[Plant]

    def segments(self, turbine: Turbine, table: Array) -> list[Linear]:
        """The volumes that pass in each segment of the power curve. `table` is the link's."""
        knots = flow_knots(turbine)
        widths = np.clip(table["turbine_m3s"] - knots[:-1, None], 0, np.diff(knots)[:, None])
        return [self.draft.variable(0.0, width * self.steps["hm3_per_m3s"]) for width in widths]

    def energy_mwh(self, name: str, table: Array, segments: list[Linear], flow: Linear) -> Linear:
        turbine = self.layout.case.outlets[name].turbine
        assert turbine
        x = flow_knots(turbine)
        y = np.interp(x, *turbine.points)
        efficiencies = np.diff(y) / np.diff(x)
        to_hm3 = self.steps["hm3_per_m3s"]
        to_mwh = self.steps["generating_hours"] / to_hm3
        parts = zip(segments, efficiencies, strict=True)
        at_reference = sum((segment * (slope * to_mwh) for segment, slope in parts), Linear())
        if turbine.reference_head_m is None:
            return at_reference
        # Energy is counted in what one hm3 yields, which keeps its column scaled like the others.
        unit = float(efficiencies[0] * 1e6 / 3600) or 1.0
        energy = self.draft.variable(0.0 if self.envelopes else -np.inf)
        if self.envelopes:
            per_mw, flow_m3s = self.steps["generating_hours"] / unit, flow * (1 / to_hm3)
            self.envelopes.add(name, table, energy, at_reference * (1 / unit), per_mw, flow_m3s)
        else:
            outlet = self.layout.case.outlets[name]
            lakes = [outlet.source, *[outlet.to or ""] * turbine.tailwater_is_downstream_level]
            storages = sum((self.storages[lake] for lake in lakes), Linear())
            columns = [segment.column for segment in segments]
            self.plants.append(
                Plant(name, len(self.draft.rows), energy.column, columns, [*flow.terms], unit)
            )
            self.draft.equal(energy, at_reference * (1 / unit) + _reserved(flow + storages))
        return energy * unit

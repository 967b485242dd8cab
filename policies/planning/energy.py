"""A turbine's energy in the stage model.

    energy = hours * power(turbined flow) * head / reference head

The power curve is concave, so it is a sum of segments that fill in their order. At fixed head that
is all. Variable head gets a row whose coefficients head.py sets, or the rows of envelope.py.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.curves import Turbine
from hydro_env.simulator.layout import Layout
from policies.planning.algebra import Draft, Linear
from policies.planning.envelope import Envelopes
from policies.planning.stage import Plant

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

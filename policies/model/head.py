"""Variable head, linearised about a reference trajectory.

Energy is p * h: the power curve p at the reference head, times the relative head h. About the
reference's p0 and h0 it becomes h0 * p + p0 * (h - h0), with h linear in storages and spill.

The turbine's own flow raises the tailwater, so power is concave in that flow. A tangent would miss
this, and the plan would swing between nothing and full flow. So each segment of p is scaled by the
head that is left when the flow reaches it.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.curves import Curve
from policies.model.energy import flow_knots
from policies.model.stage import Plant, StageModel

_LEAST_HEAD_M = 1e-3


@dataclass(frozen=True)
class Reference:
    """Storages at the steps' edges (steps + 1, lakes), and flows (steps, links).

    Turbines take the water first, unless the stage model's `variables` say what they take. Steps
    that do not follow one another give their mean storages as `means_hm3`.
    """

    storages_hm3: Array
    flows_m3s: Array
    variables: Array | None = None
    means_hm3: Array | None = None

    @property
    def mean_storages_hm3(self) -> Array:
        if self.means_hm3 is not None:
            return self.means_hm3
        return np.asarray((self.storages_hm3[:-1] + self.storages_hm3[1:]) / 2)

    @classmethod
    def at_rest(cls, model: StageModel, state: Array) -> "Reference":
        """The present storages and no flow, which holds the head fixed."""
        storages = np.tile(state[: len(model.layout.lakes)], (len(model) + 1, 1))
        return cls(storages, np.zeros((len(model), len(model.layout.links))))

    def moved_to(self, state: Array) -> "Reference":
        """The same flows and changes of storage, from the storages of another state."""
        storages = self.storages_hm3 - self.storages_hm3[0] + state[: self.storages_hm3.shape[1]]
        return Reference(np.maximum(storages, 0), self.flows_m3s)

    def window(self, first: int, count: int) -> "Reference":
        """Some steps of the trajectory; past its end, the last one repeats."""
        edges = np.minimum(np.arange(first, first + count + 1), len(self.flows_m3s))
        steps = np.minimum(edges[:-1], len(self.flows_m3s) - 1)
        return Reference(self.storages_hm3[edges], self.flows_m3s[steps])


def linearise(model: StageModel, reference: Reference) -> None:
    """Set the model's head coefficients, and hold uneven spillways to what they pass there."""
    linearise_head(model, reference)
    layout = model.layout
    for name, column in model.uneven_gates.items():
        outlet = layout.case.outlets[name]
        assert outlet.spillway
        storages = reference.storages_hm3[:-1, layout.nodes[outlet.source]]
        passed = np.interp(storages, *outlet.spillway.points)
        model.upper[:, column] = passed * model.steps["hm3_per_m3s"]


def linearise_head(model: StageModel, reference: Reference) -> None:
    for plant in model.plants:
        _linearise_plant(model, plant, reference)


def _tangent(curve: Curve | None, at: Array) -> tuple[Array, Array]:
    assert curve
    x, y = curve.points
    slopes = (np.diff(y) / np.diff(x))[np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)]
    margin = 1e-6 * (x[-1] - x[0])
    return np.interp(at, x, y), slopes * (at >= x[0] - margin) * (at <= x[-1] + margin)


@dataclass(frozen=True)
class Factors:
    """A plant's energy as power times head. Each is given by its coefficients and its reference."""

    power: dict[int, Array]
    head: dict[int, Array]
    power_there: Array
    head_there: Array
    offset: Array  # the head's coefficients times the reference


def factors(model: StageModel, plant: Plant, reference: Reference) -> Factors:
    layout, to_hm3 = model.layout, model.steps["hm3_per_m3s"]
    outlet, link = layout.case.outlets[plant.name], list(layout.links).index(plant.name)
    turbine, flow = outlet.turbine, reference.flows_m3s[:, link]
    assert turbine and turbine.reference_head_m

    head = -model.links["tailwater_m"][:, link]
    gradient: dict[int, Array] = dict.fromkeys(plant.flow, 0 * head)
    offset = 0 * head
    for lake, sign in ((outlet.source, 1), (outlet.to, -turbine.tailwater_is_downstream_level)):
        if lake and sign:
            index = layout.nodes[lake]
            mean = reference.mean_storages_hm3[:, index]
            level, slope = _tangent(layout.lakes[lake].levels, mean)
            head, offset = head + sign * level, offset + sign * slope * mean
            gradient[index] = gradient[model.variables + index] = sign * slope / 2
    available = model.links["turbine_m3s"][:, link]
    knots = np.minimum(flow_knots(turbine), available[:, None])
    turbined, heads = np.minimum(flow, available), head[:, None] + 0 * knots
    if turbine.tailwater:
        spill = flow - turbined
        level, _ = _tangent(turbine.tailwater, flow)
        _, slope = _tangent(turbine.tailwater, available + spill)
        raised_by_spill = level - np.interp(turbined, *turbine.tailwater.points)
        heads -= np.interp(knots, *turbine.tailwater.points) + raised_by_spill[:, None]
        head, offset = head - level, offset - slope * spill
        gradient |= dict.fromkeys(set(plant.flow) - set(plant.segments), -slope / to_hm3)

    # Where the reference's flow leaves no head, power does not follow the head, but a smaller flow
    # still earns.
    gradient = {column: slope * (head > 0) for column, slope in gradient.items()}
    offset, head = offset * (head > 0), np.maximum(head, _LEAST_HEAD_M)
    scale = model.steps["generating_hours"] / turbine.reference_head_m / plant.mwh_per_unit
    at_knots = np.interp(knots, *turbine.points) * np.maximum(heads, 0) * (scale / head)[:, None]
    widths = np.diff(knots)
    slopes = np.diff(at_knots) / np.where(widths > 0, widths, np.inf)
    power = dict(zip(plant.segments, slopes.T / to_hm3, strict=True))
    if reference.variables is None:
        there = (slopes * np.clip(turbined[:, None] - knots[:, :-1], 0, widths)).sum(1)
    else:
        there = np.sum([values * reference.variables[:, c] for c, values in power.items()], 0)
    return Factors(power, gradient, there, head, offset)


def _linearise_plant(model: StageModel, plant: Plant, reference: Reference) -> None:
    parts = factors(model, plant, reference)
    coefficients = {column: parts.power_there * slope for column, slope in parts.head.items()}
    for column, slope in parts.power.items():
        coefficients[column] += parts.head_there * slope
    for column, values in coefficients.items():
        model.rows.values[:, model.rows.entry(plant.row, column)] = -values
    model.rows.constant[:, plant.row] = parts.power_there * parts.offset

"""A river with one lake, as the few curves that the recursion reads.

In a step that starts with the storage s, and in which the outlets are asked for the volume a,

    water = kept * s + gain(inflows),    after = clip(water - a, minimum, capacity)

The reward depends on the outflow R = water - after, on the head, and on the storage after. Each
curve here is the simulator's own or lies above it. Storages count from the lake's minimum, and all
volumes are in cells of the grid.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.tables import final_value_points
from policies.bounds.one_lake.cells import Reward
from policies.bounds.one_lake.outflow import OutflowValues
from policies.model.builder import build_stage_model
from policies.model.stage import sinking_lakes


def is_one_lake(codec: Codec) -> bool:
    """Whether the river's whole state is one reservoir's storage, and these curves describe it."""
    layout, case, nodes = codec.layout, codec.case, codec.simulator().tables.nodes[:, 0]
    if layout.state_size > 1 or not case.reservoirs or case.grid or case.pumps:
        return False
    ((name, lake),) = case.reservoirs.items()
    turbines = [outlet.turbine for outlet in case.outlets.values() if outlet.turbine]
    return not (
        lake.flood
        or layout.closed_lakes
        or len(turbines) > 1
        or any(turbine.minimum_storage_hm3 for turbine in turbines)
        or any(link.to == name for link in layout.links.values())
        or sinking_lakes(codec, codec.timeline, drought=False)
        or nodes["evaporation_per_hm3"].max() >= 1
    )


class Lake:
    """The curves of a case for which `is_one_lake` holds, on a grid of so many `cells`."""

    def __init__(self, codec: Codec, cells: int) -> None:
        self._codec, self._tables, self.cells = codec, codec.simulator().tables, cells
        (self._lake,) = codec.case.reservoirs.values()
        self.cell_hm3 = (self._lake.capacity_hm3 - self._lake.minimum_hm3) / cells
        self._per_m3s = self._tables.steps["hm3_per_m3s"] / self.cell_hm3
        self._links = dict(zip(codec.layout.links, self._tables.links.T, strict=True))
        self._plant = next((n for n, x in codec.case.outlets.items() if x.turbine), None)
        self._outflow_values = OutflowValues(build_stage_model(codec, codec.timeline, True))
        self._feeds_reaches = bool(self._tables.shares[:, 1:].any())
        usual = codec.case.process().usual_flows[1:]
        self._usual_worth = [self._worth(step, flows) for step, flows in enumerate(usual)]
        self.storage_rewards = [self._storage_reward(step) for step in range(len(usual))]
        nodes = self._tables.nodes[:, 0]
        self.kept = 1 + nodes["rain_per_hm3"] - nodes["evaporation_per_hm3"]

    def to_cells(self, storages_hm3: Array) -> Array:
        return np.asarray((storages_hm3 - self._lake.minimum_hm3) / self.cell_hm3)

    def to_hm3(self, storages: Array) -> Array:
        return np.asarray(self._lake.minimum_hm3 + storages * self.cell_hm3)

    def gain(self, step: int, inflows: Array) -> Array:
        """The water of a lake that starts at its minimum, for inflows (sites, ...)."""
        node, flows = self._tables.nodes[step, 0], self._tables.shares[step, 0] @ inflows
        weather = node["rain_hm3"] - node["evaporation_hm3"]
        weather += (self.kept[step] - 1) * self._lake.minimum_hm3
        return np.asarray(
            (flows + node["inflow_m3s"]) * self._per_m3s[step] + weather / self.cell_hm3
        )

    def release(self, step: int, storages: Array, requests: Array | None = None) -> Array:
        """What the works let out of `requests` (..., controls) while there is water, or at most."""
        total = np.zeros(np.shape(storages))
        for control, name in enumerate(self._codec.controls):
            curve, table = (
                getattr(self._codec.layout.links[name], "spillway", None),
                self._links[name][step],
            )
            gates = np.interp(self.to_hm3(storages), *curve.points) if curve else table["gates_m3s"]
            most = table["turbine_m3s"] + gates
            total += most if requests is None else np.clip(requests[..., control], 0, most)
        return np.asarray(total * self._per_m3s[step])

    def _storage_reward(self, step: int) -> tuple[Array, Array]:
        """Storages after a step, and what they earn: priced limits, and the final value."""
        layout, is_last = self._codec.layout, step == self._codec.timeline.steps - 1
        limits = self._tables.limits[step][[limit.on_storage for limit in layout.limits]]
        x, y = final_value_points(self._lake)
        ends = self._lake.minimum_hm3, self._lake.capacity_hm3
        storages = np.unique(np.clip(np.r_[ends, x, limits["sign"] * limits["bound"]], *ends))
        beyond = np.maximum(limits["sign"] * storages[:, None] - limits["bound"], 0)
        final = (y[:-1] + np.diff(y) / np.diff(x) * (storages[:, None] - x[:-1])).min(1)
        final *= is_last / layout.case.market.reward_unit
        return self.to_cells(storages), final - beyond @ limits["price"]

    def _worth(self, step: int, inflows: Array) -> tuple[Array, Array]:
        outflows, worth = self._outflow_values.at(step, inflows)
        return outflows / self.cell_hm3, worth

    def worth(self, step: int, inflows: Array | None = None) -> tuple[Array, Array]:
        """Outflows, and what the river below makes of them; by default at its usual inflows."""
        is_usual = inflows is None or not self._feeds_reaches
        return (
            self._usual_worth[step] if is_usual or inflows is None else self._worth(step, inflows)
        )

    def energy(self, step: int) -> tuple[Array, Array]:
        """Outflows, and the most MWh that they make at the reference head."""
        if not (self._plant and (turbine := self._codec.case.outlets[self._plant].turbine)):
            return np.zeros(1), np.zeros(1)
        flows = np.unique(
            np.minimum(turbine.points[0], self._links[self._plant]["turbine_m3s"][step])
        )
        hours = self._tables.steps["generating_hours"][step]
        return flows * self._per_m3s[step], np.interp(flows, *turbine.points) * hours

    def head(self, step: int, means: Array) -> Array:
        """The relative head at these mean storages, over the lowest tailwater."""
        turbine = self._codec.case.outlets[self._plant].turbine if self._plant else None
        if not (self._plant and turbine and turbine.reference_head_m and self._lake.levels):
            return np.ones_like(means, dtype=float)
        fixed = self._links[self._plant]["tailwater_m"][step]
        tailwater = turbine.tailwater.level_m[0] if turbine.tailwater else fixed
        levels = np.interp(self.to_hm3(np.minimum(means, self.cells)), *self._lake.levels.points)
        return np.asarray(np.maximum(levels - tailwater, 0) / turbine.reference_head_m)

    def least_price(self, step: int) -> float:
        market = self._tables.steps[step]
        return float(min(market["surplus_price"], market["shortfall_price"]))

    def revenue(self, step: int, energy: Array) -> Array:
        market = self._tables.steps[step]
        surplus = energy - market["firm_mwh"]
        price = np.where(surplus > 0, market["surplus_price"], market["shortfall_price"])
        return np.asarray(market["firm_revenue"] + price * surplus)

    def reward(
        self, step: int, inflows: Array | None, shifts: Array, chances: Array, dry_cells: int
    ) -> Reward:
        """With the mean revenue over the heads of later storages that are moved by `shifts`.

        Below `dry_cells`, no shift lowers the head.
        """
        market, (x, y), turbined = (
            self._tables.steps[step],
            self.worth(step, inflows),
            self.energy(step),
        )
        outflows = np.union1d(x, turbined[0][turbined[0] < x[-1]])
        sums, order = np.arange(2 * self.cells + 3)[:, None], np.argsort(shifts)
        moved = self.head(step, (sums + shifts[order]) / 2)
        heads = np.array([np.maximum(moved, self.head(step, sums / 2)), moved])
        spans = np.stack([heads[..., 0], heads @ chances[order], heads[..., -1]], -1)
        return Reward(
            outflows,
            np.interp(outflows, x, y) + market["firm_revenue"],
            np.interp(outflows, *turbined),
            *(heads, spans, chances[order], dry_cells),
            *(float(market[name]) for name in ("firm_mwh", "shortfall_price", "surplus_price")),
        )

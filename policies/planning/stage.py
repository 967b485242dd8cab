"""The stage model: one step of a river as a sparse linear programme.

In each step, with variables x, the state s before the step and the inflows q:

    maximise   reward @ x + constant
    subject to rows(x, s, q) = 0 or <= 0,   lower <= x <= upper

The first variables are the state after the step, in the simulator's order and units. In `rows`, the
columns past the variables are s, and then q. Every state has a feasible decision.

Three things in the simulator are not convex, and the model allows more than the simulator there:
variable head (see head.py), a spillway curve that is not concave, and the switches.
"""

from dataclasses import dataclass, replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from policies.planning.algebra import Rows
from policies.planning.low_water import LowNode


@dataclass(frozen=True)
class Plant:
    """Where the row that defines a variable-head plant's energy keeps its coefficients."""

    name: str
    row: int
    energy: int  # the column of its energy
    segments: list[int]  # columns of the turbine's segments, in hm3
    flow: list[int]  # columns that add up to the outlet's flow
    mwh_per_unit: float


@dataclass
class StageModel:
    """The stage model for a run of steps. Arrays have a row for each.

    `outputs` hold named quantities as expressions in x. `outputs["decisions"]` are the controls
    without what overflows: what must be settled before an unseen inflow. Of the two rows of a
    switch, the simulator always leaves one at zero:

        outputs["unwanted"]                      outputs["slack"]
        overflow                                 room in the lake
        evaporation that does not happen         live storage and releases
        depth below the minimum                  live storage, releases and evaporation
        a negative inflow that finds no water    storage, releases and evaporation
        a reach's unmet demand                   what is served after it
        depth below a turbine's intake           height above it, and the turbine's flow
        a reversible unit's pumping              its turbine's flow
    """

    layout: Layout
    steps: Array  # the simulator's table of steps
    links: Array  # and that of links
    lower: Array
    upper: Array
    reward: Array
    damage: Array  # the part of the reward that is lost to floods, shortages and broken limits
    constant: Array
    rows: Rows
    is_equality: Array
    outputs: dict[str, Rows]
    plants: list[Plant]
    uneven_gates: dict[str, int]  # the gate's column, where its curve is not concave
    overflow_and_gates: Array  # (2, outlets): these columns, where the gates have a fixed size
    dry_lakes: Rows  # for each lake that evaporates: the most that could be missing, in s and q
    unevaporated: list[int]
    low_nodes: list[LowNode]  # those that can lose more than they hold above their minimum
    low_terms: Rows  # for each of them, its own inflow and then its most evaporation, in q
    balances: Array  # the equations that carry water
    passive: Array  # the columns that take up an inflow's error if no decision answers it
    guarded_rows: Array  # each limit's row, and then the contract's if there is one
    energy_per_unit: float  # MWh in a unit of the contract's row
    has_margins: bool  # whether it keeps away from dear limits: see dear_prices.py

    @property
    def variables(self) -> int:
        return int(self.lower.shape[1])

    @property
    def state_size(self) -> int:
        return self.layout.state_size

    @property
    def is_linear(self) -> bool:
        """Whether the model needs no reference trajectory."""
        return not self.plants and not self.uneven_gates

    def __len__(self) -> int:
        return len(self.steps)

    def window(self, first: int, count: int) -> "StageModel":
        """A copy of some steps, which may be changed freely."""
        return self.take(slice(first, first + count))

    def take(self, steps: slice | Array) -> "StageModel":
        """A copy of these steps, which may repeat: one for each node of a tree."""
        arrays = ("steps", "links", "lower", "upper", "reward", "damage", "constant")
        copies = {name: getattr(self, name)[steps].copy() for name in arrays}
        outputs = {name: rows.window(steps) for name, rows in self.outputs.items()}
        for name in ("rows", "dry_lakes", "low_terms"):
            copies[name] = getattr(self, name).window(steps)
        return replace(self, **copies, outputs=outputs)

    def dearest(self, water_values: Array) -> float:
        """About the most that one hm3 can earn or cost, in a step or at these final values."""
        return float(max(np.abs(self.reward).max(), np.abs(water_values).max())) or 1.0

    def upper_bounds(self, state: Array, inflows: Array, parents: Array | None = None) -> Array:
        """`upper`, tightened for this state and these inflows, or for any that are no lower.

        The steps follow one another, unless `parents` makes them the nodes of a tree.
        """
        upper = self.upper.copy()
        # Evaporation can go unmet only by as much as it exceeds the lake's own inflow.
        upper[:, self.unevaporated] = np.maximum(self.at_inflows(self.dry_lakes, inflows), 0)
        if self.low_nodes:
            parents = np.arange(len(self)) - 1 if parents is None else parents
            terms = self.at_inflows(self.low_terms, inflows).T.reshape(-1, 2, len(self))
            for node, (local, evaporation) in zip(self.low_nodes, terms, strict=True):
                node.tighten(upper, state, local, evaporation, parents)
        return upper

    def at_inflows(self, rows: Rows, inflows: Array) -> Array:
        """The rows' values (steps, rows) where all but the inflows is zero."""
        unused = np.zeros((len(self), self.variables + self.state_size))
        return rows.at(np.hstack([unused, inflows]))

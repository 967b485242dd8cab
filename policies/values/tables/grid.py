"""The states at which dynamic programming keeps values, and the releases that it tries first.

The river as a table of values sees it: which entries of the state have an axis, and which not.

Every axis multiplies the size of the table, so a large river must leave something out:

    ramps            are priced in the step at hand, but not in the tables
    a pond           stays at one target, and gives only what flows into it
    travel times     are zero, and water in transit counts as part of the reservoir below
    volume licences  are priced in the step at hand, but not in the tables
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import Tables
from hydro_env.timeline import Timeline
from policies.values.kinks import kinks

TRAVEL, RAMPS, PONDS, LICENCES = "travel times", "ramps", "the ponds' storage", "volume licences"


def features(layout: Layout) -> dict[str, list[int]]:
    """The rows of the state beyond the reservoirs' storages, by the feature that needs them."""
    rows = {
        TRAVEL: [row for due in layout.transit.values() for row in range(due.start, due.stop)],
        RAMPS: list(layout.last_flow.values()),
        PONDS: [layout.nodes[pond] for pond in layout.case.ponds],
        LICENCES: list(layout.licences.values()),
    }
    return {feature: found for feature, found in rows.items() if found}


@dataclass(frozen=True, eq=False)
class SimplifiedRiver:
    """A river without the features in `left_out`. `pond_targets` count only if ponds are."""

    codec: Codec
    timeline: Timeline
    left_out: tuple[str, ...] = ()
    pond_targets: Array = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def rows(self) -> Array:
        """The rows of the state that have an axis. The reservoirs come first."""
        found = features(self.codec.layout)
        dropped = [row for feature in self.left_out for row in found[feature]]
        return np.setdiff1d(np.arange(self.codec.layout.state_size), dropped)

    @cached_property
    def fixed_controls(self) -> dict[int, float]:
        """The targets of ponds that are left out, by their place among the controls."""
        if PONDS not in self.left_out:
            return {}
        targets = dict(zip(self.codec.case.ponds, self.pond_targets, strict=True))
        outlets = self.codec.layout.target_outlets
        return {self.codec.controls.index(name): targets[pond] for name, pond in outlets.items()}

    @cached_property
    def free_controls(self) -> list[int]:
        return [c for c in range(len(self.codec.controls)) if c not in self.fixed_controls]

    @cached_property
    def present_physics(self) -> Tables:
        """The simulator's tables for the step at hand, in which the whole state is known."""
        tables = self.codec.simulator(self.timeline).tables
        if PONDS in self.left_out:
            tables = tables._replace(nodes=self._with_ponds_held(tables.nodes))
        if TRAVEL not in self.left_out:
            return tables
        links = tables.links.copy()
        links["lags"], links["fractions"], links["valued_at"] = 0, 0, -1
        return tables._replace(links=links, fractions=np.ones(1))

    def _with_ponds_held(self, nodes: Array) -> Array:
        """No pump or demand may draw a pond below its target: the tables would refill it free."""
        layout, nodes = self.codec.layout, nodes.copy()
        drawn_on = {layout.source(n) for n in layout.links if n not in layout.target_outlets}
        for pond, target in zip(layout.case.ponds, self.pond_targets, strict=True):
            if pond in drawn_on:
                nodes["minimum"][:, layout.nodes[pond]] = target
        return nodes

    @property
    def power_grid(self) -> tuple[Array, ...] | None:
        return self.codec.simulator(self.timeline).arrays[1]

    @cached_property
    def future_physics(self) -> Tables:
        """The same for the recursion, with no price on limits whose state is left out."""
        limits = self.present_physics.limits.copy()
        for index, limit in enumerate(self.codec.layout.limits):
            needs = RAMPS if limit.is_ramp else LICENCES if limit.on_volume else None
            if needs in self.left_out:
                limits["price"][:, index] = 0
        return self.present_physics._replace(limits=limits)

    def simplify(self, states: Array) -> Array:
        """Real states (n, state) as this river has them."""
        layout, states = self.codec.layout, states.copy()
        if PONDS in self.left_out:
            states[:, len(layout.case.reservoirs) : len(layout.lakes)] = self.pond_targets
        if TRAVEL in self.left_out:
            for link, rows in layout.transit.items():
                if (below := layout.lake_below(link)) and layout.nodes[below] in self.rows:
                    # Unlike `sum`, this adds in one order whatever the size of the batch.
                    states[:, layout.nodes[below]] += states[:, rows].cumsum(1)[:, -1]
        return states


@dataclass(frozen=True, eq=False)
class Axis:
    """Rising `points` (steps + 1, count) for one entry of the state, at the start of each step.

    `spacing` is zero unless they are even, and the same in all steps.
    """

    points: Array
    spacing: float = 0.0

    @classmethod
    def even(cls, first: float, spacing: float, count: int, steps: int) -> "Axis":
        return cls(np.tile(first + spacing * np.arange(count), (steps + 1, 1)), spacing)


@dataclass(frozen=True, eq=False)
class Route:
    """A plan that a grid passes through: states (steps + 1, state), requests (steps, controls)."""

    states: Array
    requests: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """An axis for each of the river's `rows`, and settings for each of its `free_controls`."""

    river: SimplifiedRiver
    axes: list[Axis]
    settings: list[Array]
    route: Route | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points.shape[1] for axis in self.axes)

    @property
    def is_even(self) -> bool:
        return all(axis.spacing for axis in self.axes)

    def points(self, step: int) -> list[Array]:
        return [axis.points[step] for axis in self.axes]

    def states(self, step: int) -> Array:
        """Every point of the grid as a state of the river: (points, state)."""
        states = np.zeros((math.prod(self.shape), self.river.codec.layout.state_size))
        states[:, self.river.rows] = all_combinations(self.points(step))
        return self.river.simplify(states)

    def choices(self, step: int) -> list[Array]:
        """Each control's rising settings, with a full turbine and the flow needed below it."""
        river, codec = self.river, self.river.codec
        choices = {control: np.array([fixed]) for control, fixed in river.fixed_controls.items()}
        for control, settings in zip(river.free_controls, self.settings, strict=True):
            if codec.controls[control] not in codec.layout.target_outlets:
                bends = kinks(codec.layout, river.present_physics, control, step)
                bends = np.minimum(np.maximum(bends, 0), codec.action_scale[2, control])
                settings = np.unique(np.concatenate([settings, bends]))
            choices[control] = settings
        return [choices[control] for control in range(len(codec.controls))]

    def requests(self, step: int) -> Array:
        """Every combination of settings, and the route's own: (combinations, controls)."""
        combined = all_combinations(self.choices(step))
        return np.vstack([self.route.requests[step], combined]) if self.route else combined


def all_combinations(choices: list[Array]) -> Array:
    """A row for each way to take one value from every array. The last changes fastest."""
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*choices, indexing="ij")])

"""A solution as tables for people."""

from typing import TYPE_CHECKING

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from policies.values.lattice import Lattice
from policies.values.tables.rule import Rule

if TYPE_CHECKING:
    import pandas as pd


def releases(rule: Rule) -> "pd.DataFrame":
    river, flows = rule.grid.river, rule.chain.flows
    columns = {}
    for index, control in enumerate(river.free_controls):
        name = river.codec.controls[control]
        quantity = "target_hm3" if name in river.codec.layout.target_outlets else "release_m3s"
        columns[f"{quantity}:{name}"] = rule.solution.releases[..., index]
    seen = flows[1:] if river.codec.case.calendar.sees_inflow else flows[:-1]
    return _frame(rule, seen, columns)


def water_values(rule: Rule) -> "pd.DataFrame":
    names = rule.grid.river.codec.case.reservoirs
    slopes = {f"money_per_hm3:{name}": money_per_hm3(rule, axis) for axis, name in enumerate(names)}
    return _frame(rule, rule.chain.flows[:-1], {"value": rule.solution.values[:-1], **slopes})


def money_per_hm3(rule: Rule, axis: int) -> Array:
    """The slope of the values along one axis: (steps, nodes, *grid.shape)."""
    by_step = zip(rule.solution.values[:-1], rule.grid.axes[axis].points, strict=False)
    slopes = [np.gradient(values, points, axis=1 + axis) for values, points in by_step]
    return rule.grid.river.codec.case.market.reward_unit * np.array(slopes)


def _frame(rule: Rule, flows: Array, columns: dict[str, Array]) -> "pd.DataFrame":
    """Columns of shape (steps, nodes, *grid.shape), with flows (steps, classes, sites)."""
    import pandas as pd

    grid, classes, flows = rule.grid, flows.shape[1], np.tile(flows, (1, rule.chain.levels, 1))
    shape, names = (*flows.shape[:2], *grid.shape), _state_names(grid.river.codec.layout)
    steps, nodes, *places = np.indices(shape).reshape(len(shape), -1)
    table = {"step": steps, "inflow_node": nodes, "inflow_m3s": flows.sum(2)[steps, nodes]}
    if isinstance(rule.chain, Lattice) and rule.chain.levels > 1:
        table["wetness"] = rule.chain.axes.levels[nodes // classes]
    for row, axis, place in zip(grid.river.rows, grid.axes, places, strict=True):
        table[names[row]] = axis.points[steps, place]
    return pd.DataFrame(table | {name: values.ravel() for name, values in columns.items()})


def _state_names(layout: Layout) -> list[str]:
    """A column's name for each row of the state. Water in transit has the step when it is due."""
    names = [f"storage_hm3:{lake}" for lake in layout.lakes]
    for link, rows in layout.transit.items():
        names += [f"in_transit_hm3:{link}:{due}" for due in range(rows.stop - rows.start)]
    names += [f"last_flow_m3s:{link}" for link in layout.last_flow]
    return names + [f"licence_used_hm3:{link}" for link in layout.licences]

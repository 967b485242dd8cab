"""The one rule by which every planner chooses among plans that are equally good.

Where water is worth nothing, or prices are flat, a programme has many optima. They differ in what
the forecast does not show, so the solver's pick would move the score. Among the optima, a planner
takes the one with

1. no water going where the simulator would not let it, and little overflow;
2. the most room for floods if the river prices floods, first in the lakes that need it most; and
   otherwise the most water kept, first upstream. Early steps count most;
3. the least flow, and that through the outlets that the case lists first; and the fewest units.

These are the terms of one second objective, in falling order of weight.
"""

from functools import lru_cache

import numpy as np

from hydro_env.arrays import Array
from hydro_env.schedule import ZERO
from hydro_env.simulator.actions import mean_flows
from hydro_env.simulator.algebra import Rows, add_terms
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.step import simulator_of
from policies.model.final_value import Cuts
from policies.model.stage import StageModel

_FLOOD_LIMITS = ("flood", "max_storage", "max_flow", "flood_flow")
_FLOW_WEIGHT = 1e-3


def _flood_prone(layout: Layout) -> set[str]:
    """The lakes, reaches and links at which too much water costs something."""
    spilling = {name for name, x in layout.case.outlets.items() if x.spill_price_per_hm3 != ZERO}
    return spilling | {limit.element for limit in layout.limits if limit.kind in _FLOOD_LIMITS}


@lru_cache(maxsize=16)
def prefers_room(layout: Layout) -> bool:
    """Whether too much water can cost something on this river."""
    return bool(_flood_prone(layout))


def overflow_is_only_waste(model: StageModel, final: Cuts) -> bool:
    """Whether no plan can gain by violating complementarity, so that the rule for ties keeps it.

    That is so if all the pairs are overflows that leave the river, and water never does harm.
    """
    layout = model.layout
    outlets = [layout.case.outlets[name] for name in layout.main_outlet.values()]
    is_waste = all(not outlet.to and outlet.benefit_per_hm3 == ZERO for outlet in outlets)
    has_others = model.outputs["unwanted"].constant.shape[1] > len(outlets)
    can_harm = layout.limits or prefers_room(layout) or (final.slopes < 0).any()
    return is_waste and not has_others and not can_harm


@lru_cache(maxsize=16)
def lake_weights(layout: Layout) -> Array:
    """For each lake a weight from 1 to 2. That of water is larger upstream.

    That of room is larger in a lake that has a flood's price to pay, at or just below it, and then
    the sooner its mean flow would fill it. So no lake is drained into one that is more at risk.
    """
    ranked = [node for node in reversed(layout.order) if node in layout.lakes]
    if prone := _flood_prone(layout):
        flows = mean_flows(layout, simulator_of(layout, layout.case.calendar.timeline).tables)

        def pays(node: str) -> bool:
            links = [name for name in layout.served[node] if name in layout.channels]
            reaches = [
                x for x in layout.case.reaches if any(layout.links[n].to == x for n in links)
            ]
            return bool(prone & {node, *links}) or any(map(pays, reaches))

        def need(name: str) -> tuple[bool, float]:
            lake, passing = layout.lakes[name], sum(flows[link] for link in layout.served[name])
            return pays(name), passing / (lake.capacity_hm3 - lake.minimum_hm3)

        ranked.sort(key=need)
    return _distinct(len(ranked))[[ranked.index(lake) for lake in layout.lakes]]


@lru_cache(maxsize=16)
def link_weights(layout: Layout) -> Array:
    """What the rule charges for one hm3 through each link: more for those listed later."""
    return _FLOW_WEIGHT * _distinct(len(layout.links))


def tie_objective(model: StageModel, depths: Array) -> Array:
    """What the rule maximises: coefficients (nodes, variables) for nodes at these steps."""
    layout, outputs = model.layout, model.outputs
    objective = np.zeros((len(model), model.variables))
    objective[:, : len(layout.lakes)] = lake_weights(layout) * (-1 if prefers_room(layout) else 1)
    objective[:, layout.unit_rows] = -_FLOW_WEIGHT
    flows = _summed(outputs["flow_m3s"], link_weights(layout), model.variables)
    objective -= flows * model.steps["hm3_per_m3s"][:, None]
    objective /= np.sqrt(1 + depths)[:, None]
    most_gained_by_one_hm3 = 4 * np.sqrt(1 + depths.max())
    pairs = np.ones(outputs["unwanted"].constant.shape[1])
    unwanted = _summed(outputs["unwanted"], pairs, model.variables)
    return np.asarray(objective - 2 * most_gained_by_one_hm3 * unwanted)


def _distinct(count: int) -> Array:
    """Rising weights from 1 to 2. Square roots, so that their sums rarely tie again."""
    return np.sqrt(1 + 3 * np.arange(count) / count)


def _summed(rows: Rows, weights: Array, variables: int) -> Array:
    """The coefficients (steps, variables) of a weighted sum of rows."""
    total = np.zeros((len(rows.values), variables))
    add_terms(total, rows.column, rows.values, weights[None], rows.row)
    return total

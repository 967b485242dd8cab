"""The scale of an action: -1 is the least, 0 a typical setting and +1 the most.

It is linear below zero. Above, it starts with the same slope and bends upward to reach the largest
flow, so that normal operation fills much of the box even where the gates are huge. A number of
units is linear throughout, from none to all.
"""

from typing import Any

import numpy as np
from numpy import float32

from hydro_env.arrays import Array, compiled, compiled_in_place, inlined
from hydro_env.case.river import Demand, Outlet
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import Tables


def mean_flows(layout: Layout, tables: Tables) -> dict[str, float]:
    """Each link's share of the mean inflow, were it passed on.

    Demands take theirs in full, and pumps nothing. A lake's outlets divide the rest by their
    typical flows if all have one, and else by their size. An offtake takes up to half of a reach.
    """
    case, links = layout.case, dict(zip(layout.links, tables.links.T, strict=True))
    sites = case.process().usual_flows[1:, layout.inflows]
    local = np.einsum("tns,ts->tn", tables.shares, sites) + tables.nodes["inflow_m3s"]
    arriving = dict(zip(layout.nodes, local.mean(0).tolist(), strict=True))
    flows = dict.fromkeys(case.pumps, 0.0)
    for name, demand in case.demands.items():
        flows[name] = float(links[name]["gates_m3s"].mean())
        arriving[demand.source] -= flows[name]
    for node in layout.order:
        left = max(arriving[node], 0.0)
        outlets = case.outlets_from(node)
        if node in case.reaches:
            for name, offtake in outlets.items():
                flows[name] = min(offtake.typical_m3s or offtake.largest_m3s, left / 2)
                left -= flows[name]
            flows[node] = left
        else:
            sizes = {name: outlet.typical_m3s or 0.0 for name, outlet in outlets.items()}
            if not all(sizes.values()):
                sizes = {name: outlet.largest_m3s for name, outlet in outlets.items()}
            flows |= {name: left * size / sum(sizes.values()) for name, size in sizes.items()}
        for name in (*outlets, *(name for name in layout.served[node] if name not in outlets)):
            if below := layout.links[name].to:
                arriving[below] += flows[name] * float(links[name]["arriving_share"].mean())
    return flows


def action_scale(layout: Layout, means: dict[str, float]) -> Array:
    """Rows: each control's least, typical and largest setting."""
    settings = []
    for name in layout.flow_controls:
        link = layout.links[name]
        if name in layout.target_outlets:
            pond = layout.lakes[layout.target_outlets[name]]
            low, high = pond.minimum_hm3, pond.capacity_hm3
            settings.append((low, (low + high) / 2, high))
        elif isinstance(link, Outlet):
            typical = link.typical_m3s or means[name] or link.largest_m3s / 2
            settings.append((0.0, min(typical, 0.9 * link.largest_m3s), link.largest_m3s))
        elif isinstance(link, Demand):
            largest = link.flow_m3s.extremes[1]
            settings.append((0.0, min(means[name], largest), largest))
        else:
            settings.append((0.0, 0.0, layout.case.pumps[name].full_m3s))
    for machine in layout.machines.values():
        assert machine.units
        settings.append((0.0, machine.units / 2, machine.units))
    return np.ascontiguousarray(np.array(settings).T)


@compiled_in_place
def to_requests(scale: Array, actions: Array, requests: Array) -> bool:
    """Fill requests (controls, episodes) from actions (episodes, controls); are all finite?"""
    finite = True
    for c in range(scale.shape[1]):
        typical, below, above = scale[1, c], scale[1, c] - scale[0, c], scale[2, c] - scale[1, c]
        slope = min(below, above) if below > 0 else above
        for i in range(len(actions)):  # a loop of its own, so that the next one vectorises
            requests[c, i] = actions[i, c]
        for i in range(len(actions)):
            finite &= abs(requests[c, i]) < np.inf
            a = min(max(requests[c, i], -1.0), 1.0)
            requests[c, i] = typical + a * (below if a < 0 else slope + (above - slope) * a)
    return finite


@inlined
def nearest_action(below: Any, above: Any, more: Any) -> Any:
    """To a request of `more` than is typical, with this room on either side, in their precision.

    It has no branch and one division, so that a loop over it vectorises.
    """
    slope, gain = min(below, above) if below > 0 else above, min(more, above)
    root = np.sqrt(slope * slope + float32(4) * (above - slope) * gain)
    action = (gain + gain if more > 0 else more) / (slope + root if more > 0 else below)
    has_room = ((more > 0) & (above > 0)) | ((more < 0) & (below > 0))
    return max(action, float32(-1)) if has_room else float32(0)


@compiled
def to_actions(scale: Array, requests: Array) -> Array:
    """The actions (episodes, controls) that come nearest to requests of the same shape."""
    actions = np.empty(requests.shape[::-1], dtype=np.float32)
    for c in range(scale.shape[1]):
        typical, below, above = scale[1, c], scale[1, c] - scale[0, c], scale[2, c] - scale[1, c]
        for i in range(len(requests)):
            more = requests[i, c] - typical
            action = nearest_action(below, above, more)
            actions[c, i] = more if np.isnan(more) else action
    return np.ascontiguousarray(actions.T)

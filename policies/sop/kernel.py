"""One step of the rule in `rule.py`, for a batch of episodes that lie along the last axis."""

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.kernel import evaluate
from hydro_env.simulator.tables import record

# Nodes are listed from upstream down, and outlets node by node, the main one first. `reservoir` and
# `pond` are rows of their parameters. `spillway` is a curve in the simulator's segments.
# A reach is its own main outlet, and its offtakes and filling pumps are the others. Flows are in
# m3/s. `intake`, `cap` and `quota` are in hm3, and 1 m3/s adds `until_due` hm3 to a licence's count
# before its floor, the quota, falls due.
NODE = record("row reservoir pond first end", "minimum capacity inflow demand floor ceiling")
OUTLET = record(
    "control below transit_row last_flow_row licence_row spillway has_use is_pump",
    "needed safe useful ramp_up ramp_down turbine gates prompt_share arriving_share intake cap "
    "quota until_due",
)
# A reservoir's parameters in one step. Levels are shares of its live storage.
RELEASE, HEDGING, DRAWDOWN, FLOOD_POOL, RULE_CURVE = range(5)
_NEEDED, _SAFE, _USEFUL = range(3)


@compiled
def decide(
    nodes: Array,
    outlets: Array,
    shares: Array,
    segments: Array,
    to_hm3: float,
    river: Array,
    inflows: Array,
    levels: Array,
    ponds: Array,
    targets: Array,
    priced: Array,
    settings: Array,
) -> Array:
    """Fill the outlets' `settings`, and return their flows.

    Parameters have a column for each episode, or one for all.
    """
    count = river.shape[1]
    arriving, flows = np.zeros((len(nodes), count)), np.empty((len(outlets), count))
    for n, node in enumerate(nodes):
        for site in range(len(inflows)):
            _add(arriving[n], shares[n, site], inflows[site])
        arriving[n] += node.inflow
    ranges = _ranges(nodes, outlets, to_hm3, river, arriving)
    for outlet in outlets:
        if outlet.transit_row >= 0:
            below, due = arriving[outlet.below], river[outlet.transit_row]
            for i in range(count):
                below[i] += due[i] / to_hm3
    for n, node in enumerate(nodes):
        net, own = arriving[n], slice(node.first, node.end)
        net -= node.demand
        if node.first == node.end:
            continue
        if node.reservoir >= 0:
            rules = levels[node.reservoir], targets[own], priced[own], ranges[own]
            _release(node, outlets[own], segments, to_hm3, river, net, *rules, flows[own])
        else:
            for k in range(node.first + 1, node.end):
                _copy(flows[k], ranges[k, _NEEDED])
                if node.pond < 0:
                    _divert(flows[k], net, ranges[k], ranges[node.first, _NEEDED])
                _add(net, -1.0, flows[k])
            for i in range(count):
                flows[node.first, i] = max(net[i], 0.0)
        for k in range(node.first, node.end):
            if outlets[k].control >= 0:
                _copy(settings[outlets[k].control], flows[k])
            if outlets[k].below >= 0:
                _add(arriving[outlets[k].below], outlets[k].prompt_share, flows[k])
        if node.pond >= 0:
            held = node.minimum + ponds[node.pond] * (node.capacity - node.minimum)
            _copy(settings[outlets[node.first].control], held)
    return flows


@compiled
def _add(total: Array, factor: float, values: Array) -> None:
    for i in range(len(total) if factor else 0):
        total[i] += factor * values[i]


@compiled
def _copy(row: Array, values: Array) -> None:
    """One value stands for all."""
    if len(values) == 1:
        row[:] = values[0]
    else:
        for i in range(len(row)):
            row[i] = values[i]


@compiled
def _ranges(nodes: Array, outlets: Array, to_hm3: float, river: Array, local: Array) -> Array:
    """What each outlet's flow should be at least and at most, and how much of it has a use."""
    count = local.shape[1]
    ranges, work = np.empty((len(outlets), 3, count)), np.empty((2, count))
    for k in range(len(outlets) - 1, -1, -1):
        outlet, (needed, safe, useful) = outlets[k], _rows(ranges[k])
        needed[:], safe[:], useful[:] = outlet.needed, outlet.safe, outlet.useful
        if outlet.licence_row >= 0:
            for i, used in enumerate(river[outlet.licence_row]):
                needed[i] = max(needed[i], (outlet.quota - used) / outlet.until_due)
                safe[i] = min(safe[i], max(outlet.cap - used, 0.0) / to_hm3)
        if outlet.below < 0 or outlet.arriving_share == 0:
            continue
        below = nodes[outlet.below]
        if outlet.is_pump:
            for i, storage in enumerate(river[below.row]):
                safe[i] = min(safe[i], max(below.capacity - storage, 0.0) / to_hm3)
        elif below.reservoir < 0:
            theirs = ranges[below.first : below.end]
            _pass_through(
                below, theirs, local[outlet.below], outlet.arriving_share, ranges[k], work
            )
        elif outlet.useful <= 0 and below.first < below.end:
            _add(useful, 1 / outlet.arriving_share, ranges[below.first, _USEFUL])
    return ranges


@compiled
def _pass_through(
    below: np.void, theirs: Array, local: Array, arriving: float, own: Array, work: Array
) -> None:
    """Fit an outlet's range to those of the reach or pond below, which cannot hold water back."""
    (needed, safe, useful), (its_needed, its_safe, its_useful) = _rows(own), _rows(theirs[0])
    taken, offtakes_use = work[0], work[1]
    taken[:], offtakes_use[:] = below["demand"], 0.0
    for other in theirs[1:]:
        _add(taken, 1.0, other[_NEEDED])
        for i in range(len(taken) if below["pond"] < 0 else 0):
            offtakes_use[i] += max(min(other[_USEFUL, i], other[_SAFE, i]) - other[_NEEDED, i], 0)
    _add(taken, -1.0, local)
    gross = 1 / arriving
    for i in range(len(taken)):
        needed[i] = max(needed[i], (its_needed[i] + taken[i]) * gross)
        safe[i] = min(safe[i], max(its_safe[i] + taken[i] + offtakes_use[i], 0.0) * gross)
    for i in range(len(taken)):
        wanted = its_useful[i] + offtakes_use[i]
        useful[i] = max(useful[i], (wanted + taken[i]) * gross if wanted > 0 else 0.0)


@compiled
def _rows(flow_range: Array) -> tuple[Array, Array, Array]:
    return flow_range[_NEEDED], flow_range[_SAFE], flow_range[_USEFUL]


@compiled
def _divert(flow: Array, water: Array, own: Array, needed_below: Array) -> None:
    """Raise an offtake's flow to what it can use, as far as the reach can spare it."""
    for i in range(len(flow)):
        flow[i] = max(flow[i], min(own[_USEFUL, i], own[_SAFE, i], water[i] - needed_below[i]))


@compiled
def _stop_at_intake(
    outlet: np.void, intake: float, water: Array, turbine: Array, useful: Array
) -> None:
    """What the turbine cannot draw is of no use either, unless the river below has one for it."""
    for i in range(len(water)):
        turbine[i] = min(turbine[i], max(water[i] - intake, 0.0))
        if useful[i] <= outlet["useful"]:
            useful[i] -= outlet["turbine"] - turbine[i]


@compiled
def _release(
    lake: np.void,
    outlets: Array,
    segments: Array,
    to_hm3: float,
    river: Array,
    water: Array,
    levels: Array,
    targets: Array,
    priced: Array,
    ranges: Array,
    flows: Array,
) -> None:
    """`water` comes as the net inflow. Volumes are held as the flow that moves them in a step."""
    count, storage, minimum = len(water), river[lake["row"]], lake["minimum"]
    live = lake["capacity"] - minimum
    full, floor = live / to_hm3, (lake["floor"] - minimum) / to_hm3
    highest, rows = (lake["ceiling"] - minimum) / to_hm3, np.empty((len(levels), count))
    for row in range(len(levels)):
        _copy(rows[row], levels[row])
    hedged, above, ceiling = rows[RELEASE], rows[DRAWDOWN], rows[FLOOD_POOL]
    hedging, curve = rows[HEDGING], rows[RULE_CURVE]
    fill, turbine, work = np.empty(count), np.empty(count), np.empty((2, count))
    _copy(work[0], storage)
    for i in range(count):
        fill[i] = (storage[i] - minimum) / live
        water[i] += fill[i] * full
        ceiling[i] = min(highest, ceiling[i] * full)
    for i in range(count):
        cut = min(fill[i] / max(hedging[i], 1e-9), 1.0)
        hedged[i] *= cut if hedging[i] > 0 else 1.0
        above[i] = above[i] * max(fill[i] - curve[i], 0.0) * full
    for k, outlet in enumerate(outlets):
        flow, (needed, safe, useful) = flows[k], _rows(ranges[k])
        turbine[:] = outlet.turbine
        if outlet.intake > minimum:
            _stop_at_intake(outlet, (outlet.intake - minimum) / to_hm3, water, turbine, useful)
        uncapped = np.inf if k == 0 and not outlet.has_use else -np.inf
        _copy(flow, targets[k])
        _copy(work[1], priced[k])
        for i in range(count):
            wanted = min(max(hedged[i] * flow[i] + above[i], work[1, i]), max(useful[i], uncapped))
            wanted = max(min(wanted, water[i] - floor), water[i] - ceiling[i])
            flow[i] = max(min(wanted, safe[i]), needed[i])
        if outlet.last_flow_row >= 0:
            last, up, down = river[outlet.last_flow_row], outlet.ramp_up, outlet.ramp_down
            for i in range(count):
                flow[i] = max(min(flow[i], last[i] + up), last[i] - down)
        gates = work[1]
        if outlet.spillway >= 0:
            evaluate(segments, outlet.spillway, work)
        else:
            gates[:] = outlet.gates
        for i in range(count):
            flow[i] = min(min(flow[i], max(water[i], 0.0)), turbine[i] + gates[i])
            water[i], above[i] = water[i] - flow[i], max(above[i] - flow[i], 0.0)
    for i in range(count):
        flows[0, i] += max(water[i] - full, 0.0)

"""The kernel's water at a node: what arrives, evaporates, is released, is stored and flows on."""

from typing import Any

import numpy as np

from hydro_env.arrays import Array, inlined
from hydro_env.simulator.kernel.scratch import TURBINE, Y, clear, piece_of, rise_of
from hydro_env.simulator.layout import FINAL_VALUE, REVENUE
from hydro_env.simulator.tables import HOLD_TARGET, PASS_ALL, PUMP, RELEASE


@inlined
def receive(
    step: Any,
    nodes: Array,
    links: Array,
    shares: Array,
    state: Array,
    inflows: Array,
    water: Array,
    before: Array,
    results: Array,
) -> None:
    count, to_hm3 = state.shape[1], step.hm3_per_m3s
    # Inflows, storages, flows, violations and adjustments are always written. The rest need not be.
    clear(results[REVENUE + 1 : FINAL_VALUE + 1])
    clear(results[step.spill_row : step.violation_row])
    clear(results[step.further_row :])
    for site in range(len(inflows)):
        row = step.inflow_row + site
        for i in range(count):
            results[row, i] = inflows[site, i]
    for n in range(len(nodes)):
        known, stores = nodes[n].inflow_m3s * to_hm3, nodes[n].storage_row >= 0
        if stores and len(inflows):  # the usual case, in one pass
            share = shares[n, 0] * to_hm3
            for i in range(count):
                before[n, i] = held = state[n, i]
                water[n, i] = held + known + share * inflows[0, i]
        else:
            for i in range(count):
                before[n, i] = state[n, i] if stores else 0.0
                water[n, i] = before[n, i] + known
        for site in range(stores, len(inflows)):
            share = shares[n, site] * to_hm3
            if share != 0:
                for i in range(count):
                    water[n, i] += share * inflows[site, i]
    for link in links:
        if link.lags > 0:
            to, first, last = link.to, link.transit_row, link.transit_row + link.lags - 1
            for i in range(count):
                water[to, i] += state[first, i]
            for row in range(first, last):
                for i in range(count):
                    state[row, i] = state[row + 1, i]
            for i in range(count):
                state[last, i] = 0.0


@inlined
def has_negative(inflows: Array) -> bool:
    found = False
    for site in range(len(inflows)):
        for i in range(inflows.shape[1]):
            found |= inflows[site, i] < 0
    return found


@inlined
def rain(node: Any, n: int, water: Array, before: Array, results: Array) -> None:
    base, rate, minimum, row = node.rain_hm3, node.rain_per_hm3, node.minimum, node.evaporation_row
    for i in range(water.shape[1]):
        results[row, i] = -base - rate * max(before[n, i], minimum)
        water[n, i] -= results[row, i]


@inlined
def run_dry(node: Any, n: int, water: Array, results: Array) -> None:
    """A lake books the loss that found no water against its evaporation, so that it balances."""
    if node.evaporation_row >= 0:
        for i in range(water.shape[1]):
            results[node.evaporation_row, i] += min(water[n, i], 0.0)
    for i in range(water.shape[1]):
        water[n, i] = max(water[n, i], 0.0)


@inlined
def evaporate(node: Any, n: int, water: Array, before: Array, results: Array) -> None:
    base, rate, minimum = node.evaporation_hm3, node.evaporation_per_hm3, node.minimum
    row = node.evaporation_row
    for i in range(water.shape[1]):
        lost = max(min(base + rate * max(before[n, i], minimum), water[n, i] - minimum), 0.0)
        results[row, i] += lost
        water[n, i] -= lost


@inlined
def _add_turbine(
    step: Any, link: Any, requests: Array, water: Array, work: Array, results: Array
) -> None:
    """Add to row Y what a turbine can take from above its intake, unless the unit is pumping."""
    for i in range(water.shape[1]):
        above_intake = max(water[link.source, i] - link.intake_hm3, 0.0) / step.hm3_per_m3s
        is_pumping = link.pump_control >= 0 and requests[link.pump_control, i] > link.idle_m3s
        full = results[link.count_row, i] * link.unit_m3s if link.machine >= 0 else link.turbine_m3s
        work[TURBINE, i] = 0.0 if is_pumping else min(full, above_intake)
        work[Y, i] += work[TURBINE, i]


@inlined
def over_sills(segments: Array, sills: int, held: float, turbine: float, to_hm3: float) -> float:
    """The most m3/s that an outlet takes from `held` hm3. Its turbine draws first.

    Beyond the flow that the curve gives at a sill, gates pass only what stands above that sill.
    """
    most = np.inf
    for k in range(sills, sills + segments[sills].count):
        most = min(most, segments[k].y0 + max((held - segments[k].x0) / to_hm3, turbine))
    return most


@inlined
def release(
    step: Any,
    link: Any,
    node: Any,
    segments: Array,
    requests: Array,
    water: Array,
    before: Array,
    work: Array,
    results: Array,
) -> None:
    """Row Y holds the flow that the works can pass, and then the volume passed."""
    count, n, control, to_hm3 = water.shape[1], link.source, link.control, step.hm3_per_m3s
    turbine, gates, minimum = link.turbine_m3s, link.gates_m3s, node.minimum
    can_stop = link.intake_hm3 > 0 or link.pump_control >= 0 or link.machine >= 0
    if link.spillway >= 0:
        start = segments[link.spillway].y0
        for k in range(link.spillway, link.spillway + segments[link.spillway].count):
            piece, is_first = piece_of(segments[k]), k == link.spillway
            for i in range(count):
                rise = rise_of(piece, max(before[n, i], minimum))
                work[Y, i] = (start if is_first else work[Y, i]) + rise
    else:
        fixed = np.inf if link.mode == PASS_ALL else gates
        for i in range(count):
            work[Y, i] = fixed
    if can_stop:
        _add_turbine(step, link, requests, water, work, results)
        turbine = 0.0
    for i in range(count if link.sills >= 0 else 0):
        drawn = work[TURBINE, i] if can_stop else turbine
        most = over_sills(segments, link.sills, water[n, i], drawn, to_hm3)
        work[Y, i] = min(work[Y, i], most - turbine)
    there, flows, passed, to_m3s = water[n], results[link.flow_row], work[Y], 1 / to_hm3
    if control < 0:  # it takes all that it can
        for i in range(count):
            most = (turbine + passed[i]) * to_hm3
            passed[i] = max(min(there[i], most, there[i] - minimum), 0.0)
    else:
        asked, adjustments = requests[control], results[link.adjustment_row]
        holds, largest = link.mode == HOLD_TARGET, np.inf if link.mode == RELEASE else gates
        for i in range(count):
            held, request = there[i], asked[i]
            wanted = held - request if holds else min(request, largest) * to_hm3
            most = (turbine + passed[i]) * to_hm3
            passed[i] = volume = max(min(wanted, most, held - minimum), 0.0)
            adjustments[i] = volume - wanted
    for i in range(count):  # a loop that writes more rows than these would not be vectorised
        there[i], flows[i] = there[i] - passed[i], passed[i] * to_m3s
    row = link.spill_row
    if can_stop:
        for i in range(count):
            results[row, i] = max(passed[i] - work[TURBINE, i] * to_hm3, 0.0)
    elif link.power >= 0:
        for i in range(count):
            results[row, i] = max(passed[i] - turbine * to_hm3, 0.0)


@inlined
def store(step: Any, node: Any, n: int, state: Array, water: Array, results: Array) -> None:
    """What a lake cannot hold joins its first outlet's flow or, with no outlet, is lost."""
    top, to_m3s = node.overflow_above, 1 / step.hm3_per_m3s
    flow, spill, storage = node.overflow_row, node.spill_row, node.storage_row
    overflows = False
    for i in range(state.shape[1]):
        overflows |= water[n, i] > top
        state[n, i] = results[storage, i] = min(water[n, i], top)
    if not overflows:
        return
    for i in range(state.shape[1]):
        results[spill, i] += water[n, i] - state[n, i]
    if flow >= 0:
        for i in range(state.shape[1]):
            results[flow, i] += (water[n, i] - state[n, i]) * to_m3s


@inlined
def route(
    step: Any, link: Any, fractions: Array, state: Array, water: Array, results: Array
) -> None:
    if link.to >= 0 and link.mode != PUMP:
        to_hm3 = step.hm3_per_m3s * link.arriving_share
        to, flow, now = link.to, link.flow_row, fractions[link.fractions] * to_hm3
        for i in range(state.shape[1]):
            water[to, i] += now * results[flow, i]
        for lag in range(link.lags):
            row = link.transit_row + lag
            later = fractions[link.fractions + lag + 1] * to_hm3
            for i in range(state.shape[1]):
                state[row, i] += later * results[flow, i]


@inlined
def add_to_licence(step: Any, link: Any, state: Array, results: Array) -> None:
    """The count may pass its cap here. It is cut back once the excess has been charged."""
    for i in range(state.shape[1]):
        passed = results[link.flow_row, i] * step.hm3_per_m3s
        results[link.used_row, i] = state[link.licence_row, i] + passed

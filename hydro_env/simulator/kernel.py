"""The physics of one step, for a batch of episodes that stand at the same step.

In order: inflows and water in transit arrive; pumps lift from lakes; then each node, from upstream
down, gains its rain, loses its evaporation, serves its links, and overflows; last, everything is
priced. A negative inflow takes what water there is. Nothing else takes a lake below its minimum,
and a lake that stands below it has the area and the gates that it has at the minimum. If a lake
overflows while a pump fills it, the pump is throttled, and the water moves again from the start.
Units that start and stop have their rules in units.py.

Episodes lie along the last axis and every inner loop runs over them, so the compiler vectorises
those loops and walks the river's structure once for the whole batch.
"""

from typing import Any

import numba
import numpy as np

from hydro_env.arrays import Array, compiled, compiled_in_place
from hydro_env.simulator.layout import FINAL_VALUE, REVENUE, REWARD, ROUNDING, SPILL
from hydro_env.simulator.tables import HOLD_TARGET, PASS_ALL, PUMP, RELEASE
from hydro_env.simulator.units import count_starts, raise_to_minimum, start_pumps, start_turbines

# Rows of scratch space.
_X, _Y, _HEAD, _NET = range(4)
_TURBINE = _HEAD  # free until the water has moved
_inlined: Any = numba.njit(inline="always")


@compiled
def scratch_space(steps: Array, nodes: Array, state: Array) -> Array:
    """What `simulate_step` works in."""
    pumps = steps[0].pumps
    rows = 4 + 2 * nodes.shape[1] + (pumps + len(state) if pumps else 0)
    return np.empty((rows, state.shape[1]))


@compiled_in_place
def simulate_step(
    steps: Array,
    all_nodes: Array,
    all_links: Array,
    limits: Array,
    all_shares: Array,
    segments: Array,
    fractions: Array,
    units: Any,
    t: int,
    state: Array,
    realisation: Array,
    requests: Array,
    results: Array,
    space: Array,
) -> None:
    """Advance `state` in place and fill `results`. Requests are in m3/s, or hm3 for a target."""
    step, nodes, links, shares = steps[t], all_nodes[t], all_links[t], all_shares[t]
    count, size, pumps = state.shape[1], len(nodes), step.pumps
    inflows = realisation[: shares.shape[1]]
    work, water, before = space[:4], space[4 : 4 + size], space[4 + size : 4 + 2 * size]
    throttles, start = space[4 + 2 * size :][:pumps], space[4 + 2 * size + pumps :]
    throttles[:] = np.inf  # the most that each pump may lift, in hm3
    _copy_rows(state, start, len(start))
    attempt = 0
    while True:  # not a function: numba takes long to inline one that holds so many others
        _clear(work[_NET:])
        _receive(step, nodes, links, shares, state, inflows, water, before, results)
        any_negative = _any_negative(inflows)
        for link in links:
            if link.mode == PUMP and nodes[link.source].storage_row >= 0:
                throttle = throttles[link.pump]
                _pump_from_lake(
                    step, link, units, t, nodes, state, requests, throttle, water, work, results
                )
        n = step.first_node
        while n >= 0:
            node = nodes[n]
            if node.rain_hm3 != 0 or node.rain_per_hm3 != 0:
                _rain(node, n, water, before, results)
            if any_negative or node.inflow_m3s < 0:
                _run_dry(node, n, water, results)
            if node.evaporation_hm3 != 0 or node.evaporation_per_hm3 != 0:
                _evaporate(node, n, water, before, results)
            k = node.first_link
            while k >= 0:
                link = links[k]
                if link.mode == PUMP:
                    throttle = throttles[link.pump]
                    _pump_from_reach(
                        step, link, units, t, nodes, state, requests, throttle, water, work, results
                    )
                else:
                    if units is not None and link.machine >= 0:
                        start_turbines(
                            step, link, units[t], state, requests, water[n], node.minimum, results
                        )
                    _release(step, link, node, segments, requests, water, before, work, results)
                    if units is not None and link.machine >= 0:
                        raise_to_minimum(step, link, units[t], water[n], node.minimum, results)
                k = link.next_link
            if node.storage_row >= 0:
                _store(step, node, n, state, water, results)
            k = node.first_link
            while k >= 0:
                _route(step, links[k], fractions, state, water, results)
                k = links[k].next_link
            n = node.next_in_order
        if not pumps or not _throttle(step, nodes, links, attempt, water, throttles, results):
            break
        _copy_rows(start, state, len(start))
        attempt += 1
    for link in links:
        if link.power >= 0:
            _generate(step, link, units, nodes, segments, state, before, work, results)
        if link.licence_row >= 0:
            _add_to_licence(step, link, state, results)
    _sell(step, links, realisation, work, results)
    if step.has_blocks:  # their settlement sells the energy, at their own prices
        _clear(results[REVENUE : REVENUE + 1])
    _settle(step, links, limits[t], segments, state, work, results)
    if units is not None:
        count_starts(units[t], state, results)
    if step.is_last:
        _value_water(nodes, links, segments, state, water, work, results)
    for i in range(count):
        reward = 0.0
        for part in range(REVENUE, FINAL_VALUE + 1):
            reward += results[part, i]
        results[REWARD, i] = reward


@compiled_in_place
def _clear(rows: Array) -> None:
    for i in range(rows.size):
        rows.flat[i] = 0.0


@compiled_in_place
def _copy_rows(source: Array, target: Array, rows: int) -> None:
    for row in range(rows):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]


@_inlined
def evaluate(segments: Array, curve: int, work: Array) -> None:
    """Set the second row of `work`, Y, to a curve's value at the first, X."""
    _follow(segments, curve, work[_X], work[_Y])


@_inlined
def _follow(segments: Array, curve: int, x: Array, y: Array) -> None:
    """Set y to a curve's value at x."""
    start, first = segments[curve].y0, _piece(segments[curve])
    for i in range(len(x)):
        y[i] = start + _rise(first, x[i])
    for k in range(curve + 1, curve + segments[curve].count):
        piece = _piece(segments[k])
        for i in range(len(x)):
            y[i] += _rise(piece, x[i])


@compiled_in_place
def _piece(segment: Any) -> Any:
    """A copy, which a loop need not read again after each of its writes."""
    return segment.x0, segment.low, segment.high, segment.slope


@compiled_in_place
def _rise(piece: Any, x: float) -> Any:
    x0, low, high, slope = piece
    return slope * min(max(x - x0, low), high)


@_inlined
def _receive(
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
    _clear(results[REVENUE + 1 : FINAL_VALUE + 1])
    _clear(results[step.spill_row : step.violation_row])
    _clear(results[step.further_row :])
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


@_inlined
def _any_negative(inflows: Array) -> bool:
    found = False
    for site in range(len(inflows)):
        for i in range(inflows.shape[1]):
            found |= inflows[site, i] < 0
    return found


@_inlined
def _lift(
    step: Any,
    link: Any,
    units: Any,
    t: int,
    state: Array,
    requests: Array,
    water: Array,
    work: Array,
    results: Array,
) -> None:
    """Row Y comes as the volume that there is to lift, and becomes the volume lifted."""
    if units is not None and link.machine >= 0:
        start_pumps(step, link, units[t], state, requests, work[_Y], results)
    for i in range(water.shape[1]):
        wanted = requests[link.control, i] * step.hm3_per_m3s
        volume = min(wanted, link.gates_m3s * step.hm3_per_m3s, max(work[_Y, i], 0.0))
        volume = volume if requests[link.control, i] > link.idle_m3s else 0.0
        work[_Y, i] = volume = work[_Y, i] if link.machine >= 0 else volume
        water[link.source, i] -= volume
        water[link.to, i] += volume
        results[link.flow_row, i] = volume / step.hm3_per_m3s
        results[link.adjustment_row, i] = volume - wanted
        results[link.energy_row, i] = -results[link.flow_row, i] * link.pump_mw_per_m3s * step.hours
        work[_NET, i] += results[link.energy_row, i]


@_inlined
def _pump_from_lake(
    step: Any,
    link: Any,
    units: Any,
    t: int,
    nodes: Array,
    state: Array,
    requests: Array,
    throttle: Array,
    water: Array,
    work: Array,
    results: Array,
) -> None:
    """Until its lake is stored again, `state` tracks what is left of the starting storage."""
    for i in range(state.shape[1]):
        work[_Y, i] = min(state[link.source, i] - nodes[link.source].minimum, throttle[i])
    _lift(step, link, units, t, state, requests, water, work, results)
    for i in range(state.shape[1]):
        state[link.source, i] -= work[_Y, i]


@_inlined
def _pump_from_reach(
    step: Any,
    link: Any,
    units: Any,
    t: int,
    nodes: Array,
    state: Array,
    requests: Array,
    throttle: Array,
    water: Array,
    work: Array,
    results: Array,
) -> None:
    """A late pump fills a lake that has already been stored, and stops when that is full."""
    lake = nodes[link.to]
    for i in range(state.shape[1]):
        room = lake.overflow_above - state[link.to, i] if link.is_late else throttle[i]
        work[_Y, i] = min(water[link.source, i], room)
    _lift(step, link, units, t, state, requests, water, work, results)
    if link.is_late:
        for i in range(state.shape[1]):
            state[link.to, i] = min(state[link.to, i] + work[_Y, i], lake.overflow_above)
            results[lake.storage_row, i] = state[link.to, i]


@_inlined
def _throttle(
    step: Any,
    nodes: Array,
    links: Array,
    attempt: int,
    water: Array,
    throttles: Array,
    results: Array,
) -> bool:
    """Take what a lake could not hold off the pumps that fill it. Tells whether any was changed.

    One attempt for each pump settles a chain of them. A lake that still overflows gets the water by
    another way too, so from then on the cuts double, and rounding is let pass.
    """
    changed, further = False, attempt - step.pumps
    for link in links[::-1]:
        if link.mode != PUMP or link.is_late:
            continue
        top = nodes[link.to].overflow_above
        full, factor = (top, 1) if further < 0 else (top * (1 + ROUNDING), 2 << min(further, 60))
        for i in range(water.shape[1]):
            if water[link.to, i] > full and results[link.flow_row, i] > 0:
                lifted = results[link.flow_row, i] * step.hm3_per_m3s
                cut = min(factor * (water[link.to, i] - top), lifted)
                throttles[link.pump, i], changed = lifted - cut, True
                water[link.to, i] -= cut
    return changed


@_inlined
def _rain(node: Any, n: int, water: Array, before: Array, results: Array) -> None:
    base, rate, minimum, row = node.rain_hm3, node.rain_per_hm3, node.minimum, node.evaporation_row
    for i in range(water.shape[1]):
        results[row, i] = -base - rate * max(before[n, i], minimum)
        water[n, i] -= results[row, i]


@_inlined
def _run_dry(node: Any, n: int, water: Array, results: Array) -> None:
    """A lake books the loss that found no water against its evaporation, so that it balances."""
    if node.evaporation_row >= 0:
        for i in range(water.shape[1]):
            results[node.evaporation_row, i] += min(water[n, i], 0.0)
    for i in range(water.shape[1]):
        water[n, i] = max(water[n, i], 0.0)


@_inlined
def _evaporate(node: Any, n: int, water: Array, before: Array, results: Array) -> None:
    base, rate, minimum = node.evaporation_hm3, node.evaporation_per_hm3, node.minimum
    row = node.evaporation_row
    for i in range(water.shape[1]):
        lost = max(min(base + rate * max(before[n, i], minimum), water[n, i] - minimum), 0.0)
        results[row, i] += lost
        water[n, i] -= lost


@_inlined
def _add_turbine(
    step: Any, link: Any, requests: Array, water: Array, work: Array, results: Array
) -> None:
    """Add to row Y what a turbine can take from above its intake, unless the unit is pumping."""
    for i in range(water.shape[1]):
        above_intake = max(water[link.source, i] - link.intake_hm3, 0.0) / step.hm3_per_m3s
        is_pumping = link.pump_control >= 0 and requests[link.pump_control, i] > link.idle_m3s
        full = results[link.count_row, i] * link.unit_m3s if link.machine >= 0 else link.turbine_m3s
        work[_TURBINE, i] = 0.0 if is_pumping else min(full, above_intake)
        work[_Y, i] += work[_TURBINE, i]


@_inlined
def over_sills(segments: Array, sills: int, held: float, turbine: float, to_hm3: float) -> float:
    """The most m3/s that an outlet takes from `held` hm3. Its turbine draws first.

    Beyond the flow that the curve gives at a sill, gates pass only what stands above that sill.
    """
    most = np.inf
    for k in range(sills, sills + segments[sills].count):
        most = min(most, segments[k].y0 + max((held - segments[k].x0) / to_hm3, turbine))
    return most


@_inlined
def _release(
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
            piece, is_first = _piece(segments[k]), k == link.spillway
            for i in range(count):
                rise = _rise(piece, max(before[n, i], minimum))
                work[_Y, i] = (start if is_first else work[_Y, i]) + rise
    else:
        fixed = np.inf if link.mode == PASS_ALL else gates
        for i in range(count):
            work[_Y, i] = fixed
    if can_stop:
        _add_turbine(step, link, requests, water, work, results)
        turbine = 0.0
    for i in range(count if link.sills >= 0 else 0):
        drawn = work[_TURBINE, i] if can_stop else turbine
        most = over_sills(segments, link.sills, water[n, i], drawn, to_hm3)
        work[_Y, i] = min(work[_Y, i], most - turbine)
    there, flows, passed, to_m3s = water[n], results[link.flow_row], work[_Y], 1 / to_hm3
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
            results[row, i] = max(passed[i] - work[_TURBINE, i] * to_hm3, 0.0)
    elif link.power >= 0:
        for i in range(count):
            results[row, i] = max(passed[i] - turbine * to_hm3, 0.0)


@_inlined
def _store(step: Any, node: Any, n: int, state: Array, water: Array, results: Array) -> None:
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


@_inlined
def _route(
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


@_inlined
def _add_to_licence(step: Any, link: Any, state: Array, results: Array) -> None:
    """The count may pass its cap here. It is cut back once the excess has been charged."""
    for i in range(state.shape[1]):
        passed = results[link.flow_row, i] * step.hm3_per_m3s
        results[link.used_row, i] = state[link.licence_row, i] + passed


@_inlined
def _level(
    n: int, nodes: Array, segments: Array, state: Array, before: Array, level: Array
) -> None:
    """Set a lake's level at its mean storage over the step."""
    curve = nodes[n].levels
    start = segments[curve].y0
    for k in range(curve, curve + segments[curve].count):
        piece = _piece(segments[k])
        for i in range(state.shape[1]):
            rise = _rise(piece, 0.5 * (before[n, i] + state[n, i]))
            level[i] = (start if k == curve else level[i]) + rise


@_inlined
def _generate(
    step: Any,
    link: Any,
    units: Any,
    nodes: Array,
    segments: Array,
    state: Array,
    before: Array,
    work: Array,
    results: Array,
) -> None:
    count, flow, spill, energy = state.shape[1], link.flow_row, link.spill_row, link.energy_row
    hours, to_m3s, variable = step.generating_hours, 1 / step.hm3_per_m3s, link.reference_head_m > 0
    for i in range(count):
        work[_X, i] = results[flow, i] - results[spill, i] * to_m3s
    if units is not None and link.machine >= 0:
        for i in range(count):
            work[_X, i] /= max(results[link.count_row, i], 1e-300)
    evaluate(segments, link.power, work)
    if units is not None and link.machine >= 0:
        for i in range(count):
            work[_Y, i] *= results[link.count_row, i]
    if not variable:
        for i in range(count):
            results[energy, i] = made = work[_Y, i] * hours
            work[_NET, i] += made
        return
    _level(link.source, nodes, segments, state, before, work[_HEAD])
    if link.tailwater >= 0:  # row X becomes the level below, beyond the fixed one
        _follow(segments, link.tailwater, results[flow], work[_X])
    elif link.tailwater_node >= 0:
        _level(link.tailwater_node, nodes, segments, state, before, work[_X])
    else:
        work[_X] = 0.0
    hours, fixed = hours / link.reference_head_m, link.tailwater_m
    for i in range(count):
        head = max(work[_HEAD, i] - fixed - work[_X, i], 0.0)
        results[energy, i] = made = work[_Y, i] * head * hours
        work[_NET, i] += made


@_inlined
def _sell(step: Any, links: Array, realisation: Array, work: Array, results: Array) -> None:
    """The net energy beyond any contract is sold, and what the contract lacks is bought."""
    count, firm, paid = results.shape[1], step.firm_mwh, step.firm_revenue
    surplus_price, shortfall_price = step.surplus_price, step.shortfall_price
    if step.price_row < 0 and step.shift_row < 0:
        for i in range(count):
            surplus = work[_NET, i] - firm
            price = surplus_price if surplus > 0 else shortfall_price
            results[REVENUE, i] = paid + surplus * price
        return
    row, is_shift = max(step.price_row, step.shift_row), step.shift_row >= 0
    per_money, negatives = step.per_money, 0
    for i in range(count):
        surplus, value = work[_NET, i] - firm, realisation[row, i]
        price = surplus_price if surplus > 0 else shortfall_price
        work[_X, i] = price = price + value * per_money if is_shift else price * value
        results[REVENUE, i] = paid + surplus * price
        negatives += price < 0
    level, shown = step.level, results[step.level_row]
    for i in range(count if step.level_row >= 0 else 0):
        shown[i] = level + realisation[row, i] if is_shift else level * realisation[row, i]
    for link in links[: len(links) if negatives and not step.has_blocks else 0]:
        for i in range(count if link.power >= 0 else 0):
            if work[_X, i] < 0:  # the water passes without load
                results[REVENUE, i] -= results[link.energy_row, i] * work[_X, i]
                results[link.energy_row, i] = 0.0


@_inlined
def _settle(
    step: Any,
    links: Array,
    limits: Array,
    segments: Array,
    state: Array,
    work: Array,
    results: Array,
) -> None:
    count = state.shape[1]
    for limit in limits:
        sign, bound, to_hm3, price = limit.sign, limit.bound, limit.to_hm3, limit.price
        value, last, row, part = limit.value_row, limit.last_flow_row, limit.row, limit.part_row
        is_broken = False
        if last >= 0:
            for i in range(count):
                beyond = sign * (results[value, i] - state[last, i]) - bound
                results[row, i], is_broken = max(beyond, 0.0) * to_hm3, is_broken | (beyond > 0)
        else:
            for i in range(count):
                beyond = sign * results[value, i] - bound
                results[row, i], is_broken = max(beyond, 0.0) * to_hm3, is_broken | (beyond > 0)
        if is_broken and limit.damage >= 0:
            _follow(segments, limit.damage, results[row], work[_Y])
            for i in range(count):
                results[part, i] -= price * work[_Y, i]
        elif is_broken:
            for i in range(count):
                results[part, i] -= price * results[row, i]
    for link in links:
        price, spill = link.spill_price, link.spill_row
        if price != 0:
            for i in range(count):
                results[SPILL, i] -= price * results[spill, i]
        last, flow, benefit = link.last_flow_row, link.flow_row, link.benefit * step.hm3_per_m3s
        if benefit != 0:
            for i in range(count):
                results[REVENUE, i] += benefit * results[flow, i]
        if last >= 0:
            for i in range(count):
                state[last, i] = results[flow, i]
        if link.licence_row >= 0:
            for i in range(count):
                results[link.used_row, i] = min(results[link.used_row, i], link.counted_hm3)
                state[link.licence_row, i] = results[link.used_row, i] * link.carried_over


@_inlined
def _value_water(
    nodes: Array,
    links: Array,
    segments: Array,
    state: Array,
    water: Array,
    work: Array,
    results: Array,
) -> None:
    """Water in transit counts as part of the first lake below it."""
    count = state.shape[1]
    _clear(water)
    for link in links:
        if link.valued_at >= 0:
            for row in range(link.transit_row, link.transit_row + link.lags):
                for i in range(count):
                    water[link.valued_at, i] += state[row, i]
    for n in range(len(nodes)):
        if nodes[n].final_value >= 0:
            for i in range(count):
                work[_X, i] = state[n, i] + water[n, i]
            evaluate(segments, nodes[n].final_value, work)
            for i in range(count):
                results[FINAL_VALUE, i] += work[_Y, i]

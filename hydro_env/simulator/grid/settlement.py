"""Settling the grid at least cost, for a batch of episodes whose water has moved.

An episode's solve starts from the optimal basis of a like problem, in which all plants have the
same multiple of their usual flow. That basis depends only on the step and on the multiple,
so no result depends on the batch or on what was solved before. Such starts are kept once found.

Lines that lose power could burn a surplus by carrying it round a loop, such as both ways between
two zones. Power does not flow so. Where the optimum has such a loop, one of its lines is closed.

At the prices that settle an episode, a small change of its flows or storages moves the plants'
`earnings` by just what it saves the grid. So one settlement gives the slopes in every direction.
"""

from typing import Any, NamedTuple

import numpy as np

from hydro_env.arrays import Array, compiled, compiled_in_place
from hydro_env.simulator.grid.network import segment_widths
from hydro_env.simulator.grid.simplex import AT_HIGH, AT_LOW, NODE, solve
from hydro_env.simulator.layout import REVENUE, REWARD
from hydro_env.simulator.tables import record

STARTS, _USUAL_START = 32, 10  # in each step, from no water to about three times the usual flows
STEP = record("storage_row price_row", "hours hm3_per_m3s least_price tolerance")
# What an arc stands for. Its bound is `share` of the segment of a `plane`, or of what runs evenly
# in a `zone`. Its energy is reported in `row` of the results, and its cost in `part_row`. A tier
# that is a share of a random load has that load's factor in `load_row` of the realisation. `cost`
# is what a plant pays for the energy of a unit flow in an hour.
ROLE = record("plane zone row part_row load_row", "share reluctance cost")
TRADE = record("", "low high cost")
EVEN = record("row zone", "")  # a pump, or a plant that runs evenly through the step


class GridTables(NamedTuple):
    steps: Array
    arcs: Array
    roles: Array
    groups: Array
    trades: Array  # (steps, the arcs after the plants')
    loads: Array  # (steps, buses)
    load_rows: Array  # where a realisation holds the factor on each bus's load, or -1
    shares: Array  # of the blocks
    even: Array
    lakes: Array  # (lakes, the minimum and the capacity)
    plants: Array
    planes: Array
    available_m3s: Array
    starts: Array  # a row has its start's number plus one, the nodes' arcs and the arcs' sides
    branches: int | None  # the most to try for a block's loops; None, uncompiled, if none can pay


@compiled
def settle(
    steps: Array,
    arcs: Array,
    roles: Array,
    groups: Array,
    trades: Array,
    loads: Array,
    load_rows: Array,
    shares: Array,
    even: Array,
    lakes: Array,
    plants: Array,
    planes: Array,
    available_m3s: Array,
    starts: Array,
    branches: int | None,
    t: int,
    before: Array,
    realisation: Array,
    results: Array,
) -> Array:
    """Complete the kernel's results (rows, episodes). `before` is the state before the step.

    Returns the price of a MWh (buses, episodes). A factor on all prices moves only the money.
    """
    step, count, buses = steps[t], results.shape[1], loads.shape[1]
    arcs, groups, nodes = arcs.copy(), groups.copy(), np.zeros(buses + len(plants) + 1, NODE)
    lists = np.empty((3, max(len(nodes), len(groups))), np.uint32)
    _set_step(step, trades[t], roles, arcs)

    machines = even, lakes, plants, planes, available_m3s[t]
    widths, water, net_mw, made_mw = supplies(
        step, buses // len(shares), *machines, before, results
    )
    prices = np.empty((buses, count))
    own_loads, has_random_loads = loads[t].copy(), load_rows.max() >= 0
    loading = trades[t], roles, loads[t], load_rows, realisation, arcs, own_loads
    problem = roles, own_loads, shares, widths, water, net_mw, made_mw
    network = arcs, nodes, groups, buses, step["tolerance"], lists
    for i in range(count):
        level = _level(plants, planes, water, net_mw, i)
        number = t * STARTS + level
        start = starts[number % len(starts)]
        if start[0] != number + 1:
            start[0] = 0
            for p, plant in enumerate(plants):
                water[p, count] = plant.usual_m3s * level / _USUAL_START
            _set_loads(loading, -1)
            _set_first_basis(arcs, groups, nodes, buses, start)
            _solve(problem, count, start, network)
            _keep_basis(arcs, nodes, start)
            start[0] = number + 1
        if has_random_loads:
            _set_loads(loading, i)
        _solve(problem, i, start, network)
        if branches is not None:
            _open_loops(problem, i, start, network, branches)
        factor = realisation[step["price_row"], i] if step["price_row"] >= 0 else 1.0
        _report(step, arcs, roles, groups, trades[t], plants, factor, i, results)
        for bus in range(buses):
            prices[bus, i] = nodes[bus]["price"] * factor
        if branches is not None:
            _set_step(step, trades[t], roles, arcs)
    return prices


@compiled_in_place
def _solve(problem: Any, i: int, start: Array, network: Any) -> None:
    arcs, nodes, groups, buses, tolerance, lists = network
    _pose(*problem, i, start, arcs, nodes)  # type: ignore[call-arg]
    if solve(arcs, nodes, groups, buses, tolerance, lists) < 0:
        raise RuntimeError("the simplex method could not settle the grid")


@compiled
def _cost_with(highs: Array, problem: Any, i: int, start: Array, network: Any) -> float:
    arcs, cost = network[0], 0.0
    for j in range(len(arcs)):
        arcs[j].high = highs[j]
    _solve(problem, i, start, network)
    for arc in arcs:
        cost += arc.cost * arc.flow
    return cost


@compiled
def _open_loops(problem: Any, i: int, start: Array, network: Any, branches: int) -> None:
    """Close lines until no power goes round a loop: block by block, the cheapest by branching."""
    (arcs, _, groups, buses, tolerance, _), blocks = network, len(problem[2])
    block = 0
    while block < blocks:
        lines = groups[len(groups) - blocks + block]
        if not _loop(arcs, lines, buses, tolerance):
            block += 1
            continue
        best, least, tried = arcs["high"].copy(), np.inf, 0
        waiting = [best]
        while waiting and (tried < branches or least == np.inf):
            highs, tried = waiting.pop(), tried + 1
            cost = _cost_with(highs, problem, i, start, network)
            if cost >= least:
                continue
            loop = _loop(arcs, lines, buses, tolerance)
            if not loop:
                best, least = highs, cost
            for j in loop:
                waiting.append(highs.copy())
                waiting[-1][j] = 0.0
        _cost_with(best, problem, i, start, network)
        block = 0  # the plants have moved their water, which may bring a loop to an earlier block


@compiled
def _loop(arcs: Array, lines: np.void, buses: int, tolerance: float) -> list[int]:
    """Lines that carry power round a loop, if any do."""
    first, end = np.int64(lines["first"]), np.int64(lines["end"])
    carrying = [j for j in range(first, end) if arcs[j].flow > tolerance]
    # After as many rounds as there are buses, only a loop can still feed a bus.
    feeder = np.zeros(buses, np.int64)
    for _ in range(buses):
        earlier, feeder = feeder, np.full(buses, -1)
        for j in carrying:
            if earlier[arcs[j].tail] >= 0:
                feeder[arcs[j].head] = j
    path, j = carrying[:0], feeder.max()
    while j >= 0 and j not in path:
        path.append(j)
        j = feeder[arcs[j].tail]
    return path[path.index(j) :] if path else path


@compiled
def supplies(
    step: np.void,
    zones: int,
    even: Array,
    lakes: Array,
    plants: Array,
    planes: Array,
    available_m3s: Array,
    before: Array,
    results: Array,
) -> tuple[Array, Array, Array, Array]:
    """The segments' widths and the plants' water, in m3/s, and the two parts of `_even_power`.

    A further column is the like problem's, with half-full lakes and nothing that runs evenly.
    """
    storages, to_m3s = _mean_storages(step, lakes, before, results), 1 / step["hm3_per_m3s"]
    water = np.zeros((len(plants), storages.shape[1]))
    for p, plant in enumerate(plants):
        flow, spill = plant.flow_row, plant.spill_row
        for i in range(results.shape[1]):
            water[p, i] = max(results[flow, i] - results[spill, i] * to_m3s, 0.0)
    net_mw, made_mw = _even_power(step, even, zones, results)
    return segment_widths(plants, planes, available_m3s, storages), water, net_mw, made_mw


@compiled_in_place
def _set_step(step: np.void, trades: Array, roles: Array, arcs: Array) -> None:
    for j in range(len(arcs)):
        arcs[j].cost = roles[j].reluctance * step["least_price"] + roles[j].cost
    for k in range(len(trades)):
        arc = arcs[len(arcs) - len(trades) + k]
        arc.low, arc.high, arc.cost = trades[k].low, trades[k].high, arc.cost + trades[k].cost


@compiled_in_place
def _set_loads(loading: Any, i: int) -> None:
    """Episode i's loads, and the tiers that are shares of them; with -1, those of the case."""
    trades, roles, written, load_rows, realisation, arcs, loads = loading
    for bus in range(len(loads)):
        is_random = i >= 0 and load_rows[bus] >= 0
        loads[bus] = written[bus] * (realisation[load_rows[bus], i] if is_random else 1.0)
    for k in range(len(trades)):
        j = len(arcs) - len(trades) + k
        if roles[j].load_row >= 0:
            arcs[j].high = trades[k].high * (realisation[roles[j].load_row, i] if i >= 0 else 1.0)


@compiled
def _mean_storages(step: np.void, lakes: Array, before: Array, results: Array) -> Array:
    count = results.shape[1]
    means = np.empty((len(lakes), count + 1))
    for n in range(len(lakes)):
        least, row = lakes[n, 0], step["storage_row"] + n
        for i in range(count):
            means[n, i] = 0.5 * (max(before[n, i], least) + max(results[row, i], least))
        means[n, count] = 0.5 * (least + lakes[n, 1])
    return means


@compiled_in_place
def _level(plants: Array, planes: Array, water: Array, net_mw: Array, i: int) -> int:
    """An episode's start, by its power as a multiple of that of the usual flows."""
    power, usual = 0.0, 1e-9
    for zone in range(len(net_mw)):
        power += net_mw[zone, i]
    for p, plant in enumerate(plants):
        power += planes[plant.first].slope * water[p, i]
        usual += planes[plant.first].slope * plant.usual_m3s
    return int(min(power / usual * _USUAL_START + 0.5, STARTS - 1)) if power > 0 else 0


@compiled
def _even_power(step: np.void, even: Array, zones: int, results: Array) -> tuple[Array, Array]:
    """By zone, what runs evenly: its power less that of the pumps, and its power alone."""
    count = results.shape[1]
    net_mw, made_mw = np.zeros((zones, count + 1)), np.zeros((zones, count + 1))
    for machine in even:
        for i in range(count):
            power = results[machine.row, i] / step["hours"]
            net_mw[machine.zone, i] += power
            made_mw[machine.zone, i] += max(power, 0.0)
    return net_mw, made_mw


@compiled_in_place
def _set_first_basis(arcs: Array, groups: Array, nodes: Array, buses: int, start: Array) -> None:
    """Every bus sells its last tier of surplus, and every plant lets its water pass."""
    plants = len(nodes) - 1 - buses
    nodes[-1].price = 0.0
    for p in range(plants):
        start[1 + buses + p], nodes[buses + p].price = groups[p].first, np.inf
    for bus in range(buses):
        start[1 + bus] = last = groups[plants + bus].end - 1
        nodes[bus].price = -arcs[last].cost
    for p in range(plants):  # its best arc is basic, with all the others empty
        best = 0.0
        for j in range(groups[p].first, groups[p].end):
            worth = arcs[j].gain * nodes[arcs[j].head].price - arcs[j].cost
            if worth > best:
                start[1 + buses + p], best = j, worth
    for j in range(len(arcs)):
        arc = arcs[j]
        profit = arc.gain * nodes[arc.head].price - nodes[arc.tail].price - arc.cost
        start[len(nodes) + j] = AT_HIGH if profit > 0 and arc.high < np.inf else AT_LOW


@compiled_in_place
def _keep_basis(arcs: Array, nodes: Array, start: Array) -> None:
    for n in range(len(nodes) - 1):
        start[1 + n] = nodes[n].arc
    for j in range(len(arcs)):
        start[len(nodes) + j] = arcs[j].side


@compiled_in_place
def _pose(
    roles: Array,
    loads: Array,
    shares: Array,
    widths: Array,
    water: Array,
    net_mw: Array,
    made_mw: Array,
    i: int,
    start: Array,
    arcs: Array,
    nodes: Array,
) -> None:
    """Give the network episode i's bounds and supplies, and the basis of a start."""
    for zone in range(len(net_mw)):
        for block in range(len(shares)):
            bus = zone * len(shares) + block
            nodes[bus].excess = shares[block] * net_mw[zone, i] - loads[bus]
    for p in range(len(water)):
        nodes[len(loads) + p].excess = water[p, i]
    for n in range(len(nodes) - 1):
        nodes[n].arc = start[1 + n]
    for j in range(len(arcs)):
        arc, role = arcs[j], roles[j]
        if role.plane >= 0:
            arc.high = role.share * widths[role.plane, i]
        elif role.zone >= 0:
            arc.high = role.share * made_mw[role.zone, i]
        arc.side = side = start[len(nodes) + j]
        arc.flow = flow = arc.high if side == AT_HIGH else arc.low
        nodes[arc.tail].excess -= flow
        nodes[arc.head].excess += arc.gain * flow


@compiled_in_place
def _report(
    step: np.void,
    arcs: Array,
    roles: Array,
    groups: Array,
    trades: Array,
    plants: Array,
    factor: float,
    i: int,
    results: Array,
) -> None:
    """A flow within the tolerance of its least is rounding, and must not count as a shortage."""
    hours = step["hours"]
    for p in range(len(plants)):
        power = cost = 0.0
        for j in range(groups[p].first + 1, groups[p].end):
            power += arcs[j].gain * arcs[j].flow
            cost += roles[j].cost * arcs[j].flow
        results[plants[p].energy_row, i] = max(power, 0.0) * hours
        results[REVENUE, i] -= cost * hours
        results[REWARD, i] -= cost * hours
    for k in range(len(trades)):
        arc, role = arcs[len(arcs) - len(trades) + k], roles[len(arcs) - len(trades) + k]
        flow = min(arc.flow, arc.high) if arc.flow > arc.low + step["tolerance"] else arc.low
        if flow != 0 and role.row >= 0:
            results[role.row, i] += flow * hours
            results[role.part_row, i] -= flow * hours * trades[k].cost * factor
            results[REWARD, i] -= flow * hours * trades[k].cost * factor


@compiled
def earnings(grid: GridTables, t: int, before: Array, results: Array, prices: Array) -> Array:
    """For each column of the kernel's results. The columns of `prices` are taken in turn."""
    step, count, blocks = grid.steps[t], results.shape[1], len(grid.shares)
    machines = grid.even, grid.lakes, grid.plants, grid.planes, grid.available_m3s[t]
    widths, water, net_mw, made_mw = supplies(
        step, len(prices) // blocks, *machines, before, results
    )
    earned = np.zeros(count)
    for bus in range(len(prices)):
        zone, share = bus // blocks, grid.shares[bus % blocks]
        for first in range(0, count, prices.shape[1]):
            for i, price in enumerate(prices[bus], first):
                unused = made_mw[zone, i] if price < 0 else 0.0
                earned[i] += share * price * (net_mw[zone, i] - unused)
    for p in range(len(grid.plants)):
        own = slice(grid.groups[p].first + 1, grid.groups[p].end)
        _add_plant(grid.arcs[own], grid.roles[own], prices, widths, water[p], earned)
    return np.asarray(earned * step.hours)


@compiled
def _add_plant(
    arcs: Array, roles: Array, prices: Array, widths: Array, water: Array, earned: Array
) -> None:
    """A plant's water goes to its segments and blocks in falling order of what it earns there."""
    episodes = prices.shape[1]
    worth, shares = np.empty((2, len(arcs), episodes))
    planes = np.empty((len(arcs), episodes), np.uint32)
    for i in range(episodes):
        for j in range(len(arcs)):
            own, rank = max(arcs[j].gain * prices[arcs[j].head, i] - roles[j].cost, 0.0), j
            while rank and worth[rank - 1, i] < own:
                worth[rank, i], shares[rank, i] = worth[rank - 1, i], shares[rank - 1, i]
                planes[rank, i], rank = planes[rank - 1, i], rank - 1
            worth[rank, i], shares[rank, i], planes[rank, i] = own, roles[j].share, roles[j].plane
    for first in range(0, len(earned), episodes):
        for rank in range(len(arcs)):
            for i in range(episodes):
                column = np.uint64(first + i)
                flow = min(water[column], shares[rank, i] * widths[planes[rank, i], column])
                earned[column] += worth[rank, i] * flow
                water[column] -= flow

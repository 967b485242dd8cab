"""The dual simplex method on a network with gains, whose nodes are buses and plants.

    minimise  sum of cost * flow,   with  low <= flow <= high  and every node in balance

An arc takes its flow from its tail, and gives gain * flow to its head. The buses come first, then
the plants, and last the ground, which needs no balance and has a price of zero. An arc's profit is
gain * the head's price - the tail's price - cost.

A basis gives each node one arc, which leads `up` to the ground or into a loop. These arcs make no
profit, which fixes the prices, and they carry whatever balances the nodes. Any other arc is at the
bound that its profit asks for. A pivot takes the basic arc that is furthest beyond a bound, and
moves the prices of the nodes that hang from it until other arcs have taken over the difference.

Most plants are leaves: nothing hangs from them. A leaf changes its own arc as the prices move,
which takes no pivot. So the pivots are about as many as the buses, however many plants there are.
"""

from typing import Any

import numba
import numpy as np

from hydro_env.arrays import Array, compiled_in_place


def _record(floats: str, indices: str) -> np.dtype[Any]:
    """Indices have no sign, which spares the compiler a test for counting from the end."""
    fields = [(name, "f8") for name in floats.split()] + [(name, "u4") for name in indices.split()]
    return np.dtype(fields, align=True)


# `side` is the way in which an arc can move from its bound, and 0 in the basis.
ARC = _record("gain cost side low high flow", "tail head")
AT_LOW, BASIC, AT_HIGH = 1.0, 0.0, -1.0
# To rid a node of a unit of `excess`, its arc's flow grows by `push`, and the node `up` gets
# `carry`. Its price is `toll` + `carry` * the price there, and changes at `rate` in a pivot. One
# node of each loop has a `loop`: one less what comes back of a unit that is sent round.
NODE = _record("excess price rate push carry toll loop", "arc up visit")
# Arcs that are searched together: a plant's, or else some with the ground as their `plant`. They
# touch only the buses of a range. In a pivot, the arc `next` is the first to break even, `when`.
GROUP = _record("when", "first end plant first_bus end_bus next")

_PIVOTS_FOR_EACH_NODE = 200
_CANCELLED = 1e-11  # a difference is rounding if it is below this share of its terms
_inlined: Any = numba.njit(inline="always")


@compiled_in_place
def solve(
    arcs: Array, nodes: Array, groups: Array, buses: int, tolerance: float, lists: Array
) -> int:
    """Go from a basis whose prices suit every arc's `side` to the optimum. Count the pivots.

    Each node comes with its `arc`, and with its `excess` under the arcs' present flows. `lists` is
    scratch space: three rows, as long as the nodes and as the groups. The count is -1 on failure.
    """
    order, path, searched, ground = lists[0], lists[1], lists[2], len(nodes) - 1
    for n in range(ground):
        _hang(arcs, nodes, n, nodes[n].arc)
        nodes[n].visit = 0
    nodes[ground].visit, nodes[ground].price, nodes[ground].rate = 2**32 - 1, 0.0, 0.0
    first_plant, end_plant = buses, ground  # those that may have become leaves
    for pivots in range(_PIVOTS_FOR_EACH_NODE * len(nodes)):
        visit = 1 + pivots * buses
        count = _set_prices(nodes, buses, visit, order, path)
        for plant in range(first_plant, end_plant):
            if nodes[plant].visit < visit:
                _balance_leaf(arcs, nodes, groups[plant - buses])
        cut = _balance(arcs, nodes, order, count, tolerance)
        if cut < 0:
            return pivots
        leaving = arcs[nodes[cut].arc]
        missing = _release(leaving, nodes, order, count, cut)
        entering = _move_prices(arcs, nodes, groups, visit, missing, tolerance, searched)
        if entering < 0:
            break
        _exchange(arcs, nodes, cut, entering)
        first_plant, end_plant = max(leaving.tail, buses), min(leaving.tail + 1, ground)
    return -1


@_inlined
def _hang(arcs: Array, nodes: Array, n: int, j: int) -> None:
    """Make arc j the basic arc of node n."""
    node, arc = nodes[n], arcs[j]
    node.arc, arc.side = j, BASIC
    if arc.tail == n:
        node.up, node.push, node.carry, node.toll = arc.head, 1.0, arc.gain, -arc.cost
    else:
        back = 1 / arc.gain
        node.up, node.push, node.carry, node.toll = arc.tail, -back, back, arc.cost * back


@_inlined
def _move(arc: Any, nodes: Array, change: float) -> None:
    arc.flow += change
    nodes[arc.tail].excess -= change
    nodes[arc.head].excess += arc.gain * change


@_inlined
def _rest(arc: Any, nodes: Array, side: float) -> None:
    """Put an arc at one of its bounds."""
    bound = arc.low if side == AT_LOW else arc.high
    _move(arc, nodes, bound - arc.flow)
    arc.flow, arc.side = bound, side


@_inlined
def _set_prices(nodes: Array, buses: int, visit: int, order: Array, path: Array) -> int:
    """Price all nodes but the leaves, and list them in `order`, each after the one it hangs from.

    They are marked as visited, with numbers from `visit` up. Returns how many they are.
    """
    count = 0
    for bus in range(buses):
        n, depth = bus, 0
        while nodes[n].visit < visit:
            nodes[n].visit, nodes[n].loop, path[depth] = visit + bus, 0.0, n
            n, depth = nodes[n].up, depth + 1
        if nodes[n].visit == visit + bus:  # the path has run into itself
            toll, carry, m = nodes[n].toll, nodes[n].carry, nodes[n].up
            while m != n:
                toll, carry, m = toll + carry * nodes[m].toll, carry * nodes[m].carry, nodes[m].up
            nodes[n].loop, nodes[n].price = 1 - carry, toll / (1 - carry)
            order[count] = n
            count += 1
        for place in range(depth - 1, -1, -1):
            node = nodes[path[place]]
            if path[place] != n:
                node.price = node.toll + node.carry * nodes[node.up].price
                order[count] = path[place]
                count += 1
    return count


@_inlined
def _balance_leaf(arcs: Array, nodes: Array, group: Any) -> None:
    """Give a plant's spare water to its best arcs, or take what it lacks from its worst."""
    plant = nodes[group.plant]
    j = plant.arc
    _move(arcs[j], nodes, plant.excess)
    while arcs[j].flow < 0 or arcs[j].flow > arcs[j].high:
        side, best, chosen = AT_LOW if arcs[j].flow > 0 else AT_HIGH, -np.inf, j
        for k in range(group.first, group.end):
            worth = side * (arcs[k].gain * nodes[arcs[k].head].price - arcs[k].cost)
            worth = worth if arcs[k].side == side else -np.inf
            chosen, best = k if worth > best else chosen, max(worth, best)
        if chosen == j:  # it lacks a rounding error, and all its arcs are empty
            break
        _rest(arcs[j], nodes, -side)
        j, arcs[chosen].side = chosen, BASIC
        _move(arcs[j], nodes, plant.excess)
    _hang(arcs, nodes, group.plant, j)


@_inlined
def _balance(arcs: Array, nodes: Array, order: Array, count: int, tolerance: float) -> int:
    """Pass each excess up. Returns the node whose arc is then furthest beyond a bound, or -1."""
    for place in range(count - 1, -1, -1):
        n = order[place]
        node = nodes[n]
        if node.loop == 0:
            arcs[node.arc].flow += node.push * node.excess
            nodes[node.up].excess += node.carry * node.excess
        else:
            sent, m = node.excess / node.loop, n
            while True:
                arcs[nodes[m].arc].flow += nodes[m].push * sent
                sent, m = sent * nodes[m].carry, nodes[m].up
                if m == n:
                    break
        node.excess = 0.0
    cut, worst = -1, tolerance
    for place in range(count):
        arc = arcs[nodes[order[place]].arc]
        beyond = max(arc.low - arc.flow, arc.flow - arc.high)
        cut, worst = order[place] if beyond > worst else cut, max(beyond, worst)
    return cut


@_inlined
def _release(leaving: Any, nodes: Array, order: Array, count: int, cut: int) -> float:
    """Put the arc of node `cut` at its bound, and set the rates of the prices that this frees.

    Returns what other arcs must make up for: the nodes' lack, weighted by their rates.
    """
    for place in range(count):
        n = order[place]
        node = nodes[n]
        if node.loop == 0:
            node.rate = 1.0 if n == cut else node.carry * nodes[node.up].rate
        else:
            rate, m = 1.0, n
            while m != cut and rate != 0:
                rate, m = 0.0 if nodes[m].up == n else rate * nodes[m].carry, nodes[m].up
            node.rate = rate
    flow = leaving.flow
    _rest(leaving, nodes, AT_LOW if flow < leaving.low else AT_HIGH)
    missing = (flow - leaving.flow) * _rate(leaving, nodes)
    if missing < 0:
        for place in range(count):
            nodes[order[place]].rate *= -1
    return float(abs(missing))


@_inlined
def _rate(arc: Any, nodes: Array) -> Any:
    """How fast an arc's profit grows."""
    return arc.gain * nodes[arc.head].rate - nodes[arc.tail].rate


@_inlined
def _search(arcs: Array, nodes: Array, group: Any, visit: int) -> None:
    """Find the group's first arc to break even. A leaf's price follows that of its bus."""
    plant = nodes[group.plant]
    if plant.visit < visit:
        plant.price = plant.toll + plant.carry * nodes[plant.up].price
        plant.rate = plant.carry * nodes[plant.up].rate
    first, chosen = np.inf, group.first
    for j in range(group.first, group.end):
        arc = arcs[j]
        head, tail = nodes[arc.head], nodes[arc.tail]
        rate = arc.gain * head.rate - tail.rate
        when = (arc.cost + tail.price - arc.gain * head.price) / rate
        when = when if arc.side * rate > _CANCELLED * abs(tail.rate) else np.inf
        chosen, first = j if when < first else chosen, min(when, first)
    group.when, group.next = first, chosen


@_inlined
def _move_prices(
    arcs: Array,
    nodes: Array,
    groups: Array,
    visit: int,
    missing: float,
    tolerance: float,
    searched: Array,
) -> int:
    """Take arcs to their other bound as they break even. Returns the first that stops short."""
    count = 0
    for g in range(len(groups)):
        moves = False
        for bus in range(groups[g].first_bus, groups[g].end_bus):
            moves |= nodes[bus].rate != 0
        if moves:
            _search(arcs, nodes, groups[g], visit)
            searched[count] = g
            count += groups[g].when < np.inf
    while True:
        first, g = np.inf, 0
        for place in range(count):
            when = groups[searched[place]].when
            g, first = searched[place] if when < first else g, min(when, first)
        if first == np.inf:
            return -1
        group = groups[g]
        arc, plant = arcs[group.next], nodes[group.plant]
        side, room, is_leaf = arc.side, arc.high - arc.low, plant.visit < visit
        own, own_room = arcs[plant.arc], np.inf
        if is_leaf:  # its basic arc gives the water, or takes it
            own_room = own.flow if side == AT_LOW else own.high - own.flow
        rate = abs(_rate(arc, nodes))
        missing -= min(room, own_room) * rate
        if not missing > 1e-3 * tolerance * rate:
            return int(group.next)
        if own_room < room:
            _rest(own, nodes, side)
            _hang(arcs, nodes, group.plant, group.next)
        else:
            _rest(arc, nodes, -side)
        if is_leaf:
            _move(arcs[plant.arc], nodes, plant.excess)
        _search(arcs, nodes, group, visit)


@_inlined
def _exchange(arcs: Array, nodes: Array, cut: int, entering: int) -> None:
    """Hang what was cut off from the entering arc, by turning round the path between the two."""
    j = entering
    n = arcs[j].head if nodes[arcs[j].head].rate != 0 else arcs[j].tail
    while True:
        old, up = nodes[n].arc, nodes[n].up
        _hang(arcs, nodes, n, j)
        if n == cut:
            break
        n, j = up, old

"""What energy earns, as linear rows: on a market, under a contract, or in a grid's zones."""

from functools import partial, reduce
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.blocks import Blocks, sale_prices
from hydro_env.schedule import ZERO
from hydro_env.simulator.algebra import Draft, Linear, total
from hydro_env.simulator.grid.network import Network
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.variables import LOAD_FACTOR

_MOST_PATHS = 100  # through a grid's lines, beyond which no longer loops are looked for


def block_terms(case: Case, blocks: Blocks) -> list[dict[str, Array]]:
    """For each block, what the table of steps says of the market in a whole step."""
    market, timeline = case.market, blocks.timeline
    prices = [blocks.prices(price) / market.reward_unit for price in sale_prices(market) or [ZERO]]
    terms = {"surplus_price": prices[0], "shortfall_price": np.max(prices, 0)}
    if contract := market.contract:
        firm_mwh = contract.firm_mw.on(timeline) * timeline.seconds / 3600
        terms["firm_mwh"] = firm_mwh[:, None] * blocks.shares * blocks.load_factors
        price = contract.price_per_mwh.on(timeline) / market.reward_unit
        terms["firm_revenue"] = price[:, None] * terms["firm_mwh"]
    return [{key: own[:, b] for key, own in terms.items()} for b in range(blocks.shares.shape[1])]


def energy_costs(case: Case, energies: dict[str, Linear]) -> Linear:
    """What the machines cost to run. A pump's energy is negative."""
    costs = case.energy_costs.items()
    return total(energies[name] * (-cost if name in case.pumps else cost) for name, cost in costs)


def sell_energy(draft: Draft, case: Case, energies: dict[str, Linear], terms: Any) -> Linear:
    """At the market's price, or under its contract. No plant sells below its own cost.

    `terms` are a block's, or the table of steps. A contract takes one row. Returns its shortfall.
    """
    price, pumps, net_mwh = terms["surplus_price"], case.pumps, total(energies.values())
    if not case.market.contract:
        costs = {x: case.energy_costs.get(x, 0.0) for x in energies if x not in pumps}
        for cost in sorted({0.0, *costs.values()}):  # an idle plant is paid its `energy_costs`
            draft.trade(price, total(energies[x] for x in costs if costs[x] == cost), cost)
        draft.trade(price, total(energies[x] for x in energies if x in pumps))
        return Linear()
    # Energy is counted in the most that one hm3 yields, which keeps these columns scaled.
    unit = max((float(np.abs(mwh).max()) for mwh in net_mwh.terms.values()), default=0) or 1.0
    surplus, shortfall = draft.variable(), draft.variable()
    draft.equal((net_mwh - terms["firm_mwh"]) * (1 / unit), surplus - shortfall)
    draft.trade(1.0, (surplus * price - shortfall * terms["shortfall_price"]) * unit)
    draft.reward += terms["firm_revenue"]
    return shortfall * unit


def balance_zones(
    draft: Draft,
    layout: Layout,
    network: Network,
    powers: dict[str, list[Linear]],
    realisation: list[Linear],
) -> None:
    """Meet each zone's load in each block, with the machines' `powers` there, in MW."""
    loops = _burning_loops(network)
    rows = {zone: layout.series_row(LOAD_FACTOR, zone) for zone in network.loads}
    factors = {zone: realisation[row] for zone, row in rows.items() if row >= 0}
    before = draft.reward - draft.damage
    for block, hours in enumerate(network.hours.T):
        net, made = (dict.fromkeys(network.loads, Linear()) for _ in range(2))
        for name, zone in network.zone_of.items():
            is_taken = name in network.dispatched or name in network.pumps
            (net if is_taken else made)[zone] += powers[name][block]
        carried = []
        for trade in network.trades:
            factor, most = factors.get(trade.load_zone or ""), trade.high[:, block]
            power = draft.variable(trade.low[:, block], np.inf if factor else most)
            if factor:
                draft.at_most(power, factor * most)
            if len(trade.zones) > 1:
                carried.append(power * (1 / (trade.high.max() or 1.0)))
            for zone, part in trade.zones.items():
                net[zone] += part * power
            if trade.quantity == "unserved_mwh":
                draft.damage += power * (hours * trade.cost[:, block])
            else:
                draft.reward -= power * (hours * trade.cost[:, block])
        for zone, load in network.loads.items():
            if made[zone].terms:
                # A linearised head can make less than nothing, which the zone need not supply.
                used, owed = draft.variable(), draft.variable()
                draft.at_most(used - owed, made[zone])
                draft.damage += owed * (hours * 2 * network.highest_price)
                net[zone] += used
            draft.equal(net[zone], factors.get(zone, 1.0) * load[:, block])
        for first, *others in loops:
            least = reduce(partial(_lesser, draft), (carried[line] for line in others))
            draft.complementary.append((carried[first], least))
    draft.trades.append((1.0, draft.reward - draft.damage - before, -np.inf))


def _lesser(draft: Draft, a: Linear, b: Linear) -> Linear:
    lesser = draft.variable()
    draft.at_most(lesser, a)
    draft.at_most(lesser, b)
    draft.complementary.append((a - lesser, b - lesser))
    return lesser


def _burning_loops(network: Network) -> list[list[int]]:
    """The shortest loops of lines that could burn a surplus. Power must not go round one."""
    ends, burners = [tuple(line.zones) for line in network.lines], set(network.burners)
    paths, loops = [[line] for line in range(len(ends))], []
    while burners and 0 < len(paths) <= _MOST_PATHS:
        paths = [
            [*path, line]
            for path in paths
            for line in range(path[0] + 1, len(ends))
            if ends[line][0] == ends[path[-1]][1] and all(ends[line][1] != ends[n][1] for n in path)
        ]
        loops += [path for path in paths if ends[path[-1]][1] == ends[path[0]][0]]
        paths = [path for path in paths if path not in loops]
    return [loop for loop in loops if burners & {*loop}]

"""What the plants of a grid would earn if every bus had a fixed price.

At the prices that settle an episode, a small change of its flows or storages moves these earnings
by just what it saves the grid. So one settlement gives the slopes in every direction.
"""

import numpy as np

from hydro_env.arrays import Array, compiled, compiled_over
from hydro_env.simulator.settlement import GridTables, supplies


@compiled_over(supplies)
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
            own, rank = max(arcs[j].gain * prices[arcs[j].head, i], 0.0), j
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

"""One step of `one_lake.py`, as a proven overestimate between the grid's points too.

    value(s) >= max over the outflow R of  reward(R, head) + later(water(s) - R)    for every s

Storages lie on an even grid, and `later` and `value` are straight within its cells. For a pair of
cells, the head is taken at the top of both. The right side is then straight in s and R between the
reward's kinks, so it is largest at a corner of one of those pieces. A corner has either s or the
later storage on a point of the grid. The first kind gives `value` at the points. Each cell's line
is then lifted until no corner of the second kind lies above it.

Storages count from the lake's minimum, and all volumes are in cells.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from hydro_env.arrays import Array, compiled

# These allocate nothing. Counting references to their arrays would take far longer than their work.
_inner: Any = numba.njit(error_model="numpy", _nrt=False, forceinline=True)


class Reward(NamedTuple):
    """worth(R) + sum over k of chances[k] * revenue(energy(R) * heads[k]), less a fixed revenue.

    `worth` and `energy` are straight between the `outflows`, and beyond the last. `heads` are
    (2, points, k), rising in k, by the sum of the two storages. The first table holds for later
    storages below the point `dry_cells`, and for overflow. `spans` has each row's least, mean and
    largest head.
    """

    outflows: Array
    worth: Array
    energy: Array
    heads: Array
    spans: Array
    chances: Array
    dry_cells: int
    firm: float
    shortfall_price: float
    surplus_price: float


@_inner
def _revenue(reward: Reward, table: int, place: int, energy: float) -> float:
    spans, firm = reward.spans, reward.firm
    surplus = energy * spans[table, place, 1] - firm
    if energy * spans[table, place, 0] >= firm:
        return reward.surplus_price * surplus
    if energy * spans[table, place, 2] <= firm:
        return reward.shortfall_price * surplus
    short = 0.0
    for k in range(len(reward.chances)):
        short += reward.chances[k] * max(firm - energy * reward.heads[table, place, k], 0.0)
    return reward.surplus_price * (surplus + short) - reward.shortfall_price * short


@_inner
def _best(reward: Reward, table: int, place: int, low: float, high: float, price: float) -> float:
    """The largest `reward(R) - price * (R - low)` for R from `low` to `high`."""
    outflows, worth, energy, firm = reward.outflows, reward.worth, reward.energy, reward.firm
    piece, last, start, best = 0, len(outflows) - 2, low, -np.inf
    while piece < last and outflows[piece + 1] <= low:
        piece += 1
    while True:
        end = high if piece == last else min(high, outflows[piece + 1])
        per_cell, along = 1 / (outflows[piece + 1] - outflows[piece]), start - outflows[piece]
        gain = (worth[piece + 1] - worth[piece]) * per_cell
        rise = (energy[piece + 1] - energy[piece]) * per_cell
        base = worth[piece] + gain * along - price * (start - low)
        least = energy[piece] + rise * along
        most = least + rise * (end - start)
        best = max(best, base + _revenue(reward, table, place, least))
        at_end = base + (gain - price) * (end - start) + _revenue(reward, table, place, most)
        best = max(best, at_end)
        if least * reward.spans[table, place, 0] < firm < most * reward.spans[table, place, 2]:
            for k in range(len(reward.chances)):  # where each head just meets the contract
                head = reward.heads[table, place, k]
                if least * head < firm < most * head:
                    paid = base + (gain - price) * (firm / head - least) / rise
                    best = max(best, paid + _revenue(reward, table, place, firm / head))
        if end >= high:
            return best
        piece, start = piece + 1, end


@_inner
def _ceiling(reward: Reward, place: int, most_worth: float) -> float:
    """No outflow earns more at this head, or at a lower one."""
    return most_worth + _revenue(reward, 0, place, reward.energy[-1])


@compiled
def at_points(reward: Reward, water: Array, gates: Array, later: Array, full: Array) -> Array:
    """The value at each point, from its `water` and the most that its `gates` can release.

    `full` is the later value where the lake overflows, by the point from which it starts.
    """
    cells, values = len(later) - 1, np.empty(len(later))
    best_below, most_worth = _running_max(later), _most_worth(reward, water[-1])
    for i in range(cells + 1):
        held, best = max(water[i], 0.0), -np.inf
        if held >= cells:
            best = full[i] + _best(reward, 0, i + cells + 2, held - cells, held - cells, 0.0)
        for j in range(min(int(held), cells - 1), -1, -1):
            low, high = max(held - j - 1, 0.0), min(held - j, gates[i])
            if low > high or _ceiling(reward, i + j + 2, most_worth) + best_below[j + 1] <= best:
                break
            slope, table = later[j + 1] - later[j], int(j >= reward.dry_cells)
            at_low = later[j] + slope * (held - low - j)
            best = max(best, at_low + _best(reward, table, i + j + 2, low, high, slope))
        values[i] = best
    return values


@compiled
def lifted(
    reward: Reward, water: Array, gates: Array, later: Array, full: Array, values: Array
) -> Array:
    """`values` at the points, raised so that the lines between them overestimate too."""
    cells, raised = len(later) - 1, values.copy()
    best_below, most_worth = _running_max(later), _most_worth(reward, water[-1])
    for i in range(cells):
        least, most, lift = water[i], water[i + 1], 0.0
        slope, lowest = (values[i + 1] - values[i]) / (most - least), min(values[i], values[i + 1])
        if most >= cells:
            low = max(least - cells, 0.0)
            line = values[i] + slope * (low + cells - least)
            lift = max(
                lift, full[i] - line + _best(reward, 0, i + cells + 2, low, most - cells, slope)
            )
        for j in range(min(int(np.floor(most)), cells), -1, -1):
            low, high = max(least - j, 0.0), min(most - j, gates[i])
            if low > high or _ceiling(reward, i + j + 2, most_worth) + best_below[j] <= lowest:
                break
            line, table = values[i] + slope * (low + j - least), int(j > reward.dry_cells)
            lift = max(lift, later[j] - line + _best(reward, table, i + j + 2, low, high, slope))
        raised[i], raised[i + 1] = max(raised[i], values[i] + lift), values[i + 1] + lift
    return raised


@compiled
def _running_max(values: Array) -> Array:
    found = values.copy()
    for i in range(1, len(values)):
        found[i] = max(found[i], found[i - 1])
    return found


@compiled
def _most_worth(reward: Reward, water: float) -> float:
    outflows, worth = reward.outflows, reward.worth
    slope = (worth[-1] - worth[-2]) / (outflows[-1] - outflows[-2])
    rising = worth[-2] + slope * max(water - outflows[-2], 0.0)
    return float(max(worth[:-1].max(), rising))


def cover(knots: Array, values: Array, cells: int) -> Array:
    """Values at the points, whose lines lie above the function that is straight between knots."""
    at = np.interp(np.arange(cells + 1), knots, values)
    inside = (knots > 0) & (knots < cells)
    cell, along = np.divmod(knots[inside], 1)
    cell, lifts = cell.astype(int), np.zeros(cells + 2)
    np.maximum.at(lifts, cell + 1, values[inside] - at[cell] - along * (at[cell + 1] - at[cell]))
    return np.asarray(at + np.maximum(lifts[:-1], lifts[1:]))

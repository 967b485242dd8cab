"""A compiled dual simplex method for many copies of one small programme with many cuts.

    maximise   reward @ x,   within bounds on x and on matrix @ x,
    with       x[future] <= cut[0] + cut[1:] @ x[state]   for every cut

A general solver spends longer on being called than on the few pivots that lead from one outcome's
optimum to the next. Here a vertex is its tight rows and as many basic columns, and only that small
square matrix is inverted. So a slack row or cut costs one product, when it is checked.

Each pivot makes the most broken constraint tight, and frees the column or row whose dual reaches
zero first. Columns whose whole range is too short to mend it change bounds on the way (the
long-step rule; Koberstein 2005). A missing bound is taken as very far, so that any vertex is a
start. An answer counts only if duals and residuals, worked out afresh, prove it optimal.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from hydro_env.arrays import Array, compiled

MOST_COMPILED_COLUMNS = 600  # beyond which HiGHS is faster
_FAR = 1e10
_BROKEN, _ROUNDING = 1e-8, 1e-13  # a constraint's allowance, and its growth with the terms' size
_NO_DUAL, _NO_PIVOT = 1e-7, 1e-9
_PIVOTS_IN_A_ROUND = 100  # before the duals are worked out afresh
# The steps allocate nothing. Counting references to their many arrays would take most of the time.
_step = register_jitable(_nrt=False, error_model="numpy")


class Rows(NamedTuple):
    """One copy's constraints. Rows are numbered through the matrix, and then each node's cuts."""

    starts: Array  # the matrix, by rows
    columns: Array
    values: Array
    lower: Array
    upper: Array
    cuts: Array  # (nodes, cuts, 1 + state); one set may serve all nodes
    cut_columns: Array  # (nodes, 1 + state): the future's value, and the state


class Vertex(NamedTuple):
    """The first five arrays run over the columns, and then over the tight rows."""

    x: Array
    lower: Array
    upper: Array
    duals: Array
    pivot_row: Array  # how the broken constraint moves with each of them
    size: Array  # (1,): the number of tight rows
    tight: Array  # their numbers
    lengths: Array  # and their entries
    columns: Array
    values: Array
    basic: Array  # the basic columns
    places: Array  # for each column, its place among those, or -1
    inverse: Array  # (tight rows, basic columns): how each column moves with each row
    pivot_column: Array
    candidates: Array
    ratios: Array


def no_vertex(width: int, most_tight: int) -> tuple[Array, Array, Array]:
    """The `start` of a first solve."""
    return np.full(most_tight, -1), np.zeros(width, dtype=bool), np.zeros(width)


@compiled
def solve_copies(
    rows: Rows,
    reward: Array,
    bounds: tuple[Array, Array],
    fixed: tuple[Array, Array],
    choices: tuple[Array, Array],
    ties: Array,
    start: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array, Array]:
    """Each copy's x, its columns' duals, its rows' duals, and whether they are proven optimal.

    Args:
        rows: With a first axis of variants on its values, sides and cuts.
        bounds: The columns' lower bounds, and their upper bounds by variant.
        fixed: Some columns, and each copy's values for them.
        choices: Each copy's variant of the programme, and of the cuts.
        ties: A second objective, to choose among optima; or empty.
        start: The tight rows (padded with -1), which columns are basic, and x. It is updated.
    """
    count, width, height = len(fixed[1]), len(reward), len(rows.starts) - 1
    x, duals = np.zeros((count, width)), np.zeros((count, width))
    row_duals, is_proven = np.zeros((count, height)), np.zeros(count, np.bool_)
    v, known = _vertex_at(rows, start), (-1, -1)
    for copy in range(count):
        variant, cuts = choices[0][copy], choices[1][copy]
        sides = rows.lower[variant], rows.upper[variant]
        own = Rows(
            rows.starts, rows.columns, rows.values[variant], *sides, rows.cuts[cuts], rows[6]
        )
        # If only fixed columns have changed, the last copy's rows and duals stand.
        is_priced = known == (variant, cuts) and is_proven[copy - 1] and not len(ties)
        for _ in range(2):  # from the last vertex, and then from none
            for j in range(0 if is_priced else width):
                v.lower[j], v.upper[j] = bounds[0][j], bounds[1][variant, j]
            for i, j in enumerate(fixed[0]):
                v.lower[j] = v.upper[j] = v.x[j] = fixed[1][copy, i]
            for q in range(0 if is_priced else v.size[0]):
                _load_row(v, own, q, v.tight[q])
            if known != (variant, cuts):
                _invert(v)
            if _optimise(v, own, reward, is_priced):
                for j in range(width):
                    duals[copy, j] = v.duals[j]
                for q in range(v.size[0]):
                    if v.tight[q] < height:
                        row_duals[copy, v.tight[q]] = v.duals[width + q]
                is_proven[copy] = not len(ties) or _best_of_the_optima(v, own, ties)
            if is_proven[copy]:
                break
            v.size[0], v.places[:], v.x[:], is_priced = 0, -1, 0.0, False
        known = variant, cuts
        for j in range(width):
            x[copy, j] = v.x[j]
    for q in range(len(start[0])):
        start[0][q] = v.tight[q] if q < v.size[0] else -1
    for j in range(width):
        start[1][j], start[2][j] = v.places[j] >= 0, v.x[j]
    return x, duals, row_duals, is_proven


@register_jitable
def _vertex_at(rows: Rows, start: tuple[Array, Array, Array]) -> Vertex:
    """The vertex of an earlier solve, still to be inverted. Its cuts may since have gone."""
    tight, is_basic, x = start
    width, most, longest = len(x), len(tight) + 1, rows.cut_columns.shape[1]
    for i in range(len(rows.starts) - 1):
        longest = max(longest, rows.starts[i + 1] - rows.starts[i])
    both, counts = np.zeros((7, width + most)), np.zeros((5, width + most), np.int64)
    v = Vertex(
        *(both[0], both[1], both[2], both[3], both[4]),
        *(counts[0, :1], counts[1], counts[2]),
        *(np.empty((most, longest), np.int64), np.empty((most, longest))),
        *(counts[3], np.empty(width, np.int64), np.empty((most, most))),
        *(both[5], counts[4], both[6]),
    )
    for row in tight:
        if 0 <= row < len(rows.starts) - 1 + rows.cuts.shape[2] * len(rows.cut_columns):
            v.tight[v.size[0]] = row
            v.size[0] += 1
    for j in range(width):
        v.x[j], v.places[j] = x[j], 0 if is_basic[j] else -1
    return v


@_step
def _optimise(v: Vertex, rows: Rows, reward: Array, is_priced: bool) -> bool:
    """Pivot in rounds, until one finds nothing to mend."""
    for attempt in range(6 + len(reward) // 10):
        if attempt > 1:
            _invert(v)
        dual_error, is_bounded = 0.0, True
        if attempt or not is_priced:
            dual_error, is_bounded = _price(v, reward), _move_to_bounds(v)
        is_exact = (_settle(v) or _settle(v)) and dual_error <= _NO_DUAL
        pivots = 0
        while pivots < _PIVOTS_IN_A_ROUND:
            broken = _most_broken(v, rows)
            if broken < 0:
                break
            pivots += 1
            if not _pivot(v, rows, broken):
                break
            _settle(v)
        if is_exact and not pivots:
            return is_bounded
    return False


@_step
def _best_of_the_optima(v: Vertex, rows: Rows, ties: Array) -> bool:
    """The optima are the points that keep every column and row with a dual where it stands."""
    for j in range(len(ties) + v.size[0]):
        if abs(v.duals[j]) > _NO_DUAL:
            v.lower[j] = v.upper[j] = v.x[j]
    return _optimise(v, rows, ties, np.bool_(False))


@_step
def _load_row(v: Vertex, rows: Rows, q: int, row: int) -> None:
    """Write a row of the matrix, or a cut, into place q of the tight rows."""
    own, height = len(v.places) + q, len(rows.lower)
    v.tight[q] = row
    if row < height:
        first = rows.starts[row]
        v.lengths[q] = rows.starts[row + 1] - first
        v.lower[own], v.upper[own] = rows.lower[row], rows.upper[row]
        for i in range(v.lengths[q]):
            v.columns[q, i], v.values[q, i] = rows.columns[first + i], rows.values[first + i]
    else:
        cut, node = divmod(row - height, len(rows.cut_columns))
        plane = rows.cuts[node % len(rows.cuts), cut]
        v.lengths[q], v.lower[own], v.upper[own] = len(plane), -np.inf, plane[0]
        for i in range(v.lengths[q]):
            v.columns[q, i] = rows.cut_columns[node, i]
            v.values[q, i] = -plane[i] if i else 1.0


@_step
def _move_row(v: Vertex, source: int, target: int) -> None:
    old, new = len(v.places) + source, len(v.places) + target
    v.x[new], v.duals[new] = v.x[old], v.duals[old]
    v.lower[new], v.upper[new] = v.lower[old], v.upper[old]
    v.tight[target], v.lengths[target] = v.tight[source], v.lengths[source]
    for i in range(v.lengths[source]):
        v.columns[target, i], v.values[target, i] = v.columns[source, i], v.values[source, i]


@_step
def _invert(v: Vertex) -> None:
    """Build the inverse anew, row by row. A row that depends on the others is let go."""
    count, width = v.size[0], len(v.places)
    waiting = 0
    for j in range(width):
        if v.places[j] >= 0:
            v.candidates[waiting], v.places[j] = j, -1
            waiting += 1
    v.size[0] = 0
    for q in range(count):
        _move_row(v, q, v.size[0])
        _express(v)
        best, largest = -1, 100 * _NO_PIVOT
        for i in range(waiting):
            j = v.candidates[i]
            if v.places[j] < 0 and abs(v.pivot_row[j]) > largest:
                best, largest = j, abs(v.pivot_row[j])
        if best >= 0:
            _grow(v, best)


@_step
def _price(v: Vertex, reward: Array) -> float:
    """Work out the duals, and return their largest error: a basic column's should be zero."""
    size, width, error = v.size[0], len(reward), 0.0
    for j in range(width):
        v.duals[j] = reward[j]
    for q in range(size):
        dual = 0.0
        for p in range(size):
            dual += v.inverse[q, p] * reward[v.basic[p]]
        v.duals[width + q] = dual
        for i in range(v.lengths[q]):
            v.duals[v.columns[q, i]] -= dual * v.values[q, i]
    for p in range(size):
        error += abs(v.duals[v.basic[p]])
        v.duals[v.basic[p]] = 0.0
    return error


@_step
def _move_to_bounds(v: Vertex) -> bool:
    """Put all that is not basic at the bound that its dual asks for. Tells whether all exist."""
    width, is_bounded = len(v.places), True
    for j in range(width + v.size[0]):
        if j < width and v.places[j] >= 0:
            continue
        low, high = v.lower[j], v.upper[j]
        if abs(v.duals[j]) > _NO_DUAL:
            v.x[j] = min(high, _FAR) if v.duals[j] > 0 else max(low, -_FAR)
            is_bounded &= abs(v.x[j]) < _FAR
        elif v.x[j] != high:
            v.x[j] = low if low > -np.inf else high if high < np.inf else 0.0
    return is_bounded


@_step
def _settle(v: Vertex) -> bool:
    """Move the basic columns so that the tight rows hold. Tells whether they held already."""
    size, width, held, moves = v.size[0], len(v.places), True, v.pivot_column
    for _ in range(2):
        for p in range(size):
            moves[p] = 0.0
        for q in range(size):
            missing, terms = v.x[width + q], 0.0
            for i in range(v.lengths[q]):
                term = v.values[q, i] * v.x[v.columns[q, i]]
                missing, terms = missing - term, terms + abs(term)
            held &= abs(missing) <= _BROKEN + _ROUNDING * terms
            if abs(missing) > 1e-15 * terms:
                for p in range(size):
                    moves[p] += missing * v.inverse[q, p]
        largest = 0.0
        for p in range(size):
            v.x[v.basic[p]] += moves[p]
            largest = max(largest, abs(moves[p]))
        if largest < _BROKEN / _ROUNDING:  # a longer move leaves rounding that needs another
            break
    return held


@_step
def _most_broken(v: Vertex, rows: Rows) -> int:
    """A column, or the number of columns plus a row; -1 if all hold. Cuts come last."""
    x, width, height = v.x, len(v.places), len(rows.lower)
    worst, most = -1, _BROKEN
    for p in range(v.size[0]):
        j = v.basic[p]
        excess = max(v.lower[j] - x[j], x[j] - v.upper[j]) - _ROUNDING * abs(x[j])
        if excess > most:
            worst, most = j, excess
    for row in range(height):
        total, terms = 0.0, 0.0
        for i in range(rows.starts[row], rows.starts[row + 1]):
            term = rows.values[i] * x[rows.columns[i]]
            total, terms = total + term, terms + abs(term)
        excess = max(rows.lower[row] - total, total - rows.upper[row]) - _ROUNDING * terms
        if excess > most:
            worst, most = width + row, excess
    if worst >= 0:
        return worst
    state, nodes = v.ratios, len(rows.cut_columns)
    for node in range(nodes):
        cuts = rows.cuts[node % len(rows.cuts)]
        for i in range(cuts.shape[1]):
            state[i] = x[rows.cut_columns[node, i]]
        lowest, least = -1, np.inf
        for cut in range(len(cuts)):
            total = cuts[cut, 0]
            for i in range(1, cuts.shape[1]):
                total += cuts[cut, i] * state[i]
            if total < least:
                lowest, least = cut, total
        if lowest >= 0:
            terms = abs(state[0]) + abs(cuts[lowest, 0])
            excess = state[0] - least - 10 * _ROUNDING * terms
            if excess > most:
                worst, most = width + height + lowest * nodes + node, excess
    return worst


@_step
def _pivot(v: Vertex, rows: Rows, broken: int) -> bool:
    """Make a broken constraint tight, unless nothing can. It waits after the last tight row."""
    size, width = v.size[0], len(v.places)
    if broken < width:
        own = broken
        v.lengths[size], v.columns[size, 0], v.values[size, 0] = 1, broken, 1.0
    else:
        own = width + size
        _load_row(v, rows, size, broken - width)
    now = 0.0
    for i in range(v.lengths[size]):
        now += v.values[size, i] * v.x[v.columns[size, i]]
    target = v.lower[own] if now < v.lower[own] else v.upper[own]
    _express(v)
    freed = _ratio_test(v, target - now)
    if freed < 0:
        return False
    if freed < width <= broken and size + 1 == len(v.inverse):
        return False  # no vertex has so many tight rows: only rounding made this one seem new
    step = v.duals[freed] / v.pivot_row[freed]
    for j in range(width + size):
        v.duals[j] -= step * v.pivot_row[j]
    v.x[own], v.duals[own], v.duals[freed] = target, step, 0.0
    if freed < width:
        _grow(v, freed)
    else:
        _swap_row(v, freed - width)
    if broken < width:
        _shrink(v, size if freed < width else freed - width, broken)
    return True


@_step
def _express(v: Vertex) -> None:
    """The waiting row, in terms of the tight rows and the columns that are not basic."""
    size, width, row = v.size[0], len(v.places), v.pivot_row
    for j in range(width + size):
        row[j] = 0.0
    for i in range(v.lengths[size]):
        j, value = v.columns[size, i], v.values[size, i]
        row[j] += value
        p = v.places[j]
        if p >= 0:
            for q in range(size):
                row[width + q] += value * v.inverse[q, p]
    for q in range(size):
        share = row[width + q]
        if abs(share) < 1e-15:
            row[width + q] = 0.0
            continue
        for i in range(v.lengths[q]):
            row[v.columns[q, i]] -= share * v.values[q, i]
    for p in range(size):
        row[v.basic[p]] = 0.0


@_step
def _ratio_test(v: Vertex, needed: float) -> int:
    """The column or tight row to free, so that the waiting row moves by so much; or -1."""
    count, sign, left = 0, np.sign(needed), abs(needed)
    for j in range(len(v.places) + v.size[0]):
        rate = sign * v.pivot_row[j]
        if (rate > _NO_PIVOT and v.x[j] < v.upper[j]) or (
            rate < -_NO_PIVOT and v.x[j] > v.lower[j]
        ):
            v.candidates[count], v.ratios[count] = j, max(-v.duals[j] / rate, 0.0)
            count += 1
    while count:
        first = 0
        for i in range(count):
            if v.ratios[i] < v.ratios[first]:
                first = i
        j = v.candidates[first]
        other_bound = v.upper[j] if sign * v.pivot_row[j] > 0 else v.lower[j]
        left -= abs(v.pivot_row[j] * (other_bound - v.x[j]))
        if left <= _BROKEN:
            break
        count -= 1
        v.x[j], v.candidates[first], v.ratios[first] = (
            other_bound,
            v.candidates[count],
            v.ratios[count],
        )
    # Of those that all but tie, the largest pivot is the safest (Harris 1973).
    reach, best, largest = np.inf, -1, 0.0
    for i in range(count):
        reach = min(reach, v.ratios[i] + 0.01 * _NO_DUAL / abs(v.pivot_row[v.candidates[i]]))
    for i in range(count):
        if v.ratios[i] <= reach and abs(v.pivot_row[v.candidates[i]]) > largest:
            best, largest = v.candidates[i], abs(v.pivot_row[v.candidates[i]])
    return best


@_step
def _grow(v: Vertex, column: int) -> None:
    """The waiting row becomes tight, and this column basic: the inverse gains a border."""
    size, width, moves, pivot = v.size[0], len(v.places), v.pivot_column, v.pivot_row[column]
    for p in range(size):
        moves[p] = 0.0
    for q in range(size):
        for i in range(v.lengths[q]):
            if v.columns[q, i] == column:
                entry = v.values[q, i]
                for p in range(size):
                    moves[p] += entry * v.inverse[q, p]
    for q in range(size):
        share = v.pivot_row[width + q] / pivot
        v.inverse[q, size], v.inverse[size, q] = -share, -moves[q] / pivot
        if share:
            for p in range(size):
                v.inverse[q, p] += share * moves[p]
    v.inverse[size, size] = 1 / pivot
    v.basic[size], v.places[column], v.size[0] = column, size, size + 1


@_step
def _swap_row(v: Vertex, freed: int) -> None:
    """The waiting row takes the place of a tight one."""
    size, width, moves = v.size[0], len(v.places), v.pivot_column
    for p in range(size):
        moves[p] = v.inverse[freed, p] / v.pivot_row[width + freed]
    for q in range(size):
        share = v.pivot_row[width + q]
        if share:
            for p in range(size):
                v.inverse[q, p] -= share * moves[p]
    for p in range(size):
        v.inverse[freed, p] = moves[p]
    _move_row(v, size, freed)


@_step
def _shrink(v: Vertex, q: int, column: int) -> None:
    """Tight row q only holds this column at a bound, so both leave the inverse."""
    last, p = v.size[0] - 1, v.places[column]
    for i in range(last + 1):
        v.inverse[q, i] = v.inverse[last, i]
    for i in range(last):
        v.inverse[i, p] = v.inverse[i, last]
    _move_row(v, last, q)
    v.basic[p] = v.basic[last]
    v.places[v.basic[p]] = p
    v.places[column], v.size[0] = -1, last

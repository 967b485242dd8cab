"""A compiled dual simplex method for programmes that come again and again with other numbers.

    maximise   reward @ x,   within bounds on x and on matrix @ x,
    with       x[future] <= cut[0] + cut[1:] @ x[state]   for every cut

A general solver spends longer on being called than on the few pivots that lead from one optimum to
the next. Here a vertex is one tight constraint for each column: a bound, a row or a cut. So a slack
row or cut costs one product, when it is checked. The tight ones' inverse is kept in product form
(Dantzig and Orchard-Hays 1954), with one sparse factor for each that took another's place.

Each pivot makes the most broken constraint tight, and frees the one whose dual reaches zero first.
Those whose whole range is too short to mend it change bounds on the way (the long-step rule;
Koberstein 2005). A missing bound is taken as far away, so that any vertex is a start. An answer
counts only if duals and residuals, worked out afresh and without perturbation, prove it optimal.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from hydro_env.arrays import Array, compiled

MOST_COMPILED_COLUMNS = 2500  # beyond which HiGHS is faster
_FAR, _FARTHER = 1e6, 1e3  # where a missing bound is put, until it is felt
_BROKEN, _ROUNDING = 1e-8, 1e-13  # a constraint's allowance, and its growth with the terms' size
_NO_DUAL, _NO_PIVOT, _NO_ENTRY = 1e-7, 1e-9, 1e-14
_ROUNDS, _MOST_PIVOTS = 10, 3  # the latter for each column
_NEW_FACTORS = 80  # before all are made afresh
_STALLED, _PERTURBATION = 20, 1e-6  # pivots after which duals are perturbed, and by how much
_SAFE = 0.01  # a pivot's least share of the largest that could be taken
_FIRST: Any = np.int64(0)  # for a plain 0, numba would compile what it is passed to once more
_MOST_FILL = 100  # entries of the factors, for each column
# The steps allocate nothing. Counting references to their many arrays would take most of the time.
_step = register_jitable(_nrt=False, error_model="numpy")
_inline = register_jitable(_nrt=False, error_model="numpy", forceinline=True)


class Rows(NamedTuple):
    """One copy's rows. Constraints are numbered through the columns, the rows, and the cuts."""

    starts: Array  # the matrix, by rows
    columns: Array  # unsigned, like `cut_columns`
    values: Array
    lower: Array
    upper: Array
    cuts: Array  # (nodes, cuts, 1 + state); one set may serve all nodes
    cut_columns: Array  # (nodes, 1 + state): the future's value, and the state


class Factors(NamedTuple):
    """Each says how the constraint that took a place was a sum of those that were then tight.

    A column whose place no factor has taken stands at its own bound.
    """

    counts: Array  # of factors now, and of factors and of entries when they were last made afresh
    places: Array
    inverses: Array  # of its coefficient on the one that it replaced
    ends: Array  # a zero, and where each one's other entries end
    others: Array  # their places
    values: Array


class Vertex(NamedTuple):
    """The tight constraints, one in each place. Before any factor, column j's bound has place j."""

    tight: Array
    x: Array
    is_tight: Array  # by constraint, like the next four
    duals: Array
    levels: Array  # the value at which it is held while it is tight
    lower: Array
    upper: Array
    factors: Factors
    entries: Array  # room for a cut's coefficients
    work: Array  # and for a number in each place. It is zero between steps
    ratios: Array
    lists: Array  # (3, columns)


def pattern_of(matrix: Any) -> tuple[Array, Array]:
    """The first two fields of `Rows`, for scipy's csr_array."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32)


def no_vertex(width: int) -> tuple[Array, Array]:
    """The `start` of a first solve."""
    return np.arange(width), np.zeros(width)


@compiled
def solve_copies(
    rows: Rows,
    rewards: Array,
    bounds: tuple[Array, Array],
    fixed: tuple[Array, Array],
    choices: tuple[Array, Array],
    ties: Array,
    start: tuple[Array, Array],
) -> tuple[Array, Array, Array]:
    """Each copy's x, the duals of its columns and then its rows, and whether they are proven.

    Args:
        rows: With a first axis of variants on its values, sides and cuts.
        rewards: By variant.
        bounds: The columns' lower bounds, and their upper bounds by variant.
        fixed: Some columns, and each copy's values for them.
        choices: Each copy's variant of the programme, and of the cuts.
        ties: A second objective, to choose among optima; or empty.
        start: The tight constraints, and x. It is updated.
    """
    count, width = len(fixed[1]), rewards.shape[1]
    x, duals = np.zeros((count, width)), np.zeros((count, width + len(rows.starts) - 1))
    v, known, is_proven = _vertex_at(rows, start), (-1, -1), np.zeros(count, np.bool_)
    for copy in range(count):
        variant, cuts = choices[0][copy], choices[1][copy]
        reward, sides = rewards[variant], (rows.lower[variant], rows.upper[variant])
        own = Rows(
            rows.starts, rows.columns, rows.values[variant], *sides, rows.cuts[cuts], rows[6]
        )
        # If only fixed columns have changed, the last copy's factors and duals stand.
        is_priced = known == (variant, cuts) and not len(ties)
        for _ in range(2):  # from the last vertex, and then from none
            for j in range(0 if is_priced else width):
                v.lower[j], v.upper[j] = bounds[0][j], bounds[1][variant, j]
                if v.tight[j] >= width:
                    _load_range(v, own, v.tight[j])
            for i, j in enumerate(fixed[0]):
                v.lower[j] = v.upper[j] = v.levels[j] = v.x[j] = fixed[1][copy, i]
            if known != (variant, cuts):
                _factorise(v, own)
            if _optimise(v, own, reward, is_priced):
                for k in v.tight:
                    if k < duals.shape[1]:
                        duals[copy, k] = v.duals[k]
                is_proven[copy] = not len(ties) or _best_of_the_optima(v, own, reward, ties)
            if is_proven[copy]:
                known = variant, cuts
                break
            for j in range(width):
                v.tight[j], v.levels[j] = j, 0.0
            known, is_priced = (-1, -1), False
        for j in range(width):
            x[copy, j] = v.x[j]
    return x, duals, is_proven


@register_jitable
def _vertex_at(rows: Rows, start: tuple[Array, Array]) -> Vertex:
    """The vertex of an earlier solve, still to be factorised. Its rows may since have gone."""
    (tight, x), width = start, len(start[0])
    total = width + len(rows.starts) - 1 + rows.cuts.shape[2] * len(rows.cut_columns)
    by_constraint, by_place = np.zeros((4, total)), np.zeros((3, width))
    for j in range(width):
        tight[j], by_constraint[1, j] = tight[j] if tight[j] < total else j, x[j]
    most, entries = width + _NEW_FACTORS + 8, (_MOST_FILL + 2) * width
    counts = np.zeros((2, most), np.uint32)
    factors = Factors(
        *(np.zeros(8, np.int64), counts[0], np.empty(most), counts[1]),
        *(np.empty(entries, np.uint32), np.empty(entries)),
    )
    return Vertex(
        *(tight, x, np.zeros(total, np.bool_)),
        *(by_constraint[0], by_constraint[1], by_constraint[2], by_constraint[3]),
        factors,
        *(by_place[0], by_place[1], by_place[2], np.empty((3, width), np.int64)),
    )


@_step
def _optimise(v: Vertex, rows: Rows, reward: Array, is_priced: bool) -> bool:
    """Pivot in rounds, each from exact duals, until one finds nothing to mend."""
    far, left, is_feasible = _FAR, _MOST_PIVOTS * (len(reward) + 50), False
    for attempt in range(_ROUNDS):
        dual_error, is_bounded, has_moved, pivots = 0.0, True, False, 0
        if attempt > 2:
            _factorise(v, rows)
        if attempt or not is_priced:
            dual_error = _price(v, rows, reward)
            is_bounded, has_moved = _move_to_bounds(v, far)
        if has_moved or attempt > 2 or not is_feasible:
            pivots, is_feasible = _mend(v, rows, left, _PERTURBATION * 0.1**attempt)
        if is_feasible and not pivots and dual_error <= _NO_DUAL:
            is_exact = _settle(v, rows) or (_settle(v, rows) and _most_broken(v, rows) < 0)
            if is_bounded and is_exact:
                return True
        far, left = far if is_bounded or pivots else _FARTHER * far, left - pivots
    return False


@_step
def _mend(v: Vertex, rows: Rows, most: int, perturbation: float) -> tuple[int, bool]:
    """Pivot until nothing is broken. Returns the number of pivots, and whether that was reached."""
    for pivots in range(most):
        if pivots and _are_long(v.factors, len(v.x)):
            _factorise(v, rows)
        if pivots and not pivots % _STALLED:
            _perturb(v, perturbation)
        _locate(v)
        broken = _most_broken(v, rows)
        if broken < 0 or not _pivot(v, rows, broken):
            return pivots, broken < 0
    return most, False


@_step
def _perturb(v: Vertex, size: float) -> None:
    """Move duals off zero, each by its own amount, so that pivots do not circle among ties."""
    for k in v.tight:
        if abs(v.duals[k]) < size:
            v.duals[k] = (size if v.levels[k] == v.upper[k] else -size) * (1 + k * 0.618 % 1)


@_step
def _are_long(f: Factors, width: int) -> bool:
    """Whether it is time to make the factors afresh."""
    most_entries = min(3 * f.counts[2] + 2 * width, _MOST_FILL * width)
    return bool(f.counts[0] >= f.counts[1] + _NEW_FACTORS or f.ends[f.counts[0]] > most_entries)


@_step
def _best_of_the_optima(v: Vertex, rows: Rows, reward: Array, ties: Array) -> bool:
    """The optima are the points that keep every constraint with a dual where it stands.

    One of those can be let go as dependent on the others, so the reward is checked afterwards.
    """
    for k in v.tight:
        if abs(v.duals[k]) > _NO_DUAL:
            v.lower[k] = v.upper[k] = v.levels[k]
    lost, allowed = 0.0, _BROKEN
    for j in range(len(reward)):
        lost += reward[j] * v.x[j]
    is_proven = _optimise(v, rows, ties, np.bool_(False))
    for j in range(len(reward)):
        lost -= reward[j] * v.x[j]
        allowed += abs(v.x[j]) * (_NO_DUAL + _BROKEN * abs(reward[j]))
    return is_proven and lost <= allowed


@_step
def _load_range(v: Vertex, rows: Rows, k: int) -> None:
    """That of a row or a cut, when it becomes tight."""
    row, height = k - len(v.x), len(rows.lower)
    if row >= height:
        cut, node = divmod(row - height, len(rows.cut_columns))
        v.lower[k], v.upper[k] = -np.inf, rows.cuts[node % len(rows.cuts), cut, 0]
    elif row >= 0:
        v.lower[k], v.upper[k] = rows.lower[row], rows.upper[row]


@_inline
def _terms(rows: Rows, row: int, entries: Array) -> tuple[Array, Array]:
    """The columns and coefficients of a row or a cut."""
    if row < len(rows.lower):
        first, end = rows.starts[row], rows.starts[row + 1]
        return rows.columns[first:end], rows.values[first:end]
    cut, node = divmod(row - len(rows.lower), len(rows.cut_columns))
    for i in range(rows.cuts.shape[2]):
        entries[i] = -rows.cuts[node % len(rows.cuts), cut, i] if i else 1.0
    return rows.cut_columns[node], entries


@_inline
def _value_of(x: Array, rows: Rows, k: int, entries: Array) -> tuple[float, float]:
    """A constraint's value, and the size of its terms."""
    if k < len(x):
        return x[k], abs(x[k])
    (columns, values), total, size = _terms(rows, k - len(x), entries), 0.0, 0.0
    for i, j in enumerate(columns):
        total, size = total + values[i] * x[j], size + abs(values[i] * x[j])
    return total, size


@_step
def _factorise(v: Vertex, rows: Rows) -> None:
    """Give each tight row the place of a column that is off its bounds, in an order that is sparse.

    A row that alone holds such a column can go first, and one that holds no other can go last: both
    are their own factors. The rest are eliminated. A row that depends on the others is let go.
    """
    f, width, count = v.factors, len(v.x), 0
    uses, waiting, last = v.lists[0], v.lists[1], v.lists[2]  # a column at its bound has no uses
    f.counts[0], uses[:] = 0, 0
    for k in v.tight:
        if k < width:
            uses[k] = -2 * width
        else:
            waiting[count] = k - width
            count += 1
            for j in _terms(rows, k - width, v.entries)[0]:
                uses[j] += 1
    for j in range(width):
        v.tight[j] = j
    ending, before = 0, -1
    while count != before:
        before, count = count, 0
        for row in waiting[:before]:
            columns, values = _terms(rows, row, v.entries)
            free, only, alone, largest = 0, -1, -1, 0.0
            for i, j in enumerate(columns):
                if uses[j] > 0 and values[i]:
                    free, only, largest = free + 1, i, max(largest, abs(values[i]))
                    alone = i if uses[j] == 1 else alone
            if alone >= 0 and abs(values[alone]) > max(_SAFE * largest, 100 * _NO_PIVOT):
                only = alone
                _append_row(f, columns, values, columns[only])
            elif free == 1 and largest > 100 * _NO_PIVOT:
                last[ending] = columns[only]
                ending += 1
            else:
                waiting[count] = row
                count += 1
                continue
            for j in columns:
                uses[j] -= 1
            v.tight[columns[only]], uses[columns[only]] = width + row, -1
    _eliminate(v, rows, waiting[:count], uses)
    for place in last[:ending][::-1]:
        columns, values = _terms(rows, v.tight[place] - width, v.entries)
        _append_row(f, columns, values, place)
    v.is_tight[:] = False
    for place, k in enumerate(v.tight):
        v.is_tight[k], v.x[place] = True, v.levels[k]
    f.counts[1], f.counts[2] = f.counts[0], f.ends[f.counts[0]]


@_step
def _eliminate(v: Vertex, rows: Rows, waiting: Array, uses: Array) -> None:
    """Of the columns with a safe pivot, each of these rows takes the one that is least used."""
    f, width, first = v.factors, len(v.x), v.factors.counts[0]
    for row in waiting:
        if f.ends[f.counts[0]] > _MOST_FILL * width // 2:
            return
        others, values = _express(v, rows, width + row, first)
        best, largest = -1, 100 * _NO_PIVOT / _SAFE
        for i, j in enumerate(others):
            largest = max(largest, abs(values[i]) * (uses[j] >= 0))
        for i, j in enumerate(others):
            is_safe = uses[j] >= 0 and abs(values[i]) >= _SAFE * largest
            if is_safe and (best < 0 or uses[j] < uses[others[best]]):
                best = i
        if best >= 0:
            v.tight[others[best]], uses[others[best]] = width + row, -1
            _append_row(f, others, values, others[best])


@_inline
def _append_row(f: Factors, places: Array, values: Array, taken: int) -> None:
    count, end = f.counts[0], np.int64(f.ends[f.counts[0]])
    for i, place in enumerate(places):
        if place == taken:
            f.inverses[count] = 1 / values[i]
        elif values[i]:
            f.others[end], f.values[end] = place, values[i]
            end += 1
    f.places[count], f.ends[count + 1], f.counts[0] = taken, end, count + 1


@_step
def _in_tight_terms(f: Factors, terms: Array, first: int) -> None:
    """Turn coefficients on the columns into those on the tight constraints."""
    for k in range(first, f.counts[0]):
        if terms[f.places[k]]:
            terms[f.places[k]] = share = terms[f.places[k]] * f.inverses[k]
            for i in range(f.ends[k], f.ends[k + 1]):
                terms[f.others[i]] -= share * f.values[i]


@_step
def _in_columns(f: Factors, levels: Array) -> None:
    """Turn the tight constraints' values into the columns'."""
    for k in range(f.counts[0] - 1, -1, -1):
        total = levels[f.places[k]]
        for i in range(f.ends[k], f.ends[k + 1]):
            total -= f.values[i] * levels[f.others[i]]
        levels[f.places[k]] = total * f.inverses[k]


@_step
def _express(v: Vertex, rows: Rows, k: int, first: int) -> tuple[Array, Array]:
    """A constraint as a sum of the tight ones: their places and weights, after the last factor."""
    f, work = v.factors, v.work
    if k < len(work):
        work[k] = 1.0
    else:
        columns, values = _terms(rows, k - len(work), v.entries)
        for i, j in enumerate(columns):
            work[j] += values[i]
    _in_tight_terms(f, work, first)
    start = end = np.int64(f.ends[f.counts[0]])
    for place in range(len(work)):
        if work[place]:
            f.others[end], f.values[end] = place, work[place]
            end += abs(work[place]) > _NO_ENTRY
            work[place] = 0.0
    return f.others[start:end], f.values[start:end]


@_step
def _price(v: Vertex, rows: Rows, reward: Array) -> float:
    """Work out the duals, and return the most by which they fail to add up to the reward."""
    width, missing, by_place, error = len(reward), v.work, v.ratios, 0.0
    for j in range(width):
        by_place[j] = missing[j] = reward[j]
    _in_tight_terms(v.factors, by_place, _FIRST)
    for place, k in enumerate(v.tight):
        v.duals[k] = dual = by_place[place]
        if k < width:
            missing[k] -= dual
        elif dual:
            columns, values = _terms(rows, k - width, v.entries)
            for i, j in enumerate(columns):
                missing[j] -= dual * values[i]
    for j in range(width):
        error, missing[j] = error if abs(missing[j]) <= error else abs(missing[j]), 0.0
    return error


@_step
def _move_to_bounds(v: Vertex, far: float) -> tuple[bool, bool]:
    """Hold each tight constraint at the bound that its dual asks for.

    Tells whether all those bounds exist, and whether any constraint has moved.
    """
    is_bounded, has_moved = True, False
    for place, k in enumerate(v.tight):
        low, high, level = v.lower[k], v.upper[k], v.levels[k]
        if abs(v.duals[k]) > _NO_DUAL:
            level = high if v.duals[k] > 0 else low
            if np.isinf(level):
                level, is_bounded = min(max(far * np.sign(level), low), high), False
        elif level != high:
            level = low if low > -np.inf else high if high < np.inf else 0.0
        if level != v.levels[k]:
            v.levels[k], v.x[place], has_moved = level, level, True
    return is_bounded, has_moved


@_step
def _locate(v: Vertex) -> None:
    """Set x to where the tight constraints meet. Places without a factor are there already."""
    for place in v.factors.places[: v.factors.counts[0]]:
        v.x[place] = v.levels[np.uint64(v.tight[place])]
    _in_columns(v.factors, v.x)


@_step
def _settle(v: Vertex, rows: Rows) -> bool:
    """Take the rounding out of x. Tells whether the tight constraints held already."""
    missing, held = v.ratios, True
    missing[:] = 0.0
    for place in v.factors.places[: v.factors.counts[0]]:
        k = v.tight[place]
        total, size = _value_of(v.x, rows, k, v.entries)
        missing[place] = v.levels[k] - total
        held &= abs(missing[place]) <= _BROKEN + _ROUNDING * size
    if not held:
        _in_columns(v.factors, missing)
        for j in range(len(missing)):
            v.x[j] += missing[j]
    for j in v.factors.places[: v.factors.counts[0]]:
        v.x[j] = v.levels[j] if v.is_tight[j] else v.x[j]
    return held


@_step
def _most_broken(v: Vertex, rows: Rows) -> int:
    """A column if any is out of its bounds, or else a row, or else a cut; -1 if all hold."""
    x, width, height = v.x, len(v.x), len(rows.lower)
    worst, most = -1, _BROKEN
    for j in v.factors.places[: v.factors.counts[0]]:
        excess = max(v.lower[j] - x[j], x[j] - v.upper[j]) - _ROUNDING * abs(x[j])
        if excess > most and not v.is_tight[j]:
            worst, most = int(j), excess
    if worst >= 0:
        return worst
    for row in range(height):
        if not v.is_tight[width + row]:
            total, size = _value_of(x, rows, width + row, v.entries)
            excess = max(rows.lower[row] - total, total - rows.upper[row]) - _ROUNDING * size
            if excess > most:
                worst, most = width + row, excess
    if worst >= 0:
        return worst
    state, nodes = v.entries, len(rows.cut_columns)
    for node in range(nodes):
        cuts = rows.cuts[node % len(rows.cuts)]
        for i in range(cuts.shape[1]):
            state[i] = x[rows.cut_columns[node, i]]
        lowest, least = _FIRST, np.inf
        for cut in range(len(cuts)):
            total = cuts[cut, 0]
            for i in range(1, cuts.shape[1]):
                total += cuts[cut, i] * state[i]
            if total < least:
                lowest, least = cut, total
        if least < np.inf:
            k = width + height + lowest * nodes + node
            excess = state[0] - least - 10 * _ROUNDING * (abs(state[0]) + abs(cuts[lowest, 0]))
            if excess > most and not v.is_tight[k]:
                worst, most = k, excess
    return worst


@_step
def _pivot(v: Vertex, rows: Rows, broken: int) -> bool:
    """Make a broken constraint tight, unless nothing can."""
    places, weights = _express(v, rows, broken, _FIRST)
    _load_range(v, rows, broken)
    now = _value_of(v.x, rows, broken, v.entries)[0]
    target = v.lower[broken] if now < v.lower[broken] else v.upper[broken]
    freed = _ratio_test(v, places, weights, target - now)
    if freed < 0:
        return False
    taken = places[freed]
    step = v.duals[v.tight[taken]] / weights[freed]
    for i, place in enumerate(places):
        v.duals[v.tight[place]] -= step * weights[i]
    v.is_tight[v.tight[taken]] = False
    v.is_tight[broken] = True
    v.tight[taken], v.duals[broken], v.levels[broken] = broken, step, target
    _append_row(v.factors, places, weights, taken)
    return True


@_step
def _ratio_test(v: Vertex, places: Array, weights: Array, needed: float) -> int:
    """Which of these tight constraints to free, so that their sum moves by so much; or -1."""
    count, sign, left, candidates = 0, np.sign(needed), abs(needed), v.lists[0]
    for i, place in enumerate(places):
        rate, k = sign * weights[i], v.tight[place]
        has_room = v.levels[k] < v.upper[k] if rate > 0 else v.levels[k] > v.lower[k]
        if has_room and abs(rate) > _NO_PIVOT:
            candidates[count], v.ratios[count] = i, max(-v.duals[k] / rate, 0.0)
            count += 1
    while count:
        first = 0
        for i in range(count):
            if v.ratios[i] < v.ratios[first]:
                first = i
        weight, k = weights[candidates[first]], v.tight[places[candidates[first]]]
        other_bound = v.upper[k] if sign * weight > 0 else v.lower[k]
        left -= abs(weight * (other_bound - v.levels[k]))
        if left <= _BROKEN:
            break
        count -= 1
        v.levels[k] = v.x[places[candidates[first]]] = other_bound
        candidates[first], v.ratios[first] = candidates[count], v.ratios[count]
    # Of those that all but tie, the largest pivot is the safest (Harris 1973).
    reach, best, largest = np.inf, -1, 0.0
    for i in range(count):
        reach = min(reach, v.ratios[i] + 0.01 * _NO_DUAL / abs(weights[candidates[i]]))
    for i in range(count):
        if v.ratios[i] <= reach and abs(weights[candidates[i]]) > largest:
            best, largest = candidates[i], abs(weights[candidates[i]])
    return best

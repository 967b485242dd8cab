"""A small linear programme that is solved for each episode of a step, with that episode's numbers.

It is written as a `Draft`. Besides its variables, an expression may hold *known* numbers: what is
read from the step, clipped sums of those, and products. So every row, and every result, is a
sum of terms of the form

    value[step] * known[a] * known[b] * variable.

The solver is the dual simplex method with long steps (Koberstein 2005), on a dense tableau. It
starts afresh for each episode, so no result depends on the batch. One plant with one row is settled
in one pivot, which fills its best blocks first.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from hydro_env.arrays import Array, compiled, compiled_in_place
from hydro_env.simulator.algebra import Draft, Linear, Number, by_step, total
from hydro_env.simulator.tables import record

# `target` is a known number, a row of the tableau or a row of the results. The others are places
# in a list that begins with the number 1, goes on with the variables, and ends with the known ones.
TERM = record("target a b variable", "")
KNOWN = record("source row end", "")  # it is read there, and then takes the terms up to `end`
_FAR = 1e6  # in place of a missing bound, in hm3 or MW
_TOLERANCE, _NO_PIVOT, _ROUNDING, _PIVOTS_FOR_EACH_ROW = 1e-10, 1e-9, 1e-12, 100


class Source(IntEnum):
    """Where a known number is read. `BEFORE` is the state before the step."""

    NOWHERE, RESULTS, BEFORE, REALISATION = range(4)


class ProgrammeTables(NamedTuple):
    terms: Array  # those of the known numbers, then of the tableau, then of the results
    values: Array  # (steps, terms)
    knowns: Array
    ranges: Array  # (steps, 2, knowns)
    bounds: Array  # (steps, 2, variables and then rows)
    sizes: Array  # the number of variables, and the end of the tableau's terms


class Programme(Draft):
    """Columns below zero stand for known numbers, and for products with them."""

    def __init__(self) -> None:
        super().__init__()
        self.results: dict[int, Linear] = {}  # what becomes of these rows of the step's results
        self._knowns: dict[int, tuple[Source, int, Linear, Number, Number]] = {}
        self._read: dict[tuple[Source, int, float], Linear] = {}
        self._columns: dict[tuple[int, ...], int] = {}  # by their factors
        self._factors: dict[int, tuple[int, ...]] = {}
        self._ranges: list[tuple[Linear, Number, Number]] = []

    def read(self, source: Source, row: int, low: float = -np.inf) -> Linear:
        if (source, row, low) not in self._read:
            self._read[source, row, low] = self._known(source, row, Linear(), low, np.inf)
        return self._read[source, row, low]

    def clipped(self, known: Linear, low: Number = -np.inf, high: Number = np.inf) -> Linear:
        return self._known(Source.NOWHERE, 0, known, low, high)

    def _known(self, source: Source, row: int, more: Linear, low: Number, high: Number) -> Linear:
        column = self._column((-1 - len(self._columns),))
        self._knowns[column] = source, row, more, low, high
        return Linear({column: 1.0})

    def _column(self, factors: tuple[int, ...]) -> int:
        column = self._columns.setdefault(factors, -1 - len(self._columns))
        self._factors[column] = factors
        return column

    def times(self, expression: Linear, known: Linear) -> Linear:
        products = (
            Linear({self._column(self._factors.get(a, (a,)) + self._factors[b]): x * y})
            for a, x in expression.terms.items()
            for b, y in known.terms.items()
        )
        by_constants = expression * known.constant + Linear(known.terms) * expression.constant
        return by_constants + total(products)

    def between(self, expression: Linear, low: Number, high: Number) -> None:
        self._ranges.append((expression, low, high))

    def tables(self, steps: int) -> ProgrammeTables:
        rows = [
            *((x, 0.0 if is_equal else -np.inf, 0.0) for x, is_equal in self.rows),
            *self._ranges,
        ]
        places = {
            column: 1 + n for n, column in enumerate([*range(len(self.bounds)), *self._knowns])
        }
        terms, values, knowns = [], list[Number](), []

        def add(target: int, expression: Linear) -> None:
            for column, value in (*expression.terms.items(), (None, expression.constant)):
                own = () if column is None else self._factors.get(column, (column,))
                variable = next((places[x] for x in own if x >= 0), 0)
                a, b, *_ = *(places[x] for x in own if x < 0), 0, 0
                if np.any(value):
                    terms.append((target, a, b, variable))
                    values.append(value)

        for column, (source, row, expression, *_) in self._knowns.items():
            add(places[column], expression)
            knowns.append((source, row, len(terms)))
        for number, expression in enumerate([*(row[0] for row in rows), self.reward - self.damage]):
            add(number, expression)
        sizes = np.array([len(self.bounds), len(terms)])
        for row, expression in sorted(self.results.items()):
            add(row, expression)

        def ends(pairs: list[Any]) -> Array:
            return np.stack([by_step([pair[end] for pair in pairs], steps) for end in (-2, -1)], 1)

        bounds = [(low, np.minimum(high, _FAR)) for low, high in self.bounds]
        return ProgrammeTables(
            *(np.array(terms, TERM), by_step(values, steps), np.array(knowns, KNOWN)),
            *(ends([*self._knowns.values()]), ends([*bounds, *rows]), sizes),
        )


@compiled
def settle_blocks(
    terms: Array,
    values: Array,
    knowns: Array,
    ranges: Array,
    bounds: Array,
    sizes: Array,
    t: int,
    before: Array,
    realisation: Array,
    results: Array,
) -> None:
    """Solve each episode's programme, and write what follows from it into `results`."""
    columns, count, low, high = sizes[0], results.shape[1], bounds[t, 0], bounds[t, 1]
    numbers = np.empty((1 + columns + len(knowns), count))
    _work_out(terms, values[t], knowns, ranges[t], before, realisation, results, numbers)

    # The tableau is kept by columns: the constants first, and the reward at the end of each.
    tableau, x = np.empty((1 + columns, len(low) - columns + 1)), np.empty(len(low))
    order, size = np.empty(2 * len(low), np.uint32), 1.0
    for j in range(columns):
        size = max(size, high[j]) if high[j] < _FAR else size
    for i in range(count):
        tableau[:] = 0.0
        for k in range(knowns[-1].end, sizes[1]):
            term = terms[k]
            coefficient = values[t, k] * numbers[term.a, i] * numbers[term.b, i]
            tableau[term.variable, term.target] += coefficient
        if not _solve(tableau[1:], tableau[0], low, high, _TOLERANCE * size, x, order):
            raise RuntimeError("the simplex method could not settle the step's blocks")
        for j in range(columns):  # rounding must not count as a flow, or as a violation
            numbers[1 + j, i] = min(x[j], high[j]) if x[j] > low[j] + _TOLERANCE * size else low[j]

    for k in range(sizes[1], len(terms)):
        if k == sizes[1] or terms[k].target != terms[k - 1].target:
            results[terms[k].target] = 0.0
        _add(terms[k], values[t, k], numbers, results)


@compiled_in_place
def _work_out(
    terms: Array,
    values: Array,
    knowns: Array,
    ranges: Array,
    before: Array,
    realisation: Array,
    results: Array,
    numbers: Array,
) -> None:
    """Fill in the known numbers, of which each may be made of those before it."""
    numbers[0], first = 1.0, 0
    for n in range(len(knowns)):
        source, row, place = knowns[n].source, knowns[n].row, len(numbers) - len(knowns) + n
        read = results if source == Source.RESULTS else before
        read = realisation if source == Source.REALISATION else read
        for i in range(numbers.shape[1]):
            numbers[place, i] = 0.0 if source == Source.NOWHERE else read[row, i]
        for k in range(first, knowns[n].end):
            _add(terms[k], values[k], numbers, numbers)
        low, high, first = ranges[0, n], ranges[1, n], knowns[n].end
        for i in range(numbers.shape[1]):
            numbers[place, i] = min(max(numbers[place, i], low), high)


@compiled_in_place
def _add(term: np.void, value: float, numbers: Array, sums: Array) -> None:
    target, a, b, variable = term["target"], term["a"], term["b"], term["variable"]
    for i in range(numbers.shape[1]):
        sums[target, i] += value * numbers[a, i] * numbers[b, i] * numbers[variable, i]


@compiled_in_place
def _solve(
    tableau: Array,
    constants: Array,
    low: Array,
    high: Array,
    tolerance: float,
    x: Array,
    order: Array,
) -> bool:
    """Find the best x, which holds the variables and then the rows' values. False on failure.

    `order` lists those that stand at a bound, one for each column, then the basic ones; the rest
    is scratch space. Each pivot puts the basic one that is furthest beyond a bound on it. Columns
    take over in the order of their cost, and those with too short a range change bounds on the way.
    """
    columns, rows = len(tableau), tableau.shape[1] - 1
    for n in range(len(x)):
        order[n], x[n] = n, 0.0 if n < columns else constants[n - columns]
    for j in range(columns):
        _move(tableau, j, high[j] if tableau[j, rows] > 0 else low[j], x, order)
    for _ in range(_PIVOTS_FOR_EACH_ROW * (rows + 1)):
        row, worst = -1, tolerance
        for r in range(rows):
            n = order[columns + r]
            beyond = max(low[n] - x[n], x[n] - high[n])
            row, worst = r if beyond > worst else row, max(beyond, worst)
        if row < 0:
            return True
        leaving = order[columns + row]
        bound = low[leaving] if x[leaving] < low[leaving] else high[leaving]
        while True:
            j = _cheapest(tableau, row, bound - x[leaving], low, high, x, order)
            if j < 0:
                return False
            n, rate = order[j], tableau[j, row]
            wanted = x[n] + (bound - x[leaving]) / rate
            within = min(max(wanted, low[n]), high[n])
            if abs((wanted - within) * rate) <= tolerance:
                break
            _move(tableau, j, within, x, order)
        _move(tableau, j, wanted, x, order)
        _pivot(tableau, j, row, order[len(x) :])
        x[leaving], order[j], order[columns + row] = bound, leaving, n
    return False


@compiled_in_place
def _cheapest(
    tableau: Array, row: int, missing: float, low: Array, high: Array, x: Array, order: Array
) -> int:
    """The column that can move this row the right way for the least loss, or -1."""
    best, least = -1, np.inf
    for j in range(len(tableau)):
        rate, n = tableau[j, row], order[j]
        if abs(rate) > _NO_PIVOT and (x[n] < high[n] if rate * missing > 0 else x[n] > low[n]):
            loss = abs(tableau[j, -1] / rate)
            best, least = j if loss < least else best, min(loss, least)
    return best


@compiled_in_place
def _move(tableau: Array, j: int, value: float, x: Array, order: Array) -> None:
    """Give column j this value, and let the basic ones follow."""
    change, x[order[j]] = value - x[order[j]], value
    for r in range(tableau.shape[1] - 1 if change else 0):
        x[order[len(tableau) + r]] += change * tableau[j, r]


@compiled_in_place
def _pivot(tableau: Array, j: int, row: int, touched: Array) -> None:
    """Let the column and the row change places. Few entries are more than rounding, so few move."""
    inverse, tableau[j, row], count = 1 / tableau[j, row], 1.0, 0
    for r in range(tableau.shape[1]):
        is_kept = abs(tableau[j, r]) > _ROUNDING or r == tableau.shape[1] - 1
        tableau[j, r], touched[count] = tableau[j, r] * inverse * is_kept, r
        count += is_kept
    for other in range(len(tableau)):
        rate = tableau[other, row]
        if other != j and rate != 0:
            tableau[other, row] = 0.0
            for k in range(count if abs(rate) > _ROUNDING else 0):
                tableau[other, touched[k]] -= rate * tableau[j, touched[k]]

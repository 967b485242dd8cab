"""Linear expressions whose coefficients may change from step to step."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from hydro_env.arrays import Array, compiled

Number = float | Array


@dataclass(frozen=True)
class Linear:
    """A constant plus multiples of numbered columns. Each number may be an array by step."""

    terms: dict[int, Number] = field(default_factory=dict)
    constant: Number = 0.0

    __array_ufunc__ = None  # makes `array * expression` come here, not to NumPy

    def __add__(self, other: "Linear | Number") -> "Linear":
        if not isinstance(other, Linear):
            return Linear(self.terms, self.constant + other)
        terms = dict(self.terms)
        for column, value in other.terms.items():
            terms[column] = terms.get(column, 0.0) + value
        return Linear(terms, self.constant + other.constant)

    def __mul__(self, factor: Number) -> "Linear":
        return Linear(
            {c: value * factor for c, value in self.terms.items()}, self.constant * factor
        )

    def __sub__(self, other: "Linear | Number") -> "Linear":
        return self + other * -1.0

    def __rsub__(self, other: Number) -> "Linear":
        return self * -1.0 + other

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def column(self) -> int:
        """The column of an expression that is a single variable."""
        (column,) = self.terms
        return column


def total(expressions: Iterable[Linear]) -> Linear:
    return sum(expressions, Linear())


class Draft:
    """A linear programme being written. Of each `complementary` pair, one side must be zero."""

    def __init__(self) -> None:
        self.bounds: list[tuple[Number, Number]] = []
        self.rows: list[tuple[Linear, bool]] = []
        self.reward, self.damage = Linear(), Linear()
        self.complementary: list[tuple[Linear, Linear]] = []
        self.trades: list[tuple[Number, Linear, float]] = []  # the arguments of `trade`

    def variable(self, low: Number = 0.0, high: Number = np.inf) -> Linear:
        self.bounds.append((low, high))
        return Linear({len(self.bounds) - 1: 1.0})

    def equal(self, left: Linear, right: Linear | Number) -> None:
        self.rows.append((left - right, True))

    def at_most(self, left: Linear, right: Linear | Number) -> None:
        self.rows.append((left - right, False))

    def at_least(self, left: Linear, right: Linear | Number) -> None:
        self.at_most(right - left, 0.0)

    def between(self, expression: Linear, low: Number, high: Number) -> None:
        self.equal(expression, self.variable(low, high))

    def trade(self, price: Number, amount: Linear, floor: float = -np.inf) -> None:
        """Earn a price that a price model may move, though not below `floor`, on an amount."""
        self.reward += amount * np.maximum(price, floor)
        self.trades.append((price, amount, floor))


@dataclass
class Rows:
    """Expressions as a sparse matrix with one pattern and a set of values for each step."""

    row: Array
    column: Array
    values: Array  # (steps, entries)
    constant: Array  # (steps, rows)

    @classmethod
    def of(cls, expressions: list[Linear], steps: int) -> "Rows":
        places = [(r, c) for r, expression in enumerate(expressions) for c in expression.terms]
        row, column = np.array(places, dtype=int).reshape(-1, 2).T.copy()
        values = by_step([v for e in expressions for v in e.terms.values()], steps)
        return cls(row, column, values, by_step([e.constant for e in expressions], steps))

    def window(self, steps: Array) -> "Rows":
        """A copy of these steps."""
        return Rows(self.row, self.column, self.values.take(steps, 0), self.constant.take(steps, 0))

    def at(self, variables: Array) -> Array:
        """The values (steps, rows) of expressions in each step's own variables."""
        totals = self.constant.copy()
        add_terms(totals, self.row, self.values, np.ascontiguousarray(variables), self.column)
        return totals


@compiled
def add_terms(totals: Array, places: Array, values: Array, factors: Array, which: Array) -> None:
    """In each step, add every entry's value times one of the factors to one of the totals."""
    for step in range(len(totals)):
        own = factors[step % len(factors)]
        for entry, place in enumerate(places):
            totals[step, place] += values[step, entry] * own[which[entry]]


def by_step(numbers: list[Number], steps: int) -> Array:
    table = np.empty((steps, len(numbers)))
    for index, number in enumerate(numbers):
        table[:, index] = number
    return table

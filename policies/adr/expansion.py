"""A chain's programme with each variable replaced by a rule, as one larger linear programme.

    A x(q) = b + B q  for all q in the set,  x(q) = X features(q)    becomes    A X = [b, B F]

where F gives the inflows q from the features. This is the robust counterpart of Gauvin, Delage and
Gendreau 2015.

A rule is its variable's lower bound, or more, plus generators with weights that are not negative,
so it keeps that bound on the whole set. Inequalities get slack variables, which are rules too.
What remains are equations, and an equation holds on the set if it holds feature by feature.
After the robust steps, variables are plain numbers and rows hold for the mean.
"""

from typing import Any

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.adr.lifting import Lifting
from policies.core.base import UnsuitableCaseError
from policies.model.multi_period import MultiPeriod
from policies.solvers.highs import Program, matrix_of

MAX_COLUMNS = 1_500_000
_KINDS = 1 << 32  # keys of different kinds lie this far apart


class Expansion:
    """`program` is in the generators' weights, and `rules` turns those into coefficients.

    The chain must be built for the set's lowest inflows in the robust steps. With `memory`, a rule
    depends on that many of the latest steps; only reservoirs, licences and their limits remember
    all.
    """

    def __init__(
        self, chain: MultiPeriod, lifting: Lifting, robust: int, memory: int | None
    ) -> None:
        self.chain, self.lifting, self._robust = chain, lifting, robust
        self._first, self._last = self._spans(memory)
        base, is_robust = self._with_slacks()
        self._choose_generators(base)
        self.program = self._expand(base, is_robust)

    def _spans(self, memory: int | None) -> tuple[Array, Array]:
        """The first and the last step that each variable may depend on; -1 is none."""
        chain, model, robust = self.chain, self.chain.model, self._robust
        first, last = np.zeros(chain.width, dtype=int), np.full(chain.width, -1)
        steps = np.arange(robust)[:, None]
        last[chain.columns[:robust]] = steps
        last[chain.finals] = robust - 1 if robust == len(model) else -1
        last[chain.added_columns[1:]] = robust - 1  # the excesses, after the risk's threshold
        last[chain.program.lower == chain.program.upper] = -1
        if memory:
            violations, limits = model.outputs["violation_hm3"], model.layout.limits
            adds_up = np.array(
                [limit.on_storage or limit.on_volume for limit in limits], dtype=bool
            )
            forgets = np.ones(model.variables, dtype=bool)
            forgets[: len(model.layout.case.reservoirs)] = False
            forgets[list(model.layout.licences.values())] = False
            forgets[violations.column[adds_up[violations.row]]] = False
            first[chain.columns[:robust, forgets]] = steps + 1 - memory
        return first, last if self.lifting.count > 1 else np.full(chain.width, -1)

    def _with_slacks(self) -> tuple[Program, Array]:
        """The programme in which every robust row is an equation, and which rows those are."""
        chain, base, model = self.chain, self.chain.program, self.chain.model
        staged, cuts = model.rows.constant.size, len(chain.final.groups)
        is_robust = np.ones(len(base.row_upper), dtype=bool)
        is_robust[self._robust * len(model.is_equality) : staged] = False
        is_robust[staged : staged + cuts] = self._robust == len(model)
        column_ids = _ids(chain.width, model.state_size + self._robust * model.variables)
        self._row_ids = _ids(len(is_robust), self._robust * len(model.is_equality))
        self._capped = np.flatnonzero((self._last >= 0) & np.isfinite(base.upper))
        if not self.lifting.is_box:
            caps = sparse.eye_array(chain.width, format="csr")[self._capped]
            base = base.with_rows(caps, -np.inf, base.upper[self._capped])
            is_robust = np.r_[is_robust, np.ones(len(self._capped), dtype=bool)]
            self._row_ids = np.r_[self._row_ids, 2 * _KINDS + self._capped]

        rows, columns = base.matrix.nonzero()
        first, last = np.full(len(is_robust), self._robust), np.full(len(is_robust), -1)
        np.minimum.at(first, rows, np.where(self._last < 0, self._robust, self._first)[columns])
        np.maximum.at(last, rows, self._last[columns])
        loose = np.flatnonzero(is_robust & (base.row_lower < base.row_upper))
        self._first = np.r_[self._first, first[loose]]
        self._last = np.r_[self._last, last[loose]]
        self._column_ids = np.r_[column_ids, 4 * _KINDS + self._row_ids[loose]]
        zeros = np.zeros(len(loose))
        base = base.with_columns(zeros, zeros, zeros + np.inf)
        slacks = chain.width + np.arange(len(loose))
        base.matrix = base.matrix + matrix_of(loose, slacks, zeros + 1, base.matrix.shape)
        return base, is_robust

    def _choose_generators(self, base: Program) -> None:
        """A variable without a lower bound takes the features themselves, with free weights."""
        lifting, count = self.lifting, len(self.lifting.generators)
        features = slice(1, lifting.count)
        generators = np.vstack([lifting.generators, np.eye(len(lifting))[features]])
        first, last = (np.r_[span, lifting.steps[features]] for span in lifting.spans)
        is_free = np.arange(len(generators)) >= count
        allowed = (first >= self._first[:, None]) & (last <= self._last[:, None])
        allowed &= is_free == np.isinf(base.lower)[:, None]
        allowed[:, 0] = True
        if (size := np.count_nonzero(allowed)) > MAX_COLUMNS:
            raise UnsuitableCaseError(
                f"the rules would need {size:,} variables, over the limit of {MAX_COLUMNS:,}; "
                "give a `memory`, or fewer steps or breakpoints"
            )
        self._owners, chosen = np.nonzero(allowed)
        self.column_keys = self._column_ids[self._owners] * len(generators) + chosen
        self._lower = np.where(is_free[chosen], -np.inf, 0.0)
        self._upper = np.full(len(chosen), np.inf)
        self._lower[chosen == 0], self._upper[chosen == 0] = base.lower, base.upper
        entries = sparse.csr_array(generators)[chosen].tocoo()
        rows = self._owners[entries.row] * len(lifting) + entries.col
        shape = (len(base.reward) * len(lifting), len(chosen))
        self._to_rules = matrix_of(rows, entries.row, entries.data, shape)

    def _expand(self, base: Program, is_robust: Array) -> Program:
        """Robust rows for each feature, nominal rows for the mean, and then the restrictions."""
        lifting, size = self.lifting, len(self.lifting)
        robust, nominal = np.flatnonzero(is_robust), np.flatnonzero(~is_robust)
        equations = self._right_sides(base)[robust].ravel()
        row_keys = self._row_ids[:, None] * size + np.arange(size)
        blocks = [
            (self.by_feature(base.matrix[robust]), equations, equations, row_keys[robust].ravel()),
            (
                self._mixed(base.matrix[nominal], lifting.mean),
                base.row_lower[nominal],
                base.row_upper[nominal],
                row_keys[nominal, 0],
            ),
        ]
        for kind, (matrix, lower, upper) in enumerate(self._restrictions(base), 3):
            keys = kind * _KINDS * size + np.arange(len(upper))
            blocks.append((matrix, lower, upper, keys))
        matrix = sparse.vstack([block[0] for block in blocks], format="csr")
        lower, upper, keys = (np.concatenate([block[k] for block in blocks]) for k in (1, 2, 3))
        # An empty row goes, unless zero breaks it: the solver must then report that.
        kept = (np.diff(matrix.indptr) > 0) | (lower > 1e-9) | (upper < -1e-9)
        self.row_keys = keys[kept]
        reward = self.expected(base.reward)
        return Program(
            reward, base.constant, self._lower, self._upper, matrix[kept], lower[kept], upper[kept]
        )

    def _right_sides(self, base: Program) -> Array:
        """Each row's right side as coefficients on the features, of shape (rows, features)."""
        above_lowest = self.lifting.flows.copy()
        above_lowest[:, 0] -= self.chain.realisations[: self._robust].ravel()
        right = np.zeros((len(base.row_upper), len(self.lifting)))
        inflows = self.chain.realisation_matrix()
        right[: inflows.shape[0]] = -inflows[:, : len(above_lowest)] @ above_lowest
        right[:, 0] += base.row_upper
        return right

    def _restrictions(self, base: Program) -> list[tuple[Any, Array, Array]]:
        """Rows, with their bounds, that keep rules from what they may not see and under their caps.

        No decision depends on its own step's unseen inflow, and no rule on a residual's size.
        """
        chain, lifting, layout = self.chain, self.lifting, self.chain.model.layout
        zeroed = []
        if not layout.case.calendar.sees_inflow:
            steps = np.repeat(np.arange(self._robust), len(layout.controls))
            decisions = self.by_feature(chain.output("decisions")[0][: len(steps)])
            zeroed.append(decisions[np.flatnonzero(steps[:, None] == lifting.steps)])
        if lifting.count < len(lifting):
            is_size = np.tile(np.arange(len(lifting)) >= lifting.count, chain.width)
            zeroed.append(self._to_rules[np.flatnonzero(is_size)])
        found = [(rows, np.zeros(rows.shape[0]), np.zeros(rows.shape[0])) for rows in zeroed]
        if lifting.is_box:
            # The closed form: a rule is largest where each of its generators is 1.
            count = len(self._owners)
            sums = matrix_of(
                self._owners, np.arange(count), np.ones(count), (len(base.upper), count)
            )
            caps = base.upper[self._capped]
            found.append((sums[self._capped], caps - np.inf, caps))
        return found

    def expected(self, objective: Array) -> Array:
        """The mean of an objective in the chain's variables, as one in the weights."""
        means = np.outer(objective, self.lifting.mean).ravel()
        slacks = np.zeros(self._to_rules.shape[0] - len(means))
        return np.asarray(np.r_[means, slacks] @ self._to_rules)

    def by_feature(self, matrix: Any) -> Any:
        """Rows in the chain's variables as rows in the weights: one for each row and feature."""
        entries, features = matrix.tocoo(), np.arange(len(self.lifting))
        rows, columns = (i[:, None] * len(features) + features for i in (entries.row, entries.col))
        shape = (matrix.shape[0] * len(features), self._to_rules.shape[0])
        values = np.repeat(entries.data, len(features))
        return matrix_of(rows, columns, values, shape) @ self._to_rules

    def _mixed(self, matrix: Any, mix: Array) -> Any:
        """Each row's coefficients on the features, summed with the weights `mix`."""
        entries, size = matrix.tocoo(), len(self.lifting)
        values = entries.data[:, None] * np.broadcast_to(mix, (matrix.shape[0], size))[entries.row]
        columns = entries.col[:, None] * size + np.arange(size)
        shape = (matrix.shape[0], self._to_rules.shape[0])
        return matrix_of(np.repeat(entries.row, size), columns, values, shape) @ self._to_rules

    def covariance_with(self, matrix: Any, others: Array) -> Any:
        """The covariance of each row with a known rule of its own, as rows in the weights."""
        return self._mixed(matrix, others @ self.lifting.covariance)

    def constant_rows(self, rows: Array) -> Array:
        """Where the constant parts of these rows of the chain stand in the programme."""
        order = np.argsort(self.row_keys)
        keys = self._row_ids[rows] * len(self.lifting)
        return order[np.searchsorted(self.row_keys, keys, sorter=order)]

    def rules(self, weights: Array) -> Array:
        """The coefficients (the chain's columns, features) of a solution."""
        return (self._to_rules @ weights).reshape(-1, len(self.lifting))[: self.chain.width]


def _ids(count: int, robust: int) -> Array:
    """Numbers that count the nominal part from its end, which stays put as an episode runs out."""
    return np.r_[np.arange(robust), _KINDS + np.arange(count - robust)[::-1]]

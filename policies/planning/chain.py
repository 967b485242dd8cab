"""Stages chained into one plan: for known inflows, or for a tree of them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.algebra import Rows
from policies.planning.final_value import Cuts
from policies.planning.head import Reference
from policies.planning.interior import LARGE_ROWS, LARGE_ROWS_ON_A_GRID, InteriorSolver
from policies.planning.solver import AT_BOUND, BASIC, Basis, Program, Solver, matrix_of
from policies.planning.stage import StageModel

_REPAIR_ROUNDS = 5
_REPAIR_PRICE = 1e3  # times the dearest price in the plan


class Chain:
    """The programme of a run of steps or, given `parents`, of the nodes of a tree.

    Its columns are the starting state, fixed by its bounds; each node's variables; and for each
    leaf, one final value for each group of cuts. Its rows are each node's, and then the cuts.
    A parent comes before its children, and -1 is the start.
    """

    def __init__(
        self,
        model: StageModel,
        state: Array,
        inflows: Array,
        final: Cuts,
        parents: Array | None = None,
        probabilities: Array | None = None,
    ) -> None:
        self.model, self.state, self.inflows, self.final = model, state, inflows, final
        nodes, size = len(model), model.state_size
        self.parents = np.arange(nodes) - 1 if parents is None else parents
        self.depths = np.arange(nodes) if parents is None else depths_of(parents)
        self.probabilities = np.ones(nodes) if probabilities is None else probabilities
        self.leaves = np.flatnonzero(self.depths == self.depths.max())
        self.columns = size + np.arange(nodes * model.variables).reshape(nodes, -1)
        self.states = np.vstack([np.arange(size), self.columns[:, :size]])
        values = len(self.leaves) * final.group_count
        self.finals = size + self.columns.size + np.arange(values).reshape(len(self.leaves), -1)
        self.width = size + self.columns.size + values
        self.discounts = model.layout.case.discount**self.depths
        weights = self.probabilities * self.discounts
        # Final values are counted in what the dearest hm3 is worth, to keep their rows scaled.
        self.money = money = float(np.abs(final.slopes).max()) or 1.0
        at_end = np.repeat(money * weights[self.leaves], final.group_count)
        free = np.full(values, np.inf)
        upper = model.upper.copy()
        upper[:, model.unevaporated] = model.largest_shortfall(inflows)
        matrix, right = self._constraints(money)
        is_equality = np.zeros(len(right), dtype=bool)
        is_equality[: model.rows.constant.size] = np.tile(model.is_equality, nodes)
        self.program = Program(
            reward=np.r_[np.zeros(size), (model.reward * weights[:, None]).ravel(), at_end],
            constant=float(model.constant @ weights),
            lower=np.r_[state, model.lower.ravel(), -free],
            upper=np.r_[state, upper.ravel(), free],
            matrix=matrix,
            row_lower=np.where(is_equality, right, -np.inf),
            row_upper=right,
        )

    def _constraints(self, money: float) -> tuple[Any, Array]:
        rows, final, leaves = self.model.rows, self.final, len(self.leaves)
        right = -rows.constant.ravel() - self.inflow_matrix() @ self.inflows.ravel()
        row, column, values = self._entries(rows)
        cut, entry = np.nonzero(final.slopes)
        cuts = right.size + np.arange(leaves * len(final.groups)).reshape(leaves, -1)
        matrix = matrix_of(
            np.r_[row, cuts[:, cut].ravel(), cuts.ravel()],
            np.r_[
                column,
                self.states[self.leaves + 1][:, entry].ravel(),
                self.finals[:, final.groups].ravel(),
            ],
            np.r_[values, np.tile(-final.slopes[cut, entry] / money, leaves), np.ones(cuts.size)],
            (right.size + cuts.size, self.width),
        )
        return matrix, np.r_[right, np.tile(final.intercepts / money, leaves)]

    def _entries(self, rows: Rows) -> tuple[Array, Array, Array]:
        places = np.hstack([self.columns, self.states[self.parents + 1]])
        own = rows.column < places.shape[1]
        row = rows.row[own] + rows.constant.shape[1] * np.arange(len(places))[:, None]
        return row.ravel(), places[:, rows.column[own]].ravel(), rows.values[:, own].ravel()

    def inflow_matrix(self) -> Any:
        """What the flattened inflows add to the left side of the nodes' rows."""
        rows, nodes = self.model.rows, np.arange(len(self.model))[:, None]
        sites = rows.column - self.model.variables - self.model.state_size
        known = sites >= 0
        return matrix_of(
            rows.row[known] + rows.constant.shape[1] * nodes,
            sites[known] + self.inflows.shape[1] * nodes,
            rows.values[:, known],
            (rows.constant.size, self.inflows.size),
        )

    def matrix(self, rows: Rows) -> Any:
        """Expressions in each node's variables and earlier state, flattened from (nodes, rows)."""
        return matrix_of(*self._entries(rows), (rows.constant.size, self.width))

    def output(self, name: str) -> tuple[Any, Array]:
        """A named quantity as `matrix @ x + constant`, flattened from (nodes, entries)."""
        rows = self.model.outputs[name]
        return self.matrix(rows), rows.constant.ravel()

    def extend(self, program: Program) -> None:
        """Take a programme that has further rows or columns after these."""
        self.program, self.width = program, len(program.reward)

    def decide_before_the_inflow(self) -> None:
        """If the case decides first, each node takes the decisions of the sibling before it."""
        if not self.model.layout.case.calendar.sees_inflow:
            decisions, controls = self.output("decisions")[0], len(self.model.layout.controls)
            later = np.flatnonzero(np.repeat(np.diff(self.parents, prepend=-2) == 0, controls))
            differences = decisions[later] - decisions[later - controls]
            self.extend(self.program.with_rows(differences, 0.0, 0.0))

    def restrict_storages(self, reference: Reference, radius: float) -> None:
        """Keep each storage within this share of its range from the reference."""
        lakes = self.model.layout.lakes.values()
        reach = radius * np.array([lake.capacity_hm3 - lake.minimum_hm3 for lake in lakes])
        columns, centre = self.states[1:, : len(lakes)], reference.storages_hm3[1:]
        program = self.program
        program.lower[columns] = np.maximum(program.lower[columns], centre - reach)
        program.upper[columns] = np.minimum(program.upper[columns], centre + reach)

    @property
    def is_large(self) -> bool:
        most = LARGE_ROWS_ON_A_GRID if self.model.layout.case.grid else LARGE_ROWS
        return len(self.program.row_upper) > most

    def solve(self, solver: Solver, basis: Basis | None = None, repair: bool = True) -> "Plan":
        """The best plan. A large programme goes to the interior-point method, not to `solver`."""
        if self.is_large:
            return self.solve_in(InteriorSolver(self.program), repair)
        solver.load(self.program, basis)
        return self.solve_in(solver, repair)

    def solve_in(self, loaded: Solver | InteriorSolver, repair: bool = True) -> "Plan":
        """To `repair` is to price out what breaks a switch, and solve again."""
        plan = Plan(self, loaded.solve())
        barred = np.zeros(self.model.outputs["slack"].constant.shape, dtype=bool)
        for _ in range(_REPAIR_ROUNDS if repair else 0):
            broken, has_slack = plan.broken_switches()
            if not (broken & ~barred).any():
                break
            barred |= has_slack & broken.any(0)
            price = _REPAIR_PRICE * (np.abs(self.program.reward).max() or 1.0)
            loaded.set_reward(
                self.program.reward - price * (barred.ravel() @ self.output("unwanted")[0])
            )
            plan = Plan(self, loaded.solve())
        return plan

    def solve_exactly(self, solver: Solver, basis: Basis | None = None) -> "Plan":
        """Like `solve`, but where the repair costs anything, branch and bound looks for better."""
        if self.is_large:
            return self.solve(solver)
        solver.load(self.program, basis)
        relaxed = Plan(self, solver.solve())
        if not relaxed.broken_switches()[0].any():
            return relaxed
        plan = self.solve(solver, solver.basis)
        if plan.value >= relaxed.value - 1e-7 * np.abs(self.program.reward * relaxed.x).sum():
            return plan
        search = Solver()
        search.load(self.with_exact_switches())
        x = search.solve()
        return max(plan, Plan(self, x), key=lambda found: found.value) if len(x) else plan

    def with_exact_switches(self) -> Program:
        """The mixed-integer programme in which a binary holds one side of each switch at zero."""
        program, model = self.program, self.model
        (unwanted, at_unwanted), (slack, at_slack) = self.output("unwanted"), self.output("slack")
        nodes: list[Any] = [*model.layout.lakes.values(), *model.layout.case.reaches.values()]
        known = sum(node.inflow_m3s.extremes[1] for node in nodes)
        entering = (self.inflows.sum(1) + known) @ model.steps["hm3_per_m3s"]
        evaporation = model.upper[:, model.unevaporated].max(initial=0)
        most = self.state.sum() + entering + evaporation + max(at_unwanted.max(), at_slack.max())
        binaries = most * sparse.eye_array(len(at_slack))
        blocks = [[program.matrix, None], [unwanted, -binaries], [slack, binaries]]
        zeros = np.zeros(len(at_slack))
        return replace(
            program,
            reward=np.r_[program.reward, zeros],
            lower=np.r_[program.lower, zeros],
            upper=np.r_[program.upper, zeros + 1],
            matrix=sparse.block_array(blocks, format="csr"),
            row_lower=np.r_[program.row_lower, zeros - np.inf, zeros - np.inf],
            row_upper=np.r_[program.row_upper, -at_unwanted, most - at_slack],
            integers=np.r_[np.zeros(self.width), zeros + 1],
        )

    def shifted_basis(self, earlier: "Chain", basis: Basis) -> Basis:
        """The basis of the chain that began a step earlier, moved up by that step."""
        size, steps = self.model.state_size, len(self.model)

        def shift(statuses: list[Any], width: int, tail: int, fill: Any) -> list[Any]:
            end = len(earlier.model) * width
            body = (statuses[width:end] + statuses[end - width : end])[: steps * width]
            return body + (statuses[end:] if len(statuses) - end == tail else [fill] * tail)

        columns = shift(basis.columns[size:], self.model.variables, self.final.group_count, BASIC)
        rows = shift(basis.rows, len(self.model.is_equality), len(self.final.groups), BASIC)
        return Basis.of([AT_BOUND] * size + columns, rows)


def depths_of(parents: Array) -> Array:
    depths, above = np.zeros(len(parents), dtype=int), parents
    while (above >= 0).any():
        depths += above >= 0
        above = np.where(above >= 0, parents[above], -1)
    return depths


@dataclass(frozen=True)
class Plan:
    """A solution of a chain."""

    chain: Chain
    x: Array

    @property
    def value(self) -> float:
        """The discounted reward that the model predicts."""
        program = self.chain.program
        return float(program.reward @ self.x[: self.chain.width] + program.constant)

    def __getitem__(self, name: str) -> Array:
        """A named quantity, of shape (nodes, entries)."""
        return self.chain.model.outputs[name].at(self.x[self.chain.columns])

    @property
    def reference(self) -> Reference:
        """The trajectory; for a tree, its mean in each step."""
        chain = self.chain
        storages = self.x[chain.states[:, : len(chain.model.layout.lakes)]]
        flows = self["flow_m3s"]
        if len(chain.leaves) > 1:
            mean = (
                np.arange(chain.depths.max() + 1)[:, None] == chain.depths
            ) * chain.probabilities
            storages, flows = np.vstack([storages[:1], mean @ storages[1:]]), mean @ flows
        return Reference(storages, flows)

    def broken_switches(self) -> tuple[Array, Array]:
        """Where both sides of a switch are above zero, and where its slack is."""
        tolerance = 1e-8 * max(self.x[self.chain.states].max(), 1.0)
        has_slack = self["slack"] > tolerance
        return has_slack & (self["unwanted"] > tolerance), has_slack

"""Stages chained into one deterministic plan for known inflows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.final_value import Cuts
from policies.planning.head import Reference
from policies.planning.solver import AT_BOUND, BASIC, Basis, Program, Solver, matrix_of
from policies.planning.stage import StageModel

_REPAIR_ROUNDS = 5
_REPAIR_PRICE = 1e3  # times the dearest price in the plan


class Chain:
    """The programme of a run of steps.

    Its columns are the starting state, fixed by its bounds; each step's variables; and one final
    value for each group of cuts. Its rows are each step's, and then the cuts.
    """

    def __init__(self, model: StageModel, state: Array, inflows: Array, final: Cuts) -> None:
        self.model, self.state, self.inflows, self.final = model, state, inflows, final
        steps, size = len(model), model.state_size
        self.columns = size + np.arange(steps * model.variables).reshape(steps, -1)
        self.states = np.vstack([np.arange(size), self.columns[:, :size]])
        self.width = size + self.columns.size + final.group_count
        discounts = model.layout.case.discount ** np.arange(steps)
        # Final values are counted in what the dearest hm3 is worth, to keep their rows scaled.
        money = float(np.abs(final.slopes).max()) or 1.0
        reward = (model.reward * discounts[:, None]).ravel()
        free = np.full(final.group_count, np.inf)
        upper = model.upper.copy()
        upper[:, model.unevaporated] = model.largest_shortfall(inflows)
        matrix, right = self._constraints(money)
        is_equality = np.r_[np.tile(model.is_equality, steps), np.zeros(len(final.groups), bool)]
        self.program = Program(
            reward=np.r_[np.zeros(size), reward, np.full(len(free), money * discounts[-1])],
            constant=float(model.constant @ discounts),
            lower=np.r_[state, model.lower.ravel(), -free],
            upper=np.r_[state, upper.ravel(), free],
            matrix=matrix,
            row_lower=np.where(is_equality, right, -np.inf),
            row_upper=right,
        )

    def _constraints(self, money: float) -> tuple[Any, Array]:
        model, final, rows = self.model, self.final, self.model.rows
        steps, height = rows.constant.shape
        known = rows.column >= model.variables + model.state_size
        right = -rows.constant
        sites = rows.column[known] - model.variables - model.state_size
        np.subtract.at(right.T, rows.row[known], (rows.values[:, known] * self.inflows[:, sites]).T)
        places = np.hstack([self.columns, self.states[:-1]])
        cut, entry = np.nonzero(final.slopes)
        row = rows.row[~known] + height * np.arange(steps)[:, None]
        matrix = matrix_of(
            np.r_[row.ravel(), right.size + cut, right.size + np.arange(len(final.groups))],
            np.r_[
                places[:, rows.column[~known]].ravel(),
                self.states[-1, entry],
                self.width - final.group_count + final.groups,
            ],
            np.r_[
                rows.values[:, ~known].ravel(),
                -final.slopes[cut, entry] / money,
                np.ones(len(final.groups)),
            ],
            (right.size + len(final.groups), self.width),
        )
        return matrix, np.r_[right.ravel(), final.intercepts / money]

    def output(self, name: str) -> tuple[Any, Array]:
        """A named quantity as `matrix @ x + constant`, flattened from (steps, entries)."""
        rows = self.model.outputs[name]
        steps, height = rows.constant.shape
        row = rows.row + height * np.arange(steps)[:, None]
        shape = (rows.constant.size, self.width)
        return matrix_of(
            row, self.columns[:, rows.column], rows.values, shape
        ), rows.constant.ravel()

    def restrict_storages(self, reference: Reference, radius: float) -> None:
        """Keep each storage within this share of its range from the reference."""
        lakes = self.model.layout.lakes.values()
        reach = radius * np.array([lake.capacity_hm3 - lake.minimum_hm3 for lake in lakes])
        columns, centre = self.states[1:, : len(lakes)], reference.storages_hm3[1:]
        program = self.program
        program.lower[columns] = np.maximum(program.lower[columns], centre - reach)
        program.upper[columns] = np.minimum(program.upper[columns], centre + reach)

    def solve(self, solver: Solver, basis: Basis | None = None, repair: bool = True) -> "Plan":
        """The best plan. To `repair` is to price out what breaks a switch, and solve again."""
        solver.load(self.program, basis)
        plan = Plan(self, solver.solve())
        barred = np.zeros(self.model.outputs["slack"].constant.shape, dtype=bool)
        for _ in range(_REPAIR_ROUNDS if repair else 0):
            broken, has_slack = plan.broken_switches()
            if not (broken & ~barred).any():
                break
            barred |= has_slack & broken.any(0)
            price = _REPAIR_PRICE * (np.abs(self.program.reward).max() or 1.0)
            solver.set_reward(
                self.program.reward - price * (barred.ravel() @ self.output("unwanted")[0])
            )
            plan = Plan(self, solver.solve())
        return plan

    def solve_exactly(self, solver: Solver, basis: Basis | None = None) -> "Plan":
        """Like `solve`, but where the repair costs anything, branch and bound looks for better."""
        relaxed = self.solve(solver, basis, repair=False)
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
        return Basis([AT_BOUND] * size + columns, rows)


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
        """A named quantity, of shape (steps, entries)."""
        return self.chain.model.outputs[name].at(self.x[self.chain.columns])

    @property
    def reference(self) -> Reference:
        storages = self.x[self.chain.states[:, : len(self.chain.model.layout.lakes)]]
        return Reference(storages, self["flow_m3s"])

    def broken_switches(self) -> tuple[Array, Array]:
        """Where both sides of a switch are above zero, and where its slack is."""
        tolerance = 1e-8 * max(self.x[self.chain.states].max(), 1.0)
        has_slack = self["slack"] > tolerance
        return has_slack & (self["unwanted"] > tolerance), has_slack

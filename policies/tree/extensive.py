"""The extensive form: the stage model copied for every node of a tree."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from policies.base import UnsuitableCaseError
from policies.planning.chain import Chain, Plan
from policies.planning.final_value import Cuts
from policies.planning.interior import solve_from_cold
from policies.planning.risk import add_risk
from policies.planning.solver import WarmSolver
from policies.planning.stage import StageModel
from policies.tree.scenarios import ScenarioTree

MAX_VARIABLES = 5_000_000
_LARGE_ROWS = 30_000  # from here on, an interior-point solve beats even a warm simplex


@dataclass(frozen=True, eq=False)
class TreePlan:
    """A decision for every node of a tree. `plan["storage_hm3"]` and the like have a row for each.

    Attributes:
        value: The objective: at the default risk and weight, the expected score.
        risk: The mean, CVaR or worst case of the damage.
        bound: What no plan on this tree can beat.
        stop_reason: Why the solver stopped.
        history: For progressive hedging, a dictionary of figures for each iteration.
    """

    tree: ScenarioTree
    _plan: Plan
    value: float
    risk: float
    bound: float
    stop_reason: str = "optimal"
    history: list[dict[str, Any]] = field(default_factory=list)

    def __getitem__(self, name: str) -> Array:
        return self._plan[name]

    @property
    def first_settings(self) -> Array:
        """The settings for now. Branches differ only in overflow, which comes about by itself."""
        return self["controls"][self.tree.parents < 0].min(0)


class ExtensiveForm:
    """`model` has a row for each step, with its head already linearised."""

    def __init__(
        self,
        model: StageModel,
        state: Array,
        final: Cuts,
        tree: ScenarioTree,
        tail: float,
        weight: float,
    ) -> None:
        if (size := len(tree) * model.variables) > MAX_VARIABLES:
            raise UnsuitableCaseError(
                f"a tree of {len(tree):,} nodes needs {size:,} variables, over the limit of "
                f"{MAX_VARIABLES:,}"
            )
        self.tree, nodes = tree, model.take(tree.depths)
        self.chain = Chain(nodes, state, tree.inflows_m3s, final, tree.parents, tree.probabilities)
        self.risk = add_risk(self.chain, tail, weight)
        if not model.layout.case.calendar.sees_inflow:
            self._decide_before_the_inflow()

    def _decide_before_the_inflow(self) -> None:
        """Siblings stand next to each other, and each takes the decisions of the one before."""
        decisions, parents = self.chain.output("decisions")[0], self.tree.parents
        controls = decisions.shape[0] // len(parents)
        later = np.flatnonzero(np.repeat(np.diff(parents, prepend=-2) == 0, controls))
        differences = decisions[later] - decisions[later - controls]
        self.chain.extend(self.chain.program.with_rows(differences, 0.0, 0.0))

    def solve(self, warm: WarmSolver) -> TreePlan:
        chain = self.chain
        if len(chain.program.row_upper) > _LARGE_ROWS:
            relaxed = plan = Plan(chain, solve_from_cold(chain.program))
        else:
            relaxed = plan = chain.solve(warm.solver, warm.hint(*self._keys()), repair=False)
            if plan.broken_switches()[0].any():
                plan = chain.solve(warm.solver, warm.solver.basis)
        return TreePlan(self.tree, plan, plan.value, float(self.risk @ plan.x), relaxed.value)

    def _keys(self) -> tuple[Array, Array]:
        """A node is known by its step and its first scenario; what follows the nodes, by order."""
        tree, program, model = self.tree, self.chain.program, self.chain.model
        nodes = np.unique(tree.scenarios, return_index=True)[1] // tree.steps * 2**20 + tree.depths

        def keys(before: int, width: int, total: int) -> Array:
            own = (nodes[:, None] * width + np.arange(width)).ravel()
            others = -1 - np.arange(total - len(own))
            return np.r_[others[:before], own, others[before:]]

        return (
            keys(model.state_size, model.variables, len(program.reward)),
            keys(0, len(model.is_equality), len(program.row_upper)),
        )

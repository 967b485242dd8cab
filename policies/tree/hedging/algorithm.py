"""Pull the scenarios' plans together until they agree wherever they share a node."""

import time
from typing import Annotated, Any, Literal

import joblib
import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.spec import NonNegative, Positive, Spec
from policies.tree.extensive import ExtensiveForm, TreePlan, TreeProblem
from policies.tree.hedging.repair import repaired
from policies.tree.hedging.subproblems import Answer, Subproblems, groups_of


class Hedging(Spec):
    """The settings of progressive hedging.

    Attributes:
        penalty: A penalty of 1 charges a typical water value for each unit of the scenarios' first
            disagreement. "adaptive" balances their disagreement against the moves of their mean.
        growth: The factor on a given penalty after each iteration.
        gap: It stops once a feasible plan is proven to be this close to the optimum, relatively.
        disagreement: It also stops once the mean square disagreement per step, in hm3 squared, is
            below this, and the augmented objective moves by a share below `change`.
        check_every: The iterations between two looks at the true gap. Each costs about two.
        workers: The number of processes; by default one for each core.
    """

    penalty: Positive | Literal["adaptive"] = "adaptive"
    growth: Annotated[float, Field(ge=1)] = 1.0
    gap: NonNegative = 1e-4
    disagreement: NonNegative = 1e-2
    change: NonNegative = 1e-5
    iterations: int = Field(default=200, ge=1)
    check_every: int = Field(default=10, ge=1)
    workers: int | None = Field(default=None, ge=1)


def hedge(problem: TreeProblem, settings: Hedging) -> TreePlan:
    with Subproblems(problem, settings.workers or joblib.cpu_count()) as subproblems:
        return _Hedge(problem, settings, subproblems).run()


class _Hedge:
    def __init__(self, problem: TreeProblem, settings: Hedging, subproblems: Subproblems) -> None:
        self.problem, self.settings, self.subproblems = problem, settings, subproblems
        self.groups, tree = groups_of(problem), problem.tree
        self.odds = tree.probabilities[tree.scenarios[:, -1]]
        self.is_shared = np.bincount(self.groups.ravel())[self.groups] > 1
        self.form = ExtensiveForm(problem)
        self.began = time.perf_counter()

    def run(self) -> TreePlan:
        settings, zeros = self.settings, np.zeros(self.groups.shape)
        answers = self.subproblems.solve(zeros, zeros, zeros)
        plans, values = _stacked(answers)
        consensus, bound = self._average(plans), float(self.odds @ values)
        units = self._penalty_units(plans - consensus)
        penalty = _FIRST_PENALTY if settings.penalty == "adaptive" else settings.penalty
        prices, best, reason = zeros, None, ""
        history: list[dict[str, Any]] = []
        while not reason:
            prices = prices + penalty * units * (plans - consensus)
            answers = self.subproblems.solve(prices, penalty * units, consensus)
            (plans, values), earlier = _stacked(answers), consensus
            consensus = self._average(plans)
            apart = plans - consensus
            augmented = self.odds @ (
                values - (apart * (prices + penalty * units * apart / 2)).sum(1)
            )
            record = self._record(history, penalty, values, apart, augmented)
            reason = self._reason_to_stop(record)
            if reason or len(history) % settings.check_every == 0:
                found = self._feasible(consensus, answers)
                best = found if best is None or found.value > best.value else best
                bound = min(bound, self._bound(prices + penalty * units * apart))
                record |= {"feasible": best.value, "bound": bound}
                if bound - best.value <= settings.gap * abs(bound):
                    reason = "the gap is closed"
            penalty = self._next_penalty(penalty, units, apart, consensus - earlier)
        assert best
        return TreePlan(
            best.tree, best._plan, best.value, best.risk, max(bound, best.value), reason, history
        )

    def _average(self, values: Array, groups: Array | None = None) -> Array:
        groups = self.groups if groups is None else groups
        weights = np.repeat(self.odds, groups.shape[1])
        labels = groups.ravel()
        return (np.bincount(labels, weights * values.ravel()) / np.bincount(labels, weights))[
            groups
        ]

    def _penalty_units(self, apart: Array) -> Array:
        """The penalty of 1 on each variable. Those that disagree little are held more tightly."""
        weights = self.odds[:, None] * self.is_shared
        squares = (weights * apart**2).sum(0) / np.maximum(weights.sum(0), 1e-300)
        typical = float(np.sqrt(squares[self.is_shared.any(0)].mean())) if weights.any() else 0.0
        return self.is_shared * self._water_value / (typical or 1.0)

    @property
    def _water_value(self) -> float:
        slopes = np.abs(self.problem.final.slopes)
        return float(slopes[slopes > 0].mean()) if slopes.any() else self._dearest

    @property
    def _dearest(self) -> float:
        return float(np.abs(self.problem.model.reward).max()) or 1.0

    def _next_penalty(self, penalty: float, units: Array, apart: Array, moved: Array) -> float:
        if self.settings.penalty != "adaptive":
            return penalty * self.settings.growth
        primal, dual = (np.sqrt(self.odds @ (units * part**2).sum(1)) for part in (apart, moved))
        return penalty * (1.5 if primal > 2 * dual else 1 / 1.5 if dual > 2 * primal else 1)

    def _record(
        self,
        history: list[dict[str, Any]],
        penalty: float,
        values: Array,
        apart: Array,
        augmented: float,
    ) -> dict[str, Any]:
        """Add an iteration to the history, with the paper's two tests: its equations 13 and 14."""
        before = history[-1]["augmented"] if history else np.inf
        history.append(
            {
                "iteration": len(history) + 1,
                "seconds": time.perf_counter() - self.began,
                "penalty": penalty,
                "objective": float(self.odds @ values),
                "augmented": float(augmented),
                "disagreement": float(self.odds @ (apart**2).sum(1)) / self.problem.tree.steps,
                "change": float(abs(augmented - before) / (abs(augmented) or 1.0)),
            }
        )
        return history[-1]

    def _reason_to_stop(self, record: dict[str, Any]) -> str:
        settings = self.settings
        if record["disagreement"] < settings.disagreement and record["change"] < settings.change:
            return "the scenarios agree"
        return "the iteration limit" if record["iteration"] == settings.iterations else ""

    def _bound(self, prices: Array) -> float:
        """Prices that average to zero at every node cost a non-anticipative plan nothing."""
        plans, values = _stacked(self.subproblems.solve(prices, 0 * prices, 0 * prices))
        return float(self.odds @ (values - (prices * plans).sum(1)))

    def _feasible(self, consensus: Array, answers: list[Answer]) -> TreePlan:
        tree, size = self.problem.tree, self.problem.model.state_size
        states, damages = np.zeros((len(tree), size)), np.zeros(len(tree))
        states[tree.scenarios] = consensus[:, : tree.steps * size].reshape(-1, tree.steps, size)
        damages[tree.scenarios] = self._average(
            np.array([a.damages for a in answers]), tree.scenarios
        )
        dearest = max(self._dearest, float(np.abs(self.problem.final.slopes).max()))
        return self.form.completed(repaired(self.problem, states, damages, dearest))


_FIRST_PENALTY = 0.01


def _stacked(answers: list[Answer]) -> tuple[Array, Array]:
    return np.array([a.hedged for a in answers]), np.array([a.value for a in answers])

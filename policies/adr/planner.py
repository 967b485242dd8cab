"""The best rules for one window, by successive linear programming where the head varies.

A plant's energy is the product of two rules, so that

    E[energy] = E[power] E[head] + Cov(power, head)

Both terms are linearised about the best rules so far, and a trust region on the storages keeps the
next rules near them (Gauvin, Delage and Gendreau 2017, section 5.3).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.adr.expansion import Expansion
from policies.adr.lifting import Lifting
from policies.model.algebra import Linear, Rows
from policies.model.final_value import Cuts
from policies.model.head import Reference, factors, linearise
from policies.model.multi_period import MultiPeriod, Plan
from policies.model.risk import add_risk
from policies.model.stage import StageModel
from policies.model.ties import overflow_is_only_waste
from policies.solvers.highs import Program, Solver, WarmSolver, matrix_of

# Above this many rows, HiGHS's interior-point method beats even its warm simplex. It also beats
# PIQP and Clarabel here, whose factorisations fill in.
_LARGE_ROWS = 8000


@dataclass(frozen=True)
class Rules:
    """Every variable of a chain as coefficients (columns, features).

    `value` is the objective, and `risk` the bound on the risk of damage over the set.
    """

    chain: MultiPeriod
    lifting: Lifting
    coefficients: Array
    value: float
    risk: float
    energy_prices: Array

    @property
    def mean(self) -> Plan:
        return Plan(self.chain, self.coefficients @ self.lifting.mean)

    def __getitem__(self, name: str) -> Array:
        """A named quantity of the stage model, as (steps, entries, features)."""
        matrix, constant = self.chain.output(name)
        rules = (matrix @ self.coefficients)[:, : self.lifting.count]
        rules[:, 0] += constant
        return rules.reshape(len(self.chain.model), -1, self.lifting.count)


@dataclass(frozen=True)
class Problem:
    """One window. `later` holds the inflows that are taken as certain, after the robust steps."""

    model: StageModel
    state: Array
    final: Cuts
    lifting: Lifting
    later: Array
    tail: float
    weight: float
    memory: int | None = None

    def chain(self, reference: Reference, at_mean: bool = False) -> tuple[MultiPeriod, Array]:
        """The chain for the set's lowest inflows, or its mean, and the coefficients of its risk."""
        model = self.model.window(0, len(self.model))
        linearise(model, reference)
        inflows = np.zeros((len(model), self.later.shape[1]))
        first = self.lifting.set.extremes[0]
        if at_mean:
            first = (self.lifting.flows @ self.lifting.mean).reshape(self.robust, inflows.shape[1])
        inflows[: len(first)], inflows[self.robust :] = first, self.later
        chain = MultiPeriod(model, self.state, inflows, self.final)
        return chain, add_risk(chain, self.tail, self.weight)

    @property
    def robust(self) -> int:
        return len(self.model) - len(self.later)

    def solve(self, reference: Reference, warm: WarmSolver) -> Rules:
        """The best rules with the head linearised about a trajectory."""
        chain, risk = self.chain(reference)
        expansion = Expansion(chain, self.lifting, self.robust, self.memory)
        return self._solved(expansion, expansion.program, risk, reference, warm)

    def improve(self, first: Rules, iterations: int, warm: WarmSolver) -> tuple[Rules, list[float]]:
        """Trust-region steps from some rules, and the true objective after each."""
        best, radius = self._judged(first), 0.5
        values = [best.value]
        for _ in range(iterations):
            trial = self._step(best, radius, warm)
            promised, trial = trial.value - best.value, self._judged(trial)
            gain = trial.value - best.value
            best = trial if gain > 0 else best
            values.append(best.value)
            if abs(promised) <= 1e-7 * abs(best.value):
                break
            if gain < 0.25 * abs(promised):
                radius *= 1 / 3
            elif gain > 0.75 * promised:
                radius *= 2
        return best, values

    def _solved(
        self,
        expansion: Expansion,
        program: Program,
        risk: Array,
        about: Reference,
        warm: WarmSolver,
    ) -> Rules:
        """Rules cannot hold a switch. Where the mean plan gains by breaking one, it is priced."""
        chain = expansion.chain
        if len(program.row_upper) > _LARGE_ROWS:
            # The rule for ties needs a vertex's exact duals, which the crossover gives.
            solver, basis = Solver(solver="ipx", run_crossover="on"), None
        else:
            added = -1 - np.arange(len(program.row_upper) - len(expansion.row_keys))
            basis = warm.hint(expansion.column_keys, np.r_[expansion.row_keys, added])
            solver = warm.solver
        solver.load(program, basis)
        ties = expansion.expected(chain.ties)
        weights = solver.solve(ties)
        mean = Plan(chain, expansion.rules(weights) @ self.lifting.mean)
        if mean.breaks_a_switch and not overflow_is_only_waste(self.model, self.final):
            is_certain = self.lifting.count == 1
            holding = self.chain(about, at_mean=True)[0].switch_prices(always=is_certain)
            if holding is not None:
                solver.set_reward(
                    expansion.expected(chain.switches.charged(chain.program, holding))
                )
                weights = solver.solve(ties)
        rules, value = expansion.rules(weights), program.reward @ weights + program.constant
        prices = solver.duals[expansion.constant_rows(self._energy_rows)]
        bound = max(float(risk @ rules @ self.lifting.mean), 0.0)
        return Rules(chain, self.lifting, rules, float(value), bound, prices)

    @property
    def _energy_rows(self) -> Array:
        rows = np.array([plant.row for plant in self.model.plants], dtype=int)
        return (np.arange(len(self.model))[:, None] * len(self.model.is_equality) + rows).ravel()

    def _about(self, rules: Rules) -> tuple[MultiPeriod, Array, Any, Any]:
        """The chain about the rules' mean, its risk, and the plants' power and head as rows."""
        mean = rules.mean
        reference = replace(mean.reference, variables=mean.x[mean.chain.columns])
        chain, risk = self.chain(reference)
        parts = [factors(chain.model, plant, reference) for plant in chain.model.plants]
        power, head = (
            chain.matrix(Rows.of([Linear(getattr(p, name)) for p in parts], len(chain.model)))
            for name in ("power", "head")
        )
        return chain, risk, power, head

    def _covariances(self, power: Array, head: Array) -> Array:
        return ((power @ self.lifting.covariance) * head).sum(1)

    def _judged(self, rules: Rules) -> Rules:
        """The rules with their value corrected for the energy that they really expect."""
        chain, _, power, head = self._about(rules)
        rows, program = self._energy_rows, chain.program
        overstated = program.matrix[rows] @ rules.mean.x - program.row_upper[rows]
        overstated -= self._covariances(power @ rules.coefficients, head @ rules.coefficients)
        return replace(rules, value=float(rules.value - rules.energy_prices @ overstated))

    def _step(self, best: Rules, radius: float, warm: WarmSolver) -> Rules:
        """The best rules for the energy as it is linearised about `best`, in the trust region."""
        chain, risk, power, head = self._about(best)
        expansion = Expansion(chain, self.lifting, self.robust, self.memory)
        program, rows = expansion.program, expansion.constant_rows(self._energy_rows)
        powers, heads = power @ best.coefficients, head @ best.coefficients
        slope = expansion.covariance_with(power, heads) + expansion.covariance_with(head, powers)
        shape = (len(program.row_upper), len(rows))
        placed = matrix_of(rows, np.arange(len(rows)), np.ones(len(rows)), shape)
        program.matrix = sparse.csr_array(program.matrix - placed @ slope)
        program.row_upper[rows] -= self._covariances(powers, heads)
        program.row_lower[rows] = program.row_upper[rows]
        program = program.with_rows(*self._trust_region(expansion, best, radius))
        return self._solved(expansion, program, risk, best.mean.reference, warm)

    def _trust_region(
        self, expansion: Expansion, best: Rules, radius: float
    ) -> tuple[Any, Array, Array]:
        """Rows that keep each coefficient of a storage within this share of the lake's range."""
        storages, lakes = expansion.chain.output("storage_hm3")[0], self.model.layout.lakes.values()
        ranges = np.tile([lake.capacity_hm3 - lake.minimum_hm3 for lake in lakes], len(self.model))
        region, centre = expansion.by_feature(storages), (storages @ best.coefficients).ravel()
        reach, used = radius * np.repeat(ranges, len(self.lifting)), np.diff(region.indptr) > 0
        return region[used], (centre - reach)[used], (centre + reach)[used]

"""Each scenario's own programme, kept built in the process that solves it.

Scenarios need agree only on the states at the nodes that they share: between two states, they face
the same programme. Before an unseen inflow they must also agree on the decisions, and under CVaR on
its threshold. Those are a scenario's `hedged` variables.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.chain import Chain
from policies.planning.interior import InteriorSolver
from policies.planning.risk import add_risk
from policies.tree.extensive import TreeProblem


@dataclass(frozen=True)
class Answer:
    """A scenario's hedged variables, its objective without prices, and its damage in each step."""

    hedged: Array
    value: float
    damages: Array


def groups_of(problem: TreeProblem) -> Array:
    """Labels (scenarios, variables): the scenarios with one label must agree on that variable."""
    tree, layout = problem.tree, problem.model.layout
    parts = [np.repeat(tree.scenarios, layout.state_size, axis=1)]
    if not layout.case.calendar.sees_inflow:
        parts.append(np.repeat(tree.parents[tree.scenarios] + 1, len(layout.controls), axis=1))
    nodes = np.hstack([*parts, np.zeros((len(tree.scenarios), int(problem.tail < 1)), dtype=int)])
    labels = np.unique(nodes * nodes.shape[1] + np.arange(nodes.shape[1]), return_inverse=True)[1]
    return labels.reshape(nodes.shape)


class Scenario:
    def __init__(self, problem: TreeProblem, index: int) -> None:
        tree, model = problem.tree, problem.model
        chain = Chain(model, problem.state, tree.inflows_m3s[tree.scenarios[index]], problem.final)
        self._chain, columns = chain, [chain.states[1:].ravel()]
        if not model.layout.case.calendar.sees_inflow:
            decisions = chain.output("decisions")[0]
            free = np.full(decisions.shape[0], np.inf)
            columns.append(chain.width + np.arange(len(free)))
            program = chain.program.with_columns(np.zeros(len(free)), -free, free)
            rows = sparse.hstack([decisions, -sparse.eye_array(len(free))])
            chain.extend(program.with_rows(rows, 0.0, 0.0))
        columns.append(np.full(int(problem.tail < 1), chain.width))
        add_risk(chain, problem.tail, problem.weight)
        self._hedged, self._solver = np.concatenate(columns), InteriorSolver(chain.program, 1e-7)

    def solve(self, prices: Array, penalties: Array, targets: Array) -> Answer:
        """Maximise the objective less `prices @ x` and `penalties @ (x - targets)**2 / 2`."""
        chain, program = self._chain, self._chain.program
        reward, curvature = program.reward.copy(), np.zeros(len(program.reward))
        reward[self._hedged] += penalties * targets - prices
        curvature[self._hedged] = penalties
        self._solver.set_objective(reward, curvature)
        x = self._solver.solve()
        damages = (chain.model.damage * x[chain.columns]).sum(1) * chain.discounts
        return Answer(x[self._hedged], float(program.reward @ x + program.constant), damages)


_held: list[Scenario] = []  # in a worker process


def _hold(problem: TreeProblem, indices: Sequence[int]) -> None:
    _held[:] = [Scenario(problem, index) for index in indices]


def _solve_held(*arrays: Array) -> list[Answer]:
    return list(map(Scenario.solve, _held, *arrays))


class Subproblems:
    """All scenarios. Each worker is a process of its own, so that a scenario stays with it."""

    def __init__(self, problem: TreeProblem, workers: int) -> None:
        count = len(problem.tree.scenarios)
        self._shares = np.array_split(np.arange(count), min(workers, count))
        self._own = [Scenario(problem, index) for index in range(count)] if workers == 1 else []
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        self._workers = (
            [] if self._own else [ProcessPoolExecutor(1, env=threads) for _ in self._shares]
        )
        self._built = [
            w.submit(_hold, problem, s) for w, s in zip(self._workers, self._shares, strict=False)
        ]

    def solve(self, *arrays: Array) -> list[Answer]:
        """`Scenario.solve` for arrays with a row for each scenario."""
        if self._own:
            return list(map(Scenario.solve, self._own, *arrays))
        jobs = [
            worker.submit(_solve_held, *(array[share] for array in arrays))
            for worker, share in zip(self._workers, self._shares, strict=True)
        ]
        for built in self._built:
            built.result()
        return [answer for job in jobs for answer in job.result()]

    def __enter__(self) -> "Subproblems":
        return self

    def __exit__(self, *error: Any) -> None:
        for worker in self._workers:
            worker.shutdown(kill_workers=True)

"""Each scenario's own programme, kept built in the process that solves it.

Scenarios need agree only on the states at the nodes that they share: between two states, they face
the same programme. Before an unseen inflow they must also agree on the decisions, and under a risk
other than the mean, on each step's damage and the risk's threshold. These are the hedged variables.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.chain import Chain
from policies.planning.interior import InteriorSolver, QuadraticSolver, solve_from_cold
from policies.planning.risk import add_risk
from policies.planning.solver import Program, matrix_of
from policies.tree.extensive import TreeProblem


class Answer(NamedTuple):
    """One scenario's solution."""

    hedged: Array
    objective: float  # without the prices and penalties
    osqp_failures: int  # in all of its solves so far


def groups_of(problem: TreeProblem) -> tuple[Array, Array]:
    """Labels (scenarios, variables), equal where scenarios must agree; and each variable's kind."""
    tree, layout = problem.tree, problem.model.layout
    # Each part has the nodes (scenarios, steps) at which it is shared, and its variables in a step.
    parts = [(tree.scenarios, layout.state_size)]
    if not layout.case.calendar.sees_inflow:
        before_the_inflow = tree.parents[tree.scenarios] + 1
        parts.append((before_the_inflow, len(layout.controls)))
    if problem.tail < 1:
        damages, threshold = (tree.scenarios, 1), (np.zeros_like(tree.scenarios[:, :1]), 1)
        parts += [damages, threshold]
    nodes = np.hstack([np.repeat(shared, size, axis=1) for shared, size in parts])
    kinds: list[int] = []
    for shared, size in parts:
        first_kind = len(set(kinds))
        kinds += list(range(first_kind, first_kind + size)) * shared.shape[1]
    labels = np.unique(nodes * len(kinds) + np.arange(len(kinds)), return_inverse=True)[1]
    return labels.reshape(nodes.shape), np.array(kinds)


class Scenario:
    """The programme of one path through the tree."""

    def __init__(self, problem: TreeProblem, index: int, solver: QuadraticSolver) -> None:
        tree, model = problem.tree, problem.model
        flows, final = tree.inflows_m3s[tree.scenarios[index]], problem.final.of_leaves(index)
        chain = Chain(model, problem.state, flows, final)
        self._chain, columns = chain, [chain.states[1:].ravel()]
        if not model.layout.case.calendar.sees_inflow:
            columns.append(self._add_columns_for(chain.output("decisions")[0]))
        if problem.tail < 1:
            steps = np.indices(chain.columns.shape)[0]
            damages = model.damage * chain.discounts[:, None] / problem.damage_unit
            columns.append(
                self._add_columns_for(
                    matrix_of(steps, chain.columns, damages, (len(model), chain.width))
                )
            )
            columns.append(np.array([chain.width]))  # the threshold, which `add_risk` adds next
        add_risk(chain, problem.tail, problem.weight)
        self._hedged = np.concatenate(columns)
        self._solver = InteriorSolver(chain.program, 1e-7, solver)

    def _add_columns_for(self, rows: Any) -> Array:
        """New columns that equal these rows, since a penalty must be on single columns."""
        chain, free = self._chain, np.full(rows.shape[0], np.inf)
        program = chain.program.with_columns(np.zeros(len(free)), -free, free)
        chain.extend(
            program.with_rows(sparse.hstack([rows, -sparse.eye_array(len(free))]), 0.0, 0.0)
        )
        return np.arange(chain.width - len(free), chain.width)

    def solve(self, prices: Array, penalties: Array, targets: Array) -> Answer:
        """Maximise the objective less `prices @ x` and `penalties @ (x - targets)**2 / 2`."""
        program = self._chain.program
        reward, curvature = program.reward.copy(), np.zeros(len(program.reward))
        reward[self._hedged] += penalties * targets - prices
        curvature[self._hedged] = penalties
        self._solver.set_objective(reward, curvature)
        x = self._solver.solve()
        objective = float(program.reward @ x + program.constant)
        return Answer(x[self._hedged], objective, self._solver.osqp_failures)


_assigned: list[tuple[TreeProblem, int, QuadraticSolver]] = []  # in a worker process
_held: list[Scenario] = []


def _assign(problem: TreeProblem, indices: Sequence[int], solver: QuadraticSolver) -> None:
    """Run as each worker starts: loky replaces one whose memory has grown by 300 MB."""
    _assigned[:] = [(problem, index, solver) for index in indices]


def _solve_held(*arrays: Array) -> list[Answer]:
    _held[:] = _held or [Scenario(*assigned) for assigned in _assigned]
    return [scenario.solve(*own) for scenario, *own in zip(_held, *arrays, strict=True)]


class Subproblems:
    """All scenarios. Each worker is a process of its own, so that a scenario stays with it."""

    def __init__(self, problem: TreeProblem, workers: int, solver: QuadraticSolver) -> None:
        count, self.osqp_failures = len(problem.tree.scenarios), 0
        self._shares = np.array_split(np.arange(count), min(workers, count))
        self._own = (
            [Scenario(problem, index, solver) for index in range(count)] if workers == 1 else []
        )
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        self._workers = [
            ProcessPoolExecutor(
                1, initializer=_assign, initargs=(problem, share, solver), env=threads
            )
            for share in ([] if self._own else self._shares)
        ]

    def solve(self, *arrays: Array) -> tuple[Array, Array]:
        """`Scenario.solve`, with a row for each scenario in the arrays and in the answers."""
        jobs = [
            worker.submit(_solve_held, *(array[share] for array in arrays))
            for worker, share in zip(self._workers, self._shares, strict=False)
        ]
        answers = list(map(Scenario.solve, self._own, *arrays))
        answers += [answer for job in jobs for answer in job.result()]
        plans, objectives, failures = zip(*answers, strict=True)
        self.osqp_failures = sum(failures)
        return np.array(plans), np.array(objectives)

    def spread(self, programs: list[Program]) -> list[Array]:
        """The optima of other programmes, solved by the same workers."""
        if self._own:
            return list(map(solve_from_cold, programs))
        jobs = [w.submit(solve_from_cold, p) for w, p in zip(cycle(self._workers), programs)]
        return [job.result() for job in jobs]

    def __enter__(self) -> "Subproblems":
        return self

    def __exit__(self, *error: Any) -> None:
        for worker in self._workers:
            worker.shutdown(kill_workers=True)

"""Each bundle's own programme, in the process that solves it.

A bundle is the scenarios that share their first so many steps, the hedged steps, as one small tree.
If all steps are hedged, each scenario is a bundle of its own.

Bundles need agree only on the states at the nodes that they share: between two states, they face
the same programme. Before an unseen inflow they must also agree on the decisions, and under a risk
other than the mean, on each step's damage and the risk's threshold. These are the hedged variables.
"""

from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.risk import add_risk
from policies.solvers.highs import Program, matrix_of
from policies.solvers.interior import InteriorSolver, QuadraticSolver, solve_from_cold
from policies.tree.extensive import TreeProblem
from policies.tree.hedging.first_prices import Outset, outset_of


class Answer(NamedTuple):
    """One bundle's solution."""

    hedged: Array
    objective: float  # without the prices and penalties
    osqp_failures: int  # in all of its solves so far
    outset: Outset | None


def paths_of(problem: TreeProblem, steps: int) -> Array:
    """Each bundle's nodes in the hedged steps: (bundles, steps)."""
    return np.unique(problem.tree.scenarios[:, :steps], axis=0)


def groups_of(problem: TreeProblem, paths: Array) -> tuple[Array, Array]:
    """Labels (bundles, variables), equal where bundles must agree; and each variable's kind."""
    layout = problem.model.layout
    # Each part has the nodes (bundles, steps) at which it is shared, and its variables in a step.
    parts = [(paths, layout.state_size)]
    if not layout.case.calendar.sees_inflow:
        before_the_inflow = problem.tree.parents[paths] + 1
        parts.append((before_the_inflow, len(layout.controls)))
    if problem.tail < 1:
        damages, threshold = (paths, 1), (np.zeros_like(paths[:, :1]), 1)
        parts += [damages, threshold]
    nodes = np.hstack([np.repeat(shared, size, axis=1) for shared, size in parts])
    kinds: list[int] = []
    for shared, size in parts:
        first_kind = len(set(kinds))
        kinds += list(range(first_kind, first_kind + size)) * shared.shape[1]
    labels = np.unique(nodes * len(kinds) + np.arange(len(kinds)), return_inverse=True)[1]
    return labels.reshape(nodes.shape), np.array(kinds)


class Bundle:
    """The programme of the scenarios that begin with one path of nodes.

    A single path keeps its solver between solves. A subtree's solver is most of the memory and
    little of the time, so it is built for each.
    """

    def __init__(self, problem: TreeProblem, path: Array, solver: QuadraticSolver) -> None:
        scenarios, model, self._steps = problem.tree.scenarios, problem.model, len(path)
        nodes = np.unique(scenarios[scenarios[:, len(path) - 1] == path[-1]])
        self._chain = chain = problem.part(nodes, problem.state)
        columns = [chain.states[1 : 1 + len(path)].ravel()]
        if not model.layout.case.calendar.sees_inflow:
            decisions = chain.output("decisions")[0][: len(path) * len(model.layout.controls)]
            columns.append(self._add_columns_for(decisions))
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
        self._hedged, self._osqp_failures = np.concatenate(columns), 0
        self._new_solver = partial(InteriorSolver, chain.program, 1e-7, solver)
        self._kept_solver = self._new_solver() if len(chain.leaves) == 1 else None

    def _add_columns_for(self, rows: Any) -> Array:
        """New columns that equal these rows, since a penalty must be on single columns."""
        chain, free = self._chain, np.full(rows.shape[0], np.inf)
        program = chain.program.with_columns(np.zeros(len(free)), -free, free)
        chain.extend(
            program.with_rows(sparse.hstack([rows, -sparse.eye_array(len(free))]), 0.0, 0.0)
        )
        return np.arange(chain.width - len(free), chain.width)

    def solve(self, prices: Array, penalties: Array, targets: Array, outset: bool) -> Answer:
        """Maximise the objective less `prices @ x` and `penalties @ (x - targets)**2 / 2`."""
        chain, hedged, solver = self._chain, self._hedged, self._kept_solver or self._new_solver()
        reward, curvature = chain.program.reward.copy(), np.zeros(chain.width)
        reward[hedged] += penalties * targets - prices
        curvature[hedged], failures_before = penalties, solver.osqp_failures
        solver.set_objective(reward, curvature)
        x = solver.solve()
        self._osqp_failures += solver.osqp_failures - failures_before
        objective = float(chain.program.reward @ x + chain.program.constant)
        first_steps = outset_of(chain, hedged, self._steps - 1, x, solver.duals) if outset else None
        return Answer(x[hedged], objective, self._osqp_failures, first_steps)


_assigned: list[tuple[TreeProblem, Array, QuadraticSolver]] = []  # in a worker process
_held: list[Bundle] = []


def _assign(problem: TreeProblem, paths: Array, solver: QuadraticSolver) -> None:
    """Run as each worker starts: loky replaces one whose memory has grown by 300 MB."""
    _assigned[:] = [(problem, path, solver) for path in paths]


def _solve_held(*arrays: Array) -> list[Answer]:
    _held[:] = _held or [Bundle(*assigned) for assigned in _assigned]
    return list(map(Bundle.solve, _held, *arrays))


class Subproblems:
    """All bundles. Each worker is a process of its own, so that a bundle stays with it."""

    def __init__(
        self, problem: TreeProblem, paths: Array, workers: int, solver: QuadraticSolver
    ) -> None:
        self.osqp_failures, self.outsets = 0, list[Outset]()
        self._shares = np.array_split(np.arange(len(paths)), min(workers, len(paths)))
        self._own = [Bundle(problem, path, solver) for path in paths] if workers == 1 else []
        threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        self._workers = [
            ProcessPoolExecutor(
                1, initializer=_assign, initargs=(problem, paths[share], solver), env=threads
            )
            for share in ([] if self._own else self._shares)
        ]

    def solve(self, *arrays: Array, outsets: bool = False) -> tuple[Array, Array]:
        """`Bundle.solve`, with a row for each bundle in the arrays and in the answers.

        If asked, it leaves the bundles' first steps in `outsets`.
        """
        arrays = *arrays, np.full(len(arrays[0]), outsets)
        jobs = [
            worker.submit(_solve_held, *(array[share] for array in arrays))
            for worker, share in zip(self._workers, self._shares, strict=False)
        ]
        answers = list(map(Bundle.solve, self._own, *arrays))
        answers += [answer for job in jobs for answer in job.result()]
        plans, objectives, failures, first_steps = zip(*answers, strict=True)
        self.osqp_failures, self.outsets = sum(failures), list(filter(None, first_steps))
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

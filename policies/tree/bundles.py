"""The parts that progressive hedging solves: bundles, their warm start, and the repair of a plan.

A bundle is the scenarios that share their first so many steps, the hedged steps, as one small tree.
If all steps are hedged, each scenario is a bundle of its own.

Bundles need agree only on the states at the nodes that they share: between two states, they face
the same programme. Before an unseen inflow they must also agree on the decisions, and under a risk
other than the mean, on each step's damage and the risk's threshold. These are the hedged variables.

For the warm start, each is solved on its own and cut off some steps past the fork. What follows is
replaced by its water values g there, and a pull towards the states s0 that it had reached:

    value of the rest  ~  g @ (s - s0) - curvature @ (s - s0)**2 / 2

These short programmes are solved as one, with rows that make them agree. The duals of those rows
are the first prices. Nothing rests on the approximation: the whole bundles then prove the gap.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.multi_period import MultiPeriod
from policies.model.risk import add_risk, leaf_damages
from policies.solvers.highs import Program, matrix_of
from policies.solvers.interior import InteriorSolver, QuadraticSolver
from policies.tree.extensive import TreeProblem

_KEPT_SHARE = 0.2  # of the steps past the fork
_FALL = 0.2  # of a typical water value, from an empty lake to a full one
_STEERING = 3  # times the largest price
_DAMAGE_STEERING = 100  # times the damage itself


class Outset(NamedTuple):
    """A bundle's first steps, with the curvature and the hedged columns of their programme."""

    program: Program
    curvature: Array
    hedged: Array


class Answer(NamedTuple):
    """One bundle's solution."""

    hedged: Array
    objective: float  # without the prices and penalties
    osqp_failures: int
    outset: Outset | None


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

    A single path keeps its solver between solves in one process. A subtree's solver is most of the
    memory and little of the time, so it is built for each.
    """

    def __init__(self, problem: TreeProblem, path: Array, solver: QuadraticSolver) -> None:
        scenarios, model, self._steps = problem.tree.scenarios, problem.model, len(path)
        nodes = np.unique(scenarios[scenarios[:, len(path) - 1] == path[-1]])
        self._periods = periods = problem.part(nodes, problem.state)
        columns = [periods.states[1 : 1 + len(path)].ravel()]
        if not model.layout.case.calendar.sees_inflow:
            decisions = periods.output("decisions")[0][: len(path) * len(model.layout.controls)]
            columns.append(self._add_columns_for(decisions))
        if problem.tail < 1:
            steps = np.indices(periods.columns.shape)[0]
            damages = model.damage * periods.discounts[:, None] / problem.damage_unit
            by_step = matrix_of(steps, periods.columns, damages, (len(model), periods.width))
            columns.append(self._add_columns_for(by_step))
            columns.append(np.array([periods.width]))  # the threshold, which `add_risk` adds next
        add_risk(periods, problem.tail, problem.weight)
        self._hedged = np.concatenate(columns)
        self._new_solver = partial(InteriorSolver, periods.program, 1e-7, solver)
        self._kept_solver: InteriorSolver | None = None

    def _add_columns_for(self, rows: Any) -> Array:
        """New columns that equal these rows, since a penalty must be on single columns."""
        periods, free = self._periods, np.full(rows.shape[0], np.inf)
        program = periods.program.with_columns(np.zeros(len(free)), -free, free)
        differences = sparse.hstack([rows, -sparse.eye_array(len(free))])
        periods.extend(program.with_rows(differences, 0.0, 0.0))
        return np.arange(periods.width - len(free), periods.width)

    def solve(self, prices: Array, penalties: Array, targets: Array, outset: bool) -> Answer:
        """Maximise the objective less `prices @ x` and `penalties @ (x - targets)**2 / 2`."""
        periods, hedged = self._periods, self._hedged
        solver = self._kept_solver or self._new_solver()
        self._kept_solver = solver if len(periods.leaves) == 1 else None
        reward, curvature = periods.program.reward.copy(), np.zeros(periods.width)
        reward[hedged] += penalties * targets - prices
        curvature[hedged], failures_before = penalties, solver.osqp_failures
        solver.set_objective(reward, curvature)
        x = solver.solve()
        objective = float(periods.program.reward @ x + periods.program.constant)
        first_steps = (
            _outset_of(periods, hedged, self._steps - 1, x, solver.duals) if outset else None
        )
        return Answer(x[hedged], objective, solver.osqp_failures - failures_before, first_steps)


def _outset_of(periods: MultiPeriod, hedged: Array, fork: int, x: Array, duals: Array) -> Outset:
    """From a bundle's optimum and its rows' duals. `fork` is the step at which bundles part."""
    program, steps = periods.program, periods.depths.max() + 1
    last = fork + int(np.ceil(_KEPT_SHARE * (steps - 1 - fork)))
    is_kept = np.ones(periods.width, dtype=bool)
    is_kept[periods.columns[periods.depths > last]] = is_kept[periods.finals] = False
    is_dropped = abs(program.matrix) @ ~is_kept > 0
    values = -(duals * is_dropped) @ program.matrix
    ends, curvature = periods.states[1:][periods.depths == last], np.zeros(periods.width)
    largest = max(lake.capacity_hm3 for lake in periods.model.layout.lakes.values())
    ranges = np.clip((program.upper - program.lower)[ends], 1e-6 * largest, largest)
    curvature[ends] = _FALL * np.abs(values[ends]).mean(1, keepdims=True) / ranges
    short = Program(
        (program.reward + values + curvature * x)[is_kept],
        0.0,
        program.lower[is_kept],
        program.upper[is_kept],
        program.matrix[~is_dropped][:, is_kept],
        program.row_lower[~is_dropped],
        program.row_upper[~is_dropped],
    )
    return Outset(short, curvature[is_kept], is_kept.cumsum()[hedged] - 1)


def agreed(outsets: list[Outset], odds: Array, groups: Array) -> tuple[Array, Array]:
    """The hedged variables and their prices, both (bundles, variables), once all agree."""
    programs = [outset.program for outset in outsets]
    widths = [len(program.reward) for program in programs]
    weights, firsts = np.repeat(odds, widths), np.cumsum([0, *widths[:-1]])
    hedged = firsts[:, None] + [outset.hedged for outset in outsets]

    def joined(name: str) -> Array:
        return np.concatenate([getattr(program, name) for program in programs])

    matrix = sparse.block_diag([program.matrix for program in programs], format="csr")
    lower, upper, row_lower, row_upper = map(joined, ("lower", "upper", "row_lower", "row_upper"))
    free = np.full(groups.max() + 1, np.inf)  # the consensus
    program = Program(weights * joined("reward"), 0.0, lower, upper, matrix, row_lower, row_upper)
    program = program.with_columns(np.zeros(len(free)), -free, free)
    columns = np.column_stack([hedged.ravel(), len(weights) + groups.ravel()])
    signs, shape = np.tile([1.0, -1.0], (hedged.size, 1)), (hedged.size, len(program.reward))
    program = program.with_rows(
        matrix_of(np.indices(columns.shape)[0], columns, signs, shape), 0, 0
    )
    solver, curvature = InteriorSolver(program), np.concatenate([o.curvature for o in outsets])
    solver.set_objective(program.reward, np.pad(weights * curvature, (0, len(free))))
    x = solver.solve()
    return x[hedged], solver.duals[-hedged.size :].reshape(hedged.shape) / odds[:, None]


def repaired(
    problem: TreeProblem, states: Array, damages: Array, hedged_steps: int, workers: Parallel
) -> Array:
    """Every node's variables, given the mean states (nodes, state) and damages where hedged.

    From the root on, the branches that leave each node are solved together, from the state that was
    really reached. Those that branch again are steered to the scenarios' mean state at their end.
    Under a risk other than the mean, each is also held to the scenarios' mean damage along it. Past
    the hedged steps, each bundle is solved whole.
    """
    tree, model = problem.tree, problem.model
    forks = np.flatnonzero(np.diff(np.bincount(tree.depths), prepend=0)).tolist()
    if hedged_steps < tree.steps:
        forks = [*(fork for fork in forks if fork < hedged_steps), hedged_steps]
    variables = np.zeros((len(tree), model.variables))
    for first, end in zip(forks, [*forks[1:], tree.steps], strict=True):
        branches, found = np.unique(tree.scenarios[:, first:end], axis=0), []
        for parent in np.unique(tree.parents[branches[:, 0]]):
            own = branches[tree.parents[branches[:, 0]] == parent]
            start = variables[parent, : model.state_size] if first else problem.state
            periods = _branches(problem, np.unique(own), start)
            if problem.tail < 1:
                allowed = damages[own].sum(1) / model.layout.case.discount**first
                _steer(periods, leaf_damages(periods), allowed, _DAMAGE_STEERING, below=False)
            if end < tree.steps:
                ends = periods.states[periods.leaves + 1].ravel()
                rows, price = (
                    sparse.eye_array(periods.width, format="csr")[ends],
                    problem.largest_price,
                )
                _steer(periods, rows, states[own[:, -1]].ravel(), _STEERING * price, below=True)
            found.append((np.unique(own), periods))
        optima = workers(delayed(_optimum)(periods.program) for _, periods in found)
        for (nodes, periods), x in zip(found, optima, strict=True):
            variables[nodes] = x[periods.columns]
    return variables


def _optimum(program: Program) -> Array:
    return InteriorSolver(program).solve()


def _branches(problem: TreeProblem, nodes: Array, start: Array) -> MultiPeriod:
    """The programme of the branches that leave one node from this state."""
    periods = problem.part(nodes, start)
    if problem.tail < 1:
        # `_steer` charges for damage instead; a trace of its price keeps it from being wasted.
        program, damage = (
            periods.program,
            periods.probabilities[periods.leaves] @ leaf_damages(periods),
        )
        periods.extend(replace(program, reward=program.reward + (1 - 1e-6) * damage))
    else:
        add_risk(periods, 1.0, problem.weight)
    return periods


def _steer(periods: MultiPeriod, rows: Array, targets: Array, price: float, below: bool) -> None:
    """Charge for each unit by which `rows @ x` lies above its target and, if asked, below it."""
    count, eye = len(targets), sparse.eye_array(len(targets))
    prices = np.repeat([-price, -price * below], count)
    program = periods.program.with_columns(prices, np.zeros(2 * count), np.full(2 * count, np.inf))
    periods.extend(program.with_rows(sparse.hstack([rows, -eye, eye]), targets, targets))

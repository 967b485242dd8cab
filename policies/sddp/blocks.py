"""Many copies of one step, each with its own state, inflows and cuts, as one linear programme.

A step's programme is so small that a call of the solver costs more than its pivots. So copies are
solved side by side. Each starts with the few cuts that are lowest where it is likely to end, and
gets the one that it breaks most until it breaks none. A cut left out can only raise a value.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from policies.planning.chain import Chain
from policies.planning.final_value import Cuts
from policies.planning.head import Reference, linearise_head
from policies.planning.solver import Basis, Solver, matrix_of
from policies.planning.stage import StageModel
from policies.sddp.problem import Problem

_FIRST_CUTS, _ROUNDS = 4, 4
_BROKEN = 1e-4  # in what the dearest hm3 is worth


@dataclass(frozen=True)
class Solved:
    """For each copy: its value, the value's slopes by its state, its next state and its flows."""

    values: Array
    slopes: Array
    states: Array
    flows_m3s: Array


class Blocks:
    """Solves one batch after another, each from the basis of the one before."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.solver = problem, Solver(presolve="off")
        self._basis: Basis | None = None
        self._shape: tuple[int, ...] = ()

    def solve(
        self,
        step: int,
        states: Array,
        inflows: Array,
        planes: Array | None,
        likely_states: Array,
        likely_flows: Array,
    ) -> Solved:
        """`planes` are (copies, cuts, 1 + state), or None in the last step.

        The first cuts are chosen at the likely next states, and the head at the likely flows.
        """
        problem, count = self._problem, len(states)
        model = problem.model.take(np.full(count, step))
        on_state = _linearised(model, states, likely_states, likely_flows)
        model.rows.constant += (on_state @ states[..., None])[..., 0]
        final = problem.final if planes is None else self._first_cuts(planes, likely_states)
        chain = Chain(model, 0 * states[0], inflows, final, np.full(count, -1), np.ones(count))
        chain.program.upper[chain.columns] = problem.upper[step]
        x = self._optimum(chain, planes)
        earned = (chain.program.reward * x)[np.hstack([chain.columns, chain.finals])].sum(1)
        after, flows = x[chain.states[1:]], model.outputs["flow_m3s"].at(x[chain.columns])
        if model.plants:
            # What a higher lake earns depends on the flow that was really chosen. The lake stays
            # higher through the step, so that counts for both halves of its mean storage.
            on_state += 2 * (_linearised(model, states, likely_states, flows) - on_state)
        duals = self.solver.duals[: model.rows.constant.size].reshape(count, 1, -1)
        return Solved(earned + model.constant, -(duals @ on_state)[:, 0], after, flows)

    def _first_cuts(self, planes: Array, states: Array) -> Cuts:
        lowest = np.argsort(_heights(planes, states), axis=1)[:, :_FIRST_CUTS]
        chosen = np.take_along_axis(planes, lowest[..., None], 1)
        groups = np.zeros(lowest.shape[1], dtype=int)
        return Cuts(chosen[..., 0], chosen[..., 1:], groups, self._problem.money)

    def _optimum(self, chain: Chain, planes: Array | None) -> Array:
        solver, shape = self.solver, chain.program.matrix.shape
        solver.load(chain.program, self._basis if shape == self._shape else None)
        x = solver.solve()
        self._basis, self._shape = solver.basis, shape
        for _ in range(0 if planes is None else _ROUNDS):
            assert planes is not None
            heights = _heights(planes, x[chain.states[1:]]) / chain.money
            broken = np.flatnonzero(x[chain.finals[:, 0]] > heights.min(1) + _BROKEN)
            if not len(broken):
                break
            cuts = planes[broken, heights[broken].argmin(1)] / chain.money
            columns = np.hstack([chain.finals, chain.states[1:]])[broken]
            values = np.column_stack([np.ones(len(cuts)), -cuts[:, 1:]])
            added = matrix_of(np.indices(columns.shape)[0], columns, values, (len(cuts), len(x)))
            solver.add_rows(added, -np.inf, cuts[:, 0])
            x = solver.solve()
        return x


def _linearised(model: StageModel, before: Array, after: Array, flows_m3s: Array) -> Array:
    """Take the copies' heads at these states and flows. Returns the rows' slopes by the state."""
    means = (before + after)[:, : len(model.layout.lakes)] / 2
    linearise_head(model, Reference(means, flows_m3s, means_hm3=means))
    rows, entry = model.rows, model.rows.column - model.variables
    on_state = np.zeros((*rows.constant.shape, model.state_size))
    is_state = (entry >= 0) & (entry < model.state_size)
    on_state[:, rows.row[is_state], entry[is_state]] = rows.values[:, is_state]
    return on_state


def _heights(planes: Array, states: Array) -> Array:
    return np.asarray(planes[..., 0] + (planes[..., 1:] @ states[..., None])[..., 0])

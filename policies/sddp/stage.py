"""One step's programme, kept in the solver: the stage model, with cuts for what follows.

Where the inflow is seen first, it holds one outcome and is solved for each in turn. Otherwise it
holds them all, with one decision. A state is the river's, followed by that of the inflows.
"""

from dataclasses import replace

import numpy as np

from hydro_env.arrays import Array
from policies.planning.chain import Plan
from policies.planning.head import Reference, linearise_head
from policies.planning.solver import Solver, matrix_of
from policies.sddp.cuts import Pool
from policies.sddp.problem import Problem, cut_rows


class Stage:
    def __init__(self, problem: Problem, step: int) -> None:
        self.outcomes = outcomes = problem.noise.steps[step]
        self._aversion, self._money = problem.aversion, problem.money
        model, size = problem.model.window(step, 1), problem.model.state_size
        self._model = model
        self._one_by_one = model.layout.case.calendar.sees_inflow
        dry = np.zeros((len(problem.odds(step)), outcomes.sites))
        self.chain = chain = problem.chain(step, model, np.zeros(size), dry)
        chain.program.upper[chain.columns] = problem.upper[step]
        self._given = self._add_given_columns(outcomes.offsets.shape[1])
        self._fixed = np.r_[np.arange(size), self._given.ravel()]
        self._next = np.hstack([chain.states[1:], self._given[:, outcomes.sites :]])
        self._own_rows, self._loaded = len(chain.program.row_upper), np.zeros(0, dtype=int)
        self._ties = chain.ties
        self.solver = Solver(presolve="off")
        self.solver.load(chain.program)

    def _add_given_columns(self, count: int) -> Array:
        """For each node, columns that are fixed to its flows and its next inflow state."""
        chain = self.chain
        given = chain.width + np.arange(len(chain.model) * count).reshape(len(chain.model), count)
        program = chain.program.with_columns(*np.zeros((3, given.size)))
        entering, columns = chain.inflow_matrix().tocoo(), given[:, : self.outcomes.sites].ravel()
        added = matrix_of(entering.row, columns[entering.col], entering.data, program.matrix.shape)
        chain.extend(replace(program, matrix=program.matrix + added))
        return given

    def load_cuts(self, pool: Pool) -> None:
        """Bring in the pool's selected cuts. The others leave in batches, to spare the basis."""
        nodes, selected = len(self._next), pool.selected
        is_stale = ~np.isin(self._loaded, selected)
        if is_stale.sum() > 4 + len(selected) / 4:
            self.solver.delete_rows(self._own_rows + np.flatnonzero(np.repeat(is_stale, nodes)))
            self._loaded = self._loaded[~is_stale]
        new = selected[~np.isin(selected, self._loaded)]
        if len(new):
            cuts = pool.cuts[new] / self._money
            rows = cut_rows(self.chain, self._next, cuts[:, 1:])
            self.solver.add_rows(rows, -np.inf, np.repeat(cuts[:, 0], nodes))
            self._loaded = np.concatenate([self._loaded, new])

    def take_head_at(self, reference: Reference) -> None:
        """Linearise the plants' energy anew, about one step's storages and flows."""
        chain, rows = self.chain, self._model.rows
        linearise_head(self._model, reference)
        own = np.array([plant.row for plant in self._model.plants])
        firsts = rows.constant.shape[1] * np.arange(len(chain.model))[:, None]
        entries = np.flatnonzero(np.isin(rows.row, own))
        columns = np.hstack([chain.columns, chain.states[chain.parents + 1]])[
            :, rows.column[entries]
        ]
        values = np.tile(rows.values[0, entries], len(firsts))
        self.solver.set_entries((firsts + rows.row[entries]).ravel(), columns.ravel(), values)
        self.solver.fix_rows((firsts + own).ravel(), np.tile(-rows.constant[0, own], len(firsts)))

    def _fix(self, state: Array, given: Array) -> None:
        river = state[: self.chain.model.state_size]
        self.solver.fix(self._fixed, np.concatenate([river, given.ravel()]))

    def step(self, state: Array, outcome: int) -> Array:
        """The next state, when the best decision meets this outcome."""
        given = self.outcomes.at(state[self.chain.model.state_size :])
        self._fix(state, given[outcome] if self._one_by_one else given)
        self._x = self.solver.solve(self._ties)
        return self._x[self._next[0 if self._one_by_one else outcome]]

    @property
    def trajectory(self) -> Reference:
        """The mean storages and flows of the latest `step`."""
        return Plan(self.chain, self._x).reference

    def value(self, state: Array) -> tuple[float, Array]:
        """The value of the rest of the episode from before the inflow, and its gradient."""
        outcomes, size = self.outcomes, self.chain.model.state_size
        given, values, slopes = outcomes.at(state[size:]), [], []
        for part in given if self._one_by_one else [given]:
            self._fix(state, part)
            self.solver.optimise()
            values.append(self.solver.bound)
            slopes.append(self.solver.slopes(self._fixed))
        weights = np.ones(1)
        if self._one_by_one:
            weights = self._aversion.weights(np.array(values), outcomes.probabilities)
        weighted = np.array(slopes) * weights[:, None]
        through = np.einsum("kg,kgs->s", weighted[:, size:].reshape(given.shape), outcomes.slopes)
        return float(weights @ values), np.concatenate([weighted[:, :size].sum(0), through])

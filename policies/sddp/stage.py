"""One step's programme: the stage model, with cuts for what follows.

Where the inflow is seen first, it holds one outcome and is solved for each in turn. Otherwise it
holds them all, with one decision. A state is the river's, followed by that of the inflows.
"""

from dataclasses import replace

import numpy as np

from hydro_env.arrays import Array
from policies.model.head import Reference, linearise_head
from policies.model.multi_period import Plan
from policies.model.stage import StageModel
from policies.sddp.copies import CopySolver, Variants
from policies.sddp.cuts import Pool
from policies.sddp.noise import Outcomes
from policies.sddp.problem import Problem
from policies.solvers.highs import matrix_of


class StageProgram:
    """A step with a node for each of the `odds`.

    Its solver's fixed columns are the river's state, and then each node's flows and the
    `inflow_states` entries that follow from them.
    """

    def __init__(self, problem: Problem, step: int, odds: Array, inflow_states: int = 0) -> None:
        self.model = model = problem.model.window(step, 1)
        size, sites = model.state_size, len(model.layout.case.inflows.shares)
        dry = np.zeros((len(odds), sites))
        self.chain = chain = problem.chain(step, model, np.zeros(size), dry, odds)
        chain.program.upper[chain.columns] = problem.upper[step]
        given = self._add_given_columns(sites, sites + inflow_states)
        self.next_states = np.hstack([chain.states[1:], given[:, sites:]])
        cut_columns = np.hstack([chain.finals[:, :1], self.next_states])
        if step + 1 == len(problem.model):
            cut_columns = cut_columns[:0]
        self.solver = CopySolver(chain.program, np.r_[np.arange(size), given.ravel()], cut_columns)
        self._find_the_plants()

    def _add_given_columns(self, sites: int, count: int) -> Array:
        """Entries that are zero keep their places, as another head may need them."""
        chain = self.chain
        given = chain.width + np.arange(len(chain.model) * count).reshape(len(chain.model), count)
        program = chain.program.with_columns(*np.zeros((3, given.size)))
        own, entering = program.matrix.tocoo(), chain.realisation_matrix().tocoo()
        matrix = matrix_of(
            np.r_[own.row, entering.row],
            np.r_[own.col, given[:, :sites].ravel()[entering.col]],
            np.r_[own.data, entering.data],
            own.shape,
        )
        chain.extend(replace(program, matrix=matrix))
        return given

    def _find_the_plants(self) -> None:
        """Where the rows that follow the head lie in the stage model, and in each node."""
        chain, rows, matrix = self.chain, self.model.rows, self.chain.program.matrix.tocoo()
        self._rows = np.array([plant.row for plant in self.model.plants], dtype=int)
        self._entries = np.flatnonzero(np.isin(rows.row, self._rows))
        firsts = rows.constant.shape[1] * np.arange(len(chain.model))[:, None]
        columns = np.hstack([chain.columns, chain.states[chain.parents + 1]])
        wanted = (firsts + rows.row[self._entries]) * chain.width
        wanted += columns[:, rows.column[self._entries]]
        self._row_places = firsts + self._rows
        self._places = np.searchsorted(matrix.row.astype(int) * chain.width + matrix.col, wanted)

    def variants(self, models: StageModel) -> Variants:
        """The programme with the head and spillways of each of these copies of its model."""
        variants = Variants.of(self.chain.program, len(models))
        variants.values[:, self._places] = models.rows.values[:, None, self._entries]
        for sides in (variants.row_lower, variants.row_upper):
            sides[:, self._row_places] = -models.rows.constant[:, None, self._rows]
        gates = list(models.uneven_gates.values())
        variants.upper[:, self.chain.columns[:, gates]] = models.upper[:, None, gates]
        return variants

    def flows_m3s(self, x: Array) -> Array:
        """The links' flows (copies, nodes, links) in these solutions."""
        rows = self.model.outputs["flow_m3s"]
        weights = np.zeros((self.model.variables, rows.constant.shape[1]))
        weights[rows.column, rows.row] = rows.values[0]
        return np.asarray(x[:, self.chain.columns] @ weights + rows.constant)


class Stage(StageProgram):
    """A step whose inflows are a few outcomes, with one pool of cuts."""

    def __init__(self, problem: Problem, step: int, outcomes: Outcomes) -> None:
        inflow_states = outcomes.slopes.shape[2]
        super().__init__(problem, step, problem.nodes_for(outcomes.probabilities), inflow_states)
        self.outcomes, self._aversion, self._money = outcomes, problem.aversion, problem.money
        self._one_by_one = self.model.layout.case.calendar.sees_inflow
        self._cuts, self._ties = np.zeros((1, 1, 0, 1 + self.next_states.shape[1])), self.chain.ties
        self._variants: Variants | None = None
        # From dry to wet, each outcome's optimum is a few pivots from the last.
        self._order = np.argsort(outcomes.offsets[:, : outcomes.sites].sum(1), kind="stable")

    def load_cuts(self, pool: Pool) -> None:
        self._cuts = pool.cuts[None, None, pool.selected] / self._money

    def take_head_at(self, reference: Reference) -> None:
        """Linearise the plants' energy anew, about one step's storages and flows."""
        linearise_head(self.model, reference)
        self._variants = self.variants(self.model)

    def _settings(self, state: Array, outcomes: Array) -> Array:
        """The fixed columns: for each of these outcomes, or once for all if the step holds all."""
        size = self.model.state_size
        given = self.outcomes.at(state[size:])
        given = given[outcomes] if self._one_by_one else given.reshape(1, -1)
        return np.hstack([state[None, :size].repeat(len(given), 0), given])

    def decide(self, settings: Array) -> Array:
        """The best variables for each row of values of the fixed columns, by the rule for ties."""
        return self.solver.solve(settings, self._cuts, variants=self._variants, ties=self._ties).x

    def step(self, state: Array, outcome: int) -> Array:
        """The next state, when the best decision meets this outcome."""
        (self._x,) = self.decide(self._settings(state, np.array([outcome])))
        return self._x[self.next_states[0 if self._one_by_one else outcome]]

    @property
    def trajectory(self) -> Reference:
        """The mean storages and flows of the latest `step`."""
        return Plan(self.chain, self._x).reference

    def value(self, state: Array) -> tuple[float, Array]:
        """The value of the rest of the episode from before the inflow, and its gradient."""
        outcomes, size = self.outcomes, self.model.state_size
        settings = self._settings(state, self._order)
        found = self.solver.solve(settings, self._cuts, variants=self._variants)
        weights, responses = np.ones(1), outcomes.slopes
        if self._one_by_one:
            weights = self._aversion.weights(found.values, outcomes.probabilities[self._order])
            responses = responses[self._order]
        weighted = found.slopes * weights[:, None]
        on_given = weighted[:, size:].reshape(responses.shape[:2])
        through = np.einsum("kg,kgs->s", on_given, responses)
        return float(weights @ found.values), np.concatenate([weighted[:, :size].sum(0), through])

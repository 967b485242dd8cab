"""One step's programme, kept in the solver: the stage model, with cuts for what follows.

Where the inflow is seen first, it holds one outcome and is solved for each in turn. Otherwise it
holds them all, with one decision. A state is the river's, followed by that of the inflows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.chain import Chain
from policies.planning.final_value import Cuts
from policies.planning.solver import Solver, matrix_of
from policies.planning.stage import StageModel
from policies.sddp.cuts import Pool
from policies.sddp.noise import Outcomes

_UNEVAPORATED = 10  # times the dearest hm3, so that only an empty lake fails to evaporate


@dataclass(frozen=True)
class Aversion:
    """The rest of an episode is judged by (1 - share) * mean + share * CVaR of the worst `tail`."""

    share: float
    tail: float

    def weights(self, values: Array, odds: Array) -> Array:
        if not self.share:
            return odds
        order, worst = np.argsort(values), np.empty(len(odds))
        worst[order] = np.diff(np.minimum(np.cumsum(odds[order]), self.tail), prepend=0)
        return (1 - self.share) * odds + self.share * worst / self.tail


class Stage:
    """`model` is of this step alone. `final` is for the last step, which has no cuts."""

    def __init__(
        self,
        model: StageModel,
        outcomes: Outcomes,
        aversion: Aversion,
        money: float,
        final: Cuts | None,
    ) -> None:
        self.outcomes, self._aversion, self._money = outcomes, aversion, money
        self._one_by_one = model.layout.case.calendar.sees_inflow
        odds = np.ones(1) if self._one_by_one else outcomes.probabilities
        size, nodes = model.state_size, model.take(np.zeros(len(odds), dtype=int))
        nodes.reward[:, model.unevaporated] = -_UNEVAPORATED * money
        unbounded = Cuts.single(np.array([np.inf]), money * np.eye(1, size))
        dry, roots = np.zeros((len(odds), outcomes.sites)), np.full(len(odds), -1)
        self.chain = chain = Chain(nodes, np.zeros(size), dry, final or unbounded, roots, odds)
        chain.decide_before_the_inflow()
        self._given = self._add_given_columns(outcomes.offsets.shape[1])
        if aversion.share and not self._one_by_one:
            self._add_cvar()
        self._fixed = np.r_[np.arange(size), self._given.ravel()]
        self._next = np.hstack([chain.states[1:], self._given[:, outcomes.sites :]])
        self._own_rows, self._loaded = len(chain.program.row_upper), np.zeros(0, dtype=int)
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

    def _add_cvar(self) -> None:
        chain, program, (share, tail) = (
            self.chain,
            self.chain.program,
            vars(self._aversion).values(),
        )
        odds, own = chain.probabilities, np.hstack([chain.columns, chain.finals])
        nodes = np.broadcast_to(np.arange(len(odds))[:, None], own.shape)
        worth = program.reward[own] / odds[:, None] / self._money
        values = matrix_of(nodes, own, worth, (len(odds), chain.width))
        program = replace(program, reward=(1 - share) * program.reward).with_columns(
            share * self._money * np.r_[1, -odds / tail],
            np.r_[-np.inf, 0 * odds],
            np.full(len(odds) + 1, np.inf),
        )
        rows = sparse.hstack([-values, np.ones((len(odds), 1)), -sparse.eye_array(len(odds))])
        chain.extend(program.with_rows(rows, -np.inf, 0.0))

    def load_cuts(self, pool: Pool) -> None:
        """Bring in the pool's selected cuts. The others leave in batches, to spare the basis."""
        nodes, selected = len(self._next), pool.selected
        is_stale = ~np.isin(self._loaded, selected)
        if is_stale.sum() > 4 + len(selected) / 4:
            self.solver.delete_rows(self._own_rows + np.flatnonzero(np.repeat(is_stale, nodes)))
            self._loaded = self._loaded[~is_stale]
        new = selected[~np.isin(selected, self._loaded)]
        if len(new):
            cuts, each = pool.cuts[new] / self._money, np.arange(nodes)
            rows = np.zeros((len(new), nodes, self.chain.width))
            rows[:, each[:, None], self._next] = -cuts[:, None, 1:]
            rows[:, each, self.chain.finals[:, 0]] = 1
            self.solver.add_rows(np.vstack(list(rows)), -np.inf, np.repeat(cuts[:, 0], nodes))
            self._loaded = np.concatenate([self._loaded, new])

    def _fix(self, state: Array, given: Array) -> None:
        river = state[: self.chain.model.state_size]
        self.solver.fix(self._fixed, np.concatenate([river, given.ravel()]))

    def step(self, state: Array, outcome: int) -> tuple[float, Array]:
        """The reward and the next state, when the best decision meets this outcome."""
        model = self.chain.model
        given = self.outcomes.at(state[model.state_size :])
        self._fix(state, given[outcome] if self._one_by_one else given)
        x, node = self.solver.solve(), 0 if self._one_by_one else outcome
        reward = model.reward[0] @ x[self.chain.columns[node]] + model.constant[0]
        return float(reward), x[self._next[node]]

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

    def settings(self, river: Array, given: Array) -> Array:
        """The controls for a river's state and the nodes' flows and next inflow states."""
        self._fix(river, given)
        x = self.solver.solve()
        return self.chain.model.outputs["controls"].at(x[self.chain.columns]).min(0)

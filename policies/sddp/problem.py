"""The problem that SDDP solves (Pereira and Pinto 1991). With the state s and the inflows q,

    V_t(s) = E max over x of  reward_t(x) + discount * V_t+1(s'),   x in the stage model at (s, q),

where the decision comes before q is known unless the case sees the inflow first. Each V is concave,
so it is the least of planes above it: the cuts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.big_m import DEAR, ordinary_price
from policies.model.final_value import Cuts
from policies.model.multi_period import MultiPeriod
from policies.model.stage import StageModel
from policies.solvers.highs import matrix_of
from policies.values.planned import charged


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


@dataclass(frozen=True)
class Problem:
    """Every step's stage model, the final value, the least inflows and the attitude to risk."""

    model: StageModel
    final: Cuts
    lowest_flows: Array
    aversion: Aversion

    @cached_property
    def money(self) -> float:
        """The unit of the cuts, which keeps their rows scaled."""
        ordinary = ordinary_price(self.model.reward, self.model.layout)
        return min(self.model.dearest(self.final.slopes), DEAR * ordinary)

    @cached_property
    def upper(self) -> Array:
        """Bounds on the variables that hold in every state and outcome that training can reach."""
        return self.model.upper_bounds(self.model.layout.initial_state(), self.lowest_flows)

    def priced(self, prices: Array | None) -> "Problem":
        """The problem with these prices on its switches."""
        return replace(self, model=charged(self.model, prices))

    def nodes_for(self, probabilities: Array) -> Array:
        """The odds of the nodes in the programme of a step whose outcomes have these."""
        return np.ones(1) if self.model.layout.case.calendar.sees_inflow else probabilities

    def chain(
        self, step: int, model: StageModel, river: Array, flows: Array, odds: Array
    ) -> MultiPeriod:
        """A step's programme without its cuts. `model` is of that step, and `flows` by node."""
        final = self.final
        if step + 1 < len(self.model):
            final = Cuts.single(np.array([np.inf]), self.money * np.eye(1, len(river)))
        nodes = model.take(np.zeros(len(odds), dtype=int))
        chain = MultiPeriod(nodes, river, flows, final, np.full(len(odds), -1), odds)
        chain.decide_before_the_inflow()
        if self.aversion.share and len(odds) > 1:
            self._add_cvar(chain)
        return chain

    def _add_cvar(self, chain: MultiPeriod) -> None:
        """Rockafellar and Uryasev's threshold, and each node's shortfall below it."""
        program, share, tail = chain.program, self.aversion.share, self.aversion.tail
        odds, own = chain.probabilities, np.hstack([chain.columns, chain.finals])
        nodes = np.broadcast_to(np.arange(len(odds))[:, None], own.shape)
        worth = program.reward[own] / odds[:, None] / self.money
        values = matrix_of(nodes, own, worth, (len(odds), chain.width))
        program = replace(program, reward=(1 - share) * program.reward).with_columns(
            share * self.money * np.r_[1, -odds / tail],
            np.r_[-np.inf, 0 * odds],
            np.full(len(odds) + 1, np.inf),
        )
        rows = sparse.hstack([-values, np.ones((len(odds), 1)), -sparse.eye_array(len(odds))])
        chain.extend(program.with_rows(rows, -np.inf, 0.0))

"""The problem that cuts solve, and the linear programme of each of its steps.

With the state s and the realisation q of the random series,

    V_t(s) = E max over x of  reward_t(x) + discount * V_t+1(s'),   x in the stage model at (s, q),

where the decision comes before q is known unless the case sees the inflow first. Each V is concave,
so it is the least of planes above it: the cuts.

That needs a convex problem, so the stage model's complementarity constraints are relaxed. Water
might then be valued for uses that it does not have, such as overflowing a lake that is not full. So
each side of each of those constraints gets a price, taken from the best plans for a few futures.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.big_m import big_m_threshold
from policies.model.final_value import Cuts
from policies.model.multi_period import MultiPeriod
from policies.model.stage import StageModel
from policies.solvers.complementarity import SLACK, UNWANTED
from policies.solvers.copies import CopySolver, Variants
from policies.solvers.highs import matrix_of


@dataclass(frozen=True)
class Problem:
    """Every step's stage model, the final value, and the attitude to risk.

    Attributes:
        lowest: The realisations (steps, series) that training never goes below.
        aversion: What follows a step is judged by (1 - aversion) * mean + aversion * CVaR.
        tail: The share of worst outcomes in that CVaR.
    """

    model: StageModel
    final: Cuts
    lowest: Array
    aversion: float
    tail: float

    @cached_property
    def money(self) -> float:
        """The unit of the cuts, which keeps their rows scaled."""
        return min(self.model.largest_price(self.final.slopes), big_m_threshold(self.model))

    @cached_property
    def upper(self) -> Array:
        """Bounds on the variables that hold in every state and outcome that training can reach."""
        return self.model.upper_bounds(self.model.layout.initial_state(), self.lowest)

    def averse_odds(self, values: Array, odds: Array) -> Array:
        """The odds under which the mean of these values is their mix of mean and CVaR."""
        order, worst = np.argsort(values), np.empty(len(odds))
        worst[order] = np.diff(np.minimum(np.cumsum(odds[order]), self.tail), prepend=0)
        return (1 - self.aversion) * odds + self.aversion * worst / self.tail

    def programme(
        self, nodes: StageModel, river: Array, realisations: Array, odds: Array, cuts: Cuts | None
    ) -> MultiPeriod:
        """One decision for outcomes with these odds, which ends on `cuts` or else the final value.

        `nodes` and `realisations` have a row for each outcome, and again for any further step.
        """
        final = replace(cuts, unit=self.money) if cuts else self.final
        parents = np.maximum(np.arange(len(nodes)) - len(odds), -1)
        all_odds = np.resize(odds, len(nodes))
        periods = MultiPeriod(nodes, river, realisations, final, parents, all_odds)
        periods.decide_before_the_inflow()
        if self.aversion and len(odds) > 1:
            self._add_cvar(periods)
        return periods

    def _add_cvar(self, periods: MultiPeriod) -> None:
        """Rockafellar and Uryasev's threshold, and each node's shortfall below it."""
        program, odds = periods.program, periods.probabilities
        own = np.hstack([periods.columns, periods.finals])
        nodes = np.broadcast_to(np.arange(len(odds))[:, None], own.shape)
        worth = program.reward[own] / odds[:, None] / self.money
        values = matrix_of(nodes, own, worth, (len(odds), periods.width))
        program = replace(program, reward=(1 - self.aversion) * program.reward).with_columns(
            self.aversion * self.money * np.r_[1, -odds / self.tail],
            np.r_[-np.inf, 0 * odds],
            np.full(len(odds) + 1, np.inf),
        )
        rows = sparse.hstack([-values, np.ones((len(odds), 1)), -sparse.eye_array(len(odds))])
        periods.extend(program.with_rows(rows, -np.inf, 0.0))


class Stage:
    """A step's programme as training solves it, with one decision for outcomes with these odds.

    A state is the river's, followed by `inflow_states` entries for the inflows. The solver's fixed
    columns are the river's state, and then each outcome's realisation and next inflow state.
    """

    def __init__(self, problem: Problem, step: int, odds: Array, inflow_states: int) -> None:
        self.model, self.odds = problem.model.window(step, 1), odds
        size, series = self.model.state_size, len(self.model.layout.series)
        is_last = step + 1 == len(problem.model)
        # A cut that never binds makes the column of the future's value. The solver adds the others.
        idle = None if is_last else Cuts.single(np.array([np.inf]), problem.money * np.eye(1, size))
        nodes, dry = self.model.take(np.zeros(len(odds), dtype=int)), np.zeros((len(odds), series))
        self.periods = periods = problem.programme(nodes, np.zeros(size), dry, odds, idle)
        periods.program.upper[periods.columns] = problem.upper[step]
        given = self._add_given_columns(series, series + inflow_states)
        self.next_states = np.hstack([periods.states[1:], given[:, series:]])
        cut_columns = np.hstack([periods.finals[:, :1], self.next_states])
        fixed = np.r_[np.arange(size), given.ravel()]
        self.solver = CopySolver(periods.program, fixed, cut_columns[: 0 if is_last else None])
        self.ties = periods.ties
        self._find_the_plants()

    def _add_given_columns(self, series: int, count: int) -> Array:
        """Entries that are zero keep their places, as another head may need them."""
        periods = self.periods
        given = periods.width + np.arange(len(self.odds) * count).reshape(len(self.odds), count)
        program = periods.program.with_columns(*np.zeros((3, given.size)))
        own, entering = program.matrix.tocoo(), periods.realisation_matrix().tocoo()
        matrix = matrix_of(
            np.r_[own.row, entering.row],
            np.r_[own.col, given[:, :series].ravel()[entering.col]],
            np.r_[own.data, entering.data],
            own.shape,
        )
        periods.extend(replace(program, matrix=matrix))
        return given

    def _find_the_plants(self) -> None:
        """Where the rows that follow the head lie in the stage model, and in each node."""
        periods, rows = self.periods, self.model.rows
        self._rows = np.array([plant.row for plant in self.model.plants], dtype=int)
        self._entries = np.flatnonzero(np.isin(rows.row, self._rows))
        firsts = rows.constant.shape[1] * np.arange(len(self.odds))[:, None]
        columns = np.hstack([periods.columns, periods.states[periods.parents + 1]])
        wanted = (firsts + rows.row[self._entries]) * periods.width
        wanted += columns[:, rows.column[self._entries]]
        self._row_places, held = firsts + self._rows, periods.program.matrix.tocoo()
        self._places = np.searchsorted(held.row.astype(int) * periods.width + held.col, wanted)

    def variants(self, models: StageModel) -> Variants:
        """The programme with the head and spillways of each of these copies of its model."""
        variants = Variants.of(self.periods.program, len(models))
        variants.values[:, self._places] = models.rows.values[:, None, self._entries]
        for sides in (variants.row_lower, variants.row_upper):
            sides[:, self._row_places] = -models.rows.constant[:, None, self._rows]
        gates = list(models.uneven_gates.values())
        variants.upper[:, self.periods.columns[:, gates]] = models.upper[:, None, gates]
        return variants

    def rewards(self, realisations: Array, odds: Array) -> Array:
        """The programme's reward for each branch's outcomes (branches, outcomes, series)."""
        periods, flat = self.periods, realisations.reshape(odds.size, -1)
        by_node = np.broadcast_to(self.model.reward_at(flat), (odds.size, self.model.variables))
        rewards = np.tile(periods.program.reward, (len(odds), 1))
        rewards[:, periods.columns] = by_node.reshape(*odds.shape, -1) * odds[..., None]
        rewards[:, periods.finals] *= (odds / self.odds)[..., None]
        return rewards

    def mean_flows_m3s(self, x: Array) -> Array:
        """The links' flows (copies, links) in these solutions, on average over the outcomes."""
        rows = self.model.outputs["flow_m3s"]
        weights = np.zeros((self.model.variables, rows.constant.shape[1]))
        weights[rows.column, rows.row] = rows.values[0]
        return np.asarray(self.odds @ (x[:, self.periods.columns] @ weights + rows.constant))


def bar_overflow(model: StageModel, upper: Array, states: Array, realisations: Array) -> None:
    """Allow no overflow from a lake that cannot fill, in copies of the model's first step.

    The stage model lets any lake overflow, as if it had a gate without limit that opens once the
    inflow is seen. For a given state and inflows, the water balance often shows that a lake cannot
    fill. Its overflow in `upper` (copies, variables) is then zero, which takes no real plan away.
    """
    rows, lakes, count = model.rows, list(model.layout.lakes.values()), model.variables
    given = np.hstack([states, realisations])
    matrix = np.zeros((len(model.is_equality), count + given.shape[1]))
    matrix[rows.row, rows.column] = rows.values[0]
    for lake, overflow in _overflows(model):
        (balance,) = model.balances[matrix[model.balances][:, [lake, overflow]].all(1)]
        # Scaled so that: overflow + terms @ (x, state, realisation) + constant = 0.
        terms = matrix[balance] / matrix[balance, overflow]
        constant = rows.constant[0, balance] / matrix[balance, overflow]
        constant += terms[lake] * lakes[lake].capacity_hm3
        terms[[lake, overflow]] = 0
        leaving, arriving = np.flatnonzero(terms[:count] > 0), np.flatnonzero(terms[:count] < 0)
        least = constant + given @ terms[count:]
        least += model.lower[0, leaving] @ terms[leaving] + upper[:, arriving] @ terms[arriving]
        upper[least > 1e-6 * lakes[lake].capacity_hm3, overflow] = 0


def _overflows(model: StageModel) -> list[tuple[int, int]]:
    """Each lake that can overflow, and that column: the one that is complementary to its room."""
    unwanted, slack = model.outputs["unwanted"], model.outputs["slack"]
    rooms = np.flatnonzero((slack.column < len(model.layout.lakes)) & (slack.values[0] < 0))
    return [(slack.column[i], unwanted.column[unwanted.row == slack.row[i]].item()) for i in rooms]


def complementarity_prices(
    model: StageModel, final: Cuts, futures: Array, upper: Array | None = None
) -> Array | None:
    """Prices (2 sides, steps, constraints), or None if no future gains by breaking a constraint.

    With one future, the priced model's optimum is exactly the river's. It is always priced: a step
    that looks only at cuts must not meet a tie between keeping a later constraint and breaking it.
    `upper` holds the variables' bounds, if the cuts are made with looser ones than a future allows.
    """
    found = []
    for future in futures:
        periods = MultiPeriod(model, model.layout.initial_state(), future, final)
        if upper is not None:
            periods.program.upper[periods.columns] = upper
        prices = periods.complementarity_prices(always=len(futures) == 1)
        if prices is not None:
            found.append(prices / np.maximum(periods.discounts, 1e-6)[:, None])
    if not found or not found[0].size:
        return None
    merged = np.max(found, axis=0)
    merged[SLACK] = np.min(found, axis=0)[SLACK] * (len(found) == len(futures))
    return np.asarray(merged)


def charged(model: StageModel, prices: Array | None) -> StageModel:
    """The model with these prices taken off its reward."""
    if prices is None:
        return model
    reward, constant = model.reward.copy(), model.constant.copy()
    for side, name in ((UNWANTED, "unwanted"), (SLACK, "slack")):
        rows = model.outputs[name]
        np.subtract.at(reward.T, rows.column, (rows.values * prices[side][:, rows.row]).T)
        constant -= (rows.constant * prices[side]).sum(1)
    return replace(model, reward=reward, constant=constant)

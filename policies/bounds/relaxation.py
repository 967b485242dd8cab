"""Information relaxation (Brown, Smith and Sun 2010): an oracle that pays for its foresight.

Let charge(path, q) have a mean of zero for every policy that does not look ahead. Then

    E[score]  =  E[score - charge]  <=  E[max over paths of (score - charge)]  =  E[bound(q)]

for each of them, and so for the best. A policy's gap in one episode, bound - (score - charge), is
never negative, and its mean is at least what any better policy could gain.

The plainest relaxation charges nothing. It and `linear.py` find the maximum by the oracle's linear
programme, whose stage model allows all that the simulator does, and overestimates the head.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Trace, acting, following
from policies.core.base import Policy
from policies.model.builder import build_stage_model
from policies.model.final_value import case_final_value
from policies.model.head import largest_flows
from policies.model.multi_period import MultiPeriod, Plan
from policies.model.stage import StageModel
from policies.solvers.complementarity import branch_and_bound
from policies.solvers.highs import Solver
from policies.solvers.interior import InteriorSolver

_TOLERANCE = 2e-6  # of the money at stake: more than a checked optimum can lack, so it is added
_ROUGH = 1e-4
_MOST_BINARIES = 100


def played(episodes: Episodes, by: Policy | Array) -> Trace:
    """Copies of episodes, under a policy for batches or requests (steps, controls, episodes)."""
    copies = episodes.select(np.arange(len(episodes.members)))
    return copies.trace(acting(by.act) if isinstance(by, Policy) else following(by))


class Relaxation(ABC):
    """A penalty, and a way to find the best score under it, for episodes of the case's model."""

    name: ClassVar[str]

    def __init__(self, codec: Codec) -> None:
        self.codec, self.process = codec, codec.case.process()

    @abstractmethod
    def solve(self, episode: Episodes, key: int, paths: Trace) -> tuple[float, Array]:
        """One fresh episode's bound, and the charge of each of some paths through it."""

    def solve_each(self, episodes: Episodes, keys: Array, paths: Trace) -> tuple[Array, Array]:
        """The bounds of fresh episodes, and the charge of each one's own path."""
        bounds, charges = np.empty((2, len(keys)))
        for place, key in enumerate(keys):
            episode, path = (
                episodes.select(np.array([place])),
                Trace(*(x[..., [place]] for x in paths)),
            )
            bounds[place], (charges[place],) = self.solve(episode, int(key), path)
        return bounds, charges


class PerfectInformation(Relaxation):
    """No penalty: valid for any inflow model, and the loosest bound."""

    name = "perfect information"

    def __init__(self, codec: Codec) -> None:
        super().__init__(codec)
        self.programme = Programme(codec)

    def solve(self, episode: Episodes, key: int, paths: Trace) -> tuple[float, Array]:
        return self.programme.bound(episode.realisations[1:, :, 0]), np.zeros(len(paths.scores))


class Programme:
    """The oracle's programme from the case's initial state, with a price on its states:

        bound(q) = max over plans of  score(plan, q) - sum over t of  discount^t prices_t @ state_t

    Realisations are (steps, series). Prices and states are (steps, state), before each step.
    """

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._final, self._start = case_final_value(codec.layout), codec.layout.initial_state()
        self._models: dict[tuple[float, ...], StageModel] = {}

    def _model(self, realisations: Array) -> StageModel:
        """Episodes share a model whose largest flows are rounded up by doubling."""
        codec, rounded = self._codec, {}
        largest = largest_flows(codec.layout, codec.simulator().tables, realisations)
        for name, outlet in codec.case.outlets.items():
            if outlet.turbine and outlet.turbine.tailwater:
                table = outlet.turbine.tailwater.flow_m3s[-1]
                rounded[name] = table * 2 ** np.ceil(np.log2(max(largest[name] / table, 1)))
        if (key := tuple(rounded.values())) not in self._models:
            self._models[key] = build_stage_model(codec, codec.timeline, True, False, rounded)
        return self._models[key]

    def _periods(self, realisations: Array, prices: Array | float) -> MultiPeriod:
        periods = MultiPeriod(self._model(realisations), self._start, realisations, self._final)
        periods.program.reward[periods.states[:-1]] -= periods.discounts[:, None] * prices
        return periods

    def work(self, realisations: Array) -> float:
        """What a solve's time is about in proportion to, from a small river to `quebec`."""
        return float(len(realisations) * self._model(realisations).variables ** 1.7)

    def bound(self, realisations: Array, prices: Array | float = 0.0) -> float:
        """A value that no plan of the simulator exceeds."""
        periods, solver = self._periods(realisations, prices), Solver()
        program = periods.program
        if periods.is_large:
            plan = Plan(periods, InteriorSolver(program).solve())
        else:
            solver.load(program)
            plan = Plan(periods, solver.solve())
        value = plan.value
        pairs = periods.complementarity if plan.violates_complementarity else None
        if pairs is not None and pairs.constants[0].size <= _MOST_BINARIES:
            value = min(value, branch_and_bound(program, pairs, plan.x)[1])
        return value + _TOLERANCE * float(np.abs(program.reward * plan.x).sum() + program.money)

    def rough_states(self, realisations: Array, prices: Array) -> Array:
        """Those of a nearly optimal plan, in the middle of any tied ones. For training only."""
        periods = self._periods(realisations, prices)
        return np.asarray(InteriorSolver(periods.program, _ROUGH).solve()[periods.states[:-1]])

    def water_values(self, realisations: Array) -> Array:
        """What one unit more of each entry of the state earns the oracle, without prices."""
        periods = self._periods(realisations, 0.0)
        solver: InteriorSolver | Solver
        if periods.is_large:
            solver = InteriorSolver(periods.program, _ROUGH)
        else:
            (solver := Solver(solver="ipx")).load(periods.program)
        solver.solve()
        rows, values = periods.model.rows, np.zeros(periods.states[:-1].shape)
        duals = solver.duals[: rows.constant.size].reshape(rows.constant.shape)
        entries = rows.column - periods.model.variables
        own = (entries >= 0) & (entries < len(self._start))
        np.add.at(values.T, entries[own], -(rows.values[:, own] * duals[:, rows.row[own]]).T)
        return np.asarray(values / periods.discounts[:, None])

"""The oracle's programme with a price on its states.

    bound(q) = max over plans of  score(plan, q) - sum over t of  discount^t prices_t @ state_t

The stage model allows all that the simulator does, and overestimates the head (`envelope.py`).
Inflows are (steps, sites). Prices and states are (steps, state), for the start of each step.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from policies.model.builder import build_stage_model
from policies.model.energy import largest_flows
from policies.model.final_value import case_final_value
from policies.model.multi_period import MultiPeriod, Plan
from policies.model.stage import StageModel
from policies.solvers.complementarity import branch_and_bound
from policies.solvers.highs import Solver
from policies.solvers.interior import InteriorSolver

_TOLERANCE = 2e-6  # of the money at stake: more than a checked optimum can lack, so it is added
_ROUGH = 1e-4
_MOST_BINARIES = 100


class Programme:
    """For the episodes of one case, from its initial state."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._final, self._start = case_final_value(codec.layout), codec.layout.initial_state()
        self._models: dict[tuple[float, ...], StageModel] = {}

    def _model(self, inflows: Array) -> StageModel:
        """Episodes share a model whose largest flows are rounded up by doubling."""
        codec, rounded = self._codec, {}
        largest = largest_flows(codec.layout, codec.simulator().tables, inflows)
        for name, outlet in codec.case.outlets.items():
            if outlet.turbine and outlet.turbine.tailwater:
                table = outlet.turbine.tailwater.flow_m3s[-1]
                rounded[name] = table * 2 ** np.ceil(np.log2(max(largest[name] / table, 1)))
        if (key := tuple(rounded.values())) not in self._models:
            self._models[key] = build_stage_model(codec, codec.timeline, True, False, rounded)
        return self._models[key]

    def _chain(self, inflows: Array, prices: Array | float) -> MultiPeriod:
        chain = MultiPeriod(self._model(inflows), self._start, inflows, self._final)
        chain.program.reward[chain.states[:-1]] -= chain.discounts[:, None] * prices
        return chain

    def work(self, inflows: Array) -> float:
        """What a solve's time is about in proportion to, from a small river to `quebec`."""
        return float(len(inflows) * self._model(inflows).variables ** 1.7)

    def bound(self, inflows: Array, prices: Array | float = 0.0) -> float:
        """A value that no plan of the simulator exceeds."""
        chain, solver = self._chain(inflows, prices), Solver()
        program = chain.program
        if chain.is_large:
            plan = Plan(chain, InteriorSolver(program).solve())
        else:
            solver.load(program)
            plan = Plan(chain, solver.solve())
        value = plan.value
        if plan.breaks_a_switch and chain.switches.constants[0].size <= _MOST_BINARIES:
            value = min(value, branch_and_bound(program, chain.switches, plan.x)[1])
        return value + _TOLERANCE * float(np.abs(program.reward * plan.x).sum() + program.money)

    def rough_states(self, inflows: Array, prices: Array) -> Array:
        """Those of a nearly optimal plan, in the middle of any tied ones. For training only."""
        chain = self._chain(inflows, prices)
        return np.asarray(InteriorSolver(chain.program, _ROUGH).solve()[chain.states[:-1]])

    def water_values(self, inflows: Array) -> Array:
        """What one unit more of each entry of the state earns the oracle, without prices."""
        chain = self._chain(inflows, 0.0)
        solver: InteriorSolver | Solver
        if chain.is_large:
            solver = InteriorSolver(chain.program, _ROUGH)
        else:
            (solver := Solver(solver="ipx")).load(chain.program)
        solver.solve()
        rows, values = chain.model.rows, np.zeros(chain.states[:-1].shape)
        duals = solver.duals[: rows.constant.size].reshape(rows.constant.shape)
        entries = rows.column - chain.model.variables
        own = (entries >= 0) & (entries < len(self._start))
        np.add.at(values.T, entries[own], -(rows.values[:, own] * duals[:, rows.row[own]]).T)
        return np.asarray(values / chain.discounts[:, None])

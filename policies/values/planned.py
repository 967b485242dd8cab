"""Water values from plans over sampled futures, for where tables and cuts do not serve.

For each of a few futures, from dry to wet, a backward pass puts tangent planes on the value of the
rest of the episode, at the same trial states. Their average is a tangent of the expected value, had
one foresight from there on. The head is linearised about the best plan for the mean inflows.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Future
from policies.core.sampling import dry_to_wet
from policies.model.big_m import harden, with_capped_prices
from policies.model.final_value import Cuts, WaterValues
from policies.model.foresight import Foresight
from policies.model.head import linearise_head
from policies.model.multi_period import MultiPeriod
from policies.solvers.highs import Solver
from policies.values.cuts.problem import charged, complementarity_prices

_FUTURES = 8
_FILLS = np.linspace(0.01, 0.99, 9)


def plan_water_values(
    codec: Codec, seed: int, first_step: int, hard_limits: tuple[str, ...] | None = None
) -> WaterValues:
    """The values at the end of each step from `first_step` to the last but one."""
    layout, timeline = codec.layout, codec.timeline
    process = codec.case.process(timeline)
    planner = Foresight(codec, Future(timeline, layout.initial_state(), process.usual_flows[1:]))
    usual = planner.improve(planner.at_fixed_head(), 0 if planner.model.is_linear else 10)
    model = Foresight(codec, planner.future).model
    linearise_head(model, usual.reference)
    trials = _trial_states(codec, usual.states[1:], seed)

    futures = dry_to_wet(process, _FUTURES, seed)
    model, at_end = with_capped_prices(model)
    model = harden(model, hard_limits)
    model = charged(model, complementarity_prices(model, at_end, futures[::3]))
    values, slopes = np.zeros(trials.shape[:2]), np.zeros(trials.shape)
    later, solver = [at_end] * len(futures), Solver()
    for step in range(timeline.steps - 1, first_step, -1):
        stage, states = model.window(step, 1), trials[step - 1]
        for index, final in enumerate(later):
            periods = MultiPeriod(stage, states.min(0), futures[index, step : step + 1], final)
            later[index] = cuts = _tangents(solver, periods, states)
            values[step - 1] += cuts.intercepts / len(later)
            slopes[step - 1] += cuts.slopes / len(later)
    return WaterValues(values, slopes)


def _tangents(solver: Solver, periods: MultiPeriod, states: Array) -> Cuts:
    solver.load(periods.program)
    values, slopes = np.empty(len(states)), np.empty(states.shape)
    for index, state in enumerate(states):
        solver.fix(periods.states[0], state)
        solver.optimise()
        values[index], slopes[index] = solver.bound, solver.slopes(periods.states[0])
    discount = periods.model.layout.case.discount
    return Cuts.single(discount * (values - (slopes * states).sum(1)), discount * slopes)


def _trial_states(codec: Codec, usual: Array, seed: int) -> Array:
    """States (steps, trials, state): reservoirs equally full, and also at random in a cascade."""
    lakes = list(codec.case.reservoirs.values())
    fills = np.tile(_FILLS[:, None], len(lakes))
    if len(lakes) > 1:
        extra = np.random.default_rng(seed).uniform(
            0.01, 0.99, (min(6 * len(lakes), 24), len(lakes))
        )
        fills = np.vstack([fills, extra])
    states = np.repeat(usual[:, None], len(fills) + 1, axis=1)
    for index, lake in enumerate(lakes):
        live = lake.capacity_hm3 - lake.minimum_hm3
        states[:, :-1, index] = lake.minimum_hm3 + fills[:, index] * live
    return states

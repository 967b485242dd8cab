"""Water values for the end of a rolling window, from plans over sampled futures.

For each of a few futures, from dry to wet, a backward pass puts tangent planes on the value of the
rest of the episode, at the same trial states. Their average is a tangent of the expected value, had
one foresight from there on. The head is linearised about the best plan for the mean inflows.

A linear stand-in for the river, for value functions made of cuts.

Cuts need a convex problem, and the relaxed stage model may value water for uses that it does not
have, such as overflowing a lake that is not full. So each side of each switch gets a price in each
step, taken from the best plans for a few futures. With one future, the priced model's optimum is
exactly the river's. With several, a switch is priced wherever one of them would gain by it.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Future
from hydro_env.uncertainty.noise import fitting_keys
from hydro_env.uncertainty.process import Process
from policies.model.big_m import with_capped_prices
from policies.model.final_value import Cuts, WaterValues
from policies.model.foresight import Foresight
from policies.model.hard_limits import harden
from policies.model.head import linearise_head
from policies.model.multi_period import MultiPeriod
from policies.model.stage import StageModel
from policies.solvers.complementarity import SLACK, UNWANTED
from policies.solvers.highs import Solver


def switch_prices(
    model: StageModel, final: Cuts, futures: Iterable[Array], upper: Array | None = None
) -> Array | None:
    """Prices (2 sides, steps, switches), or None if no future gains by breaking a switch.

    A single future is always priced: a step that looks only at cuts must not meet a tie between
    keeping a later switch and breaking it. `upper` holds the variables' bounds, if the cuts will
    be made with looser ones than each future allows.
    """
    futures, found = list(futures), []
    for inflows in futures:
        chain = MultiPeriod(model, model.layout.initial_state(), inflows, final)
        if upper is not None:
            chain.program.upper[chain.columns] = upper
        prices = chain.switch_prices(always=len(futures) == 1)
        if prices is not None:
            found.append(prices / np.maximum(chain.discounts, 1e-6)[:, None])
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


_FUTURES, _PER_STRATUM = 8, 32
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
    model = charged(model, switch_prices(model, at_end, futures[::3]))
    values, slopes = np.zeros(trials.shape[:2]), np.zeros(trials.shape)
    later, solver = [at_end] * len(futures), Solver()
    for step in range(timeline.steps - 1, first_step, -1):
        stage, states = model.window(step, 1), trials[step - 1]
        for index, final in enumerate(later):
            chain = MultiPeriod(stage, states.min(0), futures[index, step : step + 1], final)
            later[index] = cuts = _tangents(solver, chain, stage, states)
            values[step - 1] += cuts.intercepts / len(later)
            slopes[step - 1] += cuts.slopes / len(later)
    return WaterValues(values, slopes)


def dry_to_wet(process: Process, count: int, seed: int) -> Array:
    """Futures (count, steps, sites), each the median by volume of an equally likely stratum.

    If the inflows are certain, there is only one.
    """
    drawn = process.draw(fitting_keys(seed, _PER_STRATUM * count))[0][1:].transpose(2, 0, 1)
    if not np.ptp(drawn, axis=0).any():
        return drawn[:1]
    strata = np.argsort(drawn.sum((1, 2))).reshape(count, _PER_STRATUM)
    return drawn[strata[:, _PER_STRATUM // 2]]


def _tangents(solver: Solver, chain: MultiPeriod, stage: StageModel, states: Array) -> Cuts:
    solver.load(chain.program)
    values, slopes = np.empty(len(states)), np.empty(states.shape)
    for index, state in enumerate(states):
        solver.fix(chain.states[0], state)
        solver.optimise()
        values[index], slopes[index] = solver.bound, solver.slopes(chain.states[0])
    discount = stage.layout.case.discount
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

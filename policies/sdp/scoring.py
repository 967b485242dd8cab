"""What a rule really earns, in the simulator.

Where the inflows have few paths, all are run and the mean is exact. Otherwise it is a Monte Carlo
mean, less the luck of each step: for any function g of the state and the step's inflow,

    luck = g(state, inflow) - E[g(state, inflow) | all that came before]

has a mean of zero, so taking it off the score adds no bias. With the tables' own worth as g, it
takes off most of the variance (a martingale control variate: Henderson and Glynn 2002).
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.uncertainty.discrete import YearProcess
from hydro_env.uncertainty.noise import fitting_keys
from hydro_env.uncertainty.process import Process
from policies.core.simulation import mean_interval
from policies.values.tables.paths import Act, Futures, Played, choose_futures, play
from policies.values.tables.rule import Rule

_MOST_PATHS = 5000  # that are all run
_DECISIONS, _FEWEST_EPISODES, _MOST_EPISODES = 20_000, 100, 4000  # of a Monte Carlo estimate
_DRAWS, _DRAWS_OF_THE_START = 256, 64  # other inflows for each episode, for the mean of g


@dataclass(frozen=True)
class Estimate:
    """A mean score with its 95% interval, which has no width if every path was run."""

    mean: float
    ci_low: float
    ci_high: float


def estimate_score(codec: Codec, rule: Rule, act: Act, seed: int) -> Estimate:
    """The mean score under the case's own inflow model."""
    process, steps = codec.case.process(), codec.timeline.steps
    episodes = min(max(_DECISIONS // steps, _FEWEST_EPISODES), _MOST_EPISODES)
    futures = choose_futures(process, rule.chain, seed + 1, _MOST_PATHS, episodes)  # not the fit's
    played = play(codec, act, futures)
    if futures.is_exact:
        mean = float(played.scores @ futures.chances)
        return Estimate(mean, mean, mean)
    # Whole years are not forecast from what was seen, and a twin case has another state.
    if isinstance(process, YearProcess) or rule.grid.river.codec is not codec:
        return Estimate(**mean_interval(played.scores))
    scores = played.scores - _luck_of_the_start(rule, process, futures, seed + 2)
    random = np.random.default_rng(seed)
    for step in range(steps):
        others = _other_inflows(process, futures.model_states[step], step, random)
        scores -= codec.case.discount**step * _luck(rule, futures, played, step, others)
    return Estimate(**mean_interval(scores))


def _luck_of_the_start(rule: Rule, process: Process, futures: Futures, seed: int) -> Array:
    """For each path, the worth of the inflow before the episode, less that of others."""
    paths = len(futures.chances)
    others = process.draw(fitting_keys(seed, paths * _DRAWS_OF_THE_START))[0][0]
    by_node = rule.values_at_start().reshape(rule.chain.levels, -1)[rule.chain.levels // 2]
    real, other = (
        np.interp(rule.chain.place(0, flows.T), np.arange(len(by_node)), by_node)
        for flows in (futures.flows[0], others)
    )
    return np.asarray(real - other.reshape(paths, -1).mean(1))


def _luck(rule: Rule, futures: Futures, played: Played, step: int, others: Array) -> Array:
    """For each path, the worth of the step's total inflow less that of `others` (paths, draws)."""
    codec, nodes = rule.grid.river.codec, rule.chain.flows[step + 1]
    nodes = nodes[np.argsort(nodes.sum(1))]
    ahead = rule.look_ahead(step, codec.timeline, played.states[step], nodes[None], np.ones(1))
    # A request that was chosen after the inflow must not enter g.
    sees_inflow = codec.case.calendar.sees_inflow
    requests = rule.grid.requests(step)[None] if sees_inflow else played.requests[step][:, None]
    totals = np.column_stack([futures.flows[step + 1].sum(0), others])
    worth, node_totals = np.empty_like(totals), nodes.sum(1)
    for rows in np.array_split(np.arange(len(totals)), len(totals) // _FEWEST_EPISODES):
        part = ahead.select(rows)
        by_node = part.worth(part.simulate(requests if sees_inflow else requests[rows])).max(1)
        for row, values in zip(rows, by_node, strict=True):
            worth[row] = np.interp(totals[row], node_totals, values)
    return np.asarray(worth[:, 0] - worth[:, 1:].mean(1))


def _other_inflows(
    process: Process, states: Array, step: int, random: np.random.Generator
) -> Array:
    """Total inflows (paths, draws) that a step might have, after model states (state, paths)."""
    states = states.repeat(_DRAWS, axis=1)
    flows = process.one_step(
        states, random.standard_normal((process.sites, states.shape[1])), step
    )[0]
    return np.asarray(flows.sum(0).reshape(-1, _DRAWS))

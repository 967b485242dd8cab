"""Running a rule in the simulator, on every path of the inflows or on a sample."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.discrete import Choice, OutcomeProcess, YearProcess
from hydro_env.uncertainty.noise import fitting_keys
from hydro_env.uncertainty.process import Process
from policies.values.markov import Independent, MarkovChain

Act = Callable[[Array], Array]


@dataclass(frozen=True)
class Futures:
    """Paths as an inflow process draws them, and their chances. Exact ones are all there are."""

    flows: Array
    model_states: Array
    chances: Array
    is_exact: bool


@dataclass(frozen=True)
class Played:
    scores: Array  # (paths,)
    states: Array  # (steps + 1, paths, state)
    requests: Array  # (steps, paths, controls)


def choose_futures(
    process: Process, chain: MarkovChain, seed: int, most_paths: int, sampled: int
) -> Futures:
    """Every path of the process if it has at most `most_paths`, and else a sample."""
    choices = _choices(process, chain)
    if isinstance(process, YearProcess) and len(process.years) <= most_paths:
        flows, chances = process.years, np.full(len(process.years), 1 / len(process.years))
    elif choices and math.prod(len(c.flows) for c in choices) <= most_paths:
        paths = list(itertools.product(*(range(len(c.flows)) for c in choices)))
        taken = list(zip(choices, np.array(paths).T, strict=True))
        flows = np.stack([c.flows[index] for c, index in taken], axis=1)
        chances = np.prod([c.probabilities[index] for c, index in taken], axis=0)
    else:
        drawn = process.draw(fitting_keys(seed, sampled))
        return Futures(*drawn, np.full(sampled, 1 / sampled), is_exact=False)
    flows = np.ascontiguousarray(flows.transpose(1, 2, 0))
    return Futures(flows, process.filter(flows, -1), chances, is_exact=True)


def _choices(process: Process, chain: MarkovChain) -> list[Choice]:
    """Each row's possible outcomes, if the process lists them.

    The inflow before the episode matters only to a rule that forecasts from it.
    """
    if not isinstance(process, OutcomeProcess):
        return []
    before, *choices = process.choices
    if isinstance(chain, Independent):
        before = Choice(before.mean[None], np.ones(1))
    possible = [(c, c.probabilities > 0) for c in (before, *choices)]
    return [Choice(c.flows[can], c.probabilities[can]) for c, can in possible]


def play(codec: Codec, act: Act, futures: Futures) -> Played:
    """Run a policy from the case's initial state, through the observations that it would get."""
    count = len(futures.chances)
    start = np.tile(codec.layout.initial_state()[:, None], count)
    episodes = Episodes(
        codec, codec.timeline, np.arange(count), start, futures.flows, futures.model_states
    )
    scores, states, requests = np.zeros(count), [start.T.copy()], []
    for step in range(codec.timeline.steps):
        requests.append(codec.from_action(act(episodes.observe())))
        results = episodes.advance(np.ascontiguousarray(requests[-1].T))
        scores += codec.case.discount**step * results[REWARD]
        states.append(episodes.state.T.copy())
    return Played(scores, np.array(states), np.array(requests))

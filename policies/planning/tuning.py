"""Choosing a rolling policy's margins by simulation, on stretches of fitting episodes.

A planner's whole episode takes seconds, and most of it tests no margin. So candidates are played
through short stretches, which begin where a quick policy has led, and end on the water values:

    score = sum of the stretch's discounted rewards + discount^length V(state, inflow state)

Stretches with floods get more than their share, and are weighted back. One setting is tried after
another, and a value is taken only if it gains more than the standard error of that gain.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.inflows.noise import fitting_keys
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from policies.core.base import Policy
from policies.core.progress import reporting
from policies.core.wet_years import wet_strata
from policies.planning.final_value import WaterValues

Margins = dict[str, float]
_LENGTH, _POOL, _MOST_NUMBERS = 20, 2000, 10_000_000
_FEWEST_STRETCHES, _MOST_STRETCHES = 4, 100


@dataclass(frozen=True)
class Stretches:
    """Single episodes that stand at their first steps, from dry to wet."""

    starts: list[Episodes]
    weights: Array
    length: int
    values: WaterValues | None

    def scores(self, policy: Policy) -> Array:
        return np.array(
            [self._score(policy, start.select(np.zeros(1, int))) for start in self.starts]
        )

    def _score(self, policy: Policy, episode: Episodes) -> float:
        codec, score = episode.codec, 0.0
        policy.reset()
        for step in range(episode.step, episode.step + self.length):
            requests = codec.requests(policy.act(episode.observe()[0]), (len(codec.controls),))
            score += codec.case.discount**step * episode.advance(requests)[REWARD, 0]
        if self.values and not episode.finished:
            process, river = codec.case.inflows.model.on(codec.timeline), episode.state.T
            seen = episode.flows[step + 1].T, episode.model_states[step + 1].T
            score += codec.case.discount**step * self.values.worth(step, river, process, *seen)[0]
        return score


def draw_stretches(
    leader: Policy, values: WaterValues | None, decisions: int, seed: int
) -> Stretches | None:
    """Stretches of about so many steps in all, or None if too few. `leader` acts on batches."""
    codec, random = leader.codec, np.random.default_rng(seed)
    steps = codec.timeline.steps
    length = min(_LENGTH, steps, max(decisions // _FEWEST_STRETCHES, 1)) if values else steps
    if (count := min(decisions // length, _MOST_STRETCHES)) < _FEWEST_STRETCHES:
        return None
    size = int(np.clip(_MOST_NUMBERS // (steps * len(codec.units)), 2 * count, _POOL))
    (pool,) = Launcher(codec.case).launch(fitting_keys(seed + 1, size))
    firsts = np.clip(random.integers(-(length // 2), steps - length // 2, size), 0, steps - length)
    totals = pool.flows[1:].sum(1)
    peaks = totals[firsts + np.arange(length)[:, None], np.arange(size)].max(0)
    strata = wet_strata(size, count)
    chosen = np.argsort(peaks)[[random.choice(ranks) for ranks in strata]]
    episodes, firsts, starts = pool.select(chosen), firsts[chosen], dict[int, Episodes]()
    leader.reset()
    for step in range(firsts.max() + 1):
        starts |= {int(i): episodes.select(np.array([i])) for i in np.flatnonzero(firsts == step)}
        shape = (len(chosen), len(codec.controls))
        episodes.advance(codec.requests(leader.act(episodes.observe()), shape))
    weights = np.array([len(ranks) / size for ranks in strata])
    return Stretches([starts[i] for i in range(len(chosen))], weights, length, values)


def best_margins(
    stretches: Stretches, choices: Mapping[str, Sequence[float]], with_: Callable[[Margins], Policy]
) -> Margins:
    """Each setting's first choice is its start. `with_` gives the policy for some margins."""
    best = {name: values[0] for name, values in choices.items()}
    trials = [(name, value) for name, values in choices.items() for value in values[1:]]
    with reporting("tuning margins") as report:
        scores = stretches.scores(with_(best))
        for done, (name, value) in enumerate(trials, 2):
            tried = stretches.scores(with_(best | {name: value}))
            gains = stretches.weights * (tried - scores)
            # Neighbouring strata stand in for the second draw that none of them has.
            error = np.sqrt((np.diff(gains) ** 2).sum() / 2)
            if gains.sum() > error + 1e-9 * np.abs(scores).max():
                best[name], scores = value, tried
            report(done / (1 + len(trials)))
    return best

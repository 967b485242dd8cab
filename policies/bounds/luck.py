"""The luck in an episode's score: what its inflows brought, beyond what could be expected.

With Q(s, a, q) = reward + V(next state, next inflow state) for any water values V,

    luck = sum over t of  discount^t (Q(s_t, a_t, q_t) - E[Q(s_t, a_t, q) | the past])

has a mean of zero for every policy that does not look ahead. So `score - luck` has the score's own
mean and, the better V is, the less of its variance (Henderson and Glynn 2002). Where a policy sees
the step's inflow before it decides, the request of the step before stands in for a_t.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.kernel import simulate_step
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.discrete import YearProcess
from hydro_env.uncertainty.noise import fitting_keys
from policies.bounds.draws import Draws
from policies.bounds.relaxation import Paths, played
from policies.core.base import Policy, UnsuitableCaseError
from policies.model.final_value import WaterValues
from policies.values.terminal import quick_tables

_DRAWS, _TRIALS = 48, 48
_MOST_LEFT = 0.8  # of the variance of a score, for the luck to be worth its time


@dataclass(frozen=True)
class Luck:
    """By the water values of `guide`, whose luck also stands in for that of an oracle."""

    guide: Policy
    values: WaterValues

    @classmethod
    def fitted(cls, launcher: Launcher, seed: int) -> "Luck":
        """The case is unsuitable unless quick tables explain most of their own policy's scores."""
        case, codec = launcher.case, launcher.codec
        if case.inflows.source:
            raise UnsuitableCaseError("the episodes do not come from the case's inflow model")
        if isinstance(case.process(), YearProcess):
            raise UnsuitableCaseError("the inflow model draws whole years")
        luck, keys = cls(*quick_tables(codec, seed)), fitting_keys(seed + 1, _TRIALS)
        (episodes,) = launcher.launch(keys)
        paths = played(episodes, luck.guide)
        left = paths.scores - luck.of(episodes, keys, paths)
        if not left.var() < _MOST_LEFT * paths.scores.var():
            raise UnsuitableCaseError("water values explain too little of the scores' variance")
        return luck

    def of(self, episodes: Episodes, keys: Array, paths: Paths) -> Array:
        """Each episode's luck, along its own path."""
        codec, timeline, requests = episodes.codec, episodes.timeline, paths.requests
        process, tables = codec.case.process(timeline), codec.simulator(timeline).tables
        draws, luck = Draws(process, keys, _DRAWS), np.zeros(len(keys))
        if codec.case.calendar.sees_inflow:
            typical = np.broadcast_to(codec.action_scale[1, :, None], requests.shape[1:])
            requests = np.concatenate([typical[None], requests[:-1]])
        for step in range(timeline.steps):
            *drawn, signs = draws.after_the_real(step, episodes)
            flows, after = (own.reshape(len(own), len(keys) * len(signs)) for own in drawn)
            rivers, asked = (x[step].repeat(len(signs), axis=1) for x in (paths.states, requests))
            results = np.empty((codec.layout.result_size, flows.shape[1]))
            simulate_step(*tables, step, rivers, np.ascontiguousarray(flows), asked, results)
            worth = results[REWARD]
            if step + 1 < timeline.steps:
                worth += self.values.worth(step, rivers.T, process, flows.T, after.T)
            # Unlike a matrix product, this adds in one order whatever the size of the batch.
            surprises = (worth.reshape(len(keys), -1) * signs).cumsum(1)[:, -1]
            luck += codec.case.discount**step * surprises
        return luck

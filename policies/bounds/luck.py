"""The luck in an episode's score: what its inflows brought, beyond what could be expected.

With Q(s, a, q) = reward + V(next state, next inflow state) for any water values V,

    luck = sum over t of  discount^t (Q(s_t, a_t, q_t) - E[Q(s_t, a_t, q) | the past])

has a mean of zero for every policy that does not look ahead. So `score - luck` has the score's own
mean and, the better V is, the less of its variance (Henderson and Glynn 2002). Where a policy sees
the step's inflow before it decides, the request of the step before stands in for a_t.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.kernel import simulate_step
from hydro_env.simulator.layout import REWARD
from policies.bounds.draws import Draws
from policies.planning.final_value import WaterValues

_DRAWS = 48


def luck_of(
    values: WaterValues, episodes: Episodes, keys: Array, states: Array, requests: Array
) -> Array:
    """For episodes with these `states` and `requests`, both (steps, entries, episodes)."""
    codec, timeline = episodes.codec, episodes.timeline
    process, tables = codec.case.inflows.model.on(timeline), codec.tables(timeline)
    draws, luck = Draws(process, keys, _DRAWS), np.zeros(len(keys))
    results = np.empty((codec.layout.result_size, len(keys) * (1 + _DRAWS)))
    if codec.case.calendar.sees_inflow:
        typical = np.broadcast_to(codec.action_scale[1, :, None], requests.shape[1:])
        requests = np.concatenate([typical[None], requests[:-1]])
    for step in range(timeline.steps):
        real = episodes.flows[step + 1], episodes.model_states[step + 1]
        flows, after = (
            np.concatenate([own[..., None], other], axis=2).reshape(len(own), results.shape[1])
            for own, other in zip(real, draws.at(step, episodes.model_states[step]), strict=True)
        )
        rivers, asked = (x[step].repeat(1 + _DRAWS, axis=1) for x in (states, requests))
        simulate_step(*tables, step, rivers, flows, asked, results)
        worth = results[REWARD].copy()
        if step + 1 < timeline.steps:
            worth += values.worth(step, rivers.T, process, flows.T, after.T)
        surprises = worth.reshape(len(keys), -1) * np.r_[1, -draws.weights]
        luck += codec.case.discount**step * surprises.cumsum(1)[:, -1]
    return luck

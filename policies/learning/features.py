"""A network's inputs: the river's state, and then all that the policy cannot move.

That is the clock, the inflows as logarithms, the inflow model's state, the step's schedules, and
hat functions of the episode's progress, with which a rule can change quickly with the season.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.envs.scaling import DRY, usual_states
from hydro_env.simulator.clock import clock_entries, clock_size
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from policies.core.base import moments
from policies.learning.inputs import schedules, with_schedules
from policies.learning.learner import Weights

_MOST_HATS = 24


def given_inputs(clocks: Array, inflows: Array, others: Array, steps: int) -> Array:
    """From arrays (..., entries, episodes). Inflows are shares of their means."""
    hats = min(steps, _MOST_HATS)
    place = clocks[..., :1, :] * (steps * (hats - 1) / max(steps - 1, 1))
    nearness = np.maximum(1 - np.abs(place - np.arange(hats)[:, None]), 0)
    parts = [clocks, np.log(np.maximum(inflows, 0) + DRY), others, nearness]
    count = inflows.shape[-1]
    return np.concatenate([np.broadcast_to(x, (*x.shape[:-1], count)) for x in parts], axis=-2)


def scaled_inputs(codec: Codec, scaling: Weights, observations: Array) -> Array:
    """The inputs (entries, episodes) for a batch of observations."""
    size, calendar = codec.layout.state_size, codec.case.calendar
    ends = np.cumsum([clock_size(calendar.step), size, len(codec.case.inflows.shares)])
    extended = with_schedules(codec, observations, list(moments(codec, observations)))
    clocks, river, inflows, others = np.split(extended, ends)
    given = given_inputs(clocks, inflows, others, calendar.steps)
    raw = np.vstack([river * codec.units[:size, None], given])
    return np.asarray((raw - scaling["means"][:, None]) * scaling["factors"][:, None])


def inputs_of_episodes(episodes: Episodes) -> Array:
    """The given inputs (steps, entries, episodes) of every step."""
    codec, timeline = episodes.codec, episodes.timeline
    lead = int(codec.case.calendar.sees_inflow)
    seen = slice(lead, lead + timeline.steps)
    inflows = episodes.realisations[seen] / codec.series_units[:, None]
    planned = np.repeat(schedules(codec, timeline)[..., None], len(episodes.members), axis=2)
    others = np.concatenate([episodes.model_states[seen], planned], axis=1)
    return given_inputs(clock_entries(timeline)[:-1, :, None], inflows, others, timeline.steps)


def scaling_for(episodes: Episodes) -> Weights:
    """Each input's `means` and `factors`. One that never varies gets a factor of zero."""
    codec, given = episodes.codec, inputs_of_episodes(episodes)
    given = np.where(np.isfinite(given), given, 0)
    means, spreads = given.mean((0, 2)), given.std((0, 2))
    varies = spreads > 1e-6 * np.maximum(np.abs(means), 1)
    hats = slice(-min(episodes.steps, _MOST_HATS), None)
    means[hats], spreads[hats] = 0.0, 1.0
    middles, reaches = usual_states(codec)
    factors = np.where(varies, 1 / np.where(varies, spreads, 1), 0)
    return {"means": np.r_[middles, means], "factors": np.r_[1 / reaches, factors]}

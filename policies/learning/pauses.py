"""From a rule's output to an action that can stay exactly at a kink of the reward.

The action rises evenly with the output, but pauses at a full turbine and at the flow needed below.
A smooth function could otherwise never stay exactly there.
"""

from functools import lru_cache

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline
from policies.core.base import moments
from policies.values.kinks import kinks

PAUSE = 0.3  # the range of outputs over which the action stands still
_MOST_KINKS = 2


@lru_cache(maxsize=16)
def stops_of(codec: Codec, timeline: Timeline) -> Array:
    """The kinks as actions (steps, controls, kinks), from the typical one outward, or infinity."""
    stops = np.full((timeline.steps, len(codec.controls), _MOST_KINKS), np.inf)
    for control, name in enumerate(codec.controls):
        flows = kinks(codec.layout, codec.simulator(timeline).tables, control, slice(None))
        if len(flows) and name not in codec.layout.target_outlets:
            settings = np.repeat(flows.reshape(-1, 1), len(codec.controls), axis=1)
            own = codec.to_action(settings)[:, control].reshape(flows.shape).T.astype(float) + 1e-12
            stops[:, control, : len(flows)] = np.take_along_axis(own, np.abs(own).argsort(1), 1)
    return stops


def to_actions(codec: Codec, outputs: Array, observations: Array) -> Array:
    """The actions (episodes, controls) for outputs (controls, episodes), which are overwritten."""
    for rows, step, timeline in moments(codec, observations):
        outputs[:, rows] = paused(outputs[:, rows], stops_of(codec, timeline)[step])[0]
    return outputs.clip(-1, 1).T


@compiled
def paused(outputs: Array, stops: Array) -> tuple[Array, Array]:
    """One step's unclipped actions (controls, episodes), and how far up its pause each stands.

    That share runs from 0 to 1, and is -1 outside the pauses.
    """
    actions, shares = outputs.astype(np.float64), np.full(outputs.shape, -1.0)
    for control in range(len(outputs)):
        for stop in stops[control]:
            sign = np.sign(stop)
            for i in range(outputs.shape[1] if stop < np.inf else 0):
                beyond = sign * (actions[control, i] - stop)
                actions[control, i] -= sign * min(max(beyond, 0.0), PAUSE)
                if 0 < beyond < PAUSE:
                    shares[control, i] = beyond / PAUSE if sign > 0 else 1 - beyond / PAUSE
    return actions, shares

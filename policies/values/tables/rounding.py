"""Keeping clear of a limit whose price is so high that rounding would cost money.

Observations and actions are float32, with seven digits. The best request often meets a limit
exactly, now or some steps later. If breaking the limit costs a billion times what water earns, a
miss in the seventh digit costs more than the step's whole reward.
"""

from dataclasses import replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from policies.values.tables.lookahead import Lookahead
from policies.values.tables.recursion import hm3_per_unit, neighbours

ROUNDING = 2.0**-23
# A state that might be the true one counts for so little that only a steep price makes it matter.
_DOUBT = 1e-3
_STEPS_BACK = (4, 2, 1, 1, 0.5, 0.25, 0.1)  # in margins


def clear_of_limits(ahead: Lookahead, requests: Array) -> Array:
    """The best requests nearby, as an action delivers them, should the state be a little off.

    The margin on the state covers the rounding of all the steps to come, so it shrinks with each.
    """
    codec = ahead.grid.river.codec
    steps_left = len(ahead.tables.steps) - ahead.step
    flow_sizes = np.maximum(requests, codec.action_scale[1]) * hm3_per_unit(ahead)
    held = ahead.states[:, : len(codec.layout.lakes)]
    margin = ROUNDING * (1 + steps_left) * (held.max(1) + 2 * flow_sizes.max(1))
    shift = np.zeros_like(ahead.states)
    shift[:, ahead.grid.river.rows] = margin[:, None]
    doubts = [replace(ahead, states=np.maximum(ahead.states + s, 0)) for s in (shift, -shift)]
    for distance in _STEPS_BACK:
        near = _as_rounded(codec, neighbours(ahead, requests, distance * margin))
        worth = ahead.expected(near)[0]
        worth = worth + _DOUBT * sum(doubt.expected(near)[0] for doubt in doubts)
        requests = near[np.arange(len(near)), worth.argmax(1)]
    return requests


def _as_rounded(codec: Codec, requests: Array) -> Array:
    flat = requests.reshape(-1, requests.shape[-1])
    return codec.from_action(codec.to_action(flat)).reshape(requests.shape)

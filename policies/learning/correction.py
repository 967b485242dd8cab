"""An agent's output as a correction to the tuned operating rule (Silver and others 2018).

    setting = the rule's setting + usual flow * (output - its first 0.05 either way)

From nothing, PPO hardly finds what the rule has from the start: the exact flow that meets a demand,
and the large one that makes room for a flood. A small output leaves the rule's setting as it is.
"""

import numpy as np

from hydro_env.arrays import Array
from policies.core.base import Policy

WIDEST = 2.0  # of an output, in usual flows
_IDLE = 0.05


def corrected(rule: Policy, outputs: Array, observations: Array) -> Array:
    """The actions for outputs (episodes, controls)."""
    codec, outputs = rule.codec, np.clip(outputs.astype(float), -WIDEST, WIDEST)
    least, typical, most = codec.action_scale
    moves = np.where(typical > least, typical - least, most) * (
        outputs - outputs.clip(-_IDLE, _IDLE)
    )
    return codec.to_action(np.clip(codec.from_action(rule.act(observations)) + moves, least, most))

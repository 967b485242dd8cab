"""The wrapper that puts a case on the scales of `envs/scaling.py`."""

import copy
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from hydro_env.arrays import Array
from hydro_env.envs.scaling import Scaling, scaled_space, scaling_of, standardised
from hydro_env.wrappers.base import Info, RiverWrapper
from hydro_env.wrappers.observations import Appended


def scaled(env: Any) -> Any:
    """A single or a vector environment of any case, on scales that suit a neural network.

    Observations are standardised, with inflows as logarithms. Actions are in halves of a usual
    flow, and a nearly full reservoir releases more. Rewards are in tens of a step's usual reward,
    and charge for water as it is used, which changes no ranking of policies. `info` keeps the
    case's own figures.
    """
    return Scaled(env)


class Scaled(RiverWrapper):
    """See `scaled`."""

    called, observes = "scaled", True
    scaling: Scaling

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.refuse_changes("action")
        self.refuse_changes("observation", but=Appended)
        self.refuse_changes("reward")
        self.scaling = scaling_of(self.codec)
        appended = [wrapper.standards for wrapper in self.inside(Appended)]
        self._standards = np.vstack([self.scaling.standards, *appended])
        self.observation_space = scaled_space(len(self._standards))
        self.action_space = copy.deepcopy(self.scaling.action_space)

    def action(self, action: Any, own: Any = None) -> Array:
        if own is None:
            raise ResetNeeded("call reset() before the first step")
        return self.scaling.action(action, own)

    def observation(self, observation: Array, own: Any = None) -> Array:
        return standardised(self._standards, observation)

    def reward(self, reward: Any, info: Info, before: Array, after: Array, ended: Any) -> Any:
        gain = self.scaling.water_gained(before, after, ended)
        if "start" in info:  # an automatic reset, in which no water is used
            gain = gain * np.logical_not(info.get("_start", True))
        if np.ndim(reward) > np.ndim(ended):  # in parts, of which the final value is the last
            gain = np.multiply.outer(gain, np.eye(reward.shape[-1])[-1])
        return (reward + gain) / self.scaling.reward_unit

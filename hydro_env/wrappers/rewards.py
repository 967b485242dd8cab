"""The reward in its parts, for several objectives, or without its penalties, for safe RL."""

from typing import Any

import numpy as np
from gymnasium import spaces

from hydro_env.arrays import Array
from hydro_env.envs.single import PART_KEYS
from hydro_env.simulator.layout import REWARD_PARTS
from hydro_env.wrappers.base import Info, RiverWrapper, is_in_parts

_IS_PENALTY = np.isin(REWARD_PARTS, ["flood", "shortage", "limits"])
_BREACHES = ("violation_hm3", "unserved_mwh")  # all that those penalties charge for


def _parts(info: Info, ended: Any) -> Array:
    """Along a last axis. A step that only resets has none."""
    if PART_KEYS[0] not in info:
        return np.zeros((*np.shape(ended), len(PART_KEYS)))
    return np.array([info[key] for key in PART_KEYS]).T


class VectorReward(RiverWrapper):
    """The reward as the vector of its parts, as MO-Gymnasium has it. `reward_names` names them.

    They add up to the reward. With `scaled`, the charge for water is part of "final_value".
    """

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.refuse_changes("reward")
        self.reward_names, self.reward_dim = REWARD_PARTS, len(REWARD_PARTS)
        self.reward_space = spaces.Box(-np.inf, np.inf, (self.reward_dim,), np.float64)
        for name in ("reward_dim", "reward_space"):  # MO-Gymnasium's wrappers look for them there
            setattr(env.unwrapped, name, getattr(self, name))
        self._counts = ~_IS_PENALTY if self.inside(ConstraintCost) else True

    def reward(self, reward: Any, info: Info, before: Array, after: Array, ended: Any) -> Array:
        parts: Array = _parts(info, ended) * self._counts
        if self.scaling:
            parts /= self.scaling.reward_unit
            parts[..., -1] += reward - parts.sum(-1)
        return parts


class ConstraintCost(RiverWrapper):
    """Moves what floods, shortages and broken limits cost out of the reward, to `info["cost"]`.

    That is in the case's own money, also with `scaled`. `info["costs"]` holds how far each limit is
    broken, in hm3, and each zone's unserved energy, in MWh. `cost_names` names its entries.
    """

    info_keys = ("cost", "costs")

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.refuse_changes("reward")
        names = self.codec.names
        self._keys = [key for key in _BREACHES if key in names]
        self.cost_names = tuple(f"{key}:{name}" for key in self._keys for name in names[key])

    def reward(self, reward: Any, info: Info, before: Array, after: Array, ended: Any) -> Any:
        if PART_KEYS[0] in info:
            cost = 0.0 - info["reward_flood"] - info["reward_shortage"] - info["reward_limits"]
            costs = np.concatenate([info[key] for key in self._keys], axis=-1)
        else:
            cost, costs = 0.0 * ended, np.zeros((*np.shape(ended), len(self.cost_names)))
        info["cost"], info["costs"] = cost, costs
        if is_in_parts(reward, ended):
            return reward * ~_IS_PENALTY
        return reward + cost / (self.scaling.reward_unit if self.scaling else 1.0)

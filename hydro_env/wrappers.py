"""Other views of a river environment, for research code."""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from hydro_env.arrays import Array
from hydro_env.envs.scaling import scaling_of
from hydro_env.envs.single import PART_KEYS
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec

__all__ = [
    "ConstraintCost",
    "DiscreteActions",
    "ForecastObservations",
    "NamedObservations",
    "PhysicalActions",
    "VectorReward",
    "scaled",
]
Env = gym.Env[Any, Any]
_FAR = 1e12
_MOST_ACTIONS = 1_000_000


def _codec_of(env: Env, plain: str | None = None) -> Codec:
    """`plain` names the space that no other wrapper may have changed yet."""
    codec = getattr(getattr(env, "unwrapped", None), "codec", None)
    if not isinstance(env, gym.Env) or not isinstance(codec, Codec):
        raise ValueError("this wrapper takes a single hydro_env environment")
    if plain and getattr(env, plain) != getattr(codec, plain)():
        raise ValueError(f"another wrapper has already changed the {plain.replace('_', ' ')}")
    return codec


class PhysicalActions(gym.ActionWrapper[Any, Array, Array], RecordConstructorArgs):
    """Actions in m3/s, and in hm3 for a pond's target, in the order of `codec.controls`."""

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._codec = _codec_of(env, "action_space")
        low, _, high = self._codec.action_scale
        self.action_space = spaces.Box(low, high, dtype=np.float64)

    def action(self, action: Array) -> Array:
        return self._codec.to_action(action)


class DiscreteActions(gym.ActionWrapper[Any, Any, Array], RecordConstructorArgs):
    """`levels` even actions for each control: `MultiDiscrete`, or with `flat` one `Discrete`."""

    def __init__(self, env: Env, levels: int = 11, flat: bool = False) -> None:
        RecordConstructorArgs.__init__(self, levels=levels, flat=flat)
        super().__init__(env)
        self._shape = (levels,) * len(_codec_of(env, "action_space").controls)
        if levels < 2 or (flat and levels ** len(self._shape) > _MOST_ACTIONS):
            raise ValueError(
                f"levels must be 2 or more, and make at most {_MOST_ACTIONS:,} actions"
            )
        check_memory(2 * levels, f"{levels:,} levels", "ask for fewer")
        self._flat, self._values = flat, np.linspace(-1, 1, levels, dtype=np.float32)
        self.action_space = (
            spaces.Discrete(levels ** len(self._shape))
            if flat
            else spaces.MultiDiscrete(list(self._shape))
        )

    def action(self, action: Any) -> Array:
        if np.asarray(action) not in self.action_space:
            raise ValueError(f"the action {action!r} is not in {self.action_space}")
        return self._values[
            np.array(np.unravel_index(action, self._shape) if self._flat else action)
        ]


class NamedObservations(
    gym.ObservationWrapper[dict[str, Array], Any, Array], RecordConstructorArgs
):
    """A `Dict` in physical units, with keys such as "time" and "storage_hm3:baskatong"."""

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._codec = codec = _codec_of(env, "observation_space")
        box = codec.observation_space()
        low, high = self.observation(box.low), self.observation(box.high)
        named: Any = spaces.Dict({key: spaces.Box(low[key], high[key]) for key in low})
        self.observation_space = named

    def observation(self, observation: Array) -> dict[str, Array]:
        codec, layout = self._codec, self._codec.layout
        (river,), (latest,), (model,) = codec.split(observation)
        named = {"time": codec.clocks(observation)}
        named |= {part.name: river[rows] for part, rows in layout.state.items()}
        named |= {series.name: latest[[row]] for row, series in enumerate(layout.series)}
        named["inflow_state"] = model
        return {key: value.astype(np.float32) for key, value in named.items() if len(value)}


class ForecastObservations(gym.ObservationWrapper[Array, Any, Array], RecordConstructorArgs):
    """Appends the model's forecast of the next `horizon` unseen inflows, over their usual means.

    It holds the means (steps, sites), and then each of the `quantiles` likewise. Steps beyond the
    episode are zero. It is made from the observation alone, so it reveals nothing more.
    """

    def __init__(self, env: Env, horizon: int = 7, quantiles: tuple[float, ...] = ()) -> None:
        RecordConstructorArgs.__init__(self, horizon=horizon, quantiles=quantiles)
        super().__init__(env)
        self._codec = _codec_of(env, "observation_space")
        if horizon < 1 or not all(0 < level < 1 for level in quantiles):
            raise ValueError("the horizon must be at least 1, and quantiles between 0 and 1")
        self._quantiles, box = tuple(quantiles), self._codec.observation_space()
        self._shape = (1 + len(quantiles), horizon, len(self._codec.layout.series))
        what = f"a forecast of {horizon:,} steps"
        check_memory(8 * math.prod(self._shape), what, "shorten the horizon")
        zeros = np.zeros(self._shape, np.float32).ravel()
        lowest = (
            zeros - _FAR
            if self._codec.lowest[: self._codec.layout.state_size + self._shape[2]].any()
            else zeros
        )
        self.observation_space = spaces.Box(np.r_[box.low, lowest], np.r_[box.high, zeros + _FAR])

    def observation(self, observation: Array) -> Array:
        codec, ahead = self._codec, np.zeros(self._shape, np.float32)
        step, timeline = codec.locate(observation)
        first = step + codec.case.calendar.sees_inflow
        if (count := min(self._shape[1], timeline.steps - first)) > 0:
            process = codec.case.process(timeline)
            forecast = process.forecast(codec.split(observation)[2][0], first, count)
            units = codec.series_units
            ahead[:, :count] = [forecast.mean, *map(forecast.quantile, self._quantiles)] / units
        return np.r_[observation, ahead.ravel()]


class VectorReward(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """The reward as the vector of its parts, as MO-Gymnasium has it. `reward_names` names them."""

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        _codec_of(env)
        self.reward_names = tuple(key.removeprefix("reward_") for key in PART_KEYS)
        self.reward_dim = len(PART_KEYS)
        self.reward_space = spaces.Box(-np.inf, np.inf, (self.reward_dim,), np.float64)
        for name in ("reward_dim", "reward_space"):  # MO-Gymnasium's wrappers look for them there
            setattr(env.unwrapped, name, getattr(self, name))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, _, terminated, truncated, info = self.env.step(action)
        return observation, np.array([info[key] for key in PART_KEYS]), terminated, truncated, info


class ConstraintCost(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Moves what floods, shortages and broken limits cost out of the reward, to `info["cost"]`."""

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        _codec_of(env)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        cost = 0.0 - info["reward_flood"] - info["reward_shortage"] - info["reward_limits"]
        return observation, float(reward) + cost, terminated, truncated, info | {"cost": cost}


def scaled(env: Any) -> Any:
    """A single or a vector environment of any case, on scales that suit a neural network.

    Observations are standardised, with inflows as logarithms. Actions are in halves of a usual
    flow, and a nearly full reservoir releases more. Rewards are in tens of a step's usual reward,
    and charge for water as it is used, which changes no ranking of policies. `info` keeps the
    case's own figures.
    """
    return ScaledVector(env) if isinstance(env, VectorEnv) else Scaled(env)


class Scaled(gym.Wrapper[Array, Array, Array, Array], RecordConstructorArgs):
    """See `scaled`."""

    _seen: Any = None  # the case's own latest observation

    def __init__(self, env: Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        _codec_of(env, "action_space")
        self.scaling = scaling_of(_codec_of(env, "observation_space"))
        self.observation_space = self.scaling.observation_space
        self.action_space = copy.deepcopy(self.scaling.action_space)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        self._seen, info = self.env.reset(seed=seed, options=options)
        return self.scaling.observation(self._seen), info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._seen is None:
            raise ResetNeeded("call reset() before the first step")
        after, reward, ended, cut, info = self.env.step(self.scaling.action(action, self._seen))
        shaped, self._seen = self.scaling.reward(float(reward), self._seen, after, ended), after
        return self.scaling.observation(after), float(shaped), ended, cut, info


class ScaledVector(VectorWrapper):
    """See `scaled`."""

    _seen: Any = None  # the case's own latest observation

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        codec = getattr(env.unwrapped, "codec", None)
        if (
            not isinstance(codec, Codec)
            or env.single_observation_space != codec.observation_space()
        ):
            raise ValueError(
                "scaled takes hydro_env's own vector environment, as make_vec gives it"
            )
        self.scaling = scaling = scaling_of(codec)
        self.single_observation_space = scaling.observation_space
        self.single_action_space = copy.deepcopy(scaling.action_space)
        self.observation_space = batch_space(scaling.observation_space, env.num_envs)
        self.action_space = batch_space(scaling.action_space, env.num_envs)
        self._waits = np.zeros(env.num_envs, dtype=bool)  # for the next step's automatic reset

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, dict[str, Any]]:
        self._seen, info = self.env.reset(seed=seed, options=options)
        self._waits &= ~info["_start"]
        return self.scaling.observation(self._seen), info

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._seen is None:
            raise ResetNeeded("call reset() before the first step")
        after, rewards, ended, cut, info = self.env.step(self.scaling.action(actions, self._seen))
        shaped = self.scaling.reward(rewards, self._seen, after, ended) * ~self._waits
        self._seen = after
        self._waits = ended & (self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP)
        for member in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][member] = self.scaling.observation(info["final_obs"][member])
        return self.scaling.observation(after), shaped, ended, cut, info

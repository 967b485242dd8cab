"""What all wrappers share: their place among the others, and their vector form.

A wrapper is up to three functions, `action`, `observation` and `reward`. Each takes one episode's
values or a batch, and remembers nothing. So the same three serve a single environment, a vector
environment and the harness. Beside the values that the wrappers inside have changed, they are
handed the case's *own* observation.
"""

import copy
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from hydro_env.arrays import Array
from hydro_env.envs.scaling import Scaling
from hydro_env.simulator.codec import Codec

Info = dict[str, Any]
_REWARD_CHANGERS = (
    gym.RewardWrapper,
    gym.vector.VectorRewardWrapper,
    gym.wrappers.NormalizeReward,
    gym.wrappers.vector.NormalizeReward,
)


class RiverWrapper(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Given a vector environment, the constructor returns the wrapper's `VectorForm`.

    Attributes:
        scaling: That of `scaled`, if this is that wrapper or lies outside it.
        own: The case's own latest observation.
        final_own: In a vector that resets at once, those with which episodes have just ended.
    """

    observes: ClassVar[bool] = False  # whether it changes observations
    info_keys: ClassVar[tuple[str, ...]] = ()  # which `reward` adds to the info
    final_own: Any = None

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorForm(env, cls(_OneOf(env), *arguments, **options))
        return super().__new__(cls)

    def __init__(self, env: Any, **options: Any) -> None:
        RecordConstructorArgs.__init__(self, **options)
        *layers, river = _layers(env)
        if not isinstance(getattr(river, "codec", None), Codec):
            raise ValueError(f"{_name(self)} takes a hydro_env environment, not {river}")
        super().__init__(env)
        self.codec: Codec = river.codec
        self.own: Any = None
        if any(type(layer) is type(self) for layer in layers):
            raise ValueError(f"the environment is wrapped in {_name(self)} already")
        ours = [layer for layer in layers if isinstance(layer, RiverWrapper)]
        self.scaling: Scaling | None = ours[0].scaling if ours else None
        self.source = next((layer for layer in ours if layer.observes), None)

    def inside(self, kind: Any) -> list[Any]:
        """The wrappers of this kind that it wraps, from the river outward."""
        return [layer for layer in _layers(self.env) if isinstance(layer, kind)][::-1]

    def refuse_changes(self, side: str, but: Any = ()) -> None:
        """Unless the "action", "observation" or "reward" is changed by these kinds alone."""
        crosses_copies = False
        for layer in _layers(self.env):
            crosses_copies |= _holds_copies(layer)
            is_allowed = isinstance(layer, but) and not crosses_copies
            if _changes(layer, side) and not is_allowed:
                raise ValueError(
                    f"{_name(self)} cannot wrap {_name(layer)}, which has already changed the "
                    f"{side}s; apply {_name(self)} first, or leave one of them out"
                )

    def cut_loose(self) -> Self:
        """A copy that has the three functions, but no environment."""
        loose = copy.copy(self)
        vars(loose).update(env=None, source=None, own=None, final_own=None, _cached_spec=None)
        return loose

    def action(self, action: Any, own: Any = None) -> Any:
        """The action for the environment inside."""
        return action

    def observation(self, observation: Any, own: Any = None) -> Any:
        """What becomes of an observation of the environment inside."""
        return observation

    def reward(self, reward: Any, info: Info, before: Array, after: Array, ended: Any) -> Any:
        """What becomes of a reward, between the case's own observations `before` and `after`."""
        return reward

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        seen, info = self.env.reset(seed=seed, options=options)
        self.own = self.source.own if self.source else seen
        return self.observation(seen, self.own), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        before = self.own
        seen, reward, ended, cut, info = self.env.step(self.action(action, before))
        self.own = own = self.source.own if self.source else seen
        reward = self.reward(reward, info, before, own, ended)
        return self.observation(seen, own), reward, ended, cut, info


class VectorForm(VectorWrapper):
    """Applies a `single` wrapper to all copies at once, and has its attributes."""

    def __init__(self, env: Any, single: RiverWrapper) -> None:
        super().__init__(env)
        self.single = single
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, env.num_envs)
        self.action_space = batch_space(single.action_space, env.num_envs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "single":
            raise AttributeError(name)
        return getattr(self.single, name)

    def __repr__(self) -> str:
        return f"<{_name(self.single)}, {self.env}>"

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        single, (seen, info) = self.single, self.env.reset(seed=seed, options=options)
        single.own = single.source.own if single.source else seen
        return single.observation(seen, single.own), info

    def step(self, actions: Any) -> tuple[Any, Any, Array, Array, Info]:
        single, before = self.single, self.single.own
        seen, rewards, ended, cut, info = self.env.step(single.action(actions, before))
        single.own = after = own = single.source.own if single.source else seen
        figures = info
        if "final_obs" in info:  # some copies show their next episode already
            figures = _with_final_figures(info)
            after = self._change_final_observations(info) if single.observes else own
        rewards = single.reward(rewards, figures, before, after, ended)
        for key in single.info_keys:
            info |= {key: figures[key], f"_{key}": np.ones_like(ended)}
            if final := info.get("final_info"):
                final |= {key: figures[key], f"_{key}": info["_final_info"]}
        return single.observation(seen, own), rewards, ended, cut, info

    def _change_final_observations(self, info: Info) -> Array:
        """Also gives each copy's own observation after this step, before any reset."""
        single, over = self.single, np.flatnonzero(info["_final_obs"])
        space = self.env.single_observation_space
        seen: Any = create_empty_array(space, len(over))
        seen = concatenate(space, info["final_obs"][over], seen)
        single.final_own = single.source.final_own if single.source else seen
        changed = iterate(self.observation_space, single.observation(seen, single.final_own))
        for member, observation in zip(over, changed, strict=True):
            info["final_obs"][member] = observation
        after: Array = single.own.copy(order="F")
        after[over] = single.final_own
        return after


def is_in_parts(reward: Any, ended: Any) -> bool:
    """Whether a reward has one axis more than its episodes, as behind `VectorReward`."""
    return getattr(reward, "ndim", 0) > getattr(ended, "ndim", 0)


def _with_final_figures(info: Info) -> Info:
    """The figures of the step that each copy has just made."""
    return {
        key: np.where(info["_final_info"], final.T, np.transpose(info.get(key, 0))).T
        for key, final in info["final_info"].items()
        if isinstance(final, np.ndarray)
    }


class _OneOf(gym.Env[Any, Any]):
    """Stands for each copy of a vector environment, while a wrapper is made for them all."""

    def __init__(self, envs: Any) -> None:
        self.envs = envs
        self.observation_space = envs.single_observation_space
        self.action_space = envs.single_action_space

    @property
    def unwrapped(self) -> Any:
        return self.envs.unwrapped


def _holds_copies(env: Any) -> bool:
    return isinstance(env, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)


def _layers(env: Any) -> Iterator[Any]:
    """An environment's wrappers from the outside in, and last the environment itself."""
    env = env.envs if isinstance(env, _OneOf) else env
    yield env.single if isinstance(env, VectorForm) else env
    if isinstance(env, gym.Wrapper | VectorWrapper):
        yield from _layers(env.env)
    elif _holds_copies(env):
        yield from _layers(first_copy(env))


def first_copy(envs: Any) -> Any:
    """Of Gymnasium's vector of single environments. A method brings it, even from a worker."""
    return envs.call("get_wrapper_attr", "step")[0].__self__


def _changes(layer: Any, side: str) -> bool:
    if side == "reward":
        return isinstance(layer, _REWARD_CHANGERS)
    space = f"single_{side}_space" if isinstance(layer, VectorEnv) else f"{side}_space"
    is_wrapper = isinstance(layer, gym.Wrapper | VectorWrapper)
    return is_wrapper and getattr(layer, space) != getattr(layer.env, space)


def _name(wrapper: Any) -> str:
    """As users call it."""
    return getattr(type(wrapper), "called", type(wrapper).__name__)

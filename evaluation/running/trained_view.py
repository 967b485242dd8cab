"""What stood between an agent and the river in training, so that it can be scored behind the same.

The wrappers are copied and cut loose from their environment. One whose effect cannot be repeated
from observations and actions alone is refused: it would be scored wrongly without a word.
"""

import copy
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from hydro_env import wrappers
from hydro_env.scaling import Scaling
from hydro_env.simulator.codec import Codec

Change = Callable[[Any], Any]
# These change neither what an agent sees nor what its action does.
_HARMLESS = {
    *("PassiveEnvChecker", "OrderEnforcing", "TimeLimit", "RecordEpisodeStatistics", "Monitor"),
    *("Autoreset", "RecordVideo", "RenderCollection", "HumanRendering", "NormalizeReward"),
    *("VectorReward", "ConstraintCost", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}
_PACKAGES = ("gymnasium", "stable_baselines3", "hydro_env")
ADVICE = "pass a function or an object with `act`, from the case's own observation to its action"


@dataclass
class View:
    """Changes to an observation from the river outward, and to an action in the same order.

    `spaces` are the observation's and the action's on the agent's side, and `codec` the river's.
    """

    observing: list[Change] = field(default_factory=list)
    acting: list[Change] = field(default_factory=list)
    spaces: tuple[Any, Any] | None = None
    codec: Codec | None = None
    is_normalised: bool = False

    def reset(self) -> None:
        for change in self.observing:
            if isinstance(change, _Stack):
                change.frames.clear()

    def observation(self, observation: Any) -> Any:
        for change in self.observing:
            observation = change(observation)
        return observation

    def action(self, action: Any) -> Any:
        for change in reversed(self.acting):
            action = change(action)
        return action

    def add_scaling(self, scaling: Scaling) -> None:
        self.observing.append(scaled := _Scaled(scaling))
        self.acting.append(scaled.action)
        self.spaces = scaling.observation_space, scaling.action_space

    def add_statistics(self, normaliser: Any) -> None:
        """Those of Stable-Baselines3's `VecNormalize`, as they stand now."""
        self.observing.append(_Normaliser(normaliser))
        self.is_normalised = True


class _Scaled:
    """What a scaled action means depends on the observation before it."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling

    def __call__(self, observation: Any) -> Any:
        self._seen = observation
        return self._scaling.observation(observation)

    def action(self, action: Any) -> Any:
        return self._scaling.action(action, self._seen)


class _Normaliser:
    """Keeps a `VecNormalize` as a table, since one without its environment cannot be pickled."""

    def __init__(self, normaliser: Any) -> None:
        kept = ("norm_obs", "norm_obs_keys", "obs_rms", "clip_obs", "epsilon")
        self._kind = type(normaliser)
        self._parts = copy.deepcopy({k: v for k, v in vars(normaliser).items() if k in kept})

    def __call__(self, observation: Any) -> Any:
        frozen = object.__new__(self._kind)
        vars(frozen).update(self._parts)
        return frozen.normalize_obs(observation)


class _Stack:
    """The latest observations, oldest first. `padding`, or else the first, fills the start."""

    def __init__(self, size: int, padding: Any, join: Callable[[list[Any]], Any]) -> None:
        self.frames: deque[Any] = deque(maxlen=size)
        self._size, self._padding, self._join = size, padding, join

    def __call__(self, observation: Any) -> Any:
        if not self.frames:
            self.frames.extend(
                [observation if self._padding is None else self._padding] * self._size
            )
        self.frames.append(observation)
        if isinstance(observation, dict):
            return {key: self._join([frame[key] for frame in self.frames]) for key in observation}
        return self._join(list(self.frames))


class _Absent(gym.Env[Any, Any]):
    """Stands where a copied wrapper's environment stood. It has the case, but no episode."""

    def __init__(self, inner: Any) -> None:
        self.observation_space, self.action_space = inner.observation_space, inner.action_space
        self.codec, self.case = inner.unwrapped.codec, inner.unwrapped.case

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a wrapper reads `{name}` of its training environment; {ADVICE}")


def view_of(env: Any) -> View:
    """From a Gymnasium environment of ours with its wrappers, or a Stable-Baselines3 `VecEnv`."""
    if isinstance(env, gym.Wrapper):
        view = view_of(env.env)
        _add_wrapper(view, env)
    elif hasattr(env, "venv"):
        view = view_of(env.venv)
        _add_vector_wrapper(view, env)
    elif isinstance(env, gym.vector.VectorWrapper):
        if not (isinstance(env, wrappers.ScaledVector) or _is_harmless(env)):
            raise ValueError(_cannot_repeat(env))
        view = view_of(env.env)
        if isinstance(env, wrappers.ScaledVector):
            view.add_scaling(env.scaling)
    elif isinstance(codec := vars(env).get("codec"), Codec):
        view = View(codec=codec)
    elif hasattr(env, "get_attr"):  # a bound method brings its environment, even from a worker
        return view_of(env.get_attr("step", [0])[0].__self__)
    else:
        raise ValueError(f"it was trained on a {type(env).__name__}, not on a hydro_env river")
    sides = ("observation_space", "action_space")
    is_batched = isinstance(env, gym.vector.VectorEnv)
    view.spaces = tuple(getattr(env, "single_" * is_batched + side) for side in sides)
    return view


def _is_harmless(wrapper: Any) -> bool:
    kind = type(wrapper)
    return kind.__name__ in _HARMLESS and kind.__module__.startswith(_PACKAGES)


def _cannot_repeat(wrapper: Any) -> str:
    return f"it was trained behind {type(wrapper).__name__}, which cannot be repeated; {ADVICE}"


def _is_plain(wrapper: Any, base: Any) -> bool:
    """Whether all that a wrapper does is in the one method that its base class calls."""
    kind = type(wrapper)
    return isinstance(wrapper, base) and kind.step is base.step and kind.reset is base.reset


def _add_wrapper(view: View, wrapper: Any) -> None:
    if isinstance(wrapper, wrappers.Scaled):
        view.add_scaling(wrapper.scaling)
    elif type(wrapper) is gym.wrappers.FrameStackObservation:
        padding = None if wrapper.padding_type == "reset" else wrapper.padding_value
        view.observing.append(_Stack(wrapper.stack_size, padding, np.stack))
    elif _is_plain(wrapper, gym.ObservationWrapper):
        view.observing.append(_cut_loose(wrapper).observation)
    elif _is_plain(wrapper, gym.ActionWrapper):
        view.acting.append(_cut_loose(wrapper).action)
    elif not (_is_plain(wrapper, gym.RewardWrapper) or _is_harmless(wrapper)):
        raise ValueError(_cannot_repeat(wrapper))


def _cut_loose(wrapper: Any) -> Any:
    loose = copy.copy(wrapper)
    loose.env = _Absent(wrapper.env)
    if isinstance(wrapper, gym.wrappers.NormalizeObservation):
        loose.obs_rms, loose.update_running_mean = copy.deepcopy(wrapper.obs_rms), False
    return loose


def _add_vector_wrapper(view: View, wrapper: Any) -> None:
    from stable_baselines3.common import vec_env

    if type(wrapper) is vec_env.VecNormalize:
        view.add_statistics(wrapper)
    elif type(wrapper) is vec_env.VecFrameStack:
        space, stacked = wrapper.venv.observation_space, wrapper.stacked_obs
        if (
            not isinstance(space, gym.spaces.Dict)
            and stacked.channels_first
            and len(space.shape or ()) > 1
        ):
            raise ValueError(_cannot_repeat(wrapper))
        zeros = _zeros(space)
        view.observing.append(_Stack(stacked.n_stack, zeros, _side_by_side))
    elif not _is_harmless(wrapper):
        raise ValueError(_cannot_repeat(wrapper))


def _side_by_side(frames: list[Any]) -> Any:
    return np.concatenate(frames, axis=-1)


def _zeros(space: Any) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: _zeros(part) for key, part in space.items()}
    return np.zeros(space.shape, space.dtype)

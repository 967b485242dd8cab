"""The native vector environment behind Stable-Baselines3's own interface."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from hydro_env.arrays import Array
from hydro_env.case import CaseLike
from hydro_env.envs.vector import RiverVectorEnv
from hydro_env.uncertainty.noise import fitting_keys
from policies.model.final_value import case_final_value


class RiverVecEnv(VecEnv):
    """Resets in the step that ends an episode. Infos are empty but for that step's.

    With `shaped`, each reward also holds the step's change in the final water value, and the last
    one no longer holds all of it. Every policy's score then moves by the same constant (Ng, Harada
    and Russell 1999), and a learner feels the cost of water as it uses it.
    """

    def __init__(
        self, case: CaseLike, n_envs: int, seed: int, shaped: bool, initial_fill: Any
    ) -> None:
        mode = AutoresetMode.DISABLED
        self.envs = RiverVectorEnv(n_envs, case, autoreset_mode=mode, initial_fill=initial_fill)
        super().__init__(n_envs, self.envs.single_observation_space, self.envs.single_action_space)
        self._final = case_final_value(self.envs.codec.layout) if shaped else None
        self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """The next reset starts training episodes, which no comparison scores."""
        if seed is not None:
            self._keys: list[int] | None = fitting_keys(seed, self.num_envs).tolist()
        return self._keys or [None] * self.num_envs

    def reset(self) -> Array:
        if any(options != self._options[0] for options in self._options):
            raise ValueError("reset options must be the same for every environment")
        observations, _ = self.envs.reset(seed=self._keys, options=self._options[0])
        self._keys, self._returns, self._steps = None, np.zeros(self.num_envs), 0
        self._reset_options()
        self._held = self._worth(observations)
        return np.ascontiguousarray(observations)

    def _worth(self, observations: Array) -> Array | float:
        return self._final.value(self.envs.codec.split(observations)[0]) if self._final else 0.0

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, ended, _, _ = self.envs.step(self._actions)
        self._returns, self._steps = self._returns + rewards, self._steps + 1
        held, self._held = self._held, 0.0 if ended[0] else self._worth(observations)
        rewards = rewards + self.envs.case.discount * self._held - held
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended[0]:  # episodes are equally long, so all end together
            for info, last, total in zip(infos, observations, self._returns.tolist(), strict=True):
                info |= {"terminal_observation": last, "TimeLimit.truncated": False}
                info["episode"] = {"r": total, "l": self._steps}
            observations = self.reset()
        return np.ascontiguousarray(observations), rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self._check_all(indices)
        setattr(self.envs, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        self._check_all(indices)
        return [getattr(self.envs, method_name)(*args, **kwargs)] * self.num_envs

    def _check_all(self, indices: Any) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the environments are one object, so this must apply to all of them")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """Episodes are reported as Stable-Baselines3's Monitor would."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

"""The native vector environment behind Stable-Baselines3's interface, and as `agents.py` uses it.

Only this module needs Stable-Baselines3 to be imported.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector.utils import iterate
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from hydro_env.arrays import Array
from hydro_env.envs.scaling import usual_reward
from hydro_env.simulator.episodes import acting
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.noise import fitting_keys
from policies.core.base import Policy
from policies.model.final_value import WaterValues, case_final_value
from policies.networks.encoding import Weights, scaled_inputs


class RiverVecEnv(VecEnv):
    """Resets in the step that ends an episode. Infos are empty but for that step's.

    With `shaped`, each reward also holds the step's change in the final water value, and the last
    one no longer holds all of it. Every policy's score then moves by the same constant (Ng, Harada
    and Russell 1999), and a learner feels the cost of water as it uses it. An episode's
    return is reported in the case's own rewards, however they are shaped or scaled.
    """

    def __init__(self, envs: Any, seed: int, shaped: bool) -> None:
        """`envs` is the native vector environment without automatic resets, perhaps wrapped."""
        self.envs, self.river = envs, envs.unwrapped
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self._final = case_final_value(self.river.codec.layout) if shaped else None
        self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """The next reset starts training episodes, which no comparison scores."""
        if seed is not None:
            keys = fitting_keys(seed, self.num_envs // self.river.group)
            self._keys: list[int] | None = keys.repeat(self.river.group).tolist()
        return self._keys or [None] * self.num_envs

    def reset(self) -> Any:
        if any(options != self._options[0] for options in self._options):
            raise ValueError("reset options must be the same for every environment")
        observations, _ = self.envs.reset(seed=self._keys, options=self._options[0])
        self._keys, self._returns, self._steps = None, np.zeros(self.num_envs), 0
        self._reset_options()
        self._held = self._worth()
        return _by_episode(observations)

    def _worth(self) -> Array | float:
        if not self._final:
            return 0.0
        return self._final.value(self.river.codec.split(self.river.observe())[0])

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, ended, _, _ = self.envs.step(self._actions)
        self._returns, self._steps = self._returns + self.river.own_rewards, self._steps + 1
        if self._final:
            held, self._held = self._held, 0.0 if ended[0] else self._worth()
            rewards = rewards + self.river.case.discount * self._held - held
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended[0]:  # episodes are equally long, so all end together
            finals = iterate(self.envs.observation_space, observations)
            for info, last, total in zip(infos, finals, self._returns.tolist(), strict=True):
                info |= {"terminal_observation": last, "TimeLimit.truncated": False}
                info["episode"] = {"r": total, "l": self._steps}
            observations = self.reset()
        return _by_episode(observations), rewards.astype(np.float32), ended, infos

    def close(self) -> None:
        self.envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        holder = self.envs if hasattr(self.envs, attr_name) else self.river
        return [getattr(holder, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self._check_all(indices)
        setattr(self.river, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any
    ) -> list[Any]:
        self._check_all(indices)
        return [self.get_attr(method_name)[0](*args, **kwargs)] * self.num_envs

    def _check_all(self, indices: Any) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the environments are one object, so this must apply to all of them")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """Episodes are reported as Stable-Baselines3's Monitor would."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]


def _by_episode(observations: Any) -> Any:
    """Each episode's entries side by side, as PyTorch likes them."""
    if isinstance(observations, dict):
        return {key: _by_episode(values) for key, values in observations.items()}
    return np.ascontiguousarray(observations)


class Corrections(VecEnvWrapper):
    """Gives a network's inputs, and takes the `outputs` by which it corrects a rule.

    Each reward also holds the step's change in a potential W on the stored water:

        shaped reward = reward + W_t(next state) - W_t-1(state) / discount

    With the season's water values as W, a learner feels at once what the water that it uses was
    worth. The rule's own shaped reward on the same inflows is then taken off, as a baseline.
    Neither changes which policy is best. Beyond a usual reward, the rest counts by its logarithm,
    lest a flood drown a batch.
    """

    def __init__(
        self,
        plain: RiverVecEnv,
        rule: Policy,
        scaling: Weights,
        values: WaterValues,
        outputs: Box,
        to_actions: Callable[[Array, Array], Array],
    ) -> None:
        self._codec, self._rule, self._scaling, self._values = rule.codec, rule, scaling, values
        self._plain, self._to_actions, self._usual = plain, to_actions, usual_reward(rule.codec)
        super().__init__(plain, Box(-np.inf, np.inf, scaling["means"].shape, np.float32), outputs)

    def reset(self) -> Array:
        return self._begin(self.venv.reset())

    def _begin(self, observations: Any) -> Array:
        """The rule gets copies of the episodes that have just started."""
        self._shadow = self._plain.river.copy_of_episodes()
        self._lead: Array | float = 0.0  # by which the learner's potential is above the rule's
        return self._observe(observations)

    def _observe(self, observations: Any) -> Array:
        self._observations, now = observations, self._shadow
        inputs = scaled_inputs(self._codec, self._scaling, observations, now.step, now.timeline)
        return inputs.T.astype(np.float32, order="C")

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(self._to_actions(actions, self._observations))

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, ended, infos = self.venv.step_wait()
        shadow = self._shadow
        gains = rewards - shadow.advance(acting(self._rule.act)(shadow))[REWARD]
        gains -= self._lead / self._codec.case.discount
        if ended[0]:
            for info in infos:
                del info["terminal_observation"]  # nothing follows an episode's end
        else:
            potential = self._values.after(shadow.step - 1).value
            self._lead = potential(self._codec.split(observations)[0]) - potential(shadow.state.T)
            gains += self._lead
        inputs = self._begin(observations) if ended[0] else self._observe(observations)
        return inputs, np.arcsinh(gains / self._usual).astype(np.float32), ended, infos

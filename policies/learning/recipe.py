"""The environment on which `ppo` and `sac` train, the same for every case.

It gives the inputs of `features.py`, and takes corrections to a rule (`correction.py`). Each
reward also holds the step's change in a potential W on the stored water:

    shaped reward = reward + W_t(next state) - W_t-1(state) / discount

W is the "planned" water value of the season, so a learner feels at once what the water that it uses
was worth (Ng, Harada and Russell 1999). The rule's own shaped reward on the same inflows is then
taken off, and with it the inflows' luck. Neither changes which policy is best.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnvWrapper

from hydro_env.arrays import Array
from hydro_env.envs.scaling import usual_reward
from hydro_env.simulator.layout import REWARD
from policies.core.base import Policy
from policies.learning.adapter import RiverVecEnv
from policies.learning.correction import WIDEST, corrected
from policies.learning.features import scaled_inputs
from policies.learning.learner import Weights
from policies.model.final_value import WaterValues

_FAR = 1.0  # usual rewards, beyond which one counts by its logarithm, lest a flood drown a batch


class Recipe(VecEnvWrapper):
    def __init__(
        self, plain: RiverVecEnv, rule: Policy, scaling: Weights, values: WaterValues
    ) -> None:
        self._codec, self._rule, self._scaling, self._values = rule.codec, rule, scaling, values
        self._plain = plain
        self._far = _FAR * usual_reward(self._codec)
        inputs = Box(-np.inf, np.inf, scaling["means"].shape, np.float32)
        outputs = Box(-WIDEST, WIDEST, (len(self._codec.controls),), np.float32)
        super().__init__(plain, inputs, outputs)

    def reset(self) -> Array:
        return self._begin(self.venv.reset())

    def _begin(self, observations: Any) -> Array:
        """The rule gets copies of the episodes that have just started."""
        self._shadow = self._plain.envs.copy_of_episodes()
        self._lead: Array | float = 0.0  # by which the learner's potential is above the rule's
        return self._observe(observations)

    def _observe(self, observations: Any) -> Array:
        self._observations = observations
        inputs = scaled_inputs(self._codec, self._scaling, observations)
        return inputs.T.astype(np.float32, order="C")

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(corrected(self._rule, actions, self._observations))

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, ended, infos = self.venv.step_wait()
        shadow, actions = self._shadow, self._rule.act(self._shadow.observe())
        gains = rewards - shadow.advance(self._codec.requests(actions, actions.shape))[REWARD]
        gains -= self._lead / self._codec.case.discount
        if ended[0]:
            for info in infos:
                del info["terminal_observation"]  # nothing follows an episode's end
        else:
            potential = self._values.after(shadow.step - 1).value
            self._lead = potential(self._codec.split(observations)[0]) - potential(shadow.state.T)
            gains += self._lead
        inputs = self._begin(observations) if ended[0] else self._observe(observations)
        return inputs, np.arcsinh(gains / self._far).astype(np.float32), ended, infos

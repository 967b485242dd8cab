"""PPO and SAC. Stable-Baselines3 trains them; they then act, save and load without it.

An agent's output is a correction to the tuned operating rule (Silver and others 2018):

    setting = the rule's setting + usual flow * (output - its first 0.05 either way)

From nothing, PPO hardly finds what the rule has from the start: the exact flow that meets a demand,
and the large one that makes room for a flood. A small output leaves the rule's setting as it is.
An agent whose weights hold no `rule` gives the action itself.
"""

import importlib.util
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.case import CaseLike
from hydro_env.envs.scaling import usual_settings
from hydro_env.envs.vector import RiverVectorEnv
from hydro_env.memory import check_memory
from hydro_env.simulator.launcher import Launcher
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.noise import fitting_keys
from hydro_env.wrappers import Scaled
from policies.core.base import UnsuitableCaseError
from policies.core.fitting import Report, listening
from policies.core.settings import with_settings
from policies.networks.encoding import Weights, scaled_inputs, scaling_for
from policies.networks.layers import dense
from policies.networks.learner import CHECKPOINTS, Checkpoint, Learner
from policies.rules import OperatingRule
from policies.rules.tuning import GENERATIONS
from policies.values.terminal import plan_water_values

if TYPE_CHECKING:
    from policies.learning.differentiable import DifferentiableRiver

_HORIZON, _ROLLOUT, _LEAST_ROLLOUT_STEPS, _BATCHES = 20, 12_000, 16, 16
_STEPS, _SAC_ENVS = 1_000_000, 160
_STEPS_PER_GENERATION = 4000  # so that a short training also tunes its rule briefly
_WIDEST, _IDLE = 2.0, 0.05  # of a correction, in usual flows


def require_rl() -> None:
    if importlib.util.find_spec("stable_baselines3") is None:
        raise UnsuitableCaseError('it needs Stable-Baselines3: pip install "hydro-env[rl]"')


def make_vec_env(
    case: CaseLike,
    n_envs: int = 256,
    seed: int = 0,
    *,
    shaped: bool = False,
    scaled: bool = False,
    wrappers: Sequence[Callable[[Any], Any]] = (),
    **options: Any,
) -> Any:
    """A Stable-Baselines3 `VecEnv` on the native vector environment, for training.

    Args:
        shaped: Whether to spread the final water value over the steps. No policy gains by that.
        scaled: Whether to put it behind `hydro_env.wrappers.scaled`, which shapes rewards too.
        wrappers: To apply after that, in order, such as `hydro_env.wrappers.ScheduleObservations`.
        options: The vector environment's `initial_fill`, `inflow_scale`, `shift_days` and `group`.
    """
    require_rl()
    from policies.learning.vec_env import RiverVecEnv

    envs: Any = RiverVectorEnv(n_envs, case, None, AutoresetMode.DISABLED, **options)
    for wrapper in [Scaled] * scaled + list(wrappers):
        envs = wrapper(envs)
    if hasattr(envs, "reward_space"):
        raise ValueError("Stable-Baselines3 takes one reward: leave VectorReward out")
    return RiverVecEnv(envs, seed, shaped and not getattr(envs, "scaling", None))


def make_differentiable(case: CaseLike, num_envs: int = 64, **ranges: Any) -> "DifferentiableRiver":
    """A batch of episodes for PyTorch, whose rewards carry gradients back to the actions.

    Args:
        ranges: The environment's `initial_fill`, `inflow_scale` and `shift_days`.
    """
    if importlib.util.find_spec("torch") is None:
        raise ValueError('this needs PyTorch: pip install "hydro-env[rl]"')
    from policies.learning.differentiable import DifferentiableRiver

    return DifferentiableRiver(case, num_envs, **ranges)


@with_settings
class Agent(Learner):
    """Trains on `vec_env.Corrections`, with normalised rewards.

    Args:
        steps: The environment steps of training. For `ppo`, by default a million.
        envs: The episodes that run side by side. By default 160 for `sac`, and for `ppo` as many as
            make a rollout of 12,000 steps.
        layers: The sizes of the hidden layers, of the actor and the critic.
        learning_rate: At the start. It falls evenly to zero.
        initial_fill: Train from random storages, between these shares of the live storage.
        horizon: About how many steps ahead the learner counts rewards; the water values stand for
            the rest. By default 20.
    """

    _is_squashed: ClassVar[bool]
    steps: int | None = Field(default=None, ge=1)
    envs: int | None = Field(default=None, ge=1, le=65_536)
    layers: tuple[Annotated[int, Field(ge=1, le=4096)], ...] = Field(default=(64, 64), min_length=1)
    learning_rate: float = Field(default=1e-3, gt=0)
    initial_fill: tuple[float, float] | None = None
    horizon: float | None = Field(default=None, ge=1)

    @property
    def _steps(self) -> int:
        return self.steps or _STEPS

    @property
    def _envs(self) -> int:
        per_batch = _ROLLOUT // self.case.calendar.steps // _BATCHES
        return self.envs or _BATCHES * min(max(per_batch, 1), 16)

    @abstractmethod
    def _algorithm(self, envs: Any, **options: Any) -> tuple[Any, list[Any]]:
        """Stable-Baselines3's model, and the modules of its actor in order."""

    @abstractmethod
    def _transitions(self) -> tuple[int, int]:
        """How many transitions the algorithm stores, and how many it learns from at once."""

    def shorter_fit(self, share: float) -> dict[str, Any]:
        return {"steps": math.ceil(share * self._steps)}

    def _check_memory(self) -> None:
        inputs, controls = self.codec.observation_space().shape[0], len(self.codec.controls)
        widths = [inputs, *self.layers, controls]
        weights = sum(a * b for a, b in itertools.pairwise(widths))
        stored, batch = self._transitions()
        # Up to five networks with their gradients and Adam's moments, and the actor's checkpoints.
        networks = (8 + CHECKPOINTS) * weights + 3 * batch * sum(widths)
        check_memory(
            networks + stored * (inputs + controls + 4),
            f"training {weights:,} weights in {self._envs:,} environments",
            "lower envs or layers",
        )

    def _train(self, checkpoint: Checkpoint, report: Report) -> None:
        require_rl()
        self._check_memory()
        plain = make_vec_env(self.case, self._envs, self.seed, initial_fill=self.initial_fill)
        scaling = scaling_for(Launcher(self.case).launch(fitting_keys(self.seed, 256))[0])
        generations = min(math.ceil(self._steps / _STEPS_PER_GENERATION), GENERATIONS)
        with listening(lambda share: None):
            self._rule = OperatingRule(tune=True, generations=generations).fit(self.case, self.seed)
        scaling["rule"] = self._rule.to_arrays()["parameters"]
        gamma = self.case.discount * (1 - 1 / (self.horizon or _HORIZON))
        import torch
        from stable_baselines3.common.logger import Logger
        from stable_baselines3.common.vec_env import VecNormalize

        from policies.learning.vec_env import Corrections

        values = plan_water_values(self.codec, self.seed, 0)
        outputs = Box(-_WIDEST, _WIDEST, (len(self.codec.controls),), np.float32)
        shaped = Corrections(plain, self._rule, scaling, values, outputs, self._corrected)
        envs = VecNormalize(shaped, norm_obs=False, gamma=gamma, clip_reward=np.inf)
        rate, done = self.learning_rate, 0

        def save(steps: int) -> None:
            weights = dict(scaling)
            for index, layer in enumerate(part for part in actor if hasattr(part, "weight")):
                joined = torch.column_stack([layer.bias, layer.weight])
                weights[f"layer_{index}"] = joined.detach().numpy().astype(float)
            checkpoint(steps, weights)

        def on_step(*_: Any) -> bool:
            nonlocal done
            report(min(model.num_timesteps / self._steps, 1))
            if done < CHECKPOINTS and model.num_timesteps * CHECKPOINTS >= done * self._steps:
                done = model.num_timesteps * CHECKPOINTS // self._steps + 1
                save(model.num_timesteps)
            return True

        threads = torch.get_num_threads()
        torch.set_num_threads(1)  # no slower for such small networks, and the same on any machine
        try:
            model, actor = self._algorithm(
                envs,
                learning_rate=lambda left: rate * max(left, 0),
                gamma=gamma,
                seed=self.seed % 2**32,
                device="cpu",
            )
            model.set_logger(Logger(None, []))
            save(model.learn(self._steps, on_step).num_timesteps)
        finally:
            torch.set_num_threads(threads)

    def _apply(self, weights: Weights, observations: Array, step: int, timeline: Timeline) -> Array:
        values = scaled_inputs(self.codec, weights, observations, step, timeline)
        for index in range(len(self.layers)):
            values = dense(weights[f"layer_{index}"], values)
            values = np.maximum(values, 0) if self._is_squashed else np.tanh(values)
        outputs = dense(weights[f"layer_{len(self.layers)}"], values).T
        if "rule" not in weights:
            return np.tanh(outputs) if self._is_squashed else np.clip(outputs, -1, 1)
        outputs = _WIDEST * np.tanh(outputs) if self._is_squashed else outputs
        return self._corrected(outputs, observations)

    def _corrected(self, outputs: Array, observations: Array) -> Array:
        """The actions for outputs (episodes, controls)."""
        codec, outputs = self.codec, np.clip(outputs.astype(float), -_WIDEST, _WIDEST)
        moves = usual_settings(codec) * (outputs - outputs.clip(-_IDLE, _IDLE))
        settings, (least, _, most) = (
            codec.from_action(self._rule.act(observations)),
            codec.action_scale,
        )
        return codec.to_action(np.clip(settings + moves, least, most))

    def from_arrays(self, arrays: Weights) -> None:
        super().from_arrays(arrays)
        if "rule" in arrays:
            self._rule = OperatingRule()
            self._rule.restore(self.case, self.seed, {"parameters": arrays["rule"]})


@with_settings
class PPO(Agent):
    """Proximal policy optimisation. See `Agent` for the settings."""

    _is_squashed: ClassVar[bool] = False
    envs: int | None = Field(default=None, ge=2, le=65_536)

    def _transitions(self) -> tuple[int, int]:
        """A rollout holds whole episodes: one of a single season would unlearn the others."""
        steps = self.case.calendar.steps
        stored = self._envs * steps * math.ceil(_LEAST_ROLLOUT_STEPS / steps)
        batches = max(n for n in range(1, _BATCHES + 1) if not stored % n and stored > n)
        return stored, stored // batches

    def _algorithm(self, envs: Any, **options: Any) -> tuple[Any, list[Any]]:
        import stable_baselines3

        stored, batch = self._transitions()
        model = stable_baselines3.PPO(
            "MlpPolicy",
            envs,
            n_steps=stored // self._envs,
            batch_size=batch,
            n_epochs=5,
            gae_lambda=0.9,
            policy_kwargs={"net_arch": list(self.layers), "log_std_init": -2.3},
            **options,
        )
        return model, [*model.policy.mlp_extractor.policy_net, model.policy.action_net]


@with_settings
class SAC(Agent):
    """Soft actor-critic. See `Agent` for the settings."""

    _is_squashed: ClassVar[bool] = True
    steps: int | None = Field(default=500_000, ge=1)

    @property
    def _envs(self) -> int:
        return self.envs or _SAC_ENVS

    def _transitions(self) -> tuple[int, int]:
        return min(self._steps, 1_000_000) + self._envs, 256

    def _algorithm(self, envs: Any, **options: Any) -> tuple[Any, list[Any]]:
        import stable_baselines3

        stored, batch = self._transitions()
        model = stable_baselines3.SAC(
            "MlpPolicy",
            envs,
            buffer_size=stored,
            batch_size=batch,
            learning_starts=0,  # its steps before that would be uniform over the whole range
            tau=0.02,
            ent_coef="auto_0.02",
            target_entropy=-2.0 * len(self.codec.controls),
            policy_kwargs={"net_arch": list(self.layers)},
            **options,
        )
        actor: Any = model.actor
        for layer, bias in ((actor.mu, 0.0), (actor.log_std, -3.0)):
            layer.weight.data.zero_()  # so that it starts as the rule, with a little noise
            layer.bias.data.fill_(bias)
        return model, [*actor.latent_pi, actor.mu]

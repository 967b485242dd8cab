"""The simulator as a differentiable function for PyTorch. Only this module needs torch itself.

Forwards, a step is the simulator's own. Backwards, it has the derivatives that `gradient` uses.
"""

from typing import Any

import numpy as np
import torch

from hydro_env.case import CaseLike
from hydro_env.simulator.clock import clock_size
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.noise import keys_of
from policies.networks.slopes import lowest_actions, slopes_of_step


class DifferentiableRiver:
    """A batch of episodes, whose rewards and observations carry gradients back to the actions.

    It gives what the vector environment gives for the same seed and actions, as float64 tensors.

    Attributes:
        state: The river's (episodes, entries), in hm3 and m3/s.
    """

    def __init__(self, case: CaseLike, num_envs: int, **ranges: Any) -> None:
        if not isinstance(num_envs, int) or num_envs < 1:
            raise ValueError(f"num_envs must be a whole number, at least 1, not {num_envs!r}")
        self._launcher, self.num_envs = Launcher(case, **ranges), num_envs
        self.case, self.codec = self._launcher.case, self._launcher.codec
        if self._launcher.record:
            raise ValueError("a record's years have their own calendars: use case.without_source()")
        self._episodes: Episodes | None = None

    def reset(self, seed: int) -> torch.Tensor:
        """Start the episodes of the seeds from `seed` on, and return their observations."""
        (self._episodes,) = self._launcher.launch(keys_of(range(seed, seed + self.num_envs)))
        self.state = torch.tensor(self._episodes.state.T)
        return self._observe(self._episodes)

    def step(self, actions: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, bool]:
        """The observations, the rewards, and whether the episodes have ended."""
        self.state, rewards = self.transition(self.state, actions)
        assert self._episodes
        self._episodes.step += 1
        return self._observe(self._episodes), rewards, self._episodes.finished

    def transition(
        self, states: torch.Tensor, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """The present step as a pure function: the next states, and the rewards."""
        if self._episodes is None or self._episodes.finished:
            raise ValueError("call reset() before the first step, and after the episodes' end")
        if states.shape != self.state.shape:
            raise ValueError(f"the states must have shape {tuple(self.state.shape)}")
        step: Any = _Step.apply
        after, rewards = step(self._episodes, states.double(), actions.double())
        return after, rewards

    def _observe(self, episodes: Episodes) -> torch.Tensor:
        observations = torch.tensor(episodes.observe(), dtype=torch.float64)
        first, units = clock_size(episodes.timeline.step), torch.tensor(self.codec.state_units)
        observations[:, first : first + len(units)] = self.state / units
        return observations


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, episodes: Episodes, states: torch.Tensor, actions: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        codec, step, given = episodes.codec, episodes.step, actions.detach().numpy().copy()
        before = states.detach().numpy().T.copy()
        requests = codec.requests(given, (len(states), len(codec.controls)))
        after, realisation = before.copy(), episodes.realisations[step + 1]
        rewards = episodes.simulator.step(step, after, realisation, requests)[REWARD]
        context.point = episodes, step, before, given.T.copy()
        return torch.tensor(after.T), torch.tensor(rewards)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *slopes: torch.Tensor) -> tuple[None, torch.Tensor, torch.Tensor]:
        episodes, step, states, given = context.point
        actions = np.clip(given, lowest_actions(episodes.codec)[:, None], 1)
        worth, weights = (slope.numpy().T.copy() for slope in slopes)
        no_band = np.full_like(actions, -1.0)
        by_state, by_action = slopes_of_step(
            episodes, step, states, actions, no_band, worth, weights
        )
        return None, torch.tensor(by_state.T), torch.tensor((by_action * (actions == given)).T)

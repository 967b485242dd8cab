"""Calling a policy step by step, timed and within any time limit."""

import time
from collections.abc import Callable
from typing import Any

from evaluation.results.metrics import Tally
from evaluation.running.deadline import OutOfTimeError, within
from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Episodes, Future
from policies.core.base import Clairvoyant, Policy


class Player:
    """A policy at work. `seconds` adds up the time that it has taken."""

    requests: Array  # those of the latest step: (controls, episodes)

    def __init__(self, policy: Policy, time_limit: float | None) -> None:
        self.policy, self.time_limit, self.seconds = policy, time_limit, 0.0

    def reset(self, episodes: int) -> None:
        self._timed(episodes, self.policy.reset)

    def foresee(self, future: Future) -> None:
        assert isinstance(self.policy, Clairvoyant)
        self._timed(future.timeline.steps, self.policy.foresee, future)

    def step(self, episodes: Episodes, tally: Tally) -> Array:
        """Decide and simulate the next step, tally it, and return its results (rows, episodes)."""
        count, controls, step = len(episodes.members), len(episodes.codec.controls), episodes.step
        observations = episodes.observe()
        if not self.policy.acts_on_batches:
            observations = observations[0]
        action = self._timed(count, self.policy.act, observations)
        shape = (*observations.shape[:-1], controls)
        self.requests = episodes.codec.requests(action, shape)
        results = episodes.advance(self.requests)
        tally.add(step, results)
        return results

    @property
    def counts(self) -> dict[str, int]:
        """What the policy has counted since its reset, such as its fallbacks."""
        return {} if self.policy.acts_on_batches else self.policy.counts

    @property
    def bound(self) -> float | None:
        return self.policy.bound if isinstance(self.policy, Clairvoyant) else None

    def _timed(self, decisions: int, call: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        seconds = None if self.time_limit is None else self.time_limit * decisions
        try:
            answer = within(seconds, call, *arguments)
        except OutOfTimeError:
            raise TimeoutError(f"no answer within the time limit of {seconds:g} s") from None
        self.seconds += time.perf_counter() - began
        return answer

"""What learners share: a learning curve on common episodes, and the choice of a checkpoint."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.noise import keys_of
from policies.core.base import Policy, moments
from policies.core.fitting import Report, on_one_thread, reporting
from policies.core.sampling import WetYears
from policies.networks.encoding import Weights

if TYPE_CHECKING:
    import pandas as pd

Checkpoint = Callable[[int, Weights], None]  # takes the steps of training so far, and the weights
CHECKPOINTS = 20
_FINALISTS = 4  # of the checkpoints, which all meet a quarter of the finalists' episodes
_POOLED = 12  # for each judging episode


def curve_seeds(case: Case) -> range:
    """The episodes of every learning curve. No learner trains on them, and no run scores them."""
    return range(2**61, 2**61 + (8 if case.grid else 200))


def is_checkpoint(done: int, total: int) -> bool:
    """Whether a checkpoint falls due after so many of the rounds of training."""
    return done == 1 or (done * CHECKPOINTS) % total < CHECKPOINTS


class Learner(Policy):
    """A function of the observation alone, with learned weights.

    It keeps the checkpoint of training that is best on further episodes, which hold rare floods
    and droughts and are weighted back.
    """

    acts_on_batches: ClassVar[bool] = True

    def prepare(self) -> None:
        launcher, saved, curve = Launcher(self.case), list[Weights](), []
        shown = keys_of(curve_seeds(self.case))

        def checkpoint(steps: int, weights: Weights) -> None:
            saved.append(weights)
            curve.append((steps, self._scores(weights, launcher.launch(shown)[0]).mean()))

        with reporting(f"training {type(self).__name__}") as report, on_one_thread():
            self._train(checkpoint, report)
        # The finalists meet a tenth as many episodes as training took, from a seed of their own.
        trained_episodes = curve[-1][0] // self.case.calendar.steps
        count = min(20 * len(shown), 1 + trained_episodes // 10)
        pool = WetYears(self.case.process(), self.seed + 2**32, _POOLED * count, droughts=True)
        random, finalists = np.random.default_rng(self.seed), saved[::-1]  # a tie keeps the later
        for size, kept in ((1 + count // 4, _FINALISTS), (count, 1)):
            keys, chances = pool.sample(size, random)
            means = [self._scores(own, launcher.launch(keys)[0]) @ chances for own in finalists]
            finalists = [finalists[i] for i in np.argsort(np.negative(means), kind="stable")[:kept]]
        self.from_arrays(finalists[0] | {"curve": np.array(curve)})

    def _with(self, weights: Weights) -> Self:
        """A copy that acts by these weights. It has no learning curve of its own."""
        other = copy.copy(self)
        other.from_arrays(weights | {"curve": np.zeros((0, 2))})
        return other

    @abstractmethod
    def _train(self, checkpoint: Checkpoint, report: Report) -> None: ...

    @abstractmethod
    def _apply(self, weights: Weights, observations: Array, step: int, timeline: Timeline) -> Array:
        """The actions for a batch of observations that stand at one step."""

    def _scores(self, weights: Weights, episodes: Episodes) -> Array:
        return episodes.scores(partial(self._requests, weights))

    def _requests(self, weights: Weights, now: Episodes) -> Array:
        actions = self._apply(weights, now.observe(), now.step, now.timeline)
        return self.codec.requests(actions, actions.shape)

    @property
    def learning_curve(self) -> "pd.DataFrame":
        """The mean `score` on 200 episodes, after so many `steps` of training."""
        import pandas as pd

        steps, scores = self._weights["curve"].T
        return pd.DataFrame({"steps": steps.astype(int), "score": scores})

    def to_arrays(self) -> Weights:
        return self._weights

    def from_arrays(self, arrays: Weights) -> None:
        self._weights = arrays

    def act(self, observation: Array) -> Array:
        self.codec.split(observation)
        batch = np.atleast_2d(observation)
        actions = np.empty((len(batch), len(self.codec.controls)), np.float32)
        for rows, step, timeline in moments(self.codec, batch):
            actions[rows] = self._apply(self._weights, batch[rows], step, timeline)
        return actions if np.ndim(observation) == 2 else actions[0]

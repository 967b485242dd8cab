"""The `gradient` policy: its network, and the loop that trains it.

    action = g(network(x) + B x)

The inputs x are those of `features.py`, and g is the map of `pauses.py`. Each iteration plays a
batch of episodes, and moves the weights along the gradient of its score (`backpropagation.py`).
"""

import itertools
import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.memory import check_memory
from hydro_env.simulator.launcher import Launcher
from policies.core.fitting import Report
from policies.core.sampling import WetYears
from policies.core.settings import with_settings
from policies.learning.features import scaled_inputs, scaling_for
from policies.learning.gradient.backpropagation import gradient
from policies.learning.layers import dense
from policies.learning.learner import CHECKPOINTS, Learner, Weights
from policies.learning.pauses import to_actions
from policies.values.network import Descent

_STEPS, _FEWEST_ITERATIONS, _MOST_ITERATIONS = 400_000, 100, 4500  # steps of all iterations


@with_settings
class Gradient(Learner):
    """A network that is trained by gradients through whole episodes of the simulator. No torch.

    Args:
        iterations: The batches of training. By default 4,500, or fewer for long episodes.
        effort: A multiple of that default.
        episodes: In each batch. They hold more floods than their share, and are weighted back.
        layers: The sizes of the hidden layers.
        learning_rate: At its height. It then falls to zero along a cosine.
    """

    iterations: int | None = Field(default=None, ge=1)
    effort: float | None = Field(default=None, gt=0, le=1000)
    episodes: int = Field(default=64, ge=1, le=65_536)
    layers: tuple[Annotated[int, Field(ge=1, le=1024)], ...] = Field(default=(64, 64), min_length=1)
    learning_rate: float = Field(default=5e-3, gt=0)

    def shorter_fit(self, share: float) -> dict[str, Any]:
        if self.iterations:
            return {"iterations": math.ceil(share * self.iterations)}
        return {"effort": share * (self.effort or 1)}

    @property
    def _iterations(self) -> int:
        usual = np.clip(_STEPS // self.case.calendar.steps, _FEWEST_ITERATIONS, _MOST_ITERATIONS)
        return self.iterations or math.ceil(usual * (self.effort or 1))

    def _train(self, checkpoint: Callable[[int, Weights], None], report: Report) -> None:
        launcher, random = Launcher(self.case), np.random.default_rng(self.seed)
        self._check_memory(launcher)
        process = self.case.process()
        pool = WetYears(process, self.seed, max(self._iterations * self.episodes, 256))
        scaling = scaling_for(launcher.launch(pool.sample(256, random)[0])[0])
        self._scale_ponds(scaling["factors"])
        matrices = self._first_matrices(len(scaling["means"]), random)
        descent = Descent(matrices, self._iterations, self.learning_rate)
        for done in range(1, self._iterations + 1):
            keys, weights = pool.sample(self.episodes, random)
            descent.step(gradient(matrices, scaling, launcher.launch(keys)[0], weights)[1])
            report(done / self._iterations)
            if done == 1 or (done * CHECKPOINTS) % self._iterations < CHECKPOINTS:
                named = {f"layer_{index}": m.astype(float) for index, m in enumerate(matrices)}
                checkpoint(done * self.episodes * self.case.calendar.steps, scaling | named)

    def _check_memory(self, launcher: Launcher) -> None:
        """A batch keeps every layer of every step, and probes each state and action."""
        layout, widths = self.codec.layout, sum(self.layers) + 2 * len(self.codec.units) + 50
        probes = (1 + layout.state_size + 2 * len(layout.controls)) * 2 * layout.result_size
        own = 2 * self.case.calendar.steps * widths + probes
        by_step = self.case.calendar.steps * max(self.layers) ** 2
        what = f"training on {self.episodes:,} episodes of {self.case.calendar.steps:,} steps"
        check_memory(self.episodes * own + by_step, what, "lower episodes or layers")

    def _scale_ponds(self, factors: Array) -> None:
        """Measure a pond's storage in the water that passes it in a step, not in its own size.

        Otherwise a small weight releases many times what the pond holds. Its level then swings
        ever wider, and the gradient through time explodes.
        """
        to_hm3 = self.codec.simulator().tables.steps["hm3_per_m3s"].mean()
        for row, lake in enumerate(self.codec.layout.lakes):
            if passing := to_hm3 * self.codec.mean_outflow_m3s(lake):
                factors[row] = min(factors[row], 1 / passing)

    def _first_matrices(self, inputs: int, random: np.random.Generator) -> list[Array]:
        """Typical settings, and more than that from a fuller lake. A first column is the bias."""
        layout, sizes = self.codec.layout, [inputs, *self.layers]
        hidden = [
            random.normal(size=(after, 1 + before)) / np.sqrt(before)
            for before, after in itertools.pairwise(sizes)
        ]
        last, straight = (np.zeros((len(layout.controls), 1 + n)) for n in (sizes[-1], inputs))
        for control, outlet in enumerate(self.case.outlets.values()):
            if outlet.source in self.case.reservoirs:
                straight[control, 1 + layout.nodes[outlet.source]] = 0.2
        return [matrix.astype(np.float32) for matrix in (*hidden, last, straight)]

    def _apply(self, weights: Weights, observations: Array) -> Array:
        values = inputs = scaled_inputs(self.codec, weights, observations)
        depth = len(self.layers)
        for index in range(depth):
            values = np.maximum(dense(weights[f"layer_{index}"], values), 0)
        actions = dense(weights[f"layer_{depth}"], values)
        actions += dense(weights[f"layer_{depth + 1}"], inputs)
        return to_actions(self.codec, actions, observations)

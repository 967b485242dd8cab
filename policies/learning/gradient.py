"""The network of `policies.networks.gradient`, as a method."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from policies.core.fitting import on_one_thread, reporting
from policies.core.settings import with_settings
from policies.core.weights import Weights
from policies.networks.gradient import GradientNetwork
from policies.networks.preferences import Objectives, share_inputs


@with_settings
class Gradient(GradientNetwork):
    """A network that is trained by gradients through whole episodes of the simulator. No torch.

    Args:
        iterations: The batches of training. By default 4,500, or fewer for long episodes.
        effort: A multiple of that default.
        episodes: In each batch. They hold more floods than their share, and are weighted back.
        layers: The sizes of the hidden layers.
        learning_rate: At its height. It then falls to zero along a cosine.
    """

    def shorter_fit(self, share: float) -> dict[str, Any]:
        if self.iterations:
            return {"iterations": math.ceil(share * self.iterations)}
        return {"effort": share * (self.effort or 1)}

    def family(
        self, case: Case, seed: int, directions: Sequence[Weights]
    ) -> Callable[[Array], "Gradient"]:
        """Train once for all shares of some objectives. The result gives the policy for any."""
        trainer, checkpoints = copy.copy(self), list[dict[str, Array]]()
        trainer.restore(case, seed, {})
        objectives = Objectives(trainer.codec, directions)
        with reporting("training Gradient") as report, on_one_thread():
            trainer._train(lambda _, weights: checkpoints.append(weights), report, objectives)

        def for_shares(shares: Array) -> "Gradient":
            weights = dict(checkpoints[-1])
            for name in ("layer_0", f"layer_{len(self.layers) + 1}"):  # those that read inputs
                others, of_shares = np.split(weights[name].copy(), [-len(shares)], axis=1)
                others[:, 0] += of_shares @ share_inputs(shares)
                weights[name] = np.ascontiguousarray(others)
            return trainer._with(weights)

        return for_shares

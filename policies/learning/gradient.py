"""The network of `policies.networks.gradient`, as a method."""

import math
from typing import Any

from policies.core.settings import with_settings
from policies.networks.gradient import GradientNetwork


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

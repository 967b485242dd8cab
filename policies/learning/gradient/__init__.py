"""A network that is trained by gradients through whole episodes of the simulator."""

from policies.learning.gradient.policy import Gradient

__all__ = ["Gradient"]

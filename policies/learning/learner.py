"""Moved to `policies.networks.learner`."""

from policies.networks.learner import Learner, curve_seeds

__all__ = ["Learner", "curve_seeds"]

"""Stochastic model predictive control: one release sequence, best on average over an ensemble."""

from policies.smpc.policy import SMPC

__all__ = ["SMPC"]

"""Stochastic dual dynamic programming, after Pereira and Pinto 1991."""

from policies.sddp.policy import SDDP

__all__ = ["SDDP"]

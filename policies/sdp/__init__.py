"""Stochastic dynamic programming over storages and one inflow state."""

from policies.sdp.policy import SDP

__all__ = ["SDP"]

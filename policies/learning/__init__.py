"""Policies that are learned by trial in the simulator."""

from policies.learning.agents import PPO, SAC, make_differentiable, make_vec_env
from policies.learning.dps import DPS
from policies.learning.gradient import Gradient

__all__ = ["DPS", "PPO", "SAC", "Gradient", "make_differentiable", "make_vec_env"]

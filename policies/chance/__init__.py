"""Chance-constrained schedules, after van Ackooij, Henrion, Möller and Zorgati 2014."""

from policies.chance.policy import Chance
from policies.chance.rectangle import Gaussian

__all__ = ["Chance", "Gaussian"]

"""The leaderboard: every method's stored scores on fixed episodes, and others placed among them."""

from evaluation.workflows.leaderboard.placing import place
from evaluation.workflows.leaderboard.standings import Standings

__all__ = ["Standings", "place"]

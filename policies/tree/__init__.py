"""Multistage stochastic programming on a scenario tree."""

from policies.tree.extensive import TreePlan
from policies.tree.hedging import Hedging
from policies.tree.policy import Tree, solve_tree
from policies.tree.scenarios import ScenarioTree

__all__ = ["Hedging", "ScenarioTree", "Tree", "TreePlan", "solve_tree"]

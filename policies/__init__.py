"""Methods for operating reservoirs, each as a policy object."""

from policies.adr import ADR
from policies.chance import Chance, Gaussian
from policies.checks import check_policy
from policies.constant import Constant
from policies.core.base import Policy
from policies.core.registry import load, make, names, register
from policies.core.settings import with_settings
from policies.efo import EFO
from policies.learning import DPS, PPO, SAC, Gradient, make_differentiable, make_vec_env
from policies.model.foresight import cvxpy_model
from policies.mpc import MPC
from policies.oracle import Oracle
from policies.random import Random
from policies.recorded import Recorded
from policies.rule_curve import RuleCurve
from policies.sddp import SDDP
from policies.sdp import SDP
from policies.smpc import SMPC
from policies.sop import SOP
from policies.tree import Hedging, ScenarioTree, Tree, solve_tree

__all__ = [
    "ADR",
    "DPS",
    "EFO",
    "MPC",
    "PPO",
    "SAC",
    "SDDP",
    "SDP",
    "SMPC",
    "SOP",
    "Chance",
    "Constant",
    "Gaussian",
    "Gradient",
    "Hedging",
    "Oracle",
    "Policy",
    "Random",
    "Recorded",
    "RuleCurve",
    "ScenarioTree",
    "Tree",
    "check_policy",
    "cvxpy_model",
    "load",
    "make",
    "make_differentiable",
    "make_vec_env",
    "names",
    "register",
    "solve_tree",
    "with_settings",
]

register("random", Random)
register("constant", Constant)
register("rule-curve", RuleCurve)
register("sop", SOP)
register("efo", EFO)
register("sdp", SDP)
register("mpc", MPC)
register("smpc", SMPC)
register("adr", ADR)
register("tree", Tree)
register("sddp", SDDP)
register("chance", Chance)
register("dps", DPS)
register("gradient", Gradient)
register("ppo", PPO)
register("sac", SAC)
register("oracle", Oracle)

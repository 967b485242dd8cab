"""Policies by name."""

from dataclasses import fields
from typing import Any

from pydantic import ValidationError

from hydro_env.spec import explain, unknown
from policies.adr import ADR
from policies.base import Policy
from policies.chance import Chance
from policies.learning import DPS, PPO, SAC
from policies.mpc import MPC
from policies.oracle import Oracle
from policies.random import Random
from policies.sddp import SDDP
from policies.sdp import SDP
from policies.smpc import SMPC
from policies.sop import SOP
from policies.tree import Tree

POLICIES: dict[str, type[Policy]] = {
    "random": Random,
    "sop": SOP,
    "sdp": SDP,
    "mpc": MPC,
    "smpc": SMPC,
    "adr": ADR,
    "tree": Tree,
    "sddp": SDDP,
    "chance": Chance,
    "dps": DPS,
    "ppo": PPO,
    "sac": SAC,
    "oracle": Oracle,
}


def names() -> list[str]:
    """The names that `make` knows."""
    return list(POLICIES)


def make(name: str, **settings: Any) -> Policy:
    """An unfitted policy, with these keyword arguments of its class."""
    if name not in POLICIES:
        raise ValueError(unknown("policy", name, POLICIES))
    policy: Any = POLICIES[name]
    known = [field.name for field in fields(policy)]
    for key in settings.keys() - set(known):
        raise ValueError(f"{name}: {unknown('setting', key, known)}")
    try:
        made: Policy = policy(**settings)
    except ValidationError as error:
        raise ValueError(f"{name}: {explain(error)}") from None
    return made


def name_of(policy: object) -> str | None:
    """The name of one of the built-in policies, and None for anything else."""
    return next((name for name, cls in POLICIES.items() if type(policy) is cls), None)

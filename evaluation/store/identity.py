"""What decides a run's results, and whether a folder's record is that of the same run.

Settings say what was asked for: the case with every value read from its files, the policies, the
episodes. `fingerprints` add the code, files and fits behind the policies' names. `methods_version`
stands for hydro-env's own code.
"""

import copy
import hashlib
import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

from evaluation.agents.contenders import users_code
from evaluation.agents.fingerprints import changed_part, fingerprint
from hydro_env.case import Case
from hydro_env.migrations import FIRST_DEFAULTS
from policies import Policy
from policies.core.method_names import is_built_in, name_of
from policies.core.registry import built_in_names, method_class
from policies.core.settings import setting_names, settings_of

# Raise this in any release that changes a result: by a method, the simulator or an inflow model.
METHODS_VERSION = 3
_NEW_DEFAULTS = 3  # the version from which a setting that is left out has today's default
FINGERPRINTS = "fingerprints"
_PACKAGES = ("hydro-env", "gymnasium", "numpy", "numba", "scipy", "pandas", "highspy")
_REMARKS = ("failed_checks", "left_out")  # of an inflow model; they decide no result
_ONLY_IF_USED = {
    "minutes": "with another time budget",
    "sampling": "with another sampling",
    "fitting_seeds": "with another number of fitting seeds",
    "control_variate": "with or without a control variate, unlike this one",
    "bound": "with or without a certificate, unlike this one",
}

Settings = dict[str, Any]


def run_settings(
    case: Case,
    named: dict[str, Policy],
    episodes: int,
    seed: int,
    cvar_tail: float = 0.1,
    sampling: str = "plain",
) -> Settings:
    """What decides a comparison's results. Other commands add their own entries."""
    return {
        "command": "compare",
        "case": case.name,
        "case_sha256": case_digest(case),
        "policies": {name: describe(policy, seed) for name, policy in named.items()},
        "episodes": episodes,
        "seed": int(seed),
        "cvar_tail": cvar_tail,
        **({} if sampling == "plain" else {"sampling": sampling}),
        FINGERPRINTS: {name: fingerprint(policy) for name, policy in named.items()},
    }


def digest_of(data: Any) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


def case_digest(case: Case) -> str:
    tables = case.scored_tables()
    for role in ("model", "source"):
        _drop_remarks(tables["inflows"].get(role))
    return digest_of(tables)


def _drop_remarks(model: Any) -> None:
    if isinstance(model, dict):
        for key in _REMARKS:
            model.pop(key, None)


def describe(policy: Policy, seed: int) -> dict[str, Any]:
    """A policy's method and settings if it has a name, and the name of its code if a user's."""
    described: dict[str, Any] = {}
    if method := name_of(policy):
        settings = settings_of(policy)
        _drop_remarks(settings.get("model"))
        fitting_seed = int(policy.seed if policy.is_fitted else seed)
        described |= {"method": method, "settings": settings, "seed": fitting_seed}
    if not is_built_in(type(policy)):
        code = users_code(policy)
        described["code"] = getattr(code, "__qualname__", type(code).__qualname__)
    if policy.file_sha256:
        described["file_sha256"] = policy.file_sha256
    return described


def asked_for(settings: Mapping[str, Any]) -> Settings:
    """The settings without their fingerprints, as JSON gives them back."""
    asked = {key: value for key, value in settings.items() if key != FINGERPRINTS}
    return dict(json.loads(json.dumps(asked)))


def as_first_recorded(asked: Settings) -> Settings:
    """What the first release recorded for the same call: it wrote out the defaults that it had."""
    asked = copy.deepcopy(asked)
    for described in asked.get("policies", {}).values():
        if isinstance(described, dict) and described.get("method") in built_in_names():
            cls, given = method_class(described["method"]), described["settings"]
            former = {
                key: value
                for key, value in FIRST_DEFAULTS.get(described["method"], {}).items()
                if key != "textbook"
            }
            described["settings"] = {
                k: (former | given)[k] for k in setting_names(cls) if k in former | given
            }
    return asked


def difference(record: Mapping[str, Any], settings: Mapping[str, Any]) -> str | None:
    """How a folder's record differs from this run, to follow "a run"; None if it does not."""
    for key, how in _ONLY_IF_USED.items():
        if record.get(key) != settings.get(key):
            return how
    asked = asked_for(settings)
    for key, value in (
        as_first_recorded(asked) if methods_version(record) < _NEW_DEFAULTS else asked
    ).items():
        if key not in record or record[key] != value:
            return "with other settings"
    for name, now in settings.get(FINGERPRINTS, {}).items():
        if part := changed_part(record.get(FINGERPRINTS, {}).get(name, {}), now):
            return f"from before a change to {name}'s {part}"
    return None


def methods_version(record: Mapping[str, Any]) -> int:
    """The first release did not record it."""
    return int(record.get("methods_version", 1))


def other_methods(record: Mapping[str, Any]) -> str | None:
    """Which methods computed a folder's results, if they are not those of this release."""
    if (theirs := methods_version(record)) == METHODS_VERSION:
        return None
    age = "an earlier" if theirs < METHODS_VERSION else "a later"
    return f"{age} version of hydro-env's methods ({theirs}; this is {METHODS_VERSION})"


@cache
def installed_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def other_packages(record: Mapping[str, Any]) -> str | None:
    """Which packages computed a folder's results, if they are not those installed.

    A solver's version can decide a score, as it picks among a programme's equal optima.
    """
    theirs = record.get("versions") or {}
    changed = [
        f"{name} {theirs[name]} (now {installed_versions()[name]})"
        for name in _PACKAGES
        if theirs.get(name) not in (None, installed_versions()[name])
    ]
    return ", ".join(changed) or None

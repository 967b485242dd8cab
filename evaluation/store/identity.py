"""What decides a run's results, and whether a folder's record is that of the same run.

Settings say what was asked for: the case with every value read from its files, the policies, the
episodes. `methods_version` stands for hydro-env's own code. `fingerprints` add what lies behind
each policy's name: they map its code, files and fit, in words that a message can use, to their
SHA-256. Not every part can be seen in every process, so only those that both have are compared.
"""

import hashlib
import inspect
import json
import platform
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from evaluation.agents.contenders import users_code
from evaluation.agents.files import FILES_READ, OUR_PACKAGES, file_digest, is_library
from hydro_env.case import Case
from hydro_env.migrations import as_first_format
from policies import Policy
from policies.core.settings import is_built_in, name_of, settings_of
from policies.model.final_value import WaterValues

# Raise this in any release that changes a result: by a method, the simulator or an inflow model.
METHODS_VERSION = 4
FINGERPRINTS = "fingerprints"
_PACKAGES = ("hydro-env", "gymnasium", "numpy", "numba", "scipy", "pandas", "highspy")
_REMARKS = ("failed_checks", "left_out")  # of an inflow model; they decide no result
_ONLY_IF_USED = {
    "minutes": "with another time budget",
    "sampling": "with another sampling",
    "fitting_seeds": "with another number of fitting seeds",
    "margin": "with another margin",
    "control_variate": "with or without a control variate, unlike this one",
    "bound": "with or without a certificate, unlike this one",
}

Settings = dict[str, Any]
Fingerprint = dict[str, str]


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
        "policies": {name: _described(policy, seed) for name, policy in named.items()},
        "episodes": episodes,
        "seed": int(seed),
        "cvar_tail": cvar_tail,
        **({} if sampling == "plain" else {"sampling": sampling}),
        FINGERPRINTS: {name: _fingerprint(policy) for name, policy in named.items()},
    }


def digest_of(data: Any) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


def runs_digest(runs: list[Settings]) -> str:
    """Of what an experiment's comparisons ask for, in whatever order their settings are listed."""
    return digest_of(json.loads(json.dumps(runs, sort_keys=True)))


def case_digest(case: Case) -> str:
    tables = as_first_format(case.scored_tables())
    for role in ("model", "source"):
        _drop_remarks(tables["inflows"].get(role))
    return digest_of(tables)


def _drop_remarks(model: Any) -> None:
    if isinstance(model, dict):
        for key in _REMARKS:
            model.pop(key, None)


def _described(policy: Policy, seed: int) -> dict[str, Any]:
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


def difference(record: Mapping[str, Any], settings: Mapping[str, Any]) -> str | None:
    """How a folder's record differs from this run, to follow "a run"; None if it does not."""
    for key, how in _ONLY_IF_USED.items():
        if record.get(key) != settings.get(key):
            return how
    if any(key not in record or record[key] != own for key, own in asked_for(settings).items()):
        return "with other settings"
    for name, now in settings.get(FINGERPRINTS, {}).items():
        if part := changed_part(record.get(FINGERPRINTS, {}).get(name, {}), now):
            return f"from before a change to {name}'s {part}"
    return None


def other_methods(record: Mapping[str, Any]) -> str | None:
    """Which methods computed a folder's results, if they are not those of this release."""
    if (theirs := record["methods_version"]) == METHODS_VERSION:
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


def _fingerprint(policy: Policy) -> Fingerprint:
    parts = dict(getattr(policy, FILES_READ, {}))
    if not is_built_in(type(policy)):
        # Bytecode is what runs, whatever the file says by now, but each Python has its own.
        python = f"Python {sys.version_info.major}.{sys.version_info.minor}"
        parts[f"code (as compiled by {python})"] = _code_digest(users_code(policy))
        parts |= _own_module(users_code(policy))
    if isinstance(values := getattr(policy, "final_value", None), WaterValues):
        parts["water values"] = _arrays_digest(vars(values))
    return parts | fit_of(policy)


def fit_of(policy: Policy) -> Fingerprint:
    """The part that fitting found, if the policy is fitted and tells."""
    try:
        found = policy.to_arrays() if policy.is_fitted else {}
        arrays = {name: np.asarray(values) for name, values in found.items()}
    except (Exception, SystemExit):
        if is_built_in(type(policy)):
            raise
        return {}  # what cannot be saved can still be scored and replayed
    if is_built_in(type(policy)):  # whose arrays of bytes are logs, with the seconds they took
        arrays = {name: values for name, values in arrays.items() if values.dtype != np.uint8}
    return {"fit": _arrays_digest(arrays)} if arrays else {}


def changed_part(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    return next((part for part in now if before.get(part, now[part]) != now[part]), None)


def _arrays_digest(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        values = np.ascontiguousarray(arrays[name])
        digest.update(f"{name}{values.shape}".encode())
        if not values.dtype.hasobject:  # whose bytes would be addresses
            digest.update(values.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _own_module(code: Any) -> Fingerprint:
    """The file that defines it, with its constants; but not the script that starts the run."""
    module = inspect.getmodule(code if inspect.isroutine(code) else type(code))
    file = getattr(module, "__file__", None)
    if not (module and file) or module.__name__.partition(".")[0] in ("__main__", *OUR_PACKAGES):
        return {}
    return {f"module {module.__name__}": file_digest(Path(str(file)))}


def _code_digest(code: Any) -> str:
    """Of a function or an object's methods, and of the user's functions that they name."""
    waiting, seen = list(_functions_of(code)), list[FunctionType]()
    while waiting:
        function = waiting.pop()
        if function in seen:
            continue
        seen.append(function)
        for name in _names_in(function.__code__):
            named = function.__globals__.get(name)
            if isinstance(named, FunctionType | type):
                waiting += [
                    f for f in _functions_of(named) if not _is_from_library(f.__code__.co_filename)
                ]
    return digest_of([_spelled(function.__code__) for function in seen])


def _functions_of(code: Any) -> Iterator[FunctionType]:
    if isinstance(function := getattr(code, "__func__", code), FunctionType):
        yield function
        return
    for cls in (code if isinstance(code, type) else type(code)).__mro__:
        for member in vars(cls).values():
            if isinstance(member, staticmethod | classmethod):
                member = member.__func__
            own = member.fget if isinstance(member, property) else member
            if isinstance(own, FunctionType) and not _is_from_library(own.__code__.co_filename):
                yield own


@cache
def _is_from_library(file: str) -> bool:
    return file.startswith("<frozen") or is_library(Path(file).resolve())


def _names_in(code: CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names_in(c)]
    return [*code.co_names, *inner]


def _spelled(constant: Any) -> Any:
    """Compiled code without its place in a file, and a set without its order."""
    if isinstance(constant, CodeType):
        return [constant.co_code.hex(), constant.co_names, [*map(_spelled, constant.co_consts)]]
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant)

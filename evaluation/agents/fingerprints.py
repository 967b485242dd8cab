"""Digests of what decides a policy's actions beyond its name and settings: code, files and fit.

A fingerprint maps each such part, in words that a message can use, to its SHA-256. Not every part
can be seen in every process, so two fingerprints are compared only on the parts that both have.
"""

import hashlib
import inspect
import json
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from evaluation.agents.contenders import users_code
from policies import Policy
from policies.core.method_names import is_built_in
from policies.model.final_value import WaterValues

Fingerprint = dict[str, str]
FIT = "fit"
FILES_READ = "_files_read"  # the attribute with the digests of the files that a policy loaded
_OUR_PACKAGES = ("hydro_env", "policies", "evaluation")


def fingerprint(policy: Policy) -> Fingerprint:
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
    if not policy.is_fitted:
        return {}
    if is_built_in(type(policy)):  # whose arrays of bytes are logs, with the seconds they took
        arrays = {n: a for n, a in policy.to_arrays().items() if np.asarray(a).dtype != np.uint8}
    else:
        try:
            arrays = {name: np.asarray(values) for name, values in policy.to_arrays().items()}
        except (Exception, SystemExit):  # what cannot be saved can still be scored and replayed
            return {}
    return {FIT: _arrays_digest(arrays)} if arrays else {}


def changed_part(before: Mapping[str, str], now: Mapping[str, str]) -> str | None:
    return next((part for part in now if before.get(part, now[part]) != now[part]), None)


def file_digest(path: Path) -> str:
    """Empty for a file that cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""


def is_library(path: Path) -> bool:
    """Whether a file belongs to Python, to an installed package, or to hydro-env."""
    return any(path.is_relative_to(folder) for folder in _library_folders())


@cache
def _library_folders() -> list[Path]:
    standard = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    ours = [str(Path(__file__).parents[2] / package) for package in _OUR_PACKAGES]
    return [Path(folder).resolve() for folder in (*standard, *ours)]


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
    if not (module and file) or module.__name__.partition(".")[0] in ("__main__", *_OUR_PACKAGES):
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
                waiting += [f for f in _functions_of(named) if not _is_from_library(f)]
    spelled = [_spelled(function.__code__) for function in seen]
    return hashlib.sha256(json.dumps(spelled).encode()).hexdigest()


def _functions_of(code: Any) -> Iterator[FunctionType]:
    if isinstance(function := getattr(code, "__func__", code), FunctionType):
        yield function
        return
    for cls in (code if isinstance(code, type) else type(code)).__mro__:
        for member in vars(cls).values():
            if isinstance(member, staticmethod | classmethod):
                member = member.__func__
            function = member.fget if isinstance(member, property) else member
            if isinstance(function, FunctionType) and not _is_from_library(function):
                yield function


def _is_from_library(function: FunctionType) -> bool:
    return _is_library_source(function.__code__.co_filename)


@cache
def _is_library_source(file: str) -> bool:
    return file.startswith("<frozen") or is_library(Path(file).resolve())


def _names_in(code: CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names_in(c)]
    return [*code.co_names, *inner]


def _spelled(constant: Any) -> Any:
    """Compiled code without its place in a file, and a set without its order."""
    if isinstance(constant, CodeType):
        return [constant.co_code.hex(), constant.co_names, [*map(_spelled, constant.co_consts)]]
    return sorted(map(repr, constant)) if isinstance(constant, frozenset) else repr(constant)

"""Policies from files: ours, a user's Stable-Baselines3 zip, or a name in a Python file.

The last two run the user's code, as a zip holds pickles. So a file's ending decides how it is read,
and its content never does: only .py, .zip and .pkl can run anything.

A Python agent is watched while it loads, through Python's audit events, to find the modules and the
data that it is made from. A file that compiled code opens, or that is opened later, is not seen.
"""

import hashlib
import importlib
import json
import os
import runpy
import site
import sys
import sysconfig
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle

import policies
from evaluation.agents.contenders import as_policy, as_trained, users_code
from hydro_env.files import read_bytes
from hydro_env.memory import check_memory
from hydro_env.spec import unknown
from policies.core.saving import MAX_BYTES
from policies.learning.agents import require_rl

FILES_READ = "_files_read"  # the attribute with the digests of the files that a policy loaded
OUR_PACKAGES = ("hydro_env", "policies", "evaluation")
# Each path that is opened while an agent loads, and whether for writing.
_opened: ContextVar[list[tuple[Any, bool]] | None] = ContextVar("opened", default=None)


def is_file(text: str) -> bool:
    return text not in policies.names() and (bool(Path(text).suffix) or Path(text).is_file())


def load_agent(text: str, folder: Path = Path()) -> tuple[str, policies.Policy]:
    """A name for the policy in `FILE`, `FILE.py:NAME` or `FILE.zip:STATISTICS`, and the policy."""
    file, colon, name = text.rpartition(":")
    if colon and file.endswith(".zip"):
        return _with_statistics(file, name, folder)
    if not (colon and file.endswith(".py") and "." not in name):
        file, name = text, ""
    path, files_read = folder / file, dict[str, str]()
    try:
        digest = hashlib.sha256(read_bytes(path, MAX_BYTES)).hexdigest()
        if path.suffix == ".py":
            with _watched(path) as files_read:
                agent = _from_python(path, name)
        elif (record := _sb3_record(path)) and path.suffix != ".zip":
            raise ValueError(
                "is a Stable-Baselines3 agent, and loading one can run any code; if you trust it, "
                "give it the ending .zip"
            )
        else:
            agent = _from_zip(path, record) if record else None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    policy = as_policy(text, policies.load(path) if agent is None else agent)
    policy.file_sha256 = digest
    setattr(policy, FILES_READ, files_read)
    return name or path.stem, policy


def _with_statistics(file: str, statistics: str, folder: Path) -> tuple[str, policies.Policy]:
    if not statistics.endswith(".pkl"):
        raise ValueError(f"{statistics}: was not saved by VecNormalize, or lacks the ending .pkl")
    name, plain = load_agent(file, folder)
    policy = as_trained(users_code(plain), statistics=folder / statistics)
    policy.file_sha256 = plain.file_sha256
    setattr(policy, FILES_READ, {f"file {statistics}": file_digest(folder / statistics)})
    return name, policy


def _from_python(path: Path, name: str) -> Any:
    if not name:
        raise ValueError(f"say which of its names is the policy, as in {path.name}:agent")
    try:
        names = runpy.run_path(str(path), run_name=f"{path.stem}_as_policy")
        agent = names.get(name)
        agent = agent() if isinstance(agent, type) else agent
    except SystemExit as error:
        raise ValueError(
            f"called sys.exit({error.code!r}) while it was loaded; put a script's own work under "
            'if __name__ == "__main__"'
        ) from error
    except Exception as error:
        raise ValueError(f"raised {type(error).__name__}: {error}") from error
    if agent is None:
        raise ValueError(unknown("name", name, [n for n in names if not n.startswith("_")]))
    return agent


def _sb3_record(path: Path) -> dict[str, Any] | None:
    """What a Stable-Baselines3 zip says of its agent; None for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            if not {"data", "policy.pth"} <= set(archive.namelist()):
                return None
            if (unpacked := sum(entry.file_size for entry in archive.infolist())) > MAX_BYTES:
                raise ValueError(f"unpacks to over the limit of {MAX_BYTES / 1e9:g} GB")
            # Its bytes are held as read and as parsed, and its weights again in the network.
            check_memory(3 * unpacked / 8, "unpacking it", "save a smaller agent")
            record = json.loads(archive.read("data"))
    except (zipfile.BadZipFile, zlib.error, json.JSONDecodeError, UnicodeDecodeError):
        return None
    return record if isinstance(record, dict) else None


def _from_zip(path: Path, record: dict[str, Any]) -> Any:
    require_rl()
    import stable_baselines3

    advice = "load it in a Python file of your own, and name that as FILE.py:NAME"
    # The zip names its network's module, such as stable_baselines3.sac.policies, not its algorithm.
    package, family, *_ = f"{record.get('policy_class', {}).get('__module__')}.".split(".")
    kind = family.upper()
    if family == "common":  # which PPO and A2C share
        kind = "PPO" if "clip_range" in record else "A2C"
    if package != "stable_baselines3" or kind not in ("PPO", "A2C", "SAC", "TD3"):
        raise ValueError(f"is not a plain PPO, A2C, SAC, TD3 or DDPG agent; {advice}")
    try:
        return getattr(stable_baselines3, kind).load(path, device="cpu")
    except Exception as error:
        raise ValueError(f"cannot be loaded as {kind}: {error}") from error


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
    ours = [str(Path(__file__).parents[2] / package) for package in OUR_PACKAGES]
    return [Path(folder).resolve() for folder in (*standard, *ours)]


@dataclass
class _Imports:
    """What agents have imported into this process. Python does not read a module twice."""

    folder: Path | None = None
    modules: set[str] = field(default_factory=set)
    digests: dict[Path, str] = field(default_factory=dict)  # of all files that the loads read
    files_of: dict[Path, set[Path]] = field(default_factory=dict)  # by agent
    forgotten: set[str] = field(default_factory=set)

    def forget_stale(self, folder: Path) -> None:
        """Have the modules imported again if a file has changed, or they are another folder's."""
        is_fresh = all(file_digest(file) == digest for file, digest in self.digests.items())
        if folder != self.folder or not is_fresh:
            for name in self.modules:
                sys.modules.pop(name, None)
            self.forgotten |= self.modules
            self.folder, self.modules, self.digests, self.files_of = folder, set(), {}, {}
            importlib.invalidate_caches()


_imports = _Imports()


@contextmanager
def _watched(agent: Path) -> Iterator[dict[str, str]]:
    """Load an agent in here. Afterwards the dictionary has the digest of each file that it read."""
    agent = agent.resolve()
    _imports.forget_stale(agent.parent)
    # So that an agent finds its neighbours, as a script does.
    sys.path[:] = [str(agent.parent), *(entry for entry in sys.path if entry != str(agent.parent))]
    _listen()
    digests, opened, known = dict[str, str](), list[tuple[Any, bool]](), set(sys.modules)
    token, was_off = _opened.set(opened), sys.dont_write_bytecode
    sys.dont_write_bytecode = True  # whose cache misses an edit within the same second
    try:
        yield digests
    finally:
        _opened.reset(token)
        sys.dont_write_bytecode = was_off
        files = _imports.files_of.setdefault(agent, set())
        files |= _data_files(opened) | _new_modules(known, agent.parent)
        _imports.digests |= {file: file_digest(file) for file in files - _imports.digests.keys()}
    for file in sorted(files - {agent}):
        shown = file.relative_to(agent.parent) if file.is_relative_to(agent.parent) else file
        digests[f"file {shown.as_posix()}"] = _imports.digests[file]


@cache
def _listen() -> None:
    """Once, since an audit hook cannot be removed."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := _opened.get()) is not None:
            path, _, flags = arguments
            opened.append((path, bool(flags & (os.O_WRONLY | os.O_RDWR))))

    sys.addaudithook(hook)


def _data_files(opened: list[tuple[Any, bool]]) -> set[Path]:
    """The user's files that were only read. Devices and the system's own tables have no size."""
    read, written = set[Path](), set[Path]()
    for path, for_writing in opened:
        if not isinstance(path, int):
            (written if for_writing else read).add(Path(os.fsdecode(path)).resolve())
    return {
        file
        for file in read - written
        if not (is_library(file) or "__pycache__" in file.parts or file.is_relative_to("/sys"))
        and os.path.isfile(file)  # noqa: PTH113 (it does not raise where access is denied)
        and file.stat().st_size
    }


def _new_modules(known: set[str], folder: Path) -> set[Path]:
    """Take note of the agent's neighbours that were imported, and return their files."""
    files = set()
    for name in sys.modules.keys() - known:
        module = sys.modules[name]
        file = Path(str(getattr(module, "__dict__", {}).get("__file__"))).resolve()
        if file.suffix == ".py" and file.is_relative_to(folder) and not is_library(file):
            files.add(file)
            _imports.modules.add(name)
            if name in _imports.forgotten:  # a worker may still have the old one by this name
                cloudpickle.register_pickle_by_value(module)
    return files

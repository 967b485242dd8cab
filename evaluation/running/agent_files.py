"""Policies from files: ours, a user's Stable-Baselines3 zip, or a name in a Python file.

The last two run the user's code: the zip holds pickles.
"""

import hashlib
import json
import runpy
import zipfile
import zlib
from pathlib import Path
from typing import Any

import policies
from evaluation.running.agent_sources import watched
from evaluation.running.contenders import as_policy, as_trained, users_code
from evaluation.running.fingerprints import FILES_READ, file_digest
from hydro_env.files import read_bytes
from hydro_env.memory import check_memory
from hydro_env.spec import unknown
from policies.core.policy_file import MAX_BYTES
from policies.learning.agents import require_rl


def is_file(text: str) -> bool:
    return text not in policies.names() and (bool(Path(text).suffix) or Path(text).is_file())


def load_agent(text: str, folder: Path = Path()) -> tuple[str, policies.Policy]:
    """A name for the policy in `FILE`, `FILE.py:NAME` or `FILE.zip:STATISTICS`, and the policy."""
    file, colon, name = text.rpartition(":")
    if colon and file.endswith(".zip"):
        return _with_statistics(file, name, folder)
    if not (colon and file.endswith(".py")):
        file, name = text, ""
    path, files_read = folder / file, dict[str, str]()
    try:
        digest = hashlib.sha256(read_bytes(path, MAX_BYTES)).hexdigest()
        if path.suffix == ".py":
            with watched(path) as files_read:
                agent = _from_python(path, name)
        else:
            agent = _from_zip(path, record) if (record := _sb3_record(path)) else None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    policy = as_policy(text, policies.load(path) if agent is None else agent)
    policy.file_sha256 = digest
    setattr(policy, FILES_READ, files_read)
    return name or path.stem, policy


def _with_statistics(file: str, statistics: str, folder: Path) -> tuple[str, policies.Policy]:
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

"""Saved policies: a NumPy zip of plain arrays with a JSON header. Nothing is pickled."""

import io
import json
import zipfile
import zlib
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from hydro_env.case import CaseLike, load_case
from hydro_env.files import PathLike, read_bytes, write_atomically
from hydro_env.simulator.codec import Codec
from policies.base import Policy
from policies.registry import make, name_of

FORMAT = 1
MAX_BYTES = 2_000_000_000
_MARK = "hydro-env policy"


def settings_of(policy: Policy) -> dict[str, Any]:
    """A built-in policy's keyword arguments, as JSON."""
    return dict(TypeAdapter(type(policy)).dump_python(policy, mode="json", exclude_none=True))


def save(policy: Policy, path: PathLike) -> None:
    name = name_of(policy)
    if name is None:
        raise ValueError(f"only built-in policies can be saved, not {type(policy).__name__}")
    header = {"kind": _MARK, "format": FORMAT, "policy": name, "case": policy.case.to_dict()}
    header |= {"settings": settings_of(policy), "seed": int(policy.seed)}
    header["fit_seconds"] = policy.fit_seconds
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, **arrays, **policy._arrays())
    write_atomically(path, content.getvalue())


def load(path: PathLike, case: CaseLike | None = None) -> Policy:
    """A saved policy, fitted as it was. With `case`, refuse one that was fitted for another."""
    try:
        header, arrays = _read(path)
        if header["format"] != FORMAT:
            raise ValueError(f"has format {header['format']!r}, and this version reads {FORMAT}")
        policy = make(header["policy"], **header["settings"])
        policy._codec, policy.seed = Codec(load_case(dict(header["case"]))), header["seed"]
        policy._restore(arrays)
        policy.reset()
        policy.fit_seconds = header["fit_seconds"]
        if case is not None:
            policy.check_case(case)
    except KeyError as error:
        raise ValueError(f"{path}: is damaged: {error} is missing") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return policy


def _read(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    content = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(content).infolist()) > MAX_BYTES:
            raise OverflowError
        content.seek(0)
        arrays = dict(np.load(content, allow_pickle=False))
        header = json.loads(arrays.pop("header").tobytes())
        if header["kind"] == _MARK:
            return header, arrays
    except OverflowError:
        raise ValueError(f"unpacks to over the limit of {MAX_BYTES / 1e9:g} GB") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
        pass
    raise ValueError("is not a policy saved by hydro-env, or is damaged or cut short")

"""A saved policy's file: a NumPy zip of plain arrays with a JSON header. Nothing is pickled."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.files import PathLike, read_bytes, write_atomically
from hydro_env.migrations import migrate_policy
from hydro_env.simulator.codec import Codec

FORMAT = 2
MAX_BYTES = 2_000_000_000
_MARK = "hydro-env policy"


def write_policy_file(path: PathLike, header: dict[str, Any], arrays: Mapping[str, Array]) -> None:
    if "header" in arrays:
        raise ValueError("to_arrays: the name 'header' is taken by the file's own; choose another")
    text = json.dumps({"kind": _MARK, "format": FORMAT, **header}).encode()
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, values in {"header": np.frombuffer(text, np.uint8), **arrays}.items():
            if (array := np.asarray(values)).dtype.hasobject:
                raise ValueError(f"to_arrays: {name!r} holds Python objects, not numbers or text")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.save(entry, array, allow_pickle=False)
    write_atomically(path, content.getvalue())


def read_policy_file(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays."""
    content = io.BytesIO(read_bytes(path, MAX_BYTES))
    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(content).infolist()) > MAX_BYTES:
            raise OverflowError
        content.seek(0)
        arrays = dict(np.load(content, allow_pickle=False))
        header = json.loads(arrays.pop("header").tobytes())
        is_ours = header["kind"] == _MARK
    except (OverflowError, MemoryError):
        raise ValueError(f"unpacks to over the limit of {MAX_BYTES / 1e9:g} GB") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError):
        is_ours = False
    if not is_ours:
        raise ValueError("is not a policy saved by hydro-env, or is damaged or cut short")
    if header["format"] not in range(1, FORMAT + 1):
        raise ValueError(f"has format {header['format']!r}, and this version reads 1 to {FORMAT}")
    return migrate_policy(header, arrays, Codec)

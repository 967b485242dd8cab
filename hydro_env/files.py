"""Reading text however it was saved, and writing files without ever leaving half of one."""

import json
import os
import re
import secrets
import textwrap
from pathlib import Path
from typing import Any

import tomli_w

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike, limit: int) -> bytes:
    """Read a file of at most `limit` bytes."""
    try:
        size = Path(path).stat().st_size
        if size > limit:
            raise ValueError(f"{size / 1e6:,.0f} MB is over the limit of {limit / 1e6:,.0f} MB")
        return Path(path).read_bytes()
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with plain newlines, and the encoding that it was read in.

    Text that is no Unicode is taken as Windows-1252. Digits and separators are the same in every
    Windows code page, so a wrong guess can garble a name but never a number.
    """
    from bs4 import UnicodeDammit

    encodings = [json.detect_encoding(data), "windows-1252", "latin-1"]  # a Unicode one comes first
    read = UnicodeDammit(data or b" ", [encoding] if encoding else [], user_encodings=encodings)
    if encoding and read.original_encoding != encoding.lower():
        raise ValueError(f"cannot be read in the encoding {encoding!r}")
    text = (read.unicode_markup or "").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("holds binary data, not text")
    return text.replace("\r\n", "\n").replace("\r", "\n"), read.original_encoding or "utf-8"


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace a file in one move, so that a crash leaves either the old one or the new one."""
    path = Path(path)
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise ValueError(f"{path}: cannot be written: {error.strerror}") from None


def to_toml(tables: dict[str, Any]) -> str:
    """TOML in which a list of numbers fills its lines, rather than taking a line for each."""

    def pack(match: re.Match[str]) -> str:
        numbers = " ".join(match[2].split())
        if len(numbers) < 70:
            return f"[{numbers.rstrip(',')}]"
        lines = textwrap.wrap(numbers, 92, break_on_hyphens=False)
        return "[\n" + "".join(f"{match[1]}{line}\n" for line in lines) + f"{match[3]}]"

    return re.sub(r"\[\n(?=( +))((?: +[-+.e\d]+,\n)+)( *)\]", pack, tomli_w.dumps(tables))

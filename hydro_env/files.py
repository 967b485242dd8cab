"""Reading text however it was saved, and writing files without ever leaving half of one."""

import codecs
import os
import re
import secrets
import textwrap
from pathlib import Path
from typing import Any

import tomli_w

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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

    Unmarked text that is not UTF-8 is taken as Windows-1252. Digits and separators are the same in
    every Windows code page, so a wrong guess can garble a name but never a number.
    """
    encoding = encoding or _detect(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not valid {encoding}") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError("holds binary data, not text")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def _detect(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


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

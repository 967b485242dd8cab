"""Cells of text, the numbers in them, and how a text is cut into them.

Cells are held in Arrow arrays, so that a million rows need no loop in Python. A test that must run
in Python, such as the spelling of a date, runs once for each distinct text.
"""

import calendar
import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hydro_env.arrays import Array
from hydro_env.records.options import check_size, no_row, option
from hydro_env.records.words import MISSING, fold

Cells = Any  # a pyarrow array of strings, without nulls
Span = tuple[int, int]  # the characters of a column that only spaces part from the others
NINES = r"-99+(?:\.9*0*)?"
_COMMENT_MARKS = ("#", "%", "//", "!")
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_BOUNDARY = "\0"  # stands for a delimiter outside quotes; `decode` refuses text that holds it
# A row in which a quoted cell holds line breaks, as spreadsheets write them.
_BROKEN_CELL = re.compile(
    r"""^(?!\#) (?: (?: "[^"\n]*+" | [^"\n] )*+ (?<![^\n,;\t|])
    " (?:[^"\n]*+\n){1,5} [^"\n]*+ " (?![^\n,;\t|]) )+ .*""",
    re.MULTILINE | re.VERBOSE,
)
# A spreadsheet that took whole rows for single cells saves each in quotes.
_QUOTED_ROW = re.compile(r'^"([^"\n,;\t]*+[,;\t][^"\n]*+)"$', re.MULTILINE)
# The figure, then perhaps a flag such as the E of an estimate.
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?) ?(?:[ABEPRe*#]|\*\*)?")
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
_CURRENCY_SIGN = re.compile(r"\s?(?:(?:R|US|C|A|NZ)?\$|[€£¥₹])\s?|(?<=\d) [A-Z]{3}$")
_LOSS = re.compile(r"^\( ?([\d.,]+) ?\)$|^([\d.,]+)-$")  # as accountants write it
_PLAIN_SIGNS = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {0x2212: "-", 0x2013: "-"}


def figure(text: str) -> str | None:
    """The digits and marks of a number, or None where the text is not one."""
    text = _CURRENCY_SIGN.sub("", text.translate(_PLAIN_SIGNS).removeprefix("'"))
    match = _NUMBER.fullmatch(_LOSS.sub(r"-\1\2", _GROUPING.sub("", text)))
    return match[1] if match else None


def cells_of(texts: Iterable[str]) -> Cells:
    return pa.array(list(texts), pa.string())


def by_row(columns: list[Cells]) -> Cells:
    """The cells of equally long columns, one row after another."""
    places = np.arange(len(columns) * len(columns[0])).reshape(len(columns), -1)
    return pa.concat_arrays(columns).take(places.T.ravel())


def distinct(cells: Cells) -> tuple[Array, list[str]]:
    """Each cell's index among the distinct texts, and those texts as they first appear."""
    encoded = cells.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def texts_in(cells: Cells, most: int | None = None) -> list[str]:
    return list(cells.unique()[:most].to_pylist())


def matches(cells: Cells, pattern: str) -> Array:
    """Which cells match a regular expression as a whole."""
    return np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def each(cells: Cells, read: Callable[[str], Any]) -> Array:
    """What `read` makes of each cell."""
    codes, texts = distinct(cells)
    return np.array([read(text) for text in texts])[codes]


def is_filled(cells: Cells) -> Array:
    return np.asarray(pc.binary_length(cells)) > 0


def sample(cells: Cells, count: int = 400) -> list[str]:
    """About `count` evenly spaced cells."""
    return list(cells.take(np.arange(0, len(cells), max(len(cells) // count, 1))).to_pylist())


def parse_numbers(cells: Cells, decimal: str, absent: set[str], is_money: bool) -> Array:
    """NaN where `absent`, and infinite for no number. Only in money are brackets a minus."""

    def number(text: str) -> float:
        if fold(text) in absent:
            return np.nan
        digits, group = figure(text) or "", "," if decimal == "." else "."
        digits = digits.replace(group, "") if _is_grouped(digits, group, decimal) else digits
        is_one = digits and group not in digits and digits.count(decimal) < 2
        is_clear = is_money or text[-1] not in ")-"
        return float(digits.replace(decimal, ".")) if is_one and is_clear else np.inf

    plain, values = matches(cells, rf"-?\d{{1,30}}(?:\{decimal}\d+)?"), np.empty(len(cells))
    values[plain] = pc.replace_substring(cells.filter(plain), ",", ".").cast(pa.float64())
    values[~plain] = each(cells.filter(~plain), number)
    return values


def _is_grouped(text: str, group: str, decimal: str) -> bool:
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{decimal}\d*)?", text))


def decimal_mark(cells: Cells, typed: bool, absent: set[str]) -> str:
    """The mark without which some figure makes no sense."""
    for texts_of in (sample, texts_in):  # a sample is proof enough in most files
        found = (figure(text) for text in texts_of(cells) if fold(text) not in absent)
        figures = [text for text in found if text and not re.fullmatch(NINES, text)]
        for mark, other in (".,", ",."):
            if any(
                (text.count(mark) == 1 and text.rfind(mark) > text.rfind(other) >= 0)
                or (mark in text and other not in text and not _is_grouped(text, mark, other))
                or (text.count(other) > 1 and mark not in text)
                for text in figures
            ):
                return mark
    # 1.234 beside 987 may be a thousand and more; beside only its like, it has three decimals.
    whole = [text for text in figures if text.isdecimal() and text.strip("0")]
    marks = "," + "." * (not typed and 0 < max(map(len, whole), default=0) <= 3)
    for doubtful in (text for text in figures if set(marks) & set(text)):
        raise ValueError(
            f"{doubtful!r} is ambiguous: its mark may part thousands or decimals; "
            f"give the {option('decimal')} mark"
        )
    return "."


@dataclass
class Grid:
    """One way to cut a source into cells. Row i is line i + 1, and begins at `starts[i]`."""

    cells: Cells
    starts: Array
    description: str
    typed: bool = False  # numbers were stored as numbers, so a dot is a decimal point
    sheet: str | None = None
    delimiter: str | None = None
    lines: Cells | None = None  # of a text file
    remarks: str = ""  # what the source states apart from its cells

    @classmethod
    def of_rows(cls, rows: list[list[str]], description: str, **facts: Any) -> "Grid":
        rows = [row or [""] for row in rows or [[]]]
        cells = cells_of(cell for row in rows for cell in row)
        return cls(cells, np.cumsum([0, *map(len, rows)]), description, **facts)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def is_spaced(self) -> bool:
        """Whether spaces part the cells, so that an empty cell leaves no mark."""
        return self.delimiter == " "

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.starts)

    @cached_property
    def filled_widths(self) -> Array:
        """Each row's width without its trailing empty cells."""
        ends = np.where(is_filled(self.cells), np.arange(1, len(self.cells) + 1, dtype=np.int32), 0)
        last_filled = np.maximum.accumulate(ends)[self.starts[1:] - 1]
        return np.maximum(last_filled - self.starts[:-1], 0)

    @cached_property
    def has_content(self) -> Array:
        """Which rows are neither empty nor a comment."""
        first = self.cells.take(self.starts[:-1])
        is_comment = np.any([pc.starts_with(first, mark) for mark in _COMMENT_MARKS], axis=0)
        return (self.filled_widths > 0) & ~is_comment

    def row(self, index: int) -> list[str]:
        return list(self.cells[self.starts[index] : self.starts[index + 1]].to_pylist())

    def filled_row(self, index: int) -> list[str]:
        return self.row(index)[: self.filled_widths[index]]

    def text(self, index: int) -> str:
        return " ".join(filter(None, self.row(index)))

    def line(self, index: int) -> str:
        return self.text(index) if self.lines is None else self.lines[index].as_py()

    def column(self, index: int, rows: Array) -> Cells:
        """A column's cells in these rows; empty where a row is too short."""
        places, absent = self.starts[rows] + index, self.widths[rows] <= index
        return self.cells.take(pa.array(places, mask=absent)).fill_null("")

    def without(self, lines: tuple[int, ...]) -> "Grid":
        """These lines are emptied, so that the others keep their numbers."""
        kept = ~np.isin(np.arange(len(self)) + 1, lines)
        return replace(self, cells=pc.if_else(np.repeat(kept, self.widths), self.cells, ""))

    def aligned(self, rows: Array, key: int) -> tuple["Grid", Array, list[Span] | None]:
        """Of rows that spaces part: a grid with their blanks, their places in it, and spans."""
        widths = self.widths[rows]
        chosen = rows if np.ptp(widths) else rows[:: len(rows) // 5000 + 1]
        lines = [self.line(i).expandtabs() for i in chosen]
        spans = _aligned_spans(lines, self.widths[chosen].tolist())
        if not np.ptp(widths) or all(_is_whole_month(line.split()[key:]) for line in lines):
            return self, rows, spans if spans and len(spans) == widths.min() else None
        if spans:
            check_size(len(lines), len(spans))
            cut = [[line[a:b].strip(' ",') for a, b in spans] for line in lines]
            return Grid.of_rows(cut, self.description), np.arange(len(rows)), spans
        # A short row is then safe only if it lacks flags, or every value.
        valued = (j for j in range(widths.max()) if any(map(figure, sample(self.column(j, rows)))))
        for row in rows[widths <= max(valued, default=0)]:
            if any(fold(cell) not in MISSING for cell in self.row(row)[key + 1 :]):
                raise no_row(row + 1, "it lacks a cell, and there is no telling which")
        return self, rows, None


def text_grids(text: str, encoding: str) -> Iterator[Grid]:
    """The plausible grids of a text, likeliest first."""
    if re.search(_QUOTED_ROW, text[:20_000]) and not re.search(r'"[,;\t]|[,;\t]"', text[:20_000]):
        text = _QUOTED_ROW.sub(r"\1", text)
    lines, has_quotes = _lines(text), '"' in text
    if has_quotes and (np.asarray(pc.count_substring(lines, '"')) % 2).any():
        # Empty lines follow a mended row, so that later ones keep their numbers.
        text = _BROKEN_CELL.sub(lambda m: m[0].replace("\n", " ") + "\n" * m[0].count("\n"), text)
        lines = _lines(text)
    with_digits = lines.filter(pc.match_substring_regex(lines, r"^\d|^[^#].*\d"))
    likely = [re.sub(r'"[^"]*"', "", line) for line in sample(with_digits, 401)]
    for delimiter, name in _DELIMITERS.items():
        if likely and sum(delimiter in line for line in likely) >= 0.3 * len(likely):
            check_size(len(lines), text.count(delimiter) // len(lines) + 1)
            parted = (_unquoted(lines, delimiter), _BOUNDARY) if has_quotes else (lines, delimiter)
            rows = pc.split_pattern(*parted)
            cells, starts = pc.utf8_trim_whitespace(rows.values), rows.offsets.to_numpy()
            yield Grid(cells, starts, f"{name}, {encoding}", delimiter=delimiter, lines=lines)
    check_size(len(lines), pc.sum(pc.count_substring_regex(lines, r"\S+")).as_py() // len(lines))
    rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
    cells, starts = pc.ascii_trim(rows.values, '",'), rows.offsets.to_numpy()
    yield Grid(cells, starts, f"spaces, {encoding}", delimiter=" ", lines=lines)


def _lines(text: str) -> Cells:
    return pc.split_pattern(cells_of([text]), "\n").values


def _unquoted(lines: Cells, delimiter: str) -> Cells:
    """Lines without quotes, with `_BOUNDARY` between their cells."""
    mark = re.escape(delimiter)
    cell = rf'(?: *"[^"{mark}]*" *|[^"{mark}]*)'
    intricate = ~matches(lines, rf"{cell}(?:{mark}{cell})*")
    intricate &= np.asarray(pc.binary_length(lines)) < csv.field_size_limit()
    plain = pc.replace_substring(pc.replace_substring(lines, '"', ""), delimiter, _BOUNDARY)
    rows = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        for line in lines.filter(intricate).to_pylist()
    )
    return pc.replace_with_mask(plain, pa.array(intricate), cells_of(map(_BOUNDARY.join, rows)))


def _is_whole_month(cells: list[str]) -> bool:
    """Whether these are a year, a month, and a value for each of that month's days."""
    is_month = re.fullmatch(r"[12]\d{3} (0?[1-9]|1[0-2])", " ".join(cells[:2]))
    return bool(is_month) and calendar.monthrange(*map(int, cells[:2]))[1] == len(cells) - 2


def _aligned_spans(lines: list[str], widths: list[int]) -> list[Span] | None:
    """The columns of lines with so many cells each, or None if the lines do not line up."""
    if (width := max(map(len, lines))) > 2000:
        return None
    used = np.zeros(width + 2, dtype=np.int8)
    for first in range(0, len(lines), 10_000):
        codes = np.array(lines[first : first + 10_000], dtype=f"U{width}").view(np.uint32)
        used[1:-1] |= (codes.reshape(-1, width) > 32).any(0)
    spans = [(int(a), int(b)) for a, b in np.flatnonzero(np.diff(used)).reshape(-1, 2)]
    counts = [sum(bool(line[a:b].strip(" ")) for a, b in spans) for line in lines]
    return spans if counts == widths else None


def spaced_names(line: str, spans: list[Span] | None, width: int) -> list[str]:
    """A name for each column: by count where that is clear, or else by the column it is above."""
    line = re.sub(r"^\s*[#%]+", lambda match: " " * len(match[0]), line.expandtabs())
    for pattern in (r"\S+(?: \S+)*", r"[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?|\S+"):
        if len(names := re.findall(pattern, line)) == width:
            return names

    def overlaps(match: re.Match[str]) -> Array:
        return np.array([min(b, match.end()) - max(a, match.start()) for a, b in spans or ()])

    words: list[list[str]] = [[] for _ in spans or ()]
    for phrase in re.finditer(r"\S+(?: \S+)*", line) if spans else ():
        # A phrase that covers several columns is a title, or names that run together.
        is_one = (overlaps(phrase) > 0).sum() < 2
        for part in [phrase] if is_one else re.compile(r"\S+").finditer(line, *phrase.span()):
            words[overlaps(part).argmax()].append(part[0])
    return [" ".join(name) for name in words]

"""Finding the table in a grid: its rows, its header, and the columns that hold its dates."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from hydro_env.records import spacing
from hydro_env.records.dates import is_date
from hydro_env.records.numbers import figure
from hydro_env.records.sources import Grid, sample
from hydro_env.records.words import DATE, DATE_PARTS, FLOW, MISSING, fold

_COMMENT = ("#", "%", "//", "!")
_FILLER = re.compile(r"[-=_+:| ]*|\d*[sdn]")  # a rule, or the formats in a USGS file
_UNIT_CELL = re.compile(r"[(\[].*|.*/.*|cfs|cms|m3s|hm3|mm|m|ft|af|taf|y{4}.*")


def is_year(text: str) -> bool:
    return re.fullmatch(r"(1[7-9]|2[01])\d\d", text) is not None


def is_serial(text: str) -> bool:
    """A spreadsheet's count of days, from 1904 to 2091."""
    return re.fullmatch(r"\d{4,5}(\.\d+)?", text) is not None and 1500 < float(text) < 70_000


def date_part(name: str) -> str | None:
    return DATE_PARTS.get(re.sub(r"[^a-z]", "", fold(name))) if not re.search(r"\d", name) else None


@dataclass
class Block:
    """A table as text. `key` is its column of dates, of spreadsheet days or of years."""

    names: list[str]  # empty texts where there is no header
    columns: list[list[str]]
    lines: list[int]
    key: int
    key_kind: str
    preamble: str
    notes: list[str]


def find_block(grid: Grid) -> Block | None:
    """The dated table in a grid, or None where this way of cutting cells finds no dates."""
    rows = [[] if row and row[0].startswith(_COMMENT) else row for row in grid.rows]
    for kind, test in (("date", is_date), ("year", is_year), ("serial", is_serial)):
        for key in _key_columns(rows, test):
            block = _extract(grid, rows, key, kind, test)
            if kind != "serial" or DATE.search(fold(block.names[key])):
                return block
            break
    return None


def _key_columns(rows: list[list[str]], test: Callable[[str], bool]) -> list[int]:
    """Columns that pass the test in most rows with numbers, those that change coming first."""
    numeric = [row for row in sample(rows) if any(figure(cell) or is_date(cell) for cell in row)]
    hits: dict[int, list[str]] = {}
    for row in numeric:
        for column, cell in enumerate(row[:12]):
            if test(cell):
                hits.setdefault(column, []).append(cell)
    common = [column for column, cells in hits.items() if len(cells) > 0.5 * len(numeric)]
    if test is is_year:
        named = {j for row in rows[:200] for j in common if j < len(row) and date_part(row[j])}
        return sorted(common, key=lambda column: (column not in named, column))
    return sorted(common, key=lambda column: (len(set(hits[column])) == 1, column))


def _extract(
    grid: Grid, rows: list[list[str]], key: int, kind: str, test: Callable[[str], bool]
) -> Block:
    found = [i for i, row in enumerate(rows) if len(row) > key and test(row[key])]
    found = _without_dated_titles(found, rows, key)
    body = [rows[i] for i in found]
    lines = [i + 1 for i in found]
    spans = None
    if grid.spaced_lines:
        texts = [grid.spaced_lines[i] for i in found]
        spans = spacing.aligned_spans(texts, body)
        ragged = len(set(map(len, body))) > 1
        if spans and ragged:
            body = [spacing.cut(text, spans) for text in texts]
        elif ragged:
            spacing.check_ragged(body, lines, key + 1)
        if spans and len(spans) != max(map(len, body)):
            spans = None
    width = max(len(row) - _trailing_blanks(row) for row in body)
    names, top = _header(grid, found[0], width, key, spans)
    width = max(width, len(names))
    if any(names) and not grid.spaced_lines:
        _check_widths(body, lines, len(grid.rows[top]), names)
    notes = _check_skipped(grid, rows, found, top, key)
    columns = [[row[j] if j < len(row) else "" for row in body] for j in range(width)]
    preamble = "\n".join(" ".join(row) for row in grid.rows[max(top - 500, 0) : top])
    return Block(names + [""] * (width - len(names)), columns, lines, key, kind, preamble, notes)


def _trailing_blanks(row: list[str]) -> int:
    return next((i for i, cell in enumerate(reversed(row)) if cell), len(row))


def _without_dated_titles(found: list[int], rows: list[list[str]], key: int) -> list[int]:
    """Drop lines such as "Exported 2024-05-01" that text keeps apart from the table."""

    def is_title(row: int, neighbour: int) -> bool:
        between = rows[min(row, neighbour) + 1 : max(row, neighbour)]
        return bool(between) and not any(figure(cell) for cell in rows[row][key + 1 :])

    while len(found) > 1 and is_title(found[0], found[1]):
        found = found[1:]
    while len(found) > 1 and is_title(found[-1], found[-2]):
        found = found[:-1]
    return found


def _header(
    grid: Grid, first: int, width: int, key: int, spans: list[spacing.Span] | None
) -> tuple[list[str], int]:
    """The column names, with a row of units joined on, and the row where they stand."""
    units: list[str] = []
    for i in range(first - 1, max(first - 8, -1), -1):
        row = grid.rows[i]
        if all(_FILLER.fullmatch(cell.lstrip("#")) for cell in row):
            continue
        commented = row[0].startswith(_COMMENT)
        if grid.spaced_lines:
            row = spacing.split_header(grid.spaced_lines[i], spans, width)
        else:
            row = [row[0].lstrip("#%! "), *row[1 : len(row) - _trailing_blanks(row)]]
        words = [fold(cell) for cell in row if fold(cell) not in MISSING - {"m"}]
        dated = any(date_part(word) or DATE.search(word) for word in words)
        only_units = all(_UNIT_CELL.fullmatch(w) and not FLOW.search(w) for w in words[key + 1 :])
        if not units and not dated and only_units and any(map(_UNIT_CELL.fullmatch, words)):
            units = row
            continue
        is_prose = (commented or grid.spaced_lines) and not dated
        if is_prose or (len(row) < 2 and not dated):
            break
        row += [""] * (len(units) - len(row))
        for j, unit in enumerate(units):
            row[j] = f"{row[j]} {unit}".strip() if j > key else row[j]
        return row, i
    return units, first - bool(units)


def _check_widths(body: list[list[str]], lines: list[int], cells: int, names: list[str]) -> None:
    for row, line in zip(body, lines, strict=True):
        if len(row) > len(names) and any(figure(cell) for cell in row[max(cells, len(names)) :]):
            raise ValueError(
                f"line {line} has {len(row)} cells under a header of {len(names)}; "
                "a number with a comma in it must be in quotes"
            )


def _check_skipped(
    grid: Grid, rows: list[list[str]], found: list[int], top: int, key: int
) -> list[str]:
    """No row inside the table may go unread, nor one at its edge that looks like data."""
    taken, width = set(found), Counter(len(rows[i]) for i in found).most_common(1)[0][0]
    headings = {tuple(row) for row in grid.rows[max(top - 3, 0) : found[0]]}
    for i in range(min(top + 1, found[0]) - (top == found[0] > 0), min(found[-1] + 2, len(rows))):
        row = rows[i]
        if i in taken or not any(row):
            continue
        cell = row[key] if key < len(row) else ""
        like_data = len(row) == width and cell[:1].isdecimal() and any(map(figure, row[key + 1 :]))
        if like_data or (found[0] < i < found[-1] and tuple(row) not in headings):
            raise ValueError(f"line {i + 1}: {cell!r} is not a date")
    below = sum(any(row) for row in rows[found[-1] + 1 :])
    return [f"{below} line{'s' * (below > 1)} below the table left out"] if below else []

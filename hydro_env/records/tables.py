"""Stage 2: from the cells of a source to its one `Table` of dated columns, still as text.

A source may hold several tables: in files, in sheets, or one below another. Those that have what
the user asks for are joined, if they are of one kind.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hydro_env.arrays import Array
from hydro_env.records import words
from hydro_env.records.dates import (
    DATE_IN_TEXT,
    ORDER_NOTES,
    YEAR,
    Stamps,
    is_clock,
    is_date,
    is_time,
)
from hydro_env.records.grids.cells import Cells, Grid, figure, matches, sample, texts_in
from hydro_env.records.grids.sources import file_grids, files_at, frame_grid
from hydro_env.records.layouts import hours_in, stamped
from hydro_env.records.options import Options, check_size, option
from hydro_env.records.rows import Block, find_blocks
from hydro_env.records.units import measures_in
from hydro_env.records.words import (
    MISSING,
    Format,
    fold,
    format_of,
    has_word,
    month_number,
    words_of,
)
from hydro_env.spec import unknown

STATION = "station"
_NOT_A_TABLE = re.compile(
    r"(?i).*\.(?:pdf|png|jpg|xml|html?|docx?|md)|(?:.*/)?(?:read_?me|licen[cs]e|disclaimer)[^/]*"
)
_PLACE = r"river|reservoir|lake|location|station|site|gauge|^name|plant|dam$"
_FLAG_ENDINGS = ("_cd", "flag", "symbol", "code", "quality", "multiplier", "scale")
_MOST_RESHAPED, _MOST_TITLES = 2_000_000, 20


@dataclass(frozen=True)
class Column:
    """`aliases` are its other header cells. A label tells rows apart, and is no measurement."""

    cells: Cells
    aliases: tuple[str, ...] = ()
    is_label: bool = False
    has_other_dates: bool = False  # it belongs to a second table, beside the first


@dataclass(frozen=True)
class Table:
    """A stamp for each row, and its line for messages, as a number or as "12 of prices.csv".

    `time_names` is the header of the stamps, and `preamble` and `footer` are the text around the
    rows. `notes` say how the source was understood, and `cautions` what was left out in doubt.
    """

    stamps: Stamps
    lines: Array
    columns: dict[str, Column]
    time_names: str
    preamble: str
    footer: str
    format: Format
    typed: bool
    notes: list[str]
    cautions: list[str]

    def take(self, rows: Array) -> "Table":
        columns = {n: replace(c, cells=c.cells.take(rows)) for n, c in self.columns.items()}
        return replace(self, stamps=self.stamps.take(rows), lines=self.lines[rows], columns=columns)

    @cached_property
    def numeric_columns(self) -> list[str]:
        """The columns of measurements: numbers that are neither labels nor flags."""
        return [name for name in self.columns if self._holds_measurements(name)]

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """The other columns, each with its first distinct texts."""
        others = {n: c.cells for n, c in self.columns.items() if n not in self.numeric_columns}
        return {name: list(filter(None, texts_in(cells, 2000))) for name, cells in others.items()}

    def _holds_measurements(self, name: str) -> bool:
        cells, word = self.columns[name].cells, fold(name)
        texts = [t for t in sample(cells) if fold(t) not in MISSING]
        texts = texts or [t for t in texts_in(cells) if fold(t) not in MISSING]
        is_numeric = sum(figure(text) is not None for text in texts) > len(texts) / 2
        if self.columns[name].is_label or word.endswith(_FLAG_ENDINGS) or not is_numeric:
            return False
        is_constant = len(set(texts)) == 1 and len(cells.unique()) == 1 < len(cells)
        if words.LABEL.search(word) and not words.FLOW.search(word):
            return not is_constant and not all(map(str.isdecimal, texts))
        is_named = any(w.search(word) for w in (words.VALUE, words.STORAGE, words.FLOW))
        is_an_id = is_constant and re.fullmatch(r"\d{5,}", texts[0]) and not measures_in(name)
        return is_named or not is_an_id

    @cached_property
    def shared(self) -> dict[str, str]:
        """The labels that all rows have, but for the names of places."""
        labels = (item for item in self.labels.items() if not re.search(_PLACE, fold(item[0])))
        return {label: texts[0] for label, texts in labels if len(texts) == 1}

    @property
    def day_first(self) -> bool | None:
        """The order in which its dates were read, if they left a choice."""
        return next((first for first, note in ORDER_NOTES.items() if note in self.notes), None)

    def meaning(self, name: str) -> str:
        """The words that say what a column's numbers are."""
        aliases = self.columns[name].aliases
        is_single = len(self.numeric_columns) == 1 or words.VALUE.search(fold(name))
        own = "" if aliases[:1] == (words.MELTED,) else name
        return " ".join([*aliases, own, *(self.shared.values() if is_single else ())])

    def matching(self, column: str | int) -> list[str]:
        """Columns by name in any case or without the unit, by number, or by another header cell."""
        wanted = fold(str(column))
        above = {n: [*c.aliases, " ".join((*c.aliases, n))] for n, c in self.columns.items()}
        found = (
            [name for name in above if name == column],
            [name for name in above if fold(name) in (wanted, f"column {wanted}")],
            [name for name in above if re.match(rf"{re.escape(wanted)} [(\[]", fold(name))],
            [name for name, cells in above.items() if wanted in map(fold, cells)],
        )
        return next(filter(None, found), [])

    def find(self, column: str | int) -> str:
        if len(found := self.matching(column)) > 1:
            raise ValueError(f"the column {column!r} is ambiguous; it may be any of {found}")
        if not found:
            raise ValueError(unknown("column", column, self.columns))
        return found[0]


def read_table(source: Any, options: Options) -> Table:
    if isinstance(source, pd.Series | pd.DataFrame):
        table = _table_in(frame_grid(source, "pandas object"), options)
    else:
        files = files_at(source)
        if chosen := [f for f in files if options.sheet in (f[0], f[0].rpartition("/")[2])]:
            files, options = chosen[:1], options.but(sheet=None)
        table = _read_file(*files[0], options) if len(files) == 1 else _read_files(files, options)
    if table is None:
        raise ValueError("no table with dates and values was found")
    return table


def _read_files(files: list[tuple[str, bytes]], options: Options) -> Table | None:
    """Files make one record if they are of one kind and one station, and differ in dates."""
    if options.sheet and not any(re.search(r"\.(xls.?|ods|json)$", name) for name, _ in files):
        raise ValueError(unknown("sheet", options.sheet, [name for name, _ in files]))
    tables: dict[str, Table] = {}
    for name, data in files:
        try:
            if not _NOT_A_TABLE.fullmatch(name) and (table := _read_file(name, data, options)):
                lines = np.array([f"{line} of {name}" for line in table.lines], dtype=object)
                tables[name] = replace(table, lines=lines)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    if not (chosen := list((tables := _asked_for(tables, options)).values())):
        return None
    spans = np.array(sorted((t.stamps.instants.min(), t.stamps.instants.max()) for t in chosen))
    overlap = (spans[1:, 0] == spans[:-1, 0]) | (spans[1:, 1] <= spans[:-1, 1])
    titles = (re.findall(r"\w.*", fold(table.preamble)) for table in chosen)
    stations = {tuple(filter(words.STATION.match, lines)) for lines in titles}
    if overlap.any() or len(stations) > 1 or not _are_alike(chosen):
        raise _choice("files", tables)
    table, others = _joined(chosen), [name for name, _ in files if name not in tables]
    table.notes.extend([f"not read: {', '.join(others[:8])}"] if others else [])
    return table


def _choice(kind: str, tables: dict[str, Table]) -> ValueError:
    names, ask = ", ".join(map(repr, list(tables)[:20])), f"choose one with {option('sheet')}"
    return ValueError(f"the {kind} {names} hold different records; {ask}")


def _read_file(name: str, data: bytes, options: Options) -> Table | None:
    found, undated = dict[str, Table](), []
    for grid in file_grids(data, options):
        grid = grid.without(options.skip_lines) if options.skip_lines else grid
        table = _table_in(grid, options)
        if table and (grid.sheet is None or table.numeric_columns):  # a sheet may hold only notes
            found[grid.sheet or ""] = table
            if grid.sheet is None:
                break
        elif not grid.is_spaced and len(grid.cells) <= _MOST_RESHAPED:
            undated.append(grid)
    for grid in undated if not found else ():
        for attempt in _reshaped(grid, name):
            try:
                if (grid.sheet or "") not in found and (table := _table_in(attempt, options)):
                    found[grid.sheet or ""] = table
            except ValueError as error:
                raise ValueError(f"{error} (in {attempt.description})") from None
    if len(found := _asked_for(found, options)) > 1:
        raise _choice("sheets", found)
    return next(iter(found.values()), None)


def _table_in(grid: Grid, options: Options) -> Table | None:
    """The table of one grid. Stations that follow one another get a column with their titles."""
    blocks = {str(b.begins): b for b in find_blocks(grid, options.decimal) if len(b.columns) > 1}
    tables = _asked_for({at: _table_of(b, grid, options) for at, b in blocks.items()}, options)
    for at in list(tables)[1:]:
        first = next(iter(tables))
        if not _are_alike([tables[first], tables[at]]):
            raise ValueError(
                f"line {at}: a table with other columns or units begins here; choose one with "
                f"{option('column')}, or give each a file of its own"
            )
        if blocks[at].title != blocks[first].title and not (options.columns or options.where):
            raise ValueError(
                f"line {at}: another station begins here; choose one with {option('column')}, or "
                f"with {option('where')} as in {STATION}={blocks[at].title}"
            )
    return _joined(list(tables.values())) if tables else None


def _table_of(block: Block, grid: Grid, options: Options) -> Table:
    top = [grid.line(i)[:2000] for i in range(min(len(grid), 6))]
    known = format_of("\n".join([*top, ",".join(block.names), grid.remarks]))
    if options.day_first is None:
        options = options.but(day_first=known.day_first)
    if len(known.names) == len(block.names) and not any(block.names):
        block.names = list(known.names)
    stamps, columns, has_other_dates = stamped(block, options), dict[str, Column](), False
    for j, (name, cells) in enumerate(zip(block.names, block.columns, strict=True)):
        # A column named H may be an hour, or a water level.
        is_spare = words.date_part(name) and not matches(cells, r".*\d[.,]\d*[1-9].*").any()
        if j not in block.used and not is_spare:
            name = name or f"column {j + 1}"
            name = f"{name} (column {j + 1})" if name in columns else name
            columns[name] = Column(cells, block.aliases[j], j in block.labels, has_other_dates)
            has_other_dates = has_other_dates or _has_other_dates(block, j)
    if block.title:
        columns[STATION] = Column(pa.repeat(block.title, len(block.lines)), is_label=True)
    zones = [alias for j in block.used for alias in block.aliases[j] if words.is_zone(alias)]
    time_names = " ".join([block.names[j] for j in sorted(block.used)] + zones)
    notes = [grid.description, *block.notes]
    notes += [f"laid out as {known.publisher} does"] if known.publisher else []
    around = block.preamble, block.footer, known, grid.typed
    return Table(stamps, block.lines, columns, time_names, *around, notes, block.cautions)


def _has_other_dates(block: Block, column: int) -> bool:
    """Whether another table begins at this column, beside the first and with other dates."""
    own, first = (re.sub(r"[\W\d_]", "", block.names[j]) for j in (column, block.key))
    if column < block.key + 2 or block.kind != "date" or own not in (first, ""):
        return False
    rows = matches(block.columns[column], ".+")
    cells, dates = (block.columns[j].filter(rows) for j in (column, block.key))
    return len(cells) > 0 and all(map(is_date, sample(cells, 20))) and not cells.equals(dates)


def _asked_for(tables: dict[str, Table], options: Options) -> dict[str, Table]:
    """The tables that have a column or a station that the user names, if any has."""

    def has(table: Table, wanted: str | int) -> bool:
        names = [*table.labels.get(STATION, ()), *table.columns]
        return bool(table.matching(wanted)) or any(has_word(name, wanted) for name in names)

    wanted = [*options.columns, *(v for name, v in options.where.items() if name == STATION)]
    return {name: t for name, t in tables.items() if any(has(t, w) for w in wanted)} or tables


def _are_alike(tables: list[Table]) -> bool:
    """Whether tables share a series, and have the same clock and the same units."""

    def kind(table: Table) -> tuple[object, ...]:
        has_units = all(map(measures_in, table.numeric_columns))
        measures = frozenset(() if has_units else measures_in(table.preamble))
        return fold(table.time_names), table.format.time_zone, measures

    shared = set.intersection(*(set(table.numeric_columns) for table in tables))
    return len(tables) == 1 or (bool(shared) and len(set(map(kind, tables))) == 1)


def _joined(tables: list[Table]) -> Table:
    """The rows of several tables as one. A column is empty where a table lacks it."""
    if len(tables) == 1:
        return tables[0]

    def stacked(cells: list[Cells | None]) -> Cells:
        pairs = zip(cells, tables, strict=True)
        return pa.concat_arrays([pa.repeat("", len(t.lines)) if c is None else c for c, t in pairs])

    def all_of(parts: list[Any]) -> Stamps:
        days, seconds = np.hstack([p.days for p in parts]), np.hstack([p.seconds for p in parts])
        zones = stacked([p.zones for p in parts]) if any(p.zones for p in parts) else None
        ends = all_of([p.ends for p in parts]) if all(p.ends for p in parts) else None
        return Stamps(days, seconds, zones, any(p.numbered for p in parts), ends)

    columns = {name: column for table in tables for name, column in table.columns.items()}
    check_size(sum(len(table.lines) for table in tables), len(columns))
    for name, column in columns.items():
        cells = [table.columns[name].cells if name in table.columns else None for table in tables]
        columns[name] = replace(column, cells=stacked(cells))
    return replace(
        tables[0],
        stamps=all_of([table.stamps for table in tables]),
        lines=np.concatenate([table.lines for table in tables]),
        columns=columns,
        preamble="\n".join(dict.fromkeys(table.preamble for table in tables)),
        notes=list(dict.fromkeys(note for table in tables for note in table.notes))[:20],
        cautions=list(dict.fromkeys(text for table in tables for text in table.cautions)),
    )


def _reshaped(grid: Grid, file_name: str) -> Iterator[Grid]:
    """Grids in which each row has a date, from one in which none has."""

    def rebuilt(rows: list[list[str]], how: str) -> Grid:
        facts = {"typed": grid.typed, "remarks": grid.remarks}
        return Grid.of_rows(rows, f"{grid.description}, {how}", **facts)

    rows = [grid.row(i) for i in range(len(grid))]
    if turned := _transposed(grid):
        yield rebuilt(rows := turned, "with its columns read as lines")
    if filled := _filled_down(rows):
        yield rebuilt(filled, "with each date holding until the next")
    if titled := _dated_by_titles(rows, file_name):
        yield rebuilt(titled, "with each row's date taken from a title")


def _transposed(grid: Grid) -> list[list[str]] | None:
    """Dates, years or one day's hours across the header. The lines above it stay as they are."""
    for top in np.flatnonzero(grid.filled_widths[:_MOST_TITLES] > 2).tolist():
        row = grid.filled_row(top)
        later, hours = row[len(row) // 2 :][:50], hours_in(row[:400], 0)
        are_years = all(re.fullmatch(YEAR, cell) for cell in later)
        if are_years or all(map(is_date, later)) or (hours and len(hours.columns) >= 23):
            body = top + np.flatnonzero(grid.has_content[top:])
            check_size(width := int(grid.widths[body].max()), len(body))
            columns = [grid.column(j, body).to_pylist() for j in range(width)]
            if hours:  # the cells before the hours are the names of the rows
                names = [" ".join(grid.row(i)[: hours.columns[0]]).strip() for i in body[1:]]
                columns = [[f"period {hours.prefix}", *names], *(columns[j] for j in hours.columns)]
            else:
                columns[0][0] = "year" if are_years else "date"
            return [*map(grid.row, range(top)), *columns]
    return None


def _filled_down(rows: list[list[str]]) -> list[list[str]] | None:
    """A date or a year that stands only in the first of its rows, as from merged cells."""
    filled, latest = [], ""
    for row in rows:
        if row[0]:
            is_key = is_date(row[0]) or re.fullmatch(YEAR, row[0])
            latest = row[0] if is_key and any(map(figure, row[2:])) else ""
        goes_on = not row[0] and len(row) > 2 and (is_time(row[1]) or month_number(row[1]))
        filled.append([latest, *row[1:]] if goes_on else row)
    return None if filled == rows else filled


def _dated_by_titles(rows: list[list[str]], file_name: str) -> list[list[str]] | None:
    """Hours down the page under the day's date; or a yearbook's days, under the year."""
    is_data = [is_time(row[0]) and len(row) > 1 for row in rows]
    if sum(is_data) < 4:
        return None
    first = is_data.index(True)
    header = [row for row in rows[:first] if any(row[1:]) and not any(map(is_date, row))][-3:]
    if any(len({month_number(c) for c in row[1:] if c.isalpha()} - {0}) == 12 for row in header):
        part = "year"
    elif is_clock(rows[first][0]) or any(words.HOUR.search(words_of(row[0])) for row in header):
        part = "date"
    else:
        return None
    naming = ([row for row in header if row[0]] or header)[-1:]
    dates, dated = _dates_in([file_name], part), []
    for i, row in enumerate(rows):
        if is_data[i] and len(dates) != 1:
            which = " or ".join(dates) or "Neither a title nor the file's name says"
            raise ValueError(f"line {i + 1}: which {part} is this row's? {which}")
        own = [] if is_data[i] else _dates_in(row, part)
        dates = own or dates  # the nearest title counts
        if is_data[i] or row in header:
            dated.append([dates[0] if is_data[i] else part * (row in naming), *row])
        else:
            rest = ["" if cell in own else cell for cell in row]
            dated.append([] if own and i > first and not any(map(figure, rest)) else rest)
    return dated


def _dates_in(cells: list[str], part: str) -> list[str]:
    """The dates or the years that a line names, but for when the file was made."""
    text = "" if words.BOOKKEEPING.search(words_of(" ".join(cells))) else " ".join(cells)
    if part == "year":
        return sorted(set(re.findall(r"(?<![\d.])(?:1[89]|20)\d\d(?![\d]|\.\d)", text)))
    is_stamp = words.BOOKKEEPING.search(words_of(cells[0]))
    alone = [cell for cell in cells if is_date(cell) and ":" not in cell and not is_stamp]
    return sorted(set(alone or DATE_IN_TEXT.findall(text)))

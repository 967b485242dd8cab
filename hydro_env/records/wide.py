"""Wide tables, whose header spreads the months, weeks, days or hours over columns."""

import re
from dataclasses import dataclass, replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.records.cells import cells_of, is_filled, joined, passes, sample
from hydro_env.records.dates import Stamps, month_number
from hydro_env.records.long_form import Column, LongForm
from hydro_env.records.numbers import figure, is_numeric
from hydro_env.records.options import Options
from hydro_env.records.structure import Block
from hydro_env.records.times import (
    is_clock,
    is_period,
    numbered_seconds,
    parse_clocks,
    period_numbers,
)
from hydro_env.records.words import FLOW, HOUR, LABEL, NOT_FLOW, PRICE, SUMMARY, fold
from hydro_env.timeline import DAY

_PERIODS_IN_A_DAY = (23, 24, 25, 46, 47, 48, 50, 92, 95, 96, 100, 287, 288)


@dataclass(frozen=True)
class Across:
    """The `columns` that stand for a `part` of the date, and the word that their names begin with.

    `numbers` are those of the months, weeks, days or periods; for a "clock", its seconds.
    """

    part: str
    columns: list[int]
    numbers: Array
    prefix: str = ""


def _bare(name: str) -> str:
    return re.sub(r" ?[(\[].*", "", fold(name))


def _numbered_groups(names: list[str], first: int) -> dict[str, dict[int, str]]:
    """Names such as Flow01 and Flow02, as {"flow": {column: "01", ...}}; flows come first."""
    groups: dict[str, dict[int, str]] = {}
    for j, name in list(enumerate(names))[first:]:
        match = re.fullmatch(r"([a-z_ .]*)(\d.*?) ?[h時]?", _bare(name))
        if match and not LABEL.search(match[1]) and (is_period(match[2]) or is_clock(match[2])):
            groups.setdefault(match[1].strip("_ ."), {})[j] = match[2]
    return dict(sorted(groups.items(), key=lambda group: not FLOW.search(group[0])))


def _counting(names: list[str], first: int, part: str, *counts: int) -> Across | None:
    """Columns numbered from 1 to one of the `counts`."""
    for prefix, group in _numbered_groups(names, first).items():
        numbers = {j: int(text) for j, text in group.items() if text.isdecimal()}
        if len(numbers) in counts and sorted(numbers.values()) == list(range(1, len(numbers) + 1)):
            return Across(part, list(numbers), np.array(list(numbers.values())), prefix)
    return None


def _is_asked_for(block: Block, across: Across, options: Options) -> bool:
    """Numbered columns may be stations. They are, if the user picks among them."""
    names = {fold(block.names[j]) for j in across.columns} | {"all"}
    return any(fold(str(column)) in names for column in options.columns)


def parts_across(block: Block, parts: dict[str, int]) -> Across | None:
    """Beside years: the months or weeks across. Beside years and months: the days."""
    names = [name if j not in parts.values() else "" for j, name in enumerate(block.names)]
    if "month" in parts:
        return None if "day" in parts else _counting(names, block.key + 1, "day", 31)
    if {"week", "day_of_year"} & set(parts):
        return None
    months = {
        j: month_number(_bare(name))
        for j, name in enumerate(names)
        if j > block.key and not _bare(name).isdecimal() and month_number(_bare(name))
    }
    if sorted(months.values()) == list(range(1, 13)):
        return Across("month", list(months), np.array(list(months.values())))
    first = block.key + 1
    return _counting(names, first, "month", 12) or _counting(names, first, "week", 52, 53)


def days_across(block: Block, stamps: Stamps, options: Options) -> Across | None:
    """A month to a row, dated by its first day."""
    across = _counting(block.names, block.key + 1, "day", 31)
    if not across or _is_asked_for(block, across, options):
        return None
    return across if (stamps.days == stamps.days.astype("datetime64[M]")).all() else None


def hours_across(block: Block, options: Options) -> Across | None:
    across = hours_in(block.names, block.key + 1)
    return None if not across or _is_asked_for(block, across, options) else across


def hours_in(names: list[str], first: int) -> Across | None:
    """The names from column `first` on that are the hours or periods of a day."""
    for prefix, group in _numbered_groups(names, first).items():
        if prefix not in ("", "h", "p") and not HOUR.search(prefix) and not PRICE.search(prefix):
            continue
        labels, lines = cells_of(group.values()), np.zeros(len(group), dtype=int)
        if len(group) >= 4 and all(map(is_clock, group.values())):
            return Across("clock", list(group), _run_on(parse_clocks(labels, lines)[0]), prefix)
        group = {j: label for j, label in group.items() if is_period(label)}
        numbers = period_numbers(cells_of(group.values()), lines)
        if len(numbers) >= 23 and numbers.max() in (2300, 2400) and not (numbers % 100).any():
            return Across("clock", list(group), numbers * 36, prefix)
        is_day = len(numbers) >= 23 and numbers.min() <= 1 and numbers.max() in _PERIODS_IN_A_DAY
        if is_day and len(set(numbers)) >= numbers.max() - 1:
            return Across("hour", list(group), numbers, prefix)
    return None


def _run_on(seconds: Array) -> Array:
    """Times that pass midnight within a row, as from 01:00 to 00:00, are those of the next day."""
    return seconds + 86_400 * np.cumsum(np.diff(seconds, prepend=0) < -43_200)


def hour_stamps(days: Array, across: Across, has_value: Array) -> Stamps:
    """The stamp of each cell of a table with a day to a row, row by row."""
    numbers = np.tile(across.numbers, len(days))
    days = np.repeat(days, len(across.columns))
    if across.part == "clock":
        return Stamps(days, numbers)
    # An empty cell says nothing of the length of its day's periods.
    seconds, numbered = numbered_seconds(numbers, days, from_one=True, has_value=has_value)
    return Stamps(days, seconds, numbered=numbered)


def melt_dated(form: LongForm, block: Block, across: Across) -> LongForm:
    """A long form from rows that have a date: days, with hours across, or months, with days."""
    if across.part == "day":
        months = np.repeat(form.stamps.days, len(across.columns))
        days = months + (np.tile(across.numbers, len(form.lines)) - 1) * DAY
        exist = days.astype("datetime64[M]") == months.astype("datetime64[M]")
        return melt(form, block, across, Stamps.of(days), exist)
    has_value = np.column_stack([is_filled(block.columns[j]) for j in across.columns]).ravel()
    stamps = hour_stamps(form.stamps.days, across, has_value)
    # The cell for a 25th hour, or for a second 3rd, is empty on every day but one.
    melted = melt(form, block, across, stamps, np.ones(len(has_value), dtype=bool))
    melted.time_names += f" {across.prefix}" * bool(HOUR.search(across.prefix))
    return melted.take(np.flatnonzero(has_value)) if has_value.any() else melted


def melt(form: LongForm, block: Block, across: Across, stamps: Stamps, exist: Array) -> LongForm:
    """A row for each cell across. Those of dates that do not `exist` must be empty."""
    count, width = len(form.lines), len(across.columns)
    by_row = np.arange(count * width).reshape(width, count).T.ravel()
    cells = joined(block.columns[j] for j in across.columns).take(by_row)
    rows = np.repeat(np.arange(count), width)
    absent = np.flatnonzero(~exist)
    held = passes(cells.take(absent), lambda cell: (figure(cell) or "-")[0] != "-")
    is_padding = len(absent) > 2 and len(cells.take(absent).unique()) == 1
    if held.any() and not is_padding:
        line = form.lines[rows[absent[held.argmax()]]]
        raise ValueError(f"line {line}: there is a value for a date that does not exist")
    later = set(block.names[min(across.columns) :])
    columns = {
        name: Column(column.cells.take(rows), column.aliases, is_label=True)
        for name, column in form.columns.items()
        if name not in later and _may_be_label(name, column)
    }
    unit = re.findall(r"[(\[].*", " ".join(block.names[j] for j in across.columns))[:1]
    if unit:
        unit = [re.sub(r"(?<=[)\]]).*", "", unit[0])]
    word = across.prefix if NOT_FLOW.search(across.prefix) else ""
    name = " ".join([word or ("value" if across.part in ("hour", "clock") else "flow"), *unit])
    columns[name] = Column(cells, ("value", across.prefix))
    note = f"the table has a column for each {across.part.replace('clock', 'time of day')}"
    melted = replace(form, stamps=stamps, lines=form.lines[rows], columns=columns)
    melted.notes = [*form.notes, note]
    return melted.take(np.flatnonzero(exist))


def _may_be_label(name: str, column: Column) -> bool:
    texts = sample(column.cells)
    is_whole = all(text.isdecimal() for text in texts if text)
    return not SUMMARY.search(fold(name)) and (is_whole or not is_numeric(texts))

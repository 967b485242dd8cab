"""A date for every value, whether dates fill one column, several, or the header as well."""

import re
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.records.dates import CLOCK, assemble, month_number, parse_dates
from hydro_env.records.numbers import figure
from hydro_env.records.options import Options, option
from hydro_env.records.sources import sample
from hydro_env.records.structure import Block, date_part
from hydro_env.records.words import LABEL, fold


@dataclass
class Dated:
    """The columns that are not dates, by name, with the instant and the line of each cell."""

    instants: Array
    lines: Array
    columns: dict[str, list[str]]
    notes: list[str]


def arrange(block: Block, options: Options) -> Dated:
    if block.key_kind == "year":
        return _from_parts(block, options)
    lines, key = np.array(block.lines), block.key
    texts, used = block.columns[key], {key}
    if block.key_kind == "serial":
        seconds = np.round(np.array(texts, dtype=float) * 1440).astype(int) * 60
        instants = np.datetime64("1899-12-30", "s") + seconds
        return Dated(instants, lines, _others(block, used), ["dates are a spreadsheet's days"])
    if (clock := _clock_column(block, key + 1)) is not None:
        days = [text.removesuffix(" 00:00:00") for text in texts]
        texts, used = [" ".join(pair) for pair in zip(days, clock, strict=True)], {key, key + 1}
    instants, notes = parse_dates(texts, lines, options)
    for j, name in enumerate(block.names):
        if j not in used and (part := date_part(name)):
            used.add(j)
            if part == "hour" and clock is None:
                instants = instants + 3600 * _integers(block, j)
    return Dated(instants, lines, _others(block, used), notes)


def _clock_column(block: Block, column: int) -> list[str] | None:
    cells = block.columns[column] if column < len(block.columns) else [""]
    if not all(map(CLOCK.fullmatch, sample(cells))):
        return None
    for cell, line in zip(cells, block.lines, strict=True):
        if not CLOCK.fullmatch(cell):
            raise ValueError(f"line {line}: {cell!r} is not a time of day")
    return cells


def _others(block: Block, used: set[int]) -> dict[str, list[str]]:
    columns: dict[str, list[str]] = {}
    for j, name in enumerate(block.names):
        if j not in used:
            name = name or f"column {j + 1}"
            columns[f"{name} (column {j + 1})" if name in columns else name] = block.columns[j]
    return columns


def _integers(block: Block, column: int, months: bool = False) -> Array:
    values = []
    for cell, line in zip(block.columns[column], block.lines, strict=True):
        digits = cell.rstrip(".")
        if months and month_number(cell):
            values.append(month_number(cell))
        elif digits.isdecimal() and len(digits) < 5:
            values.append(int(digits))
        else:
            raise ValueError(f"line {line}: {cell!r} cannot be part of a date")
    return np.array(values)


def _from_parts(block: Block, options: Options) -> Dated:
    parts = {date_part(name): j for j, name in reversed(list(enumerate(block.names)))}
    parts.pop(None, None)
    if not any(block.names) or (set(parts) <= {"year", "water_year"} and not _spread(block, parts)):
        parts |= _unnamed_parts(block, options)
    by_water_year = parts.get("water_year") == block.key
    parts["year"] = block.key
    values = {part: _integers(block, j, months=part == "month") for part, j in parts.items()}
    lines, columns = np.array(block.lines), _others(block, set(parts.values()))
    notes = []
    part, spread = _spread(block, parts) or ("", {})
    if spread:
        cells = [cell for j in spread for cell in block.columns[j]]
        lines = np.tile(lines, len(spread))
        values = {key: np.tile(numbers, len(spread)) for key, numbers in values.items()}
        values[part] = np.repeat(list(spread.values()), len(block.lines))
        labels = {n: c * len(spread) for n, c in columns.items() if _is_label(n, block, spread)}
        heading = " ".join(re.findall(r"[(\[].*", " ".join(block.names[j] for j in spread))[:1])
        columns = {**labels, f"flow {heading}".strip(): cells}
        notes.append(f"the table has a column for each {part}")
    if "month" not in values and "day_of_year" not in values:
        raise ValueError("the table has years, but no column says the month or the day of the year")
    first_month = next(iter(spread.values())) if part == "month" else 1
    if first_month != 1 or by_water_year:
        values["year"] = _calendar_years(values, first_month, options)
    ones = np.ones(len(lines), dtype=int)
    instants, valid = assemble(values["year"], values.get("month", ones), values.get("day", ones))
    if "month" not in values:
        january, instants = instants, instants + (values["day_of_year"] - 1) * 86_400
        valid &= instants.astype("datetime64[Y]") == january.astype("datetime64[Y]")
    instants = instants + values.get("hour", 0) * 3600 + values.get("minute", 0) * 60
    for i in np.flatnonzero(~valid):
        # A table with 31 columns has cells for 30 February, which must hold no flow.
        if not spread or (figure(cells[i]) or "-")[0] != "-":
            raise ValueError(f"line {lines[i]}: there is a value for a date that does not exist")
    kept = {
        name: np.array(column, dtype=object)[valid].tolist() for name, column in columns.items()
    }
    return Dated(instants[valid], lines[valid], kept, notes)


def _is_label(name: str, block: Block, spread: dict[int, int]) -> bool:
    return name in block.names[: min(spread)] and LABEL.search(fold(name)) is not None


def _spread(block: Block, parts: dict[str | None, int]) -> tuple[str, dict[int, int]] | None:
    """The months or days that the header spreads over columns, as {column: its number}."""
    months, days = {}, {}
    for j, name in enumerate(block.names):
        word = re.sub(r" ?[(\[].*", "", fold(name))
        if j <= block.key or j in parts.values() or LABEL.search(word):
            continue
        if numbered := re.fullmatch(r"[a-z_ .]*(\d\d?)", word):
            days[j] = int(numbered[1])
        elif month_number(word):
            months[j] = month_number(word)
    if "month" in parts:
        whole = "day" not in parts and list(days.values()) == list(range(1, 32))
        return ("day", days) if whole else None
    months = months or days
    return ("month", months) if sorted(months.values()) == list(range(1, 13)) else None


def _unnamed_parts(block: Block, options: Options) -> dict[str | None, int]:
    """Without names, year, month and day are known by their places and their ranges."""
    key, width = block.key, len(block.columns)

    def fits(column: int, largest: int) -> bool:
        cells = block.columns[column] if 0 <= column < width else [""]
        if largest == 12:
            return all(map(month_number, set(cells)))
        return all(re.fullmatch(r"\d\d?\.?", c) and 1 <= float(c) <= largest for c in set(cells))

    one_row_a_year = len(set(block.columns[key])) == len(block.lines)
    if width - key == 13 and one_row_a_year and not any(block.names):
        block.names[key + 1 :] = [str(month) for month in range(1, 13)]
        return {}
    if fits(key + 1, 12) and width - key == 33 and not any(block.names):
        block.names[key + 2 :] = [str(day) for day in range(1, 32)]
        return {"month": key + 1}
    if fits(key + 1, 12) and width - key > 2:
        daily = fits(key + 2, 31) and width - key > 3
        return {"month": key + 1, **({"day": key + 2} if daily else {})}
    orders = {True: (key - 2, key - 1), False: (key - 1, key - 2)}
    possible = [first for first, (d, m) in orders.items() if fits(d, 31) and fits(m, 12)]
    if len(possible) == 2 and options.day_first is None:
        raise ValueError(f"the order of day and month is ambiguous; set {option('day_first')}")
    if possible:
        day, month = orders[possible[0] if options.day_first is None else options.day_first]
        return {"day": day, "month": month}
    return {"month": key - 1} if fits(key - 1, 12) else {}


def _calendar_years(values: dict[str | None, Array], first_month: int, options: Options) -> Array:
    if first_month == 1:
        raise ValueError("the years are water years, but the table does not say when they begin")
    if options.water_year is None:
        raise ValueError(
            "a row runs over New Year; say whether its year is that of its 'start' or its 'end' "
            f"with {option('water_year')}"
        )
    return values["year"] + (values["month"] < first_month) - (options.water_year == "end")

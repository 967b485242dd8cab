"""A stamp for every value, whether dates fill one column or several. `wide.py` takes the rest."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hydro_env.records import wide
from hydro_env.records.cells import Cells, is_filled, matches, repeated, sample
from hydro_env.records.date_parts import calendar_years, days_of, integers, unnamed_parts
from hydro_env.records.dates import Stamps, are_dates, assemble, parse_dates
from hydro_env.records.header import date_part
from hydro_env.records.long_form import Column, LongForm
from hydro_env.records.options import Options
from hydro_env.records.structure import Block
from hydro_env.records.times import (
    is_clock,
    is_period,
    numbered_seconds,
    parse_clocks,
    period_numbers,
)
from hydro_env.records.words import ENDING, HOUR, words_of
from hydro_env.records.zone_names import is_zone
from hydro_env.timeline import SECOND

STATION = "station"


def arrange(block: Block, options: Options) -> LongForm:
    if block.key_kind == "year":
        return _from_parts(block, options)
    used = {block.key}
    if block.key_kind != "date":
        stamps, notes = _from_counts(block.key_kind, block.columns[block.key])
    else:
        _refuse_weeks_like_months(block)
        stamps, notes = parse_dates(
            block.columns[block.key], block.lines, options, _has_hours(block)
        )
    if across := wide.hours_across(block, options) or wide.days_across(block, stamps, options):
        form = LongForm(stamps, block.lines, _others(block, used), block.names[block.key], notes)
        return wide.melt_dated(form, block, across)
    return _with_times(block, stamps, used, notes, first_after=block.key + 1)


def _from_counts(kind: str, cells: Cells) -> tuple[Stamps, list[str]]:
    counts = cells.cast(pa.float64()).to_numpy()
    if kind == "serial":
        seconds = np.round(counts * 1440).astype(int) * 60
        note = "dates are a spreadsheet's days"
        return Stamps.of(np.datetime64("1899-12-30", "s") + seconds * SECOND), [note]
    if kind == "month":
        year, month = np.divmod(counts.astype(int), 100)
        return Stamps.of(assemble(year, month, np.ones_like(year))[0]), []
    seconds = (counts / (1000 if counts.min() > 1e10 else 1)).astype(np.int64)
    stamps = Stamps.of(seconds.astype("datetime64[s]"))
    return replace(stamps, zones=repeated("UTC", len(seconds))), ["times are Unix times"]


def _refuse_weeks_like_months(block: Block) -> None:
    words = re.findall("[a-z]+", words_of(block.names[block.key]))
    names_weeks = any(date_part(word) == "week" for word in words)
    if names_weeks and matches(block.columns[block.key], r"\d{4}\W\d\d?|\d\d?\W\d{4}").all():
        raise ValueError("write ISO weeks as 2001-W05, or give the year and the week a column each")


def _has_hours(block: Block) -> bool:
    for name, cells in zip(block.names, block.columns, strict=True):
        texts = set(sample(cells, 97))
        is_numbered = HOUR.search(words_of(name)) and all(map(is_period, texts))
        if len(texts) > 3 and (is_numbered or all(map(is_clock, texts))):
            return True
    return wide.hours_in(block.names, block.key + 1) is not None


def _others(block: Block, used: set[int]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    is_stacked = block.stations is not None  # the cells above the header are then one station's
    has_other_dates = False
    for j, name in enumerate(block.names):
        if j not in used:
            name = name or f"column {j + 1}"
            name = f"{name} (column {j + 1})" if name in columns else name
            aliases = () if is_stacked else block.aliases[j]
            columns[name] = Column(block.columns[j], aliases, has_other_dates=has_other_dates)
            has_other_dates = _has_other_dates(block, j) or has_other_dates
    if block.stations is not None:
        columns[STATION] = Column(block.stations, is_label=True)
    return columns


def _has_other_dates(block: Block, column: int) -> bool:
    """Whether another table begins at this column, beside the first and with other dates."""
    own, first = (re.sub(r"[\W\d_]", "", block.names[j]) for j in (column, block.key))
    if column < block.key + 2 or block.key_kind != "date" or own not in (first, ""):
        return False
    cells = block.columns[column]
    rows = is_filled(cells)
    is_dated = rows.any() and are_dates(cells.filter(rows)[:20]).all()
    return bool(is_dated) and not cells.filter(rows).equals(block.columns[block.key].filter(rows))


def _with_times(
    block: Block, stamps: Stamps, used: set[int], notes: list[str], first_after: int
) -> LongForm:
    """Add the time of day and the zone, where they have columns of their own."""
    free = [j for j in range(len(block.names)) if j not in used]
    if not stamps.seconds.any():
        stamps, clock_columns = _time_of_day(block, stamps, free, first_after)
        used = used | clock_columns
    for j in free if stamps.zones is None else ():
        texts = set(sample(block.columns[j], 50))
        is_named = re.search(r"\btz|time.?zone|offset|zeitzone|fuseau", words_of(block.names[j]))
        if j not in used and is_named and all(re.fullmatch(r"-?1?\d", text) for text in texts):
            hours = pc.replace_substring_regex(block.columns[j], r"^(\d)", r"+\1")
            stamps, used = replace(stamps, zones=hours), used | {j}
            break
        follows_time = j - 1 in used and stamps.seconds.any() and not block.names[j]
        if (
            j not in used
            and (any if is_named else all)(map(is_zone, texts))
            and (is_named or follows_time)
        ):
            stamps, used = replace(stamps, zones=block.columns[j]), used | {j}
            break
    zones = [alias for j in used for alias in block.aliases[j] if is_zone(alias.strip("()[]"))]
    time_names = " ".join([block.names[j] for j in sorted(used)] + zones)
    spare = {j for j in free if date_part(block.names[j]) and _is_part_of_a_date(block, j)}
    return LongForm(stamps, block.lines, _others(block, used | spare), time_names, notes)


def _is_part_of_a_date(block: Block, column: int) -> bool:
    """A column named H may be an hour, or a water level."""
    return not any(re.search(r"\d[.,]\d*[1-9]", cell) for cell in sample(block.columns[column]))


def _time_of_day(
    block: Block, stamps: Stamps, free: list[int], first_after: int
) -> tuple[Stamps, set[int]]:
    """The stamps with the time from a column of clocks or of numbered hours, and those columns."""
    named = [
        j
        for j in free
        if date_part(block.names[j]) == "hour" or HOUR.search(words_of(block.names[j]))
    ]
    named.sort(key=lambda j: bool(ENDING.search(words_of(block.names[j]))))
    for j in [first_after] * (first_after in free and first_after not in named) + named:
        if all(map(is_clock, sample(block.columns[j]))):
            return _from_clocks(block, stamps, j)
    has_hours = len(np.unique(stamps.days)) < len(stamps.days)
    numbered = [j for j in named if has_hours and all(map(is_period, sample(block.columns[j])))]
    if not numbered:
        return stamps, set()
    hour, name = numbered[0], words_of(block.names[numbered[0]])
    numbers = period_numbers(block.columns[hour], block.lines)
    for j in free:
        if date_part(block.names[j]) == "minute":
            seconds = numbers * 3600 + integers(block, j) * 60
            return replace(stamps, seconds=seconds), {hour, j}
    from_one = bool(ENDING.search(name) or re.search(r"period|interval|\bsp\b", name))
    seconds, counted = numbered_seconds(numbers, stamps.days, from_one)
    for j in numbered[1:2]:  # an interval within the hour
        within = period_numbers(block.columns[j], block.lines)
        if within.min() == 1 and within.max() in (2, 4, 12):
            seconds = seconds + (within - 1) * (3600 // within.max())
            return replace(stamps, seconds=seconds, numbered=counted), {hour, j}
    return replace(stamps, seconds=seconds, numbered=counted), {hour}


def _from_clocks(block: Block, stamps: Stamps, column: int) -> tuple[Stamps, set[int]]:
    cells, used = block.columns[column], {column}
    if not (filled := is_filled(cells)).all():
        raise ValueError(f"line {block.lines[filled.argmin()]}: the time of day is missing")
    seconds, zones = parse_clocks(cells, block.lines)
    for half in block.columns[column + 1 : column + 2]:
        if matches(half, "(?i)[ap]m").all():
            seconds = seconds % 43_200 + 43_200 * matches(half, "(?i)pm")
            used.add(column + 1)
    if ENDING.search(words_of(block.names[column])):
        # A day's last hour may end at "00:00", under that day's own date.
        is_last = (seconds == 0) & np.r_[
            False, (stamps.days[1:] == stamps.days[:-1]) & (seconds[:-1] > 43_200)
        ]
        seconds = (
            seconds + 86_400 * is_last
            if seconds[0] > 0 and np.diff(seconds[:3]).min(initial=1) > 0
            else seconds
        )
    return Stamps(stamps.days, seconds, zones), used


def _from_parts(block: Block, options: Options) -> LongForm:
    """Dates from a column of years, and columns or headers for the months, weeks or days."""
    named = ((date_part(name), j) for j, name in reversed(list(enumerate(block.names))))
    parts = {part: j for part, j in named if part and part not in ("hour", "minute")}
    across = wide.parts_across(block, parts)
    if not any(block.names) or (set(parts) <= {"year", "water_year"} and not across):
        parts |= unnamed_parts(block, options)
        across = wide.parts_across(block, parts)
    by_water_year = parts.get("water_year") == block.key
    parts["year"] = block.key
    values = {part: integers(block, j, months=part == "month") for part, j in parts.items()}
    used, rows = set(parts.values()), np.arange(len(block.lines))
    if across:
        rows = np.repeat(rows, len(across.columns))
        values = {part: numbers[rows] for part, numbers in values.items()}
        values[across.part] = np.tile(across.numbers, len(block.lines))
    first_month = across.numbers[0] if across and across.part == "month" else 1
    if first_month != 1 or by_water_year:
        values["year"] = calendar_years(values, first_month, options)
    days, exist, notes = days_of(values)
    if across:
        form = LongForm(Stamps.of(days[:: len(across.columns)]), block.lines, _others(block, used))
        return wide.melt(replace(form, notes=notes), block, across, Stamps.of(days), exist)
    if not exist.all():
        line = block.lines[exist.argmin()]
        raise ValueError(f"line {line}: there is a value for a date that does not exist")
    if "day" in parts and (hours := wide.hours_across(block, options)):
        form = LongForm(Stamps.of(days), block.lines, _others(block, used), notes=notes)
        return wide.melt_dated(form, block, hours)
    return _with_times(block, Stamps.of(days), used, notes, first_after=max(used) + 1)

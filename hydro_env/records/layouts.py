"""A stamp for every value in a block of rows, however the dates are laid out.

A day comes from a column of dates, or from columns for its parts. Where the header spreads months,
weeks, days or hours over columns, the block is first melted, to a row for each of those cells.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hydro_env.arrays import Array
from hydro_env.records import dates, words
from hydro_env.records.dates import Stamps, is_clock, is_date, period_number
from hydro_env.records.grids.cells import (
    Cells,
    by_row,
    cells_of,
    each,
    figure,
    matches,
    sample,
    texts_in,
)
from hydro_env.records.options import Options, no_row, option
from hydro_env.records.rows import KINDS, Block
from hydro_env.records.words import BOOKKEEPING, ENDING, HOUR, STARTING, date_part, fold, words_of
from hydro_env.timeline import DAY, DAY_SECONDS, MONTH

_UNTIL = ("to", "until", "end", "end date", "bis", "ende", "fin", "hasta")
_PERIODS_IN_A_DAY = (23, 24, 25, 46, 47, 48, 50, 92, 95, 96, 100, 287, 288)


@dataclass(frozen=True)
class _Across:
    """The `columns` that stand for a `part` of the date, and the word that their names begin with.

    `numbers` are those of the months, weeks, days or periods; for a "clock", its seconds.
    """

    part: str
    columns: list[int]
    numbers: Array
    prefix: str = ""


def stamped(block: Block, options: Options) -> Stamps:
    """Each row's stamp. The block is melted if need be, and learns which columns are `used`."""
    if block.kind == "year":
        stamps = _from_parts(block, options)
    else:
        if block.kind != "date":
            _spell_counts(block)
        stamps = _from_dates(block, options)
        across = _counting(block, "day", 31)
        are_months = across and (stamps.instants == stamps.days.astype("datetime64[M]")).all()
        if across and are_months and not _is_asked_for(block, across, options):
            year, month = np.divmod(stamps.days.astype("datetime64[M]").astype(int), 12)
            stamps = _days_of(block, {"year": 1970 + year, "month": month + 1}, across)
    across = hours_in(block.names, block.key + 1)
    if across and not _is_asked_for(block, across, options):
        days = stamps.days[_melt(block, across)]
        numbers = np.resize(across.numbers, len(days))
        # The cell for a 25th hour, or for a second 3rd, is empty on every day but one.
        kept = _keep(block, (filled := matches(block.columns[-1], ".+")) | ~filled.any())
        block.names[block.key] += f" {across.prefix}" * bool(HOUR.search(across.prefix))
        if across.part == "clock":
            return Stamps(days[kept], numbers[kept])
        return dates.on_periods(days[kept], numbers[kept], from_one=True)
    return _with_zones(block, stamps if stamps.seconds.any() else _with_times(block, stamps))


def _spell_counts(block: Block) -> None:
    """Write months such as 200102, a spreadsheet's days and Unix times as dates."""
    block.notes.append(f"the dates are written as {block.kind} numbers")
    pattern, word = KINDS[block.kind]
    for j, (name, cells) in enumerate(zip(block.names, block.columns, strict=True)):
        is_dated = j == block.key or re.search(word, words_of(name))
        if not is_dated or not matches(cells, pattern).all():
            continue
        counts = cells.cast(pa.float64()).to_numpy()
        if block.kind == "month":
            block.columns[j] = pc.utf8_replace_slice(cells, 4, 4, "-")
        elif block.kind == "serial":
            times = np.datetime64("1899-12-30", "m") + np.round(counts * 1440).astype("m8[m]")
            block.columns[j] = pa.array(np.datetime_as_string(times, "auto"), pa.string())
        else:
            seconds = (counts / (1000 if counts.min() > 1e10 else 1)).astype(int)
            block.columns[j] = pa.array(seconds, pa.timestamp("s", "UTC")).cast(pa.string())


def _from_dates(block: Block, options: Options) -> Stamps:
    """The stamps in a column of dates, with their ends if the rows are ranges."""
    names = [words_of(name) for name in block.names]
    dated = [j for j, c in enumerate(block.columns) if j == block.key or is_date(c[0].as_py())]
    key = block.key = _start_column(block, names, dated)
    cells, count = block.columns[key], len(block.lines)
    if "week" in map(date_part, names[key].split()) and matches(cells, r"\d+\W\d+").all():
        raise ValueError("write ISO weeks as 2001-W05, or give the year and the week a column each")
    end = _end_column(names, key, dated)
    ends = dates.range_ends(cells) if end is None else block.columns[end]
    block.used |= {key, end or key}
    both = pa.concat_arrays([cells, ends]) if ends and is_date(ends[0].as_py()) else cells
    timed = [j for j, name in enumerate(names) if HOUR.search(name) or _holds_clocks(block, j)]
    has_hours = any(j not in dated and len(block.columns[j].unique()) > 3 for j in timed)
    has_hours = has_hours or hours_in(block.names, key + 1) is not None
    stamps, notes = dates.parse_dates(both, np.tile(block.lines, 2), options, has_hours)
    block.notes += notes
    if both is cells:
        return stamps if ends is None else _until_clocks(stamps, ends, block.lines)
    starts, until = stamps.take(np.arange(count)), stamps.take(count + np.arange(count))
    if end and not until.seconds.any() and _holds_clocks(block, end + 1):
        return replace(starts, ends=_from_clocks(block, until, end + 1))
    return replace(starts, ends=_including_last_days(starts, until, ends))


def _start_column(block: Block, names: list[str], dated: list[int]) -> int:
    """Of several columns of dates, one for a step's start is better than its end, or its day."""
    # When a value was issued is not when it holds.
    dated = [j for j in dated if not BOOKKEEPING.search(names[j])] or dated
    key = block.key if block.key in dated else dated[0]
    is_own = not ENDING.search(names[key]) and not re.search("contract|product", names[key])
    counts = {j: len(block.columns[j].unique()) for j in dated if len(dated) > 1}
    for j in (j for j in dated if j != key and not ENDING.search(names[j])):
        are_days = matches(block.columns[j], r"[^:]*(?:[ T]0?0:00(?::00)?)?").all()
        if re.search("utc|gmt", names[key]) and are_days and counts[j] == counts[key]:
            return j  # a local midnight says its day better than UTC does
        is_finer = counts[j] > counts[key] / (1 if is_own else 2)
        if STARTING.search(names[j]) and not STARTING.search(names[key]) and is_finer:
            return j
    return key


def _end_column(names: list[str], key: int, dated: list[int]) -> int | None:
    """The column of dates on the same clock that says where each row's range ends."""
    is_start = STARTING.search(names[key]) or (len(dated) == 2 and names[dated[1]] in _UNTIL)
    for j in dated:
        is_alike = len({bool(re.search("utc|gmt", names[k])) for k in (j, key)}) == 1
        is_end = is_start and ENDING.search(names[j]) and not STARTING.search(names[j])
        if j != key and is_alike and (is_end or (j == key + 1 and not any(names))):
            return j
    return None


def _including_last_days(starts: Stamps, until: Stamps, ends: Cells) -> Stamps:
    """An end without a time includes its day or its month, unless another row starts on it."""
    lengths = (until.days - starts.days) / DAY
    touches = np.isin(until.days, starts.instants) & (lengths > 0)
    if touches.sum() > max(len(touches) / 2, 1):  # the last of such a series ends as the rest do
        touches |= np.isclose(lengths, np.median(lengths[touches]), rtol=0.11)
    after = until.days + DAY
    if not {"day", "a"} & set(parts := dates.parts_of(ends[0].as_py())) and parts:
        next_months = (until.days.astype("datetime64[M]") + MONTH).astype(after.dtype)
        after = until.days + 7 * DAY if "week" in parts else next_months
    is_included = ~touches & ~matches(ends, ".*:.*") & (until.seconds == 0)
    return replace(until, days=np.where(is_included, after, until.days))


def _until_clocks(stamps: Stamps, ends: Cells, lines: Array) -> Stamps:
    """An end before its start is on the next day, unless the clocks may have gone back."""
    seconds, zones = dates.parse_clocks(ends, lines)
    is_night = (stamps.seconds >= 3600) & (stamps.seconds < 4 * 3600)
    is_next = seconds - stamps.seconds <= np.where(is_night, -3600, 0)
    return replace(stamps, ends=Stamps(stamps.days + is_next * DAY, seconds, zones))


def _holds_clocks(block: Block, column: int) -> bool:
    is_free = column < len(block.columns) and column not in block.used
    return is_free and all(map(is_clock, sample(block.columns[column])))


def _with_times(block: Block, stamps: Stamps) -> Stamps:
    """The stamps with the time from a column of clocks, or of numbered hours or periods."""
    names = {j: words_of(name) for j, name in enumerate(block.names) if j not in block.used}
    names = {j: name for j, name in names.items() if not words.LEAD.search(name)}
    named = [j for j, name in names.items() if date_part(name) == "hour" or HOUR.search(name)]
    beside = [j for j in names if j - 1 in block.used and j not in named]
    ending = {j for j, name in names.items() if ENDING.search(name)}
    clocks = [j for j in sorted(beside + named, key=ending.__contains__) if _holds_clocks(block, j)]
    if clocks:
        timed, end = _from_clocks(block, stamps, clocks[0]), clocks[0] + 1
        ends = dates.range_ends(block.columns[clocks[0]])
        if clocks[0] not in ending and end in ending and _holds_clocks(block, end):
            ends = block.columns[end]
            block.used.add(end)
        if stamps.ends or ends is None:
            return replace(timed, ends=stamps.ends)
        return _until_clocks(timed, ends, block.lines)
    numbered = [j for j in named if min(map(period_number, sample(block.columns[j]))) >= 0]
    if not numbered or len(np.unique(stamps.days)) == len(stamps.days):
        return stamps
    hour, *finer = sorted(numbered, key=ending.__contains__)
    numbers = _numbers(block, hour, period_number)
    for j in (j for j, name in names.items() if date_part(name) == "minute"):
        return Stamps(stamps.days, numbers * 3600 + _numbers(block, j, period_number) * 60)
    from_one = hour in ending or bool(re.search(r"period|interval|\bsp\b", names[hour]))
    stamps = dates.on_periods(stamps.days, numbers, from_one)
    for j in finer[:1]:  # an interval within the hour
        within = each(block.columns[j], period_number)
        if within.min() == 1 and within.max() in (2, 4, 12):
            block.used.add(j)
            return replace(stamps, seconds=stamps.seconds + (within - 1) * (3600 // within.max()))
    return stamps


def _from_clocks(block: Block, stamps: Stamps, column: int) -> Stamps:
    if not (filled := matches(block.columns[column], ".+")).all():
        raise no_row(block.lines[filled.argmin()], "the time of day is missing")
    seconds, zones = dates.parse_clocks(block.columns[column], block.lines)
    block.used.add(column)
    for half in block.columns[column + 1 : column + 2]:
        if matches(half, "(?i)[ap]m").all():
            seconds = seconds % 43_200 + 43_200 * matches(half, "(?i)pm")
            block.used.add(column + 1)
    rises = seconds[0] > 0 and np.diff(seconds[:3]).min(initial=1) > 0
    if rises and ENDING.search(words_of(block.names[column])):
        # A day's last hour may end at "00:00", under that day's own date.
        follows_evening = (stamps.days[1:] == stamps.days[:-1]) & (seconds[:-1] > 43_200)
        seconds = seconds + DAY_SECONDS * ((seconds == 0) & np.r_[False, follows_evening])
    return Stamps(stamps.days, seconds, zones)


def _with_zones(block: Block, stamps: Stamps) -> Stamps:
    """The stamps with their zones, where those have a column of their own."""
    for j, name in enumerate(block.names if stamps.zones is None else ()):
        is_named = re.search(r"\btz|time.?zone|offset|zeitzone|fuseau", words_of(name))
        follows_time = j - 1 in block.used and not name and stamps.seconds.any()
        if j in block.used or not (is_named or follows_time):
            continue
        zones = pc.replace_substring_regex(block.columns[j], r"^(1?\d)$", r"+\1" if name else "")
        if (any if is_named else all)(map(words.is_zone, set(sample(zones, 50)))):
            block.used.add(j)
            return replace(stamps, zones=zones)
    return stamps


def _numbers(block: Block, column: int, read: Callable[[str], int]) -> Array:
    """The whole numbers in a column that gives a part of the stamps. `read` gives -1 for others."""
    numbers = each(block.columns[column], read)
    if numbers[row := int(numbers.argmin())] < 0:
        text = block.columns[column][row].as_py()
        raise no_row(block.lines[row], f"{text!r} cannot be part of a date or a time")
    block.used.add(column)
    return numbers


def _whole(text: str) -> int:
    digits = text.rstrip(".").lstrip("Ww")
    return int(digits) if digits.isdecimal() and len(digits) < 5 else words.month_number(text) or -1


def _from_parts(block: Block, options: Options) -> Stamps:
    """Days from a column of years, and columns or headers for the months, weeks or days."""

    def named_parts() -> dict[str, int]:
        named = ((date_part(name), j) for j, name in reversed(list(enumerate(block.names))))
        return {part: j for part, j in named if part and part not in ("hour", "minute")}

    if set(named_parts()) <= {"year", "water_year"} and not _parts_across(block, {}):
        _name_parts(block, options)
    parts = named_parts() | {"year": block.key}
    values = {part: _numbers(block, j, _whole) for part, j in parts.items()}
    across = _parts_across(block, parts)
    first_month = across.numbers[0] if across and across.part == "month" else 1
    if first_month == 1 and parts.get("water_year") == block.key:
        raise ValueError("the years are water years, but the table does not say when they begin")
    if first_month != 1 and options.water_year is None:
        raise ValueError(
            "a row runs over New Year; say whether its year is that of its 'start' or its 'end' "
            f"with {option('water_year')}"
        )
    values["year"] = values["year"] - (first_month != 1 and options.water_year == "end")
    return _days_of(block, values, across)


def _name_parts(block: Block, options: Options) -> None:
    """Without names, the parts of a date are known by their places and their ranges."""
    key, names = block.key, block.names
    after = len(names) - key - 1

    def fits(offset: int, largest: int, least: int = 1) -> bool:
        texts = texts_in(block.columns[key + offset]) if -key <= offset <= after else [""]
        return all(least <= _whole(text) <= largest for text in texts)

    def rows_per(parts: int) -> float:
        dates = pc.binary_join_element_wise(*block.columns[key : key + parts], " ")
        return len(dates) / len(dates.unique())

    found: dict[int, object] = {}  # by their offsets from the year
    orders = [first for first, d in ((True, -2), (False, -1)) if fits(d, 31) and fits(-3 - d, 12)]
    if rows_per(1) == 1:
        found = {n: n for n in range(1, after + 1) if after in (12, 52) and not any(names)}
    elif after == 32 and not any(names) and fits(1, 12):
        found = {1: "month"} | {day + 1: day for day in range(1, 32)}
    elif after > 2 and fits(1, 12) and fits(2, 31):
        found = {1: "month", 2: "day"}
        if after > 3 and fits(3, 100, 0) and rows_per(3) >= 4:
            has_minutes = after > 4 and matches(block.columns[key + 4], "[0-5][05]").all()
            found |= {3: "hour", 4: "minute"} if has_minutes else {3: "hour"}
    elif after > 1 and fits(1, 12):
        found = {1: "month"}
    elif len(orders) == 2 and options.day_first is None:
        raise ValueError(f"the order of day and month is ambiguous; set {option('day_first')}")
    elif orders:
        day_first = orders[0] if options.day_first is None else options.day_first
        found = {-2: "day", -1: "month"} if day_first else {-2: "month", -1: "day"}
    elif fits(-1, 12):
        found = {-1: "month"}
    elif after > 1 and fits(1, 53) and len(texts_in(block.columns[key + 1])) >= 52:
        found = {1: "week"}
    for offset, name in found.items():
        names[key + offset] = str(name)


def _days_of(block: Block, values: dict[str, Array], across: _Across | None) -> Stamps:
    """The midnights of dates in parts. Those across that do not exist must have no value."""
    if across:
        rows = _melt(block, across)
        values = {part: numbers[rows] for part, numbers in values.items()}
        values[across.part] = np.resize(across.numbers, len(rows))
        if across.part == "month":
            values["year"] = values["year"] + (values["month"] < across.numbers[0])
    year, day = values["year"], values.get("day", 1)
    days, exist = dates.assemble(year, 1, 1)
    if "month" in values and ("day" in values or not {"week", "day_of_year"} & set(values)):
        days, exist = dates.assemble(year, values["month"], day)
    elif "day_of_year" in values or ("week" not in values and np.max(day) > 31):
        january, days = days, days + (values.get("day_of_year", day) - 1) * DAY
        exist &= days.astype("datetime64[Y]") == january.astype("datetime64[Y]")
    elif "week" in values and values["week"].max() > 52:
        days, exist = dates.iso_weeks(year, values["week"])
        block.notes.append(dates.ISO_WEEKS)
    elif "week" in values:
        week = values["week"] + (values["week"].min() == 0 and values["week"].max() == 51)
        days, exist = days + (week - 1) * 7 * DAY, exist & (week >= 1)
        block.notes.append("a year has 52 weeks from 1 January, the last of 8 or 9 days")
    elif len(set(year)) < len(year) or not date_part(block.names[block.key]) or len(values) > 1:
        raise ValueError("the table has years, but no column says the month, the week or the day")
    texts = block.columns[-1].filter(~exist).to_pylist()
    is_padding = len(texts) > 2 and len(set(texts)) == 1
    for line, text in zip(block.lines[~exist], texts, strict=True):
        if not across or not (is_padding or (figure(text) or "-")[0] == "-"):
            raise no_row(line, "there is a value for a date that does not exist")
    return Stamps.of(days[_keep(block, exist)])


def _bare(name: str) -> str:
    return re.sub(r" ?[(\[].*", "", fold(name))


def _numbered_groups(names: list[str], first: int) -> dict[str, dict[int, str]]:
    """Names such as Flow01 and Flow02, as {"flow": {column: "01", ...}}; flows come first."""
    groups: dict[str, dict[int, str]] = {}
    for j, name in list(enumerate(names))[first:]:
        match = re.fullmatch(r"([a-z_ .]*)(\d.*?) ?[h時]?", _bare(name))
        if match and not words.LABEL.search(match[1]) and dates.is_time(match[2]):
            groups.setdefault(match[1].strip("_ ."), {})[j] = match[2]
    return dict(sorted(groups.items(), key=lambda group: not words.FLOW.search(group[0])))


def _counting(block: Block, part: str, *counts: int) -> _Across | None:
    """Columns numbered from 1 to one of the `counts`."""
    for prefix, group in _numbered_groups(block.names, block.key + 1).items():
        numbers = {j: int(text) for j, text in group.items() if text.isdecimal()}
        if len(numbers) in counts and sorted(numbers.values()) == list(range(1, len(numbers) + 1)):
            return _Across(part, list(numbers), np.array(list(numbers.values())), prefix)
    return None


def _is_asked_for(block: Block, across: _Across, options: Options) -> bool:
    """Numbered columns may be stations. They are, if the user picks among them."""
    names = {fold(block.names[j]) for j in across.columns} | {"all"}
    return any(fold(str(column)) in names for column in options.columns)


def _parts_across(block: Block, parts: dict[str, int]) -> _Across | None:
    """Beside years: the months or weeks across. Beside years and months: the days."""
    if {"week", "day_of_year"} & set(parts) or {"month", "day"} <= set(parts):
        return None
    if "month" in parts:
        return _counting(block, "day", 31)
    named = ((j, _bare(name)) for j, name in enumerate(block.names) if not name.isdecimal())
    months = {j: n for j, name in named if j > block.key and (n := words.month_number(name))}
    if sorted(months.values()) == list(range(1, 13)):
        return _Across("month", list(months), np.array(list(months.values())))
    return _counting(block, "month", 12) or _counting(block, "week", 52, 53)


def hours_in(names: list[str], first: int) -> _Across | None:
    """The names from column `first` on that are the hours or periods of a day."""
    for prefix, group in _numbered_groups(names, first).items():
        if not (prefix in ("", "h", "p") or HOUR.search(prefix) or words.PRICE.search(prefix)):
            continue
        if len(group) >= 4 and all(map(is_clock, group.values())):
            seconds = dates.parse_clocks(cells_of(group.values()), np.ones(len(group), int))[0]
            midnights = np.cumsum(np.diff(seconds, prepend=0) < -43_200)  # that the row has passed
            return _Across("clock", list(group), seconds + midnights * DAY_SECONDS, prefix)
        periods = {j: n for j, label in group.items() if (n := period_number(label)) >= 0}
        numbers = np.array(list(periods.values()))
        if len(numbers) >= 23 and numbers.max() in (2300, 2400) and not (numbers % 100).any():
            return _Across("clock", list(periods), numbers * 36, prefix)
        is_day = len(numbers) >= 23 and numbers.min() <= 1 and numbers.max() in _PERIODS_IN_A_DAY
        if is_day and len(set(numbers)) >= numbers.max() - 1:
            return _Across("hour", list(periods), numbers, prefix)
    return None


def _melt(block: Block, across: _Across) -> Array:
    """Give each cell across a row, and return the row that it was in. The rest become labels."""
    rows, first = np.repeat(np.arange(len(block.lines)), len(across.columns)), min(across.columns)
    block.labels |= set(range(first))
    unit = re.findall(r"[(\[].*?[)\]]", " ".join(block.names[j] for j in across.columns))[:1]
    usual = "value" if across.part in ("hour", "clock") else "flow"
    name = " ".join([across.prefix if words.NOT_FLOW.search(across.prefix) else usual, *unit])
    values = by_row([block.columns[j] for j in across.columns])
    block.columns = [*(cells.take(rows) for cells in block.columns[:first]), values]
    block.names, block.lines = [*block.names[:first], name], block.lines[rows]
    block.aliases = [*block.aliases[:first], (words.MELTED, across.prefix, *unit)]
    block.notes.append(f"the table has a column for each {across.part.replace('clock', 'time')}")
    return rows


def _keep(block: Block, kept: Array) -> Array:
    block.columns = [cells.filter(kept) for cells in block.columns]
    block.lines = block.lines[kept]
    return kept

"""Dates and times of day in any common spelling. Where one has two readings, the user is asked."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hydro_env.arrays import Array
from hydro_env.records.grids.cells import Cells, cells_of, distinct, each, matches, sample
from hydro_env.records.options import Options, no_row, option
from hydro_env.records.words import month_number
from hydro_env.timeline import DAY, SECOND

HOUR_SECONDS = 3600
ISO_WEEKS = "weeks are ISO weeks, from Monday"
YEAR = r"(?:1[7-9]|2[01])\d\d"
DATE_IN_TEXT = re.compile(r"(?<!\d)(?:\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|(?:19|20)\d{6})(?!\d)")
_ISO = rf"{YEAR}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?"
_DIGITS_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|(?:1[89]|20)\d{6}"
_PLAIN = rf"(?:{_DIGITS_DATE})(?:[ T]\d\d?:\d\d(?::\d\d)?(?:Z|[-+]\d\d:\d\d)?)?"
# Ranges, from a start to an end: of dates, as ISO writes them, and of times of day.
_RANGE = "^(?P<start>.{6,}?)(?: +(?:-|to|bis|au|al?) +| *[\u2013\u2014] *)(?P<end>\\d[^,;|\t]*)$"
_ISO_RANGE = r"^(?P<start>\d{4}-[^/]*)/(?P<end>\d{4}-.*)$"
_DASH = "[ \u00a0\u00ca]*[-\u2013][ \u00a0\u00ca]*"  # a Mac's no-break space is Windows' \u00ca
_SPAN = rf"(\d\d?)(?::(\d\d))?(?::00)?[abAB]?{_DASH}(\d\d?(?::\d\d)*)[abAB]?"
# These bring a cell to the form "date hh:mm". Of a range they keep the start.
_REWRITES = (
    ("[\u00a0\u202f\n]", " "),
    ("^(.{8,}) (\\d\\d?) ?[-\u2013] ?\\d\\d?$", r"\1 \2:00"),
    (_RANGE, r"\1"),
    (_ISO_RANGE, r"\1"),
    (r"^((?:1[89]|20)\d{6})([0-2]\d)([0-5]\d)(?:00)?$", r"\1 \2:\3"),
    (r"^((?:1[89]|20)\d{6})([0-2]\d)$", r"\1 \2:00"),
    (rf"^({_DIGITS_DATE})[tT/_ ]([0-2]\d)\.?([0-5]\d)(?:\.?00)?(Z?)$", r"\1 \2:\3\4"),
    (rf"^({_DIGITS_DATE})[tT ]([0-2]\d)(Z?)[*Xx]?$", r"\1 \2:00\3"),  # X: the repeated hour
    (rf"^(\d\d?:\d\d(?::\d\d)?) +({_DIGITS_DATE})$", r"\2 \1"),
    (r"(\d)[hH](\d\d)", r"\1:\2"),
    (r"^(\d\d? ?[A-Za-z]{3} ?\d{4}),? ([0-2]\d)([0-5]\d)$", r"\1 \2:\3"),
    (r"^\w{3} (\w{3}) +(\d\d?) (\d\d:\d\d:\d\d(?: \w+)?) (\d{4})$", r"\2 \1 \4 \3"),
    (r"(:\d\d)\[\w+/[\w/]+\]$", r"\1"),  # a zone's name after its offset
)
_NAME = r"[^\W\d_]{3,12}"
_GAP = r"(?:[-/., ]| de |[.,] ){1,2}"
_YEAR, _SHORT = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}[-/. ] ?(?P<month>\d\d?)[-/. ] ?(?P<day>\d\d?)\.?",
        rf"(?P<a>\d\d?)(?P<s>[-/.]) ?(?P<b>\d\d?)(?P=s) ?{_SHORT}\.?",
        rf"(?:{_NAME},? )?(?P<day>\d\d?)(?:st|nd|rd|th|er)?(?:{_GAP})?(?P<month>{_NAME})"
        rf"(?:{_GAP})?{_SHORT}",
        rf"(?:{_NAME},? )?(?P<month>{_NAME}){_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?{_GAP}{_SHORT}",
        rf"{_YEAR}{_GAP}(?P<month>{_NAME})(?:{_GAP}(?P<day>\d\d?))?",
        rf"(?P<month>{_NAME}){_GAP}{_SHORT}",
        rf"{_YEAR}[-/m](?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}-?w(?P<week>[0-5]\d)",
        rf"(?:q(?P<quarter>[1-4])|cal)[-/ ]?{_SHORT}",
        rf"{_YEAR}[-/ ]?q(?P<quarter>[1-4])",
        rf"{_YEAR}[年년] ?(?P<month>\d\d?)[月월] ?(?:(?P<day>\d\d?)[日일])?",
        r"(?P<year>(?:1[89]|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
    )
]
ORDER_NOTES = {True: "dates are read day first", False: "dates are read month first"}
_ZONE = r"(?:utc|gmt)?[-+]\d\d?:?(?:\d\d)?|[a-z]{1,5}|[a-z]+/[a-z_/-]+"
_CLOCK = re.compile(
    r"[ t]?(\d\d?)[ab]?[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?"
    rf"(?:([ap])\.? ?m\.?)? ?(?:\(?({_ZONE})\)?)?",
    re.IGNORECASE,
)
# The order of the rows tells the two hours of a long day apart, so DST need not.
_NO_ZONE = ("", "h", "hr", "hrs", "uhr", "dst", "std")
# A mark after the number, as in 3B or 02X, is that of a repeated hour too.
_PERIOD = re.compile(r"(?:he?|hour|p)? ?(\d{1,4})(?:\.0?)? ?[abx*]?(?: ?q([1-4]))?", re.IGNORECASE)
# The most periods that a day of 25 hours has, for each length of period.
_MOST_PERIODS = {3600: 25, 1800: 50, 900: 100, 300: 300}


@dataclass(frozen=True)
class Stamps:
    """Each row's time as written: its midnight, the seconds after it, and perhaps a zone.

    `numbered` times come from counting a day's periods, which may run past a clock change. Where
    the rows are ranges, each lasts until its stamp in `ends`.
    """

    days: Array
    seconds: Array
    zones: Cells | None = None
    numbered: bool = False
    ends: "Stamps | None" = None

    @classmethod
    def of(cls, instants: Array) -> "Stamps":
        seconds = instants.astype(np.int64) % 86_400
        return cls(instants - seconds * SECOND, seconds)

    @property
    def instants(self) -> Array:
        return self.days + self.seconds * SECOND

    def take(self, rows: Array) -> "Stamps":
        zones = None if self.zones is None else self.zones.take(rows)
        ends = self.ends and self.ends.take(rows)
        return Stamps(self.days[rows], self.seconds[rows], zones, self.numbered, ends)


@lru_cache(maxsize=1 << 16)
def parts_of(text: str) -> dict[str, str]:
    """The parts of a date, which may end in what joined it to its time; none if it is no date."""
    text = text[:61].rstrip(" ,/_-")
    text = text[:-1] if text[-1:] in "tT" and text[-2:-1].isdecimal() else text
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            parts = {name: part for name, part in match.groupdict().items() if part}
            parts.setdefault("month", str(3 * int(parts.get("quarter", 1)) - 2))
            if not parts["month"].isalpha() or month_number(parts["month"]):
                return parts
    return {}


@lru_cache(maxsize=1 << 12)
def is_date(text: str) -> bool:
    if not 5 <= len(text) <= 100 or re.fullmatch(r"\D*|-?\d+[.,]\d+", text):
        return False
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    cut = max(text.index(":") - 2, 0) if ":" in text else len(text)
    return bool(parts_of(text[:cut])) and (not text[cut:] or bool(_CLOCK.fullmatch(text[cut:])))


def are_dates(cells: Cells) -> Array:
    """`is_date` for a whole column."""
    found = matches(cells, _ISO)
    if len(others := np.flatnonzero(~found)):
        days, clocks = _split(cells.take(others))
        is_time = each(clocks, lambda clock: not clock or bool(_CLOCK.fullmatch(clock)))
        found[others] = each(days, lambda day: bool(parts_of(day))) & is_time
    return found


def _split(cells: Cells) -> tuple[Cells, Cells]:
    """Dates and times apart, so that each has few distinct texts. A time has the first colon."""
    for pattern, replacement in () if matches(cells, _PLAIN).all() else _REWRITES:
        if pc.any(pc.match_substring_regex(cells, pattern)).as_py():
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    if pc.all(pc.string_is_ascii(cells)).as_py():  # then new offsets cut the cells
        colons, lengths = np.array([pc.find_substring(cells, ":"), pc.binary_length(cells)])
        cuts = np.where(colons < 0, lengths, np.maximum(colons - 2, 0))
        offsets = np.r_[0, np.column_stack([cuts, lengths - cuts]).cumsum()].astype(np.int32)
        texts = pa.concat_arrays([cells]).buffers()[2]
        halves = pa.StringArray.from_buffers(2 * len(cells), pa.py_buffer(offsets), texts)
        return halves.take(even := np.arange(0, len(halves), 2)), halves.take(even + 1)
    parts = pc.extract_regex(cells, r"^(?P<day>[^:]*?)(?P<clock>[^:]?[^:]?:.*|)$")
    return parts.field("day"), parts.field("clock")


def range_ends(cells: Cells) -> Cells | None:
    """The ends of cells such as "1.3.2027 - 5.3.2027" or "00 - 01". A lone date is its own end."""
    some = sample(cells, 100)
    span = rf"^(?:.*[ T])?{_SPAN}$"
    # No place has over two offsets, so "00:00-01:00" is then a span.
    if len({match[3] for text in some if (match := re.match(span, text))}) > 2:
        return pc.replace_substring_regex(cells, span, r"\3")
    for pattern in (_RANGE, _ISO_RANGE):
        if any(re.match(pattern, text) for text in some):
            return pc.replace_substring_regex(cells, pattern, r"\2")
    return None


def parse_dates(
    cells: Cells, lines: Array, options: Options, has_hours: bool = False
) -> tuple[Stamps, list[str]]:
    """The stamps of a column of dates, and notes on how they were read.

    `has_hours` says that other columns part the days into hours.
    """
    if all(re.fullmatch(_ISO, text) for text in sample(cells, 20)):
        try:
            instants = cells.cast(pa.timestamp("s")).to_numpy()
            if np.datetime64("1678") <= instants.min() and instants.max() < np.datetime64("2262"):
                return Stamps.of(instants), []
        except pa.ArrowInvalid:
            pass  # 24:00, an offset or a date that does not exist: the general way takes them
    day_cells, clock_cells = _split(cells)
    seconds, zones = parse_clocks(clock_cells, lines)
    codes, texts = distinct(day_cells)
    parts = [dict(parts_of(text)) for text in texts]

    def cited(i: int) -> str:
        return f"line {lines[np.argmax(codes == i)]}: {texts[i].strip()!r}"

    def check(valid: Array) -> None:
        if not valid[i := int(valid.argmin())]:
            raise no_row(lines[np.argmax(codes == i)], f"{texts[i].strip()!r} is not a date")

    check(np.array(list(map(bool, parts))))
    year = np.array([int(part["year"]) for part in parts])
    if (short := year < 100).any():
        if options.first_year is None:
            ask = f"give the record's {option('first_year')}"
            raise ValueError(f"{cited(int(short.argmax()))} has a year of two digits; {ask}")
        year[short] = options.first_year + (year[short] - options.first_year) % 100
    if any("week" in part for part in parts):
        days, valid = iso_weeks(year, np.array([int(part.get("week", 0)) for part in parts]))
        check(valid)
        return Stamps(days[codes], seconds, zones), [ISO_WEEKS]
    notes = []
    if open_ := {i: part for i, part in enumerate(parts) if "a" in part}:
        day_first = options.day_first
        if day_first is None:
            day_first = _order(open_, cited, has_hours or len(set(seconds[:2000])) > 3)
        for part in open_.values():
            part["day"], part["month"] = (part[key] for key in ("ab" if day_first else "ba"))
        notes = [ORDER_NOTES[day_first]]
    day = np.array([int(part.get("day", 1)) for part in parts])
    days, valid = assemble(year, np.array([month_number(part["month"]) for part in parts]), day)
    # Among days, a month alone is a summary, and must not pass for the month's first day.
    check(valid & (np.array(["day" in part for part in parts]) | (day == 1).all()))
    return Stamps(days[codes], seconds, zones), notes


def _order(dates: dict[int, dict[str, str]], cited: Callable[[int], str], has_hours: bool) -> bool:
    """Whether the day comes first in dates such as 01/02/2001, for the whole file."""
    proofs = [next((i for i, part in dates.items() if int(part[k]) > 12), None) for k in "ab"]
    if None not in proofs:
        shown = " and ".join(cited(i or 0) for i in proofs)
        raise ValueError(f"{shown} cannot both be dates in the same order of day and month")
    if proofs != [None, None]:
        return proofs[0] is not None
    firsts, seconds, years = ({int(part[k]) for part in dates.values()} for k in ("a", "b", "year"))
    if len(firsts | seconds) == 1:
        return True  # 01/01 reads the same either way
    # Hours run on through successive days, so the number that counts up by one is the day.
    for day_first, days, months in ((True, firsts, seconds), (False, seconds, firsts)):
        is_run = len(days) == max(days) - min(days) + 1 > 1 == len(months) == len(years)
        are_first_days = months == {1} and min(days) == 1 and len(days) > 7  # a day of each month
        if has_hours and is_run and not are_first_days:
            return day_first
    raise ValueError(
        f"{cited(min(dates))} leaves the order of day and month open; "
        f"set {option('day_first')} to true, or to false (--month-first)"
    )


def assemble(year: Array, month: Array | int, day: Array | int) -> tuple[Array, Array]:
    """Midnights, and whether each date exists."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1) * DAY
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return dates.astype("datetime64[s]"), valid & (year >= 1678) & (year <= 2261)


def iso_weeks(year: Array, week: Array) -> tuple[Array, Array]:
    """Mondays, and whether each week exists. A year's first week is the one with 4 January."""
    fourth, exist = assemble(year, 1, 4)
    weekday = (fourth.astype("datetime64[D]").astype(np.int64) + 3) % 7
    mondays = fourth + ((week - 1) * 7 - weekday) * DAY
    in_year = (mondays + 3 * DAY).astype("datetime64[Y]") == fourth.astype("datetime64[Y]")
    return mondays, exist & in_year


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text) or re.fullmatch(_SPAN, text))


def parse_clocks(cells: Cells, lines: Array) -> tuple[Array, Cells | None]:
    """Seconds after midnight, and the zones as written, if any. Of a span, its start."""
    codes, texts = distinct(cells)
    seconds, zones = [], []
    for code, text in enumerate(texts):
        hour, minute, second, zone = 99 * bool(text), 0, 0, ""  # an empty text is midnight
        if clock := _CLOCK.fullmatch(text):
            hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
            hour, zone = hour % 12 + 12 * (clock[4] in "pP") if clock[4] else hour, clock[5] or ""
        elif span := re.fullmatch(_SPAN, text) or re.fullmatch(r"(\d\d?)()", text):
            hour, minute = int(span[1]), int(span[2] or 0)
        if hour * 60 + minute > 24 * 60 or minute > 59 or second > 59:
            raise no_row(lines[np.argmax(codes == code)], f"{text.strip()!r} is not a time of day")
        seconds.append(hour * HOUR_SECONDS + minute * 60 + second)
        zones.append("" if zone.lower() in _NO_ZONE else zone)
    has_zones = any(zones) and len({zone for zone in zones if zone.startswith("-")}) <= 2
    return np.array(seconds)[codes], cells_of(zones).take(codes) if has_zones else None


def is_time(text: str) -> bool:
    return is_clock(text) or period_number(text) >= 0


def period_number(text: str) -> int:
    """The number of an hour or a period, or -1. H2Q1, the second hour's first quarter, is 5."""
    if not (match := _PERIOD.fullmatch(text)):
        return -1
    return (int(match[1]) - 1) * 4 + int(match[2]) if match[2] else int(match[1])


def on_periods(days: Array, numbers: Array, from_one: bool) -> Stamps:
    """Hours from 0 to 23, and 1230, are clock times. Periods from 1 on share their day equally."""
    ranked = np.unique(numbers)
    if ranked[-1] > max(_MOST_PERIODS.values()):
        if ranked[-1] > 2400 or (ranked % 100 > 59).any():
            raise ValueError(f"{ranked[-1]} is neither an hour nor a period of the day")
        return Stamps(days, numbers // 100 * HOUR_SECONDS + numbers % 100 * 60)
    is_counted = len(ranked) > 1 and np.diff(ranked).min() == 1
    is_from_one = ranked[0] > 0 and (from_one or len(ranked) >= 23 or ranked[-1] == 24)
    if ranked[-1] < 25 and not (is_counted and is_from_one):
        return Stamps(days, numbers * HOUR_SECONDS)
    if not is_counted:
        raise ValueError(f"{ranked[-1]} is not an hour of the day")
    _, day_of_row = np.unique(days, return_inverse=True)
    most = np.zeros(day_of_row.max() + 1, dtype=int)
    np.maximum.at(most, day_of_row, numbers)
    # Markets move to shorter periods and never back, so a last day that is cut short is no puzzle.
    choice = np.searchsorted(list(_MOST_PERIODS.values()), np.maximum.accumulate(most))
    lengths = np.array(list(_MOST_PERIODS))[choice][day_of_row]
    return Stamps(days, (numbers - min(ranked[0], 1)) * lengths, numbered=True)

"""Dates and times in any common spelling. Where a spelling has two readings, the user is asked."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hydro_env.arrays import Array
from hydro_env.records.cells import Cells, distinct, matches, sample
from hydro_env.records.options import Options, option
from hydro_env.records.times import CLOCK, parse_clocks
from hydro_env.records.words import MONTHS, fold
from hydro_env.timeline import DAY, SECOND

ISO_WEEKS = "weeks are ISO weeks, from Monday"
_ISO = r"(?:1[7-9]|2[01])\d\d-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?"
_DIGITS_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|(?:1[89]|20)\d{6}"
# These bring a cell to the form "date hh:mm". Of an interval they keep the start.
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        ("[\u00a0\u202f\n]", " "),
        ("^(.{8,}) (\\d\\d?) ?[-\u2013] ?\\d\\d?$", r"\1 \2:00"),
        ("^(.{6,}?)(?: +(?:-|to|bis|au) +| *[\u2013\u2014] *)\\d[^,;|\t]*$", r"\1"),
        (r"^(.*\d:\d\d[^/]*)/\d{4}-.*$", r"\1"),
        (r"^((?:1[89]|20)\d{6})([0-2]\d)([0-5]\d)(?:00)?$", r"\1 \2:\3"),
        (r"^((?:1[89]|20)\d{6})([0-2]\d)$", r"\1 \2:00"),
        (rf"^({_DIGITS_DATE})[tT/_ ]([0-2]\d)\.?([0-5]\d)(?:\.?00)?(Z?)$", r"\1 \2:\3\4"),
        (rf"^({_DIGITS_DATE})[tT ]([0-2]\d)(Z?)$", r"\1 \2:00\3"),
        (rf"^(\d\d?:\d\d(?::\d\d)?) +({_DIGITS_DATE})$", r"\2 \1"),
        (r"(\d)[hH](\d\d)", r"\1:\2"),
        (rf"^({_DIGITS_DATE}) ([0-2]\d)[*Xx]$", r"\1 \2:00"),  # the repeated hour of a long day
        (r"^(\d\d? ?[A-Za-z]{3} ?\d{4}),? ([0-2]\d)([0-5]\d)$", r"\1 \2:\3"),
        (r"^\w{3} (\w{3}) +(\d\d?) (\d\d:\d\d:\d\d(?: \w+)?) (\d{4})$", r"\2 \1 \4 \3"),
        (r"(:\d\d)\[\w+/[\w/]+\]$", r"\1"),  # a zone's name after its offset
    )
]
DATE_IN_TEXT = re.compile(r"(?<!\d)(?:\d{1,4}[-/.]\d\d?[-/.]\d{2,4}|(?:19|20)\d{6})(?!\d)")
_NAME = r"[^\W\d_]{3,10}"
_GAP = r"(?:[-/., ]| de |[.,] ){1,2}"
_YEAR = r"(?P<year>[12]\d{3})"
_SHORT = r"(?P<year>[12]\d{3}|\d\d)"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}[-/. ](?P<month>\d\d?)[-/. ](?P<day>\d\d?)\.?",
        rf"(?P<a>\d\d?)(?P<s>[-/.]) ?(?P<b>\d\d?)(?P=s) ?{_SHORT}\.?",
        rf"(?:{_NAME},? )?(?P<day>\d\d?)(?:st|nd|rd|th|er)?(?:{_GAP})?(?P<month>{_NAME})"
        rf"(?:{_GAP})?{_SHORT}",
        rf"(?:{_NAME},? )?(?P<month>{_NAME}){_GAP}(?P<day>\d\d?)(?:st|nd|rd|th)?{_GAP}{_SHORT}",
        rf"{_YEAR}{_GAP}(?P<month>{_NAME})(?:{_GAP}(?P<day>\d\d?))?",
        rf"(?P<month>{_NAME}){_GAP}{_SHORT}",
        rf"{_YEAR}[-/m](?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/]{_YEAR}",
        rf"{_YEAR}-?w(?P<week>[0-5]\d)",
        rf"{_YEAR}年(?P<month>\d\d?)月(?:(?P<day>\d\d?)日)?",
        r"(?P<year>(?:1[89]|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)",
    )
]


@dataclass(frozen=True)
class Stamps:
    """Each row's time as written: its midnight, the seconds after it, and perhaps a zone.

    `numbered` times come from counting a day's periods, which may run past a clock change.
    """

    days: Array
    seconds: Array
    zones: Cells | None = None
    numbered: bool = False

    @classmethod
    def of(cls, instants: Array) -> "Stamps":
        seconds = instants.astype(np.int64) % 86_400
        return cls(instants - seconds * SECOND, seconds)

    @property
    def instants(self) -> Array:
        return self.days + self.seconds * SECOND

    def take(self, rows: Array) -> "Stamps":
        zones = None if self.zones is None else self.zones.take(rows)
        return replace(self, days=self.days[rows], seconds=self.seconds[rows], zones=zones)


def month_number(text: str) -> int:
    """1 to 12 from a number or a name; 0 where the text is neither."""
    if text.isdecimal():
        return int(text) if len(text) < 5 and 1 <= int(text) <= 12 else 0
    return MONTHS.get(fold(text).rstrip("."), 0)


def _match(text: str) -> dict[str, str] | None:
    """The parts of a date, which may end in what joined it to its time."""
    text = text[:61].rstrip(" ,/_-")
    text = text[:-1] if text[-1:] in "tT" and text[-2:-1].isdecimal() else text
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            parts = match.groupdict()
            if not parts.get("month", "1").isalpha() or month_number(parts["month"]):
                return parts
    return None


def is_date(text: str) -> bool:
    if not 5 <= len(text) <= 100:
        return False
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    cut = max(text.index(":") - 2, 0) if ":" in text else len(text)
    return _match(text[:cut]) is not None and (not text[cut:] or bool(CLOCK.fullmatch(text[cut:])))


def are_dates(cells: Cells) -> Array:
    """`is_date` for a whole column."""
    found = matches(cells, _ISO)
    others = np.flatnonzero(~found)
    if len(others):
        (day_codes, days), (clock_codes, clocks) = map(distinct, _split(cells.take(others)))
        good_days = np.array([_match(day) is not None for day in days])
        good_clocks = np.array([not clock or bool(CLOCK.fullmatch(clock)) for clock in clocks])
        found[others] = good_days[day_codes] & good_clocks[clock_codes]
    return found


def _split(cells: Cells) -> tuple[Cells, Cells]:
    """Dates and times apart, so that each has few distinct texts. A time has the first colon."""
    for pattern, replacement in _REWRITES:
        if pc.any(pc.match_substring_regex(cells, pattern.pattern)).as_py():
            cells = pc.replace_substring_regex(cells, pattern.pattern, replacement)
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        parts = pc.extract_regex(cells, r"^(?P<day>[^:]*?)(?P<clock>(?:[^:]?[^:]:.*)?)$")
        return parts.field("day"), parts.field("clock")
    colons = np.asarray(pc.find_substring(cells, ":"))
    days, clocks = cells, pc.utf8_slice_codeunits(cells, 0, 0)
    for colon in np.flatnonzero(np.bincount(colons[(colons >= 2) & (colons < 64)])).tolist():
        here = pa.array(colons == colon)
        days = pc.if_else(here, pc.utf8_slice_codeunits(cells, 0, colon - 2), days)
        clocks = pc.if_else(here, pc.utf8_slice_codeunits(cells, colon - 2, 200), clocks)
    return days, clocks


def parse_dates(
    cells: Cells, lines: Array, options: Options, has_hours: bool = False
) -> tuple[Stamps, list[str]]:
    """The stamps of cells that `are_dates` accepts, and notes on how they were read.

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
    texts, parts = [text.strip() for text in texts], [_match(text) or {} for text in texts]
    first_line = lines[np.unique(codes, return_index=True)[1]]
    year = _years(parts, texts, first_line, options)
    notes = _settle_order(
        parts, texts, first_line, options, has_hours or len(np.unique(seconds)) > 3
    )
    if any("week" in part for part in parts):
        weeks = np.array([int(part.get("week", 0)) for part in parts])
        return Stamps(
            _checked(*iso_weeks(year, weeks), texts, first_line)[codes], seconds, zones
        ), [ISO_WEEKS]
    day = np.array([int(part.get("day") or 1) for part in parts])
    days, valid = assemble(year, np.array([month_number(part["month"]) for part in parts]), day)
    # Among days, a month alone is a summary, and must not pass for the month's first day.
    has_day = np.array([bool(part.get("day")) for part in parts])
    valid &= has_day | (day == 1).all()
    return Stamps(_checked(days, valid, texts, first_line)[codes], seconds, zones), notes


def _checked(days: Array, valid: Array, texts: list[str], lines: Array) -> Array:
    if not valid.all():
        raise ValueError(f"line {lines[valid.argmin()]}: {texts[valid.argmin()]!r} is not a date")
    return days


def iso_weeks(year: Array, week: Array) -> tuple[Array, Array]:
    """Mondays, and whether each week exists. A year's first week is the one with 4 January."""
    ones = np.ones_like(year)
    fourth, exist = assemble(year, ones, 4 * ones)
    weekday = (fourth.astype("datetime64[D]").astype(np.int64) + 3) % 7
    mondays = fourth + ((week - 1) * 7 - weekday) * DAY
    in_year = (mondays + 3 * DAY).astype("datetime64[Y]") == fourth.astype("datetime64[Y]")
    return mondays, exist & in_year


def _years(parts: list[dict[str, str]], texts: list[str], lines: Array, options: Options) -> Array:
    year = np.array([int(part["year"]) for part in parts])
    if (short := year < 100).any():
        if options.first_year is None:
            raise ValueError(
                f"line {lines[short.argmax()]}: the year of {texts[short.argmax()]!r} has two "
                f"digits; give the record's {option('first_year')}"
            )
        year[short] = options.first_year + (year[short] - options.first_year) % 100
    return year


def assemble(year: Array, month: Array, day: Array) -> tuple[Array, Array]:
    """Midnights, and whether each date exists."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1) * DAY
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return dates.astype("datetime64[s]"), valid & (year >= 1678) & (year <= 2261)


def _settle_order(
    parts: list[dict[str, str]], texts: list[str], lines: Array, options: Options, has_hours: bool
) -> list[str]:
    """Decide between day/month and month/day for the whole file."""
    open_ = [i for i, part in enumerate(parts) if "a" in part]
    if not open_:
        return []
    day_first = options.day_first
    if day_first is None:
        proofs = [next((i for i in open_ if int(parts[i][key]) > 12), None) for key in "ab"]
        if None not in proofs:
            shown = " and ".join(f"{texts[i]!r} (line {lines[i]})" for i in proofs if i is not None)
            raise ValueError(f"{shown} cannot both be dates in the same order of day and month")
        if proofs != [None, None]:
            day_first = proofs[0] is not None
        elif (day_first := _order_of_a_run([parts[i] for i in open_], has_hours)) is None:
            raise ValueError(
                f"line {lines[open_[0]]}: in {texts[open_[0]]!r} the order of day and month is "
                f"ambiguous; set {option('day_first')} to true, or to false (--month-first)"
            )
    for i in open_:
        parts[i]["day"], parts[i]["month"] = (parts[i][k] for k in ("ab" if day_first else "ba"))
    return [f"dates are read {'day' if day_first else 'month'} first"]


def _order_of_a_run(parts: list[dict[str, str]], has_hours: bool) -> bool | None:
    """Hours run on through successive days, so the number that counts up by one is the day."""
    firsts, seconds, years = ({int(part[key]) for part in parts} for key in ("a", "b", "year"))
    if len(firsts | seconds) == 1:
        return True  # 01/01 reads the same either way
    for day_first, days, months in ((True, firsts, seconds), (False, seconds, firsts)):
        is_run = len(days) == max(days) - min(days) + 1 > 1 == len(months) == len(years)
        are_first_days = months == {1} and min(days) == 1 and len(days) > 7  # a day of each month
        if has_hours and is_run and not are_first_days:
            return day_first
    return None

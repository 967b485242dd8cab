"""Dates in any common spelling. Where a spelling has two readings, the user is asked."""

import re

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.options import Options, option
from hydro_env.records.words import MONTHS, fold

_NAME = r"[^\W\d_]{3,10}"
_GAP = r"(?:[-/., ]| de |[.,] ){1,2}"
_CLOCK = r"(\d{1,2})[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?(?:\d\d)?)?"
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_WITH_CLOCK = re.compile(rf"(.*?)(?:[t ,]+{_CLOCK})?", re.IGNORECASE)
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
        rf"{_YEAR}年(?P<month>\d\d?)月(?:(?P<day>\d\d?)日)?",
        r"(?P<year>(?:1[89]|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
        r"(?:t?(?P<hour>[0-2]\d)(?:(?P<minute>[0-5]\d)(?:00)?)?)?",
    )
]


def month_number(text: str) -> int:
    """1 to 12 from a number or a name; 0 where the text is neither."""
    if text.isdecimal():
        return int(text) if 1 <= int(text) <= 12 else 0
    return MONTHS.get(fold(text).rstrip("."), 0)


def _match(text: str) -> dict[str, str] | None:
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            parts = match.groupdict()
            if not parts.get("month", "1").isalpha() or month_number(parts["month"]):
                return parts
    return None


def _split_clock(text: str) -> tuple[str, tuple[str | None, ...]]:
    if len(text) > 60 or (":" not in text and "h" not in text):
        return text[:61], ()
    match = _WITH_CLOCK.fullmatch(text.replace("\n", " "))
    assert match, "the pattern matches every line"
    return match[1], match.groups()[1:] if match[2] else ()


def is_date(text: str) -> bool:
    return _match(_split_clock(text)[0]) is not None


def parse_dates(texts: list[str], lines: Array, options: Options) -> tuple[Array, list[str]]:
    """Instants for texts that `is_date` accepts, and notes on how they were read."""
    days, clocks = zip(*map(_split_clock, texts), strict=True)
    codes, unique = pd.factorize(np.array(days, dtype=object))
    parts = [_match(day) or {} for day in unique]
    first_line = lines[np.unique(codes, return_index=True)[1]]
    notes = _settle_order(parts, list(unique), first_line, options)
    year, day, hour, minute = (
        np.array([int(part.get(key) or default) for part in parts])
        for key, default in (("year", 0), ("day", 1), ("hour", 0), ("minute", 0))
    )
    if (short := year < 100).any():
        if options.first_year is None:
            raise ValueError(
                f"line {first_line[short][0]}: the year of {unique[short][0]!r} has two digits; "
                f"give the record's {option('first_year')}"
            )
        year[short] = options.first_year + (year[short] - options.first_year) % 100
    month = np.array([month_number(part["month"]) for part in parts])
    dates, valid = assemble(year, month, day)
    if not valid.all():
        raise ValueError(f"line {first_line[~valid][0]}: {unique[~valid][0]!r} is not a date")
    instants = (dates + hour * 3600 + minute * 60)[codes]
    return instants + _seconds(clocks, lines, notes), notes


def assemble(year: Array, month: Array, day: Array) -> tuple[Array, Array]:
    """Midnights, and whether each date exists."""
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    valid = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return dates.astype("datetime64[s]"), valid & (year >= 1678) & (year <= 2261)


def _settle_order(
    parts: list[dict[str, str]], texts: list[str], lines: Array, options: Options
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
        if proofs == [None, None]:
            raise ValueError(
                f"line {lines[open_[0]]}: in {texts[open_[0]]!r} the order of day and month is "
                f"ambiguous; set {option('day_first')} to true, or to false (--month-first)"
            )
        day_first = proofs[0] is not None
    for i in open_:
        parts[i]["day"], parts[i]["month"] = (parts[i][k] for k in ("ab" if day_first else "ba"))
    return [f"dates are read {'day' if day_first else 'month'} first"]


def _seconds(clocks: tuple[tuple[str | None, ...], ...], lines: Array, notes: list[str]) -> Array:
    """Seconds after midnight. Zone offsets, as summer time changes them, move to the least."""
    found: dict[tuple[str | None, ...], tuple[int, float]] = {(): (0, np.nan)}
    for clock in set(clocks) - {()}:
        hour, minute, second = (int(part or 0) for part in clock[:3])
        if clock[3]:
            hour = hour % 12 + 12 * (clock[3].lower() == "pm")
        if hour > 24 or minute > 59 or second > 59:
            raise ValueError(f"line {lines[clocks.index(clock)]}: the time of day does not exist")
        zone, offset = clock[4], np.nan
        if zone:
            digits = re.sub(r"\D", "", zone).ljust(4, "0")
            offset = (int(digits[:2]) * 3600 + int(digits[2:]) * 60) * (-1 if zone[0] == "-" else 1)
        found[clock] = (hour * 3600 + minute * 60 + second, offset)
    seconds, offsets = np.array([found[clock] for clock in clocks]).T
    zones = np.unique(offsets[~np.isnan(offsets)])
    if len(zones) > 1 and seconds.min() != seconds.max():
        seconds -= np.nan_to_num(offsets - zones[0])
        notes.append(f"times are moved to UTC{zones[0] / 3600:+g}")
    return seconds.astype(int)

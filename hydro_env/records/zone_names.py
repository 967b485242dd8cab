"""Time zones as files name them: EST, +01:00, "MTU (CET/CEST)", "Time zone: Europe/Oslo"."""

import datetime as dt
import re
from dataclasses import dataclass

from hydro_env.records.words import BOOKKEEPING, fold, words_of
from hydro_env.timeline import UTC, offset_name, parse_zone

_HOURS_AHEAD = {
    name: hours
    for hours, names in {
        -10: "hst",
        -9: "akst",
        -8: "pst akdt hnp",
        -7: "mst pdt hap",
        -6: "cst mdt",
        -5: "est cdt hne",
        -4: "ast edt hae",
        -3.5: "nst",
        -3: "adt brt",
        -2.5: "ndt",
        0: "z utc gmt ut wet",
        1: "cet mez bst west",
        2: "cest mesz eet sast",
        3: "eest msk",
        8: "awst",
        9: "jst kst",
        9.5: "acst",
        10: "aest",
        10.5: "acdt",
        11: "aedt",
        12: "nzst",
        13: "nzdt",
    }.items()
    for name in names.split()
}
# Clocks that change in summer, by the words that a header has for them.
CHANGING = {
    "Europe/Brussels": "cet cest mesz",
    "Europe/London": "bst wet",
    "Europe/Helsinki": "eet eest",
    "America/New_York": "ept edt",
    "America/Chicago": "cpt cdt",
    "America/Denver": "mpt mdt",
    "America/Los_Angeles": "ppt pdt",
    "America/Halifax": "adt",
    "America/Anchorage": "akdt",
    "Australia/Sydney": "aedt",
    "Australia/Adelaide": "acdt",
    "Pacific/Auckland": "nzdt",
}
_STANDARD_TOO = ("cet", "eet", "wet")  # markets write these all year; gauges mean winter time
_AMERICAN = {
    "eastern": "America/New_York",
    "central": "America/Chicago",
    "mountain": "America/Denver",
    "pacific": "America/Los_Angeles",
}
_REGION = re.compile(
    r"\b(?:Africa|America|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
)
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+]) ?(1[0-4]|0?\d)(?::?([0-5]\d))?")
_ABOUT_THE_CLOCK = re.compile(
    r"time[ _]?zone|zeitzone|zeitbezug|fuseau|zona horaria|tidszon|tidssone|"
    r"(?<![a-z])tz(?=[ :=]|utc)|"
    r"\b(?:times?|hours|timestamps?|dates) (?:\w+ ){0,3}?in\b|\ball (?:times?|hours)|"
    r"\b(?:times?|hours|timestamps?)(?: are| is| ?:)"
)
# A title's "(UTC)" is the table's clock. After a time, it is only that time's.
_IN_A_TITLE = re.compile(
    r"(?<!\d:\d\d)(?<!\d:\d\d )(?:\(|\[|\bin |- )((?:UTC|GMT|CET|EET|WET)\b[^)\]]*)"
)


@dataclass(frozen=True)
class StatedZone:
    """`may_be_fixed` is set where the name also stands for the zone's standard time all year."""

    name: str
    may_be_fixed: bool = False


def is_region(text: str) -> bool:
    return _REGION.fullmatch(text) is not None


def is_zone(text: str) -> bool:
    return is_region(text) or offset_of(text) is not None


def offset_of(text: str, zone: str | None = None) -> float | None:
    """The seconds ahead of UTC that an abbreviation or an offset stands for.

    CST is Chicago's unless it is the abbreviation of `zone`, as it is in China.
    """
    for month in (1, 7) if zone else ():
        instant = dt.datetime(2020, month, 1, tzinfo=parse_zone(zone or UTC))
        if instant.tzname() == text.upper():
            return (instant.utcoffset() or dt.timedelta()).total_seconds()
    if match := _OFFSET.fullmatch(fold(text)):
        return (int(match[2]) * 3600 + int(match[3] or 0) * 60) * (-1 if match[1] == "-" else 1)
    hours = _HOURS_AHEAD.get(fold(text))
    return None if hours is None else hours * 3600


def stated_zone(time_names: str, preamble: str) -> StatedZone | None:
    """The zone that the header of the times names, or a line about the clock above the table."""
    texts = [time_names]
    for line in preamble.splitlines():
        if BOOKKEEPING.search(words_of(line)):
            continue
        if about := _ABOUT_THE_CLOCK.search(line.lower()):
            if not re.match(r"\W*\d.*\d:\d\d", rest := line[about.end() : about.end() + 60]):
                texts.append(rest)
        elif title := _IN_A_TITLE.search(line):
            texts.append(title[1])
    return next(filter(None, map(_zone_in, texts)), None)


def _american_zone(text: str) -> StatedZone | None:
    """As in "Time (Pacific)", "Eastern Standard Time" or "(PT)"."""
    names = "|".join(_AMERICAN)
    spelt = re.search(rf"({names})(?:\)|$| (standard |prevailing |local )?time)", words_of(text))
    if spelt and "australia" not in fold(text):
        if spelt[2] == "standard ":
            return StatedZone(offset_name(_HOURS_AHEAD[f"{spelt[1][0]}st"] * 3600))
        return StatedZone(_AMERICAN[spelt[1]])
    short = re.search(r"[(\[]([ECMP])T[)\]]", text)
    zones = (zone for name, zone in _AMERICAN.items() if short and name[0] == short[1].lower())
    return next(map(StatedZone, zones), None)


def _zone_in(text: str) -> StatedZone | None:
    if region := _REGION.search(text):
        return StatedZone(region[0])
    words = re.findall(r"[a-z]{3,}", words_of(text))
    if american := _american_zone(text):
        return american
    changing = [(zone, w) for zone, names in CHANGING.items() for w in words if w in names.split()]
    if changing:
        return StatedZone(changing[0][0], all(word in _STANDARD_TOO for _, word in changing))
    if shifted := re.search(r"(?:utc|gmt) ?[-+] ?\d[\d:]*", fold(text)):
        words = [shifted[0]]
    elif re.search(r"utc(?![a-z])|gmt", fold(text)) and "local" not in words:
        return StatedZone(UTC)
    offsets = [offset_of(word) for word in words if word != "west"]
    return next((StatedZone(offset_name(s)) for s in offsets if s is not None), None)

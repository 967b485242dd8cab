"""From stamps as written to the instants at which steps begin, through changes of the clocks.

The clock of a file is, in this order: what its stamps say, what its header says, the option
`time_zone`, and the case's time zone. Where none is known, its times are taken as they stand.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records import words
from hydro_env.records.axis import distinct_sorted, lengths_before, offsets_at
from hydro_env.records.dates import Stamps
from hydro_env.records.grids.cells import each, texts_in
from hydro_env.records.options import Options, no_row, option
from hydro_env.records.tables import Table
from hydro_env.records.words import REGION, fold, offset_of, words_of
from hydro_env.schedule import when
from hydro_env.timeline import DAY, SECOND, UTC, offset_name, parse_zone

_DAY, _HOUR = 86_400, 3600
# Clocks that change in summer, by the words that a header has for them.
_CHANGING = {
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
_STANDARD_TOO = {"cet", "eet", "wet"}  # markets write these all year; gauges mean winter time
_ABOUT_THE_CLOCK = re.compile(
    r"time[ _]?zone|zeitzone|zeitbezug|fuseau|zona horaria|tidszon|tidssone|"
    r"(?<![a-z])tz(?=[ :=]|utc)|"
    r"\b(?:times?|hours|timestamps?|dates) (?:\w+ ){0,3}?in\b|\ball (?:times?|hours)|"
    r"\b(?:times?|hours|timestamps?)(?: are| is| ?:)"
)
# A title's "(UTC)" is the table's clock. After a time, it is only that time's.
_IN_A_TITLE = r"(?<!\d:\d\d)(?<!\d:\d\d )(?:\(|\[|\bin |- )((?:UTC|GMT|CET|EET|WET)\b[^)\]]*)"
_ENDING_IN_PROSE = re.compile(
    r"(?:hour|interval|time ?stamp)s?[- ]ending|\b(?:times?|\w*stamps?) (?:[a-z]+ ){1,4}end of\b"
)


@dataclass(frozen=True)
class _Zone:
    """`may_be_fixed` is set where the name also stands for the zone's standard time all year."""

    name: str
    may_be_fixed: bool = False


@dataclass(frozen=True)
class Placed:
    """The `instants` of the rows `kept`: in UTC if there is a `time_zone`, or else as written.

    `least_offset` is the least by which the file's own times are ahead of UTC. Rows that are
    ranges have `ends`. Days that `are_last` are those on which their steps end.
    """

    instants: Array
    kept: Array
    note: str
    time_zone: str | None = None
    least_offset: int = 0
    ends: Array | None = None
    are_last: bool = False


def _stated_zone(table: Table) -> _Zone | None:
    """The zone that the header of the times names, or a line about the clock above the table."""
    zones = [] if table.stamps.zones is None else texts_in(table.stamps.zones)
    texts = [*(zones if len(zones) == 1 and REGION.fullmatch(zones[0]) else ()), table.time_names]
    for line in table.preamble.splitlines():
        if words.BOOKKEEPING.search(words_of(line)):
            continue
        if about := _ABOUT_THE_CLOCK.search(line.lower()):
            if not re.match(r"\W*\d.*\d:\d\d", rest := line[about.end() : about.end() + 60]):
                texts.append(rest)
        elif title := re.search(_IN_A_TITLE, line):
            texts.append(title[1])
    return next(filter(None, map(_zone_in, [*texts, table.format.time_zone or ""])), None)


def _zone_in(text: str) -> _Zone | None:
    if region := REGION.search(text):
        return _Zone(region[0])
    # American zones, as in "Eastern Standard Time", "Time (Pacific)" or "(PT)".
    spelt = words_of(re.sub(r"[(\[]([ECMP])T[)\]]", r" \1PT", text))
    places = r"(?<!australian )(?=eastern|central|mountain|pacific)(\w)\w+"
    spelt = re.sub(rf"{places} standard time", r"\1st", spelt)
    spelt = re.sub(rf"{places}(?:\)|$| (?:prevailing |local )?time)", r"\1pt", spelt)
    own = re.findall(r"[a-z]{3,}", spelt)
    for zone, names in _CHANGING.items():
        if found := set(own) & set(names.split()):
            return _Zone(zone, found <= _STANDARD_TOO)
    if shifted := re.search(r"(?:utc|gmt) ?[-+] ?\d[\d:]*", fold(text)):
        own = [shifted[0]]
    elif re.search(r"utc(?![a-z])|gmt", fold(text)):
        return None if "local" in own else _Zone(UTC)
    offsets = [offset_of(word) for word in own if word != "west"]
    return next((_Zone(offset_name(s)) for s in offsets if s is not None), None)


class Clock:
    """Places the stamps of one table. `has_value` tells its rows from empty ones."""

    def __init__(self, table: Table, has_value: Array, options: Options, case_zone: str | None):
        self.table, self.has_value, self.options = table, has_value, options
        self.stated, self.own_zone = _stated_zone(table), options.time_zone or case_zone
        self.offsets, self.all_rows = self._written_offsets(table.stamps), np.ones_like(has_value)

    def _written_offsets(self, stamps: Stamps) -> Array:
        """Each stamp's own offset: NaN without one, and infinite if it is unknown."""

        def offset(name: str) -> float:
            if not name or (self.stated and name == self.stated.name != UTC):
                return np.nan
            return np.inf if (found := offset_of(name, self.own_zone)) is None else found

        return each(stamps.zones, offset) if stamps.zones else np.full(len(stamps.days), np.nan)

    def place(self) -> Placed:
        table, stamps, told = self.table, self.table.stamps, self.options.stamps
        if stamps.ends and (stamps.ends.instants != stamps.instants).any():
            return self._place_ranges(stamps, stamps.ends)
        names, above = words_of(table.time_names), words_of(table.preamble)
        is_ending = bool(words.ENDING.search(names) or _ENDING_IN_PROSE.search(above))
        is_ending = (is_ending and not words.STARTING.search(names)) or table.format.stamps_end
        is_ending = told == "end" if told else is_ending
        if _is_daily(stamps):
            is_midnight = re.search("interval|time", names) and not stamps.seconds.any()
            if is_ending and is_midnight and not told:
                ask = f"if so, set {option('stamps')} to end, or else to start"
                raise ValueError(f"under {names!r}, a midnight may end the day before; {ask}")
            return replace(self.place_days(stamps, told == "end"), are_last=is_ending)
        # Programs that cannot write 24:00 write 23:59, or 23:59:59, among round times.
        is_late = (stamps.seconds >= _DAY - 60) & (stamps.seconds < _DAY)
        if is_late.any() and not (stamps.seconds[~is_late] % 300).any():
            stamps = replace(stamps, seconds=np.where(is_late, _DAY, stamps.seconds))
        has_24 = not told and stamps.seconds.max() == _DAY and stamps.seconds.min() > 0
        are_ends = (is_ending or has_24) and not stamps.numbered
        return self._place_ends(stamps) if are_ends else self.place_times(stamps)

    def place_days(self, stamps: Stamps, are_ends: bool = False) -> Placed:
        """A daily value belongs to the date written, unless that is the eve of a local midnight."""
        offsets, zone, note = self.offsets, self.own_zone, "days, as written"
        in_utc = (offsets == 0).all() or (np.isnan(offsets).all() and self.stated == _Zone(UTC))
        times = set(np.unique(stamps.seconds).tolist())
        # Midnight east of Greenwich is the afternoon or evening before, in UTC.
        is_eve = any(time % 900 == 0 and 12 * _HOUR < time < _DAY for time in times)
        is_eve = is_eve or times == {11 * _HOUR, 12 * _HOUR}
        shifts_in_summer = times == {0, 23 * _HOUR} and np.isfinite(offsets).all()
        if ((in_utc and times != {0}) or shifts_in_summer) and zone:
            utc = stamps.instants - np.nan_to_num(offsets).astype(np.int64) * SECOND
            local = Stamps.of(utc + offsets_at(utc, zone) * SECOND)
            if is_eve or not local.seconds.any():
                stamps, note = local, f"days, in {zone}"
        elif (in_utc and is_eve) or shifts_in_summer:
            raise ValueError(
                f"a daily value at {when(stamps.instants[stamps.seconds.argmax()])} may be the "
                f"next local day's; give the {option('time_zone')} of the place, or UTC"
            )
        return Placed(stamps.days - DAY * (are_ends & (stamps.seconds == 0)), self.all_rows, note)

    def _place_ranges(self, stamps: Stamps, ends: Stamps) -> Placed:
        """A range lasts as long as it says, allowing for a change of the clocks within it."""
        is_short = (ends.seconds % 300 >= 240).all() | (ends.seconds >= _DAY - 60)  # as in 00:59
        lengths = (ends.instants - stamps.instants).astype(int) + -ends.seconds % 300 * is_short
        whole_days = not stamps.seconds.any() and not (lengths % _DAY).any()
        if whole_days or (_is_daily(stamps) and (np.abs(lengths - _DAY) <= _HOUR).all()):
            placed, lengths = self.place_days(stamps), np.round(lengths / _DAY) * _DAY
        else:
            placed = self.place_times(stamps)
            exact = (lengths - self._written_offsets(ends) + self.offsets)[placed.kept]
            lengths = np.where(lengths > 0, lengths, lengths + _HOUR)[placed.kept]
            if zone := placed.time_zone:
                shift = offsets_at(placed.instants + lengths * SECOND, zone)
                lengths -= (shift - offsets_at(placed.instants, zone)) * (lengths > _HOUR)
            lengths = np.where(np.isfinite(exact), exact, lengths)
        if lengths[row := lengths.argmin()] <= 0:
            raise no_row(self.table.lines[placed.kept][row], "it ends before it starts")
        return replace(placed, ends=placed.instants + lengths.astype(np.int64) * SECOND)

    def _place_ends(self, stamps: Stamps) -> Placed:
        """Around a clock change, "ending 02:00" may be only the name of an hour, or a true time."""
        readings, errors = [], []
        for are_names in (False,) if np.isfinite(self.offsets).all() else (True, False):
            try:
                back = lengths_before(stamps.instants) if are_names else 0 * SECOND
                placed = self.place_times(Stamps.of(stamps.instants - back))
                starts = placed.instants - lengths_before(placed.instants) * (not are_names)
                note = f"{placed.note}; each time marks the end of its step"
                readings.append(replace(placed, instants=starts, note=note))
            except ValueError as error:
                errors.append(error)
        if not readings:
            raise errors[0]
        return max(readings, key=lambda placed: len(distinct_sorted(placed.instants)))

    def place_times(self, stamps: Stamps) -> Placed:
        """Each stamp as the instant that it names."""
        offsets, written = self.offsets, np.isfinite(self.offsets)
        if written.all():
            utc = stamps.instants - offsets.astype(np.int64) * SECOND
            note = " and ".join(map(offset_name, np.unique(offsets))) + ", as the times say"
            return Placed(utc, written, note, _zone_of_offsets(utc, offsets), int(offsets.min()))
        self._refuse(np.isinf(offsets), "its zone is unknown", "one that goes by that name")
        if (chosen := self._zone(stamps.days[0])) is None:
            self._refuse(~written & written.any(), "it names no zone, though other lines do")
            is_extra = stamps.numbered & self.has_value & (stamps.seconds >= _DAY)
            self._refuse(is_extra, "the day has more than 24 hours, as at a clock change")
            return Placed(stamps.instants, self.all_rows, "no zone is stated; times are as written")
        zone, doubtful = chosen.name, self.has_value & ~written
        standard = offset_name(_standard_offset(zone, stamps.days[0]))
        local, is_lone = self._local_offsets(stamps, zone)
        if chosen.may_be_fixed and ((np.isnan(local) | is_lone) & doubtful).any():
            zone, (local, _) = standard, self._local_offsets(stamps, standard)
        remedy = f"{standard}, if the file keeps standard time all year"
        self._refuse(np.isnan(local) & doubtful, f"its time does not exist in {zone}", remedy)
        kept = written | ~np.isnan(local)
        offsets = np.where(written, offsets, local)[kept].astype(np.int64)
        note = f"{zone}, {'as the file says' if chosen is self.stated else 'as given'}"
        return Placed(stamps.instants[kept] - offsets * SECOND, kept, note, zone, offsets.min())

    def _refuse(self, rows: Array, reason: str, zone: str = "the file's own") -> None:
        if rows.any():
            line = self.table.lines[rows.argmax()]
            raise ValueError(f"line {line}: {reason}; set the {option('time_zone')} to {zone}")

    def _zone(self, day: Array) -> _Zone | None:
        """The zone of times without an offset. The option may refine the header's: CET to Oslo."""
        stated, given = self.stated, self.options.time_zone
        if stated and given and (stated.may_be_fixed or REGION.fullmatch(stated.name)):
            refines = _standard_offset(stated.name, day) == _standard_offset(given, day)
            stated = None if refines else stated
        return stated or (_Zone(self.own_zone) if self.own_zone else None)

    def _local_offsets(self, stamps: Stamps, zone: str) -> tuple[Array, Array]:
        """Each time's offset, NaN if it does not exist; and which come once that should twice.

        Of a repeated time, the one that the file reaches first is the earlier.
        """
        before, after = _both_offsets(stamps.instants, zone)
        times = pd.Index(stamps.instants)
        backwards = len(times) > 1 and np.median(np.diff(times.asi8)) < 0
        offsets = np.where(times.duplicated("last" if backwards else "first"), after, before)
        if stamps.numbered:
            self._count_periods(stamps, zone, offsets, before > after)
        return offsets, (before > after) & ~times.duplicated(False) & (not stamps.numbered)

    def _count_periods(self, stamps: Stamps, zone: str, offsets: Array, is_twice: Array) -> None:
        """Set the offsets on days whose periods count on to 23 or 25, and not by the clock."""
        offsets[stamps.seconds >= _DAY] = np.nan
        days = np.unique(stamps.days)
        at_dawn, at_dusk = (_both_offsets(days + d * DAY - SECOND, zone)[1] for d in (0, 1))
        for day in np.flatnonzero(at_dawn != at_dusk).tolist():
            rows = np.flatnonzero(stamps.days == days[day])
            seconds, length = stamps.seconds[rows], _DAY + at_dawn[day] - at_dusk[day]
            late, valued = seconds >= _DAY, seconds[self.has_value[rows]]
            if length < _DAY:
                is_skipped = np.isnan(offsets[rows]) & self.has_value[rows]
                counts_on = is_skipped.any() and valued.max() < length
            else:
                ends_at_24 = _DAY - _HOUR <= valued.max(initial=0) < _DAY
                counts_on = len(set(valued)) == len(valued) and not ends_at_24
            # Some markets number the repeated hour 25. That shows where it stands out of order.
            is_early = late[1:-1].any() and not late[-1] and (np.diff(seconds[~late]) > 0).all()
            if length > _DAY and (self.table.format.repeat_is_25 or is_early):
                repeated = seconds[is_twice[rows]].min(initial=_DAY)
                offsets[rows[late]] = at_dusk[day] + _DAY - repeated
            elif counts_on:
                offsets[rows] = np.where(seconds < length, at_dawn[day], np.nan)


def _is_daily(stamps: Stamps) -> bool:
    """Whether steps are a day or longer."""
    times = distinct_sorted(stamps.instants)
    if stamps.numbered or len(times) < 2:
        return not stamps.numbered
    return bool(np.diff(times).min() >= 23 * _HOUR or np.diff(times // _DAY).min() > 0)


def _both_offsets(local: Array, zone: str) -> list[Array]:
    """The offsets of local times at their first and at their second coming; NaN if skipped."""
    times = pd.DatetimeIndex(local)
    firsts = (np.full(len(times), is_first) for is_first in (True, False))
    placed = (times.tz_localize(parse_zone(zone), ambiguous=f, nonexistent="NaT") for f in firsts)
    return [(times - utc.tz_convert(None)).total_seconds().to_numpy() for utc in placed]


def _standard_offset(zone: str, near: Array) -> int:
    """The zone's offset in the winter of the year that `near` lies in."""
    year = near.astype("datetime64[Y]").astype("datetime64[s]")
    return int(offsets_at(year + np.array([14, 195]) * DAY, zone).min())


def _zone_of_offsets(utc: Array, offsets: Array) -> str:
    """A zone whose clock shows these offsets. Failing one, UTC: a case must name its own."""
    if np.ptp(offsets) == 0:
        return offset_name(offsets[0])
    order = np.argsort(utc, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))
    telling = order[np.r_[changes, changes + 1, 0 : len(order) : 100]]
    fitting = (z for z in _CHANGING if (offsets_at(utc[telling], z) == offsets[telling]).all())
    return next(fitting, UTC)

"""From stamps as written to the instants at which steps begin.

The clock of a file is, in this order: what its stamps say, what its header says, the option
`time_zone`, and the case's time zone. Where none is known, its times are taken as they stand.
"""

from dataclasses import dataclass, replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.records.axis import distinct_sorted, lengths_before
from hydro_env.records.cells import distinct
from hydro_env.records.dates import Stamps
from hydro_env.records.options import option
from hydro_env.records.summer_time import Localized, localize, offsets_at, standard_offset
from hydro_env.records.zone_names import CHANGING, StatedZone, is_region, offset_of
from hydro_env.schedule import when
from hydro_env.timeline import DAY, SECOND, UTC, offset_name

_DAY, _HOUR = 86_400, 3600


@dataclass(frozen=True)
class Clock:
    """What is known of a file's clock apart from its stamps.

    `ends` says that a stamp marks its step's end; None leaves that to the stamps.
    """

    stated: StatedZone | None
    given: str | None
    of_case: str | None
    ends: bool | None
    named_as_ending: bool
    repeat_is_25: bool = False


@dataclass(frozen=True)
class Placed:
    """The `instants` of the rows `kept`: in UTC if there is a `time_zone`, or else as written.

    `least_offset` is the least by which the file's own times are ahead of UTC.
    """

    instants: Array
    kept: Array
    note: str
    time_zone: str | None = None
    least_offset: int = 0


def place(stamps: Stamps, has_value: Array, lines: Array, clock: Clock) -> Placed:
    offsets, region = _written_offsets(stamps, clock)
    clock = replace(clock, stated=StatedZone(region)) if region else clock
    if _is_daily(stamps):
        return _place_days(stamps, offsets, clock)
    if np.isinf(offsets).any():
        row = int(np.isinf(offsets).argmax())
        name = stamps.zones[row].as_py() if stamps.zones is not None else ""
        raise ValueError(
            f"line {lines[row]}: which zone is {name!r}? Give the {option('time_zone')}"
        )
    stamps = _with_2359_as_24(stamps)
    has_24 = stamps.seconds.max() == _DAY and not (stamps.seconds == 0).any()
    ends = not stamps.numbered and (
        clock.named_as_ending or has_24 if clock.ends is None else clock.ends
    )
    if not ends:
        return _place_times(stamps, offsets, has_value, lines, clock)
    placed = _place_ends(stamps, offsets, has_value, lines, clock)
    return replace(placed, note=f"{placed.note}; each time marks the end of its step")


def _with_2359_as_24(stamps: Stamps) -> Stamps:
    """Programs that cannot write 24:00 write 23:59, or 23:59:59, among round times."""
    is_late = (stamps.seconds >= _DAY - 60) & (stamps.seconds < _DAY)
    if not is_late.any() or (stamps.seconds[~is_late] % 300).any():
        return stamps
    return replace(stamps, seconds=np.where(is_late, _DAY, stamps.seconds))


def _written_offsets(stamps: Stamps, clock: Clock) -> tuple[Array, str | None]:
    """Each stamp's own offset, NaN without one and infinite if unknown; and a region, if named."""
    if stamps.zones is None:
        return np.full(len(stamps.days), np.nan), None
    codes, names = distinct(stamps.zones)
    if len(names) == 1 and is_region(names[0]):
        return np.full(len(codes), np.nan), names[0]
    found = [offset_of(name, clock.given or clock.of_case) if name else np.nan for name in names]
    return np.array([np.inf if offset is None else offset for offset in found])[codes], None


def _is_daily(stamps: Stamps) -> bool:
    """Whether steps are a day or longer."""
    times = distinct_sorted(stamps.instants)
    if stamps.numbered or len(times) < 2:
        return not stamps.numbered
    return bool(np.diff(times).min() >= 23 * _HOUR or np.diff(times // _DAY).min() > 0)


def _place_days(stamps: Stamps, offsets: Array, clock: Clock) -> Placed:
    """A daily value belongs to the date written, unless that is the eve of a local midnight."""
    days, seconds, kept = stamps.days, stamps.seconds, np.ones(len(offsets), dtype=bool)
    if clock.ends:
        is_midnight = seconds == 0
        days = np.where(is_midnight, days - DAY, days)
    in_utc = (offsets == 0).all() or (np.isnan(offsets).all() and clock.stated == StatedZone(UTC))
    zone, times = clock.given or clock.of_case, set(np.unique(seconds).tolist())
    # Midnight east of Greenwich is the afternoon or evening before, in UTC.
    is_eve = any(time % 900 == 0 and 12 * _HOUR < time < _DAY for time in times)
    is_eve = is_eve or times == {11 * _HOUR, 12 * _HOUR}
    shifts_in_summer = times == {0, 23 * _HOUR} and np.isfinite(offsets).all()
    if ((in_utc and times != {0}) or shifts_in_summer) and zone:
        utc = stamps.instants - np.nan_to_num(offsets).astype(np.int64) * SECOND
        local = Stamps.of(utc + offsets_at(utc, zone) * SECOND)
        if is_eve or not local.seconds.any():
            days = local.days - DAY * (bool(clock.ends) & (local.seconds == 0))
            return Placed(days, kept, f"days, in {zone}")
    elif (in_utc and is_eve) or shifts_in_summer:
        raise ValueError(
            f"the daily values are stamped at {when(stamps.instants[seconds.argmax()])} and the "
            f"like, which may be the next day's local midnight; give the {option('time_zone')} of "
            "the place, or UTC"
        )
    return Placed(days, kept, "days, as written")


def _place_ends(
    stamps: Stamps, offsets: Array, has_value: Array, lines: Array, clock: Clock
) -> Placed:
    """Around a clock change, "ending 02:00" may be a true time, or only the name of an hour."""

    def as_names() -> Placed:
        starts = Stamps.of(stamps.instants - lengths_before(stamps.instants) * SECOND)
        return _place_times(starts, offsets, has_value, lines, clock)

    def as_true_times() -> Placed:
        placed = _place_times(stamps, offsets, has_value, lines, clock)
        lengths = lengths_before(placed.instants) * SECOND
        return replace(placed, instants=placed.instants - lengths)

    if np.isfinite(offsets).all():
        return as_true_times()
    readings, errors = [], []
    for reading in (as_names, as_true_times):
        try:
            readings.append(reading())
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    return max(readings, key=lambda placed: len(distinct_sorted(placed.instants)))


def _place_times(
    stamps: Stamps, offsets: Array, has_value: Array, lines: Array, clock: Clock
) -> Placed:
    written, kept = np.isfinite(offsets), np.ones(len(offsets), dtype=bool)
    if written.all():
        utc = stamps.instants - offsets.astype(np.int64) * SECOND
        zone = _zone_of_offsets(utc, offsets)
        shown = " and ".join(map(offset_name, np.unique(offsets)))
        return Placed(utc, kept, f"{shown}, as the times say", zone, int(offsets.min()))
    chosen = _choose_zone(stamps, clock)
    if chosen is None:
        if written.any():
            raise ValueError(
                f"line {lines[written.argmin()]} names no zone, though other lines do; "
                f"give the {option('time_zone')}"
            )
        if stamps.numbered and (extra := has_value & (stamps.seconds >= _DAY)).any():
            raise ValueError(
                f"line {lines[extra.argmax()]}: the day has more than 24 hours, as at a clock "
                f"change; give the {option('time_zone')}"
            )
        return Placed(stamps.instants, kept, "no time zone is stated, so times are as written")
    stated, reason = chosen
    zone, local = stated.name, localize(stamps, has_value, stated.name, clock.repeat_is_25)
    if stated.may_be_fixed and _ignores_summer_time(local, has_value & ~written):
        zone = offset_name(standard_offset(zone, stamps.days[0]))
        local = localize(stamps, has_value, zone)
    if (impossible := local.skipped & has_value & ~written).any():
        row, standard = impossible.argmax(), standard_offset(zone, stamps.days[0])
        hour, day = stamps.seconds[row] // _HOUR, when(stamps.days[row])
        what = f"hour {hour + 1} of {day}" if stamps.numbered else when(stamps.instants[row])
        raise ValueError(
            f"line {lines[row]}: {what} does not exist in {zone}; if the file keeps standard time "
            f"all year, set its {option('time_zone')} to {offset_name(standard)}"
        )
    kept, offsets = (
        written | ~local.skipped,
        np.where(written, offsets, local.offsets).astype(np.int64),
    )
    utc = (stamps.instants - offsets * SECOND)[kept]
    return Placed(utc, kept, f"{zone}, {reason}", zone, int(offsets[kept].min()))


def _choose_zone(stamps: Stamps, clock: Clock) -> tuple[StatedZone, str] | None:
    """The zone of times without an offset. The option may refine the header's, as CET to Oslo."""
    stated, given, day = clock.stated, clock.given, stamps.days[0]
    if stated and given and stated.name != UTC:
        refines = standard_offset(stated.name, day) == standard_offset(given, day)
        stated = None if refines and (stated.may_be_fixed or is_region(stated.name)) else stated
    if stated:
        return stated, "as the file says"
    if given:
        return StatedZone(given), "as asked"
    return (StatedZone(clock.of_case), "the case's") if clock.of_case else None


def _ignores_summer_time(local: Localized, rows: Array) -> bool:
    return bool((local.skipped & rows).any() or (local.lone & rows).any())


def _zone_of_offsets(utc: Array, offsets: Array) -> str:
    """A zone whose clock shows these offsets. Failing one, UTC: a case must name its own."""
    if np.ptp(offsets) == 0:
        return offset_name(offsets[0])
    order = np.argsort(utc, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))
    telling = order[np.r_[changes, changes + 1, 0 : len(order) : 100]]
    fitting = (
        zone for zone in CHANGING if (offsets_at(utc[telling], zone) == offsets[telling]).all()
    )
    return next(fitting, UTC)

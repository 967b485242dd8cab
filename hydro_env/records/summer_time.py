"""Local times in UTC, through the hour that spring skips and the one that autumn repeats."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.dates import Stamps
from hydro_env.timeline import DAY, SECOND, parse_zone

_DAY, _HOUR = 86_400, 3600


@dataclass(frozen=True)
class Localized:
    """Each row's `offsets` in seconds ahead of UTC.

    `skipped` marks times that do not exist, and `lone` those that exist twice but come only once.
    """

    offsets: Array
    skipped: Array
    lone: Array


def _offsets(times: Array, zone: dt.tzinfo, fold: int) -> Array:
    """The offsets before (fold 0) or after (fold 1) a change that makes a time doubtful."""
    spans = (zone.utcoffset(time.replace(fold=fold)) for time in times.tolist())
    return np.array([span.total_seconds() if span else 0 for span in spans], dtype=np.int64)


def localize(
    stamps: Stamps, has_value: Array, zone_name: str, repeat_is_25: bool = False
) -> Localized:
    """Of a repeated time, the one that the file reaches first is the earlier.

    Some markets number the repeated hour 25. That shows where it stands before the third hour.
    """
    zone, local = parse_zone(zone_name), stamps.instants
    own_days = stamps.days if stamps.numbered else local.astype("datetime64[D]").astype(local.dtype)
    day_of_row, days = pd.factorize(own_days.astype(np.int64))
    days = days.astype(local.dtype)
    at_dawn, at_dusk = _offsets(days, zone, 0), _offsets(days + DAY - SECOND, zone, 1)
    offsets, lone = at_dawn[day_of_row], np.zeros(len(local), dtype=bool)
    skipped = stamps.numbered & (stamps.seconds >= _DAY)
    for day in np.flatnonzero(at_dawn != at_dusk).tolist():
        rows = np.flatnonzero(day_of_row == day)
        before, after = _offsets(local[rows], zone, 0), _offsets(local[rows], zone, 1)
        length = _DAY + at_dawn[day] - at_dusk[day]
        seconds, valued = stamps.seconds[rows], has_value[rows]
        extra = seconds >= _DAY
        if stamps.numbered and length > _DAY and (repeat_is_25 or _stands_early(seconds, extra)):
            repeated = _DAY - seconds[before > after].min(initial=_DAY)
            offsets[rows], skipped[rows] = np.where(extra, at_dusk[day] + repeated, before), False
            continue
        if stamps.numbered and _counts_elapsed_time(
            seconds[valued], (before < after)[valued], length
        ):
            skipped[rows] = seconds >= length
            continue
        backwards = len(rows) > 1 and np.median(np.diff(local[rows]).astype(np.int64)) < 0
        times = pd.Index(local[rows])
        is_second = times.duplicated("last" if backwards else "first")
        offsets[rows] = np.where(is_second, after, before)
        skipped[rows] |= before < after
        lone[rows] = (before > after) & ~times.duplicated(False)
    return Localized(offsets, skipped, lone)


def _stands_early(seconds: Array, extra: Array) -> bool:
    """Whether the 25th hour is the only one out of order."""
    in_order = (np.diff(seconds[~extra]) > 0).all()
    return bool(extra.any() and in_order and not extra[0] and not extra[-1])


def _counts_elapsed_time(seconds: Array, skipped: Array, day_length: int) -> bool:
    """Whether a day's periods count on from midnight, 1 to 23 or 25, or are named by the clock.

    Those named by the clock leave a number out in spring, and use one twice in autumn.
    """
    if not len(seconds):
        return True
    if day_length < _DAY:
        return bool(skipped.any() and seconds.max() < day_length)
    ends_at_24 = _DAY - _HOUR <= seconds.max() < _DAY
    return len(np.unique(seconds)) == len(seconds) and not ends_at_24


def offsets_at(utc: Array, zone_name: str) -> Array:
    index = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(parse_zone(zone_name))
    return (index.tz_localize(None).to_numpy() - utc).astype("timedelta64[s]").astype(np.int64)


def standard_offset(zone_name: str, near: Array) -> int:
    """The zone's offset in the winter of the year that `near` lies in."""
    year = near.astype("datetime64[Y]").astype("datetime64[s]")
    return int(_offsets(year + np.array([14, 195]) * DAY, parse_zone(zone_name), 0).min())


def may_be_clock_change(instant: pd.Timestamp) -> bool:
    """Whether clocks commonly change at about this time: on a Sunday night in spring or autumn."""
    return instant.day_of_week == 6 and 0 < instant.hour < 5 and instant.month in (3, 4, 9, 10, 11)

"""A regular time axis under a record: its step, and its gaps.

Rows of differing lengths, such as ranges, a forward curve, or hours and then quarters, are spread
over the longest step that fits them all.
"""

import math

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.options import check_size, option
from hydro_env.schedule import when
from hydro_env.timeline import DAY_SECONDS, SECOND, Step, Timeline, parse_zone

_WEEK = Step(seconds=7 * DAY_SECONDS)


def offsets_at(utc: Array, zone: str) -> Array:
    """The seconds by which a zone is ahead of UTC at these instants."""
    local = pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(parse_zone(zone)).tz_localize(None)
    return (local.to_numpy() - utc).astype("timedelta64[s]").astype(np.int64)


def distinct_sorted(instants: Array) -> Array:
    """The distinct instants in order, as seconds."""
    seconds = np.sort(instants.astype("datetime64[s]").astype(np.int64), kind="stable")
    return seconds[np.r_[True, np.diff(seconds) > 0]]


def has_52_weeks(index: pd.DatetimeIndex) -> bool:
    """Whether weeks begin anew on each 1 January, so that a year's last has 8 or 9 days."""
    days = np.diff(distinct_sorted(index.to_numpy())) / DAY_SECONDS
    if not len(days) or days.min() != 7 or not (days % 7).any():
        return False
    return bool(((index.day_of_year % 7 == 1) & (index.day_of_year < 365)).all())


def _distances(index: pd.DatetimeIndex) -> tuple[Array, bool]:
    """From each sorted date to the next, and whether in months: so, if they keep to one day."""
    if len(index) < 2:
        raise ValueError("a record needs at least two dates")
    seconds = np.diff(index.to_numpy().astype("datetime64[s]")).astype(np.int64)
    monthly = seconds.min() >= 28 * DAY_SECONDS and (
        index.is_month_end.all() or np.ptp(index.day) == 0 or set(index.day) <= {14, 15, 16}
    )
    return np.diff(index.year * 12 + index.month) if monthly else seconds, monthly


def step_of(index: pd.DatetimeIndex) -> Step:
    """The commonest distance of sorted dates, of which the others must be multiples."""
    distances, monthly = _distances(index)
    lengths, counts = np.unique(distances, return_counts=True)
    usual = int(lengths[counts.argmax()])
    if not (lengths % lengths[0]).any() and counts[0] > 0.2 * len(distances):
        usual = int(lengths[0])
    step = Step(months=usual) if monthly else Step(seconds=usual)
    if (odd := distances % usual != 0).any():
        raise ValueError(
            f"the dates are irregular: most are {step} apart, but {when(index[odd.argmax() + 1])} "
            f"follows {when(index[odd.argmax()])}; if each value holds until the next date, set "
            f"{option('hold')} to true"
        )
    return step


def is_uneven(index: pd.DatetimeIndex) -> bool:
    """Whether dates are those on which a schedule changes, and no record with gaps.

    They are if they spread out to weeks or more and stay so, as a forward curve's do, or if they
    are weeks apart and have no step in common.
    """
    if len(index) < 3 or has_52_weeks(index):
        return False
    distances, days = _distances(index)[0], np.diff(index.to_numpy()) / np.timedelta64(1, "D")
    shrinks = np.diff(days) < -days[:-1] / 2  # which a curve's may do once, to finish a month
    latest = days[-1] if days[-1] in (365, 366) else days[-2:].min()  # a whole year is no gap
    spreads = latest >= max(7, 2.5 * days[0]) and shrinks.sum() < 2
    lengths, counts = np.unique(distances, return_counts=True)
    has_no_step = counts.max() <= len(days) / 2 and (distances % lengths[0]).any()
    return bool(spreads or (has_no_step and np.median(days) >= 7))


def held_until(index: pd.DatetimeIndex) -> Array:
    """Each value holds until the next date, and the last for as long as the one before."""
    distances, monthly = _distances(index[-2:])
    last = pd.DateOffset(**{"months" if monthly else "seconds": int(distances[0])})
    return np.append(index[1:], (index[-1] + last).to_numpy())


def changing_lengths(seconds: Array) -> Array | None:
    """How long each value holds, where a record changes its step, as from hours to quarters.

    A stretch of even, longer distances is a step and no gap if it has six of them, or two at either
    end of the record. None where the step does not change.
    """
    distances = np.diff(seconds)
    finest = distances.min(initial=3600)
    if finest >= 3600 or finest == distances.max() or (distances % finest).any():
        return None
    firsts = np.flatnonzero(np.diff(distances, prepend=0))
    counts, lengths = np.diff(firsts, append=len(distances)), distances[firsts]
    least = np.where(lengths == finest, 2, 6)
    least[[0, -1]] = 2
    is_step = (counts >= least) & ((lengths == finest) | np.isin(lengths, (600, 900, 1800, 3600)))
    if finest not in lengths[is_step] or lengths[is_step].max() == finest:
        return None
    latest = np.maximum.accumulate(np.where(is_step, np.arange(len(firsts)), is_step.argmax()))
    prevailing = np.repeat(lengths[latest], counts)
    return np.r_[np.minimum(prevailing, distances), prevailing[-1]] * SECOND


def lengths_before(ends: Array) -> Array | np.timedelta64:
    """The length of the step that ends at each of these instants."""
    seconds = distinct_sorted(ends)
    if (lengths := changing_lengths(-seconds[::-1])) is None:
        return step_of(pd.DatetimeIndex(seconds.astype("datetime64[s]"))).seconds * SECOND
    return lengths[::-1][np.searchsorted(seconds, ends.astype(np.int64))]


def spread(frame: pd.DataFrame, ends: Array, amounts: list[str]) -> tuple[pd.DataFrame, Step]:
    """Each row repeated over the steps until its end. The columns of `amounts` are shared out."""
    edges = np.stack([frame.index.to_numpy(), ends]).astype("datetime64[s]")
    unit = "datetime64[M]" if (edges == edges.astype("datetime64[M]")).all() else "datetime64[s]"
    starts, stops = counts = edges.astype(unit).astype(np.int64)
    size = int(np.gcd.reduce(counts - counts.min(), axis=None))
    if (stops - starts > size).any() or len(starts) * size <= np.ptp(counts) / 2:  # no plain series
        size = 1 if "M" in unit else math.gcd(size, 3600 if size % DAY_SECONDS else DAY_SECONDS)
    repeats = (stops - starts) // size
    check_size(int(repeats.sum()), frame.shape[1])
    rows = np.repeat(np.arange(len(frame)), repeats)
    first = starts[rows] + (np.arange(len(rows)) - (np.cumsum(repeats) - repeats)[rows]) * size
    new = np.stack([first, first + size]).astype(unit).astype("datetime64[s]")
    frame = frame.iloc[rows].set_axis(pd.DatetimeIndex(new[0]).as_unit("ns"))
    for name in amounts:
        frame[name] = frame[name] * ((new[1] - new[0]) / (edges[1] - edges[0])[rows])
    return frame, Step(months=size) if "M" in unit else Step(seconds=size)


def on_regular_axis(frame: pd.DataFrame, step: Step | None = None) -> tuple[pd.DataFrame, Step]:
    """A sorted record with a row for every step, and NaN in its gaps."""
    if not step and has_52_weeks(frame.index):
        days = pd.date_range(frame.index[0], frame.index[-1])
        return frame.reindex(days[(days.day_of_year % 7 == 1) & (days.day_of_year < 365)]), _WEEK
    step = step or step_of(frame.index)
    if step.months:
        frame = frame.set_axis(frame.index.to_period("M").to_timestamp())
    first, last = frame.index[[0, -1]]
    check_size(round((last.value - first.value) / 1e9 / DAY_SECONDS / step.days), frame.shape[1])
    frequency = f"{step.months}MS" if step.months else pd.Timedelta(seconds=step.seconds)
    return frame.reindex(pd.date_range(first, last, freq=frequency)), step


def edges_of(index: pd.DatetimeIndex, step: Step) -> Array:
    """When each step of a regular axis begins, and when the last ends."""
    if not has_52_weeks(index):
        return Timeline(index[0].to_pydatetime(), step, len(index)).edges
    days = 7 + (index[-1].day_of_year == 358) * (1 + index[-1].is_leap_year)
    starts = index.to_numpy().astype("datetime64[s]")
    return np.append(starts, starts[-1] + days * DAY_SECONDS * SECOND)

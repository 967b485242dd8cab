"""A regular time axis under a record: its step, its gaps, and a step that changes on the way."""

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.options import check_size
from hydro_env.schedule import when
from hydro_env.timeline import DAY_SECONDS, Step, Timeline

WEEK = Step(seconds=7 * DAY_SECONDS)
_COARSER_SECONDS = (600, 900, 1800, 3600)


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


def step_of(index: pd.DatetimeIndex) -> Step:
    """The step of sorted dates: their commonest distance, in months where they keep to one day."""
    if len(index) < 2:
        raise ValueError("a record needs at least two dates")
    distances = np.diff(index.to_numpy().astype("datetime64[s]")).astype(np.int64)
    monthly = distances.min() >= 28 * DAY_SECONDS and (
        index.is_month_end.all() or np.ptp(index.day) == 0 or set(index.day) <= {14, 15, 16}
    )
    if monthly:
        distances = np.diff(index.year * 12 + index.month)
    lengths, counts = np.unique(distances, return_counts=True)
    usual = int(lengths[counts.argmax()])
    if not (lengths % lengths[0]).any() and counts[0] > 0.2 * len(distances):
        usual = int(lengths[0])
    step = Step(months=usual) if monthly else Step(seconds=usual)
    if (odd := distances % usual != 0).any():
        raise ValueError(
            f"the dates are irregular: most are {step} apart, but {when(index[odd.argmax() + 1])} "
            f"follows {when(index[odd.argmax()])}"
        )
    return step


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
    is_step = (counts >= least) & ((lengths == finest) | np.isin(lengths, _COARSER_SECONDS))
    if finest not in lengths[is_step] or lengths[is_step].max() == finest:
        return None
    latest = np.maximum.accumulate(np.where(is_step, np.arange(len(firsts)), is_step.argmax()))
    prevailing = np.repeat(lengths[latest], counts)
    return np.r_[np.minimum(prevailing, distances), prevailing[-1]]


def lengths_before(ends: Array) -> Array:
    """The length of the step that ends at each of these instants."""
    seconds = distinct_sorted(ends)
    lengths = changing_lengths(-seconds[::-1])
    if lengths is None:
        return np.full(
            len(ends), step_of(pd.DatetimeIndex(seconds.astype("datetime64[s]"))).seconds
        )
    return lengths[::-1][np.searchsorted(seconds, ends.astype(np.int64))]


def on_regular_axis(frame: pd.DataFrame) -> tuple[pd.DataFrame, Step]:
    """A sorted record with a row for every step, and NaN in its gaps."""
    if has_52_weeks(frame.index):
        days = pd.date_range(frame.index[0], frame.index[-1])
        return frame.reindex(days[(days.day_of_year % 7 == 1) & (days.day_of_year < 365)]), WEEK
    step = step_of(frame.index)
    if step.months:
        frame = frame.set_axis(frame.index.to_period("M").to_timestamp())
    first, last = frame.index[[0, -1]]
    check_size(round((last.value - first.value) / 1e9 / DAY_SECONDS / step.days), frame.shape[1])
    frequency = f"{step.months}MS" if step.months else pd.Timedelta(seconds=step.seconds)
    return frame.reindex(pd.date_range(first, last, freq=frequency)), step


def on_finest_step(frame: pd.DataFrame, lengths: Array) -> tuple[pd.DataFrame, Array]:
    """Each row repeated over the finest steps that it lasts, and each new row's old length."""
    finest = int(lengths.min())
    repeats = lengths // finest
    check_size(int(repeats.sum()), frame.shape[1])
    rows = np.repeat(np.arange(len(frame)), repeats)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    index = frame.index[rows] + pd.to_timedelta(within * finest, unit="s")
    return frame.iloc[rows].set_axis(index), lengths[rows]


def edges_of(index: pd.DatetimeIndex, step: Step) -> Array:
    """When each step of a regular axis begins, and when the last ends."""
    edges = Timeline(index[0].to_pydatetime(), step, len(index)).edges
    if step != WEEK or not has_52_weeks(index):
        return edges
    last = index[-1]
    end = (
        pd.Timestamp(last.year + 1, 1, 1)
        if last.day_of_year == 358
        else last + pd.Timedelta(days=7)
    )
    return np.append(index.to_numpy(), end.to_numpy()).astype(edges.dtype)

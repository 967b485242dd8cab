"""The time entries of an observation, and the date that they stand for.

The season is an angle that turns once in 365.25 days. The same day of four successive years then
has four slightly different angles, so the angle also tells where the leap days fall. A planner can
recover the exact calendar, and a learner sees no entry that jumps in a leap year.

Where a case takes prices or limits from a dated file, the year itself is part of the state. For an
episode outside the four years from the case's start, the season's sine and cosine are then shrunk
by two millionths for each four years since 1600. A planner reads the year from that length.
"""

import datetime as dt
import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.timeline import DAY_SECONDS, Step, Timeline

_EPOCH = dt.datetime(2000, 1, 1)
_YEAR = 365.25 * DAY_SECONDS
_CYCLE = 1461 * DAY_SECONDS
_FIRST_YEAR = 1600
_SHRINK_PER_CYCLE = 2e-6  # over 30 times float32's spacing


def clock_size(step: Step) -> int:
    return 3 if step.whole_days else 5


@lru_cache(maxsize=256)
def clock_entries(timeline: Timeline) -> Array:
    """For each step and the end: progress, the season and, for short steps, the time of day."""
    start, step, counts = timeline.start, timeline.step, np.arange(timeline.steps + 1)
    if step.months:
        months = (start.year * 12 + start.month - 1 + counts * step.months) % 48
        seconds = (Step(months=1).after(_EPOCH, months) - np.datetime64(_EPOCH, "s")).astype(int)
    else:
        first = start.replace(year=_EPOCH.year + start.year % 4) - _EPOCH
        seconds = int(first.total_seconds()) + counts * step.seconds
    periods = [_YEAR] if step.whole_days else [_YEAR, DAY_SECONDS]
    angles = [2 * np.pi * (seconds % period) / period for period in periods]
    waves = [wave(angle) for angle in angles for wave in (np.sin, np.cos)]
    return np.column_stack([counts / timeline.steps, *waves]).astype(np.float32)


def episode_clock(timeline: Timeline, case: Case) -> Array:
    """`clock_entries`, which also tell the year where it matters and the angle cannot."""
    entries, year = clock_entries(timeline), timeline.start.year
    if 0 <= year - case.calendar.start.year < 4 or not case.follows_years:
        return entries
    told = entries.copy()
    told[:, 1:3] *= 1 - (year - _FIRST_YEAR) // 4 * _SHRINK_PER_CYCLE
    return told


def read_clock(entries: list[float], timeline: Timeline) -> tuple[int, dt.datetime]:
    """The step and the episode's start, in the year told or in the four from the timeline's."""
    step, number = timeline.step, round(entries[0] * timeline.steps)
    into_year = math.atan2(entries[1], entries[2]) / math.tau * _YEAR
    into_day = 0.0 if step.whole_days else math.atan2(*entries[3:5]) / math.tau * DAY_SECONDS
    year = min(
        range(4), key=lambda y: abs(math.remainder(into_year + y * _YEAR - into_day, DAY_SECONDS))
    )
    seconds = round((into_year + year * _YEAR) / 60) * 60 - number * step.seconds
    start = _EPOCH + dt.timedelta(seconds=seconds % _CYCLE)
    if step.months:
        months = start.year * 12 + start.month - 1 - number * step.months
        start = dt.datetime(months // 12, months % 12 + 1, 1)
    cycles = round((1 - math.hypot(entries[1], entries[2])) / _SHRINK_PER_CYCLE)
    first = _FIRST_YEAR + 4 * cycles if 0 < cycles < 200 else timeline.start.year
    return number, start.replace(year=first + (start.year - first) % 4)


def in_step(clocks: Array) -> Iterator[Any]:
    """The rows of a batch of time entries, in groups that tell the same time."""
    if (clocks == clocks[0]).all():
        yield slice(None)
        return
    left = np.arange(len(clocks))
    while len(left):
        is_same = (clocks[left] == clocks[left[0]]).all(1)
        is_same[0] = True  # even if it holds NaN
        yield left[is_same]
        left = left[~is_same]

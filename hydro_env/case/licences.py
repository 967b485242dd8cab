"""A licence's years on a timeline, and how much of its floor falls due in each.

The count restarts with the first step that begins on or after a reset. Pro rata, the floor is

    min_hm3 * (the time that the count covers) / (the length of the licence's year).

An episode that starts in mid-year takes over a count that covers the time since the last reset.
Unless the case gives it as `used_hm3`, it is just what the floor has asked for until then.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.limits import VolumeLimit
from hydro_env.timeline import Timeline


class LicenceYears:
    def __init__(self, licence: VolumeLimit, timeline: Timeline) -> None:
        self._licence, self._edges = licence, timeline.local_edges
        years = range(self._edges[0].item().year - 1, self._edges[-1].item().year + 2)
        resets = np.array([f"{year:04}-{licence.resets}" for year in years], self._edges.dtype)
        self._years = np.searchsorted(resets, self._edges, "right") - 1  # of each edge
        self._reset, self._lengths = resets[self._years[0]], np.diff(resets)[self._years]

    @property
    def is_last(self) -> Array:
        """Which steps end a year."""
        return np.diff(self._years) > 0

    @property
    def used_at_start_hm3(self) -> float:
        licence = self._licence
        if licence.used_hm3 is not None or not licence.pro_rata:
            return min(licence.used_hm3 or 0.0, licence.counted_hm3)
        return (licence.min_hm3 or 0.0) * float((self._edges[0] - self._reset) / self._lengths[0])

    @property
    def floors_hm3(self) -> Array:
        """In each step, the floor that falls due next: when its year ends, or the episode."""
        years, edges = self._years[:-1], self._edges
        first, end = (np.searchsorted(years, years, side) for side in ("left", "right"))
        counted = edges[end] - np.where(first, edges[first], self._reset)
        shares = np.minimum(counted / self._lengths[:-1], 1)
        return (self._licence.min_hm3 or 0.0) * np.where(self._licence.pro_rata, shares, 1.0)

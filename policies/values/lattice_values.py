"""Water values on a lattice of inflow states, as cuts for the state at the end of a plan.

A table is read at that state. Each cell of a coarser grid, which is finest around the present
storages, then gives a plane with the cell's own slopes, lifted until no point lies above it. The
least of those planes is the table itself where that is concave, and else close to its concave hull.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from hydro_env.arrays import Array
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.storm_process import StormProcess
from policies.model.final_value import Cuts, WaterValues
from policies.values.wetness import Axes

# The points that are taken beyond each side of the present cell, by the number of axes.
_OUTWARD = {1: [0, 1, 2, 3, 4, 6, 8, 10, 13, 17, 22, 29, 38, 50, 70, 100], 2: [0, 1, 3], 3: [0]}


@dataclass(frozen=True, eq=False)
class _OnLattice(Axes, WaterValues):
    """Water values that know where an inflow state lies among their nodes."""

    def _read(self, by_node: Array, step: int, states: Array, beyond: bool = True) -> Array:
        """An array (levels, classes, ...), interpolated at the futures' inflow states.

        With `beyond`, it goes on in a straight line past the outermost levels.
        """
        classes, levels = self.places(step + 1, states)
        levels = levels if beyond else np.clip(levels, 0, len(by_node) - 1)
        by_level, by_class = map(_shares, (levels, classes), by_node.shape[:2])
        return np.tensordot(by_level[:, :, None] * by_class[:, None], by_node, 2)


@dataclass(frozen=True, eq=False)
class CutsByNode(_OnLattice):
    """`planes` are (steps, levels, classes, cuts, 1 + state). A cut has one state in all nodes."""

    planes: Array

    def given(self, step: int, river: Array, process: Process, flows: Array, states: Array) -> Cuts:
        # A storm on a dry river lies far below the driest level. A line through the steep flood
        # costs of two levels would make water seem precious there, just when it must be let go.
        planes = self._read(self.planes[step], step, states, not isinstance(process, StormProcess))
        return Cuts.single(planes[..., 0], planes[..., 1:])


@dataclass(frozen=True, eq=False)
class TabulatedValues(_OnLattice):
    """Arrays by step are for its end, and in its money.

    Attributes:
        table: (steps, levels, classes, *points).
        points: (axes, steps, most points), each axis padded at its end.
        to_axes: (axes, state): what each entry of the state adds to each axis.
        ponds: (1 + state,): the value of what has no axis, as a constant and slopes.
    """

    table: Array
    points: Array
    to_axes: Array
    ponds: Array

    def given(self, step: int, river: Array, process: Process, flows: Array, states: Array) -> Cuts:
        picks, axes = self._around(step, river)
        table = self.table[step][:, :, *np.ix_(*picks)]
        values = self._read(table, step, states)
        slopes = np.stack([_cell_slopes(values, axis, x) for axis, x in enumerate(axes)], -1)
        points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))
        heights = values.reshape(len(values), 1, -1) - slopes @ points
        return Cuts.single(heights.max(2) + self.ponds[0], slopes @ self.to_axes + self.ponds[1:])

    def worth(
        self, step: int, rivers: Array, process: Process, flows: Array, states: Array
    ) -> Array:
        """The table itself, which stays level beyond its ends."""
        classes, levels = self.places(step + 1, states)
        sides = zip(self.points[:, step], self.table.shape[3:], self.to_axes, strict=True)
        storages = [np.interp(rivers @ row, x[:count], np.arange(count)) for x, count, row in sides]
        values = map_coordinates(
            self.table[step], [levels, classes, *storages], order=1, mode="nearest"
        )
        return np.asarray(values + self.ponds[0] + rivers @ self.ponds[1:])

    def tables(self, step: int, states: Array) -> Array:
        """A step's table (futures, *points), read at each future's inflow state."""
        return self._read(self.table[step], step, states)

    def _around(self, step: int, river: Array) -> tuple[list[Array], list[Array]]:
        """Each axis's chosen points, as indices and as storages."""
        picks, outward = [], np.array(_OUTWARD[len(self.to_axes)])
        sides = zip(self.points[:, step], self.table.shape[3:], self.to_axes @ river, strict=True)
        for points, count, here in sides:
            above = np.searchsorted(points[:count], here)
            wanted = np.concatenate([[0, count], above - 1 - outward, above + outward])
            picks.append(np.unique(np.clip(wanted, 0, count - 1)))
        return picks, [x[pick] for x, pick in zip(self.points[:, step], picks, strict=True)]


def _shares(places: Array, count: int) -> Array:
    if count == 1:
        return np.ones((len(places), 1))
    below = np.clip(np.floor(places), 0, count - 2)[:, None]
    along, offsets = places[:, None] - below, np.arange(count) - below
    return np.asarray((offsets == 0) * (1 - along) + (offsets == 1) * along)


def _cell_slopes(values: Array, axis: int, points: Array) -> Array:
    """Each cell's mean slope along one axis: (futures, cells)."""
    rises = np.moveaxis(np.diff(np.moveaxis(values, 1 + axis, -1)) / np.diff(points), -1, 1 + axis)
    for other in range(1, values.ndim):
        if other != 1 + axis:
            rises = np.moveaxis(rises, other, 0)
            rises = np.moveaxis((rises[1:] + rises[:-1]) / 2, 0, other)
    return np.asarray(rises.reshape(len(values), -1))

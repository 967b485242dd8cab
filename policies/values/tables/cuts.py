"""A solution as cuts, which a rolling policy can put at the end of its window."""

import numpy as np
from scipy.spatial import ConvexHull

from hydro_env.arrays import Array
from hydro_env.simulator.tables import final_value_points
from policies.model.final_value import WaterValues
from policies.values.lattice import Lattice
from policies.values.lattice_values import TabulatedValues
from policies.values.tables.grid import PONDS, TRAVEL, SimplifiedRiver, all_combinations
from policies.values.tables.rule import Rule

_CUT_POINTS = {1: 41, 2: 7, 3: 4}  # along each axis, by the number of axes
MOST_AXES = max(_CUT_POINTS)


def as_cuts(rule: Rule, order: Array | slice) -> WaterValues:
    """By season, the concave hull of the mean values on a coarser grid; and a lattice's table.

    `order` has the places in the rule's state of the entries that the cuts are on.
    """
    grid, layout = rule.grid, rule.grid.river.codec.layout
    count = _CUT_POINTS[len(grid.shape)]
    picks = [np.unique(np.linspace(0, n - 1, count).round().astype(int)) for n in grid.shape]
    hulls = []
    for step in range(1, len(rule.solution.values)):
        axes = [points[pick] for points, pick in zip(grid.points(step), picks, strict=True)]
        means = np.tensordot(rule.chain.chances[step], rule.solution.values[step], 1)
        hulls.append(_upper_planes(all_combinations(axes), means[np.ix_(*picks)].ravel()))
    same_size = (max(map(len, hulls)), len(grid.shape) + 1)  # a smaller hull repeats its planes
    planes = layout.case.discount * np.array([np.resize(hull, same_size) for hull in hulls])
    to_axes, ponds = _beyond_the_axes(grid.river)
    to_axes, ponds = to_axes[:, order], np.r_[ponds[0], ponds[1:][order]]
    by_season = planes[..., 0] + ponds[0], planes[..., 1:] @ to_axes + ponds[1:]
    if not isinstance(rule.chain, Lattice):
        return WaterValues(*by_season)
    values, lattice = layout.case.discount * rule.solution.values[1:], rule.chain.axes
    table = values.reshape(len(values), rule.chain.levels, -1, *grid.shape)
    most = max(grid.shape)
    points = [
        np.pad(axis.points[1:], [(0, 0), (0, most - axis.points.shape[1])]) for axis in grid.axes
    ]
    return TabulatedValues(*by_season, *lattice.arrays, table, np.array(points), to_axes, ponds)


def _beyond_the_axes(river: SimplifiedRiver) -> tuple[Array, Array]:
    """What each entry of the state adds to each axis, and a plane for the ponds' water.

    That gets its final value. Water in transit counts as part of the lake below.
    """
    layout = river.codec.layout
    to_axes, ponds = np.eye(layout.state_size)[river.rows], np.zeros(1 + layout.state_size)
    if PONDS in river.left_out:
        for (name, pond), target in zip(layout.case.ponds.items(), river.pond_targets, strict=True):
            storages, values = final_value_points(pond)
            slope = (values[-1] - values[0]) / np.ptp(storages) / layout.case.market.reward_unit
            ponds[1 + layout.nodes[name]] = slope
            ponds[0] -= slope * target
    if TRAVEL in river.left_out:
        for link, rows in layout.transit.items():
            if below := layout.lake_below(link):
                to_axes[:, rows] = to_axes[:, [layout.nodes[below]]]
                ponds[1:][rows] = ponds[1 + layout.nodes[below]]
    return to_axes, ponds


def _upper_planes(points: Array, values: Array) -> Array:
    """Rows (intercept, *slopes) of the least concave function above the values."""
    spans, height = np.ptp(points, axis=0), np.ptp(values) or 1.0
    top = np.column_stack([points / spans, (values - values.min()) / height])
    floor = np.column_stack([points / spans, np.full(len(values), -1.0)])  # gives a plane a volume
    # A face is: normal @ (*point, value) + offset = 0, with the normal pointing outward.
    faces = ConvexHull(np.vstack([top, floor])).equations
    upward = np.unique(faces[faces[:, -2] > 1e-9].round(12), axis=0)
    solved_for_value = -height * upward / upward[:, [-2]]
    intercepts, slopes = solved_for_value[:, -1], solved_for_value[:, :-2]
    return np.column_stack([intercepts + values.min(), slopes / spans])

"""How many points a grid has, and where they lie.

How far a river's state and flows can range, found by driving the simulator to its extremes.
"""

import math
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.elements import Reservoir
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.kernel import simulate_step
from hydro_env.simulator.tables import Tables
from policies.values.kinks import kinks
from policies.values.tables.grid import Axis, Grid, SimplifiedRiver, all_combinations

_HIGHEST_FLOOD = 2.0  # of the capacity
_MOST_CORNERS = 256


@dataclass(frozen=True)
class Extent:
    """For each row of the state its range and its largest change in a step, over the episode."""

    low: Array
    high: Array
    stride: Array
    most_m3s: Array  # for each control


def find_extent(codec: Codec, tables: Tables, start: Array, flows: Array) -> Extent:
    """Step the lowest and the highest state so far, with every control shut or wide open.

    `flows` (steps, outcomes, sites) are the inflows that can occur.
    """
    layout, lakes = codec.layout, list(codec.case.lakes.values())
    low, high, ceiling = np.zeros_like(start), start.copy(), np.full(len(start), np.inf)
    for row, lake in enumerate(lakes):
        low[row], high[row] = min(lake.minimum_hm3, start[row]), max(lake.capacity_hm3, start[row])
        ceiling[row] = max(_HIGHEST_FLOOD * lake.capacity_hm3, start[row])
    corners = _corners(codec.action_scale)
    requests = np.ascontiguousarray(np.tile(corners, (2, 1)).T)
    results = np.empty((layout.result_size, 2 * len(corners)))
    flow_rows = [layout.rows["flow_m3s"][name] for name in codec.controls]
    stride, most = np.zeros_like(start), np.zeros(len(flow_rows))
    driest_and_wettest = np.stack([flows.min(1), flows.max(1)], axis=-1)
    for step, inflows in enumerate(driest_and_wettest.repeat(len(corners), axis=-1)):
        before = np.column_stack([low, high]).repeat(len(corners), axis=1)
        after = before.copy()
        simulate_step(*tables, step, after, inflows, requests, results)
        low = np.minimum(low, after.min(1))
        high = np.minimum(np.maximum(high, after.max(1)), ceiling)
        stride = np.maximum(stride, np.abs(after - before).max(1))
        most = np.maximum(most, results[flow_rows].max(1))
    return Extent(low, high, stride, most)


def _corners(scale: Array) -> Array:
    """Requests with each control at its least or its most: all such, or a fixed sample."""
    least, most = scale[0], scale[2]
    if 2 ** len(least) <= _MOST_CORNERS:
        return all_combinations(list(np.column_stack([least, most])))
    return np.where(np.random.default_rng(0).random((_MOST_CORNERS, len(least))) < 0.5, least, most)


_STORAGES = {1: 201, 2: 600, 3: 700}  # in all, by the number of reservoirs
_RELEASES, _COMBINATIONS = 121, 200  # for one outlet, and in all for several
_FLOOD_MARGIN = 0.1  # of the live storage
_WIDE_GATE = 40  # times the usual flow
_EVEN_SHARE = 0.3  # of the points of an axis that is dense where the river goes


def share_out(product: float, sizes: Array, least: int) -> list[int]:
    """Counts in proportion to the sizes, with about this product."""
    sizes = np.maximum(sizes, sizes.max() / 8)
    counts = sizes * (product / sizes.prod()) ** (1 / len(sizes))
    return [max(round(count), least) for count in counts]


def storage_counts(codec: Codec, storage_points: int | None) -> list[int]:
    lakes = codec.case.reservoirs.values()
    live = np.array([lake.capacity_hm3 - lake.minimum_hm3 for lake in lakes])
    if storage_points:
        return [storage_points] * len(live)
    return share_out(_STORAGES[len(live)], live, least=5)


def setting_counts(river: SimplifiedRiver, release_points: int | None) -> list[int]:
    """For each free control. Larger outlets get more, and a pump, demand or pond gets three."""
    codec, names = river.codec, [river.codec.controls[c] for c in river.free_controls]
    outlets = [n for n in names if n in codec.case.outlets and n not in codec.layout.target_outlets]
    if release_points or not outlets:
        return [release_points or (_RELEASES if len(names) == 1 else 3)] * len(names)
    typical = np.array([codec.action_scale[1, codec.controls.index(name)] for name in outlets])
    total = _RELEASES if len(outlets) == 1 else _COMBINATIONS
    counts = dict(zip(outlets, share_out(total, np.sqrt(typical + 1e-300), least=3), strict=True))
    return [counts.get(name, 3) for name in names]


def combinations(river: SimplifiedRiver, counts: list[int]) -> int:
    """The most requests that a step has, with these counts of settings and the kinks."""
    layout, tables = river.codec.layout, river.present_physics
    return math.prod(
        count + len(kinks(layout, tables, control, 0))
        for control, count in zip(river.free_controls, counts, strict=True)
    )


def even_grid(
    river: SimplifiedRiver, extent: Extent, storage_points: int | None, release_points: int | None
) -> Grid:
    """Even storages, for a river whose only axes are its reservoirs."""
    codec = river.codec
    lakes, counts = codec.case.reservoirs.values(), storage_counts(codec, storage_points)
    axes = [
        even_storages(lake, low, count, codec.timeline.steps)
        for lake, low, count in zip(lakes, extent.low, counts, strict=False)
    ]
    return Grid(river, axes, release_settings(river, extent, setting_counts(river, release_points)))


def even_storages(lake: Reservoir, low: float, count: int, steps: int) -> Axis:
    """`count` storages up to the capacity, and a few more for a lake that can flood."""
    in_flood = math.ceil(_FLOOD_MARGIN * count) if lake.flood else 0
    return Axis.even(low, (lake.capacity_hm3 - low) / (count - 1), count + in_flood, steps)


def release_settings(river: SimplifiedRiver, extent: Extent, counts: list[int]) -> list[Array]:
    """Settings for each free control, over the flows that matter and not over its gates' size."""
    codec, settings = river.codec, []
    usual = {control: _usual_flow(river, control) for control in river.free_controls}
    for control, count in zip(river.free_controls, counts, strict=True):
        name, gates = codec.controls[control], codec.action_scale[2, control]
        most = min(extent.most_m3s[control] or gates, gates)
        ordinary = usual[control] or max(usual.values()) or most
        is_release = name in codec.case.outlets and name not in codec.layout.target_outlets
        if not is_release or gates <= min(2 * most, _WIDE_GATE * ordinary):
            settings.append(even_actions(codec, control, count))
        elif most <= 3 * ordinary or count < 4:
            settings.append(np.linspace(0, most, count))
        else:
            floods = np.geomspace(1.5 * ordinary, most, count // 3 + 1)[1:]
            settings.append(np.r_[np.linspace(0, 1.5 * ordinary, count - len(floods)), floods])
    return settings


def _usual_flow(river: SimplifiedRiver, control: int) -> float:
    """The largest of a control's mean flow, its turbine's flow and what is needed below it."""
    codec = river.codec
    bends = kinks(codec.layout, river.present_physics, control, slice(None))
    return float(bends.max(initial=codec.mean_flows_m3s[codec.controls[control]]))


def even_actions(codec: Codec, control: int, count: int) -> Array:
    """Even settings; or, for an outlet with large gates, those of even actions."""
    low, typical, high = codec.action_scale[:, control]
    if codec.controls[control] not in codec.case.outlets or high <= 3 * typical:
        return np.linspace(low, high, count)
    actions = np.zeros((count, len(codec.controls)))
    actions[:, control] = np.linspace(-1, 1, count)
    return codec.from_action(actions)[:, control]


def points_around(visited: Array, width: float, low: float, high: float, count: int) -> Array:
    """Points from `low` to `high`, most of them within `width` of a visited value.

    They are the even quantiles of a mixture: a uniform law over the whole range, and one about each
    visited value.
    """
    centres = np.unique(visited)
    starts, ends = np.maximum(centres - width, low), np.minimum(centres + width, high)
    bends = np.unique(np.concatenate([[low, high], starts, ends]))
    near = np.clip((bends[:, None] - starts) / (ends - starts), 0, 1).mean(1)
    below = _EVEN_SHARE * (bends - low) / (high - low) + (1 - _EVEN_SHARE) * near
    return np.interp(np.linspace(0, below[-1], count), below, bends)


def through(points: Array, values: Array) -> Array:
    """The points, with the nearest inner one moved onto each value in turn while any is left."""
    points, is_fixed = points.copy(), np.zeros(len(points), dtype=bool)
    is_fixed[[0, -1]], same = True, 1e-12 * (points[-1] - points[0])
    for value in values:
        distances = np.abs(points - value)
        if not is_fixed.all() and distances[is_fixed].min() > same:
            nearest = np.where(is_fixed, np.inf, distances).argmin()
            points[nearest], is_fixed[nearest] = value, True
    return np.sort(points)

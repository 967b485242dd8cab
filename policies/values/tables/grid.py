"""The states at which dynamic programming keeps values, and the releases that it tries first.

A grid has points on each axis of the state, and settings for each control. Both span the `Extent`
that the river can reach, which is found by driving the simulator to its extremes. The points are
even, or crowd around the states that a rule has visited.
"""

import math
from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.river import Outlet
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import Tables
from policies.values.tables import units
from policies.values.tables.river import SimplifiedRiver

_HIGHEST_FLOOD = 2.0  # of the capacity
_MOST_CORNERS = 256
_STORAGES = {1: 201, 2: 600, 3: 700}  # in all, by the number of reservoirs
_RELEASES, _COMBINATIONS = 121, 200  # for one outlet, and in all for several
_FULL_WORK, _LEAST_SHARE = 300, 0.25  # with blocks: in arcs times steps, and of those points
_FLOOD_MARGIN = 0.1  # of the live storage, unless the curve of damage reaches higher
_WIDE_GATE = 40  # times the usual flow
_EVEN_SHARE = 0.3  # of the points of an axis that is dense where the river goes


@dataclass(frozen=True, eq=False)
class Axis:
    """Rising `points` (steps + 1, count) for one entry of the state, at the start of each step.

    `spacing` is zero unless they are even, and the same in all steps.
    """

    points: Array
    spacing: float = 0.0


@dataclass(frozen=True, eq=False)
class Route:
    """A plan that a grid passes through: states (steps + 1, state), requests (steps, controls)."""

    states: Array
    requests: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """An axis for each of the river's `rows`, and settings for each of its `free_controls`."""

    river: SimplifiedRiver
    axes: list[Axis]
    settings: list[Array]
    route: Route | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.points.shape[1] for axis in self.axes)

    @property
    def is_even(self) -> bool:
        return all(axis.spacing for axis in self.axes)

    def points(self, step: int) -> list[Array]:
        return [axis.points[step] for axis in self.axes]

    def states(self, step: int) -> Array:
        """Every point of the grid as a state of the river: (points, state)."""
        return self.river.states_at(all_combinations(self.points(step)), step)

    def choices(self, step: int) -> list[Array]:
        """Each control's rising settings, with a full turbine and the flow needed below it."""
        river, codec = self.river, self.river.codec
        choices = {
            control: np.array([fixed]) for control, fixed in river.fixed_controls(step).items()
        }
        for control, settings in zip(river.free_controls, self.settings, strict=True):
            if codec.controls[control] not in codec.layout.target_outlets:
                bends = kinks(codec.layout, river.present_physics, control, step)
                bends = np.minimum(np.maximum(bends, 0), codec.action_scale[2, control])
                own = units.bends(codec.layout, codec.controls[control])
                settings = np.unique(np.concatenate([settings, bends, own]))
            choices[control] = settings
        return [choices[control] for control in range(len(codec.controls))]

    def requests(self, step: int) -> Array:
        """Every combination of settings, and the route's own: (combinations, controls)."""
        combined = units.as_they_are(self.river.codec.layout, all_combinations(self.choices(step)))
        return np.vstack([self.route.requests[step], combined]) if self.route else combined


def all_combinations(choices: list[Array]) -> Array:
    """A row for each way to take one value from every array. The last changes fastest."""
    sizes = [len(own) for own in choices]  # np.meshgrid takes no more than 32 arrays
    return np.column_stack(
        [
            np.tile(np.repeat(own, math.prod(sizes[place + 1 :])), math.prod(sizes[:place]))
            for place, own in enumerate(choices)
        ]
    )


def kinks(layout: Layout, tables: Tables, control: int, step: int | slice) -> Array:
    """The flows at which the reward bends. The best release is often exactly one of them.

    Along the first axis, they are a full turbine, and what is needed just below the outlet.
    """
    name = layout.controls[control]
    outlet = layout.links.get(name)
    if not isinstance(outlet, Outlet):
        return np.zeros(0)
    full = [tables.links["turbine_m3s"][step, control]] * bool(outlet.turbine)
    below = [outlet.to] * (outlet.to in layout.case.reaches)
    needs = [
        -tables.limits["bound"][step, index]
        for index, limit in enumerate(layout.limits)
        if limit.kind in ("min_flow", "shortage")
        and (limit.element == name or layout.source(limit.element) in below)
    ]
    return np.array(full + [sum(needs)] * bool(needs))


@dataclass(frozen=True)
class Extent:
    """For each row of the state its range and its largest change in a step, over the episode."""

    low: Array
    high: Array
    stride: Array
    most_m3s: Array  # for each control of a flow


def find_extent(river: SimplifiedRiver, start: Array, realisations: Array) -> Extent:
    """Step the lowest and the highest state so far, with every control shut or wide open.

    `realisations` (steps, outcomes, series) are those that can occur.
    """
    codec, simulator = river.codec, river.codec.simulator(river.timeline)
    low, high, ceiling = np.minimum(start, 0), start.copy(), np.full(len(start), np.inf)
    for row, lake in enumerate(codec.case.lakes.values()):
        low[row], high[row] = min(lake.minimum_hm3, start[row]), max(lake.capacity_hm3, start[row])
        ceiling[row] = max(_HIGHEST_FLOOD * lake.capacity_hm3, start[row])
    corners = _corners(codec.action_scale)
    requests = np.tile(corners, (2, 1)).T
    flow_rows = [codec.layout.rows["flow_m3s"][name] for name in codec.layout.flow_controls]
    stride, most = np.zeros_like(start), np.zeros(len(flow_rows))
    driest_and_wettest = np.stack([realisations.min(1), realisations.max(1)], axis=-1)
    for step, realisation in enumerate(driest_and_wettest.repeat(len(corners), axis=-1)):
        before = np.column_stack([low, high]).repeat(len(corners), axis=1)
        after = before.copy()
        results = simulator.step(step, after, realisation, requests, settled=False)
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


def share_out(product: float, sizes: Array, least: int) -> list[int]:
    """Counts in proportion to the sizes, with about this product."""
    sizes = np.maximum(sizes, sizes.max() / 8)
    counts = sizes * (product / sizes.prod()) ** (1 / len(sizes))
    return [max(round(count), least) for count in counts]


def _thinned(points: int, codec: Codec) -> int:
    """Fewer where each trial settles blocks of hours, which takes as long as many plain trials."""
    work = codec.simulator().settlement_size * codec.timeline.steps * bool(codec.layout.block_names)
    return round(points * max(math.sqrt(_FULL_WORK / max(work, _FULL_WORK)), _LEAST_SHARE))


def storage_counts(codec: Codec, storage_points: int | None) -> list[tuple[int, int]]:
    """For each reservoir, its even storages up to the capacity, and those beyond it in a flood."""
    lakes = codec.case.reservoirs.values()
    live = np.array([lake.capacity_hm3 - lake.minimum_hm3 for lake in lakes])
    usual = share_out(_thinned(_STORAGES[len(live)], codec), live, least=5)
    counts = [storage_points or count for count in usual]
    floods = [lake.flood.volume_hm3[-1] if lake.flood else 0 for lake in lakes]
    margins = np.clip(floods / live, _FLOOD_MARGIN, 1)
    return [
        (count, math.ceil(margin * count) if lake.flood else 0)
        for lake, count, margin in zip(lakes, counts, margins, strict=True)
    ]


def setting_counts(river: SimplifiedRiver, release_points: int | None) -> list[int]:
    """For each free flow. Larger outlets get more, and a pump, demand or pond gets three."""
    codec, names = river.codec, [river.codec.controls[c] for c in river.free_flows]
    outlets = [n for n in names if n in codec.case.outlets and n not in codec.layout.target_outlets]
    if release_points or not outlets:
        return [release_points or (_RELEASES if len(names) == 1 else 3)] * len(names)
    typical = np.array([codec.action_scale[1, codec.controls.index(name)] for name in outlets])
    total = _thinned(_RELEASES if len(outlets) == 1 else _COMBINATIONS, codec)
    counts = dict(zip(outlets, share_out(total, np.sqrt(typical + 1e-300), least=3), strict=True))
    return [counts.get(name, 3) for name in names]


def combinations(river: SimplifiedRiver, counts: list[int]) -> int:
    """About the most requests that a step has, with these counts of settings and the kinks."""
    layout, tables = river.codec.layout, river.present_physics
    sizes = {
        layout.controls[control]: count + len(kinks(layout, tables, control, 0))
        for control, count in zip(river.free_flows, counts, strict=True)
    }
    for name, axis in zip(layout.machines, river.unit_axes, strict=True):
        flows = sizes.get(name, 1) + len(units.bends(layout, name))
        suits_several = name in layout.target_outlets or units.can_spill(layout, name)
        sizes[name] = flows * (1 + axis.units if suits_several else 1)
    return math.prod(sizes.values())


def unit_axes(river: SimplifiedRiver) -> list[Axis]:
    """Without least times they are even."""
    return [
        Axis(np.tile(axis.points, (river.timeline.steps + 1, 1)), float(not axis.on + axis.off))
        for axis in river.unit_axes
    ]


def even_grid(
    river: SimplifiedRiver, extent: Extent, storage_points: int | None, release_points: int | None
) -> Grid:
    """Even storages, for a river whose only other axes are those of units."""
    axes, counts = [], storage_counts(river.codec, storage_points)
    for row, lake in enumerate(river.codec.case.reservoirs.values()):
        low, (count, in_flood) = extent.low[row], counts[row]
        spacing = (lake.capacity_hm3 - low) / (count - 1)
        points = low + spacing * np.arange(count + in_flood)
        axes.append(Axis(np.tile(points, (river.timeline.steps + 1, 1)), spacing))
    settings = release_settings(river, extent, setting_counts(river, release_points))
    return Grid(river, axes + unit_axes(river), settings)


def release_settings(river: SimplifiedRiver, extent: Extent, counts: list[int]) -> list[Array]:
    """Settings for each free control, over the flows that matter and not over its gates' size."""
    codec, settings = river.codec, []
    usual = {control: _usual_flow(river, control) for control in river.free_flows}
    for control, count in zip(river.free_flows, counts, strict=True):
        name, gates = codec.controls[control], codec.action_scale[2, control]
        most = min(extent.most_m3s[control] or gates, gates)
        ordinary = usual[control] or max(usual.values()) or most
        is_release = name in codec.case.outlets and name not in codec.layout.target_outlets
        if not is_release or gates <= min(2 * most, _WIDE_GATE * ordinary):
            settings.append(_even_actions(codec, control, count))
        elif most <= 3 * ordinary or count < 4:
            settings.append(np.linspace(0, most, count))
        else:
            floods = np.geomspace(1.5 * ordinary, most, count // 3 + 1)[1:]
            settings.append(np.r_[np.linspace(0, 1.5 * ordinary, count - len(floods)), floods])
    return settings + [np.arange(1.0 + axis.units) for axis in river.unit_axes]


def _usual_flow(river: SimplifiedRiver, control: int) -> float:
    """The largest of a control's mean flow, its turbine's flow and what is needed below it."""
    codec = river.codec
    bends = kinks(codec.layout, river.present_physics, control, slice(None))
    return float(bends.max(initial=codec.mean_flows_m3s[codec.controls[control]]))


def _even_actions(codec: Codec, control: int, count: int) -> Array:
    """Even settings; or, for an outlet with large gates, those of even actions."""
    low, typical, high = codec.action_scale[:, control]
    if codec.controls[control] not in codec.case.outlets or high <= 3 * typical:
        return np.linspace(low, high, count)
    actions = np.zeros((count, len(codec.controls)))
    actions[:, control] = np.linspace(-1, 1, count)
    return codec.from_action(actions)[:, control]


def dense_axis(
    river: SimplifiedRiver, extent: Extent, row: int, count: int, visited: Array, width: float
) -> Axis:
    """Points that crowd around visited values (steps + 1, paths), and lie on them if they are few.

    `width` is that of the crowd, as a share of the largest change in one step.
    """
    low = min(extent.low[row], visited.min())
    high = max(extent.high[row], visited.max(), low + 1e-6)
    near = width * min(extent.stride[row] or np.inf, (high - low) / 2)
    points = np.empty((len(visited), count))
    for step, values in enumerate(visited):
        distinct = list(dict.fromkeys(values))
        pinned = distinct if len(distinct) <= max(count // 2, 2) else []
        pinned += _limits_on(river, row, step)
        dense = _points_around(values, near, low, high, count)
        points[step] = _through(dense, np.clip(pinned, low, high))
    return Axis(points)


def _limits_on(river: SimplifiedRiver, row: int, step: int) -> list[float]:
    """The storages at which a lake's value bends, at the start of a step."""
    layout, bounds = river.codec.layout, river.present_physics.limits["bound"][max(step - 1, 0)]
    if row >= len(layout.lakes):
        return []
    name = list(layout.lakes)[row]
    limits = zip(layout.limits, bounds, strict=True)
    own = [
        limit.sign * bound for limit, bound in limits if limit.on_storage and limit.element == name
    ]
    return [*own, layout.lakes[name].minimum_hm3]


def _points_around(visited: Array, width: float, low: float, high: float, count: int) -> Array:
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


def _through(points: Array, values: Array) -> Array:
    """The points, with the nearest inner one moved onto each value in turn while any is left."""
    points, is_fixed = points.copy(), np.zeros(len(points), dtype=bool)
    is_fixed[[0, -1]], same = True, 1e-12 * (points[-1] - points[0])
    for value in values:
        distances = np.abs(points - value)
        if not is_fixed.all() and distances[is_fixed].min() > same:
            nearest = np.where(is_fixed, np.inf, distances).argmin()
            points[nearest], is_fixed[nearest] = value, True
    return np.sort(points)

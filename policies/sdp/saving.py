"""A rule as plain arrays. The grid is saved with its tables, which mean nothing on another.

The first release saved no grid, as its settings fixed it. Such a file has `choices` in place of
`releases`, and gets that grid again here.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from policies.values.lattice import Axes, Lattice
from policies.values.markov import MarkovChain
from policies.values.tables.grid import Axis, Grid, Route, SimplifiedRiver, features
from policies.values.tables.recursion import Solution
from policies.values.tables.rule import Rule
from policies.values.tables.spacing import (
    even_actions,
    even_storages,
    setting_counts,
    storage_counts,
)
from policies.values.wetness import Indices

VERSION = 2
_LATTICE = ("index_weights", "scores", "levels")
_MISFIT = "its tables do not fit its settings"


def rule_to_arrays(rule: Rule) -> dict[str, Array]:
    grid = rule.grid
    arrays = {
        "version": np.array(VERSION),
        "values": rule.solution.values,
        "releases": rule.solution.releases,
        "left_out": np.array([f in grid.river.left_out for f in features(grid.river.codec.layout)]),
        "pond_targets": grid.river.pond_targets,
        "spacings": np.array([axis.spacing for axis in grid.axes]),
        "is_first_format": np.array(rule.is_first_format),
    }
    arrays |= {f"axis_{index}": axis.points for index, axis in enumerate(grid.axes)}
    arrays |= {f"settings_{index}": settings for index, settings in enumerate(grid.settings)}
    if isinstance(rule.chain, Lattice):
        arrays |= dict(zip(_LATTICE, rule.chain.axes.arrays, strict=True))
    for name, route in {"route": grid.route, "plan": rule.plan}.items():
        if route:
            arrays |= {f"{name}_states": route.states, f"{name}_requests": route.requests}
    return arrays


def rule_from_arrays(codec: Codec, chain: MarkovChain, arrays: dict[str, Array]) -> Rule:
    if (version := int(arrays["version"])) != VERSION:
        raise ValueError(f"its tables have version {version}, and this release reads {VERSION}")
    if isinstance(chain, Lattice):
        weights, scores, levels = (arrays[name] for name in _LATTICE)
        chain.axes = Axes(Indices(weights), scores, levels)
    flags = zip(features(codec.layout), arrays["left_out"], strict=True)
    left_out = tuple(feature for feature, is_left_out in flags if is_left_out)
    river = SimplifiedRiver(codec, codec.timeline, left_out, arrays["pond_targets"])
    axes = [Axis(arrays[f"axis_{i}"], float(gap)) for i, gap in enumerate(arrays["spacings"])]
    settings = [arrays[f"settings_{i}"] for i in range(len(river.free_controls))]
    grid = Grid(river, axes, settings, _route(arrays, "route"))
    _check_shape(grid, chain, arrays["values"])
    solution = Solution(arrays["values"], arrays["releases"])
    return Rule(grid, chain, solution, _route(arrays, "plan"), bool(arrays["is_first_format"]))


def _route(arrays: dict[str, Array], name: str) -> Route | None:
    if f"{name}_states" not in arrays:
        return None
    return Route(arrays[f"{name}_states"], arrays[f"{name}_requests"])


def rule_of_first_format(
    codec: Codec,
    chain: MarkovChain,
    arrays: dict[str, Array],
    storage_points: int | None,
    release_points: int | None,
) -> Rule:
    steps, left_out = codec.timeline.steps, tuple(features(codec.layout))
    river = SimplifiedRiver(codec, codec.timeline, left_out, arrays["pond_targets"])
    lakes = zip(codec.case.reservoirs.values(), storage_counts(codec, storage_points), strict=True)
    axes = [even_storages(lake, lake.minimum_hm3, count, steps) for lake, count in lakes]
    controls = zip(river.free_controls, setting_counts(river, release_points), strict=True)
    grid = Grid(river, axes, [np.unique(even_actions(codec, c, count)) for c, count in controls])
    _check_shape(grid, chain, arrays["values"])
    chosen = np.array([grid.requests(step)[index] for step, index in enumerate(arrays["choices"])])
    solution = Solution(arrays["values"], chosen[..., river.free_controls])
    return Rule(grid, chain, solution, is_first_format=True)


def _check_shape(grid: Grid, chain: MarkovChain, values: Array) -> None:
    """The compiled search does not check its indices, so a damaged file must stop here."""
    is_sound = len(grid.axes) == len(grid.river.rows) and min(grid.shape) > 1
    if not is_sound or values.shape != (*chain.chances.shape, *grid.shape):
        raise ValueError(_MISFIT)

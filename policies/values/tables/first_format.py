"""The conversion of tables from files of format 1."""

import math
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import load_case
from hydro_env.simulator.codec import Codec

Tables = dict[str, Any]


def _with_their_grid(header: Tables, arrays: dict[str, Array]) -> dict[str, Array]:
    """The tables of the first `sdp`. It stored no grid, as its settings fixed that.

    Its `choices` are places among all combinations of a step's settings and kinks.
    """
    codec, values = Codec(load_case(dict(header["case"]))), arrays["values"]
    case, layout = codec.case, codec.layout
    left_out = [
        True for kind in (layout.transit, layout.last_flow, case.ponds, layout.licences) if kind
    ]
    found: Tables = {"version": 2, "is_first_format": True, "left_out": np.array(left_out, bool)}
    spacings = []
    for index, (lake, size) in enumerate(
        zip(case.reservoirs.values(), values.shape[2:], strict=True)
    ):
        up_to_capacity = math.floor(size / 1.1 + 1e-9) if lake.flood else size
        spacings.append((lake.capacity_hm3 - lake.minimum_hm3) / max(up_to_capacity - 1, 1))
        points = lake.minimum_hm3 + spacings[-1] * np.arange(size)
        found[f"axis_{index}"] = np.tile(points, (len(values), 1))
    settings = _first_settings(codec, header["settings"].get("release_points"))
    found |= {f"settings_{index}": own for index, own in enumerate(settings.values())}
    releases = []
    for step, choices in enumerate(arrays["choices"]):
        tried = [np.union1d(own, _first_kinks(codec, name, step)) for name, own in settings.items()]
        places = np.unravel_index(choices, [len(own) for own in tried])
        releases.append(np.stack([own[i] for own, i in zip(tried, places, strict=True)], -1))
    found |= {"spacings": spacings, "releases": releases}
    return arrays | {name: np.array(value) for name, value in found.items()}


def _first_settings(codec: Codec, release_points: int | None) -> dict[str, Array]:
    """For each control but the ponds' targets: even flows, or even actions for large gates."""
    scales = dict(zip(codec.controls, codec.action_scale.T, strict=True))
    names = [name for name in codec.controls if name not in codec.layout.target_outlets]
    outlets = [name for name in names if name in codec.case.outlets]
    counts = dict.fromkeys(names, release_points or (121 if len(names) == 1 else 3))
    if outlets and not release_points:
        sizes = np.sqrt([scales[name][1] + 1e-300 for name in outlets])
        sizes = np.maximum(sizes, sizes.max() / 8)
        sizes *= ((121 if len(outlets) == 1 else 200) / sizes.prod()) ** (1 / len(sizes))
        counts |= {name: max(round(size), 3) for name, size in zip(outlets, sizes, strict=True)}
    settings = {}
    for name, count in counts.items():
        least, typical, most = scales[name]
        actions = np.outer(np.linspace(-1, 1, count), np.ones(len(scales)))
        bent = codec.from_action(actions)[:, codec.controls.index(name)]
        is_large = name in outlets and most > 3 * typical
        settings[name] = np.unique(bent if is_large else np.linspace(least, most, count))
    return settings


def _first_kinks(codec: Codec, name: str, step: int) -> Array:
    """An outlet's full turbine, and the flow that is needed just below it."""
    layout, tables, control = codec.layout, codec.simulator().tables, codec.controls.index(name)
    if not (outlet := codec.case.outlets.get(name)):
        return np.zeros(0)
    below = [outlet.to] * (outlet.to in codec.case.reaches)
    needs = [
        -bound
        for limit, bound in zip(layout.limits, tables.limits["bound"][step], strict=True)
        if limit.kind in ("min_flow", "shortage")
        and (limit.element == name or layout.source(limit.element) in below)
    ]
    full = [tables.links["turbine_m3s"][step, control]] * bool(outlet.turbine)
    return np.clip(full + [sum(needs)] * bool(needs), 0, codec.action_scale[2, control])

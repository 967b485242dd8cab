"""A grid's plants as segments of falling efficiency, whose lengths depend on the storages.

A plant's power is the least of its planes, so each plane holds over one segment of the flow. The
segment ends where a flatter plane is lower, or at the most that the turbine can take.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.network import power_planes
from hydro_env.simulator.tables import Tables, blank, record

# `upper` and `lower` are lakes. The planes from `first` to `end` rise with the flow, and the next
# is level. `limit` is the plane of its flow limit. The rows are those of the results.
PLANT = record("upper lower first end limit flow_row spill_row energy_row", "")
PLANE = record("", "constant slope upstream downstream")


class Plants(NamedTuple):
    plants: Array
    planes: Array
    available_m3s: Array  # (steps, plants)


def describe_plants(layout: Layout, tables: Tables, names: Sequence[str]) -> Plants:
    """The turbines of these outlets. An outlet without one has no segments."""
    plants, planes = blank(PLANT, len(names)), list[Sequence[float]]()
    # Where a plant has no lake above or below it, its planes have no term for one.
    lakes = {name: index for index, name in enumerate(layout.lakes)}
    for plant, name in zip(plants, names, strict=True):
        outlet = layout.case.outlets[name]
        plant["upper"], plant["lower"] = lakes.get(outlet.source, 0), lakes.get(outlet.to or "", 0)
        for quantity in ("flow_m3s", "spill_hm3", "energy_mwh"):
            plant[f"{quantity.split('_')[0]}_row"] = layout.rows[quantity][name]
        turbine, plant["first"] = outlet.turbine, len(planes)
        own = [*power_planes(turbine), (turbine.power_mw[-1], 0, 0, 0)] if turbine else [(0,) * 4]
        plant["end"] = len(planes) + sum(plane[1] > 0 for plane in own)
        planes += own
        plant["limit"], limit = len(planes), turbine and turbine.flow_limit
        planes.append(
            (limit.flow_m3s, 0, limit.upstream, limit.downstream) if limit else (np.inf, 0, 0, 0)
        )
    links = [list(layout.links).index(name) for name in names]
    available = np.ascontiguousarray(tables.links["turbine_m3s"][:, links])
    return Plants(plants, np.array(list(map(tuple, planes)), PLANE), available)


@compiled
def segment_widths(plants: Array, planes: Array, available_m3s: Array, storages: Array) -> Array:
    """In m3/s, with a row for each plane and a column for each of `storages` (lakes, episodes)."""
    count = storages.shape[1]
    widths, heights = np.zeros((len(planes), count)), np.empty((len(planes), count))
    reached = np.empty(count)
    for p, plant in enumerate(plants):
        for k in range(plant.first, plant.limit + 1):
            constant, above, below = planes[k].constant, planes[k].upstream, planes[k].downstream
            upper, lower = plant.upper, plant.lower
            for i in range(count):
                heights[k, i] = constant + above * storages[upper, i] + below * storages[lower, i]
        reached[:] = 0.0
        for k in range(plant.first, plant.end):
            most, limit = available_m3s[p], plant.limit
            for i in range(count):
                widths[k, i] = min(heights[limit, i], most)
            for flatter in range(k + 1, plant.limit):
                run = 1 / max(planes[k].slope - planes[flatter].slope, 1e-12)
                for i in range(count):
                    widths[k, i] = min(widths[k, i], (heights[flatter, i] - heights[k, i]) * run)
            for i in range(count):
                widths[k, i] = max(widths[k, i] - reached[i], 0.0)
                reached[i] += widths[k, i]
    return widths

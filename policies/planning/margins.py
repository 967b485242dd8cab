"""The room that an operator leaves between a plan for the mean forecast and the limits.

An error in the inflows that reach a lake or a reach without passing a dam moves its storage or its
flow. So a limit on too much water keeps the margin

    shares @ (the forecast's flood quantile - its mean)

and one on too little does the same for the shortage quantile. For a storage that is summed over
the steps so far. A `reserve` also tightens those limits, and raises the contract, by a share.
"""

from functools import lru_cache

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.layout import Layout
from hydro_env.timeline import Timeline
from policies.planning.hard_limits import limit_rows
from policies.planning.window import Outlook, stage_model

_GUARDED = ("flood", "max_storage", "min_storage", "max_flow", "min_flow")


def useful_margins(codec: Codec) -> dict[str, bool]:
    """Whether each margin has anything to act on."""
    layout = codec.layout
    feels_errors = np.asarray(_exposure(codec, codec.timeline).any((0, 2)))
    signs = {limit.sign for limit, feels in zip(layout.limits, feels_errors, strict=True) if feels}
    has_limits = any(limit.kind in _GUARDED for limit in layout.limits)
    reserve = has_limits or bool(layout.case.market.contract)
    return {"flood_quantile": 1 in signs, "shortage_quantile": -1 in signs, "reserve": reserve}


def margins_for(
    codec: Codec, outlook: Outlook, flood: float | None, shortage: float | None, reserve: float
) -> Array:
    """What to add to the window's guarded rows. A hard limit is kept as it stands."""
    layout, steps = codec.layout, slice(outlook.step, outlook.step + outlook.count)
    tables, exposure = codec.tables(outlook.timeline), _exposure(codec, outlook.timeline)[steps]
    is_guarded = np.array([limit.kind in _GUARDED for limit in layout.limits], dtype=bool)
    is_guarded[limit_rows(layout, outlook.hard_limits or ())] = False
    margins, seen = np.zeros(exposure.shape[:2]), len(outlook.seen)
    for sign, level in ((1, flood), (-1, shortage)):
        if level is not None and outlook.count > seen:
            errors = sign * (outlook.forecast.quantile(level) - outlook.forecast.mean)
            own = [limit.sign == sign for limit in layout.limits]
            margins[seen:] += np.einsum("tls,ts->tl", exposure[seen:], errors) * own
    on_storage = np.array([limit.on_storage for limit in layout.limits], dtype=bool)
    margins[:, on_storage] = margins[:, on_storage].cumsum(0)
    bounds = tables.limits["bound"][steps] * tables.limits["to_hm3"][steps]
    margins = np.where(is_guarded, np.maximum(margins, 0) + reserve * np.abs(bounds), 0)
    model = stage_model(codec, outlook.timeline, outlook.hard_limits)
    if len(model.guarded_rows) == len(layout.limits):
        return margins
    more_energy = reserve * tables.steps["firm_mwh"][steps] / model.energy_per_unit
    return np.column_stack([margins, -more_energy])


@lru_cache(maxsize=8)
def _exposure(codec: Codec, timeline: Timeline) -> Array:
    """The hm3 (steps, limits, sites) that each limit's quantity gains from 1 m3/s at each site."""
    layout, tables = codec.layout, codec.tables(timeline)
    exposure = np.zeros((timeline.steps, len(layout.limits), tables.shares.shape[2]))
    for index, limit in enumerate(layout.limits):
        if limit.kind in _GUARDED and limit.element in layout.nodes:
            nodes = [layout.nodes[name] for name in _undammed_above(layout, limit.element)]
            exposure[:, index] = tables.shares[:, nodes].sum(1)
    return np.asarray(exposure * tables.steps["hm3_per_m3s"][:, None, None])


def _undammed_above(layout: Layout, node: str) -> list[str]:
    above = [name for name, reach in layout.case.reaches.items() if reach.to == node]
    return [node, *(name for reach in above for name in _undammed_above(layout, reach))]

"""What a learned rule reads: the observation, and what the case says of the step at hand."""

from functools import lru_cache
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline


@lru_cache(maxsize=16)
def schedules(codec: Codec, timeline: Timeline) -> Array:
    """Each step's limits, demands, price and contract or load, which no season could follow."""
    tables, dispatch = codec.simulator(timeline).tables, codec.simulator(timeline).dispatch
    market = (
        tables.steps["surplus_price"] * codec.case.market.reward_unit,
        dispatch.tables.loads.sum(1)
        if dispatch
        else tables.steps["firm_mwh"] / tables.steps["hours"],
    )
    return np.column_stack([tables.limits["bound"], *market])


def with_schedules(
    codec: Codec, observations: Array, groups: list[tuple[Any, int, Timeline]]
) -> Array:
    """Each observation as a column, with its step's schedules below it. See `moments`."""
    size, count = observations.shape[1], schedules(codec, codec.timeline).shape[1]
    extended = np.empty((size + count, len(observations)))
    extended[:size] = observations.T
    for rows, step, timeline in groups:
        extended[size:, rows] = schedules(codec, timeline)[step, :, None]
    return extended

"""A case as flat tables with a row per step: all that the kernel and the stage model read.

Integer fields are indices, and -1 means "none". Prices are in units of reward.
"""

from typing import Any, NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.elements import Reservoir

# How a link's flow is decided: an outlet's, a pond's first outlet's, a reach's, that of a demand at
# a reach and at a lake, and a pump's.
RELEASE, HOLD_TARGET, PASS_ALL, SERVE_FIRST, SUPPLY, PUMP = range(6)
# A reversible unit ignores a request for less than this share of its pump's flow, so that a
# solver's rounding does not stop its turbine.
IDLE_SHARE = 1e-5


def record(integers: str, floats: str) -> np.dtype[Any]:
    fields = [(name, "f8") for name in floats.split()] + [(name, "i4") for name in integers.split()]
    return np.dtype(fields, align=True)


def blank(dtype: np.dtype[Any], *shape: int) -> Array:
    nothing = tuple(-1 if dtype[name].kind == "i" else 0 for name in dtype.names or ())
    return np.full(shape, np.array(nothing, dtype=dtype))


# A `_row` is a row of the results or, for transit, last flows and licences, of the state. A node's
# links form a list, from `first_link` through each `next_link`. `levels`, `final_value`,
# `spillway`, `power`, `tailwater` and `damage` are curves, given by their first segment.
NODE = record(
    "next_in_order first_link storage_row evaporation_row overflow_row spill_row levels "
    "final_value",
    "minimum overflow_above inflow_m3s evaporation_hm3 evaporation_per_hm3 rain_hm3 rain_per_hm3",
)
# `gates_m3s` is also a pump's capacity and a demand's flow. `pump_control` is the control of the
# pump that stops this turbine. `carried_over` is 0 in the step that ends a licence's year, else 1.
LINK = record(
    "mode source to next_link control flow_row spill_row energy_row adjustment_row spillway "
    "power tailwater tailwater_node transit_row lags fractions last_flow_row valued_at "
    "pump_control is_late licence_row used_row",
    "turbine_m3s gates_m3s spill_price benefit reference_head_m tailwater_m pump_mw_per_m3s "
    "arriving_share intake_hm3 idle_m3s counted_hm3 carried_over",
)
LIMIT = record("row value_row last_flow_row part_row damage", "sign bound to_hm3 price")
STEP = record(
    "first_node inflow_row spill_row violation_row further_row is_last",
    "hm3_per_m3s hours generating_hours firm_mwh firm_revenue shortfall_price surplus_price",
)
# A curve is `count` consecutive segments: y = y0 + sum of slope * clip(x - x0, low, high).
SEGMENT = record("count", "x0 y0 low high slope")


class Tables(NamedTuple):
    steps: Array
    nodes: Array
    links: Array
    limits: Array
    shares: Array  # (steps, nodes, sites)
    segments: Array
    fractions: Array


def final_value_points(lake: Reservoir) -> tuple[Array, Array]:
    """A lake's final water value as a curve, however it was given."""
    if lake.final_value:
        return lake.final_value.points
    x = np.array([0, lake.capacity_hm3])
    return x, x * lake.final_value_per_hm3

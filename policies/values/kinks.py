"""The flows at which the reward bends. The best release is often exactly one of them."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case.elements import Outlet
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import Tables


def kinks(layout: Layout, tables: Tables, control: int, step: int | slice) -> Array:
    """Along the first axis: a full turbine, and what is needed just below the outlet."""
    name = layout.controls[control]
    outlet = layout.links[name]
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

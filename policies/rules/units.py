"""The operating rule's flow from a reservoir whose turbine has units.

A unit is efficient over some range of its flows, so n units are efficient over n times that range.
The rule takes the efficient flow that is nearest to the one it wants, and stores or draws the
difference. Where starts cost money, it prefers the number of units that already runs. What a limit
below or a flood needs is released all the same.
"""

from typing import Any

import numpy as np

from hydro_env.arrays import Array, compiled_in_place
from hydro_env.case.machines import Machine

_EFFICIENT = 0.99  # of the best power for each m3/s
_RELUCTANCE = 4.0  # how much nearer another number of units must come, if a start has a cost


def describe_units(outlet: Array, machine: Machine) -> None:
    """Fill an outlet's fields in the rule's table."""
    flows, powers = machine.running_points
    efficiencies = powers[flows > 0] / flows[flows > 0]
    efficient = flows[flows > 0][efficiencies >= _EFFICIENT * efficiencies.max()]
    has_no_least = flows[0] == 0 and efficient[0] == flows[1]  # its curve is straight from zero
    outlet["efficient_from"] = 0.0 if has_no_least else efficient[0]
    outlet["efficient_to"], outlet["least_m3s"] = efficient[-1], flows[0]
    outlet["reluctance"] = _RELUCTANCE if machine.start_cost else 1.0


@compiled_in_place
def run_at_best_efficiency(
    outlet: Any,
    flows: Array,
    running: Array,
    needed: Array,
    safe: Array,
    water: Array,
    floor: float,
    ceiling: Array,
) -> None:
    """Change `flows` in place. The lake's `water` should end between `floor` and `ceiling`."""
    low, high = outlet.efficient_from, outlet.efficient_to
    for i in range(len(flows)):
        wanted, fewer = flows[i], np.floor(flows[i] / high)
        if fewer >= np.rint(outlet.turbine_m3s / outlet.unit_m3s):
            continue
        less, more = fewer * high, max(wanted, (fewer + 1) * low)
        down = (wanted - less) * (outlet.reluctance if running[i] > fewer else 1.0)
        up = (more - wanted) * (outlet.reluctance if running[i] <= fewer else 1.0)
        in_the_flood_pool = min(water[i] - ceiling[i], safe[i])
        must_rise = less < max(in_the_flood_pool, needed[i] - outlet.gates_m3s)
        if more <= min(water[i] - floor, safe[i]) and (up <= down or must_rise):
            flows[i] = more
        else:
            flows[i] = max(less, in_the_flood_pool, needed[i], outlet.least_m3s * must_rise)

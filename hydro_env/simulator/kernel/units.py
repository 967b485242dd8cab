"""The kernel's units, which start and stop. Only their cases compile this.

A policy asks for a number of units as well as a flow. The number n that runs is the nearest whole
one, adjusted in this order:

1. The least times on and off are kept, and no more run than outages leave.
2. A reversible machine does not generate while it pumps, nor pump while it must generate.
3. Only as many run as there is water for at their minimum flow; for a pump, and room in its lake.

The number then outranks the flow, which is brought within n times a unit's range. The units share
it evenly, and so make n * power(flow / n). What a turbine cannot take passes by its outlet's gates.

A machine's state is the number that ran; for each coming step, how many must still be on; and
likewise how many must still be off. An outage that begins frees as many from staying on as it
takes. A unit that stops too soon for lack of water *trips*. That has a price, or emptying a lake
would be a way round the least time.

Where a table's `is_whole` is 0, nothing is rounded: that is the linear relaxation.
"""

from typing import Any

import numpy as np

from hydro_env.arrays import Array, compiled_in_place
from hydro_env.simulator.layout import LIMITS, REVENUE
from hydro_env.simulator.tables import Tables


def relaxed(tables: Tables) -> Tables:
    """The same river, in which any fraction of a unit can run."""
    if tables.units is None:
        return tables
    units = tables.units.copy()
    units["is_whole"] = 0
    return tables._replace(units=units)


@compiled_in_place
def _held_on(machine: Any, state: Array, i: int) -> Any:
    return max(state[machine.state_row + 1, i] - machine.taken_out, 0.0) if machine.on else 0.0


@compiled_in_place
def _asked(machine: Any, state: Array, requests: Array, i: int) -> Any:
    """The number that is asked for, within the least times and the outages."""
    count = max(requests[machine.control, i], _held_on(machine, state, i))
    resting = state[machine.state_row + 1 + machine.on, i] if machine.off else 0.0
    count = max(min(count, machine.available, machine.units - resting), 0.0)
    return np.floor(count + 0.5) if machine.is_whole else count


@compiled_in_place
def _running(
    machines: Array, number: int, state: Array, requests: Array, there_m3s: float, i: int
) -> Any:
    """The number that runs, where this flow is there for it."""
    machine = machines[number]
    count = _asked(machine, state, requests, i)
    if machine.twin >= 0:
        twin = machines[machine.twin]
        turbine, pump = (twin, machine) if machine.is_pump else (machine, twin)
        is_pumping = _asked(pump, state, requests, i) > 0 and _held_on(turbine, state, i) == 0
        count = count if is_pumping == machine.is_pump else 0.0
    if count * machine.least_m3s <= there_m3s + machine.rounding_m3s:
        return count
    fed = (there_m3s + machine.rounding_m3s) / machine.least_m3s
    return np.floor(fed) if machine.is_whole else fed


@compiled_in_place
def start_turbines(
    step: Any,
    link: Any,
    machines: Array,
    state: Array,
    requests: Array,
    water: Array,
    minimum_hm3: float,
    results: Array,
) -> None:
    """Settle how many run, from the `water` at their node, before the outlet releases any."""
    for i in range(len(water)):
        there = max(water[i] - max(minimum_hm3, link.intake_hm3), 0.0) / step.hm3_per_m3s
        results[link.count_row, i] = _running(machines, link.machine, state, requests, there, i)


@compiled_in_place
def raise_to_minimum(
    step: Any, link: Any, machines: Array, water: Array, minimum_hm3: float, results: Array
) -> None:
    """After the release, let out what the running units still lack."""
    least, floor = machines[link.machine].least_m3s, max(minimum_hm3, link.intake_hm3)
    for i in range(len(water)):
        lacking = results[link.count_row, i] * least - results[link.flow_row, i]
        more = max(min(lacking * step.hm3_per_m3s, water[i] - floor), 0.0)
        water[i] -= more
        results[link.flow_row, i] += more / step.hm3_per_m3s
        results[link.adjustment_row, i] += more


@compiled_in_place
def start_pumps(
    step: Any,
    link: Any,
    machines: Array,
    state: Array,
    requests: Array,
    volumes: Array,
    results: Array,
) -> None:
    """`volumes` come as what there is to lift, and become what the running units lift."""
    least = machines[link.machine].least_m3s
    for i in range(len(volumes)):
        there = max(volumes[i], 0.0) / step.hm3_per_m3s
        count = _running(machines, link.machine, state, requests, there, i)
        flow = min(max(requests[link.control, i], count * least), count * link.unit_m3s, there)
        results[link.count_row, i], volumes[i] = count, flow * step.hm3_per_m3s


@compiled_in_place
def count_starts(machines: Array, state: Array, results: Array) -> None:
    """Charge the step's starts and trips, and carry the units' state to the next."""
    for machine in machines:
        row = machine.state_row
        for i in range(state.shape[1]):
            count, before = results[machine.count_row, i], state[row, i]
            starts, stops = max(count - before, 0.0), max(before - count, 0.0)
            trips = max(_held_on(machine, state, i) - count, 0.0)
            results[machine.starts_row, i], results[machine.trips_row, i] = starts, trips
            results[machine.cost_row, i] = starts * machine.start_cost
            results[REVENUE, i] -= starts * machine.start_cost
            results[LIMITS, i] -= trips * machine.trip_cost
            state[row, i] = count
            _count_down(state, row + 1, machine.on, machine.taken_out + trips, starts, i)
            _count_down(state, row + 1 + machine.on, machine.off, 0.0, stops, i)


@compiled_in_place
def _count_down(state: Array, first: int, steps: int, freed: float, added: float, i: int) -> None:
    """Move a step on in the rows that tell how many units are held in each coming step."""
    for row in range(first, first + steps):
        still = state[row + 1, i] if row + 1 < first + steps else 0.0
        state[row, i] = max(still - freed, 0.0) + added

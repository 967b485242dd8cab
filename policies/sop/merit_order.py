"""The compiled parts of `load.py`. Episodes lie along the last axis."""

import numpy as np

from hydro_env.arrays import Array, compiled, compiled_in_place
from hydro_env.simulator.tables import record

# A string is a large lake's outlet, `head`, with the plants below it down to the next large lake.
# Its flow has SEGMENTS of a `width`. It takes water from the large lake `source` to `stop`.
STRING = record("head source stop", "width")
# A string's `outlet` passes `part` of any change in its flow, and has `credit` of that one's power.
MEMBER = record("string outlet", "part credit")
SEGMENTS = 12
_HALVINGS, _LOWEST_PRICE = 8, 0.25


@compiled
def _add_power(
    plant: np.void, planes: Array, widths: Array, flows: Array, factor: float, total: Array
) -> None:
    """Add a multiple of a plant's MW to `total`. It uses up `flows`."""
    for k in range(plant["first"], plant["end"]):
        slope = factor * planes[k].slope
        for i in range(len(total)):
            flow = min(max(flows[i], 0.0), widths[k, i])
            total[i] += slope * flow
            flows[i] -= flow


@compiled
def string_gains(
    strings: Array,
    members: Array,
    counted: Array,
    plants: Array,
    planes: Array,
    widths: Array,
    flows: Array,
) -> tuple[Array, Array]:
    """The MW of each segment (strings, SEGMENTS, episodes), and those that no string accounts for.

    Both hold about the outlets' present `flows`.
    """
    count = flows.shape[1]
    gains, others = np.zeros((len(strings), SEGMENTS + 1, count)), np.zeros(count)
    passing = np.empty(count)
    for member in members:
        outlet, string, part = member.outlet, strings[member.string], member.part
        for k in range(SEGMENTS + 1):
            flow, head = k * string.width, string.head
            for i in range(count):
                passing[i] = flows[outlet, i] + part * (flow - flows[head, i])
            _add_power(
                plants[outlet],
                planes,
                widths,
                passing,
                member.credit * counted[outlet],
                gains[member.string, k],
            )
    for outlet in range(len(plants)):
        for i in range(count):
            passing[i] = flows[outlet, i]
        _add_power(plants[outlet], planes, widths, passing, counted[outlet], others)
    heads = np.empty((len(strings), count))
    for s, string in enumerate(strings):
        for i in range(count):
            heads[s, i] = flows[string.head, i]
        for k in range(SEGMENTS):
            for i in range(count):
                gains[s, k, i] = gains[s, k + 1, i] - gains[s, k, i]
    return gains, others - power_of(strings, gains, heads)


@compiled
def power_of(strings: Array, gains: Array, flows: Array) -> Array:
    """The MW that the strings gain from these flows (strings, episodes)."""
    power = np.zeros(flows.shape[1])
    for s, string in enumerate(strings):
        per_m3s = 1 / string.width
        for k in range(SEGMENTS):
            for i in range(len(power)):
                power[i] += gains[s, k, i] * min(max(flows[s, i] * per_m3s - k, 0.0), 1.0)
    return power


@compiled
def flows_for(
    strings: Array,
    gains: Array,
    lost: Array,
    least: Array,
    most: Array,
    ramp: Array,
    wanted_mw: Array,
) -> Array:
    """The strings' flows, from `least` to `most`, at the price at which they make `wanted_mw`.

    `lost` is the worth, in MW at a price of 1, that a string takes from each m3/s. A segment goes
    from shut to open over a `ramp`, which is a share of the first segment's gain. The search is for
    one over the price, by bisection and a last secant.
    """
    count = len(wanted_mw)
    low, high = np.zeros(count), np.full(count, 1 / _LOWEST_PRICE)
    over, under = np.zeros(count), np.zeros(count)  # the power to spare at those two ends
    trial, power, flows = np.empty(count), np.empty(count), np.empty_like(lost)
    sharpness, openings = 1 / np.maximum(ramp * gains[:, 0], 1e-9), np.empty(count)
    for halving in range(_HALVINGS + 1):
        for i in range(count):
            is_last = halving == _HALVINGS and over[i] > 0 and under[i] < 0
            along = over[i] / (over[i] - under[i]) if is_last else 0.5
            trial[i], power[i] = low[i] + along * (high[i] - low[i]), 0.0
        for s in range(len(strings)):
            width = strings[s].width
            _open(gains[s], lost[s], least[s], most[s], sharpness[s], width, trial, power, openings)
            for i in range(count if halving == _HALVINGS else 0):
                flows[s, i] = openings[i] * width
        for i in range(count):
            if power[i] > wanted_mw[i]:
                low[i], over[i] = trial[i], power[i] - wanted_mw[i]
            else:
                high[i], under[i] = trial[i], power[i] - wanted_mw[i]
    return flows


@compiled_in_place
def _open(
    gains: Array,
    lost: Array,
    least: Array,
    most: Array,
    sharpness: Array,
    width: float,
    trial: Array,
    power: Array,
    openings: Array,
) -> None:
    """Add one string's MW to `power`, and set how many of its segments are open."""
    per_m3s = 1 / width
    for i in range(len(power)):
        # Water that is worth more in the lake below goes there at any price.
        needed, made, opened = lost[i] * width * (trial[i] if lost[i] > 0 else 1.0), 0.0, 0.0
        for k in range(SEGMENTS):
            opened += min(max((gains[k, i] - needed) * sharpness[i], 0.0), 1.0)
        opened = min(max(opened, least[i] * per_m3s), most[i] * per_m3s)
        for k in range(SEGMENTS):
            made += min(max(opened - k, 0.0), 1.0) * gains[k, i]
        power[i] += made
        openings[i] = opened

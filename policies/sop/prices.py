"""Generating and pumping by a price threshold.

A plant's water is worth a price per MWh, which rises as its lake empties and the one below fills:

    threshold = mean price * (level + own * (1/2 - fill) + below * (fill below - 1/2))

Each segment of its power curve runs when the price, times the segment's share of the best
efficiency, is above that. A pump runs when the price is below a threshold of the same form.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline

# Three parameters for each plant and then each pump: level, own and below, all from 0 to 1.
_PLANT_START, _PUMP_START = (0.5, 0.3, 0.1), (0.35, 0.3, 0.1)
_HIGHEST_LEVEL, _STEEPEST = 2.0, 4.0
_RAMP = 0.05  # of the mean price: the range over which a segment goes from off to full


def has_a_price_to_follow(codec: Codec) -> bool:
    prices = codec.simulator().tables.steps["surplus_price"]
    varies = np.ptp(prices) > 1e-9 * np.abs(prices).max()
    return bool(varies and not codec.case.grid and any(_priced(codec.case)))


def _priced(case: Case) -> tuple[list[str], list[str]]:
    """The plants on reservoirs, and the pumps between lakes."""
    plants = [n for n, x in case.outlets.items() if x.turbine and x.source in case.reservoirs]
    return plants, [name for name, pump in case.pumps.items() if pump.source in case.lakes]


def first_thresholds(case: Case) -> Array:
    plants, pumps = _priced(case)
    return np.array([*_PLANT_START * len(plants), *_PUMP_START * len(pumps)])


class Thresholds:
    """The rule on one timeline."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        self._codec, (self._plants, self._pumps) = codec, _priced(codec.case)
        usual = np.abs(codec.simulator().tables.steps["surplus_price"]).mean()
        self._prices = codec.simulator(timeline).tables.steps["surplus_price"] / usual

    def flows(self, step: int, river: Array, parameters: Array) -> dict[str, Array]:
        """By plant and pump, for states (episodes, state). Parameters have a column for each."""
        case, layout, found = self._codec.case, self._codec.layout, {}
        names, price = [*self._plants, *self._pumps], self._prices[step]
        for name, (level, own, below) in zip(names, np.split(parameters, len(names)), strict=True):
            lakes = layout.source(name), layout.lake_below(name)
            upper, lower = (
                self._fill(n, river) for n in (lakes[::-1] if name in case.pumps else lakes)
            )
            swing = own**2 * (0.5 - upper) + below**2 * (lower - 0.5)
            threshold = _HIGHEST_LEVEL * level + _STEEPEST * swing
            if name in case.pumps:
                found[name] = case.pumps[name].flow_m3s * _running(threshold - price)
            else:
                turbine = case.outlets[name].turbine
                assert turbine
                flows, powers = map(np.diff, turbine.points)
                shares = powers / flows / ((powers / flows).max() or 1)
                segments = zip(flows, shares, strict=True)
                found[name] = np.sum(
                    [width * _running(price * share - threshold) for width, share in segments], 0
                )
        return found

    def _fill(self, name: str | None, river: Array) -> Array:
        if name is None:
            return np.full(len(river), 0.5)
        lake, row = self._codec.layout.lakes[name], self._codec.layout.nodes[name]
        return np.asarray(
            (river[:, row] - lake.minimum_hm3) / (lake.capacity_hm3 - lake.minimum_hm3)
        )


def _running(margin: Array) -> Array:
    return np.clip(0.5 + margin / _RAMP, 0, 1)

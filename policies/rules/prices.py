"""Generating and pumping by the price.

A plant's water is worth a price per MWh, which rises as its lake empties and the one below fills:

    threshold = mean price * (level + own * (1/2 - fill) + below * (fill below - 1/2))

Each segment of its power curve runs when the price, times the segment's share of the best
efficiency, is above that. A pump runs when the price is below a threshold of the same form.
"""

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.case import Case
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline
from policies.rules.load import CarryOut

# A threshold's three parameters are level, own and below.
_PLANT_START, _PUMP_START = (0.5, 0.3, 0.1), (0.35, 0.3, 0.1)
_HIGHEST_LEVEL, _STEEPEST = 2.0, 4.0
_RAMP = 0.05  # of the mean price: the range over which a segment goes from off to full


def priced_links(case: Case) -> tuple[list[str], list[str]]:
    """The plants on reservoirs, and the pumps between lakes."""
    plants = [n for n, x in case.outlets.items() if x.turbine and x.source in case.reservoirs]
    return plants, [name for name, pump in case.pumps.items() if pump.source in case.lakes]


class Thresholds:
    """The rule on one timeline."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        case, layout = codec.case, codec.layout
        usual = np.abs(codec.simulator().tables.steps["surplus_price"]).mean()
        self._prices = codec.simulator(timeline).tables.steps["surplus_price"] / usual
        self._names = [name for names in priced_links(case) for name in names]
        self._ranges = np.array([(x.minimum_hm3, x.capacity_hm3) for x in layout.lakes.values()])
        self._segments: list[tuple[int, int, Array, Array, float]] = []
        for name in self._names:
            lakes = layout.source(name), layout.lake_below(name)
            source, to = (layout.nodes[lake] if lake else -1 for lake in lakes)
            if pump := case.pumps.get(name):
                self._segments.append((to, source, np.array([pump.flow_m3s]), np.ones(1), -1.0))
            elif turbine := case.outlets[name].turbine:
                flows, powers = map(np.diff, turbine.points)
                shares = powers / flows / ((powers / flows).max() or 1)
                self._segments.append((source, to, flows, shares, 1.0))

    @staticmethod
    def first_parameters(codec: Codec) -> Array:
        plants, pumps = priced_links(codec.case)
        return np.array([*_PLANT_START * len(plants), *_PUMP_START * len(pumps)])

    def settings(
        self, step: int, river: Array, inflows: Array, parameters: Array, carry_out: CarryOut
    ) -> Array:
        """Settings (episodes, controls), once each plant and pump has asked for its flow."""
        low, high = self._ranges.T[..., None]
        fills = np.full((len(low) + 1, len(river)), 0.5)  # the last stands where there is no lake
        fills[:-1] = (river.T[: len(low)] - low) / (high - low)
        links = zip(
            self._names, parameters.reshape(len(self._names), 3, -1), self._segments, strict=True
        )
        return carry_out({n: _flows(self._prices[step], fills, own, *x) for n, own, x in links})[0]


@compiled
def _flows(
    price: float,
    fills: Array,
    parameters: Array,
    upper: int,
    lower: int,
    widths: Array,
    shares: Array,
    sign: float,
) -> Array:
    """What a plant (`sign` 1) or a pump (-1) between two rows of `fills` asks for."""
    flows, thresholds = np.zeros(fills.shape[1]), np.empty(fills.shape[1])
    for i in range(len(flows)):
        rule = min(i, parameters.shape[1] - 1)
        level, own, below = parameters[0, rule], parameters[1, rule], parameters[2, rule]
        swing = own**2 * (0.5 - fills[upper, i]) + below**2 * (fills[lower, i] - 0.5)
        thresholds[i] = _HIGHEST_LEVEL * level + _STEEPEST * swing
    for k in range(len(widths)):
        width, earned = widths[k], price * shares[k]
        for i in range(len(flows)):
            flows[i] += width * min(max(0.5 + sign * (earned - thresholds[i]) / _RAMP, 0.0), 1.0)
    return flows

"""Generating and pumping by the price.

A plant's water is worth a price per MWh, which rises as its lake empties and the one below fills:

    threshold = mean price * (level + own * (1/2 - fill) + below * (fill below - 1/2))

Each segment of its power curve runs when the price, times the segment's share of the best
efficiency, is above that. A pump runs when the price is below a threshold of the same form.
Where a step has blocks of hours, a plant without units is judged in each block by its price.

A random price that stays high makes stored water dearer too, so only a share of its departure from
its mean counts. Where units cost money to start, a share of that cost raises the threshold while
they stand still, and lowers it while they run. Those two shares follow the thresholds' parameters.
"""

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.case import Case
from hydro_env.case.blocks import blocks_of
from hydro_env.simulator.blocks.sales import block_terms
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.variables import PRICE_FACTOR, UNITS
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.joint import LEVEL
from policies.rules.guide_curves import total
from policies.rules.load import CarryOut

# A threshold's three parameters are level, own and below.
_PLANT_START, _PUMP_START = (0.5, 0.3, 0.1), (0.35, 0.3, 0.1)
_COUNTED_START, _RELUCTANCE_START = 0.9, 0.2
_HIGHEST_LEVEL, _STEEPEST = 2.0, 4.0
_RAMP = 0.05  # of the mean price: the range over which a segment goes from off to full


def priced_links(case: Case) -> tuple[list[str], list[str]]:
    """The plants on reservoirs, and the pumps between lakes."""
    plants = [n for n, x in case.outlets.items() if x.turbine and x.source in case.reservoirs]
    return plants, [name for name, pump in case.pumps.items() if pump.source in case.lakes]


def has_varying_price(codec: Codec) -> bool:
    prices = codec.simulator().tables.steps["surplus_price"]
    varies_within_steps = codec.layout.block_names and prices.any()
    varies = np.ptp(prices) > 1e-9 * np.abs(prices).max()
    return bool(codec.case.market.price_model or varies_within_steps or varies)


class Thresholds:
    """The rule on one timeline."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        case, layout = codec.case, codec.layout
        self._describe_prices(codec, timeline)
        self._describe_blocks(codec, timeline)
        self._names = [name for names in priced_links(case) for name in names]
        self._ranges = np.array([(x.minimum_hm3, x.capacity_hm3) for x in layout.lakes.values()])
        self._segments: list[tuple[int, int, Array, Array, float]] = []
        for name in self._names:
            lakes = layout.source(name), layout.lake_below(name)
            source, to = (layout.nodes[lake] if lake else -1 for lake in lakes)
            if pump := case.pumps.get(name):
                self._segments.append((to, source, np.array([pump.full_m3s]), np.ones(1), -1.0))
            elif turbine := case.outlets[name].turbine:
                flows, powers = map(np.diff, turbine.points)
                shares = powers / flows / ((powers / flows).max() or 1)
                self._segments.append((source, to, flows, shares, 1.0))

        rows = layout.state_rows(UNITS)
        step_of_1_mw = timeline.step.days * 24 * self._usual * case.market.reward_unit
        # By link: the row of its running units, their number, and a start's cost in usual prices.
        self._starts = {
            name: (rows[name].start, x.units, x.start_cost * x.units / (x.full_mw * step_of_1_mw))
            for name, x in layout.machines.items()
            if x.start_cost and x.units and x.full_mw
        }

    def _describe_prices(self, codec: Codec, timeline: Timeline) -> None:
        """A step's price is its mean, plus its slope times the departure of a random series."""
        self._means = codec.simulator(timeline).tables.steps["surplus_price"]
        self._usual = np.abs(codec.simulator().tables.steps["surplus_price"]).mean()
        self._row = None
        if codec.case.market.price_model:
            process, unit = codec.case.process(timeline), codec.case.market.reward_unit
            market = process.markets[0]
            self._row, self._middles = market.news.start, process.usual_flows[1:, market.row]
            is_factor = market.quantity == PRICE_FACTOR
            self._slopes = self._means if is_factor else np.full_like(self._means, 1 / unit)
            self._means = self._means * (not is_factor) + self._slopes * self._middles
            self._usual = codec.case.process().state_units[market.first_state + LEVEL] / unit

    def _describe_blocks(self, codec: Codec, timeline: Timeline) -> None:
        """The plants that shift; and by step, each block's share and its price above the mean."""
        case, self._shifting = codec.case, set[str]()
        if codec.layout.block_names:
            blocks = blocks_of(case, timeline)
            prices = np.transpose([terms["surplus_price"] for terms in block_terms(case, blocks)])
            premiums = prices - (prices * blocks.shares).sum(1, keepdims=True)
            self._blocks = np.dstack([blocks.shares, premiums / self._usual])
            self._shifting = case.outlets.keys() - case.machines.keys()

    @staticmethod
    def first_parameters(codec: Codec) -> Array:
        (plants, pumps), case = priced_links(codec.case), codec.case
        shares = [_COUNTED_START, _RELUCTANCE_START] * bool(
            case.market.price_model or case.machines
        )
        return np.array([*_PLANT_START * len(plants), *_PUMP_START * len(pumps), *shares])

    def settings(
        self, step: int, river: Array, seen: Array, parameters: Array, carry_out: CarryOut
    ) -> Array:
        """Settings (episodes, controls), once each plant and pump has asked for its flow."""
        low, high = self._ranges.T[..., None]
        fills = np.full((len(low) + 1, len(river)), 0.5)  # the last stands where there is no lake
        fills[:-1] = (river.T[: len(low)] - low) / (high - low)
        by_link, shares = np.split(parameters, [3 * len(self._names)])
        prices, asked = np.full(len(river), self._means[step]), {}
        if self._row is not None:
            prices += shares[0] * self._slopes[step] * (seen[:, self._row] - self._middles[step])
        links = zip(
            self._names, by_link.reshape(len(self._names), 3, -1), self._segments, strict=True
        )
        for name, own, segments in links:
            felt = prices / self._usual
            if name in self._starts:
                row, units, cost = self._starts[name]
                felt += segments[-1] * shares[1] * cost * (2 * river[:, row] / units - 1)
            if name in self._shifting:
                hours, premiums = self._blocks[step].T
                by_block = [_flows(felt + premium, fills, own, *segments) for premium in premiums]
                asked[name] = total(hours[:, None] * by_block)
            else:
                asked[name] = _flows(felt, fills, own, *segments)
        return carry_out(asked)[0]


@compiled
def _flows(
    prices: Array,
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
        width, share = widths[k], shares[k]
        for i in range(len(flows)):
            lead = sign * (prices[i] * share - thresholds[i])
            flows[i] += width * min(max(0.5 + lead / _RAMP, 0.0), 1.0)
    return flows

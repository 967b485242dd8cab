"""A case's grid as arrays: all that the dispatch and the stage model read of it."""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.curves import Turbine
from hydro_env.case.grid import Tier
from hydro_env.timeline import Timeline


@dataclass(frozen=True)
class Trade:
    """Something that a block can buy or sell, in MW. Arrays are (steps, blocks), or broadcast.

    `zones` says what each MW adds to each zone. `quantity` and `name` say where it is reported.
    """

    quantity: str
    name: str
    zones: dict[str, float]
    low: Array
    high: Array
    cost: Array  # per MWh, in units of reward


def power_planes(turbine: Turbine) -> Array:
    """Rows (constant, flow, upstream, downstream), steepest first. Power is the least of them."""
    x, y = turbine.points
    slopes = np.diff(y) / np.diff(x)
    planes = [(p.power_mw, p.flow, p.upstream, p.downstream) for p in turbine.planes]
    planes = planes or [(b, s, 0, 0) for b, s in zip(y[:-1] - slopes * x[:-1], slopes, strict=True)]
    return np.array(sorted(planes, key=lambda plane: -plane[1]), dtype=float)


class Network:
    """Plants without a reference head are `dispatched`: they may shift water between blocks.

    The others, and pumps, run evenly through a step. Any plant's power may be left unused.
    """

    def __init__(self, case: Case, timeline: Timeline) -> None:
        assert case.grid
        grid, self._timeline, self._money = case.grid, timeline, case.market.reward_unit
        shares = np.array([block.share for block in grid.blocks.values()])
        self.shares = shares / shares.sum()
        self.hours = np.outer(timeline.seconds / 3600, self.shares)
        factors = np.column_stack(
            [block.load_factor.on(timeline) for block in grid.blocks.values()]
        )
        self.loads = {n: z.load_mw.on(timeline)[:, None] * factors for n, z in grid.zones.items()}
        turbines = {name: o.turbine for name, o in case.outlets.items() if o.turbine}
        first = next(iter(grid.zones))
        self.zone_of = {name: turbine.zone or first for name, turbine in turbines.items()}
        self.zone_of |= {name: pump.zone or first for name, pump in case.pumps.items()}
        self.pumps = set(case.pumps)
        self.dispatched = {n: t for n, t in turbines.items() if t.reference_head_m is None}

        self.trades: list[Trade] = []
        for name, unit in grid.thermal.items():
            parts = (s.on(timeline) for s in (unit.min_mw, unit.max_mw, unit.price_per_mwh))
            self._add("thermal_mwh", name, {unit.zone: 1}, *parts)
        for name, line in grid.links.items():
            most, price = line.max_mw.on(timeline), line.price_per_mwh.on(timeline)
            ends = {line.source: -1, line.to: 1 - line.loss}
            self._add("transfer_mwh", name, ends, 0 * most, most, price)
        for name, zone in grid.zones.items():
            self._add_tiers("unserved_mwh", name, zone.shortage, 1)
            self._add_tiers("surplus_mwh", name, zone.surplus, -1)

    def _add(self, quantity: str, name: str, zones: dict[str, float], *parts: Array) -> None:
        low, high, price = (
            np.broadcast_to(part.reshape(len(part), -1), self.hours.shape) for part in parts
        )
        self.trades.append(Trade(quantity, name, zones, low, high, price / self._money))

    def _add_tiers(self, quantity: str, zone: str, tiers: tuple[Tier, ...], sign: int) -> None:
        for tier in tiers:
            price = tier.price_per_mwh.on(self._timeline)
            most = tier.mw.on(self._timeline) if tier.mw else np.full(len(price), np.inf)
            if tier.load_share:
                most = tier.load_share.on(self._timeline)[:, None] * self.loads[zone]
            self._add(quantity, zone, {zone: sign}, 0 * price, most, sign * price)

    @property
    def dearest(self) -> float:
        """No MWh is worth more than this."""
        return max(float(np.abs(trade.cost).max()) for trade in self.trades)

    @property
    def load_mwh(self) -> Array:
        return np.sum([(load * self.hours).sum(1) for load in self.loads.values()], 0)

"""Whether a case has penalties that dwarf all its other prices."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.tables import final_value_points

_STEEP = 1e4  # times the cheapest price


def has_steep_prices(codec: Codec) -> bool:
    """Whether some penalty on one hm3 is far above what one hm3 earns or costs elsewhere."""
    case, tables, money = codec.case, codec.tables(), codec.case.market.reward_unit
    penalties = [np.abs(tables.links["spill_price"]).max()]
    for limit, prices in zip(codec.layout.limits, tables.limits["price"].T, strict=True):
        penalties.append(prices.max() * (_steepest(limit.damage.points) if limit.damage else 1))
    earnings = [np.abs(tables.links["benefit"]).max()]
    earnings += [_steepest(final_value_points(lake)) / money for lake in case.lakes.values()]
    per_mwh = max(tables.steps["surplus_price"].max(), tables.steps["shortfall_price"].max())
    for outlet in case.outlets.values():
        if outlet.turbine:
            earnings.append(per_mwh * _steepest(outlet.turbine.points) * 1e6 / 3600)
    cheapest = min((price for price in penalties + earnings if price > 0), default=np.inf)
    return bool(max(penalties) > _STEEP * cheapest)


def _steepest(curve: tuple[Array, Array]) -> float:
    return float(np.abs(np.diff(curve[1]) / np.diff(curve[0])).max())

"""Prices so large that the rounding of an action would cost real money.

Actions and observations are float32, so the simulator misses a plan by about one part in ten
million. A plan that just meets a limit with a price of a billion would lose hundreds. So a plan
keeps a margin of a few parts in a million from every such limit, wherever that is cheap:

    cost = dear price * max(violation, 0) + moderate price * (min(violation, 0) + margin),
    violation >= -margin.

A river without such prices gets no margins.

Whether a case has penalties that dwarf all its other prices.
"""

from dataclasses import replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import final_value_points
from policies.model.algebra import Draft, Linear
from policies.model.final_value import Cuts, case_final_value
from policies.model.stage import StageModel

# In ordinary prices: from where on a price is dear, and what keeping the margin is worth.
DEAR, _MODERATE = 1e3, 500
_WIDEST_GAP = 1e4
_OF_A_FLOW, _OF_A_LAKE, _LEAST_MARGIN_HM3 = 1e-6, 2e-7, 5e-7


def ordinary_price(rewards: Array, layout: Layout) -> float:
    """The most that one hm3 earns in a step or in a full lake.

    Where nothing earns, the best score can be zero. It is then the least that one hm3 costs, or a
    thousand units of reward if that is less. On a grid water saves fuel, so costs below that of the
    median thermal unit are passed over.
    """
    final = case_final_value(layout)
    slopes = np.abs(final.slopes).max(1)
    flattest = [slopes[final.groups == lake].min() for lake in range(final.group_count)]
    costs = np.r_[-rewards[rewards < 0], slopes[slopes > 0]]
    if (grid := layout.case.grid) and grid.thermal:
        fuel = np.median([np.mean(unit.price_per_mwh.values) for unit in grid.thermal.values()])
        hours = 24 * layout.case.calendar.step.days
        costs = costs[costs >= fuel * hours / layout.case.market.reward_unit]
    return float(
        max(rewards.max(initial=0), *flattest) or (costs.min(initial=DEAR) if len(costs) else 1)
    )


def margin_hm3(layout: Layout, flow_hm3: float = 0.0) -> float:
    """More than rounding can move a volume, where this much passes in a usual step."""
    largest = max(lake.capacity_hm3 for lake in layout.lakes.values())
    return max(_OF_A_FLOW * flow_hm3 + _OF_A_LAKE * largest, _LEAST_MARGIN_HM3)


def keep_margins(
    draft: Draft, codec: Codec, demands: dict[int, int], rooms: dict[int, Linear]
) -> bool:
    """Give every dear column of a finished draft its margin, and say whether there was any.

    `demands` maps the column of each demand's shortage to that of its flow, and `rooms` that of
    each overflow to the room that is left in its lake.
    """
    money = (draft.reward - draft.damage).terms
    rewards = np.concatenate([np.zeros(0), *(np.ravel(price) for price in money.values())])
    ordinary = ordinary_price(rewards, codec.layout)
    dear = [column for column, price in money.items() if np.min(price) < -DEAR * ordinary]
    if not dear:
        return False
    usual_hm3 = codec.action_scale[1].max() * codec.timeline.step.days * 0.0864
    least = margin_hm3(codec.layout, usual_hm3)
    dear_demands = [column for column in dear if column in demands]
    for column in dear:
        violation, (low, high) = Linear({column: 1.0}), draft.bounds[column]
        if np.any(low):
            continue
        if column in demands:  # it asks for a little more, which the simulator leaves in the river
            margin, (lowest, demanded) = least, draft.bounds[demands[column]]
            draft.bounds[demands[column]] = (lowest, demanded + margin)
        else:
            margin = least * (1 + len(dear_demands))
        extra = np.maximum(-money[column] - _MODERATE * ordinary, 0)
        draft.bounds[column] = (-margin * (extra > 0), high)
        draft.reward -= _MODERATE * ordinary * margin * (extra > 0)
        beyond = draft.variable()
        draft.at_most(violation, beyond)
        if column in draft.damage.terms:
            draft.damage += (beyond - violation) * extra
        else:
            draft.reward -= (beyond - violation) * extra
        if column in rooms:  # a lake that is planned to be just full could overflow
            too_full = draft.variable(0.0, margin)
            draft.at_least(rooms[column] + too_full, margin)
            draft.reward -= too_full * (_MODERATE * ordinary * (extra > 0))
    return True


def safe_final_value(model: StageModel, final: Cuts | None = None) -> Cuts:
    """The final value, by default the case's, with its dear pieces beginning a margin early."""
    final = final or case_final_value(model.layout)
    earlier = 2 * margin_hm3(model.layout) * _dear_slopes(model, final)
    return replace(final, intercepts=final.intercepts - earlier)


def keeps_margins(model: StageModel) -> bool:
    """Whether the model and its safe final value are stricter than the river, and so no bound."""
    return model.has_margins or bool(_dear_slopes(model, case_final_value(model.layout)).any())


def _dear_slopes(model: StageModel, final: Cuts) -> Array:
    """How steep each piece of a final value is, or zero if it is not dear."""
    steepness: Array = np.abs(final.slopes).max(1)
    return steepness * (steepness > DEAR * ordinary_price(model.reward, model.layout))


def with_capped_prices(model: StageModel) -> tuple[StageModel, Cuts]:
    """The model and its final value, for cuts: these cannot hold slopes of 1 and 1e9 together.

    Wherever a price is over ten thousand times the next lower one, it and all above it are scaled
    down to that ratio. Their order and the plans stay, and lower prices keep a bound valid.
    """
    ordinary = ordinary_price(model.reward, model.layout)
    prices = np.r_[-model.reward.ravel(), np.abs(case_final_value(model.layout).slopes).ravel()]
    is_a_margins = np.isclose(prices, _MODERATE * ordinary, rtol=1e-4)
    levels = np.unique(np.r_[ordinary, prices[(prices > ordinary) & ~is_a_margins]])
    ratios = levels[1:] / levels[:-1]
    if not (ratios > _WIDEST_GAP).any():
        return model, case_final_value(model.layout)
    lowered = ordinary * np.cumprod(np.r_[1, np.minimum(ratios, _WIDEST_GAP)])

    def capped(price: Array) -> Array:
        return np.where(price > DEAR * ordinary, np.interp(price, levels, lowered), price)

    return replace(model, reward=-capped(-model.reward)), case_final_value(model.layout, capped)


_STEEP = 1e4  # times the cheapest price


def has_steep_prices(codec: Codec) -> bool:
    """Whether some penalty on one hm3 is far above what one hm3 earns or costs elsewhere."""
    case, tables, money = codec.case, codec.simulator().tables, codec.case.market.reward_unit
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

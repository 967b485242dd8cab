"""What a step of the stage model pays for broken limits, and earns for its energy."""

import numpy as np

from policies.planning.algebra import Linear, total
from policies.planning.balances import RiverDraft


def price_limits(river: RiverDraft) -> dict[str, Linear]:
    """Each limit's violation in hm3, by name. A flood's damage is priced in tiers."""
    layout, violations = river.layout, {}
    for limit, table in zip(layout.limits, river.tables.limits.T, strict=True):
        if limit.on_storage:
            value = river.state[layout.nodes[limit.element]]
        else:
            value = river.flow[limit.element]
        if limit.is_ramp:
            value -= river.before[layout.last_flow[limit.element]] * river.to_hm3
        if limit.on_volume:
            value += river.before[layout.licences[limit.element]]
        x, y = limit.damage.points if limit.damage else (np.arange(2), np.arange(2))
        tiers = [river.variable(0.0, width) for width in np.r_[np.diff(x)[:-1], np.inf]]
        for tier, slope in zip(tiers, np.diff(y) / np.diff(x), strict=True):
            river.damage += tier * (table["price"] * slope)
        violations[limit.name] = total(tiers)
        river.guarded_rows.append(len(river.rows))
        river.at_most(limit.sign * value - table["bound"] * table["to_hm3"], total(tiers))
    return violations


def count_licences(river: RiverDraft, violations: dict[str, Linear]) -> list[int]:
    """Write the rows that carry each licence's count to the next step, and return their numbers.

    The count leaves out what has been charged as excess, or has passed beyond a floor. This needs
    no switch: at a constant price, it never pays to leave out more than one must.
    """
    first, limits = len(river.rows), river.layout.volume_limits
    for name, row in river.layout.licences.items():
        if not (excess := violations.get(f"{name}.max_volume")):
            excess, floor = river.variable(), violations[f"{name}.min_volume"]
            margin = -np.min(river.bounds[floor.column][0])  # a dear floor's margin is counted too
            river.bounds[river.state[row].column] = (0.0, limits[name].counted_hm3 + margin)
        lowest = river.bounds[excess.column][0]  # below zero where a dear limit has a margin
        used = river.before[row] + river.flow[name] - (excess - lowest)
        river.equal(river.state[row], used * river.link_tables[name]["carried_over"])
    return list(range(first, len(river.rows)))


def sell_energy(river: RiverDraft, net_mwh: Linear) -> None:
    """At the market's price, or under its contract."""
    steps = river.tables.steps
    if not river.case.market.contract:
        river.reward += net_mwh * steps["surplus_price"]
        return
    # Energy is counted in the most that one hm3 yields, which keeps these columns scaled.
    unit = max((float(np.abs(mwh).max()) for mwh in net_mwh.terms.values()), default=0) or 1.0
    surplus, shortfall = river.variable(), river.variable()
    river.guarded_rows.append(len(river.rows))
    river.energy_per_unit = unit
    river.equal((net_mwh - steps["firm_mwh"]) * (1 / unit), surplus - shortfall)
    river.reward += (surplus * steps["surplus_price"] - shortfall * steps["shortfall_price"]) * unit
    river.reward += steps["firm_revenue"]

"""A case under another contract. A contract that varies in time keeps its shape."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.market import Contract
from hydro_env.schedule import Schedule
from hydro_env.simulator.codec import Codec


def contract_of(case: Case) -> Contract:
    if not case.market.contract:
        raise ValueError(f"{case.name} has no market.contract whose firm energy could be designed")
    if not any(outlet.turbine for outlet in case.outlets.values()):
        raise ValueError(f"{case.name} has no turbine")
    return case.market.contract


def firm_mw(case: Case) -> float:
    """The contract's mean power."""
    timeline = case.calendar.timeline
    return float(np.average(contract_of(case).firm_mw.on(timeline), weights=timeline.seconds))


def with_firm_mw(case: Case, power: float) -> Case:
    firm, now = contract_of(case).firm_mw, firm_mw(case)
    has_shape = now and firm.kind != "constant"
    firm = firm.scaled(power / now) if has_shape else Schedule.parse(power)
    return case.replace({"market.contract.firm_mw": firm})


def power_range(case: Case) -> tuple[float, float]:
    """The power of the mean flows at the reference heads, and that of all turbines in full."""
    flows = Codec(case).mean_flows_m3s
    curves = {name: o.turbine.points for name, o in case.outlets.items() if o.turbine}
    usual = sum(float(np.interp(flows[name], x, y)) for name, (x, y) in curves.items())
    installed = sum(float(y[-1]) for _, y in curves.values())
    return usual or installed / 2, installed


def best_for_energy(case: Case, energy_mwh: Array) -> float:
    """The best contract for fixed energies (episodes, steps): a weighted quantile of them."""
    steps = Codec(with_firm_mw(case, 1.0)).simulator().tables.steps
    due = steps["firm_mwh"] > 0
    weights = (case.discount ** np.arange(len(steps)))[due]
    steps, powers = steps[due], (energy_mwh[:, due] / steps["firm_mwh"][due]).ravel()
    # One more MW gains this much while it is met, and that much less wherever it is not.
    gain = weights @ (steps["firm_revenue"] - steps["surplus_price"] * steps["firm_mwh"])
    losses = weights * (steps["shortfall_price"] - steps["surplus_price"]) * steps["firm_mwh"]
    order = np.argsort(powers)
    lost = np.tile(losses, len(energy_mwh))[order].cumsum() / len(energy_mwh)
    break_even = min(np.searchsorted(lost, gain), len(lost) - 1)
    return max(float(powers[order][break_even]), 0.0) if gain > 0 else 0.0

"""What happened in each episode, from the simulator's results.

A step fails if it breaks a limit, or misses the firm energy or the load. A spell is a run of failed
steps, and its severity is the most that one of its steps paid for failing (Hashimoto, Stedinger and
Loucks 1982).
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.layout import FLOOD, LIMITS, REVENUE, REWARD, REWARD_PARTS, SHORTAGE
from hydro_env.timeline import Timeline

# Actions are float32, so a plan that just meets a limit can miss it by rounding. Less than this
# share of the limit, or of the usual flow if that is larger, is paid for but not counted.
_ROUNDING = 1e-5


def measure(codec: Codec, timeline: Timeline, results: Array) -> dict[str, Array]:
    """Columns with an entry per episode, from results of shape (steps, rows, episodes)."""
    layout, table = codec.layout, codec.tables(timeline).steps
    block = {quantity: results[:, rows] for quantity, rows in layout.blocks.items()}
    discounts = codec.case.discount ** np.arange(len(results))[:, None]
    columns = {"score": _total(results[:, REWARD] * discounts)}
    for row, part in enumerate(REWARD_PARTS, REVENUE):
        columns[f"score_{part}"] = _total(results[:, row] * discounts)

    inflow, energy, spill = (block[q].sum(1) for q in ("inflow_m3s", "energy_mwh", "spill_hm3"))
    to_hm3 = table["hm3_per_m3s"][:, None]
    violations = block["violation_hm3"]
    broken = violations > _tolerances(codec, timeline)[..., None]
    floods = [limit.kind == "flood" for limit in layout.limits]
    columns |= {
        "inflow_hm3": _total(inflow * to_hm3),
        "energy_mwh": _total(energy),
        "spill_hm3": _total(spill),
        "spill_frequency": (spill > _ROUNDING * max(codec.mean_flows_m3s.values()) * to_hm3).mean(
            0
        ),
        "flood_hm3": (violations * broken)[:, floods].sum(1).max(0),
        "adjustment_hm3": _total(np.abs(block["adjustment_hm3"]).sum(1)),
    }
    failed, cost = broken.any(1), -(results[:, FLOOD] + results[:, SHORTAGE] + results[:, LIMITS])
    if codec.case.market.contract:
        firm = table["firm_mwh"][:, None]
        shortfall = np.where(firm - energy > _ROUNDING * firm, firm - energy, 0)
        failed, cost = (
            failed | (shortfall > 0),
            cost + shortfall * table["shortfall_price"][:, None],
        )
        columns["shortfall_mwh"] = _total(shortfall)
    if codec.case.grid:
        unserved = block["unserved_mwh"].sum(1)
        unserved = unserved * (unserved > _ROUNDING * energy)
        failed, columns["shortfall_mwh"] = failed | (unserved > 0), _total(unserved)
    columns |= _spells(np.asarray(failed), cost)
    for index, limit in enumerate(layout.limits):
        columns[f"violation_hm3:{limit.name}"] = _total(violations[:, index] * broken[:, index])
        columns[f"violation_steps:{limit.name}"] = broken[:, index].sum(0)
    return columns


def _total(by_step: Array) -> Array:
    """A sum in the order of the steps. NumPy's would round differently for a single episode."""
    return by_step.cumsum(0)[-1]


def _tolerances(codec: Codec, timeline: Timeline) -> Array:
    layout, table = codec.layout, codec.tables(timeline).limits
    usual = [
        layout.lakes[x.element].capacity_hm3 if x.on_storage else codec.mean_flows_m3s[x.element]
        for x in layout.limits
    ]
    return _ROUNDING * np.maximum(np.abs(table["bound"]), usual) * table["to_hm3"]


def _spells(failed: Array, cost: Array) -> dict[str, Array]:
    worst, severity = np.zeros((2, failed.shape[1]))
    for step in range(len(failed)):
        worse = np.maximum(worst, cost[step])
        severity += (worse - worst) * failed[step]
        worst = worse * failed[step]
    spells = failed[0] + (failed[1:] & ~failed[:-1]).sum(0)
    return {"failed_steps": failed.sum(0), "failure_spells": spells, "failure_severity": severity}

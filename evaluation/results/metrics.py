"""What happened in each episode, added up step by step from the simulator's results.

A step fails if it breaks a limit, or misses the firm energy or the load. A spell is a run of failed
steps, and its severity is the most that one of its steps paid for failing (Hashimoto, Stedinger and
Loucks 1982).
"""

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.layout import FLOOD, LIMITS, REWARD_PARTS, SHORTAGE
from hydro_env.timeline import Timeline

# Actions are float32, so a plan that just meets a limit can miss it by rounding. Less than this
# share of the limit, or of the usual flow if that is larger, is paid for but not counted.
_ROUNDING = 1e-5
_SUMMED = (
    "inflow_m3s",
    "energy_mwh",
    "spill_hm3",
    "adjustment_hm3",
    "unserved_mwh",
    "shortfall_mwh",
)
_SIGNED = 2  # of those, net inflows and pumps' energy are negative; the others count by their size
_TOTALS = (
    *("inflow_hm3", "energy_mwh", "spill_hm3", "spill_frequency", "flood_hm3", "adjustment_hm3"),
    *("shortfall_mwh", "failed_steps", "failure_spells", "failure_severity"),
)
# The rows of those totals.
_INFLOW, _ENERGY, _SPILL, _SPILLS, _FLOOD = range(5)
_ADJUSTED, _SHORT, _FAILED, _SPELLS, _SEVERITY = range(5, len(_TOTALS))


class Tally:
    """The running totals of a batch of episodes. No step's results are kept."""

    def __init__(self, codec: Codec, timeline: Timeline, count: int) -> None:
        self._case, self._layout, layout = codec.case, codec.layout, codec.layout
        tables = codec.simulator(timeline).tables
        self._steps, limits = tables.steps, tables.limits
        blocks = [layout.blocks.get(name, slice(0, 0)) for name in (*_SUMMED, "violation_hm3")]
        self._spans = np.array([(block.start, block.stop) for block in blocks])
        usual_sizes = [
            layout.lakes[x.element].capacity_hm3
            if x.on_storage
            else codec.mean_flows_m3s[x.element]
            for x in layout.limits
        ]
        sizes = np.maximum(np.abs(limits["bound"]), usual_sizes)
        self._tolerances = _ROUNDING * sizes * limits["to_hm3"]
        self._least_spill = _ROUNDING * max(codec.mean_flows_m3s.values())
        self._is_flood = np.array([limit.kind == "flood" for limit in layout.limits], dtype=bool)
        self._scores = np.zeros((1 + len(REWARD_PARTS), count))
        self._totals, self._spell = np.zeros((len(_TOTALS), count)), np.zeros((2, count))
        self._by_limit = np.zeros((2, len(layout.limits), count))
        self._prices, self._steps_added = np.zeros(count), 0
        self._of_units = {name: np.zeros(count) for name in ("starts", "trips") if layout.machines}

    def add(self, step: int, results: Array) -> None:
        """Take a step's results (rows, episodes)."""
        facts = self._steps, self._spans, self._tolerances[step], self._is_flood, self._least_spill
        totals = self._scores, self._totals, self._spell, self._by_limit
        _add(results, step, self._case.discount**step, *facts, *totals)
        for name, total in self._of_units.items():
            total += results[self._layout.blocks[name]].sum(0)
        self._steps_added += 1
        if rows := self._layout.blocks.get("price_per_mwh"):
            self._prices = self._prices + results[rows.start]

    def restart(self) -> None:
        """Count from zero, for the next year of a run. A spell of failed steps goes on."""
        self._scores, self._totals = np.zeros_like(self._scores), np.zeros_like(self._totals)
        self._by_limit, self._steps_added = np.zeros_like(self._by_limit), 0
        self._of_units = {name: np.zeros_like(total) for name, total in self._of_units.items()}
        self._prices = np.zeros_like(self._prices)

    def columns(self) -> dict[str, Array]:
        names = ["score", *(f"score_{part}" for part in REWARD_PARTS), *_TOTALS]
        columns = dict(zip(names, [*self._scores, *self._totals], strict=True)) | self._of_units
        columns["spill_frequency"] = columns["spill_frequency"] / self._steps_added
        if self._case.market.price_model:
            columns["mean_price_per_mwh"] = self._prices / self._steps_added
        if not self._case.market.contract and not self._case.grid:
            del columns["shortfall_mwh"]
        for limit, volumes, counts in zip(self._layout.limits, *self._by_limit, strict=True):
            columns[f"violation_hm3:{limit.name}"] = volumes
            columns[f"violation_steps:{limit.name}"] = counts
        is_count = ("failed_steps", "failure_spells", "violation_steps:")
        return {n: v.astype(int) if n.startswith(is_count) else v for n, v in columns.items()}


@compiled
def _add(
    results: Array,
    t: int,
    discount: float,
    steps: Array,
    spans: Array,
    tolerances: Array,
    is_flood: Array,
    least_spill: float,
    scores: Array,
    totals: Array,
    spell: Array,
    by_limit: Array,
) -> None:
    """Add step t to the totals.

    `spans` are the rows of `results` for each of `_SUMMED`, and then those of the violations.
    `spell` holds whether the last step failed, and the worst cost of its spell so far.
    """
    count, to_hm3 = results.shape[1], steps[t].hm3_per_m3s
    firm, price = steps[t].firm_mwh, steps[t].shortfall_price
    for row in range(len(scores)):
        for i in range(count):
            scores[row, i] += discount * results[row, i]
    sums, flood, broken = np.zeros((len(_SUMMED), count)), np.zeros(count), np.zeros(count)
    inflow, energy, spill, adjusted, unserved = sums[0], sums[1], sums[2], sums[3], sums[4]
    in_blocks = sums[5]  # what a contract lacks in some, though others have a surplus
    for k in range(len(spans) - 1):
        keeps_sign = k < _SIGNED
        for row in range(spans[k, 0], spans[k, 1]):
            for i in range(count):
                sums[k, i] += results[row, i] if keeps_sign else abs(results[row, i])
    for k in range(len(tolerances)):
        row, tolerance, floods = results[spans[-1, 0] + k], tolerances[k], is_flood[k]
        for i in range(count):
            counts = 1.0 if row[i] > tolerance else 0.0
            by_limit[0, k, i] += counts * row[i]
            by_limit[1, k, i] += counts
            broken[i] += counts
            flood[i] += counts * floods * row[i]
    for i in range(count):  # in short loops, which vectorise
        totals[_INFLOW, i] += inflow[i] * to_hm3
        totals[_ENERGY, i] += energy[i]
        totals[_ADJUSTED, i] += adjusted[i]
    for i in range(count):
        totals[_SPILL, i] += spill[i]
        totals[_SPILLS, i] += spill[i] > least_spill * to_hm3
        totals[_FLOOD, i] = max(totals[_FLOOD, i], flood[i])
    for i in range(count):
        short = in_blocks[i] if steps[t].has_blocks else firm - energy[i]
        short = short if short > _ROUNDING * firm > 0 else 0.0
        cost = short * price - results[FLOOD, i] - results[SHORTAGE, i] - results[LIMITS, i]
        short += unserved[i] if unserved[i] > _ROUNDING * abs(energy[i]) else 0.0
        failed = 1.0 if broken[i] + short > 0 else 0.0
        was_failing, worst_before = spell[0, i], spell[1, i]
        worst = max(worst_before, cost)
        totals[_SHORT, i] += short
        totals[_FAILED, i] += failed
        totals[_SPELLS, i] += failed * (1 - was_failing)
        totals[_SEVERITY, i] += failed * (worst - worst_before)
        spell[0, i], spell[1, i] = failed, failed * worst

"""`water_values`: what one more hm3 in a lake is worth, by date and storage.

With V the policy's value of the state that a step leaves, and z the state of inflows and prices,

    per_hm3            = mean over z of  dV / d(the lake's storage)
    per_mwh            = per_hm3 / the energy that one hm3 makes on its way to the sea
    break_even_per_mwh = (per_hm3 - that of the lake below) / the energy on the way to that lake

The last is the price above which the lake's own plant should run. Energy is that of each plant's
best efficiency, at the head of these storages.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from evaluation.agents.contenders import as_policies
from evaluation.engine.job import fit_in_place
from hydro_env.arrays import Array
from hydro_env.case import Case, CaseLike, load_case
from hydro_env.envs.rendering import plain
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.variables import PRICE_FACTOR, PRICE_SHIFT
from policies import SDDP, SDP, Policy
from policies.core.belief import planning_codec, situation_of
from policies.model.final_value import case_final_value
from policies.values.wetness import sampled_episodes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FUTURES = 128  # that a value is the mean over
_SPAN = 0.002  # of a lake's live storage, on either side of a difference
_MOST_LEVELS, _PLOTTED_LAKES = 201, 6


@dataclass(repr=False)
class WaterValueTable:
    """`table` has a row for each `date`, `lake` and `fill`, the share of its live storage.

    A row values the water that is left when the step that begins on its date is over. The other
    lakes are then as full as this one.
    """

    case: Case
    policy: Policy
    table: pd.DataFrame

    def __repr__(self) -> str:
        return str(self.table)

    def plot(self) -> "Figure":
        """For each of the largest lakes, a line through time for each of a few storages."""
        from matplotlib import colormaps
        from matplotlib.figure import Figure

        lakes, money = self.case.lakes, self.case.market.currency or "money"
        shown = sorted(lakes, key=lambda name: -lakes[name].capacity_hm3)[:_PLOTTED_LAKES]
        figure = Figure(figsize=(10, 0.8 + 2.2 * len(shown)), layout="constrained")
        panels = figure.subplots(len(shown), squeeze=False, sharex=True)[:, 0]
        for panel, lake in zip(panels, sorted(shown, key=list(lakes).index), strict=True):
            own = self.table[self.table["lake"] == lake]
            unit = "MWh" if own["per_mwh"].notna().any() else "hm3"
            lines = own.pivot(index="date", columns="fill", values=f"per_{unit.lower()}")
            for fill in lines.columns[1 :: max(len(lines.columns) // 5, 1)]:
                colour, marker = colormaps["viridis_r"](0.1 + 0.9 * fill), "o" * (len(lines) < 8)
                panel.plot(lines[fill], color=colour, marker=marker, label=f"{fill:.0%} full")
            panel.set_title(plain(lake), loc="left")
            panel.set_ylabel(plain(f"{money} per {unit}"))
            panel.grid(alpha=0.3)
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
        return figure


def water_values(
    case: CaseLike,
    policy: Policy | str = "sddp",
    *,
    levels: int = 11,
    inflow_quantile: float | None = None,
    price_quantile: float | None = None,
    seed: int = 0,
) -> WaterValueTable:
    """The water values of `sdp` or `sddp`, which is fitted unless it has been.

    Args:
        levels: The number of storages of each lake, from empty to full.
        inflow_quantile: Take only futures whose latest inflow has about this rank in its season,
            such as 0.1 for a dry spell. By default the values are means over all futures.
        price_quantile: The same for the step's price, in a case with a price model.
    """
    case, named = load_case(case), as_policies([policy])
    (chosen,) = named.values()
    if not isinstance(chosen, SDP | SDDP):
        raise ValueError(f"water values come from sdp or sddp, not from {next(iter(named))}")
    if not 2 <= levels <= _MOST_LEVELS:
        raise ValueError(f"levels must be from 2 to {_MOST_LEVELS}, not {levels}")
    layout = Layout(case)
    _check_quantiles(layout, inflow_quantile, price_quantile)
    fit_in_place(case, named, seed)
    chosen.check_case(case)

    process = planning_codec(chosen.codec, chosen.model).case.process()
    realisations, states = sampled_episodes(process, seed)
    fills, lakes = np.linspace(0, 1, levels), len(layout.lakes)
    rivers = np.tile(layout.initial_state(), (levels, 1))
    rivers[:, :lakes] = layout.state_low[:lakes] + np.outer(fills, _live_hm3(layout))
    by_step, valuing = [], chosen.with_cuts_at(rivers) if isinstance(chosen, SDDP) else chosen
    for step, date in enumerate(chosen.codec.timeline.local_edges[:-1]):
        futures = _futures(layout, realisations, step, inflow_quantile, price_quantile)
        after = realisations[step + 1].T[futures], states[step + 1].T[futures]
        values = _values(valuing, step, rivers, *after)
        by_step.append(pd.DataFrame({"date": date, "fill": fills.repeat(lakes).round(6), **values}))
    table = pd.concat(by_step, ignore_index=True)
    table.insert(1, "lake", table.pop("lake"))
    return WaterValueTable(case, chosen, table)


def water_values_now(policy: Policy, observation: Array) -> pd.DataFrame | None:
    """A row for each lake at its observed storage, or None for a policy without water values."""
    if not isinstance(policy, SDP | SDDP):
        return None
    step, timeline, river, latest, state = situation_of(policy.codec, observation, policy._belief)
    fitted, after = policy._for_season(timeline), (latest[None], state[None])
    if not policy.case.calendar.sees_inflow:
        process = planning_codec(fitted.codec, fitted.model).case.process()
        (drawn,), (states,) = process.onward(state[:, None].repeat(_FUTURES, axis=1), step, 1)
        after = drawn.T, states.T
    return pd.DataFrame(_values(fitted, step, river[None], *after))


def _check_quantiles(layout: Layout, inflow: float | None, price: float | None) -> None:
    for name, quantile, is_random in (
        ("inflow", inflow, layout.inflows.stop > 0),
        ("price", price, _price_row(layout) >= 0),
    ):
        if quantile is not None and not 0 <= quantile <= 1:
            raise ValueError(f"{name}_quantile must be from 0 to 1, not {quantile}")
        if quantile is not None and not is_random:
            raise ValueError(f"{name}_quantile needs a case with a model of its {name}s")


def _price_row(layout: Layout) -> int:
    return max(map(layout.series_row, (PRICE_FACTOR, PRICE_SHIFT)))


def _futures(
    layout: Layout, realisations: Array, step: int, inflow: float | None, price: float | None
) -> Array:
    """Of some episodes, those nearest to the given quantiles; or all, as evenly as can be."""
    count, sees_inflow = realisations.shape[2], layout.case.calendar.sees_inflow
    inflows = realisations[step + sees_inflow, layout.inflows].sum(0)
    row = _price_row(layout)
    prices = realisations[step + 1, row] if row >= 0 else np.zeros(count)
    distance = np.zeros(count)
    order = np.lexsort([realisations[step + 1, layout.inflows].sum(0), prices])
    for values, quantile in ((inflows, inflow), (prices, price)):
        if quantile is not None:  # equal values span a range of ranks
            low, high = rankdata(values, "min") - 1, rankdata(values, "max")
            distance += (np.clip(quantile * count, low, high) - quantile * count) ** 2
    near = order[distance[order] <= np.sort(distance)[_FUTURES - 1]]
    return near[((np.arange(_FUTURES) + 0.5) * len(near) / _FUTURES).astype(int)]


def _values(
    policy: SDP | SDDP, step: int, rivers: Array, realisations: Array, states: Array
) -> dict[str, Any]:
    """The table's columns for states (n, state) after a step, in the mean of these futures."""
    layout, count = policy.codec.layout, len(states)
    lakes, live = len(layout.lakes), _live_hm3(layout)

    def worth(points: Array) -> Array:
        if step + 1 == policy.case.calendar.steps:
            return case_final_value(layout).value(points)
        futures = (np.tile(x, (len(points), 1)) for x in (realisations, states))
        return policy.worth(step, points.repeat(count, 0), *futures).reshape(-1, count).mean(1)

    per_hm3 = np.empty((len(rivers), lakes))
    for row, low in enumerate(layout.state_low[:lakes]):
        less, more, span = rivers.copy(), rivers.copy(), _SPAN * live[row]
        less[:, row] = np.clip(rivers[:, row] - span, low, low + live[row] - span)
        more[:, row] = np.clip(rivers[:, row] + span, low + span, low + live[row])
        per_hm3[:, row] = (worth(more) - worth(less)) / ((more - less)[:, row] + 1e-300)
    per_hm3 *= layout.case.market.reward_unit

    own, to_the_sea, below = np.zeros((3, *per_hm3.shape))
    for name in reversed([node for node in layout.order if node in layout.lakes]):
        row = layout.nodes[name]
        own[:, row], lake = _to_the_next_lake(policy, name, step, rivers)
        to_the_sea[:, row] = own[:, row] + (to_the_sea[:, layout.nodes[lake]] if lake else 0)
        below[:, row] = per_hm3[:, layout.nodes[lake]] if lake else 0
    return {
        "lake": list(layout.lakes) * len(rivers),
        "storage_hm3": rivers[:, :lakes].ravel(),
        "per_hm3": per_hm3.ravel(),
        "per_mwh": (per_hm3 / np.where(to_the_sea > 0, to_the_sea, np.nan)).ravel(),
        "break_even_per_mwh": ((per_hm3 - below) / np.where(own > 0, own, np.nan)).ravel(),
    }


def _to_the_next_lake(
    policy: Policy, node: str, step: int, rivers: Array
) -> tuple[Array, str | None]:
    """The MWh that one hm3 makes from a node's best outlet on, and the lake that it reaches."""
    layout, case = policy.codec.layout, policy.case
    outlets = case.outlets_from(node)
    energies = {name: _mwh_per_hm3(policy, name, step, rivers) for name in outlets}
    energy, to = np.zeros(len(rivers)), getattr(case.reaches.get(node), "to", None)
    if energies:
        best = max(energies, key=lambda name: energies[name].mean())
        energy, to = energies[best], outlets[best].to
    if to is None or to in layout.lakes:
        return energy, to
    further, lake = _to_the_next_lake(policy, to, step, rivers)
    return energy + further, lake


def _mwh_per_hm3(policy: Policy, name: str, step: int, rivers: Array) -> Array:
    """An outlet's, on the first segment of its power curve, which is the steepest."""
    layout, outlet = policy.codec.layout, policy.case.outlets[name]
    if not (turbine := outlet.turbine):
        return np.zeros(len(rivers))
    flow, power = (points[1] for points in turbine.points)
    energy = np.full(len(rivers), power / flow * 1e6 / 3600)
    if not turbine.reference_head_m:
        return energy

    def level(lake: Any) -> Array:
        curve = layout.lakes[lake].levels
        assert curve
        return np.asarray(np.interp(rivers[:, layout.nodes[lake]], *curve.points))

    if turbine.tailwater_m:
        tailwater = turbine.tailwater_m.on(policy.codec.timeline)[step]
    else:
        curve = turbine.tailwater
        tailwater = np.interp(flow, *curve.points) if curve else level(outlet.to)
    return np.asarray(energy * (level(outlet.source) - tailwater) / turbine.reference_head_m)


def _live_hm3(layout: Layout) -> Array:
    return np.array([lake.capacity_hm3 - lake.minimum_hm3 for lake in layout.lakes.values()])

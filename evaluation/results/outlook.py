"""What a plan finds: today's decision, and the futures that follow it."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from evaluation.results.metrics import Tally
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.schedule import columns
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Trace
from hydro_env.simulator.layout import REVENUE, Layout
from hydro_env.simulator.replay import Leg
from hydro_env.timeline import Timeline


@dataclass(frozen=True)
class Outlook:
    """Through the steps of all the legs of a plan.

    Attributes:
        timeline: The steps from today on.
        paths: The results (futures, steps, rows).
        bounds: Each limit's value (steps, limits).
        price, revenue: Those of the coming step, in money. A contract or a grid has no one price.
    """

    layout: Layout
    timeline: Timeline
    paths: Array
    bounds: Array
    price: float | None
    revenue: float
    releases: pd.DataFrame
    blocks: pd.DataFrame
    lakes: pd.DataFrame
    risks: pd.DataFrame

    @classmethod
    def of(
        cls,
        codec: Codec,
        legs: list[Leg],
        traces: list[Trace],
        price: float | None,
        lakes: pd.DataFrame,
    ) -> "Outlook":
        layout, first = codec.layout, legs[0]
        results = np.concatenate([trace.results for trace in traces])
        today = first.calendar.local_edges[first.numbers.start].item()
        timeline = replace(first.calendar, start=today, steps=len(results))
        bounds = np.vstack(
            [columns([x.bound for x in layout.limits], leg.calendar)[leg.numbers] for leg in legs]
        )
        likely = np.median(results[0], axis=1)
        revenue = float(likely[REVENUE]) * codec.case.market.reward_unit
        blocks, hours = _blocks(layout, likely), timeline.seconds[0] / 3600
        releases = _releases(layout, traces[0].requests[0, :, 0], likely, hours, price)
        if "revenue" in blocks:  # each block's energy has its own price
            evenly = releases["energy_mwh"] * price
            by_blocks = releases["control"].map(blocks.groupby("control")["revenue"].sum())
            releases["revenue"] += by_blocks - evenly
        risks = _risks(codec, legs, results, timeline, bounds[0])
        paths = results.transpose(2, 0, 1)
        return cls(layout, timeline, paths, bounds, price, revenue, releases, blocks, lakes, risks)


def _cost_per_mwh(case: Case, link: str) -> float:
    return case.energy_costs.get(link, 0.0) * case.market.reward_unit


def _releases(
    layout: Layout, requests: Array, likely: Array, hours: float, price: float | None
) -> pd.DataFrame:
    """Today's requests, which are alike in every future, and their `likely` results."""
    names, case = layout.flow_controls, layout.case
    is_target = np.isin(names, list(layout.target_outlets))
    has_machine = [
        name in case.pumps or bool(getattr(case.links[name], "turbine", None)) for name in names
    ]

    def each(quantity: str) -> Array:
        rows = layout.rows.get(quantity, {})
        return np.array([likely[rows[name]] if name in rows else np.nan for name in names])

    energy = np.where(has_machine, each("energy_mwh"), np.nan)
    table = {
        "control": names,
        "release_m3s": np.where(is_target, np.nan, requests[: len(names)]),
        "target_hm3": np.where(is_target, requests[: len(names)], np.nan),
        "likely_flow_m3s": each("flow_m3s"),
        "units": each("units"),
        "power_mw": energy / hours,
        "energy_mwh": energy,
        "revenue": energy * (np.nan if price is None else price)
        - np.abs(energy) * [_cost_per_mwh(case, name) for name in names]
        - np.nan_to_num(each("start_cost")),
    }
    return pd.DataFrame(table)


def _blocks(layout: Layout, likely: Array) -> pd.DataFrame:
    """How each machine runs in each block of the coming step's hours, if the step has any."""
    case, rows = layout.case, []
    machines = [name for name, outlet in case.outlets.items() if outlet.turbine] + [*case.pumps]
    for name, block in product(machines, layout.block_names):
        hours = likely[layout.rows["block_hours"][block]]
        flow, energy = (
            likely[layout.rows[f"block_{x}"][f"{name}.{block}"]] for x in ("flow_m3s", "energy_mwh")
        )
        row = {
            "control": name,
            "block": block,
            "hours": hours,
            "flow_m3s": flow,
            "power_mw": energy / hours,
        }
        if not case.grid and not case.market.contract:
            price = likely[layout.rows["block_price_per_mwh"][block]]
            cost = abs(energy) * _cost_per_mwh(case, name)
            row |= {"price": price, "revenue": energy * price - cost}
        rows.append(row)
    return pd.DataFrame(rows)


def _risks(
    codec: Codec, legs: list[Leg], results: Array, timeline: Timeline, bounds: Array
) -> pd.DataFrame:
    """A row for each limit, the likeliest to be broken first.

    `mean_hm3` is the sum of the excess over all steps, as a mean of all futures. The steps broken
    and the largest excess, which is in the limit's `unit`, are means of the futures that break it.
    """
    layout, by_step = codec.layout, iter(results)
    excess, to_hm3, is_short = [], [], []
    for leg in legs:
        tally = Tally(codec, leg.calendar, results.shape[2])
        to_hm3.append(codec.simulator(leg.calendar).tables.limits["to_hm3"][leg.numbers])
        for step in leg.numbers:
            tally.add(step, next(by_step))
            totals = tally.columns()
            excess.append([totals[f"violation_hm3:{limit.name}"] for limit in layout.limits])
            is_short.append(totals.get("shortfall_mwh", np.nan) > 0)
            tally.restart()
    rows = []

    def risk(name: str, is_broken: Array) -> dict[str, object]:
        ever = is_broken.any(0)
        if not ever.any():
            return {"limit": name, "chance": 0.0}
        earliest, steps = timeline.local_edges[is_broken.any(1).argmax()], is_broken.sum(0)[ever]
        return {
            "limit": name,
            "chance": ever.mean(),
            "earliest": earliest,
            "steps_broken": steps.mean(),
        }

    for index, limit in enumerate(layout.limits):
        volumes = np.array([step[index] for step in excess])
        largest = (volumes / np.vstack(to_hm3)[:, [index]]).max(0)
        own = {
            "mean_hm3": volumes.sum(0).mean(),
            "bound": bounds[index],
            "unit": "hm3" if limit.on_storage or limit.on_volume else "m3/s",
            "largest_excess": largest[largest > 0].mean() if largest.any() else np.nan,
        }
        rows.append(risk(limit.name, volumes > 0) | own)
    if codec.case.market.contract or codec.case.grid:
        rows.append(risk("energy shortfall", np.array(is_short)) | {"unit": ""})
    names = [
        "limit",
        "chance",
        "mean_hm3",
        "bound",
        "unit",
        "earliest",
        "steps_broken",
        "largest_excess",
    ]
    return pd.DataFrame(rows, columns=names).sort_values(["chance", "mean_hm3"], ascending=False)

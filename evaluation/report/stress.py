"""The report of a stress test: maps of where each policy fails, and of what it loses."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from evaluation.report.page import Page, panels
from evaluation.report.text import decimals_for, estimates, number
from evaluation.results.workflows import StressResult
from hydro_env.envs.rendering import plain

_LABELS = {
    "scale": "factor on inflows",
    "shift_days": "delay of seasons, days",
    "demand": "factor on demands",
    "initial_fill": "starting fill",
}
_TITLES = {
    "failure_probability": "Failed episodes, %",
    "episode_rate": "Episodes that break it, %",
    "change": "Change in the mean score",
}
_FRAMES = {"fails": "-", "undecided": ":"}
_MOST_LIMITS, _MOST_ACROSS, _ROW_INCHES = 6, 3, 0.42


def stress_page(result: StressResult) -> Page:
    page = Page(f"Stress test on {result.case.name}", stress_verdict(result))
    page.box("Read first", result.told.cautions)
    page.figure(
        failure_map(result),
        f"The % of episodes that {_failing(result)}. A solid frame marks a cell where that is "
        f"surely above {_risk(result)}, and a dotted one where the 95% interval leaves it open.",
    )
    page.figure(
        _map(result, result.summary, "change"),
        "The change in the mean score from the case as it stands, on the same seeds.",
    )
    rates = result.violations.groupby("limit")["episode_rate"].mean()
    for limit in rates[rates > 0].nlargest(_MOST_LIMITS).index if len(rates) > 1 else ():
        page.heading(limit)
        rows = result.violations[result.violations["limit"] == limit]
        page.figure(_map(result, rows, "episode_rate"), f"The % of episodes that break {limit}.")
    page.heading("Every cell")
    page.table(stress_table(result), "With 95% intervals. No policy is fitted again for a cell.")
    page.text(*(note for note in result.notes if note not in result.told.cautions))
    return page


def _failing(result: StressResult) -> str:
    counted, case = " or ".join(result.settings["limits"]), result.case
    owed = " or miss the load" if case.grid else " or the contract" * bool(case.market.contract)
    return f"break {counted or f'a limit{owed}'}"


def _risk(result: StressResult) -> str:
    return f"{100 * result.settings['risk']:g}%"


def stress_verdict(result: StressResult) -> str:
    sentences = [f"A policy fails where over {_risk(result)} of episodes {_failing(result)}."]
    for name, rows in result.summary.groupby("policy", sort=False):
        count, worst = rows["standing"].value_counts(), rows.loc[rows["mean"].idxmin()]
        undecided = f", with {count['undecided']} undecided" if "undecided" in count else ""
        where = " and ".join(f"{axis} {worst[axis]:g}" for axis in result.axes)
        sentences.append(
            f"{name} fails in {count.get('fails', 0)} of {len(rows)} cells{undecided}, and scores "
            f"least with {where}."
        )
    return " ".join(sentences)


def stress_table(result: StressResult) -> pd.DataFrame:
    rows = pd.concat(own for _, own in result.summary.groupby("policy", sort=False))
    decimals = decimals_for(rows["ci_high"] - rows["mean"])
    failures = ["failure_probability", "failure_low", "failure_high"]
    return rows[["policy"]].assign(
        **{axis: rows[axis].map("{:g}".format) for axis in result.axes},
        score=estimates(rows, decimals),
        change=estimates(rows, decimals, ("change", "change_low", "change_high")),
        **{"% failed": estimates(100 * rows[failures], 0, failures)},
        standing=rows["standing"],
    )


def failure_map(result: StressResult) -> Figure:
    return _map(result, result.summary, "failure_probability")


def _map(result: StressResult, rows: pd.DataFrame, column: str) -> Figure:
    """The longest axis runs across and the next one up, with a panel for each of all the rest."""
    keys = sorted(result.axes, key=lambda axis: -len(result.axes[axis]))
    across, (up, *others) = keys[0], [*(x for x in keys[1:] if len(result.axes[x]) > 1), "policy"]
    ticks = result.axes | {"policy": list(result.summary["policy"].unique())[::-1]}
    groups = list(rows.groupby(others[::-1], sort=False)) if others else [((), rows)]
    columns = min(len(groups), _MOST_ACROSS if len(ticks[across]) < 7 else 1)
    figure, grid = panels(-(-len(groups) // columns), columns, 1.2 + _ROW_INCHES * len(ticks[up]))
    is_share, reach = column != "change", rows[column].abs().max() or 1.0
    colours: dict[str, Any] = {"cmap": "OrRd" if is_share else "RdBu"}
    # Beyond these shades, black figures could not be read.
    colours["norm"] = Normalize(0, 1.5) if is_share else Normalize(-1.6 * reach, 1.6 * reach)
    for axes in grid.flat[len(groups) :]:
        axes.set_visible(False)
    for axes, (key, own) in zip(grid.flat, groups, strict=False):
        shades = np.full((len(ticks[up]), len(ticks[across])), np.nan)
        for row in own.to_dict("records"):
            x, y = ticks[across].index(row[across]), ticks[up].index(row[up])
            shades[y, x] = value = row[column]
            text = _percent(value) if is_share else number(value, decimals_for(reach / 3))
            axes.text(x, y, text, ha="center", va="center", fontsize=9)
            if is_share and (style := _FRAMES.get(row.get("standing"))):
                axes.add_patch(Rectangle((x - 0.44, y - 0.42), 0.88, 0.84, fill=False, ls=style))
        axes.imshow(shades, origin="lower", aspect="auto", **colours)
        for axis, name in ((axes.xaxis, across), (axes.yaxis, up)):
            labels = [plain(x) if name == "policy" else f"{x:g}" for x in ticks[name]]
            axis.set_ticks(range(len(labels)), labels)
        named = zip(others[::-1], key, strict=True)
        title = ", ".join(x if name == "policy" else f"{name} {x:g}" for name, x in named)
        axes.set_title(plain(title), fontsize=10)
        axes.grid(False)
    figure.suptitle(_TITLES[column], fontsize=11)
    figure.supxlabel(_LABELS[across], fontsize=9)
    figure.supylabel(_LABELS.get(up, ""), fontsize=9)
    return figure


def _percent(share: float) -> str:
    return "<1" if 0 < share < 0.005 else f"{100 * share:.0f}"

"""The leaderboard's tables and picture, from each case's `summary` of standings."""

import math

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evaluation.report.experiment import literal, markdown_list, markdown_table, rough
from evaluation.report.page import Page, colour, decimals_for, interval, number, panels
from evaluation.results.certificate import GAPS
from hydro_env.envs.rendering import plain

CAPTION = (
    "How far each policy is behind the leader, as a share of the leader's score, with its 95% "
    "interval. The leading group is orange. The scale is linear up to 1%, and logarithmic beyond."
)
_COLUMNS = 3


def standings_table(summary: pd.DataFrame) -> pd.DataFrame:
    """As text."""
    decimals = decimals_for(summary["ci_high"] - summary["mean"])
    finer = min(decimals_for(summary["behind_high"] - summary["behind"]), decimals + 2)

    def with_interval(columns: list[str], places: int) -> list[str]:
        return [
            "-" if pd.isna(mean) else f"{number(mean, places)} ({interval(low, high, places)})"
            for mean, low, high in summary.reindex(columns=columns).to_numpy(float).tolist()
        ]

    ranks = summary["rank"].astype("string").fillna("-") + summary["among_best"].map(
        {True: "*", False: ""}
    )
    table = pd.DataFrame({"rank": ranks, "policy": summary["policy"]})
    table["mean score"] = with_interval(["mean", "ci_low", "ci_high"], decimals)
    table["behind the leader"] = with_interval(["behind", "behind_low", "behind_high"], finer)
    table.loc[summary["rank"].fillna(0) == 1, "behind the leader"] = "-"
    if "gap_to_optimum" in summary:
        gaps = list(GAPS)
        table["gap to the certificate"] = with_interval(gaps, finer)
        table.loc[summary["rank"].isna(), "gap to the certificate"] = "-"
    table["failed steps"] = (1 - summary["reliability"]).map("{:.1%}".format)
    table["fits"] = summary["fits"].astype(str)
    for column, title in {"fit_seconds": "fitting, s", "decision_ms": "decision, ms"}.items():
        table[title] = summary.reindex(columns=[column])[column].map(rough)
    return table.assign(commit=summary["commit"].fillna("-"))


def standings_markdown(case: str, summary: pd.DataFrame, notes: list[str]) -> str:
    blocks = [f"## {literal(case)}", literal(notes[0])]
    if len(summary):
        blocks += [markdown_table(standings_table(summary)), markdown_list(notes[1:])]
    return "\n\n".join(filter(None, blocks)) + "\n"


def standings_figure(summaries: dict[str, pd.DataFrame]) -> Figure:
    """A panel for each case."""
    columns, tallest = min(len(summaries), _COLUMNS), max(map(len, summaries.values()))
    figure, grid = panels(math.ceil(len(summaries) / columns), columns, 1.1 + 0.2 * tallest)
    for axes, (case, summary) in zip(grid.flat, summaries.items(), strict=False):
        _draw_case(axes, summary.dropna(subset="rank"))
        axes.set_title(plain(case), fontsize=11)
    for axes in grid.flat[len(summaries) :]:
        axes.set_visible(False)
    return figure


def _draw_case(axes: Axes, ranked: pd.DataFrame) -> None:
    for place, row in enumerate(ranked.itertuples()):
        percent = 100 / (abs(ranked["mean"].iloc[0]) or 1.0)
        shade = colour(1 if row.among_best else 0)
        axes.plot([percent * row.behind_low, percent * row.behind_high], [place] * 2, color=shade)
        axes.plot(percent * row.behind, place, "o", color=shade, markersize=4)
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(ranked)), map(plain, ranked["policy"]), fontsize=9)
    axes.set(xlabel="behind the leader, %", ylim=(len(ranked) - 0.4, -0.6))
    axes.set_xlim(min(axes.get_xlim()[0], -0.2), max(axes.get_xlim()[1], 1))


def standings_page(case: str, verdict: str, summary: pd.DataFrame, notes: list[str]) -> Page:
    page = Page(f"The leaderboard of {case}", verdict)
    page.table(
        standings_table(summary),
        "Brackets hold 95% intervals. A star marks the leading group: those that cannot be ruled "
        "out as the best, once all the comparisons are allowed for. The rows with a commit are "
        "stored results.",
    )
    page.figure(standings_figure({case: summary}), CAPTION)
    page.text(*notes)
    return page

"""The reports of many runs: an experiment, with its sweeps and trade-offs, and the leaderboard."""

import math
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evaluation.report.charts import Chart, colour, escaped, line_style, rounded
from evaluation.report.page import Page, panels
from evaluation.report.text import (
    decimals_for,
    estimates,
    intervals,
    markdown_section,
    numbers,
    risk_shares,
)
from evaluation.results.certificate import GAPS
from evaluation.results.workflows import Experiment
from hydro_env.envs.rendering import plain

STANDINGS_CAPTION = (
    "How far each policy is behind the leader, as a share of the leader's score, with its 95% "
    "interval. Leading policies are orange, undecided ones blue, and those behind grey. The dashed "
    "line is the margin. The scale is linear up to 1%, and logarithmic beyond."
)
_SHADES = {"leading": colour(1), "undecided": colour(0), "behind": "#808080"}
_CASES_IN_A_ROW = 3
_DIGITS = 7  # so that close scores stay apart when the reader zooms in
_GAP_TITLES = {
    "gap_to_oracle": "gap to oracle",
    "gap_to_bound": "to its bound",
    "gap_to_optimum": "to the best without foresight",
    "gap_to_mean_bound": "to SDDP's bound",
}
_TIMES = {"fit_seconds": "fitting, s", "decision_ms": "decision, ms"}


def experiment_page(result: Experiment) -> Page:
    ran = result.summary["mean"].notna()
    page = Page(
        result.name, f"{ran.sum()} of {len(ran)} runs of a policy have a score; higher is better."
    )
    names = result.summary["policy"][ran].unique().tolist()
    # The floor lies so far below the others that it would squeeze them together.
    page.switches(names, [name for name in names if name != "random"] or names)
    for case, rows in result.summary.groupby("case", sort=False):
        page.heading(case)
        page.box("Read with care", result.cautions[case])
        scored = rows.dropna(subset="mean")
        if len(scored):
            page.table(board(rows, result.swept), result.inflows[case])
        page.text(*remarks(result, case, rows))
        for key in result.swept:
            if scored[key].notna().any():
                caption = f"Mean scores by {key}, with 95% intervals."
                page.chart(_sweep(scored, key, result.swept, names), caption)
        if len(scored):
            _add_trade_offs(page, scored, result.swept, names)
    return page


def markdown(result: Experiment) -> str:
    sections = []
    for case, rows in result.summary.groupby("case", sort=False):
        table = board(rows, result.swept) if rows["mean"].notna().any() else None
        notes = [*result.cautions[case], *remarks(result, case, rows)]
        sections.append(markdown_section(case, result.inflows[case], table, notes))
    return "\n".join(sections)


def board(rows: pd.DataFrame, swept: list[str]) -> pd.DataFrame:
    """One case's policies that ran, as text."""
    rows = rows.dropna(subset="mean").dropna(axis=1, how="all")
    # Figures get the digits that their intervals warrant. A paired gap is known more closely.
    half_widths = rows.get("ci_high", rows["mean"]) - rows["mean"]
    gap_half_widths = rows.get("gap_ci_high", half_widths) - rows.get("gap_to_oracle", 0)
    decimals = decimals_for(half_widths)
    finer = min(decimals_for(gap_half_widths), decimals + 1)
    table = rows.filter(["policy", *swept]).map(_label)
    if "standing" in rows:
        table["standing"] = rows["standing"].fillna("-")
    table["mean"] = numbers(rows["mean"], decimals)
    if "ci_low" in rows:
        table["95% interval"] = intervals(rows, decimals)
    for column, gaps in rows.filter(_GAP_TITLES).items():
        table[_GAP_TITLES[column]] = numbers(gaps, finer)
    table["failed steps"] = _failed_steps(rows)
    return table.assign(**risk_shares(rows)).join(_times(rows))


def _label(value: Any) -> str:
    return "-" if pd.isna(value) else f"{value:.12g}" if isinstance(value, float) else str(value)


def _failed_steps(rows: pd.DataFrame) -> pd.Series:
    return (1 - rows["reliability"]).map("{:.1%}".format)


def _times(rows: pd.DataFrame) -> pd.DataFrame:
    def to_two_digits(time: float) -> str:
        return "-" if pd.isna(time) else "<0.01" if time < 0.01 else f"{float(f'{time:.2g}'):,g}"

    return rows.filter(_TIMES).map(to_two_digits).rename(columns=_TIMES)


def remarks(result: Experiment, case: str, rows: pd.DataFrame) -> list[str]:
    """Why policies have no score on a case, and what else its reader should know."""
    absent = rows.dropna(subset="reason").drop_duplicates(["policy", "reason"])
    reasons = [f"{row.policy}: {row.reason.rstrip('.')}." for row in absent.itertuples()]
    return reasons + result.remarks[case]


def _run_name(policy: str, values: dict[str, Any]) -> str:
    given = {key.removeprefix(f"{policy}."): v for key, v in values.items() if pd.notna(v)}
    swept = [f"{key}={_label(value)}" for key, value in given.items()]
    return escaped(" ".join([policy, *swept]))


def _sweep(rows: pd.DataFrame, key: str, swept: list[str], names: list[str]) -> Chart:
    """A line for each policy and each value of the other keys, with its name at its end."""
    chart, is_numeric = Chart.of_points(key, "mean score"), rows[key].dtype.kind in "if"
    rows = rows.sort_values(key, kind="stable") if is_numeric else rows
    chart.layout["xaxis"]["type"] = "linear" if is_numeric else "category"
    others = [other for other in swept if other != key]

    def positions(values: pd.Series) -> list[Any]:
        return list(values.tolist() if is_numeric else values.map(_label).map(escaped))

    for (policy, *values), own in rows.groupby(["policy", *others], sort=False, dropna=False):
        name, index = _run_name(policy, dict(zip(others, values, strict=True))), names.index(policy)
        trace = {"name": name, "meta": policy, "marker": {"color": colour(index)}}
        if own[key].isna().all():  # a policy that this key does not change
            x = positions(rows[key].dropna().drop_duplicates())
            trace |= {"y": rounded([own["mean"].iloc[0]] * len(x), _DIGITS), "mode": "lines"}
            trace["line"] = line_style(index) | {"dash": "dash"}
        else:
            x = positions(own[key])
            above, below = own["ci_high"] - own["mean"], own["mean"] - own["ci_low"]
            trace |= {"y": rounded(own["mean"], _DIGITS), "mode": "lines+markers"}
            trace["error_y"] = {"array": rounded(above), "arrayminus": rounded(below)}
            trace["line"] = line_style(index)
        chart.data.append(trace | {"x": x, "labels": [""] * (len(x) - 1) + [name]})
    return chart


def _add_trade_offs(page: Page, rows: pd.DataFrame, swept: list[str], names: list[str]) -> None:
    columns = {
        "mean of the worst episodes": rows["cvar"],
        "mean score": rows["mean"],
        "reliability, %": 100 * rows["reliability"],
        "energy, GWh": rows["energy_mwh"] / 1e3,
    }
    rows = rows.assign(
        label=[_run_name(r["policy"], r[swept].to_dict()) for _, r in rows.iterrows()]
    )
    for x, y in (list(columns)[:2], list(columns)[2:]):
        chart = Chart.of_points(x, y)
        for policy, own in rows.groupby("policy", sort=False):
            labels = own["label"].tolist()
            chart.data.append(
                {
                    "x": rounded(columns[x][own.index], _DIGITS),
                    "y": rounded(columns[y][own.index], _DIGITS),
                    "mode": "markers",
                    "marker": {"color": colour(names.index(policy)), "size": 9},
                    "meta": policy,
                    "labels": labels,
                    "text": labels,
                    "hovertemplate": f"%{{text}}<br>{x}: %{{x}}<br>{y}: %{{y}}<extra></extra>",
                }
            )
        page.chart(chart, "A trade-off. Each point is one run; up and to the right is better.")


def standings_page(case: str, verdict: str, summary: pd.DataFrame, notes: list[str]) -> Page:
    page = Page(f"The leaderboard of {case}", verdict)
    page.table(
        standings_table(summary),
        "Brackets hold 95% intervals. A policy is leading if it is shown to be within the margin "
        "of the best, and behind if it is shown to be beyond it. The rows with a commit are stored "
        "results.",
    )
    page.figure(standings_figure({case: summary}), STANDINGS_CAPTION)
    page.text(*notes)
    return page


def standings_markdown(case: str, summary: pd.DataFrame, notes: list[str]) -> str:
    table = standings_table(summary) if len(summary) else None
    return markdown_section(case, notes[0], table, notes[1:])


def standings_table(summary: pd.DataFrame) -> pd.DataFrame:
    """One case's leaderboard, as text."""
    decimals = decimals_for(summary["ci_high"] - summary["mean"])
    finer = min(decimals_for(summary["behind_high"] - summary["behind"]), decimals + 2)
    table = pd.DataFrame({"rank": summary["rank"].astype("string").fillna("-")})
    table["policy"], table["standing"] = summary["policy"], summary["standing"].fillna("-")
    table["mean score"] = estimates(summary, decimals)
    table["behind the leader"] = estimates(summary, finer, ["behind", "behind_low", "behind_high"])
    table.loc[summary["rank"].fillna(0) == 1, "behind the leader"] = "-"
    if "gap_to_optimum" in summary:
        table["gap to the certificate"] = estimates(summary, finer, GAPS)
        table.loc[summary["rank"].isna(), "gap to the certificate"] = "-"
    table["failed steps"] = _failed_steps(summary)
    table["fits"] = summary["fits"].astype(str)
    return table.join(_times(summary)).assign(commit=summary["commit"].fillna("-"))


def standings_figure(summaries: dict[str, pd.DataFrame]) -> Figure:
    """A panel for each case."""
    columns, tallest = min(len(summaries), _CASES_IN_A_ROW), max(map(len, summaries.values()))
    figure, grid = panels(math.ceil(len(summaries) / columns), columns, 1.1 + 0.2 * tallest)
    for axes, (case, summary) in zip(grid.flat, summaries.items(), strict=False):
        _draw_standings(axes, summary.dropna(subset="rank"))
        axes.set_title(plain(case), fontsize=11)
    for axes in grid.flat[len(summaries) :]:
        axes.set_visible(False)
    return figure


def _draw_standings(axes: Axes, ranked: pd.DataFrame) -> None:
    for place, row in enumerate(ranked.itertuples()):
        percent, shade = 100 / (abs(ranked["mean"].iloc[0]) or 1.0), _SHADES[row.standing]
        if not place:
            axes.axvline(percent * row.margin, color="black", linestyle="--", linewidth=0.6)
        axes.plot([percent * row.behind_low, percent * row.behind_high], [place] * 2, color=shade)
        axes.plot(percent * row.behind, place, "o", color=shade, markersize=4)
    axes.set_xscale("symlog", linthresh=1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(ranked)), map(plain, ranked["policy"]), fontsize=9)
    axes.set(xlabel="behind the leader, %", ylim=(len(ranked) - 0.4, -0.6))
    axes.set_xlim(min(axes.get_xlim()[0], -0.2), max(axes.get_xlim()[1], 1))

"""The report of an assessment: a learner's curves against the baselines, and its stress tests."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evaluation.report.page import Page, colour, decimals_for, interval, number, panels
from evaluation.results.workflows import AssessmentResult
from hydro_env.envs.rendering import plain


def wide(table: pd.DataFrame, key: str) -> pd.DataFrame:
    """Means with their intervals, in a column for each kind of inflows."""
    decimals = decimals_for(table["ci_high"] - table["mean"])
    cells = [
        f"{number(row.mean, decimals)} ({interval(row.ci_low, row.ci_high, decimals)})"
        for row in table.itertuples()
    ]
    pivoted = table.assign(cell=cells).pivot_table("cell", "inflows", key, "first", sort=False)
    return pivoted.rename_axis(index=" inflows").reset_index()


def verdict(result: AssessmentResult) -> str:
    rows = result.differences.query("inflows == 'model'")
    parts = {
        "beats": rows[rows["ci_low"] > 0],
        "cannot be told from": rows[~(rows["ci_low"] > 0) & ~(rows["ci_high"] < 0)],
        "is behind": rows[rows["ci_high"] < 0],
    }
    said = "; it ".join(
        f"{verb} {', '.join(own['other'])}" for verb, own in parts.items() if len(own)
    )
    return f"Over {len(result.learners)} training seeds, {result.name} {said}."


def assessment_page(result: AssessmentResult) -> Page:
    page = Page(f"{result.name} on {result.case.name}", verdict(result))
    page.figure(
        _curves(result),
        "Each seed's learning curve, and the baselines on the same episodes, which are not scored.",
    )
    page.table(
        wide(result.differences, "other"),
        f"{result.name} less each baseline, on the same inflows. The 95% intervals cover both the "
        "training seeds and the episodes.",
    )
    page.table(
        wide(result.summary, "policy"),
        "Mean scores. Wet and dry inflows are 25% off the model's, and early and late ones two "
        "weeks. No policy is refitted for them.",
    )
    page.text(*result.notes)
    return page


def _curves(result: AssessmentResult) -> Figure:
    figure, ((axes,),) = panels(1, 1, 3.6)
    curves = result.curves.reindex(columns=["policy", "training_seed", "steps", "score"])
    lines = curves[curves["steps"].isna()].sort_values("score", ascending=False)
    for index, (_, own) in enumerate(curves.groupby("training_seed")):
        label = None if index else plain(result.name)
        axes.plot(own["steps"], own["score"], color=colour(0), label=label)
    for index, row in enumerate(lines.itertuples(), 1):
        axes.axhline(row.score, linestyle="--", color=colour(index), label=plain(row.policy))
    # The untrained start would flatten everything else.
    low, high = min(lines["score"].min(), np.quantile(curves["score"], 0.2)), curves["score"].max()
    if high > low:
        axes.set_ylim(low - 0.3 * (high - low), high + 0.05 * (high - low))
    axes.set(xlabel="steps of training", ylabel="mean score")
    axes.legend(loc="lower right", ncols=5)
    return figure

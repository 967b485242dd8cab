"""The reports of a learner's assessment, and of a contract's design."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evaluation.report.charts import colour
from evaluation.report.comparison import ranking
from evaluation.report.page import Page, panels
from evaluation.report.text import decimals_for, estimates, pivoted
from evaluation.report.verdict import verdict
from evaluation.results.workflows import AssessmentResult, ContractResult
from hydro_env.envs.rendering import plain


def assessment_page(result: AssessmentResult) -> Page:
    page = Page(f"{result.name} on {result.case.name}", assessment_verdict(result))
    if "steps" in result.curves:  # a user's agent comes without its curve
        page.figure(
            _curves(result),
            "Each seed's learning curve, and the baselines on the same episodes, which are not "
            "scored.",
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


def assessment_verdict(result: AssessmentResult) -> str:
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


def wide(table: pd.DataFrame, key: str) -> pd.DataFrame:
    """Means with their intervals, in a row for each kind of inflows."""
    decimals = decimals_for(table["ci_high"] - table["mean"])
    return pivoted(table, estimates(table, decimals), "inflows", key)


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


def contract_page(design: ContractResult) -> Page:
    result = design.comparison
    page = Page(
        f"Firm power for {result.case.name}", f"Each under its best contract, {verdict(result)}"
    )
    page.text(
        f"{result.inflows} The contracts were chosen on {result.settings['search_episodes']} "
        f"other episodes, by the method {result.settings['method']!r}.",
        *result.notes,
    )
    page.table(contract_ranking(design), "The oracle's firm power is the mean of its choices.")
    page.figure(*contract_figure(design))
    return page


def contract_ranking(design: ContractResult) -> pd.DataFrame:
    table = ranking(design.comparison)
    table.insert(1, "firm MW", table["policy"].map(design.firm_mw))
    return table


def contract_figure(design: ContractResult) -> tuple[Figure, str]:
    figure, (grid,) = panels(1, 3, sharex=True)
    episodes = design.comparison.episodes
    for index, name in enumerate(design.firm_mw):
        own = design.trials[design.trials["policy"] == name].sort_values("firm_mw")
        style = {"color": colour(index), "markersize": 3, "label": plain(name)}
        if own.empty:
            own = episodes[episodes["policy"] == name]
            grid[0].plot(own["firm_mw"], own["score"], ".", alpha=0.4, **style)
            continue
        for axes, column in zip(grid, ("mean", "cvar", "reliability"), strict=True):
            axes.plot(own["firm_mw"], own[column], "o-", linewidth=1, **style)
            axes.axvline(design.firm_mw[name], color=colour(index), linestyle=":", linewidth=1)
    for axes, title in zip(grid, ("Mean score", "CVaR 10%", "Reliability"), strict=True):
        axes.set(xlabel="firm power, MW", title=title)
    grid[0].legend(fontsize=8)
    return figure, (
        "Revenue and risk on the search's episodes, with the policy refitted for each contract. "
        "Dotted lines mark the choices. The oracle has a dot for each scored episode."
    )

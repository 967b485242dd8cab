"""The figure of a comparison's scores, and of their differences from the best."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evaluation.report.fans import quantiles
from evaluation.report.page import colour, decimals_for, number, panels
from evaluation.results.comparison import ComparisonResult
from evaluation.results.tables import by_policy, comparable_scores, weighted_means
from hydro_env.envs.rendering import plain

_MOST_DOTS = 500


def contenders(result: ComparisonResult) -> list[str]:
    """The policies without foresight, best first; or all, if there are only yardsticks."""
    names = result.summary["policy"].tolist()
    return [name for name in names if name not in result.yardsticks] or names


def score_decimals(result: ComparisonResult) -> int:
    """Enough decimals to show the intervals of the scores, and those of their differences."""
    tables = [table for table in (result.summary, result.differences) if len(table)]
    return max(decimals_for(table["ci_high"] - table["mean"]) for table in tables)


def scores_figure(result: ComparisonResult) -> Figure:
    names = result.summary["policy"].tolist()
    figure, ((left, right),) = panels(1, 2, 0.9 + 0.36 * len(names), sharey=True)
    best = contenders(result)[0]
    paired = result.differences.set_index(["policy", "other"])
    groups = by_policy(result.episodes)
    for index, name in enumerate(names):
        scores, weights = comparable_scores(groups[name]), groups[name]["weight"].to_numpy()
        dots, areas = scores[:_MOST_DOTS], 5 * weights[:_MOST_DOTS] / weights[:_MOST_DOTS].mean()
        offsets = np.random.default_rng(0).uniform(-0.25, 0.25, len(dots))
        left.scatter(dots, index + offsets, areas, color=colour(index), alpha=0.45, linewidths=0.3)
        box = quantiles(scores, [0, 0.25, 0.5, 0.75, 1], weights if np.ptp(weights) else None)
        left.bxp(
            [dict(zip(("whislo", "q1", "med", "q3", "whishi"), box, strict=True))],
            positions=[index],
            orientation="horizontal",
            widths=0.6,
            showfliers=False,
            medianprops={"color": "black"},
            manage_ticks=False,
        )
        if name != best:
            mean, low, high = paired.loc[(name, best), ["mean", "ci_low", "ci_high"]]
            right.plot([low, high], [index, index], color=colour(index), linewidth=2.5)
            right.plot(mean, index, "o", color=colour(index))
    right.axvline(0, color="black", linewidth=0.8)
    left.set(xlabel="score", ylim=(len(names) - 0.5, -0.5))
    left.set_yticks(range(len(names)), map(plain, names), fontsize=10)
    right.set_xlabel(f"score less that of {plain(best)}")
    _leave_out_stragglers(left, right, result, best)
    return figure


def _leave_out_stragglers(left: Axes, right: Axes, result: ComparisonResult, best: str) -> None:
    """A policy far behind would squeeze the others together, so it gets a label at the edge."""
    episodes = result.episodes.assign(score=comparable_scores(result.episodes))
    means = result.summary.set_index("policy")["mean"]
    drawn_means = weighted_means(episodes, ["score"])["score"][means.index]
    squares = (episodes["score"] - drawn_means[best]) ** 2
    spread = weighted_means(episodes.assign(score=squares), ["score"])["score"][best] ** 0.5
    leads = means - means[best]
    is_near = -leads <= 3 * max(spread, leads.max())
    if is_near.all() or is_near.sum() < 2:
        return
    near, stragglers = means.index[is_near], np.flatnonzero(~is_near).tolist()
    paired = result.differences.query("other == @best").set_index("policy").reindex(near)

    def zoom(axes: Axes, low: float, high: float, labelled: pd.Series) -> None:
        if high > low:
            axes.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            for row in stragglers:
                label = f"← mean {number(labelled.iloc[row])}"
                axes.text(low, row, label, va="center", size=8, backgroundcolor="white")

    scores = episodes.groupby("policy")["score"]
    zoom(left, scores.min()[near].min(), scores.max()[near].max(), drawn_means)
    zoom(right, min(paired["ci_low"].min(), 0), max(paired["ci_high"].max(), 0), leads)

"""The report of a comparison: the result first, then how each policy came by it."""

from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evaluation.report.charts import colour
from evaluation.report.episodes import add_blocks, add_contrasts, add_courses, add_replay, add_run
from evaluation.report.page import Page, panels
from evaluation.report.text import intervals, number, numbers, pivoted, risk_shares
from evaluation.report.verdict import (
    certificate_in_words,
    contenders,
    is_certified,
    score_decimals,
    verdict,
)
from evaluation.results.comparison import ComparisonResult
from evaluation.results.scores import by_policy, comparable_scores, weighted_means
from evaluation.statistics.intervals import quantiles
from hydro_env.envs.rendering import draw_river, plain
from hydro_env.simulator.layout import REWARD_PARTS, Layout

_MOST_DRAWN_NODES, _MOST_DOTS = 60, 500
_LEADERS_SHOWN = 3  # at first, as more bands would hide each other
_FORESIGHT_COLOUR = "#c9c9c9"
_CEILINGS = {
    "gap_to_optimum": "gap to best without foresight",
    "gap_to_mean_bound": "gap to SDDP's bound",
}
_PHYSICAL = {
    "spill_hm3": "spill, hm³",
    "flood_hm3": "peak above capacity, hm³",
    "flood_probability": "flood probability",
    "shortage_probability": "shortage probability",
    "reliability": "reliability",
    "resilience": "resilience",
    "vulnerability": "vulnerability",
}
_COSTS = {
    "fit_seconds": "fitting, s",
    "decision_ms": "decision, ms",
    "gap_to_bound": "gap to the proven bound",
}


def comparison_page(result: ComparisonResult) -> Page:
    layout = Layout(result.case)
    page = Page(f"Operating policies on {result.case.name}", verdict(result))
    at_first = contenders(result)[:_LEADERS_SHOWN] + result.yardsticks
    page.switches(result.summary["policy"].tolist(), at_first)
    _add_result(page, result)
    if is_certified(result):
        _add_certificate(page, result)
    if result.is_continuous:
        add_run(page, result, layout)
    if result.replay:
        add_replay(page, result, result.replay)
    add_contrasts(page, result, layout)
    add_courses(page, result, layout)
    if layout.block_names:
        add_blocks(page, result, layout)
    _add_details(page, result)
    _add_river(page, layout)
    return page


def _add_result(page: Page, result: ComparisonResult) -> None:
    """The first screen, with all that a reader must know to trust it, and the other notes."""
    case, episode = result.case, "year" if result.is_continuous else "episode"
    unit = f"in {case.market.score_unit}" if case.market.score_unit else "rewards"
    page.text(f"{result.inflows} Scores are {unit} per {episode}; higher is better.")
    cautions = result.cautions + [f"{name} {why}" for name, why in result.unranked.items()]
    page.box("Read with care", cautions)
    caption = (
        f"CVaR is the mean of the worst {episode}s. The oracle knows the future, so "
        "the gap to it includes the value of foresight. Reliability is the share of steps that "
        "keep every limit and any contract. Floods and shortages are the shares of "
        f"{episode}s with any."
    )
    if not result.has_equal_episodes:
        caption += (
            " A policy with fewer episodes is compared on those, and its mean is corrected for how "
            "easy they were. The intervals allow for stopping early."
        )
    if result.is_continuous:
        caption += (
            " Each year starts where the policy ended the year before, and the intervals allow "
            "for that. The mean includes the final value, once."
        )
    page.table(ranking(result), caption)
    caveats = list(case.caveats or ())
    page.box("What this case does not know", caveats)
    weighted = " A dot's area is its weight." * (not result.sample.is_plain)
    page.figure(
        _scores_figure(result),
        f"Left: every {episode}'s score{', without the final value' * result.is_continuous}; the "
        f"box holds the middle half.{weighted} Right: the mean difference on the same inflows, "
        "with its 95% interval.",
    )
    shown = cautions + caveats
    if result.replay:
        shown += [*result.replay.notes(case), *result.replay.remarks]
    page.text(*(note for note in result.notes if note not in shown))


def ranking(result: ComparisonResult) -> pd.DataFrame:
    """The headline table, as text."""
    summary, decimals = result.summary, score_decimals(result)
    table = {
        "policy": summary["policy"],
        "standing": summary["standing"].astype(object).fillna("-"),
        "mean score": numbers(summary["mean"], decimals),
        "95% interval": intervals(summary, decimals),
        f"CVaR {100 * result.settings['cvar_tail']:g}%": numbers(summary["cvar"], decimals),
    }
    if "gap_to_oracle" in summary:
        table["gap to oracle"] = numbers(summary["gap_to_oracle"], decimals)
    has_foresight = summary["policy"].isin(result.yardsticks)
    for column, gaps in summary.filter(_CEILINGS).items():
        table[_CEILINGS[column]] = numbers(gaps.mask(has_foresight), decimals)
    if not result.has_equal_episodes:
        table["episodes"] = summary["episodes"].map("{:,.0f}".format)
    table["energy, GWh"] = [number(value / 1e3) for value in summary["energy_mwh"]]
    table["reliability"] = summary["reliability"].map("{:.1%}".format)
    return pd.DataFrame(table | risk_shares(summary))


def _scores_figure(result: ComparisonResult) -> Figure:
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
    _leave_out_outliers(left, right, result, best)
    return figure


def _leave_out_outliers(left: Axes, right: Axes, result: ComparisonResult, best: str) -> None:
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
    near, outliers = means.index[is_near], np.flatnonzero(~is_near).tolist()
    paired = result.differences.query("other == @best").set_index("policy").reindex(near)

    def zoom(axes: Axes, low: float, high: float, labelled: pd.Series) -> None:
        if high > low:
            axes.set_xlim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            for row in outliers:
                label = f"← mean {number(labelled.iloc[row])}"
                axes.text(low, row, label, va="center", size=8, backgroundcolor="white")

    scores = episodes.groupby("policy")["score"]
    zoom(left, scores.min()[near].min(), scores.max()[near].max(), drawn_means)
    zoom(right, min(paired["ci_low"].min(), 0), max(paired["ci_high"].max(), 0), leads)


def _add_certificate(page: Page, result: ComparisonResult) -> None:
    page.heading("How far from the best policy possible")
    page.text(certificate_in_words(result))
    has_oracle = "gap_to_oracle" in result.summary
    foresight = " Grey: the rest of the oracle's lead, which only foresight can earn."
    page.figure(
        _certificate_figure(result),
        "Blue: the most that a better policy could gain without foresight, with the 95% interval "
        "of that bound. The true gain may be less." + foresight * has_oracle,
    )


def _certificate_figure(result: ComparisonResult) -> Figure:
    rows = result.summary.set_index("policy").loc[contenders(result)[::-1]]
    figure, ((axes,),) = panels(height=1.2 + 0.3 * len(rows))
    gaps, places = rows["gap_to_optimum"], range(len(rows))
    errors = np.maximum([gaps - rows["gap_to_optimum_low"], rows["gap_to_optimum_high"] - gaps], 0)
    label = "the most that a better policy could gain"
    axes.barh(places, gaps, 0.6, xerr=errors, color=colour(5), label=label, capsize=3)
    if "gap_to_oracle" in rows:
        rest, label = (rows["gap_to_oracle"] - gaps).clip(lower=0), "only with foresight"
        axes.barh(places, rest, 0.6, gaps, color=_FORESIGHT_COLOUR, label=label, zorder=0.9)
    if gaps.max() > 20 * gaps.min() > 0:  # a poor policy would hide the good ones
        axes.set_xscale("symlog", linthresh=2 * gaps.min())
    axes.set_yticks(places, rows.index, parse_math=False)
    axes.set_xlabel(f"gain per episode, {result.case.market.score_unit or 'in rewards'}")
    axes.set_xlim(left=0)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure


def _add_details(page: Page, result: ComparisonResult) -> None:
    summary = result.summary.set_index("policy")
    page.heading("Where the score comes from")
    page.table(_parts(result), "Mean parts; they add up to the score.")
    page.table(
        summary.filter(_PHYSICAL).rename(columns=_PHYSICAL).reset_index(),
        "A flood is a lake above its capacity or its highest allowed storage, or a flow above its "
        "limit. A shortage is an unmet demand, or a storage, flow or volume below its least. "
        "Resilience is one over the mean length of a spell of failed steps, and vulnerability the "
        "mean cost of a spell's worst step.",
    )
    if len(result.violations):
        page.heading("Limits")
        page.table(
            _limits(result),
            "The share of episodes that break each limit, and the mean excess summed over steps.",
        )
    if len(summary) > 1:
        page.heading("Paired differences")
        page.table(
            _pairs(result), "Each interval stands alone. Only the verdict allows for their number."
        )
    page.heading("Cost and ceiling")
    page.table(
        summary.filter(_COSTS).rename(columns=_COSTS).reset_index(),
        "A policy that acts on batches shares its time among the batch. No policy can beat the "
        "bound; with variable head it lies above the oracle's score, and may be out of reach.",
    )


def _parts(result: ComparisonResult) -> pd.DataFrame:
    """The mean of each part of the score that is not zero for everyone."""
    labels = {f"score_{part}": part.replace("_", " ") for part in REWARD_PARTS}
    means = weighted_means(result.episodes, list(labels)).loc[result.summary["policy"]]
    used = means.loc[:, means.any()].rename(columns=labels)
    return used.map(number, decimals=score_decimals(result)).reset_index()


def _limits(result: ComparisonResult) -> pd.DataFrame:
    cells = [
        f"{row.episode_rate:.0%}, {number(row.mean_hm3)} hm³" if row.episode_rate else "kept"
        for row in result.violations.itertuples()
    ]
    table = pivoted(result.violations, cells, "limit", "policy")
    return table[[" limit", *result.summary["policy"]]].sort_values(" limit")


def _pairs(result: ComparisonResult) -> pd.DataFrame:
    """Each pair once, the better policy first."""
    pairs, decimals = list(combinations(result.summary["policy"], 2)), score_decimals(result)
    leads = result.differences.set_index(["policy", "other"]).loc[pairs]
    table = {
        "pair": [f"{better} less {worse}" for better, worse in pairs],
        "mean": numbers(leads["mean"], decimals),
        "95% interval": intervals(leads, decimals),
        "episodes won": [f"{rate:.0%}" for rate in leads["win_rate"]],
    }
    return pd.DataFrame(table)


def _add_river(page: Page, layout: Layout) -> None:
    case = layout.case
    page.heading("The river")
    page.text(
        f"{case.description or case.name}: {case.calendar.steps} steps of {case.calendar.step}."
    )
    if len(layout.nodes) <= _MOST_DRAWN_NODES:
        page.figure(draw_river(case), "Lakes at the case's initial storages. Delays are in steps.")
    else:
        page.text(f"Its {len(layout.nodes)} nodes are too many to draw.")

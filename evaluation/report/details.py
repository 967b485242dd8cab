"""The tables behind a comparison's verdict: the score's parts, limits, pairs and costs."""

from itertools import combinations

import pandas as pd

from evaluation.report.page import Page, interval, number
from evaluation.report.scores import score_decimals
from evaluation.results.comparison import ComparisonResult
from evaluation.results.tables import weighted_means
from hydro_env.simulator.layout import REWARD_PARTS

_PHYSICAL = {
    "spill_hm3": "spill, hm³",
    "flood_hm3": "peak flood, hm³",
    "flood_probability": "flood probability",
    "reliability": "reliability",
    "resilience": "resilience",
    "vulnerability": "vulnerability",
}
_COSTS = {
    "fit_seconds": "fitting, s",
    "decision_ms": "decision, ms",
    "gap_to_bound": "gap to the proven bound",
}


def add_details(page: Page, result: ComparisonResult) -> None:
    summary = result.summary.set_index("policy")
    page.heading("Where the score comes from")
    page.table(_parts(result), "Mean parts; they add up to the score.")
    page.table(
        summary.filter(_PHYSICAL).rename(columns=_PHYSICAL).reset_index(),
        "A flood is water above a lake's capacity. Resilience is one over the mean length of a "
        "spell of failed steps, and vulnerability the mean cost of a spell's worst step.",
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
    table = result.violations.assign(cell=cells).pivot(
        index="limit", columns="policy", values="cell"
    )
    # The space keeps this column apart from that of a policy named "limit".
    return table[result.summary["policy"]].rename_axis(index=None).reset_index(names=" limit")


def _pairs(result: ComparisonResult) -> pd.DataFrame:
    """Each pair once, the better policy first."""
    differences, decimals = (
        result.differences.set_index(["policy", "other"]),
        score_decimals(result),
    )
    rows = []
    for better, worse in combinations(result.summary["policy"], 2):
        lead = differences.loc[better, worse]
        mean = number(lead["mean"], decimals)
        within = interval(lead["ci_low"], lead["ci_high"], decimals)
        rows.append([f"{better} less {worse}", mean, within, f"{lead['win_rate']:.0%}"])
    return pd.DataFrame(rows, columns=["pair", "mean", "95% interval", "episodes won"])

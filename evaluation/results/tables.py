"""The tables that rank policies: means, standings, tail risks, differences and violations."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from evaluation.results.matching import mean_of
from evaluation.results.scores import (
    Groups,
    by_fit,
    by_policy,
    comparable_scores,
    is_continuous,
    sample_of,
    scores_of,
)
from evaluation.statistics.intervals import Scores
from evaluation.statistics.standings import MARGIN, standings
from hydro_env.simulator.layout import REWARD_PARTS

_AVERAGED = (
    "energy_mwh",
    "shortfall_mwh",
    "spill_hm3",
    "spill_frequency",
    "flood_hm3",
    "starts",
    "trips",
)
# The kinds of limits on too much water, and on too little. A ramp or a licence's cap is neither.
_RISKS = {
    "flood_probability": ("flood", "max_storage", "max_flow", "flood_flow"),
    "shortage_probability": ("shortage", "min_storage", "min_flow", "min_volume"),
}


def summarise(
    episodes: pd.DataFrame, steps: float, tail: float, oracle: str | None
) -> pd.DataFrame:
    """A row for each policy, best first."""
    groups, rows = by_policy(episodes), []
    for name, own in groups.items():
        mean = (sample := sample_of(own)).mean
        scores = Scores(by_fit(own, comparable_scores(own)), sample, is_continuous(own))
        risk = scores.tail_interval(tail)
        row = {"policy": name, **mean_of(name, groups), "cvar": risk["mean"]}
        if oracle is not None:
            gap, low, high = scores_of(groups[oracle], less=own).interval().values()
            row |= {"gap_to_oracle": gap, "gap_ci_low": low, "gap_ci_high": high}
        if oracle is not None and "bound" in episodes:
            row["gap_to_bound"] = _gap_to_bound(groups[oracle], own)
        row |= {column: mean(own[column]) for column in _AVERAGED if column in own}
        failed, spells = mean(own["failed_steps"]), mean(own["failure_spells"])
        row |= risks(own) | {
            "reliability": 1 - failed / steps,
            "resilience": spells / failed if failed else np.nan,
            "vulnerability": mean(own["failure_severity"]) / spells if failed else np.nan,
        }
        row |= {c: mean(own[c]) for c in own if c.startswith("violation_hm3:")}
        row |= {"cvar_ci_low": risk["ci_low"], "cvar_ci_high": risk["ci_high"]}
        rows.append(row | {"episodes": len(sample.weights)})
    return pd.DataFrame(rows).sort_values("mean", ascending=False, kind="stable", ignore_index=True)


def risks(rows: pd.DataFrame) -> dict[str, float]:
    """The shares of a policy's episodes with a flood anywhere, and with a shortage anywhere."""
    counts, mean = rows.filter(regex="^violation_steps:"), sample_of(rows).mean
    kinds = pd.Index([column.rpartition(".")[2] for column in counts])
    return {risk: mean(counts.loc[:, kinds.isin(own)].any(axis=1)) for risk, own in _RISKS.items()}


def default_margin(rows: pd.DataFrame) -> float:
    """For a best policy with these rows. Its gains and costs may cancel, so each part counts."""
    mean = sample_of(rows).mean
    return MARGIN * sum(abs(mean(rows[f"score_{part}"])) for part in REWARD_PARTS)


def with_standings(
    summary: pd.DataFrame, contenders: Groups, margin: float | None = None
) -> pd.DataFrame:
    """A table of policies, best first, with their `standing`, `among_best` and the `margin`."""
    scores = {name: scores_of(contenders[name]) for name in summary["policy"] if name in contenders}
    if margin is None:
        margin = default_margin(contenders[next(iter(scores))]) if scores else np.nan
    standing = summary["policy"].map(standings(scores, margin))
    among_best = standing.isin(["leading", "undecided"])
    return summary.assign(standing=standing, among_best=among_best, margin=float(margin))


def _gap_to_bound(oracle: pd.DataFrame, own: pd.DataFrame) -> float:
    bounds = replace(scores_of(oracle), values=oracle["bound"].to_numpy()[None])
    return bounds.less(scores_of(own)).mean


def paired_differences(episodes: pd.DataFrame) -> pd.DataFrame:
    """For each ordered pair, the policy's score less the other's on the same inflows."""
    groups, rows = by_policy(episodes), []
    scores = {name: scores_of(own) for name, own in groups.items()}
    as_played = {  # who wins an episode does not depend on a control variate
        name: replace(scores[name], values=by_fit(own, comparable_scores(own)))
        for name, own in groups.items()
    }
    for name, other in permutations(groups, 2):
        lead, played = scores[name].less(scores[other]), as_played[name].less(as_played[other])
        rows.append([name, other, *lead.interval().values(), played.sample.mean(played.values > 0)])
    return pd.DataFrame(rows, columns=["policy", "other", "mean", "ci_low", "ci_high", "win_rate"])


def violations(episodes: pd.DataFrame, limits: tuple[str, ...], steps: float) -> pd.DataFrame:
    """For each policy and limit, how often it is broken and by how much in a mean episode."""
    rows = []
    for name, own in by_policy(episodes).items():
        mean = sample_of(own).mean
        for limit in limits:
            counts, volumes = own[f"violation_steps:{limit}"], own[f"violation_hm3:{limit}"]
            rows.append([name, limit, mean(counts > 0), mean(counts) / steps, mean(volumes)])
    return pd.DataFrame(rows, columns=["policy", "limit", "episode_rate", "step_rate", "mean_hm3"])

"""The tables that rank policies: means, tail risks, differences and violations."""

from itertools import permutations

import numpy as np
import pandas as pd

from evaluation.results.intervals import (
    by_fit,
    crossed_interval,
    is_continuous,
    paired,
    score_interval,
    score_values,
    shorter,
)
from evaluation.results.matching import Groups, mean_of
from evaluation.statistics.estimates import Sample, episode_count
from hydro_env.arrays import Array

_AVERAGED = ("energy_mwh", "shortfall_mwh", "spill_hm3", "spill_frequency", "flood_hm3")


def comparable_scores(episodes: pd.DataFrame) -> Array:
    """Each row's score. A continuous run's one final value would set its last year apart."""
    final_value = episodes["score_final_value"] if is_continuous(episodes) else 0.0
    return np.asarray(episodes["score"] - final_value)


def cvar(scores: Array, tail: float) -> float:
    """The mean of the worst share `tail` of the scores. The one on the border counts in part."""
    return float(Sample.plain(len(scores)).tail_values(scores, tail).mean())


def by_policy(episodes: pd.DataFrame) -> Groups:
    return dict(iter(episodes.groupby("policy", sort=False)))


def weighted_means(episodes: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """A row for each policy."""
    return episodes[columns].mul(episodes["weight"], axis=0).groupby(episodes["policy"]).sum()


def summarise(
    episodes: pd.DataFrame, steps: float, tail: float, oracle: str | None
) -> pd.DataFrame:
    """A row for each policy, best first."""
    groups, rows = by_policy(episodes), []
    for name, own in groups.items():
        mean = (sample := Sample.of(own)).mean
        tails = sample.tail_values(by_fit(own, comparable_scores(own)), tail)
        risk = crossed_interval(tails, is_continuous(own), sample)
        row = {"policy": name, **mean_of(name, groups), "cvar": risk["mean"]}
        if oracle is not None:
            gap, low, high = score_interval(groups[oracle], less=own).values()
            row |= {"gap_to_oracle": gap, "gap_ci_low": low, "gap_ci_high": high}
        if oracle is not None and "bound" in episodes:
            row["gap_to_bound"] = _gap_to_bound(groups[oracle], own)
        row |= {column: mean(own[column]) for column in _AVERAGED if column in own}
        failed, spells = mean(own["failed_steps"]), mean(own["failure_spells"])
        row |= {
            "flood_probability": mean(own["flood_hm3"] > 0),
            "reliability": 1 - failed / steps,
            "resilience": spells / failed if failed else np.nan,
            "vulnerability": mean(own["failure_severity"]) / spells if failed else np.nan,
        }
        row |= {c: mean(own[c]) for c in own if c.startswith("violation_hm3:")}
        row |= {"cvar_ci_low": risk["ci_low"], "cvar_ci_high": risk["ci_high"]}
        rows.append(row | {"episodes": episode_count(own)})
    return pd.DataFrame(rows).sort_values("mean", ascending=False, kind="stable", ignore_index=True)


def _gap_to_bound(oracle: pd.DataFrame, own: pd.DataFrame) -> float:
    gaps = paired(oracle["bound"].to_numpy()[None], score_values(own))
    return Sample.as_drawn(shorter(own, oracle)).mean(gaps)


def paired_differences(episodes: pd.DataFrame) -> pd.DataFrame:
    """For each ordered pair, the policy's score less the other's on the same inflows."""
    groups, rows = by_policy(episodes), []
    for name, other in permutations(groups, 2):
        pair = groups[name], groups[other]
        wins = paired(*(by_fit(own, comparable_scores(own)) for own in pair)) > 0
        win_rate = Sample.as_drawn(shorter(*pair)).mean(wins)
        rows.append([name, other, *score_interval(*pair).values(), win_rate])
    return pd.DataFrame(rows, columns=["policy", "other", "mean", "ci_low", "ci_high", "win_rate"])


def violations(episodes: pd.DataFrame, limits: tuple[str, ...], steps: float) -> pd.DataFrame:
    """For each policy and limit, how often it is broken and by how much in a mean episode."""
    rows = []
    for name, own in by_policy(episodes).items():
        mean = Sample.of(own).mean
        for limit in limits:
            counts, volumes = own[f"violation_steps:{limit}"], own[f"violation_hm3:{limit}"]
            rows.append([name, limit, mean(counts > 0), mean(counts) / steps, mean(volumes)])
    return pd.DataFrame(rows, columns=["policy", "limit", "episode_rate", "step_rate", "mean_hm3"])

"""Objectives, and the tables of a trade-off between them.

Each statistic is the mean of some value for each episode, so each has `compare`'s intervals. A
front's hypervolume is the size of the region that its points dominate, up to a reference point.
Its interval comes from drawing the episodes again within their strata, the same for every point.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd

from evaluation.results.notes import Notes
from evaluation.results.scores import Groups, sample_of
from evaluation.statistics.intervals import Interval, Sample, Scores, probability_interval
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.envs.objectives import good_sign
from hydro_env.spec import unknown
from policies import Policy

Statistic = Literal["mean", "cvar", "probability"]
_ROUNDING = 1e-5  # of an objective's largest size: actions are float32
_BEYOND_THE_WORST = 0.1  # of an objective's range, for the default reference point
_RESAMPLES = 200


@dataclass(frozen=True)
class Objective:
    """A statistic of a column of `episodes`.

    Args:
        statistic: Its "mean"; its "cvar", the mean of the worst share `tail` of the episodes; or
            the "probability" that it is above `threshold`.
        maximise: By default, more is better for scores and energy, and less for all else.
    """

    column: str
    statistic: Statistic = "mean"
    maximise: bool | None = None
    tail: float = 0.1
    threshold: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise ValueError(
                f"an objective is a column's name or an Objective, not {self.column!r}"
            )
        if self.statistic not in get_args(Statistic):
            raise ValueError(unknown("statistic", self.statistic, get_args(Statistic)))
        if not isinstance(self.maximise, bool | None):
            raise ValueError(f"maximise must be True or False, not {self.maximise!r}")
        if not (isinstance(self.tail, int | float) and 0 < self.tail <= 1):
            raise ValueError(f"tail must be above 0 and at most 1, not {self.tail!r}")
        if not (isinstance(self.threshold, int | float) and math.isfinite(self.threshold)):
            raise ValueError(f"threshold must be a number, not {self.threshold!r}")

    @classmethod
    def of(cls, given: Any) -> Self:
        """From a column's name, or from a `name` such as "cvar:score"."""
        if isinstance(given, cls):
            return given
        statistic: Any
        statistic, _, column = str(given).partition(":")
        return cls(column, statistic) if statistic in get_args(Statistic) else cls(given)

    @property
    def name(self) -> str:
        """That of its column in a front."""
        return self.column if self.statistic == "mean" else f"{self.statistic}:{self.column}"

    @property
    def sign(self) -> int:
        return good_sign(self.column) if self.maximise is None else 1 if self.maximise else -1

    def scores(self, column: Any, sample: Sample) -> Scores:
        """For the column's value in each episode, values whose mean is the statistic."""
        values = np.asarray(column, dtype=float)[None]
        if self.statistic == "cvar":
            values = self.sign * sample.tail_values(self.sign * values, self.tail)
        if self.statistic == "probability":
            values = 1.0 * (values > self.threshold)
        return Scores(values, sample)

    def interval(self, rows: pd.DataFrame) -> Interval:
        scores = self.scores(rows[self.column], sample_of(rows))
        if self.statistic == "probability":
            return probability_interval(scores)
        if self.statistic == "cvar" and not scores.supports_tail(self.tail):
            return {"mean": scores.mean, "ci_low": np.nan, "ci_high": np.nan}
        return scores.interval()


@dataclass(repr=False)
class TradeOffResult:
    """Each method's best compromises between some objectives, on common episodes.

    Attributes:
        front: A row for each `point` that no other of the same `policy` beats in every objective.
            Each objective has a column, and its interval `_low` and `_high`. `is_dominated` tells
            whether another policy's point beats it. One with foresight beats none.
        summary: For each policy its `hypervolume`, with an interval, and its search's `seconds`.
        reference: The point from which hypervolumes are measured.
        gains: For each objective, the `point` that gains most on the rule in force, with no loss on
            the others, and that `gain` with its interval. It is empty without such a rule.
        policies: By point, its fitted policy.
        episodes: As for `compare`, for each point.
        rule: The name of the rule in force, if there is one.
    """

    case: Case
    objectives: list[Objective]
    front: pd.DataFrame
    summary: pd.DataFrame
    reference: dict[str, float]
    gains: pd.DataFrame
    policies: dict[str, Policy]
    episodes: pd.DataFrame
    rule: str | None
    settings: dict[str, Any]
    told: Notes

    @property
    def hypervolume(self) -> pd.Series:
        """By policy, in the product of the objectives' units."""
        return self.summary.set_index("policy")["hypervolume"]

    @property
    def notes(self) -> list[str]:
        return self.told.sentences

    def __repr__(self) -> str:
        return str(self.front[["point", *self.reference]].to_string(index=False))


def as_gains(table: pd.DataFrame, objectives: Sequence[Objective]) -> Array:
    """(points, objectives), with more always better, in whole steps that are above rounding."""
    values = table[[x.name for x in objectives]].to_numpy() * [x.sign for x in objectives]
    return np.asarray(np.round(values / (_ROUNDING * np.abs(values).max(0) + 1e-9)))


def front_of(
    points: dict[str, Groups], objectives: Sequence[Objective], yardsticks: Sequence[str]
) -> pd.DataFrame:
    """For each policy's points, with their episodes."""
    import moocore

    rows = []
    for policy, own in points.items():
        for point, episodes in own.items():
            rows.append(row := dict[str, Any](policy=policy, point=point))
            for x in objectives:
                ends = x.name, f"{x.name}_low", f"{x.name}_high"
                row |= zip(ends, x.interval(episodes).values(), strict=True)
    table = pd.DataFrame(rows)
    gains, is_kept = as_gains(table, objectives), np.zeros(len(table), dtype=bool)
    for own in table.groupby("policy").indices.values():
        is_kept[own] = moocore.is_nondominated(gains[own], maximise=True)
    leads = gains[~table["policy"].isin(yardsticks), None] - gains
    table["is_dominated"] = ((leads >= 0).all(2) & (leads > 0).any(2)).any(0)
    return table[is_kept].reset_index(drop=True)


def default_reference(front: pd.DataFrame, objectives: Sequence[Objective]) -> dict[str, float]:
    """A little worse than the worst point in each objective, so that every point counts."""
    reference = {}
    for x in objectives:
        values = x.sign * front[x.name].to_numpy()
        margin = _BEYOND_THE_WORST * (np.ptp(values) or abs(values[0]) or 1)
        reference[x.name] = float(x.sign * (values.min() - margin))
    return reference


def hypervolume_of(
    points: list[pd.DataFrame], objectives: Sequence[Objective], reference: dict[str, float]
) -> dict[str, float]:
    """For the episodes of one policy's points."""
    import moocore

    values = np.array([[rows[x.column] for x in objectives] for rows in points], dtype=float)
    corner, maximise = list(reference.values()), [x.sign > 0 for x in objectives]

    def volume(sample: Sample) -> float:
        front = [
            [x.scores(own[k], sample).mean for k, x in enumerate(objectives)] for own in values
        ]
        return float(moocore.hypervolume(front, ref=corner, maximise=maximise))

    sample, low, high = sample_of(points[0]), np.nan, np.nan
    if len(sample.weights) > 1 and not sample.too_few:
        low, high = np.quantile(list(map(volume, _resampled(sample))), [0.025, 0.975])
    return {"hypervolume": volume(sample), "ci_low": low, "ci_high": high}


def _resampled(sample: Sample) -> Iterator[Sample]:
    """The same for every policy. A stratum of n is drawn n - 1 times, or it varies too little."""
    random = np.random.default_rng(0)
    strata = [np.flatnonzero(sample.strata == own) for own in np.unique(sample.strata)]
    for _ in range(_RESAMPLES):
        weights = sample.weights.copy()
        for members in strata:
            size = len(members)
            weights[members] *= random.multinomial(size - 1, [1 / size] * size) * size / (size - 1)
        yield replace(sample, weights=weights)


def gains_on(
    rule: str | None, front: pd.DataFrame, episodes: Groups, objectives: Sequence[Objective]
) -> pd.DataFrame:
    """For a front without yardsticks. Where no point gains, the rule itself is the best."""
    rows, gains = [], as_gains(front, objectives) if rule else np.zeros(0)
    for index, x in enumerate(objectives if rule else ()):
        leads = gains - gains[front["point"] == rule]
        lead = np.where((leads >= 0).all(1), leads[:, index], 0)
        point = front["point"].iloc[lead.argmax()] if lead.any() else rule
        ours, theirs = (
            x.scores(own[x.column], sample_of(own))
            for own in (episodes[str(point)], episodes[str(rule)])
        )
        gain = (ours.less(theirs) if x.sign > 0 else theirs.less(ours)).interval()
        if x.statistic == "cvar" and not ours.supports_tail(x.tail):
            gain |= {"ci_low": np.nan, "ci_high": np.nan}
        rows.append([x.name, theirs.mean, point, *gain.values()])
    return pd.DataFrame(rows, columns=["objective", "rule", "point", "gain", "ci_low", "ci_high"])

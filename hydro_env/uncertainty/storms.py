"""The kind `storm-ar`: sudden floods, smooth recessions and droughts of several years."""

from dataclasses import replace
from statistics import NormalDist
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from hydro_env.arrays import Array
from hydro_env.schedule import Varying
from hydro_env.spec import Named, NonNegative
from hydro_env.timeline import YEAR_DAYS, StepField, Timeline
from hydro_env.uncertainty import autoregressive as gaussian
from hydro_env.uncertainty.autoregressive import Site, columns, quantile_map, quantile_table
from hydro_env.uncertainty.marginals import Intermittent, Logarithmic, Marginal, Tabulated
from hydro_env.uncertainty.model import InflowModel
from hydro_env.uncertainty.storm_process import StormProcess, StormRecursion

_NEARLY_DRY = 0.02  # a flow below this share of the offset counts as none


def _increasing(knots: tuple[float, ...]) -> tuple[float, ...]:
    if len(knots) < 2 or (np.diff(knots) <= 0).any():
        raise ValueError("must hold at least two numbers, in increasing order")
    return knots


Knots = Annotated[tuple[float, ...], AfterValidator(_increasing)]


class StormMarginal(Site):
    """The map from a score that is not normal to the flow with the same rank in its season.

    `score_quantiles[i]` and `log_quantiles[i]` are the quantiles of the score and of the log flow
    at the normal score `scores[i]`.
    """

    scores: Knots
    score_quantiles: tuple[Varying, ...]
    log_quantiles: tuple[Varying, ...]
    offset_m3s: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_quantiles(self) -> Self:
        if not len(self.scores) == len(self.score_quantiles) == len(self.log_quantiles):
            raise ValueError("scores, score_quantiles and log_quantiles must have the same length")
        return self

    def marginal(self, timeline: Timeline) -> Marginal:
        knots = quantile_table(self.scores, self.score_quantiles, timeline)
        logs = quantile_table(self.scores, self.log_quantiles, timeline)
        marginal = Logarithmic(Tabulated(knots, logs), self.offset_m3s)
        if not self.offset_m3s:
            return marginal
        # A step without flow takes the middle rank of all such steps in its season.
        is_dry = logs < np.log(self.offset_m3s) + _NEARLY_DRY
        normal = NormalDist()
        middles = [normal.inv_cdf(max(normal.cdf(score) / 2, 1e-15)) for score in self.scores]
        middle = np.array(middles)[np.maximum(is_dry.sum(1) - 1, 0), None]
        dry_scores = Tabulated(np.array([self.scores]), knots).flows(middle, slice(None))
        return Intermittent(marginal, dry_scores[:, 0])

    def normal_marginal(self, timeline: Timeline) -> Marginal:
        """The map that gives standard normal scores the same distribution of flows."""
        return quantile_map(self.scores, self.log_quantiles, self.offset_m3s, timeline)


class StormSite(StormMarginal):
    """A site whose score follows the equation in `storm_recursion.py`.

    `residuals` is indexed by season, base, surge and shock.
    """

    ar: tuple[Varying, ...] = Field(min_length=1)
    memory: tuple[Varying, ...] = Field(min_length=1)
    memory_steps: tuple[Annotated[float, Field(ge=1)], ...]
    bases: Knots
    surges: Knots
    residuals: tuple[tuple[tuple[tuple[float, ...], ...], ...], ...]

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if len(self.memory) != len(self.memory_steps):
            raise ValueError("memory and memory_steps must have the same length")
        shape = np.array(self.residuals, dtype=object).shape
        if len(shape) != 4 or shape[1:3] != (len(self.bases), len(self.surges)) or shape[3] < 2:
            raise ValueError(
                f"residuals must list, for each season, {len(self.bases)} bases by "
                f"{len(self.surges)} surges by the same number of shocks, at least 2"
            )
        if (np.diff(self.residuals) < 0).any():
            raise ValueError("residuals must not fall as the shock rises")
        return self

    def weights(self, timeline: Timeline) -> tuple[Array, Array, Array]:
        return columns(self.ar, timeline), columns((), timeline), columns(self.memory, timeline)

    def rates(self) -> list[float]:
        return [1 / steps for steps in self.memory_steps]

    def recursion(self, timeline: Timeline) -> StormRecursion:
        return StormRecursion(
            linear=gaussian.recursion_of([self], timeline),
            seasons=timeline.season[:, timeline.season.shape[1] // 2] / YEAR_DAYS,
            bases=np.array(self.bases),
            surges=np.array(self.surges),
            residuals=np.array(self.residuals),
        )


def year_before(timeline: Timeline) -> Timeline:
    """The year of steps that ends where a timeline begins."""
    steps = max(round(365.25 / timeline.step.days), 1)
    return replace(timeline, first=timeline.first - steps, steps=steps)


class StormAr(InflowModel):
    """Sites whose shocks are correlated. Episodes start in the long-run law."""

    kind: Literal["storm-ar"] = "storm-ar"
    step: StepField
    correlation: gaussian.Correlation = None
    sites: Named[StormSite]

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        gaussian.check_correlation(self.correlation, len(self.sites))
        return self

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.sites)

    @property
    def can_be_negative(self) -> bool:
        return bool(gaussian.floors_of(self.sites.values()).any())

    def _bind(self, timeline: Timeline) -> StormProcess:
        rows, sites = self._rows(timeline), self.sites.values()
        past = year_before(rows)
        before = tuple(site.recursion(past) for site in sites)
        if not all(site.linear.is_stationary() for site in before):
            raise ValueError("the model is not stationary; correct `ar` or `memory`")
        return StormProcess(
            timeline=timeline,
            recursion=gaussian.recursion_of(sites, rows),
            marginals=tuple(site.marginal(rows) for site in sites),
            scale=self.scale,
            floors=self.scale * gaussian.floors_of(sites),
            storms=tuple(site.recursion(rows) for site in sites),
            year_before=before,
            mixing=gaussian.mixing(self.correlation, len(sites)),
            normal_marginals=tuple(site.normal_marginal(rows) for site in sites),
        )

"""Models with Gaussian scores: the ARMA family, and independent draws.

The parameters of one site, for each kind of model with Gaussian scores.
"""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Annotated, Generic, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from hydro_env.arrays import Array
from hydro_env.schedule import ONE, Amount, Schedule, Varying
from hydro_env.spec import Named, NonNegative, Spec
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.gaussian import GaussianProcess, long_run_factor
from hydro_env.uncertainty.marginals import (
    Linear,
    Logarithmic,
    Marginal,
    Tabulated,
    TruncatedNormal,
)
from hydro_env.uncertainty.model import InflowModel
from hydro_env.uncertainty.process import causal_factor
from hydro_env.uncertainty.scored import Recursion

# The least rise of the log flow per unit of score, which keeps a quantile table invertible.
_LEAST_SLOPE = 1e-3


def columns(schedules: tuple[Schedule, ...], timeline: Timeline) -> Array:
    """The schedules' values, of shape (steps, schedules)."""
    return np.array([s.on(timeline) for s in schedules]).reshape(-1, timeline.steps).T


def quantile_table(
    scores: tuple[float, ...], quantiles: tuple[Schedule, ...], timeline: Timeline
) -> Array:
    """Seasonal quantiles of shape (steps, scores), which rise strictly with the score."""
    # Smooth quantile curves can cross; sorting them is the usual repair.
    values = np.sort(columns(quantiles, timeline), axis=1)
    rise = _LEAST_SLOPE * np.array(scores)
    return np.ascontiguousarray(np.maximum.accumulate(values - rise, axis=1) + rise)


def quantile_map(
    scores: tuple[float, ...],
    log_quantiles: tuple[Schedule, ...],
    offset_m3s: float,
    timeline: Timeline,
) -> Marginal:
    """The map from normal scores to the flows that have these seasonal quantiles."""
    logs = quantile_table(scores, log_quantiles, timeline)
    return Logarithmic(Tabulated(np.array([scores]), logs), offset_m3s)


class Site(Spec):
    """One site's parameters: the map from its score to its flow, and the score's recursion.

    A net inflow has a `floor_m3s` below zero. Its other keys then describe the flow above that.
    """

    floor_m3s: Annotated[float, Field(lt=0)] | None = None

    @abstractmethod
    def marginal(self, timeline: Timeline) -> Marginal: ...

    def weights(self, timeline: Timeline) -> tuple[Array, Array, Array]:
        """The weights of past scores, past residuals and running means, by step."""
        none = np.zeros((timeline.steps, 0))
        return none, none, none

    def rates(self) -> list[float]:
        """How far each running mean moves towards the newest score."""
        return []

    def residual_spread(self, timeline: Timeline) -> Array:
        return np.ones(timeline.steps)


class DependentSite(Site):
    """A site whose score depends on its past, by the equation in `recursion.py`."""

    ar: tuple[Varying, ...] = ()
    ma: tuple[Varying, ...] = ()
    memory: tuple[Varying, ...] = ()
    memory_steps: tuple[Annotated[float, Field(ge=1)], ...] = ()
    noise: Amount = ONE

    @model_validator(mode="after")
    def _check_memory(self) -> Self:
        if len(self.memory) != len(self.memory_steps):
            raise ValueError("memory and memory_steps must have the same length")
        return self

    def weights(self, timeline: Timeline) -> tuple[Array, Array, Array]:
        ar, ma, memory = (columns(part, timeline) for part in (self.ar, self.ma, self.memory))
        return ar, ma, memory

    def rates(self) -> list[float]:
        return [1 / steps for steps in self.memory_steps]

    def residual_spread(self, timeline: Timeline) -> Array:
        return self.noise.on(timeline)


class LinearSite(DependentSite):
    mean_m3s: Varying
    spread_m3s: Amount = ONE

    def marginal(self, timeline: Timeline) -> Marginal:
        return Linear(self.mean_m3s.on(timeline), self.spread_m3s.on(timeline))


class SeasonalArimaSite(Site):
    """ARIMA(p, d, q)(P, D, Q) of the flow's departure from its mean, with constant coefficients."""

    mean_m3s: Varying
    spread_m3s: Amount = ONE
    ar: tuple[float, ...] = ()
    ma: tuple[float, ...] = ()
    differences: int = Field(default=0, ge=0, le=2)
    period: int = Field(ge=2, le=366)
    seasonal_ar: tuple[float, ...] = ()
    seasonal_ma: tuple[float, ...] = ()
    seasonal_differences: int = Field(default=0, ge=0, le=1)
    noise: Amount = ONE

    def marginal(self, timeline: Timeline) -> Marginal:
        return Linear(self.mean_m3s.on(timeline), self.spread_m3s.on(timeline))

    def polynomials(self) -> tuple[Array, Array]:
        """The AR and the MA polynomial in the lag, multiplied out."""

        def seasonal(coefficients: Array) -> Array:
            spread = np.zeros(len(coefficients) * self.period + 1)
            spread[:: self.period] = np.r_[1, coefficients]
            return spread

        ar = np.convolve(np.r_[1, -np.array(self.ar)], seasonal(-np.array(self.seasonal_ar)))
        for _ in range(self.differences):
            ar = np.convolve(ar, [1, -1])
        for _ in range(self.seasonal_differences):
            ar = np.convolve(ar, seasonal(-np.ones(1)))
        return ar, np.convolve(np.r_[1, self.ma], seasonal(np.array(self.seasonal_ma)))

    def weights(self, timeline: Timeline) -> tuple[Array, Array, Array]:
        ar, ma = self.polynomials()
        shape = (timeline.steps, 1)
        return np.tile(-ar[1:], shape), np.tile(ma[1:], shape), np.zeros((timeline.steps, 0))

    def residual_spread(self, timeline: Timeline) -> Array:
        return self.noise.on(timeline)


class LogSite(DependentSite):
    log_mean: Varying
    log_spread: Amount = ONE
    offset_m3s: NonNegative = 0.0

    def marginal(self, timeline: Timeline) -> Marginal:
        logs = Linear(self.log_mean.on(timeline), self.log_spread.on(timeline))
        return Logarithmic(logs, self.offset_m3s)


class ScoreSite(DependentSite):
    """`log_quantiles[i]` is the seasonal log flow whose normal score is `scores[i]`."""

    scores: tuple[float, ...]
    log_quantiles: tuple[Varying, ...]
    offset_m3s: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_scores(self) -> Self:
        if len(self.scores) < 2 or len(self.scores) != len(self.log_quantiles):
            raise ValueError("scores and log_quantiles must have the same length, at least 2")
        if (np.diff(self.scores) <= 0).any():
            raise ValueError("scores must increase")
        return self

    def marginal(self, timeline: Timeline) -> Marginal:
        return quantile_map(self.scores, self.log_quantiles, self.offset_m3s, timeline)


class NormalSite(Site):
    """The mean and the spread are those of the normal law before it is truncated at zero."""

    mean_m3s: Varying
    spread_m3s: Amount

    def marginal(self, timeline: Timeline) -> Marginal:
        return TruncatedNormal(self.mean_m3s.on(timeline), self.spread_m3s.on(timeline))


class LogNormalSite(Site):
    """The mean and the spread are those of the flow itself."""

    mean_m3s: Amount
    spread_m3s: Amount

    def marginal(self, timeline: Timeline) -> Marginal:
        mean = np.maximum(self.mean_m3s.on(timeline), 1e-100)
        variance = np.log1p((self.spread_m3s.on(timeline) / mean) ** 2)
        return Logarithmic(Linear(np.log(mean) - variance / 2, np.sqrt(variance)), 0.0)


_LONGEST_WARM_UP = 400
_Site = TypeVar("_Site", bound=Site)
Correlation = tuple[tuple[float, ...], ...] | None


def check_correlation(correlation: Correlation, count: int) -> None:
    """Refuse what cannot be the correlation matrix of so many sites."""
    if not count:
        raise ValueError("sites must hold at least one site")
    if correlation is not None:
        if [len(row) for row in correlation] != [count] * count:
            raise ValueError(f"correlation must be a {count} by {count} matrix")
        matrix = np.array(correlation)
        valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if not valid or np.linalg.eigvalsh(matrix)[0] < -1e-9:
            raise ValueError("correlation must be symmetric, semidefinite, with unit diagonal")


def mixing(correlation: Correlation, count: int) -> Array:
    """The matrix that turns independent unit shocks into correlated ones."""
    return causal_factor(np.array(correlation) if correlation else np.eye(count))


def recursion_of(sites: Iterable[Site], timeline: Timeline) -> Recursion:
    """The sites' recursions side by side."""
    weights, orders, rates = [], [], []
    for site in sites:
        ar, ma, memory = site.weights(timeline)
        weights += [ar, ma, memory]
        orders.append([ar.shape[1], ma.shape[1], memory.shape[1]])
        rates += [0.0] * (ar.shape[1] + ma.shape[1]) + site.rates()
    return Recursion(np.ascontiguousarray(np.hstack(weights)), np.array(orders), np.array(rates))


def floors_of(sites: Iterable[Site]) -> Array:
    return np.array([site.floor_m3s or 0.0 for site in sites])


class GaussianModel(InflowModel, Generic[_Site]):
    """Sites whose residuals are correlated. Episodes start in the long-run law, or at the mean."""

    start: Literal["stationary", "mean"] = "stationary"
    correlation: Correlation = None
    sites: Named[_Site]

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        check_correlation(self.correlation, len(self.sites))
        return self

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.sites)

    @property
    def can_be_negative(self) -> bool:
        return bool(floors_of(self.sites.values()).any())

    def dynamics(self, timeline: Timeline) -> tuple[Recursion, Array]:
        """The scores' recursion, and the matrices that turn unit shocks into its residuals."""
        sites = self.sites.values()
        spreads = np.column_stack([site.residual_spread(timeline) for site in sites])
        noise = spreads[:, :, None] * mixing(self.correlation, len(sites))
        return recursion_of(sites, timeline), noise

    def _bind(self, timeline: Timeline) -> GaussianProcess:
        rows = self._rows(timeline)
        recursion, noise = self.dynamics(rows)
        if self.start == "mean":
            initial = np.zeros((len(recursion.rates), 0))
            noise[0] = 0
        else:
            year = min(max(round(365.25 / rows.step.days), 1), _LONGEST_WARM_UP)
            before = replace(rows, first=rows.first - year, steps=year)
            with np.errstate(over="ignore", invalid="ignore"):
                initial = long_run_factor(*self.dynamics(before))
        marginals = tuple(site.marginal(rows) for site in self.sites.values())
        floors = self.scale * floors_of(self.sites.values())
        return GaussianProcess(timeline, recursion, marginals, self.scale, floors, noise, initial)


class Arma(GaussianModel[LinearSite]):
    kind: Literal["arma"] = "arma"


class SeasonalArima(GaussianModel[SeasonalArimaSite]):
    kind: Literal["sarima"] = "sarima"
    start: Literal["stationary", "mean"] = "mean"


class LogArma(GaussianModel[LogSite]):
    kind: Literal["log-arma"] = "log-arma"


class ScoreArma(GaussianModel[ScoreSite]):
    kind: Literal["score-arma"] = "score-arma"


class IndependentNormal(GaussianModel[NormalSite]):
    kind: Literal["truncated-normal"] = "truncated-normal"


class IndependentLogNormal(GaussianModel[LogNormalSite]):
    kind: Literal["log-normal"] = "log-normal"

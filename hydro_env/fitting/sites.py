"""One site's parameters for each kind of model, from its flows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hydro_env.arrays import Array
from hydro_env.fitting.calibration import calibrate
from hydro_env.fitting.dependence import fit_arma, fit_periodic, fit_sarima, lagged, running_means
from hydro_env.fitting.residuals import fit_residuals
from hydro_env.fitting.seasons import Seasons, rounded
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.autoregressive import LinearSite, LogSite, ScoreSite, Site, columns
from hydro_env.uncertainty.storms import StormMarginal, StormSite

Fields = dict[str, Any]

_SCORES = np.array([-2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 2.5])
_TAIL_SCORES = np.array([3.5, 5.0])
_STORM_SCORES = np.arange(-3, 3.1, 0.5)
_STORM_TAIL_SCORES = np.array([3.5, 4.0, 5.0])
_MEMORY_DAYS = (10, 60)
_DROUGHT_DAYS = 730


@dataclass(frozen=True)
class SiteFitter:
    """Fits flows that are not negative: those of a net inflow are measured from its floor."""

    flows: Array
    timeline: Timeline
    order: tuple[int, ...] | None
    seasonal_order: tuple[int, ...] | None
    floor_m3s: float | None = None

    def fit(self, kind: str) -> Fields:
        """The site's keys in a model of this kind."""
        return dict(getattr(self, kind.replace("-", "_"))())

    @property
    def _years(self) -> float:
        return np.count_nonzero(~np.isnan(self.flows)) * self.timeline.step.days / 365.25

    @property
    def _narrow(self) -> Seasons:
        """For the flow's distribution, which a freshet changes within days."""
        return Seasons(self.timeline, max(4.0, 40 / self._years))

    @property
    def _wide(self) -> Seasons:
        """For regressions, which need more rows."""
        return Seasons(self.timeline, 10.0)

    @property
    def _lags(self) -> int | None:
        return self.order[0] if self.order else None

    def scores(self, site: Site) -> Array:
        return site.marginal(self.timeline).scores(self.flows[:, None], slice(None))[:, 0]

    def _linear(self) -> tuple[Fields, Array]:
        mean, spread = self._narrow.mean_and_spread(self.flows)
        fields = {"mean_m3s": mean, "spread_m3s": spread}
        return fields, self.scores(LinearSite.model_validate(fields))

    def _offset(self) -> float:
        """Added before taking logarithms, where a river runs dry or nearly so."""
        small = 0.02 * np.nanmean(self.flows)
        return float(rounded(small)) if np.nanmin(self.flows) < small else 0.0

    def _logarithmic(self) -> tuple[Fields, Array]:
        mean, spread = self._narrow.mean_and_spread(np.log(self.flows + self._offset()))
        fields = {"log_mean": mean, "log_spread": spread, "offset_m3s": self._offset()}
        return fields, self.scores(LogSite.model_validate(fields))

    def arma(self) -> Fields:
        fields, scores = self._linear()
        return fields | fit_arma(scores, self.order)

    def log_arma(self) -> Fields:
        fields, scores = self._logarithmic()
        return fields | fit_arma(scores, self.order)

    def sarima(self) -> Fields:
        fields, scores = self._linear()
        period = 7 if self.timeline.step.days == 1 else round(365.25 / self.timeline.step.days)
        period = period if self.timeline.step.days >= 1 else round(1 / self.timeline.step.days)
        seasonal = self.seasonal_order or (1, 0, 0, period)
        return fields | fit_sarima(scores, self.order or (2, 0, 1), seasonal)

    def periodic_ar(self) -> Fields:
        fields, scores = self._linear()
        return fields | fit_periodic(scores, self._wide, self._lags)

    def periodic_log_ar(self) -> Fields:
        fields, scores = self._logarithmic()
        return fields | fit_periodic(scores, self._wide, self._lags)

    def score_arma(self) -> Fields:
        """Seasonal quantiles map flows to normal scores, which follow a periodic regression.

        Beyond the record the upper tail is exponential: a log-normal one gives absurd floods. The
        running means let an early freshet be followed by a low river, as the snow is then gone.
        """
        fields = self._tabulated(self._narrow, _SCORES, _TAIL_SCORES, tail_from=1.0)
        scores = self.scores(ScoreSite.model_validate(fields))
        steps = [days / self.timeline.step.days for days in _MEMORY_DAYS]
        memory = tuple(rounded(count) for count in steps if count > 3)
        return fields | fit_periodic(scores, self._wide, self._lags, memory)

    def _tabulated(
        self, seasons: Seasons, knots: Array, tail_knots: Array, tail_from: float
    ) -> Fields:
        """Seasonal quantiles at normal scores, and an exponential tail through the upper ones."""
        offset = self._offset()
        quantiles = seasons.quantiles(self.flows + offset, special.ndtr(knots))
        rarity = -special.log_ndtr(-np.r_[knots, tail_knots])
        top, base = len(knots) - 1, np.searchsorted(knots, tail_from)
        slope = (quantiles[top] - quantiles[base]) / (rarity[top] - rarity[base])
        tail = quantiles[top] + np.outer(rarity[top + 1 :] - rarity[top], slope)
        return {
            "scores": np.r_[knots, tail_knots].tolist(),
            "log_quantiles": [seasons.schedule(np.log(row)) for row in (*quantiles, *tail)],
            "offset_m3s": offset,
        }

    def storm_ar(self) -> Fields:
        """Normal scores and their regression, a table of its residuals, and then a calibration."""
        seasons = Seasons(self.timeline, np.clip(120 / self._years, 4, 15))
        fields = self._tabulated(seasons, _STORM_SCORES, _STORM_TAIL_SCORES, tail_from=1.5)
        fields["score_quantiles"] = fields["scores"]  # as the scores are normal to begin with
        scores = self.scores(StormMarginal.model_validate(fields))
        base_steps = max(_MEMORY_DAYS[0] / self.timeline.step.days, 3)
        season_steps = max(_MEMORY_DAYS[1] / self.timeline.step.days, 2.5 * base_steps)
        memory_steps = tuple(rounded([base_steps, season_steps]))
        # A season is wide enough to hold about 60 steps of the record.
        bandwidth_days = np.clip(24 * self.timeline.step.days / self._years, 20, 120)
        seasons = Seasons(self.timeline, bandwidth_days, pool_months=True)
        linear = fit_periodic(scores, seasons, self._lags, memory_steps)

        lags = len(linear["ar"])
        states = np.hstack([lagged(scores, lags), running_means(scores, memory_steps)])
        weights = columns((*linear["ar"], *linear["memory"]), self.timeline)
        residuals = scores - (weights * states).sum(1)
        known = ~np.isnan(residuals)
        bases, surges = states[known, lags], states[known, 0] - states[known, lags]
        days = self.timeline.season[known, self.timeline.season.shape[1] // 2]
        fields |= fit_residuals(residuals[known], bases, surges, days)

        # One step says too little of droughts to weigh their running mean: the calibration does.
        drought_steps = rounded(_DROUGHT_DAYS / self.timeline.step.days)
        fields |= {"ar": linear["ar"], "memory": [*linear["memory"], 0.0]}
        fields |= {"memory_steps": (*memory_steps, drought_steps)}
        site = StormSite.model_validate(fields | {"floor_m3s": self.floor_m3s})
        return dict(calibrate(site, self.flows, self.timeline))

    def log_normal(self) -> Fields:
        return self._linear()[0]

    def truncated_normal(self) -> Fields:
        """The record's spread, and a mean that truncation lifts to the record's."""
        fields = self._linear()[0]
        wanted, spread = (np.array(fields[key].values) for key in ("mean_m3s", "spread_m3s"))
        shifts = np.linspace(-30, 8, 4000)
        lifted = shifts + np.sqrt(2 / np.pi) / special.erfcx(-shifts / np.sqrt(2))
        ratio = wanted / spread
        means = spread * np.where(ratio > 8, ratio, np.interp(ratio, lifted, shifts))
        return fields | {"mean_m3s": self._narrow.schedule(means)}

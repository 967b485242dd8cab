"""`fit_inflows`: a model of any kind from a record of one site or several.

1. For each site, a seasonal marginal turns its flows into scores.
2. The scores' recursion is fitted (`dependence.py`, `storms.py`), and then the sites' correlation.
3. Synthetic years are set against the record's (`checks.py`), which also decides "auto".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError
from scipy import special

from hydro_env.arrays import Array
from hydro_env.fitting import dependence, storms, summaries
from hydro_env.fitting.checks import FEWEST_YEARS, Check, Trial, failures
from hydro_env.fitting.summaries import FittingRecord, Seasons, rounded, years_known
from hydro_env.spec import explain, unknown
from hydro_env.timeline import Timeline
from hydro_env.uncertainty import gaussian
from hydro_env.uncertainty.empirical import Outcomes
from hydro_env.uncertainty.process import InflowModel
from hydro_env.uncertainty.scored import ScoredModel, Site
from hydro_env.uncertainty.storms import StormAr, StormMarginal, StormSite

Fields = dict[str, Any]

# For each kind with scores: the model that holds it, and how many numbers its order has.
_SCORED: dict[str, tuple[type[ScoredModel], int]] = {
    "score-arma": (gaussian.ScoreArma, 1),
    "storm-ar": (StormAr, 1),
    "log-arma": (gaussian.LogArma, 2),
    "arma": (gaussian.Arma, 2),
    "sarima": (gaussian.SeasonalArima, 3),
    "periodic-ar": (gaussian.Arma, 1),
    "periodic-log-ar": (gaussian.LogArma, 1),
    "log-normal": (gaussian.IndependentLogNormal, 0),
    "truncated-normal": (gaussian.IndependentNormal, 0),
}
KINDS = (*_SCORED, "outcomes")
# What "auto" tries, in turn. It stops at a kind that misses no check by more than this share of its
# tolerance. storm-ar is calibrated to the checks, which takes ten times as long as another fit.
_GOOD_ENOUGH = {"score-arma": 0.5, "storm-ar": 1.0}
_CANDIDATES = ("score-arma", "storm-ar", "periodic-log-ar", "periodic-ar", "log-arma")
# The others can learn a short record by heart, which its few years cannot show in the checks.
_SHORT_RECORD_CANDIDATES = ("storm-ar", "log-arma")
_LAST_RESORT = ("log-normal",)  # independent steps cannot forecast, but need no unbroken stretches
_FLOOR_MARGIN = 1.25  # a net inflow's floor over its lowest recorded flow
_SCORES = np.array([-2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 2.5])
_TAIL_SCORES = np.array([3.5, 5.0])
_STORM_SCORES = np.arange(-3, 3.1, 0.5)
_STORM_TAIL_SCORES = np.array([3.5, 4.0, 5.0])
_MEMORY_DAYS = (10, 60)


def fit_inflows(
    flows: pd.DataFrame | pd.Series,
    kind: str | None = None,
    *,
    step: str | None = None,
    order: Sequence[int] | None = None,
    seasonal_order: Sequence[int] | None = None,
) -> InflowModel:
    """Fit a seasonal inflow model to flows in m3/s by date, with a column for each site.

    Gaps are left out. A site that is negative in over 0.5% of its steps is a net inflow, and keeps
    those flows; rarer ones are left out. The model's `failed_checks` say where its mean, floods or
    droughts are unlike the record's. docs/inflows.md compares the kinds.

    Args:
        flows: A record as `read_flows` returns it.
        kind: By default "auto", the kind that passes its checks best; or score-arma, storm-ar,
            log-arma, arma, sarima, periodic-ar, periodic-log-ar, log-normal, truncated-normal or
            outcomes. An order without a kind is one of score-arma.
        step: The model's step, such as "1 week"; by default the record's own.
        order: (p, q) for ARMA, (p,) for periodic kinds, score-arma and storm-ar, (p, d, q) for
            sarima. By default AIC chooses it; sarima takes (2, 0, 1).
        seasonal_order: (P, D, Q, period) for sarima.
    """
    if kind is None:
        kind = "auto" if order is None else "score-arma"
    if kind not in ("auto", *KINDS):
        raise ValueError(unknown("kind of model", kind, ("auto", *KINDS)))
    if kind == "auto" and (order is not None or seasonal_order is not None):
        raise ValueError("auto chooses the order too; name a kind of model to give one")
    _check_order("order", order, _SCORED[kind][1] if kind in _SCORED else 0, kind)
    _check_order("seasonal_order", seasonal_order, 4 * (kind == "sarima"), kind)
    if kind == "storm-ar" and order is not None and order[0] < 1:
        raise ValueError("the order of storm-ar must be at least 1")
    record = FittingRecord.of(flows, step)
    if kind == "auto":
        model, checks = _best(record)
    else:
        orders = [tuple(given) if given else None for given in (order, seasonal_order)]
        model = _fitted(record, kind, orders[0], orders[1])
        checks = Trial(model, record).checks
    return model.model_copy(update={"origin": record.origin, "failed_checks": failures(checks)})


def _best(record: FittingRecord) -> tuple[InflowModel, list[Check]]:
    """The candidate that fails the fewest checks, and of those the one that misses by least.

    A short record's figures depend on where its years are cut, so the misses of other cuts count.
    Where no candidate can be fitted, the first other kind that can be is taken.
    """
    fits: list[tuple[tuple[int, float], InflowModel, list[Check]]] = []
    refusals = []
    years = min(years_known(flows, record.timeline) for flows in record.flows.T)
    preferred = _CANDIDATES if years >= FEWEST_YEARS else _SHORT_RECORD_CANDIDATES
    for kind in dict.fromkeys((*preferred, *_CANDIDATES, *_LAST_RESORT)):
        if fits and kind not in preferred:
            break
        try:
            model = _fitted(record, kind, match_mean=True)
            trial = Trial(model, record)
        except ValueError as error:
            refusals.append(error)
            continue
        misses = [check.miss for check in (*trial.checks, *trial.checks_of_usual_years())]
        failed = len(failures(trial.checks))
        if not failed and np.abs(misses).max() <= _GOOD_ENOUGH.get(kind, 0):
            return model, trial.checks
        fits.append(((failed, np.square(misses).sum()), model, trial.checks))
    if not fits:
        raise refusals[0]
    return min(fits, key=lambda fit: fit[0])[1:]


def _fitted(
    record: FittingRecord,
    kind: str,
    order: tuple[int, ...] | None = None,
    seasonal_order: tuple[int, ...] | None = None,
    match_mean: bool = False,
) -> InflowModel:
    sites, seasons = {}, Seasons(record.timeline, 10)
    for name, flows in zip(record.names, record.flows.T, strict=True):
        try:
            seasons.check_cover(flows)
            if np.nanmin(flows) == np.nanmax(flows):
                raise ValueError("the flow never changes")
            if kind in _SCORED:
                fitter = _SiteFitter(kind, flows, record.timeline, order, seasonal_order)
                sites[name] = fitter.fit(match_mean)
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise ValueError(f"cannot fit {kind} to {name!r}: {cause}") from None
    if kind == "outcomes":
        return _outcomes(record, seasons)
    model = _model(kind, sites, record.timeline)
    if len(sites) == 1:
        return model
    correlation = dependence.fit_correlation(model.on(record.timeline), record)
    return model.with_keys(correlation=correlation)


def _model(kind: str, sites: dict[str, Fields], timeline: Timeline) -> Any:
    model = _SCORED[kind][0].model_validate({"step": timeline.step, "sites": sites})
    try:
        model.on(replace(timeline, steps=1))
    except ValueError:
        raise ValueError(f"the fitted {kind} is not stationary; try a lower order") from None
    return model


def _check_order(name: str, order: Sequence[int] | None, size: int, kind: str) -> None:
    if order is not None and (len(order) != size or min(order, default=0) < 0):
        raise ValueError(f"the {name} of {kind} has {size} whole numbers from 0 up, not {order}")


def _outcomes(record: FittingRecord, seasons: Seasons) -> Outcomes:
    """Every complete step of the record is an outcome of its month."""
    complete = ~np.isnan(record.flows).any(1)
    by_month = [record.flows[complete & (seasons.months == month)] for month in range(12)]
    if not all(map(len, by_month)):
        raise ValueError("in some month the sites never all have a flow")
    sites = {
        name: [rows[:, j].tolist() for rows in by_month] for j, name in enumerate(record.names)
    }
    return Outcomes.model_validate({"by": "month", "step": record.timeline.step, "sites": sites})


@dataclass(frozen=True)
class _SiteFitter:
    """One site's keys in a model of some kind."""

    kind: str
    flows: Array
    timeline: Timeline
    order: tuple[int, ...] | None
    seasonal_order: tuple[int, ...] | None
    floor_m3s: float | None = None  # from which `flows` are measured

    def fit(self, match_mean: bool) -> Fields:
        """A net inflow is fitted as a river above its floor.

        A small error in the mean above the floor is a large one in a mean near zero, so a net
        inflow's mean is always matched.
        """
        if (lowest := np.nanmin(self.flows)) >= 0:
            return self._keys_with_the_mean() if match_mean else self._keys()
        floor = rounded(_FLOOR_MARGIN * lowest)
        above = replace(self, flows=self.flows - floor, floor_m3s=floor)
        return above._keys_with_the_mean() | {"floor_m3s": floor}

    def _keys_with_the_mean(self) -> Fields:
        """Every kind scales with its flows, so a refit to rescaled flows has the right mean."""
        fields = self._keys()
        if self.kind == "storm-ar":  # whose calibration has matched the mean already
            return fields
        year = summaries.first_year(self.timeline)
        usual = _model(self.kind, {"": fields}, year).on(year).usual_flows[1:, 0]
        wanted = summaries.recorded_mean(self.flows, self.timeline)
        return replace(self, flows=self.flows * (wanted / summaries.mean_over(year, usual)))._keys()

    def _keys(self) -> Fields:
        fields, site = self._marginal()
        scores = site.marginal(self.timeline).scores(self.flows[:, None], slice(None))[:, 0]
        step, lags = self.timeline.step, self.order[0] if self.order else None
        seasons = Seasons(self.timeline, 10.0)  # regressions need more rows than a marginal does
        match self.kind:
            case "arma" | "log-arma":
                fields |= dependence.fit_arma(scores, self.order)
            case "periodic-ar" | "periodic-log-ar":
                fields |= dependence.fit_periodic(scores, seasons, lags)
            case "sarima":
                period = 1 / step.days if step.days < 1 else 7 if step.days == 1 else step.per_year
                seasonal = self.seasonal_order or (1, 0, 0, round(period))
                fields |= dependence.fit_sarima(scores, self.order or (2, 0, 1), seasonal)
            case "score-arma":
                # Running means let an early freshet be followed by a low river: the snow is gone.
                spans = [days / step.days for days in _MEMORY_DAYS]
                memory = tuple(rounded(steps) for steps in spans if steps > 3)
                fields |= dependence.fit_periodic(scores, seasons, lags, memory)
            case "storm-ar":
                fields |= storms.fit_storms(scores, self.timeline, lags)
                first = StormSite.model_validate(fields | {"floor_m3s": self.floor_m3s})
                fields = dict(storms.calibrate(first, self.flows, self.timeline))
        return fields

    def _marginal(self) -> tuple[Fields, Site]:
        """The keys of the flow's seasonal distribution, and a site that has only those."""
        years = years_known(self.flows, self.timeline)
        seasons = Seasons(self.timeline, max(4.0, 40 / years))  # narrow, as a freshet is quick
        if self.kind == "storm-ar":
            seasons = Seasons(self.timeline, np.clip(120 / years, 4, 15))
            fields = self._quantiles(seasons, _STORM_SCORES, _STORM_TAIL_SCORES, tail_from=1.5)
            fields["score_quantiles"] = fields["scores"]  # as the scores are normal to begin with
            return fields, StormMarginal(**fields)
        if self.kind == "score-arma":
            fields = self._quantiles(seasons, _SCORES, _TAIL_SCORES, tail_from=1.0)
            return fields, gaussian.ScoreSite(**fields)
        if self.kind in ("log-arma", "periodic-log-ar"):
            mean, spread = seasons.mean_and_spread(np.log(self.flows + self._offset))
            fields = {"log_mean": mean, "log_spread": spread, "offset_m3s": self._offset}
            return fields, gaussian.LogSite(**fields)
        mean, spread = seasons.mean_and_spread(self.flows)
        if self.kind == "truncated-normal":
            mean = seasons.schedule(_mean_before_truncation(mean.values, spread.values))
        fields = {"mean_m3s": mean, "spread_m3s": spread}
        return fields, gaussian.LinearSite(**fields)

    @property
    def _offset(self) -> float:
        """Added before taking logarithms, where a river runs dry or nearly so."""
        small = 0.02 * np.nanmean(self.flows)
        return float(rounded(small)) if np.nanmin(self.flows) < small else 0.0

    def _quantiles(
        self, seasons: Seasons, knots: Array, tail_knots: Array, tail_from: float
    ) -> Fields:
        """Seasonal quantiles at normal scores, and an exponential tail through the upper ones.

        A log-normal tail would give absurd floods beyond the record.
        """
        offset = self._offset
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


def _mean_before_truncation(means: Sequence[float], spreads: Sequence[float]) -> Array:
    """The means of the normal laws with these spreads that truncation at zero lifts to `means`."""
    shifts, ratio = np.linspace(-30, 8, 4000), np.divide(means, spreads)
    lifted = shifts + np.sqrt(2 / np.pi) / special.erfcx(-shifts / np.sqrt(2))
    return np.array(spreads) * np.where(ratio > 8, ratio, np.interp(ratio, lifted, shifts))

"""`fit_inflows`: a model of any kind from a record of one site or several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from hydro_env.arrays import Array
from hydro_env.fitting.checks import (
    FEWEST_YEARS,
    Check,
    Trial,
    check_model,
    failures,
    first_year,
    mean_over,
    recorded_mean,
)
from hydro_env.fitting.correlation import fit_correlation
from hydro_env.fitting.seasons import Seasons, rounded
from hydro_env.fitting.sites import SiteFitter
from hydro_env.records.resampling import clean, on_steps
from hydro_env.spec import explain, unknown
from hydro_env.timeline import Timeline
from hydro_env.uncertainty import autoregressive as gaussian
from hydro_env.uncertainty.empirical import Outcomes
from hydro_env.uncertainty.model import InflowModel
from hydro_env.uncertainty.storms import StormAr

# For each kind with scores: the model that holds it, and how many numbers its order has.
_SCORED: dict[str, tuple[type[gaussian.GaussianModel[Any] | StormAr], int]] = {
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
# What "auto" tries. Kinds with independent steps are baselines, and cannot forecast.
_CANDIDATES = ("score-arma", "storm-ar", "periodic-log-ar", "periodic-ar", "log-arma")
# The others can learn a short record by heart, which its few years cannot show in the checks.
_SHORT_RECORD_CANDIDATES = ("storm-ar", "log-arma")
# Negative flows in a smaller share of the steps are faults of a gauge, and not a net inflow.
_NET_INFLOW_SHARE = 0.005
_FLOOR_MARGIN = 1.25  # a net inflow's floor over its lowest recorded flow


def fit_inflows(
    flows: pd.DataFrame | pd.Series,
    kind: str = "score-arma",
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
        kind: "auto" for the kind that passes its checks best; or score-arma, storm-ar, log-arma,
            arma, sarima, periodic-ar, periodic-log-ar, log-normal, truncated-normal or outcomes.
        step: The model's step, such as "1 week"; by default the record's own.
        order: (p, q) for ARMA, (p,) for periodic kinds, score-arma and storm-ar, (p, d, q) for
            sarima. By default AIC chooses it; sarima takes (2, 0, 1).
        seasonal_order: (P, D, Q, period) for sarima.
    """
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
        checks = check_model(model, record.flows, record.timeline)
    return model.model_copy(update={"origin": record.origin, "failed_checks": failures(checks)})


@dataclass(frozen=True)
class FittingRecord:
    """The flows (steps, sites) that a model is fitted to, and checked against."""

    names: list[str]
    flows: Array
    timeline: Timeline

    @classmethod
    def of(cls, flows: pd.DataFrame | pd.Series, step: str | None) -> "FittingRecord":
        values, own = clean(flows)
        is_net = (values < 0).sum(0) > _NET_INFLOW_SHARE * np.isfinite(values).sum(0)
        values[(values < 0) & ~is_net] = np.nan
        values, timeline = on_steps(pd.DataFrame(values, pd.DatetimeIndex(own.edges[:-1])), step)
        if timeline.step.days > 31:
            raise ValueError(f"seasonal models take steps of up to a month, not {timeline.step}")
        return cls([str(name) for name in pd.DataFrame(flows).columns], values, timeline)

    @property
    def origin(self) -> str:
        known = self.timeline.edges[:-1][~np.isnan(self.flows).all(1)].astype("datetime64[D]")
        return f"fitted to flows from {known[0]} to {known[-1]}"


def _best(record: FittingRecord) -> tuple[InflowModel, list[Check]]:
    """The candidate that fails the fewest checks, and of those the one that misses by least.

    A short record's figures depend on where its years are cut, so the misses of other cuts count.
    """
    fits, refusals = [], []
    years = np.isfinite(record.flows).sum(0).min() * record.timeline.step.days / 365.25
    for kind in _CANDIDATES if years >= FEWEST_YEARS else _SHORT_RECORD_CANDIDATES:
        try:
            model = _fitted(record, kind, match_mean=True)
            trial = Trial(model, record.flows, record.timeline)
        except ValueError as error:
            refusals.append(error)
            continue
        misses = [check.miss for check in (*trial.checks, *trial.checks_of_usual_years())]
        fits.append(((len(failures(trial.checks)), np.square(misses).sum()), model, trial.checks))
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
                fitter = SiteFitter(flows, record.timeline, order, seasonal_order)
                sites[name] = _site(kind, fitter, match_mean)
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise ValueError(f"cannot fit {kind} to {name!r}: {cause}") from None
    return _joined(kind, sites, record) if kind in _SCORED else _outcomes(record, seasons)


def _site(kind: str, fitter: SiteFitter, match_mean: bool) -> dict[str, Any]:
    """One site's keys. A net inflow is fitted as a river above its floor.

    A small error in the mean above the floor is a large one in a mean near zero, so a net inflow's
    mean is always matched.
    """
    if (lowest := np.nanmin(fitter.flows)) >= 0:
        return _with_its_mean(kind, fitter) if match_mean else fitter.fit(kind)
    floor = rounded(_FLOOR_MARGIN * lowest)
    above = replace(fitter, flows=fitter.flows - floor, floor_m3s=floor)
    return _with_its_mean(kind, above) | {"floor_m3s": floor}


def _with_its_mean(kind: str, fitter: SiteFitter) -> dict[str, Any]:
    """Every kind scales with its flows, so a refit to flows scaled against the error has none."""
    fields = fitter.fit(kind)
    if kind == "storm-ar":  # whose calibration has matched the mean already
        return fields
    year = first_year(fitter.timeline)
    usual = _model(kind, {"sites": {"": fields}}, year).on(year).usual_flows[1:, 0]
    ratio = recorded_mean(fitter.flows, fitter.timeline) / mean_over(year, usual)
    return replace(fitter, flows=fitter.flows * ratio).fit(kind)


def _model(kind: str, fields: dict[str, Any], timeline: Timeline) -> Any:
    model = _SCORED[kind][0].model_validate({"step": timeline.step, **fields})
    try:
        model.on(replace(timeline, steps=1))
    except ValueError:
        raise ValueError(f"the fitted {kind} is not stationary; try a lower order") from None
    return model


def _joined(kind: str, sites: dict[str, Any], record: FittingRecord) -> InflowModel:
    """The model of these sites, with their correlation."""
    timeline = record.timeline
    model = _model(kind, {"sites": sites}, timeline)
    if len(sites) > 1:
        scores = [
            site.marginal(timeline).scores(flows[:, None] - (site.floor_m3s or 0), slice(None))
            for site, flows in zip(model.sites.values(), record.flows.T, strict=True)
        ]
        correlation = fit_correlation(model, [column[:, 0] for column in scores], timeline)
        model = _model(kind, {"sites": sites, "correlation": correlation}, timeline)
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

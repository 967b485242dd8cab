"""`fit_inflows`: a model of any kind from a record of one site or several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from hydro_env.arrays import Array
from hydro_env.fitting.seasons import Seasons, rounded
from hydro_env.fitting.sites import SiteFitter
from hydro_env.inflows import autoregressive as gaussian
from hydro_env.inflows.empirical import Outcomes
from hydro_env.inflows.model import InflowModel
from hydro_env.records.resampling import on_steps
from hydro_env.spec import explain, unknown
from hydro_env.timeline import Timeline

# For each kind: the model that holds it, and how many numbers its order has.
_GAUSSIAN: dict[str, tuple[type[gaussian.GaussianModel[Any]], int]] = {
    "score-arma": (gaussian.ScoreArma, 1),
    "log-arma": (gaussian.LogArma, 2),
    "arma": (gaussian.Arma, 2),
    "sarima": (gaussian.SeasonalArima, 3),
    "periodic-ar": (gaussian.Arma, 1),
    "periodic-log-ar": (gaussian.LogArma, 1),
    "log-normal": (gaussian.IndependentLogNormal, 0),
    "truncated-normal": (gaussian.IndependentNormal, 0),
}
KINDS = (*_GAUSSIAN, "outcomes")


def fit_inflows(
    flows: pd.DataFrame | pd.Series,
    kind: str = "score-arma",
    *,
    step: str | None = None,
    order: Sequence[int] | None = None,
    seasonal_order: Sequence[int] | None = None,
) -> InflowModel:
    """Fit a seasonal inflow model to flows in m3/s by date, with a column for each site.

    Gaps and negative flows are left out. docs/inflows.md compares the kinds.

    Args:
        flows: A record as `read_flows` returns it.
        kind: score-arma, log-arma, arma, sarima, periodic-ar, periodic-log-ar, log-normal,
            truncated-normal or outcomes.
        step: The model's step, such as "1 week"; by default the record's own.
        order: (p, q) for ARMA, (p,) for periodic kinds and score-arma, (p, d, q) for sarima.
            By default AIC chooses it; sarima takes (2, 0, 1).
        seasonal_order: (P, D, Q, period) for sarima.
    """
    if kind not in KINDS:
        raise ValueError(unknown("kind of model", kind, KINDS))
    size = _GAUSSIAN[kind][1] if kind in _GAUSSIAN else 0
    _check_order("order", order, size, kind)
    _check_order("seasonal_order", seasonal_order, 4 * (kind == "sarima"), kind)
    values, timeline = on_steps(flows, step)
    if timeline.step.days > 31:
        raise ValueError(f"seasonal models take steps of up to a month, not {timeline.step}")
    names = [str(name) for name in pd.DataFrame(flows).columns]
    orders = [tuple(given) if given else None for given in (order, seasonal_order)]
    fitters = [SiteFitter(column, timeline, *orders) for column in values.T]
    seasons, sites = Seasons(timeline, 10), {}
    for name, fitter in zip(names, fitters, strict=True):
        try:
            seasons.check_cover(fitter.flows)
            if np.nanmin(fitter.flows) == np.nanmax(fitter.flows):
                raise ValueError("the flow never changes")
            sites[name] = getattr(fitter, kind.replace("-", "_"))() if kind in _GAUSSIAN else {}
        except ValueError as error:
            cause = explain(error) if isinstance(error, ValidationError) else error
            raise ValueError(f"cannot fit {kind} to {name!r}: {cause}") from None
    known = timeline.edges[:-1][~np.isnan(values).all(1)].astype("datetime64[D]")
    origin = f"fitted to flows from {known[0]} to {known[-1]}"
    if kind == "outcomes":
        return _outcomes(names, values, seasons).model_copy(update={"origin": origin})
    fields: dict[str, Any] = {"origin": origin, "step": timeline.step, "sites": sites}
    model = _GAUSSIAN[kind][0].model_validate(fields)
    if len(names) > 1:
        model = model.model_validate(fields | {"correlation": _correlation(model, fitters)})
    try:
        model.on(Timeline(timeline.start, timeline.step, 1))
    except ValueError:
        raise ValueError(f"the fitted {kind} is not stationary; try a lower order") from None
    return model


def _check_order(name: str, order: Sequence[int] | None, size: int, kind: str) -> None:
    if order is not None and (len(order) != size or min(order, default=0) < 0):
        raise ValueError(f"the {name} of {kind} has {size} whole numbers from 0 up, not {order}")


def _outcomes(names: list[str], values: Array, seasons: Seasons) -> Outcomes:
    """Every complete step of the record is an outcome of its month."""
    complete = ~np.isnan(values).any(1)
    by_month = [values[complete & (seasons.months == month)] for month in range(12)]
    if not all(map(len, by_month)):
        raise ValueError("in some month the sites never all have a flow")
    sites = {name: [rows[:, j].tolist() for rows in by_month] for j, name in enumerate(names)}
    return Outcomes.model_validate({"by": "month", "step": seasons.timeline.step, "sites": sites})


def _correlation(model: gaussian.GaussianModel[Any], fitters: list[SiteFitter]) -> Any:
    """The correlation of residuals that gives the scores their observed correlation.

    The residuals' own correlation is too low for that: one storm reaches two gauges on different
    days. So the observed one is divided by what identical residuals would give.
    """
    scores = [
        fitter.scores(site) for fitter, site in zip(fitters, model.sites.values(), strict=True)
    ]
    observed = pd.DataFrame(scores).T.corr(min_periods=20).to_numpy()
    if np.isnan(observed).any():
        first, second = (model.site_names[i] for i in np.argwhere(np.isnan(observed))[0])
        raise ValueError(f"the records of {first!r} and {second!r} hardly overlap")
    recursion, noise = model.dynamics(fitters[0].timeline)
    shocks = np.random.default_rng(0).standard_normal((len(noise), 1, 1))
    twins = recursion.run(noise.sum(2, keepdims=True) * shocks, np.zeros((len(recursion.rates), 1)))
    values, vectors = np.linalg.eigh(np.clip(observed / np.corrcoef(twins[0][..., 0].T), -1, 1))
    nearest = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    nearest = (nearest + nearest.T) / 2 / np.sqrt(np.outer(np.diag(nearest), np.diag(nearest)))
    return rounded(nearest)

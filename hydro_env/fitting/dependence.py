"""How a score depends on its past, and on other sites: the recursion of `uncertainty/scored.py`.

Constant weights (ARMA, seasonal ARIMA) minimise the squared one-step errors, and periodic ones come
from a regression in each season. Akaike's criterion chooses the order. Only rows whose recent past
is known count, so gaps need no filling.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import lfilter

from hydro_env.arrays import Array
from hydro_env.fitting.summaries import FittingRecord, Seasons, rounded
from hydro_env.uncertainty.gaussian import SeasonalArimaSite
from hydro_env.uncertainty.scored import Recursion, ScoredProcess

_LARGEST_AR, _LARGEST_MA = 5, 2
Polynomials = tuple[Array, Array]


def lagged(scores: Array, count: int) -> Array:
    columns = np.full((len(scores), count), np.nan)
    for lag in range(1, count + 1):
        columns[lag:, lag - 1] = scores[:-lag]
    return columns


def _complete(scores: Array, lags: int) -> Array:
    """Rows that are known, as are the `lags` before them."""
    gaps = np.cumsum(np.r_[0, np.ones(lags), np.isnan(scores)])
    complete = gaps[lags + 1 :] == gaps[: -lags - 1]
    if complete.sum() < 20 + lags:
        raise ValueError(f"too few stretches of {lags + 1} steps without a gap")
    return complete


def _residuals(scores: Array, ar: Array, ma: Array) -> Array:
    """The one-step errors of `ar(B) score = ma(B) error`, starting afresh after each gap."""
    errors = np.zeros(len(scores))
    for first, end in np.flatnonzero(np.diff(np.r_[0, ~np.isnan(scores), 0])).reshape(-1, 2):
        errors[first:end] = lfilter(ar, ma, scores[first:end])
    return np.clip(np.nan_to_num(errors, nan=1e30), -1e30, 1e30)


def _estimate(
    scores: Array, rows: Array, start: Array, polynomials: Callable[[Array], Polynomials]
) -> tuple[Array, float]:
    """The parameters with the least squared error, and the errors' standard deviation."""

    def errors(parameters: Array) -> Array:
        return _residuals(scores, *polynomials(parameters))[rows]

    if len(start):
        result = least_squares(errors, start, method="lm", ftol=1e-7)
        if not result.success:
            return result.x, np.inf
        start = result.x
    return start, float(np.sqrt(np.mean(errors(start) ** 2)))


def _is_stable(*polynomials: Array) -> bool:
    return all(np.abs(np.roots(p)).max(initial=0) < 0.99999 for p in polynomials)


def fit_arma(scores: Array, order: tuple[int, ...] | None) -> dict[str, Any]:
    """The stationary, invertible ARMA(p, q) of this order, or the one with the least AIC."""
    orders = [order] if order else list(product(range(_LARGEST_AR + 1), range(_LARGEST_MA + 1)))
    rows = _complete(scores, max(p for p, _ in orders))
    fits = []
    for p, q in orders:

        def polynomials(x: Array, p: int = p) -> Polynomials:
            return np.r_[1, -x[:p]], np.r_[1, x[p:]]

        start = np.linalg.lstsq(lagged(scores, p)[rows], scores[rows])[0]
        found, noise = _estimate(scores, rows, np.r_[start, np.zeros(q)], polynomials)
        if np.isfinite(noise) and _is_stable(*polynomials(found)):
            aic = 2 * rows.sum() * np.log(max(noise, 1e-300)) + 2 * (p + q)
            fits.append((aic, {"ar": found[:p].tolist(), "ma": found[p:].tolist(), "noise": noise}))
    if not fits:
        raise ValueError(f"no stationary ARMA{order} fits the record; try another order")
    return min(fits, key=lambda fit: fit[0])[1]


def fit_sarima(scores: Array, order: tuple[int, ...], seasonal: tuple[int, ...]) -> dict[str, Any]:
    (p, d, q), (seasonal_p, seasonal_d, seasonal_q, period) = order, seasonal
    ends = np.cumsum([p, q, seasonal_p])

    def fields(x: Array) -> dict[str, Any]:
        parts = [part.tolist() for part in np.split(x, ends)]
        named = dict(zip(("ar", "ma", "seasonal_ar", "seasonal_ma"), parts, strict=True))
        return named | {"differences": d, "seasonal_differences": seasonal_d, "period": period}

    def polynomials(x: Array) -> Polynomials:
        return SeasonalArimaSite.model_validate({"mean_m3s": 0, **fields(x)}).polynomials()

    start = np.zeros(ends[-1] + seasonal_q)
    rows = _complete(scores, len(polynomials(start)[0]) - 1)
    found, noise = _estimate(scores, rows, start, polynomials)
    signs = (-1, 1, -1, 1)
    factors = [np.r_[1, sign * x] for sign, x in zip(signs, np.split(found, ends), strict=True)]
    if not (np.isfinite(noise) and _is_stable(*factors)):
        raise ValueError(f"no stable ARIMA{order}{seasonal} fits the record; try another order")
    return fields(found) | {"noise": noise}


def fit_periodic(
    scores: Array, seasons: Seasons, lags: int | None, memory_steps: tuple[float, ...] = ()
) -> dict[str, Any]:
    """Regress the score on its lags and running means, season by season. AIC picks the lags."""
    candidates = range(1, _LARGEST_AR) if lags is None else [lags]
    rows = _complete(scores, max(candidates))
    target = np.where(rows, scores, np.nan)
    means = running_means(scores, memory_steps)
    fits = []
    for count in candidates:
        features = np.hstack([lagged(scores, count), means])
        weights = [seasons.schedule(knots) for knots in seasons.regression(features, target)]
        errors = target - sum(
            w.on(seasons.timeline) * features[:, j] for j, w in enumerate(weights)
        )
        noise = seasons.schedule(np.maximum(np.sqrt(seasons.mean(errors**2)), 1e-6))
        parameters = len(weights) * len(noise.values)
        aic = 2 * np.log(noise.on(seasons.timeline)[rows]).sum() + 2 * parameters
        fits.append((aic, {"ar": weights[:count], "memory": weights[count:], "noise": noise}))
    return min(fits, key=lambda fit: fit[0])[1] | {"memory_steps": memory_steps}


def running_means(scores: Array, memory_steps: tuple[float, ...]) -> Array:
    """Each row's running means of the scores before it. A gap counts as average."""
    size = len(memory_steps)
    orders, rates = np.array([[0, 0, size]]), 1 / np.array(memory_steps, dtype=float)
    recursion = Recursion(np.zeros((len(scores), size)), orders, rates)
    after = recursion.invert(scores[:, None, None], np.zeros((size, 1)))[1][..., 0]
    return np.vstack([np.zeros((1, size)), after[:-1]])


def fit_correlation(independent: ScoredProcess, record: FittingRecord) -> Any:
    """The correlation of the sites' shocks that gives their scores the record's correlation.

    The residuals' own is too low for that: one storm reaches two gauges on different days. So the
    scores' correlation is divided by what identical shocks give the `independent` sites.
    """
    scores = independent.scores(record.flows[..., None], 0)[..., 0]
    observed = pd.DataFrame(scores).corr(min_periods=20).to_numpy()
    if np.isnan(observed).any():
        first, second = (record.names[i] for i in np.argwhere(np.isnan(observed))[0])
        raise ValueError(f"the records of {first!r} and {second!r} hardly overlap")
    shocks = np.random.default_rng(0).standard_normal((len(scores), 1, 1))
    calm = np.zeros((independent.state_size, 1))
    in_step = independent.advance(calm, shocks.repeat(independent.sites, 1), 0)[0][..., 0]
    return rounded(_nearest_correlation(np.clip(observed / np.corrcoef(in_step.T), -1, 1)))


def _nearest_correlation(matrix: Array) -> Array:
    """Lift the eigenvalues above zero, and scale the diagonal back to one."""
    values, vectors = np.linalg.eigh(matrix)
    nearest = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    return (nearest + nearest.T) / 2 / np.sqrt(np.outer(np.diag(nearest), np.diag(nearest)))

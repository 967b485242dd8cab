"""The table of a score's residuals by season, base and surge: see `uncertainty/storm_process.py`.

Each cell holds the quantiles of the residuals near it. Its mean comes from a regression over all
cells, since the table is interpolated, and a biased mean would make the score drift.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from hydro_env.arrays import Array
from hydro_env.fitting.seasons import nearness_in_season, weighted_quantiles
from hydro_env.schedule import cycle_days
from hydro_env.uncertainty.storm_process import LARGEST_SHOCK

_SEASONS, _BANDWIDTH_DAYS = 12, 20
_BASE_LEVELS, _SURGE_LEVELS = (0.1, 0.5, 0.9, 0.99), (0.2, 0.6, 0.95)  # the knots, as quantiles
_SHOCKS = np.linspace(-LARGEST_SHOCK, LARGEST_SHOCK, 13)
# A cell with few steps leans on the other seasons, as if they gave it so many steps more.
_BORROWED_STEPS = 10
_RIDGE_STEPS = 3


def fit_residuals(residuals: Array, bases: Array, surges: Array, days: Array) -> dict[str, Any]:
    """A site's `bases`, `surges` and `residuals`, from those of each step and its day of year."""
    order = np.argsort(residuals)
    residuals, bases, surges, days = (part[order] for part in (residuals, bases, surges, days))
    base_knots, surge_knots = _knots(bases, _BASE_LEVELS), _knots(surges, _SURGE_LEVELS)
    in_cell = _shares(base_knots, bases)[:, None] * _shares(surge_knots, surges)
    in_cell = in_cell.reshape(-1, len(residuals))
    tables = []
    for in_season in nearness_in_season(cycle_days(_SEASONS), days, _BANDWIDTH_DAYS):
        shapes = np.array([_centred_quantiles(residuals, cell, in_season) for cell in in_cell])
        weighted = in_cell * in_season
        ridge = _RIDGE_STEPS * np.eye(len(in_cell))
        means = np.linalg.solve(weighted @ in_cell.T + ridge, weighted @ residuals)
        tables.append(shapes + means[:, None])
    table = np.reshape(tables, (_SEASONS, len(base_knots), len(surge_knots), len(_SHOCKS)))
    return {"bases": base_knots, "surges": surge_knots, "residuals": table.round(4)}


def _knots(values: Array, levels: tuple[float, ...]) -> Array:
    """Quantiles, moved a little apart where a dry river makes them coincide."""
    apart = 0.01 * np.arange(len(levels))
    return (np.maximum.accumulate(np.quantile(values, levels) - apart) + apart).round(4)


def _shares(knots: Array, values: Array) -> Array:
    """Each knot's share in the linear interpolation of each value: (knots, values)."""
    return np.array([np.interp(values, knots, unit) for unit in np.eye(len(knots))])


def _centred_quantiles(ranked: Array, in_cell: Array, in_season: Array) -> Array:
    near = in_cell + 1e-9  # a cell that the record never reaches takes all steps
    weights = near * (in_season + _BORROWED_STEPS / near.sum())
    quantiles = weighted_quantiles(ranked, weights, ndtr(_SHOCKS))
    return quantiles - _mean_of(quantiles)


def _mean_of(quantiles: Array) -> float:
    """The mean residual that a standard normal shock reads from these quantiles."""
    shocks = np.linspace(-6, 6, 241)
    interval = np.clip(np.searchsorted(_SHOCKS, shocks) - 1, 0, len(_SHOCKS) - 2)
    slopes = np.diff(quantiles) / np.diff(_SHOCKS)
    values = quantiles[interval] + slopes[interval] * (shocks - _SHOCKS[interval])
    return float(np.average(values, weights=np.exp(-(shocks**2) / 2)))

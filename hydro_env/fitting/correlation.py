"""The correlation of the sites' shocks that gives their scores the observed correlation.

The residuals' own correlation is too low for that: one storm reaches two gauges on different days.
So the scores' observed correlation is divided by what identical shocks would give.
"""

from typing import Any

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.fitting.seasons import rounded
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.autoregressive import GaussianModel
from hydro_env.uncertainty.storms import StormAr


def fit_correlation(
    model: GaussianModel[Any] | StormAr, scores: list[Array], timeline: Timeline
) -> Any:
    """The matrix for a model without one, from each site's scores over the record."""
    observed = pd.DataFrame(scores).T.corr(min_periods=20).to_numpy()
    if np.isnan(observed).any():
        first, second = (model.site_names[i] for i in np.argwhere(np.isnan(observed))[0])
        raise ValueError(f"the records of {first!r} and {second!r} hardly overlap")
    largest = np.corrcoef(_scores_of_identical_shocks(model, timeline))
    return rounded(_nearest_correlation(np.clip(observed / largest, -1, 1)))


def _scores_of_identical_shocks(model: GaussianModel[Any] | StormAr, timeline: Timeline) -> Array:
    """An array of shape (sites, steps)."""
    shocks = np.random.default_rng(0).standard_normal((timeline.steps, 1))
    if isinstance(model, StormAr):
        sites = [site.recursion(timeline) for site in model.sites.values()]
        return np.array([s.run(shocks, np.zeros((s.state_size, 1)))[0][:, 0] for s in sites])
    recursion, noise = model.dynamics(timeline)
    residuals = noise.sum(2, keepdims=True) * shocks[..., None]
    return recursion.run(residuals, np.zeros((len(recursion.rates), 1)))[0][..., 0].T


def _nearest_correlation(matrix: Array) -> Array:
    """Lift the eigenvalues above zero, and scale the diagonal back to one."""
    values, vectors = np.linalg.eigh(matrix)
    nearest = (vectors * np.maximum(values, 1e-3)) @ vectors.T
    return (nearest + nearest.T) / 2 / np.sqrt(np.outer(np.diag(nearest), np.diag(nearest)))

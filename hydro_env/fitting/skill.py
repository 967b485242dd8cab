"""How well a model forecasts years that it has not seen, and its years beside the record's."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.resampling import on_steps
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.model import InflowModel
from hydro_env.uncertainty.noise import keys_of

# The CRPS is twice the mean pinball loss over all probabilities; 5% and 95% are among these.
_LEVELS = (np.arange(50) + 0.5) / 50
_MOST_FORECASTS = 2000


def _crps(quantiles: Array, observed: Array) -> Array:
    """Quantiles lie along the last axis."""
    errors = observed[..., None] - quantiles
    return 2 * np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).mean(-1)


def forecast_skill(
    model: InflowModel,
    fitted: pd.DataFrame,
    held_out: pd.DataFrame,
    leads: tuple[int, ...] = (1, 7),
) -> pd.DataFrame:
    """The CRPS in m3/s of the model, climatology and persistence, and the model's 90% coverage.

    Climatology is the fitted years' flows within a week of the same day. Persistence is the last
    flow, taken as certain. Up to 2,000 forecasts are made, evenly spread over the held-out years.
    """
    past, past_steps = on_steps(fitted, str(model.step))
    flows, timeline = on_steps(held_out, str(model.step))
    process = model.on(timeline)
    states = process.filter(flows[..., None], 0)[..., 0]
    warm_up = min(round(60 / timeline.step.days), timeline.steps // 4)
    origins = np.arange(warm_up, timeline.steps - max(leads))
    origins = origins[
        np.linspace(0, len(origins) - 1, min(len(origins), _MOST_FORECASTS), dtype=int)
    ]
    forecasts = [
        process.forecast(states[t], t + 1, max(leads)).quantile(_LEVELS) for t in origins.tolist()
    ]
    rows = []
    for site, name in enumerate(model.site_names):
        climate = _climate(past[:, site], past_steps)
        for lead in leads:
            last, observed = flows[origins, site], flows[origins + lead, site]
            known = ~np.isnan(last + observed)
            if not known.any():
                raise ValueError(f"the held-out years hold no flows of {name!r}")
            last, observed = last[known], observed[known]
            quantiles = np.array([forecast[lead - 1, site] for forecast in forecasts])[known]
            usual = climate[_days(timeline)[origins[known] + lead]]
            inside = (quantiles[:, 2] <= observed) & (observed <= quantiles[:, -3])
            scores = {
                "crps_model": _crps(quantiles, observed).mean(),
                "crps_climatology": _crps(usual, observed).mean(),
                "crps_persistence": np.abs(observed - last).mean(),
                "coverage_90": inside.mean(),
            }
            rows.append({"site": name, "lead_steps": lead, **scores})
    return pd.DataFrame(rows)


def _days(timeline: Timeline) -> Array:
    return timeline.season[:, timeline.season.shape[1] // 2].astype(int)


def _climate(flows: Array, timeline: Timeline) -> Array:
    days, flows = _days(timeline)[~np.isnan(flows)], flows[~np.isnan(flows)]
    reach = max(7, timeline.step.days / 2 + 1)
    near = [np.abs((days - day + 182) % 365 - 182) <= reach for day in range(365)]
    return np.array([np.quantile(flows[rows] if rows.any() else flows, _LEVELS) for rows in near])


def observed_years(model: InflowModel, record: pd.DataFrame) -> tuple[Array, Timeline]:
    """The record as (years, steps, sites), counted from its first day; gaps stay NaN."""
    flows, timeline = on_steps(record, str(model.step))
    per_year = 365.25 / timeline.step.days
    year = replace(timeline, steps=int(per_year))
    firsts = np.round(np.arange(len(flows) / per_year) * per_year).astype(int)
    return np.array(
        [flows[i : i + year.steps] for i in firsts if i + year.steps <= len(flows)]
    ), year


def synthetic_years(model: InflowModel, year: Timeline, count: int = 1000) -> Array:
    """Sampled years as (years, steps, sites)."""
    batches = [keys_of(range(first, min(first + 100, count))) for first in range(0, count, 100)]
    return np.vstack([model.on(year).draw(keys)[0][1:].transpose(2, 0, 1) for keys in batches])

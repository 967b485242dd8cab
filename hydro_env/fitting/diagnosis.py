"""Everything that tells whether a fitted model can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hydro_env.arrays import Array
from hydro_env.fitting import skill
from hydro_env.fitting.checks import Check, check_model, failures
from hydro_env.fitting.models import FittingRecord
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.discrete import OutcomeProcess
from hydro_env.uncertainty.gaussian import GaussianProcess
from hydro_env.uncertainty.model import InflowModel
from hydro_env.uncertainty.storm_process import StormProcess

_MOST_SYNTHETIC_VALUES = 10_000_000


@dataclass(frozen=True)
class Diagnosis:
    """`observed` and `synthetic` are (years, steps, sites), and `residuals` (steps, sites)."""

    model: InflowModel
    year: Timeline
    observed: Array
    synthetic: Array
    residuals: Array
    checks: list[Check]
    skill: pd.DataFrame | None
    split: str

    @property
    def warnings(self) -> list[str]:
        """Each check that the model fails, or that could not be made, in words."""
        return [*self.failed_checks, *([self.split] if self.skill is None else [])]

    @property
    def failed_checks(self) -> tuple[str, ...]:
        """Those of the synthetic years, and those of the forecasts."""
        found = list(failures(self.checks))
        for row in () if self.skill is None else self.skill.itertuples():
            at = f"{row.site}, at a lead of {row.lead_steps} x {self.model.step}"
            if row.crps_model >= min(row.crps_climatology, row.crps_persistence):
                found.append(f"{at}: forecasts are no better than climatology or persistence.")
            if not 0.85 <= row.coverage_90 <= 0.95:
                found.append(
                    f"{at}: 90% forecast intervals cover {row.coverage_90:.1%} of the flows."
                )
        return tuple(found)


def diagnose(
    model: InflowModel, flows: pd.DataFrame, refit: Callable[[pd.DataFrame], InflowModel]
) -> Diagnosis:
    """Judge a model fitted to `flows`. Skill is that of `refit` on their first two thirds."""
    observed, year = skill.observed_years(model, flows)
    count = int(np.clip(_MOST_SYNTHETIC_VALUES // observed[0].size, 50, 1000))
    synthetic = skill.synthetic_years(model, year, count)
    known = flows.dropna(how="all").index
    border = known[2 * len(known) // 3].normalize().replace(day=1)
    earlier, later = flows[flows.index < border], flows[flows.index >= border]
    days = year.step.days
    leads = (1, 3) if days >= 7 else tuple(sorted({1, max(round(1 / days), 1), round(7 / days)}))
    try:
        scores = skill.forecast_skill(refit(earlier), earlier, later, leads)
        split = (
            f"Forecasts from {border:%B %Y} on, by a model fitted in the same way to earlier years."
        )
    except ValueError as error:
        scores = None
        split = f"Forecast skill is not measured, as no years can be held out: {error}."
    record = FittingRecord.of(flows, str(model.step))
    return Diagnosis(
        model=model,
        year=year,
        observed=observed,
        synthetic=synthetic,
        residuals=_residuals(model, record.flows, record.timeline),
        checks=check_model(model, record.flows, record.timeline),
        skill=scores,
        split=split,
    )


def _residuals(model: InflowModel, flows: Array, timeline: Timeline) -> Array:
    """One-step errors as normal scores: standard normal and independent if the model is right."""
    process = model.on(timeline)
    if isinstance(process, GaussianProcess):
        start = np.zeros((process.state_size, 1))
        errors = process.recursion.rows(1, len(flows)).invert(
            process.scores(flows[..., None], 0), start
        )[0]
        scores = errors[..., 0] / np.maximum(np.linalg.norm(process.noise[1:], axis=2), 1e-12)
    elif isinstance(process, StormProcess):
        by_site = zip(process.storms, process.scores(flows[..., None], 0)[..., 0].T, strict=True)
        scores = np.column_stack([site.rows(1, len(z)).shocks_behind(z) for site, z in by_site])
    else:
        assert isinstance(process, OutcomeProcess)
        below = [
            choice.probabilities @ ((choice.flows < flow) + 0.5 * (choice.flows == flow))
            for choice, flow in zip(process.choices[1:], flows, strict=True)
        ]
        scores = ndtri(np.clip(below, 1e-6, 1 - 1e-6))
    return np.where(np.isnan(flows), np.nan, scores)

"""Everything that tells whether a fitted model can be trusted."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hydro_env.arrays import Array
from hydro_env.fitting import skill
from hydro_env.inflows.discrete import OutcomeProcess
from hydro_env.inflows.gaussian import GaussianProcess
from hydro_env.inflows.model import InflowModel
from hydro_env.records.resampling import on_steps
from hydro_env.timeline import Timeline

_MOST_SYNTHETIC_VALUES = 10_000_000


@dataclass(frozen=True)
class Diagnosis:
    """`observed` and `synthetic` are (years, steps, sites), and `residuals` (steps, sites)."""

    model: InflowModel
    year: Timeline
    observed: Array
    synthetic: Array
    residuals: Array
    years: pd.DataFrame
    correlations: pd.DataFrame | None
    skill: pd.DataFrame | None
    split: str

    @property
    def warnings(self) -> list[str]:
        """Each check that the model fails, in words."""
        found = [self.split] if self.skill is None else []
        for row in self.years.itertuples():
            checks = (
                ("mean flow", row.mean_ratio, 0.95, 1.05),
                ("median annual maximum", row.median_maximum_ratio, 0.85, 1.15),
                ("worst flood", row.worst_flood_ratio, 0, 3),
            )
            found += [
                f"{row.site}: the synthetic {what} is {ratio:.2f} times the record's."
                for what, ratio, low, high in checks
                if ratio is not None and (ratio < low or ratio > high)
            ]
        for row in () if self.skill is None else self.skill.itertuples():
            at = f"{row.site}, lead {row.lead_steps}"
            if row.crps_model >= min(row.crps_climatology, row.crps_persistence):
                found.append(f"{at}: forecasts are no better than climatology or persistence.")
            if not 0.85 <= row.coverage_90 <= 0.95:
                found.append(f"{at}: 90% intervals cover {row.coverage_90:.1%} of the flows.")
        if (
            self.correlations is not None
            and (worst := self.correlations["error"].abs().max()) > 0.1
        ):
            found.append(f"A correlation between sites is off by {worst:.2f}.")
        return found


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
        split = f"Forecasts from {border:%B %Y} on, by the same kind of model fitted only before."
    except ValueError as error:
        scores, split = (
            None,
            f"Forecast skill is not measured, as no years can be held out: {error}.",
        )
    return Diagnosis(
        model=model,
        year=year,
        observed=observed,
        synthetic=synthetic,
        residuals=_residuals(model, flows),
        years=skill.compare_years(model.site_names, observed, synthetic),
        correlations=cross_correlations(model.site_names, observed, synthetic),
        skill=scores,
        split=split,
    )


def cross_correlations(
    names: tuple[str, ...], observed: Array, synthetic: Array
) -> pd.DataFrame | None:
    """The correlation of flows for each pair of sites, or None for a single site."""
    if len(names) < 2:
        return None
    real, made = (pd.DataFrame(a.reshape(-1, len(names))).corr() for a in (observed, synthetic))
    rows = [
        [f"{names[i]} and {names[j]}", real[i][j], made[i][j], made[i][j] - real[i][j]]
        for i, j in combinations(range(len(names)), 2)
    ]
    table = pd.DataFrame(rows, columns=["sites", "observed", "synthetic", "error"])
    return table.sort_values("error", key=abs, ascending=False, ignore_index=True)


def _residuals(model: InflowModel, record: pd.DataFrame) -> Array:
    """One-step errors as normal scores: standard normal and independent if the model is right."""
    flows, timeline = on_steps(record, str(model.step))
    process = model.on(timeline)
    if isinstance(process, GaussianProcess):
        start = np.zeros((process.state_size, 1))
        errors = process.recursion.rows(1, len(flows)).invert(
            process.scores(flows[..., None], 0), start
        )[0]
        scores = errors[..., 0] / np.maximum(np.linalg.norm(process.noise[1:], axis=2), 1e-12)
    else:
        assert isinstance(process, OutcomeProcess)
        below = [
            choice.probabilities @ ((choice.flows < flow) + 0.5 * (choice.flows == flow))
            for choice, flow in zip(process.choices[1:], flows, strict=True)
        ]
        scores = ndtri(np.clip(below, 1e-6, 1 - 1e-6))
    return np.where(np.isnan(flows), np.nan, scores)

"""Whether a model's years have the volumes, floods and droughts of its record's.

Years are water years, which start in the driest month. The mean and the floods must lie within a
fixed share of the record's. The spread of yearly volumes and the driest three years must lie within
two standard errors of it, as they vary among synthetic records of the same length.
"""

from dataclasses import astuple, dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from hydro_env.arrays import Array
from hydro_env.fitting.summaries import (
    FittingRecord,
    by_year,
    driest_month,
    recorded_mean,
    steps_before,
)
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.process import SeriesModel

MEAN, PEAK, FLOOD = "mean flow", "median yearly peak", "1-in-20 flood volume"
SPREAD, DROUGHT = "spread of yearly volumes", "flow of the driest three years"
WORST = "1-in-1,000 peak"

FEWEST_YEARS = 5
USUAL_FIRST_MONTHS = (9, 0)  # October and January
_MEAN_TOLERANCE, _FLOOD_TOLERANCE, _STANDARD_ERRORS = 0.03, 0.15, 2
_WORST_FLOOD = 3  # times the record's
_CORRELATION_TOLERANCE = 0.1
_FLOOD_DAYS = 3
_LARGEST_GAP = 0.1  # of a year that still counts
_PATH_YEARS = 25
_MOST_YEARS, _MOST_VALUES = 20_000, 4_000_000
_MOST_STEPS = 1_100_000  # 3,000 years of days
_SEED = 2**59  # neither a fit nor a scored episode uses these seeds


@dataclass(frozen=True)
class Check:
    """A figure of the model, which may differ from the record's by `allowed`. Flows are in m3/s."""

    site: str
    figure: str
    record: float
    model: float
    allowed: float

    @property
    def miss(self) -> float:
        """The difference as a share of what is allowed."""
        return (self.model - self.record) / max(self.allowed, 1e-12)

    @property
    def passed(self) -> bool:
        return abs(self.miss) <= 1

    def __str__(self) -> str:
        if self.record > 0 and self.model >= 0:
            size = f"{self.model / self.record:.2f} times the record's"
            allowed = f"{self.allowed / self.record:.0%}"
        else:
            size, allowed = f"{self.model:.3g}, for the record's {self.record:.3g}", None
        return (
            f"{self.site}: the model's {self.figure} is {size}; "
            f"they should differ by at most {allowed or format(self.allowed, '.2g')}."
        )


@dataclass(frozen=True)
class Years:
    """Figures of one site's successive years, in m3/s. A year with a long gap has NaN."""

    means: Array
    peaks: Array
    floods: Array  # the highest mean over three days, or over a step that is longer

    @classmethod
    def of(cls, flows: Array, step_days: float) -> "Years":
        """From flows of shape (..., steps of a year)."""
        flows, window = flows.reshape(-1, flows.shape[-1]), max(round(_FLOOD_DAYS / step_days), 1)
        totals = np.cumsum(np.pad(flows, ((0, 0), (1, 0))), axis=1)
        floods = (totals[:, window:] - totals[:, :-window]).max(1) / window
        return cls(flows.mean(1), flows.max(1), floods)

    @property
    def known(self) -> Array:
        return ~np.isnan(self.means)


def recorded_years(flows: Array, timeline: Timeline, first: int) -> Years:
    """A site's years from step `first` on. Short gaps are bridged, so they do not cost a year."""
    bridged = pd.Series(flows).interpolate(limit_direction="both").to_numpy()
    years = by_year(bridged[first:], timeline)
    years[np.isnan(by_year(flows[first:], timeline)).mean(1) > _LARGEST_GAP] = np.nan
    return Years.of(years, timeline.step.days)


def year_checks(site: str, record: Years, model: Years) -> list[Check]:
    """The checks of floods and droughts. The model has many more years than the record."""
    peak = float(np.nanmedian(record.peaks))
    flood = float(np.nanquantile(record.floods, 0.95))
    checks = [
        Check(site, PEAK, peak, np.median(model.peaks), _FLOOD_TOLERANCE * abs(peak)),
        Check(site, FLOOD, flood, np.quantile(model.floods, 0.95), _FLOOD_TOLERANCE * abs(flood)),
    ]
    # Every stretch of the model's years, with the record's length and the record's gaps.
    stretches = sliding_window_view(model.means, len(record.means))
    like_records = np.where(record.known, stretches, np.nan)
    for figure, measure in ((SPREAD, _spread), (DROUGHT, _driest_three_years)):
        if not np.isnan(recorded := float(measure(record.means))):
            made = measure(like_records)
            checks.append(Check(site, figure, recorded, made.mean(), _STANDARD_ERRORS * made.std()))
    return checks


def _spread(means: Array) -> Array:
    return np.nanstd(means, axis=-1, ddof=1)


def _driest_three_years(means: Array) -> Array:
    return np.fmin.reduce(means[..., :-2] + means[..., 1:-1] + means[..., 2:], axis=-1) / 3


class Trial:
    """A model's synthetic years beside a record, and their `checks`."""

    def __init__(
        self, model: SeriesModel, record: FittingRecord, years: int | None = None, seed: int = _SEED
    ) -> None:
        self._record, timeline = record, record.timeline
        (length, sites), per_year = record.flows.shape, timeline.step.per_year
        affordable = min(_MOST_YEARS, min(_MOST_STEPS, _MOST_VALUES / sites) / per_year)
        paths = int(np.ceil((years or max(affordable, 10 * length / per_year)) / _PATH_YEARS))
        # A year more than is needed lets each site start in its own driest month.
        steps = int((_PATH_YEARS + 1) * per_year) + 1
        self._synthetic = model.sample(timeline.start, steps, paths, seed, str(timeline.step))
        self.checks: list[Check] = []
        for site, flows in enumerate(record.flows.T):
            first = steps_before(driest_month(flows, timeline), timeline)
            self.checks += [self._mean_check(site, first), *self._yearly_checks(site, first)]
        self.checks += self._correlation_checks() if sites > 1 else []

    def checks_of_usual_years(self) -> list[Check]:
        """Those of floods and droughts again, for years from October and from January."""
        firsts = [steps_before(month, self._record.timeline) for month in USUAL_FIRST_MONTHS]
        sites = range(len(self._record.names))
        return [c for site in sites for first in firsts for c in self._yearly_checks(site, first)]

    def _paths(self, site: int, first: int) -> Array:
        steps = round(_PATH_YEARS * self._record.timeline.step.per_year)
        return self._synthetic[:, first : first + steps, site]

    def _mean_check(self, site: int, first: int) -> Check:
        """The noise of the synthetic years is added to the tolerance, so that it fails no model."""
        recorded = recorded_mean(self._record.flows[:, site], self._record.timeline)
        means = self._paths(site, first).mean(1)
        noise = _STANDARD_ERRORS * means.std() / np.sqrt(len(means))
        allowed = _MEAN_TOLERANCE * abs(recorded) + noise
        return Check(self._record.names[site], MEAN, recorded, means.mean(), allowed)

    def _yearly_checks(self, site: int, first: int) -> list[Check]:
        name, timeline = self._record.names[site], self._record.timeline
        recorded = recorded_years(self._record.flows[:, site], timeline, first)
        if recorded.known.sum() < FEWEST_YEARS:
            return []
        made = Years.of(by_year(self._paths(site, first), timeline), timeline.step.days)
        worst, rare = float(np.nanmax(recorded.peaks)), np.quantile(made.peaks, 0.999)
        worst_flood = Check(name, WORST, worst, rare, (_WORST_FLOOD - 1) * abs(worst))
        return [*year_checks(name, recorded, made), worst_flood]

    def _correlation_checks(self) -> list[Check]:
        names, allowed = self._record.names, _CORRELATION_TOLERANCE
        real = pd.DataFrame(self._record.flows).corr().to_numpy()
        made = np.corrcoef(self._synthetic.reshape(-1, len(names)).T)
        return [
            Check(names[i], f"correlation with {names[j]}", real[i, j], made[i, j], allowed)
            for i, j in combinations(range(len(names)), 2)
        ]


def as_table(checks: list[Check]) -> pd.DataFrame:
    rows = [[*astuple(check), "passed" if check.passed else "failed"] for check in checks]
    return pd.DataFrame(rows, columns=["site", "figure", "record", "model", "allowed", "check"])


def failures(checks: list[Check]) -> tuple[str, ...]:
    """A sentence for each check that failed, or that the record was too short for."""
    sites = [check.site for check in checks if check.figure == MEAN]
    checked = {check.site for check in checks if check.figure == PEAK}
    unchecked = [
        f"{site}: the model's floods and droughts are unchecked, as its record has fewer than "
        f"{FEWEST_YEARS} whole years."
        for site in sites
        if site not in checked
    ]
    return (*(str(check) for check in checks if not check.passed), *unchecked)

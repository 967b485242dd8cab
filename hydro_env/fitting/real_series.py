"""What is replayed beside a record's flows: real forecasts, and real prices.

Policies learn about both from the time outside the scored episodes. A scored year keeps only what
comes to light step by step: the shocks that each issue reveals, and each step's price.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from hydro_env.case import Case
from hydro_env.fitting import resampling
from hydro_env.fitting.forecasts import Archive, Forecasts, issues_on, revealed_by, with_dates
from hydro_env.fitting.years import Cutter
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.empirical import Record, Year, describe_years
from hydro_env.uncertainty.process import InflowModel
from hydro_env.uncertainty.setup import ForecastSkill


class RealForecasts:
    """An archive of forecasts beside the `flows`, which the `cutter` holds too.

    Unless the inflow model `is_fitted` anew, a calibration of the case is kept.
    """

    def __init__(
        self, forecasts: Forecasts, flows: pd.DataFrame, cutter: Cutter, case: Case, is_fitted: bool
    ) -> None:
        self._by_site, self._cutter = with_dates(forecasts, flows), cutter
        own = case.inflows.forecast
        self._kept = own if own and own.calibration and not is_fitted else None
        self.needs_fit = not self._kept
        self._issued = self._by_site[0].index.unique(0).tz_localize(None)
        self.extent = f"forecasts were issued in {describe_years(set(self._issued.year))}"

    def covers(self, year: int) -> bool:
        start, end = self._cutter.period(year).edges[[0, -1]]
        return bool(((self._issued >= start) & (self._issued < end)).any())

    def skill(self, model: InflowModel, scored: Record, years: list[int] | None) -> ForecastSkill:
        """That of real issues, as they were outside the scored episodes."""
        if self._kept:
            return self._kept.of_real_issues()
        cutter, step = self._cutter, self._cutter.calendar.step
        usable = cutter.unscored(scored, years if any(map(self.covers, years or ())) else None)
        count = int((cutter.years[-1] + 3 - cutter.years[0]) * step.per_year)
        timeline = replace(cutter.period(cutter.years[0] - 1), steps=count)
        blinded = np.where(usable[:, None], cutter.flows, np.nan)
        flows = resampling.step_means(blinded, cutter.recorded, timeline)
        try:
            archive = Archive.of(issues_on(self._by_site, timeline), flows, timeline, model)
        except ValueError as error:
            raise ValueError(f"outside the scored years, {error} ({self.extent})") from None
        calibration = archive.calibration()
        return ForecastSkill(
            known=calibration.known, origin=archive.origin, calibration=calibration
        )

    def laid_on(self, record: Record, model: InflowModel, skill: ForecastSkill) -> Record:
        """The record with what each issue reveals, given the flows before it."""
        assert skill.calibration
        reach = len(skill.calibration.weights)

        def with_forecasts(year: Year, period: Timeline) -> Year:
            timeline = replace(period, first=-year.lead, steps=year.lead + period.steps)
            flows = np.array(list(year.flows_m3s.values())).T[: timeline.steps]
            issues = issues_on(self._by_site, timeline)
            issues = {at: own[:reach] for at, own in issues.items() if at > year.lead - reach}
            revealed = revealed_by(issues, flows, timeline, model, skill.calibration)
            return year.with_keys(
                forecasts={str(at): x.round(4).tolist() for at, x in revealed.items()}
            )

        laid = _with_each_year(record, self._cutter.calendar, with_forecasts)
        if not any(year.forecasts for year in laid.years):
            raise ValueError(f"no forecast covers a step of the scored years; {self.extent}")
        return laid


def _with_each_year(
    record: Record, calendar: Timeline, change: Callable[[Year, Timeline], Year]
) -> Record:
    years = tuple(map(change, record.years, record.periods(calendar)))
    single_years = record.single_years and _with_each_year(record.single_years, calendar, change)
    return record.model_copy(update={"years": years, "single_years": single_years})

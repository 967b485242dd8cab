"""Models that list their flows: outcomes by step, resampled years, and the replay of a record."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from hydro_env.arrays import Array
from hydro_env.inflows.discrete import Choice, OutcomeProcess, YearProcess
from hydro_env.inflows.model import InflowModel
from hydro_env.spec import Named, NonNegative, Spec
from hydro_env.timeline import MONTH_STARTS, Instant, Timeline

Flows = tuple[NonNegative, ...]


class Outcomes(InflowModel):
    """Independent steps. Each site lists, for every step or month, its flow in each outcome.

    A single list holds for all steps. Outcomes are equally likely unless `probabilities` says
    otherwise.
    """

    kind: Literal["outcomes"] = "outcomes"
    by: Literal["step", "month"] = "step"
    sites: Named[tuple[Flows, ...]] = {}
    probabilities: tuple[Flows, ...] | None = None

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        tables = [*self.sites.values(), *([self.probabilities] if self.probabilities else [])]
        counts = {tuple(map(len, table)) for table in tables}
        if len(counts) > 1 or any(not count or 0 in count for count in counts):
            raise ValueError("sites and probabilities must list the same outcomes, at least one")
        if self.by == "month" and {len(table) for table in tables} != {12}:
            raise ValueError("outcomes by month take 12 lists, from January on")
        if self.by == "step" and self.shift_days:
            raise ValueError("outcomes by step have no seasons to shift")
        if any(abs(sum(row) - 1) > 1e-6 for row in self.probabilities or ()):
            raise ValueError("each step's probabilities must sum to 1")
        return self

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.sites)

    def _bind(self, timeline: Timeline) -> OutcomeProcess:
        choices = []
        for index, by_site in enumerate(zip(*self.sites.values(), strict=True)):
            flows = np.array(by_site).T * self.scale
            odds = np.array(self.probabilities[index] if self.probabilities else [1] * len(flows))
            choices.append(Choice(flows, odds / odds.sum()))
        choices = choices or [Choice(np.zeros((1, 0)), np.ones(1))]
        rows = self._rows(timeline)
        if self.by == "month":
            middle = rows.season[:, rows.season.shape[1] // 2]
            chosen = np.searchsorted(MONTH_STARTS, middle, "right") - 1
        elif 1 < len(choices) < timeline.steps:
            raise ValueError(f"outcomes are listed for {len(choices)} of {timeline.steps} steps")
        else:
            chosen = np.clip(rows.numbers, 0, len(choices) - 1)
        return OutcomeProcess(timeline, [choices[index] for index in chosen])


class Year(Spec):
    """A stretch of a record without gaps. Its first `lead` flows come before `start`."""

    start: Instant
    lead: int = Field(default=0, ge=0)
    initial_hm3: Named[NonNegative] = {}
    flows_m3s: Named[Flows]

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len({len(flows) for flows in self.flows_m3s.values()}) != 1:
            raise ValueError("flows_m3s must hold at least one site, all of the same length")
        return self


class _YearList(InflowModel):
    years: tuple[Year, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        if len({tuple(year.flows_m3s) for year in self.years}) > 1:
            raise ValueError("every year must hold the same sites")
        return self

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.years[0].flows_m3s)

    def stretch(self, year: Year, timeline: Timeline) -> tuple[Array, Array]:
        """A year's flows before the episode and during it, each of shape (steps, sites)."""
        if year.start.timetuple()[1:5] != timeline.start.timetuple()[1:5]:
            raise ValueError(
                f"its years were cut from {year.start:%d %B}, not from {timeline.start:%d %B}"
            )
        flows = np.array(list(year.flows_m3s.values())).T * self.scale
        first = year.lead - round(self.shift_days / timeline.step.days)
        if not 0 <= first <= len(flows) - timeline.steps:
            shift = f", shifted by {self.shift_days:g} days" if self.shift_days else ""
            raise ValueError(f"{year.start.year} is too short for {timeline.steps} steps{shift}")
        return flows[:first], flows[first : first + timeline.steps]

    def _bind(self, timeline: Timeline) -> YearProcess:
        stretches = [self.stretch(year, timeline) for year in self.years]
        usual = np.mean([during[:1] for _, during in stretches], axis=0)
        rows = [np.vstack([past[-1:] if len(past) else usual, now]) for past, now in stretches]
        return YearProcess(timeline, np.array(rows))


class ResampledYears(_YearList):
    """Each episode is one historical year, drawn at random and laid on the case's calendar."""

    kind: Literal["years"] = "years"


class Record(_YearList):
    """A real record on its own dates. The seed s replays year number s modulo their count."""

    kind: Literal["record"] = "record"

"""What every inflow model offers, whatever its kind."""

from abc import abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.files import PathLike, to_toml, write_atomically
from hydro_env.memory import check_memory
from hydro_env.spec import Positive, Spec
from hydro_env.timeline import Step, StepField, Timeline, parse_instant
from hydro_env.uncertainty.noise import keys_of
from hydro_env.uncertainty.process import Process

_NUMBERS_PER_BATCH = 10_000_000


class InflowModel(Spec):
    """A stochastic model of the flows, in m3/s, at one site or several.

    `scale` multiplies every flow and `shift_days` delays the seasons. `step`, where given, is the
    only step that the parameters hold for. `origin` says where they come from, and
    `failed_checks` says in whole sentences where the model's flows are unlike that record's.
    """

    kind: str
    origin: str = ""
    # Run folders hash a case's tables, so a model shows this key only if it uses it.
    failed_checks: tuple[str, ...] = Field(default=(), exclude_if=lambda checks: not checks)
    step: StepField | None = None
    scale: Positive = 1.0
    shift_days: float = 0.0

    @property
    def can_be_negative(self) -> bool:
        """Whether a site is a net inflow, which may take water from the river."""
        return False

    @property
    @abstractmethod
    def site_names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _bind(self, timeline: Timeline) -> Process: ...

    def on(self, timeline: Timeline) -> Process:
        """The model laid on a timeline, ready to be sampled, filtered and forecast."""
        if self.step and self.step != timeline.step:
            raise ValueError(f"the model is made for steps of {self.step}, not {timeline.step}")
        sites = len(self.site_names)
        per_step = 6 * np.ceil(timeline.step.days) + sites * (100 + sites)  # seasons and parameters
        check_memory(timeline.steps * per_step, f"a model over {timeline.steps:,} steps")
        return _bound(self, self.site_names, timeline)

    def process(self, start: Any, steps: int, step: str | None = None) -> Process:
        """The model over `steps` steps from the date `start`."""
        if not (step or self.step):
            raise ValueError('the model has no step of its own: give one, such as step="1 day"')
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}")
        length, first = Step.parse(step or self.step), parse_instant(start)
        length.check_start(first)
        return self.on(Timeline(first, length, steps))

    def sample(
        self, start: Any, steps: int, count: int = 1, seed: int = 0, step: str | None = None
    ) -> Array:
        """Synthetic flows of shape (count, steps, sites). Path i has the seed `seed + i`."""
        if count < 0:
            raise ValueError(f"count must not be negative, but is {count}")
        process, sites = self.process(start, steps, step), len(self.site_names)
        # Drawing takes several times the memory of its result, so it goes in batches.
        working_numbers = (steps + 1) * (6 * sites + process.state_size + 1)
        batch = max(min(_NUMBERS_PER_BATCH // working_numbers, count), 1)
        check_memory(
            float(count) * steps * sites + 2 * batch * working_numbers,
            f"{count:,} paths of {steps:,} steps",
            "ask for fewer at a time, and raise `seed` by `count` from call to call",
        )
        paths = np.empty((count, steps, sites))
        for first in range(0, count, batch):
            keys = keys_of(range(seed + first, seed + min(first + batch, count)))
            paths[first : first + batch] = process.draw(keys)[0][1:].transpose(2, 0, 1)
        return paths

    def variant(self, scale: float = 1.0, shift_days: float = 0.0) -> Self:
        """A wetter, drier, later or earlier copy, for stress tests."""
        return self.with_keys(scale=self.scale * scale, shift_days=self.shift_days + shift_days)

    def save(self, path: PathLike) -> None:
        """Write a file that a case can name as its `inflows.model`."""
        tables = {"format": 1, **self.model_dump(mode="json", exclude_none=True)}
        write_atomically(path, to_toml(tables))

    def _rows(self, timeline: Timeline) -> Timeline:
        """The steps of a process's rows, in the model's own seasons."""
        first, steps = timeline.first - 1, timeline.steps + 1
        return replace(timeline, first=first, steps=steps, season_delay_days=self.shift_days)


@lru_cache(maxsize=16)
def _bound(model: InflowModel, site_order: tuple[str, ...], timeline: Timeline) -> Process:
    """Models compare equal whatever the order of their sites, so the order is part of the key."""
    return model._bind(timeline)

"""What every inflow model offers, whatever its kind."""

from abc import abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self

from hydro_env.arrays import Array
from hydro_env.files import PathLike, to_toml, write_atomically
from hydro_env.inflows.noise import keys_of
from hydro_env.inflows.process import Process
from hydro_env.spec import Positive, Spec
from hydro_env.timeline import Step, StepField, Timeline, parse_instant


class InflowModel(Spec):
    """A stochastic model of the flows, in m3/s, at one site or several.

    `scale` multiplies every flow and `shift_days` delays the seasons. `step`, where given, is the
    only step that the parameters hold for. `origin` says where they come from.
    """

    kind: str
    origin: str = ""
    step: StepField | None = None
    scale: Positive = 1.0
    shift_days: float = 0.0

    @property
    @abstractmethod
    def site_names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _bind(self, timeline: Timeline) -> Process: ...

    def on(self, timeline: Timeline) -> Process:
        """The model laid on a timeline, ready to be sampled, filtered and forecast."""
        if self.step and self.step != timeline.step:
            raise ValueError(f"the model is made for steps of {self.step}, not {timeline.step}")
        return _bound(self, self.site_names, timeline)

    def process(self, start: Any, steps: int, step: str | None = None) -> Process:
        """The model over `steps` steps from the date `start`."""
        if not (step or self.step):
            raise ValueError('the model has no step of its own: give one, such as step="1 day"')
        length, first = Step.parse(step or self.step), parse_instant(start)
        length.check_start(first)
        return self.on(Timeline(first, length, steps))

    def sample(
        self, start: Any, steps: int, count: int = 1, seed: int = 0, step: str | None = None
    ) -> Array:
        """Synthetic flows of shape (count, steps, sites). Path i has the seed `seed + i`."""
        flows, _ = self.process(start, steps, step).draw(keys_of(range(seed, seed + count)))
        return flows[1:].transpose(2, 0, 1)

    def variant(self, scale: float = 1.0, shift_days: float = 0.0) -> Self:
        """A wetter, drier, later or earlier copy, for stress tests."""
        changes = {"scale": self.scale * scale, "shift_days": self.shift_days + shift_days}
        return self.model_validate({**dict(self), **changes})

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

"""What policies that plan over a moving window share: their settings, and how they are fitted.

Fitting finds the terminal value function (`values/terminal.py`), and then tunes whatever a method
leaves to simulation (`margins.py`). In each step, `_look_ahead` gives the window to plan for.
"""

import copy
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PlainSerializer

from hydro_env.arrays import Array
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.empirical import YearProcess
from hydro_env.uncertainty.noise import fitting_keys
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.setup import AnyModel
from policies.core.base import Policy
from policies.core.belief import Belief, situation_of
from policies.core.sampling import is_random
from policies.core.settings import with_settings
from policies.model.big_m import limit_rows, safe_final_value
from policies.model.builder import stage_model
from policies.model.final_value import WaterValues
from policies.rolling.margins import Margins, best_margins
from policies.rolling.window import Outlook, spillway_notes
from policies.rules import OperatingRule
from policies.values.terminal import terminal_values, values_from_arrays

_CLIMATE_YEARS = 1000
_TUNED = "tuned_"
WORKED_OUT = (None, "planned", "sdp", "sddp")  # the values of `final_value` that take a fit


@lru_cache(maxsize=4)
def _climate(process: Process, seed: int) -> Array:
    if isinstance(process, YearProcess):
        return process.years[:, 1:]
    return process.draw(fitting_keys(seed, _CLIMATE_YEARS))[0][1:].transpose(2, 0, 1)


@with_settings
class RollingPolicy(Policy):
    """Plans `window` steps ahead, applies the first, and plans again.

    Args:
        window: The steps in each plan. By default they are few where the plan ends on the default
            water values, which know the risks that a plan does not; and else the paper's number.
        final_value: What water is worth at the window's end. By default it comes from a quick fit
            of `sdp` or `sddp`, and follows the inflow state. "sdp" and "sddp" fit that method in
            full; "planned" works it out from plans over sampled futures; "case" takes the case's
            final value; or give the `water_values` of a fitted policy.
        model: An inflow model to plan with, in place of the case's.
        hard_limits: Limits to keep whatever their price, such as "town.max_flow", or "town" for all
            of an element's. Where no plan can keep them, the plan breaks them by the least volume,
            and `fallbacks` counts the episode's plans that did.
        full_window: Whether windows keep their length as the episode runs out, and look past its
            end. The case's final value then counts at the end of those windows.
        textbook: Whether to plan as the method's paper does: with "planned" values unless others
            are given, nothing tuned, and every sampled future equally likely.
    """

    _usual_window: ClassVar[int] = 14  # as in the method's paper
    _short_window: ClassVar[int] = 3  # and the river's travel times

    window: int | None = Field(default=None, ge=1)
    final_value: Annotated[
        Literal["planned", "sdp", "sddp", "case", "given"] | WaterValues | None,
        PlainSerializer(lambda value: "given" if isinstance(value, WaterValues) else value),
    ] = None
    model: AnyModel | None = None
    hard_limits: tuple[str, ...] | None = None
    full_window: bool | None = None
    textbook: bool | None = None

    _is_for_values_only = False

    def prepare(self) -> None:
        limit_rows(self.codec.layout, self.hard_limits or ())
        self.tuned: Margins = {}  # what fitting has chosen
        if self.full_window:
            self._check_full_window()
        guide, values = self._find_values()
        self.from_arrays({} if values is None else values.to_arrays())
        if guide and self.final_value is None and not (self.window or self.full_window):
            travel = sum(channel.lags for channel in self.codec.layout.channels.values())
            self.tuned["window"] = min(self._short_window + travel, self._paper_window)
        if not self._is_for_values_only and self.final_value not in ("case", "planned"):
            self._tune(guide)

    def _find_values(self) -> tuple[Policy | None, WaterValues | None]:
        """The policy behind the terminal values, if there is one, and the values."""
        source, steps = self.final_value, self.codec.timeline.steps
        if isinstance(source, WaterValues):
            if source.slopes.shape[::2] != (steps, self.codec.layout.state_size):
                raise ValueError("the water values were made for another case")
            return None, source
        if source == "given":
            raise ValueError('final_value="given" marks a saved policy; pass the values themselves')
        if source == "case" or (self._span >= steps and source in (None, "planned")):
            return None, None
        settings = self.model, self.hard_limits, self.textbook
        return terminal_values(self.codec, self.seed, source, self._window, *settings)

    @property
    def _paper_window(self) -> int:
        return self.window or self._usual_window

    @property
    def _window(self) -> int:
        return int(self.tuned.get("window", self._paper_window))

    @property
    def _meets_uncertainty(self) -> bool:
        """Whether there is a risk to provide for, beyond what the textbook does."""
        return not self.textbook and is_random(self._process(self.codec.timeline), self.seed)

    def _copy_to_refit(self) -> Self:
        """Another season's copy gives only its water values."""
        twin = super()._copy_to_refit()
        twin._is_for_values_only = True
        return twin

    def _margin_choices(self) -> dict[str, tuple[float, ...]]:
        """The settings that fitting chooses by simulation, each with its values from the first."""
        return {}

    def _tuning_decisions(self) -> int:
        """How many decisions all candidates together may take."""
        return 0

    def _tune(self, guide: Policy | None) -> None:
        """Choose settings by simulation. `guide` is the policy behind the terminal values."""
        if not (choices := self._margin_choices()):
            return

        def twin_with(margins: Margins) -> Policy:
            twin = copy.copy(self)
            twin.tuned = self.tuned | margins
            return twin

        if not (guide and guide.acts_on_batches):
            guide = OperatingRule().fit(self.case)
        # The values of a policy's own model need another state than the episodes have, and
        # planned ones lack the first steps.
        values = self.water_values
        if self.model or not (values and values.slopes[0].any()):
            values = None
        decisions = self._tuning_decisions()
        self.tuned |= best_margins(choices, twin_with, guide, values, decisions, self.seed)

    def _check_full_window(self) -> None:
        if self._is_fixed:
            raise ValueError('full_window needs mode="rolling": a fixed plan ends with its episode')
        try:
            self._process(self._planning_timeline(self.codec.timeline))
        except ValueError as error:
            raise ValueError(
                f"full_window needs inflows for {self._window - 1} steps after the episode: {error}"
            ) from None

    @property
    def _is_fixed(self) -> bool:
        """Whether one plan is made for the whole episode."""
        return False

    @property
    def _span(self) -> int:
        """The most steps in a plan."""
        return self.case.calendar.steps if self._is_fixed else self._window

    @property
    def notes(self) -> list[str]:
        return spillway_notes(stage_model(self.codec))

    @property
    def counts(self) -> dict[str, int]:
        return {"fallbacks": self.fallbacks} if self.hard_limits else {}

    def to_arrays(self) -> dict[str, Array]:
        tuned = {f"{_TUNED}{name}": np.array(value) for name, value in self.tuned.items()}
        return tuned | ({} if self.water_values is None else self.water_values.to_arrays())

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        names = [name for name in arrays if name.startswith(_TUNED)]
        self.tuned = {name.removeprefix(_TUNED): float(arrays[name]) for name in names}
        values = {name: array for name, array in arrays.items() if name not in names}
        self.water_values = values_from_arrays(values) if values else None
        self._at_end = safe_final_value(stage_model(self.codec))

    def reset(self) -> None:
        self._belief = None if self.model is None else Belief(self.model)
        self.fallbacks = 0

    def _planning_timeline(self, episode: Timeline) -> Timeline:
        """The steps that windows may cover."""
        if not self.full_window:
            return episode
        return replace(episode, steps=episode.steps + self._window - 1)

    def _process(self, timeline: Timeline) -> Process:
        """The random series that the policy plans with."""
        return self.model.on(timeline) if self.model else self.case.process(timeline)

    def _climate(self, timeline: Timeline) -> Array:
        """Paths (years, steps, series) that know the season, and nothing of what has been seen."""
        return _climate(self._process(timeline), self.seed)

    def _at_the_start(self) -> Outlook:
        """The whole episode from the case's initial state, after inflows that were all usual."""
        timeline = self._planning_timeline(self.codec.timeline)
        state = self.codec.layout.initial_state()
        process = self._process(timeline)
        forecast = process.forecast(np.zeros(process.state_size), 0, timeline.steps)
        seen = np.zeros((0, len(self.codec.layout.series)))
        final = self._at_end
        return Outlook(0, timeline.steps, timeline, state, seen, forecast, final, self.hard_limits)

    def _starts_as_fitted(self, outlook: Outlook) -> bool:
        """Whether a window begins at the case's own time of year and initial state."""
        ours, theirs = (f"{t.start:%m-%d %H:%M}" for t in (self.codec.timeline, outlook.timeline))
        is_usual = np.allclose(outlook.state, self.codec.layout.initial_state(), rtol=1e-6)
        return is_usual and ours == theirs and not outlook.step

    def _look_ahead(self, observation: Array) -> Outlook:
        """The window that begins at an observation."""
        situation = situation_of(self.codec, observation, self._belief)
        step, episode, river, latest, model_state = situation
        timeline = self._planning_timeline(episode)
        count, lead = min(self._span, timeline.steps - step), int(self.case.calendar.sees_inflow)
        forecast = self._process(timeline).forecast(model_state, step + lead, count - lead)
        seen, final = latest[None][:lead], self._at_end
        outlook = Outlook(step, count, timeline, river, seen, forecast, final, self.hard_limits)
        if not self.water_values or step + count >= episode.steps:
            return outlook
        values = (
            self._for_season(episode) if self.final_value in WORKED_OUT else self
        ).water_values
        assert values
        return outlook.ending_on(values, self._process(episode), model_state)

"""Deterministic model predictive control: plan as if the mean forecast were certain.

In each step t, from the state s_t and with the mean forecast q for a window of H steps:

    maximise   sum over k < H of  discount^k reward(x_k)  +  discount^(H-1) V(s_H)
    with each x_k in the stage model at (s_k, q_k)

V is the value of the water left at the window's end. Only x_0 is carried out. This is the
deterministic rolling horizon that Gauvin, Delage and Gendreau 2015 compare their rules with.
Unless it is the `textbook` one, its limits and contract keep the margins of `rolling/margins.py`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from policies.core.settings import with_settings
from policies.model.big_m import falls_back
from policies.model.builder import stage_model
from policies.model.multi_period import Plan
from policies.rolling.margins import margins_for, useful_margins
from policies.rolling.policy import WORKED_OUT, RollingPolicy
from policies.rolling.window import FIRST_PASSES, Outlook, plan_for
from policies.solvers.highs import Solver

_CHOICES = {
    "flood_quantile": (0.5, 0.8, 0.97),
    "shortage_quantile": (0.5, 0.2, 0.03),
    "reserve": (0.0, 0.005, 0.02),
}
# A decision's work is its variables, and a fixed part. All of the tuning takes under a minute.
_TUNING_WORK, _OVERHEAD, _MOST_EPISODES = 5e6, 500, 60


@with_settings
class MPC(RollingPolicy):
    """Solves the stage model over the window for the mean forecast. `plan` holds the latest plan.

    Each solve starts from the last one's basis, and linearises the head about its trajectory. It
    also has the settings of `RollingPolicy`. A margin that is not given is chosen by simulation,
    and `tuned` holds the choice; not so with the "case" or "planned" values. A quantile of one
    half stands for no margin.

    Args:
        flood_quantile: Of the forecast, for which limits on too much water must still hold.
        shortage_quantile: The same for limits on too little.
        reserve: The share by which it aims above the contract, and inside the limits.
        effort: The length of the tuning, as a multiple of the usual one. 0 is none.
    """

    flood_quantile: float | None = Field(default=None, ge=0.5, lt=1)
    shortage_quantile: float | None = Field(default=None, gt=0, le=0.5)
    reserve: float | None = Field(default=None, ge=0, le=1)
    effort: float | None = Field(default=None, ge=0, le=1000)

    @property
    def _effort(self) -> float:
        return 1 if self.effort is None else self.effort

    def shorter_fit(self, share: float) -> dict[str, Any]:
        return {} if self.textbook else {"effort": share * self._effort}

    @property
    def _aims_at_the_mean(self) -> bool:
        return super()._aims_at_the_mean and all(getattr(self, name) is None for name in _CHOICES)

    def _margin_choices(self) -> dict[str, tuple[float, ...]]:
        if not (self._effort and self._meets_uncertainty):
            return {}
        choices, useful = dict[str, tuple[float, ...]](), useful_margins(self.codec)
        if (short := self.tuned.get("window", 0)) > self._forecast_steps:
            choices["window"] = short, short - 1, 2 * short
        return choices | {name: _CHOICES[name] for name in useful if getattr(self, name) is None}

    def _tuning_decisions(self) -> int:
        steps, model = self.case.calendar.steps, stage_model(self.codec)
        work = _OVERHEAD + min(self._window, steps) * model.variables
        return round(min(_TUNING_WORK / work, _MOST_EPISODES * steps) * self._effort)

    def _with_margins(self, outlook: Outlook) -> Outlook:
        flood, shortage, reserve = (self.tuned.get(name, getattr(self, name)) for name in _CHOICES)
        flood, shortage = (None if level == 0.5 else level for level in (flood, shortage))
        if flood is None and shortage is None and not reserve:
            return outlook
        margins = margins_for(self.codec, outlook, flood, shortage, reserve or 0)
        return replace(outlook, margins=margins)

    def reset(self) -> None:
        super().reset()
        self.plan: Plan | None = None
        self._solver, self._planned_step = Solver(), -1

    @property
    def depends_on_seed(self) -> bool:
        """Only its margins, and the water values that it works out, come from sampled inflows."""
        return self.final_value in WORKED_OUT or not (self.textbook or self.final_value == "case")

    def act(self, observation: Array) -> Array:
        outlook = self._with_margins(self._look_ahead(observation))
        expected = np.vstack([outlook.seen, outlook.forecast.mean])
        last = self.plan if outlook.step == self._planned_step + 1 else None
        passes = 1 if last else FIRST_PASSES
        self.plan = plan_for(self.codec, outlook, expected, self._solver, last, passes)
        self._planned_step = outlook.step
        self.fallbacks += falls_back(self.plan)
        return self._action(self.plan["controls"][0])

    def __getstate__(self) -> dict[str, object]:
        """A copy has no solver state, so it must start its next plan from cold."""
        return {**vars(self), "plan": None}

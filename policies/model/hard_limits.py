"""Limits that a planner keeps whatever their price, and what it does when it cannot.

The stage model prices every limit, so that every state has a plan. A limit is made hard by an exact
penalty on its violation v >= 0:

    maximise   score(x) - M * sum(v)

An optimum with v = 0 is also the optimum under the constraint v = 0, whatever M is. With M far
above every price in the case, v > 0 only where no plan can keep the limit. The same programme is
then the fallback: it breaks the hard limits by the least volume, and is otherwise the best plan.
Unlike a constraint, the penalty leaves every state feasible, which cuts and hedging need.

The simulator still charges the case's own prices. The penalty is no part of any damage or score.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from hydro_env.spec import unknown
from policies.model.final_value import case_final_value
from policies.model.multi_period import MultiPeriod, Plan
from policies.model.stage import StageModel

_PENALTY = 1e4  # M, as a multiple of the most that one hm3 can earn or cost in a step
_ROUNDING = 1e-6  # a violation under this share of the largest storage is the solver's noise


@dataclass(kw_only=True)
class HardenedModel(StageModel):
    """A stage model whose `reward` has had `penalty`, one entry for each variable, taken off."""

    penalty: Array

    def dearest(self, water_values: Array) -> float:
        """The penalty is left out, as this figure scales the case's own money."""
        return StageModel.dearest(replace(self, reward=self.reward + self.penalty), water_values)


def limit_rows(layout: Layout, names: Sequence[str], setting: str = "hard_limits") -> list[int]:
    """The places of limits such as "town.max_flow". An element's name stands for all of its own."""
    known = [name for limit in layout.limits for name in (limit.name, limit.element)]
    for name in names:
        if not known:
            raise ValueError(f"{setting} names {name!r}, but the case has no limits")
        if name not in known:
            raise ValueError(f"{setting}: {unknown('limit', name, dict.fromkeys(known))}")
    return [
        row for row, limit in enumerate(layout.limits) if {limit.name, limit.element} & {*names}
    ]


def harden(model: StageModel, names: Sequence[str] | None) -> StageModel:
    """The model of a whole episode with these limits hard. Without any, the model itself."""
    if not names:
        return model
    violations = model.outputs["violation_hm3"]
    columns = violations.column[np.isin(violations.row, limit_rows(model.layout, names))]
    penalty = np.zeros(model.variables)
    penalty[columns] = _PENALTY * model.dearest(case_final_value(model.layout).slopes)
    parts = {field.name: getattr(model, field.name) for field in fields(model)}
    parts["reward"] = model.reward - penalty
    return HardenedModel(**parts, penalty=penalty)


def expected_penalty(chain: MultiPeriod) -> Array:
    """What the penalty takes off the chain's objective, for each unit of each column."""
    coefficients = np.zeros(chain.width)
    if isinstance(chain.model, HardenedModel):
        weights = chain.probabilities * chain.discounts
        coefficients[chain.columns] = np.outer(weights, chain.model.penalty)
    return coefficients


def falls_back(plan: Plan) -> bool:
    """Whether a plan breaks a hard limit in any of its steps or branches."""
    model = plan.chain.model
    if not isinstance(model, HardenedModel):
        return False
    violations = plan.x[plan.chain.columns][:, model.penalty > 0]
    largest = max(lake.capacity_hm3 for lake in model.layout.lakes.values())
    return bool(violations.max() > _ROUNDING * largest)

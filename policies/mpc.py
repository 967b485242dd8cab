"""Deterministic model predictive control: plan as if the mean forecast were certain."""

from functools import lru_cache

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline
from policies.base import with_settings
from policies.planning.builder import build_stage_model
from policies.planning.chain import Chain, Plan
from policies.planning.head import Reference, linearise
from policies.planning.solver import Solver
from policies.planning.stage import StageModel
from policies.rolling import Outlook, RollingPolicy

_FIRST_PASSES = 3


@with_settings
class MPC(RollingPolicy):
    """Solves the stage model over the window for the mean forecast. `plan` holds the latest plan.

    Each solve starts from the last one's basis, and linearises the head about its trajectory. The
    settings are `window`, `final_value` and `model`: see `RollingPolicy`.
    """

    def reset(self) -> None:
        super().reset()
        self.plan: Plan | None = None
        self._solver, self._planned_step = Solver(), -1

    def act(self, observation: Array) -> Array:
        outlook = self._look_ahead(observation)
        inflows = np.vstack([outlook.seen, outlook.forecast.mean])
        last = self.plan if outlook.step == self._planned_step + 1 else None
        passes = 1 if last else _FIRST_PASSES
        self.plan = plan_for(self.codec, outlook, inflows, self._solver, last, passes)
        self._planned_step = outlook.step
        return self.codec.to_action(self.plan["controls"][0])

    def __getstate__(self) -> dict[str, object]:
        """A copy has no solver state, so it must start its next plan from cold."""
        return {**vars(self), "plan": None}


def plan_for(
    codec: Codec,
    outlook: Outlook,
    inflows: Array,
    solver: Solver,
    last: Plan | None = None,
    passes: int = 1,
) -> Plan:
    """A window's plan for these inflows. `last` is the solver's plan of the step before."""
    model = stage_model(codec, outlook.timeline).window(outlook.step, outlook.count)
    if last:
        reference = last.reference.window(1, outlook.count)
    else:
        reference = Reference.at_rest(model, outlook.state)
    for _ in range(1 if model.is_linear else passes):
        reference.storages_hm3[0] = outlook.state[: len(codec.layout.lakes)]
        linearise(model, reference)
        chain = Chain(model, outlook.state, inflows, outlook.final)
        is_warm = last and not (last.chain.is_large or chain.is_large)
        basis = chain.shifted_basis(last.chain, solver.basis) if last and is_warm else None
        plan = chain.solve_exactly(solver, basis)
        reference = plan.reference
    return plan


def window_model(
    codec: Codec, outlook: Outlook, inflows: Array | None, last: Reference | None
) -> tuple[StageModel, Reference]:
    """A window's model, and a trajectory for its head: the last, that for `inflows`, or rest."""
    model = stage_model(codec, outlook.timeline).window(outlook.step, outlook.count)
    if last and not model.is_linear:
        reference = last.window(1, outlook.count)
        reference.storages_hm3[0] = outlook.state[: len(codec.layout.lakes)]
    elif inflows is None or model.is_linear:
        reference = Reference.at_rest(model, outlook.state)
    else:
        reference = plan_for(codec, outlook, inflows, Solver(), passes=_FIRST_PASSES).reference
    return model, reference


@lru_cache(maxsize=8)
def stage_model(codec: Codec, timeline: Timeline) -> StageModel:
    """Shared between callers, so change only a `window` of it."""
    return build_stage_model(codec, timeline)

"""Deterministic model predictive control: plan as if the mean forecast were certain."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.timeline import Timeline
from policies.base import with_settings
from policies.planning.builder import build_stage_model
from policies.planning.chain import Chain, Plan
from policies.planning.head import Reference, linearise
from policies.planning.solver import Solver
from policies.planning.stage import StageModel
from policies.rolling import RollingPolicy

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
        self._stages: tuple[Timeline, StageModel] | None = None

    def act(self, observation: Array) -> Array:
        outlook = self._look_ahead(observation)
        model = self._stage_model(outlook.timeline).window(outlook.step, outlook.count)
        inflows = np.vstack([outlook.seen, outlook.forecast.mean])
        last = self.plan if outlook.step == self._planned_step + 1 else None
        if last:
            reference = last.reference.window(1, outlook.count)
        else:
            reference = Reference.at_rest(model, outlook.state)
        for _ in range(1 if last or model.is_linear else _FIRST_PASSES):
            reference.storages_hm3[0] = outlook.state[: len(self.case.lakes)]
            linearise(model, reference)
            chain = Chain(model, outlook.state, inflows, outlook.final)
            basis = chain.shifted_basis(last.chain, self._solver.basis) if last else None
            plan = chain.solve_exactly(self._solver, basis)
            reference = plan.reference
        self.plan, self._planned_step = plan, outlook.step
        return self.codec.to_action(plan["controls"][0])

    def _stage_model(self, timeline: Timeline) -> StageModel:
        if self._stages is None or self._stages[0] != timeline:
            self._stages = (
                timeline,
                build_stage_model(self.codec.layout, self.codec.tables(timeline)),
            )
        return self._stages[1]

    def __getstate__(self) -> dict[str, object]:
        """A copy has no solver state, so it must start its next plan from cold."""
        return {**vars(self), "plan": None, "_stages": None}

"""The SMPC policy: its ensemble, its warm start and its moves."""

from functools import lru_cache
from typing import ClassVar

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.memory import check_memory
from hydro_env.simulator.layout import Layout
from policies.core.sampling import wet_strata
from policies.core.settings import with_settings
from policies.rolling.policy import RollingPolicy
from policies.rolling.window import Outlook, plan_for
from policies.smpc.search import Ensemble, improve, mean_value
from policies.solvers.highs import Solver

_DRAWN = 1000  # futures from which the ensemble is chosen


@with_settings
class SMPC(RollingPolicy):
    """Sahu and McLaughlin's ensemble method. `plan` holds the latest settings (steps, controls).

    The futures are drawn from the forecast, with random numbers that depend on the fitting seed and
    the step alone. See `RollingPolicy` for `window`, `final_value` and `model`.

    Args:
        scenarios: The number of sampled futures.
        sweeps: The most passes of the search through the window.
        restart_steps: The search starts from the last plan. This often it may start instead from
            the linear programme's plan for the ensemble's mean, which keeps it out of dead ends.
    """

    _usual_window: ClassVar[int] = 12

    scenarios: int = Field(default=50, ge=1, le=100_000)
    sweeps: int = Field(default=8, ge=1)
    restart_steps: int = Field(default=6, ge=1)

    def prepare(self) -> None:
        if self.hard_limits:
            raise ValueError(
                "smpc searches in the simulator, which prices every limit; for hard_limits use "
                "mpc, tree, adr, chance or sddp"
            )
        self._check_size()
        super().prepare()

    def _check_size(self) -> None:
        """The search holds the futures, and a copy of them and of their states for each trial."""
        layout, steps = self.codec.layout, min(self._paper_window, self.case.calendar.steps)
        flows = (steps + 1) * len(self.case.inflows.shares)
        per_future = 12 * flows + 5 * (layout.state_size + layout.result_size)
        what = f"smpc with {self.scenarios:,} scenarios of {steps:,} steps"
        check_memory(self.scenarios * per_future, what, "lower scenarios or window")

    @property
    def notes(self) -> list[str]:
        """None: what the linear model approximates, the simulator does exactly."""
        return []

    def reset(self) -> None:
        super().reset()
        self.plan: Array | None = None
        self._planned_step = -1

    def act(self, observation: Array) -> Array:
        outlook = self._look_ahead(observation)
        self.ensemble = ensemble = self._ensemble(outlook)
        starts, scale = [], self.codec.action_scale
        if self.plan is not None and outlook.step == self._planned_step + 1:
            one_step_on = np.minimum(np.arange(outlook.count) + 1, len(self.plan) - 1)
            starts.append(self.plan[one_step_on])
        if not starts or outlook.step % self.restart_steps == 0:
            linear = plan_for(self.codec, outlook, ensemble.flows @ ensemble.weights, Solver())
            starts.append(np.clip(linear["controls"], scale[0], scale[2]))
        plan = starts[0] if len(starts) == 1 else max(starts, key=lambda p: mean_value(ensemble, p))
        self.value = improve(
            ensemble, plan, _moves(self.codec.layout, len(plan)), scale, self.sweeps
        )
        self.plan, self._planned_step = plan, outlook.step
        return self.codec.to_action(plan[0])

    def _ensemble(self, outlook: Outlook) -> Ensemble:
        paths, weights = self._futures(outlook)
        # The simulator's last reward holds the episode's own final value already.
        cuts = slice(0 if outlook.step + outlook.count == outlook.timeline.steps else None)
        final = outlook.final_for(paths)
        intercepts = np.broadcast_to(final.intercepts, (len(paths), len(final.groups)))
        slopes = np.broadcast_to(final.slopes, (*intercepts.shape, len(outlook.state)))
        return Ensemble(
            tuple(self.codec.simulator(outlook.timeline).tables),
            self.codec.simulator(outlook.timeline).arrays[1],
            self.codec.layout.result_size,
            outlook.step,
            float(self.case.discount),
            outlook.state.copy(),
            paths.transpose(1, 2, 0).copy(),
            weights,
            intercepts.T[cuts].copy(),
            slopes.transpose(1, 2, 0)[cuts].copy(),
            final.groups[cuts].copy(),
        )

    def _futures(self, outlook: Outlook) -> tuple[Array, Array]:
        """Paths (members, steps, sites) and their weights. Each stands for a stratum by volume."""
        random = np.random.default_rng([self.seed, outlook.step])
        count = self.scenarios if self.textbook else max(_DRAWN, 2 * self.scenarios)
        paths, weights = outlook.forecast.sample(count, random), np.full(count, 1 / count)
        if not self.textbook:
            strata = wet_strata(count, self.scenarios)
            paths = paths[np.argsort(paths.sum((1, 2)))[[r[len(r) // 2] for r in strata]]]
            weights = np.array([len(ranks) / count for ranks in strata])
        if (paths == paths[0]).all():  # the inflows are known
            paths, weights = paths[:1], np.ones(1)
        seen = np.broadcast_to(outlook.seen, (len(paths), *outlook.seen.shape))
        return np.hstack([seen, paths]), weights


@lru_cache(maxsize=64)
def _moves(layout: Layout, steps: int) -> Array:
    """A flow moves in single steps and, under a ramp limit, also from a step on.

    A pond's target moves in the first step, and over the whole window.
    """
    moves = set()
    for control, name in enumerate(layout.controls):
        for step in range(1 if name in layout.target_outlets else steps):
            moves.add((step, step + 1, control))
            if name in layout.last_flow or name in layout.target_outlets:
                moves.add((step, steps, control))
    return np.array(sorted(moves))

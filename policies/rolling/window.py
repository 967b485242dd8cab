"""One window of a rolling policy: what it knows, its stage model, and its plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.process import Forecast, Process
from policies.model.builder import stage_model
from policies.model.commitment import commit_first_steps
from policies.model.final_value import Cuts, WaterValues
from policies.model.head import Reference, linearise
from policies.model.multi_period import MultiPeriod, Plan
from policies.model.stage import StageModel, is_drought
from policies.solvers.highs import Solver

FIRST_PASSES = 3  # how often the head is linearised when there is no earlier plan to start from


@dataclass(frozen=True)
class Outlook:
    """One window. `seen` holds its first realisation if that is known; `forecast`, the others.

    Attributes:
        at_end: The value at its end, unless that depends on the inflows.
        values_after: Where it does, it gives it for paths of the unseen ones.
        margins: What the plan adds to the left side of the stage model's `guarded_rows`.
    """

    step: int
    count: int
    timeline: Timeline
    state: Array
    seen: Array
    forecast: Forecast
    at_end: Cuts
    hard_limits: tuple[str, ...] | None = None
    whole_steps: int | None = None
    values_after: Callable[[Array, Array | None], Cuts] | None = None
    margins: Array | None = None

    @cached_property
    def final(self) -> Cuts:
        """The value at its end, after the mean forecast."""
        return self.final_for(np.vstack([self.seen, self.forecast.mean])[None]).of_leaves(0)

    def final_for(self, paths: Array, states: Array | None = None) -> Cuts:
        """The value at the end of each path (paths, steps, series) through the whole window.

        Without the process's `states` (paths, state) there, no news is taken to have come.
        """
        unseen = paths[:, len(self.seen) :]
        return self.values_after(unseen, states) if self.values_after else self.at_end

    def ending_on(self, values: WaterValues, process: Process, model_state: Array) -> "Outlook":
        """The window with this terminal value function. `model_state` is that after `seen`."""
        if type(values) is WaterValues:  # which know the season alone
            return replace(self, at_end=values.after(self.step + self.count - 1))
        values_after = partial(_values_after, values, process, self, model_state)
        return replace(self, values_after=values_after)


def _values_after(
    values: WaterValues,
    process: Process,
    outlook: Outlook,
    model_state: Array,
    paths: Array,
    states: Array | None,
) -> Cuts:
    """The values at a window's end, for each path (paths, steps, series) of its unseen steps."""
    latest = paths[:, -1] if paths.shape[1] else outlook.seen
    if states is None:
        states, first = model_state[None].repeat(len(paths), 0), outlook.step + len(outlook.seen)
        if paths.shape[1]:
            states = process.filter(paths.transpose(1, 2, 0), first, states.T)[-1].T
    return values.given(outlook.step + outlook.count - 1, outlook.state, process, latest, states)


def plan_for(
    codec: Codec,
    outlook: Outlook,
    realisations: Array,
    solver: Solver,
    last: Plan | None = None,
    passes: int = 1,
) -> Plan:
    """A window's plan for these realisations. `last` is the solver's plan of the step before."""
    model = _model_of(codec, outlook)
    if last:
        reference = last.reference.window(1, outlook.count)
    else:
        reference = Reference.at_rest(model, outlook.state)
    for _ in range(1 if model.is_linear else passes):
        reference.storages_hm3[0] = outlook.state[: len(codec.layout.lakes)]
        linearise(model, reference)
        periods = MultiPeriod(model, outlook.state, realisations, outlook.final)
        commit_first_steps(periods, outlook.whole_steps)
        basis = periods.shifted_basis(last.periods, solver.basis) if last else None
        plan = periods.solve(solver, basis)
        reference = plan.reference
    return plan


def window_model(
    codec: Codec, outlook: Outlook, path: Array | None, last: Reference | None
) -> tuple[StageModel, Reference]:
    """A window's model, and a trajectory for its head: the last, that for `path`, or rest."""
    model = _model_of(codec, outlook)
    if last and not model.is_linear:
        reference = last.window(1, outlook.count)
        reference.storages_hm3[0] = outlook.state[: len(codec.layout.lakes)]
    elif path is None or model.is_linear:
        reference = Reference.at_rest(model, outlook.state)
    else:
        reference = plan_for(codec, outlook, path, Solver(), passes=FIRST_PASSES).reference
    return model, reference


def _model_of(codec: Codec, outlook: Outlook) -> StageModel:
    drought = is_drought(codec, outlook.timeline, outlook.state, outlook.seen)
    whole = stage_model(codec, outlook.timeline, outlook.hard_limits, drought)
    model = whole.window(outlook.step, outlook.count)
    if outlook.margins is not None:
        model.rows.constant[:, model.guarded_rows] += outlook.margins
    return model

"""The best plan for inflows known in advance, and a proven bound on it."""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Future, following
from hydro_env.simulator.layout import REWARD
from policies.model.big_m import keeps_margins, safe_final_value
from policies.model.builder import build_stage_model
from policies.model.final_value import Cuts, case_final_value
from policies.model.head import Reference, linearise
from policies.model.multi_period import MultiPeriod, Plan
from policies.model.stage import StageModel, is_drought
from policies.solvers.complementarity import branch_and_bound
from policies.solvers.highs import Solver

# Actions are float32, so a replay differs from its plan by about this share of the money at stake.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Replay:
    """What the simulator makes of a sequence of actions."""

    actions: Array
    states: Array  # (steps + 1, state)
    reference: Reference
    score: float
    turnover: float  # the rewards' summed size, against which differences in score are judged


def replay(codec: Codec, future: Future, controls: Array) -> Replay:
    layout, actions = codec.layout, codec.to_action(controls)
    trace = Episodes.of(codec, future).trace(following(codec.from_action(actions)[..., None]))
    states, results = trace.states[..., 0], trace.results[..., 0]
    rewards = results[:, REWARD] * codec.case.discount ** np.arange(len(actions))
    reference = Reference(states[:, : len(layout.lakes)], results[:, layout.blocks["flow_m3s"]])
    return Replay(actions, states, reference, rewards.sum(), np.abs(rewards).sum())


def _meets(found: Replay, bound: float) -> bool:
    return found.score >= bound - _ROUNDING * found.turnover


def _better(one: Replay, other: Replay) -> Replay:
    return other if other.score > one.score else one


class Foresight:
    """Plans one known future. `scores` lists the best replayed score after each programme."""

    def __init__(self, codec: Codec, future: Future) -> None:
        self.codec, self.future, self.solver = codec, future, Solver()
        self._drought = is_drought(codec, future.timeline, future.state, future.realisations)
        self.model = build_stage_model(codec, future.timeline, drought=self._drought)
        self._final = safe_final_value(self.model)
        self.scores: list[float] = []

    def _chain(self, reference: Reference) -> MultiPeriod:
        linearise(self.model, reference)
        return MultiPeriod(self.model, self.future.state, self.future.realisations, self._final)

    def _replay(self, plan: Plan) -> Replay:
        return replay(self.codec, self.future, plan["controls"])

    def relaxation(self) -> tuple[float, Replay]:
        """A score that no policy can beat on this future, and the replay of its plan.

        For a linear model the two agree: where the relaxed plan breaks a switch to its profit,
        branch and bound closes the gap.
        """
        if self.model.is_linear and not keeps_margins(self.model):
            return self._optimum(self.model, self._final)
        generous = build_stage_model(self.codec, self.future.timeline, True, self._drought)
        bound, best = self._optimum(generous, case_final_value(self.codec.layout))
        return bound, self.best() if self.model.is_linear else best

    def _optimum(self, model: StageModel, final: Cuts) -> tuple[float, Replay]:
        chain = MultiPeriod(model, self.future.state, self.future.realisations, final)
        plan = chain.solve_relaxed(self.solver)
        bound, best = plan.value, self._replay(plan)
        if not self.model.is_linear or _meets(best, bound) or not plan.breaks_a_switch:
            return bound, best
        best = _better(best, self._replay(chain.enforced(plan, self.solver, exact=False)))
        if not _meets(best, bound):
            x, proven = branch_and_bound(chain.program, chain.switches, plan.x)
            bound = min(bound, proven)
            if x is not None:
                best = _better(best, self._replay(Plan(chain, x)))
        return bound, best

    def best(self, iterations: int = 10) -> Replay:
        """The optimum if the model is linear, and else a local one."""
        if self.model.is_linear:
            return self._optimum(self.model, self._final)[1]
        return self.improve(self.at_fixed_head(), iterations)

    def at_fixed_head(self) -> Replay:
        """The plan that takes the present heads as constant."""
        chain = self._chain(Reference.at_rest(self.model, self.future.state))
        return self._replay(chain.solve(self.solver, exact=False))

    def linearised(self) -> StageModel:
        """The model about the best plan."""
        if not self.model.is_linear:
            linearise(self.model, self.improve(self.at_fixed_head(), 30).reference)
        return self.model

    def improve(self, best: Replay, iterations: int) -> Replay:
        """Successive linear programming. A step counts only if the simulator confirms its gain."""
        radius, basis, self.scores = 0.5, None, [best.score]
        for _ in range(iterations):
            chain = self._chain(best.reference)
            chain.restrict_storages(best.reference, radius)
            plan = chain.solve(self.solver, basis, exact=False)
            basis, promised, trial = self.solver.basis, plan.value - best.score, self._replay(plan)
            gain = trial.score - best.score
            best = trial if gain > 0 else best
            self.scores.append(best.score)
            if gain < 0.25 * abs(promised):
                radius /= 3
            elif gain > 0.75 * promised:
                radius = min(2 * radius, 1.0)
            if abs(promised) <= _ROUNDING * best.turnover or radius < 1e-5:
                break
        return best

"""The SDDP policy: what it reports, and how it acts. problem.py states what it solves."""

import json
import math
import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Future
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import fitting_keys
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.scored import ScoredProcess
from hydro_env.uncertainty.setup import AnyModel
from policies.core.base import Policy
from policies.core.belief import Belief, planning_codec, situation_of
from policies.core.fitting import on_one_thread
from policies.core.settings import with_settings
from policies.core.simulation import mean_interval, simulated_scores
from policies.model.big_m import keeps_margins, safe_final_value, with_capped_prices
from policies.model.builder import build_stage_model
from policies.model.final_value import WaterValues
from policies.model.foresight import Foresight
from policies.model.hard_limits import falls_back, harden
from policies.model.head import Reference, linearise
from policies.model.multi_period import Plan
from policies.model.stage import is_drought
from policies.rolling.window import DECIDES_BLINDLY, spillway_notes
from policies.sddp.backend import Backend
from policies.sddp.effort import improvement_check, usual_simulations
from policies.sddp.markov import MarkovCuts
from policies.sddp.noise import kind_of, noise_of
from policies.sddp.pooled import PooledCuts
from policies.sddp.problem import Aversion, Problem
from policies.sddp.training import Training, train
from policies.values.planned import dry_to_wet, switch_prices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRICING_FUTURES = 4
_BOUND = ("bound_cuts", "bound_points")


@with_settings
class SDDP(Policy):
    """Learns the value of every step's future as cuts, and acts on them. See `training`.

    Args:
        iterations: The most forward and backward passes when it is fitted. By default they are
            as many as take a good minute, or more where there are many reservoirs.
        effort: A multiple of that default.
        tolerance: It stops sooner if the bound moves by less than this share over `patience`
            iterations, or if two trials in the simulator, at least that far apart, gain nothing.
        outcomes: For each step of an inflow model that does not list its own.
        aversion: The weight of CVaR against the mean, in every step.
        tail: The share of worst outcomes in that CVaR.
        simulations: The episodes behind the simulated interval. By default 30, or fewer if long.
        model: An inflow model to plan with, in place of the case's.
        hard_limits: Limits to keep whatever their price, as for `RollingPolicy`.
        textbook: Whether to keep to one lag of inflows, one linearisation of the head, the case's
            own start and at most 100 iterations.
    """

    least_fit_share: ClassVar[float] = 0.5  # with few cuts it is worse than an operating rule

    iterations: int | None = Field(default=None, ge=1)
    effort: float | None = Field(default=None, gt=0, le=1000)
    tolerance: float = Field(default=1e-6, ge=0)
    patience: int = Field(default=30, ge=1)
    outcomes: int = Field(default=10, ge=1, le=1000)
    aversion: float = Field(default=0.0, ge=0, le=1)
    tail: float = Field(default=0.2, gt=0, le=1)
    simulations: int | None = Field(default=None, ge=2)
    model: AnyModel | None = None
    hard_limits: tuple[str, ...] | None = None
    textbook: bool | None = None

    def prepare(self) -> None:
        Launcher(self.case).check_memory(self._simulations)
        believed = planning_codec(self.codec, self.model)
        timeline, layout = believed.timeline, believed.layout
        process = believed.case.process(timeline)
        planner = Foresight(
            believed, Future(timeline, layout.initial_state(), process.usual_flows[1:])
        )
        reference = Reference.at_rest(planner.model, planner.future.state)
        if not planner.model.is_linear:
            reference = planner.improve(planner.at_fixed_head(), 10).reference
        self._reference = reference
        self._begin(process)
        relaxed = self._formulate()
        futures = dry_to_wet(process, _PRICING_FUTURES, self.seed)
        self._switch_prices = switch_prices(relaxed.model, relaxed.final, futures, relaxed.upper)
        self._problem = relaxed.priced(self._switch_prices)
        if self._can_prove_a_bound and not self._policy_cuts_are_a_bound:
            self._bound_cuts: Backend | None = self._pooled_cuts(process)
        self.training = Training([], np.nan, np.nan, np.nan, "", np.nan)
        usual = self._cuts.usual_iterations(relaxed.model) * (self.effort or 1)
        self.train(self.iterations or math.ceil(usual))

    @property
    def _simulations(self) -> int:
        return self.simulations or usual_simulations(self.case.calendar.steps)

    def _begin(self, process: Process) -> None:
        """No cuts yet. They are kept by node if the inflows remember more than their last flows."""
        self._is_listed, layout = kind_of(process) == "listed", self.codec.layout
        remembers = kind_of(process) == "multiplicative" and process.state_size > process.sites
        if remembers and not (self.textbook or self.aversion) and _is_random(process, self.seed):
            assert isinstance(process, ScoredProcess)
            self._cuts: Backend = MarkovCuts(process, layout, self.seed)
        else:
            self._cuts = self._pooled_cuts(process)
        self._bound_cuts = None

    def _pooled_cuts(self, process: Process) -> PooledCuts:
        noise = noise_of(process, self.outcomes, self.seed)
        return PooledCuts(noise, self.codec.layout, self.seed, bool(self.textbook))

    @property
    def _explores(self) -> bool:
        """Listed outcomes are the case's own, and need nothing beyond the textbook."""
        return self._cuts.is_random and not (self.textbook or self._is_listed)

    @property
    def _follows_the_head(self) -> bool:
        """A pond's level moves too little to be worth it."""
        sources = [self.case.outlets[plant.name].source for plant in self._problem.model.plants]
        return self._explores and any(name in self.case.reservoirs for name in sources)

    def shorter_fit(self, share: float) -> dict[str, Any]:
        """The simulations only serve its own interval, so they go first."""
        if self.iterations:
            return {"iterations": math.ceil(share * self.iterations), "simulations": 2}
        return {"effort": share * (self.effort or 1), "simulations": 2}

    def _formulate(self, for_the_bound: bool = False, drought: bool = False) -> Problem:
        """The problem with its switches relaxed. See `build_stage_model` for the options."""
        model = build_stage_model(self.codec, self.codec.timeline, for_the_bound, drought)
        if not for_the_bound:
            linearise(model, self._reference)
        model, final = with_capped_prices(model)
        final = final if for_the_bound else safe_final_value(model, final)
        aversion = Aversion(self.aversion, self.tail)
        return Problem(harden(model, self.hard_limits), final, self._cuts.lowest_flows, aversion)

    def train(self, iterations: int) -> Self:
        """Go on training a fitted or loaded policy, for at most this many iterations more."""
        if not self.is_fitted or iterations < 1:
            raise ValueError("train takes a fitted policy, and at least one iteration")
        limits, earlier = (iterations, self.patience, self.tolerance), self.training.bounds
        check = improvement_check(self) if self._explores else None
        with on_one_thread():
            trainer = self._cuts.trainer(self._problem, self._reference, self._follows_the_head)
            began, own = time.perf_counter(), [] if self._bound_cuts else earlier
            bounds, reason = train(trainer.iterate, own, *limits, check)
            share = trainer.solver_seconds / (time.perf_counter() - began)
            if self._bound_cuts:
                relaxed = self._formulate(for_the_bound=True)
                trainer = self._bound_cuts.trainer(relaxed, self._reference, False)
                bounds, _ = train(trainer.iterate, earlier, *limits)
        self._moved = None
        self.training = Training(bounds, stop_reason=reason, solver_share=share, **self._simulate())
        return self

    def _simulate(self) -> dict[str, float]:
        """The mean score in the simulator, with its interval. Certain inflows need one episode."""
        process, keys = (
            self.case.process(),
            fitting_keys(self.seed, self._simulations),
        )
        if not _is_random(process, self.seed):
            return mean_interval(simulated_scores(self, keys[:1]).repeat(2))
        return mean_interval(simulated_scores(self, keys))

    @property
    def _can_prove_a_bound(self) -> bool:
        """Whether SDDP's inflows, timing and objective are the case's own."""
        is_exact = self._is_listed and not self._decides_blindly
        return is_exact and not (self.aversion or self.model or self.hard_limits)

    @property
    def _decides_blindly(self) -> bool:
        return self._cuts.is_random and not self.case.calendar.sees_inflow

    @property
    def _policy_cuts_are_a_bound(self) -> bool:
        model = self._problem.model
        is_plain = model.is_linear and not model.unevaporated and not keeps_margins(model)
        return is_plain and self._switch_prices is None

    @property
    def mean_bound(self) -> float | None:
        """The bound, where its model is the case itself, or allows more than the case."""
        is_relaxed = self._bound_cuts is not None or self._policy_cuts_are_a_bound
        return self.training.bound if self._can_prove_a_bound and is_relaxed else None

    @property
    def counts(self) -> dict[str, int]:
        return {"fallbacks": self.fallbacks} if self.hard_limits else {}

    @property
    def notes(self) -> list[str]:
        notes, done, model = self._cuts.approximations, self.training, self._problem.model
        if self._follows_the_head:
            notes.append(
                "its cuts are tangents at each visited head, and may cut too deep elsewhere"
            )
        elif model.plants:
            notes.append(
                "its cuts take the head as linear about the best plan for the mean inflows"
            )
        is_timid = self._decides_blindly and not self._cuts.asks_beyond_the_driest
        notes += [*spillway_notes(model), *[DECIDES_BLINDLY] * is_timid]
        is_certain = done.ci_low == done.ci_high
        if self._switch_prices is not None and not is_certain:
            notes.append(
                "its cuts cannot hold the rules of overflow, evaporation and the order of service, "
                "and put prices in their place, so it may fall short of the best policy"
            )
        proven = f"; no policy can earn more than {done.bound:.6g}"
        return [
            *notes,
            f"after {len(done.bounds)} iterations ({done.stop_reason}), its mean score in fitting "
            f"was {done.ci_low:.6g} to {done.ci_high:.6g}" + proven * (self.mean_bound is not None),
        ]

    @property
    def water_values(self) -> WaterValues:
        """The cuts, as a rolling policy's `final_value`. Their intercepts are for mean inflows."""
        return self._cuts.water_values

    def plot(self) -> "Figure":
        """The bound by iteration, and the water values of the largest reservoirs."""
        from policies.sddp.plot import plot_training

        visited = np.array([points[len(points) // 2 :].mean(0) for points in self._cuts.points])
        return plot_training(self.case, self.training, self.water_values, visited)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {
            "storages_hm3": self._reference.storages_hm3,
            "flows_m3s": self._reference.flows_m3s,
            "training": np.frombuffer(json.dumps(asdict(self.training)).encode(), np.uint8),
        }
        arrays |= self._cuts.to_arrays()
        if self._bound_cuts:
            arrays |= {f"bound_{name}": x for name, x in self._bound_cuts.to_arrays().items()}
        if self._switch_prices is not None:
            arrays["switch_prices"] = self._switch_prices
        return arrays

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        process = (self.model or self.case.inflows.model).on(self.codec.timeline)
        self._begin(process)
        self._reference = Reference(arrays["storages_hm3"], arrays["flows_m3s"])
        self._switch_prices, relaxed = arrays.get("switch_prices"), self._formulate()
        self._problem = relaxed.priced(self._switch_prices)
        self._cuts.from_arrays(arrays)
        if "bound_cuts" in arrays:
            self._bound_cuts = self._pooled_cuts(process)
            self._bound_cuts.from_arrays({n.removeprefix("bound_"): arrays[n] for n in _BOUND})
        self.training = Training(**json.loads(arrays["training"].tobytes()))

    def reset(self) -> None:
        self._belief = None if self.model is None else Belief(self.model)
        self.fallbacks = 0
        self._in_a_drought: Problem | None = None

    def act(self, observation: Array) -> Array:
        step, timeline, *state = situation_of(self.codec, observation, self._belief)
        plan = self._for_season(timeline)._decide(step, *state)
        self.fallbacks += falls_back(plan)
        # The outcomes' settings differ only in overflow, which comes about by itself.
        return self.codec.to_action(plan["controls"][plan.chain.parents < 0].min(0))

    def _decide(self, step: int, river: Array, inflows: Array, model_state: Array) -> Plan:
        """This step's plan, with its head taken at the storages as they are."""
        problem, prospects = self._problem, self._cuts.prospects(step, inflows, model_state)
        if is_drought(self.codec, self.codec.timeline, river, prospects.flows):
            problem = self._in_a_drought = self._in_a_drought or self._formulate(drought=True)
        model = problem.model.window(step, self._cuts.steps_ahead)
        linearise(model, self._reference.window(step, len(model)).moved_to(river))
        return self._cuts.decide(problem, step, model, river, prospects)


def _is_random(process: Process, seed: int) -> bool:
    return len(dry_to_wet(process, 2, seed)) > 1

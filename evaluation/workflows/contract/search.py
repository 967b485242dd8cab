"""Ways to find a policy's best contract. Each trial refits the policy."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from evaluation.engine.fitting import fitted_copy
from evaluation.engine.rollout import Rollout, join, roll_out
from evaluation.engine.workers import Parcel, run_all
from evaluation.results.tables import cvar
from evaluation.workflows.contract.terms import best_for_energy, firm_mw, power_range, with_firm_mw
from hydro_env.case import Case
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies.core.base import Policy
from policies.core.simulation import mean_interval
from policies.model.foresight import Foresight, replay

# Contracts are tried in shares of the mean flow's power.
_FIRST_TRIES, _SPACING, _HALVINGS = np.arange(2, 6), 0.25, 4
_SETTLED, _MOST_ALTERNATIONS = 2e-3, 20
_BATCH = 256


@dataclass(frozen=True)
class Trial:
    """A policy fitted to one contract, and how it did on the search's episodes."""

    firm_mw: float
    policy: Policy
    figures: dict[str, float]
    best_for_its_energy_mw: float


def check_size(case: Case, episodes: int) -> None:
    """A trial keeps every step of every episode: in parts, joined, and as energies to sort."""
    per_step = 2 * Codec(case).layout.result_size + 6
    what = f"a search on {episodes:,} episodes of {case.calendar.steps:,} steps"
    check_memory(episodes * case.calendar.steps * per_step, what, "lower search_episodes")


def try_contract(
    case: Case, name: str, policy: Policy, power: float, seeds: range, seed: int
) -> Trial:
    case = with_firm_mw(case.without_source(), power)
    fitted, launcher = fitted_copy(name, policy, case, seed), Launcher(case)
    batches = [seeds[i : i + _BATCH] for i in range(0, len(seeds), _BATCH)]
    rollout = join([roll_out(launcher, name, fitted, batch, _BATCH) for batch in batches]).checked()
    scores, steps = rollout.rows["score"].to_numpy(), case.calendar.steps
    figures = mean_interval(scores) | {"cvar": cvar(scores, 0.1)}
    figures["reliability"] = 1 - rollout.rows["failed_steps"].mean() / steps
    energy = rollout.results[..., launcher.codec.layout.blocks["energy_mwh"]].sum(2)
    return Trial(power, fitted, figures, best_for_energy(case, energy))


@dataclass(frozen=True)
class Attempts:
    """Tries firm powers for one policy, side by side and on the same episodes."""

    case: Parcel
    name: str
    policy: Parcel
    seeds: range
    fitting_seed: int
    workers: int

    def __call__(self, powers: list[float]) -> list[Trial]:
        shared = self.case, self.name, self.policy
        calls = [(*shared, power, self.seeds, self.fitting_seed) for power in powers]
        return list(run_all(try_contract, calls, self.workers))


Try = Callable[[list[float]], list[Trial]]


def best_of(trials: list[Trial]) -> Trial:
    return max(trials, key=lambda trial: trial.figures["mean"])


def direct_search(case: Case, attempt: Try) -> tuple[list[Trial], Trial]:
    """A coarse scan that widens until the best lies inside it, then halves around the best."""
    usual, installed = power_range(case)
    unit = _SPACING * usual / 2**_HALVINGS  # the finest step; a `place` is a power in these units
    trials: dict[int, Trial] = {}

    def visit(places: list[int]) -> bool:
        """Try those not yet tried, up to the first above the installed power. Were there any?"""
        new = [p for p in places if p not in trials and p >= 0 and (p - stride) * unit < installed]
        trials.update(zip(new, attempt([p * unit for p in new]), strict=True))
        return bool(new)

    def around_the_best() -> list[int]:
        best = max(trials, key=lambda place: trials[place].figures["mean"])
        return [best - stride, best + stride]

    stride = 2**_HALVINGS
    visit((_FIRST_TRIES * stride).tolist())
    while visit(around_the_best()):
        pass
    while stride := stride // 2:
        visit(around_the_best())
    return list(trials.values()), best_of(list(trials.values()))


def alternate(case: Case, attempt: Try) -> tuple[list[Trial], Trial]:
    """The paper's way: fit the policy to the contract, then the contract to the policy's energy."""
    usual = power_range(case)[0]
    trials = attempt([firm_mw(case) or usual / 2])
    while len(trials) < _MOST_ALTERNATIONS:
        if abs(trials[-1].best_for_its_energy_mw - trials[-1].firm_mw) < _SETTLED * usual:
            break
        trials += attempt([trials[-1].best_for_its_energy_mw])
    return trials, trials[-1]


def oracle_episode(case: Case, name: str, oracle: Policy, seeds: range, keep: int) -> Rollout:
    """One episode under the contract that is best for its own inflows."""
    future = Launcher(case).launch(keys_of(seeds))[0].future(0)
    known, (usual, installed) = case.without_source(), power_range(case)
    plans: dict[float, np.ndarray] = {}

    def loss(power: float) -> float:
        """Each plan starts from that of the nearest contract so far."""
        planner = Foresight(Codec(with_firm_mw(known, power)), future)
        start = planner.at_fixed_head()
        if plans and not planner.model.is_linear:
            nearest = plans[min(plans, key=lambda other: abs(other - power))]
            start = max(start, replay(planner.codec, future, nearest), key=lambda p: p.score)
        found = planner.improve(start, 0 if planner.model.is_linear else 6)
        plans[power] = planner.codec.from_action(found.actions)
        return -found.score

    found = minimize_scalar(loss, bounds=(0, installed), options={"xatol": 0.005 * usual})
    if not found.success:
        raise RuntimeError(f"the search for the oracle's contract failed: {found.message}")
    case = with_firm_mw(case, found.x)
    rollout = roll_out(Launcher(case), name, copy.copy(oracle).fit(case), seeds, keep).checked()
    rollout.rows["firm_mw"] = found.x
    del rollout.rows["bound"]  # it holds for this contract only
    return rollout

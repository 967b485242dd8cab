"""`design_contract`: the firm power that a policy should promise.

Contracts are searched on one set of episodes, with the policy refitted for each, and the best is
reported on a fresh set. A contract that varies in time keeps its shape.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from evaluation.agents.contenders import Contenders, as_policies, is_foreign
from evaluation.engine.job import Job, fits_of, fitted_copy, play, rollouts
from evaluation.engine.rollout import Rollout, Seeds, join, kept_episodes, roll_out
from evaluation.engine.run import Defaults, Played, check_results
from evaluation.engine.sampling import (
    Sampling,
    check_sampling,
    design_for,
    episode_seeds,
    with_independent_episodes,
)
from evaluation.engine.workers import Parcel, count_workers, progress_bars, run_all
from evaluation.results.notes import Notes
from evaluation.results.workflows import ContractResult
from evaluation.statistics.intervals import cvar
from evaluation.store.folder import RunFolder, holding
from evaluation.store.identity import run_settings
from evaluation.workflows.compare import Comparison
from hydro_env.arrays import Array
from hydro_env.case import Case, CaseLike, load_case
from hydro_env.case.market import Contract
from hydro_env.files import PathLike
from hydro_env.memory import check_memory
from hydro_env.schedule import Schedule
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.launcher import Launcher
from hydro_env.spec import unknown
from hydro_env.uncertainty.noise import keys_of
from policies import Oracle, Policy
from policies.core.base import UnsuitableCaseError
from policies.core.simulation import mean_interval
from policies.model.foresight import Foresight, replay

_SEARCH_SEEDS = 2**62  # above every scored seed, and below those of fitting
# Contracts are tried in shares of the mean flow's power.
_FIRST_TRIES, _SPACING, _HALVINGS = np.arange(2, 6), 0.25, 4
_SETTLED, _MOST_ALTERNATIONS = 2e-3, 20
_BATCH = 256
_TRIAL_COLUMNS = ["policy", "firm_mw", "mean", "ci_low", "ci_high", "cvar", "reliability"]


class ContractDesign(ContractResult):
    """Each policy's best contract. `ContractResult` describes the tables."""

    comparison: Comparison

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write the tables, the case, the run's record and the report."""
        self.write_into(RunFolder(folder, self.comparison.settings, overwrite))

    def write_into(self, folder: RunFolder) -> None:
        from evaluation.report.workflows import contract_page  # loads matplotlib

        result = self.comparison
        tables = {name: getattr(result, name) for name in ("summary", "episodes", "differences")}
        tables["trials"] = self.trials
        facts = {"firm_mw": self.firm_mw, "inflows": result.inflows, "notes": result.notes}
        folder.write(tables, contract_page(self).html(), facts, result.case)


def design_contract(
    case: CaseLike,
    policies: Contenders = "sdp",
    episodes: int | None = None,
    seed: int = 0,
    *,
    method: Literal["search", "alternate"] = "search",
    search_episodes: int = 100,
    sampling: Sampling | None = None,
    notes: Sequence[str] = (),
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> ContractDesign:
    """Find the firm power that gives each policy its best expected score.

    Copies of the policies are refitted for each contract. The oracle chooses anew in each episode.

    Args:
        policies: One or several, as for `compare`; so are `episodes`, `seed`, `sampling` and
            `workers`.
        method: "search" tries contracts directly. "alternate" is Sahu and McLaughlin's iteration
            from the case's own contract; it creeps, and may stop far short.
        search_episodes: The episodes, sampled from the inflow model, that judge each contract.
        notes: Your own remarks, which open the notes of the result's `comparison`.
        out: A folder for what `save` writes. It is checked before the work, and `overwrite` lets
            it hold another run.
    """
    defaults, named = Defaults.of(out, overwrite), as_policies(policies)
    case, how = load_case(defaults.case(case)), sampling or defaults.sampling
    workers = count_workers(workers)
    contract_of(case)
    case = with_independent_episodes(case, "a contract's design")
    if method not in _METHODS:
        raise ValueError(unknown("method", method, _METHODS))
    asked = episode_seeds(case, episodes, seed)
    check_sampling(case, how, len(asked))
    first = episode_seeds(case.without_source(), search_episodes, seed).start + _SEARCH_SEEDS
    searched = range(first, first + search_episodes)
    check_results(Codec(case), len(named), len(asked), is_written=out is not None)
    # A trial keeps every step of every episode: in parts, joined, and as energies to sort.
    steps, per_step = case.calendar.steps, 2 * Codec(case).layout.result_size + 6
    what = f"a search on {search_episodes:,} episodes of {steps:,} steps"
    check_memory(search_episodes * steps * per_step, what, "lower search_episodes")
    settings = run_settings(case, named, len(asked), seed, sampling=how)
    settings |= {"command": "contract", "method": method, "search_episodes": search_episodes}
    folder = None if out is None else RunFolder(out, settings, overwrite)
    sample = design_for(Launcher(case), asked, how, seed)
    seeds, played, tried = sample.seeds(len(asked)), Played(named, {}, sample, Notes(), []), []
    played.notes.remark(*notes)
    with holding(folder), progress_bars(progress) as bars:
        for name, policy in list(named.items()):
            shared = Parcel(case), name, Parcel(policy)
            if isinstance(policy, Oracle):
                kept = kept_episodes(Codec(case))
                calls = [(*shared, seeds[i : i + 1], int(i < kept)) for i in range(len(seeds))]
                parts = run_all(_oracle_episode, calls, workers)
                played.rollouts[name] = join(list(bars.track(parts, len(calls), description=name)))
                continue
            bar = bars.add_task(f"contracts for {name}", total=None)
            try:
                trials, best = _METHODS[method](
                    case, partial(_try_all, (*shared, searched, seed), workers)
                )
            except UnsuitableCaseError as error:
                if is_foreign(named.pop(name)) or not named:
                    raise
                played.notes.left_out[name] = str(error)
                continue
            finally:
                bars.remove_task(bar)
            tried += [{"policy": name, "firm_mw": t.firm_mw, **t.figures} for t in trials]
            named[name], launcher = best.policy, Launcher(with_firm_mw(case, best.firm_mw))
            job = Job(
                launcher, fits_of({name: best.policy}, seed), bars, workers, notes=played.notes
            )
            play(job, seeds, {name: len(seeds)})
            job.raise_failure()
            played.rollouts.update(rollouts(job))
            played.rollouts[name].rows["firm_mw"] = best.firm_mw
        result = Comparison.of(Launcher(case), played, settings)
        chosen = {
            str(name): float(np.average(own["firm_mw"], weights=own["weight"]).round(9))
            for name, own in result.episodes.groupby("policy", sort=False)
        }
        result.summary.insert(1, "firm_mw", result.summary["policy"].map(chosen))
        design = ContractDesign(chosen, named, pd.DataFrame(tried, columns=_TRIAL_COLUMNS), result)
        if folder:
            design.write_into(folder)
    return design


@dataclass(frozen=True)
class Trial:
    """A policy fitted to one contract, and how it did on the search's episodes."""

    firm_mw: float
    policy: Policy
    figures: dict[str, float]
    best_for_its_energy_mw: float


Try = Callable[[list[float]], list[Trial]]  # tries these firm powers


def _try_all(shared: tuple[object, ...], workers: int, powers: list[float]) -> list[Trial]:
    """Side by side, and on the same episodes."""
    return list(run_all(_try, [(*shared, power) for power in powers], workers))


def _try(case: Case, name: str, policy: Policy, seeds: range, seed: int, power: float) -> Trial:
    case = with_firm_mw(case.without_source(), power)
    fitted, launcher = fitted_copy(name, policy, case, seed), Launcher(case)
    batches = [seeds[i : i + _BATCH] for i in range(0, len(seeds), _BATCH)]
    rollout = join([roll_out(launcher, name, fitted, batch, _BATCH) for batch in batches]).checked()
    scores, steps = rollout.rows["score"].to_numpy(), case.calendar.steps
    figures = mean_interval(scores) | {"cvar": cvar(scores, 0.1)}
    figures["reliability"] = 1 - rollout.rows["failed_steps"].mean() / steps
    energy = rollout.results[..., launcher.codec.layout.blocks["energy_mwh"]].sum(2)
    return Trial(power, fitted, figures, best_for_energy(case, energy))


def _search(case: Case, attempt: Try) -> tuple[list[Trial], Trial]:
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
    return list(trials.values()), max(trials.values(), key=lambda trial: trial.figures["mean"])


def _alternate(case: Case, attempt: Try) -> tuple[list[Trial], Trial]:
    """The paper's way: fit the policy to the contract, then the contract to the policy's energy."""
    usual = power_range(case)[0]
    trials = attempt([firm_mw(case) or usual / 2])
    while len(trials) < _MOST_ALTERNATIONS:
        if abs(trials[-1].best_for_its_energy_mw - trials[-1].firm_mw) < _SETTLED * usual:
            break
        trials += attempt([trials[-1].best_for_its_energy_mw])
    return trials, trials[-1]


_METHODS = {"search": _search, "alternate": _alternate}


def _oracle_episode(case: Case, name: str, oracle: Policy, seeds: Seeds, keep: int) -> Rollout:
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


def contract_of(case: Case) -> Contract:
    if not case.market.contract:
        raise ValueError(f"{case.name} has no market.contract whose firm energy could be designed")
    if not any(outlet.turbine for outlet in case.outlets.values()):
        raise ValueError(f"{case.name} has no turbine")
    return case.market.contract


def firm_mw(case: Case) -> float:
    """The contract's mean power."""
    timeline = case.calendar.timeline
    return float(np.average(contract_of(case).firm_mw.on(timeline), weights=timeline.seconds))


def with_firm_mw(case: Case, power: float) -> Case:
    firm, now = contract_of(case).firm_mw, firm_mw(case)
    has_shape = now and firm.kind != "constant"
    firm = firm.scaled(power / now) if has_shape else Schedule.parse(power)
    return case.replace({"market.contract.firm_mw": firm})


def power_range(case: Case) -> tuple[float, float]:
    """The power of the mean flows at the reference heads, and that of all turbines in full."""
    flows = Codec(case).mean_flows_m3s
    curves = {name: o.turbine.points for name, o in case.outlets.items() if o.turbine}
    usual = sum(float(np.interp(flows[name], x, y)) for name, (x, y) in curves.items())
    installed = sum(float(y[-1]) for _, y in curves.values())
    return usual or installed / 2, installed


def best_for_energy(case: Case, energy_mwh: Array) -> float:
    """The best contract for fixed energies (episodes, steps): a weighted quantile of them."""
    steps = Codec(with_firm_mw(case, 1.0)).simulator().tables.steps
    due = steps["firm_mwh"] > 0
    weights = (case.discount ** np.arange(len(steps)))[due]
    steps, powers = steps[due], (energy_mwh[:, due] / steps["firm_mwh"][due]).ravel()
    # One more MW gains this much while it is met, and that much less wherever it is not.
    gain = weights @ (steps["firm_revenue"] - steps["surplus_price"] * steps["firm_mwh"])
    losses = weights * (steps["shortfall_price"] - steps["surplus_price"]) * steps["firm_mwh"]
    order = np.argsort(powers)
    lost = np.tile(losses, len(energy_mwh))[order].cumsum() / len(energy_mwh)
    break_even = min(np.searchsorted(lost, gain), len(lost) - 1)
    return max(float(powers[order][break_even]), 0.0) if gain > 0 else 0.0

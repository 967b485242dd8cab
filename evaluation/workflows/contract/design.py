"""`design_contract`: search on one ensemble, and report on a fresh one."""

from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd
from rich.progress import Progress

from evaluation.agents.contenders import Contenders, as_policies
from evaluation.engine.rollout import Rollout, join
from evaluation.engine.scheduler import Scheduler
from evaluation.engine.sizes import check_results, kept_episodes
from evaluation.engine.workers import Parcel, count_workers, progress_bars, run_all
from evaluation.results.workflows import ContractResult
from evaluation.statistics.seeds import episode_seeds, refuse_continuous
from evaluation.store.folder import RunFolder, holding
from evaluation.store.identity import run_settings
from evaluation.workflows.comparison import Comparison
from evaluation.workflows.contract import search
from evaluation.workflows.contract.terms import contract_of, with_firm_mw
from hydro_env.case import Case, CaseLike, load_case
from hydro_env.files import PathLike
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.launcher import Launcher
from hydro_env.spec import unknown
from policies import Oracle, Policy

METHODS = {"search": search.direct_search, "alternate": search.alternate}
_SEARCH_SEEDS = 2**62  # above every scored seed, and below those of fitting


class ContractDesign(ContractResult):
    """Each policy's best contract. `ContractResult` describes the tables."""

    comparison: Comparison

    def save(self, folder: PathLike, overwrite: bool = False) -> None:
        """Write the tables, the case, the run's record and the report."""
        self.write_into(RunFolder(folder, self.comparison.settings, overwrite))

    def write_into(self, folder: RunFolder) -> None:
        from evaluation.report.contract import contract_page  # loads matplotlib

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
    notes: Sequence[str] = (),
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    progress: bool = True,
) -> ContractDesign:
    """Find the firm power that gives each policy its best expected score.

    Copies of the policies are refitted for each contract. The oracle chooses anew in each episode.

    Args:
        policies: One or several, as for `compare`; so are `episodes`, `seed` and `workers`.
        method: "search" tries contracts directly. "alternate" is Sahu and McLaughlin's iteration
            from the case's own contract; it creeps, and may stop far short.
        search_episodes: The episodes, sampled from the inflow model, that judge each contract.
        notes: Your own remarks, which open the notes of the result's `comparison`.
        out: A folder for what `save` writes. It is checked before the work, and `overwrite` lets
            it hold another run.
    """
    case, named, workers = load_case(case), as_policies(policies), count_workers(workers)
    contract_of(case)
    refuse_continuous(case, "a contract's design")
    if method not in METHODS:
        raise ValueError(unknown("method", method, METHODS))
    seeds = episode_seeds(case, episodes, seed)
    first = episode_seeds(case.without_source(), search_episodes, seed).start + _SEARCH_SEEDS
    searched = range(first, first + search_episodes)
    check_results(Codec(case), len(named), len(seeds), is_written=out is not None)
    search.check_size(case, search_episodes)
    settings = run_settings(case, named, len(seeds), seed)
    settings |= {"command": "contract", "method": method, "search_episodes": search_episodes}
    fitted, rollouts, tried, said = dict(named), {}, [], list(notes)
    with holding(out, settings, overwrite) as folder, progress_bars(progress) as bars:
        for name, policy in named.items():
            if isinstance(policy, Oracle):
                rollouts[name] = _oracle(case, name, policy, seeds, workers, bars)
                continue
            bar = bars.add_task(f"contracts for {name}", total=None)
            attempt = search.Attempts(Parcel(case), name, Parcel(policy), searched, seed, workers)
            trials, best = METHODS[method](case, attempt)
            bars.remove_task(bar)
            tried += [{"policy": name, "firm_mw": t.firm_mw, **t.figures} for t in trials]
            fitted[name], launcher = best.policy, Launcher(with_firm_mw(case, best.firm_mw))
            rollouts |= Scheduler(bars, workers, said).play(launcher, {name: best.policy}, seeds)
            rollouts[name].rows["firm_mw"] = best.firm_mw
        result = Comparison.of(Codec(case), case, fitted, rollouts, settings, said)
        design = _design(result, fitted, rollouts, tried)
        if folder:
            design.write_into(folder)
    return design


def _design(
    result: Comparison,
    fitted: dict[str, Policy],
    rollouts: dict[str, Rollout],
    tried: list[dict[str, Any]],
) -> ContractDesign:
    chosen = {name: float(rollout.rows["firm_mw"].mean()) for name, rollout in rollouts.items()}
    result.summary.insert(1, "firm_mw", result.summary["policy"].map(chosen))
    columns = ["policy", "firm_mw", "mean", "ci_low", "ci_high", "cvar", "reliability"]
    return ContractDesign(chosen, fitted, pd.DataFrame(tried, columns=columns), result)


def _oracle(
    case: Case, name: str, oracle: Oracle, seeds: range, workers: int, bars: Progress
) -> Rollout:
    shared, kept = (Parcel(case), name, Parcel(oracle)), kept_episodes(Codec(case))
    calls = [(*shared, seeds[i : i + 1], int(i < kept)) for i in range(len(seeds))]
    parts = run_all(search.oracle_episode, calls, workers)
    return join(list(bars.track(parts, len(calls), description=name)))

"""`compare`: every policy on the same inflows."""

import math
import operator
from dataclasses import replace
from pathlib import Path
from typing import Any

from evaluation.comparison import Comparison, run_settings
from evaluation.contenders import Contenders, as_policies
from evaluation.folder import RunFolder
from evaluation.journal import Journal
from evaluation.playing import Playing
from evaluation.rollout import PolicyError
from evaluation.workers import count_workers, progress_bars
from hydro_env.case import Case, CaseLike
from hydro_env.files import PathLike
from hydro_env.inflows.empirical import Record
from hydro_env.simulator.launcher import Launcher
from policies import Policy, names

MAX_EPISODES = 10_000_000
MAX_ROWS = 20_000_000
DEFAULT_EPISODES = 100


def compare(
    case: CaseLike,
    policies: Contenders | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    cvar_tail: float = 0.1,
    time_limit: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Comparison:
    """Score policies on common inflows.

    A policy that fails is listed in the result's `failures` and is not ranked; the others finish.
    If none does, the first failure is raised.

    Args:
        case: A `Case`, a built-in name or a path.
        policies: By name, or as a list: policies, their names, functions from observation to
            action, and objects with a Stable-Baselines3 style `predict`. Those not yet fitted are
            fitted in place. By default, every built-in method that suits the case.
        episodes: By default 100; on a record, each scored year once.
        seed: Fixes the fitting and the episodes. Two seeds share no sampled episode.
        cvar_tail: The share of worst episodes that `cvar` averages.
        time_limit: The most seconds for one decision.
        out: A folder for the results. Work is stored there as it ends, and the same call resumes.
        overwrite: Whether that folder may hold another run.
        workers: The number of processes; by default one for each core. With 1, nothing is copied.
        client: A Dask client, whose workers then play the episodes.
        progress: Whether to show progress bars in a terminal.
    """
    named = as_policies(names() if policies is None else policies)
    run = Run(case, named, episodes, seed, cvar_tail, time_limit, out, overwrite)
    return run.finish(run.play(pool_of(workers, client), progress, optional=policies is None))


def pool_of(workers: int | None, client: Any) -> Any:
    if client is not None and (workers is not None or not hasattr(client, "nthreads")):
        raise ValueError("give a number of workers or a Dask client, not both or anything else")
    return count_workers(workers) if client is None else client


class Run:
    """One comparison. Whatever can be refused is refused here, before any work."""

    def __init__(
        self,
        case: CaseLike,
        named: dict[str, Policy],
        episodes: int | None,
        seed: int,
        cvar_tail: float = 0.1,
        time_limit: float | None = None,
        out: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        self.launcher, self.named = Launcher(case), named
        self.case, self.out, self.overwrite = self.launcher.case, out, overwrite
        self.seeds = episode_seeds(self.case, episodes, seed)
        if (rows := len(self.seeds) * len(named)) > MAX_ROWS:
            raise ValueError(
                f"{rows:,} episodes of all policies are over the limit of {MAX_ROWS:,}"
            )
        if not 0 < cvar_tail <= 1:
            raise ValueError(f"cvar_tail must be above 0 and at most 1, not {cvar_tail}")
        if time_limit is not None and not 0 < time_limit < math.inf:
            raise ValueError(f"time_limit must be a number of seconds above 0, not {time_limit}")
        for name, policy in named.items():
            if policy.is_fitted:
                try:
                    policy.check_case(self.case)
                except ValueError as error:
                    raise ValueError(f"{name}: {error}") from None
        self.settings = run_settings(self.case, named, len(self.seeds), seed, cvar_tail)
        self.settings["time_limit"] = time_limit
        self.folder = (
            None if out is None else RunFolder(out, self.settings, overwrite, resumes=True)
        )
        self.journal = Journal(None if out is None else Path(out), self.settings, overwrite)

    def play(self, pool: Any, progress: bool, optional: bool) -> Comparison:
        named, settings = dict(self.named), self.settings
        with progress_bars(progress) as bars:
            playing = Playing(
                bars, pool, failures=[], journal=self.journal, time_limit=settings["time_limit"]
            )
            playing.fit(self.case, named, settings["seed"], optional)
            rollouts = playing.play(self.launcher, named, self.seeds)
        failures = playing.failures or []
        if not named:
            raise ValueError(f"no policy suits the case: {'; '.join(playing.notes)}")
        if named.keys() == {failure.policy for failure in failures}:
            self.journal.close()
            raise PolicyError(str(failures[0]))
        result = Comparison.of(
            self.launcher.codec, self.case, named, rollouts, settings, playing.notes, failures
        )
        return replace(result, left_out=playing.left_out)

    def finish(self, result: Comparison) -> Comparison:
        if self.folder:
            result._write(self.folder)
            self.journal.close()
        return result


def episode_seeds(case: Case, episodes: int | None, seed: int) -> range:
    """The seeds that `env.reset` takes to replay a run's episodes."""
    source = case.inflows.source
    years = len(source.years) if isinstance(source, Record) else None
    count = (years or DEFAULT_EPISODES) if episodes is None else _whole("episodes", episodes)
    if not 1 <= count <= MAX_EPISODES:
        raise ValueError(f"episodes must be from 1 to {MAX_EPISODES:,}, not {count:,}")
    if years and count > years:
        raise ValueError(
            f"{count} episodes were asked for, but the record has {years} years to score; "
            "repeating a year would make the intervals too narrow"
        )
    if not 0 <= _whole("seed", seed) < 2**32:
        raise ValueError(f"the seed must be from 0 to {2**32 - 1:,}, not {seed}")
    first = int(seed) * MAX_EPISODES
    first += -first % years if years else 0  # so that episodes run from the first year on
    return range(first, first + count)


def _whole(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None

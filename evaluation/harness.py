"""`compare`: every policy on the same inflows."""

import operator
import pickle
from functools import partial
from typing import Any

from rich.progress import Progress, TaskID

from evaluation.comparison import Comparison
from evaluation.contenders import Contenders, as_policies
from evaluation.rollout import Rollout, join, roll_out
from evaluation.workers import Parcel, count_workers, progress_bars, run_all
from hydro_env.case import Case, CaseLike
from hydro_env.inflows.empirical import Record
from hydro_env.simulator.launcher import Launcher
from policies import names
from policies.base import Policy, UnsuitableCaseError
from policies.progress import listening

MAX_EPISODES = 10_000_000
DEFAULT_EPISODES = 100
_BATCH, _SINGLES, KEPT_EPISODES = 1024, 4, 200
# The most numbers in the results of one batch, or in the paths kept for one policy.
_MOST_NUMBERS = 8_000_000


def compare(
    case: CaseLike,
    policies: Contenders | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    cvar_tail: float = 0.1,
    workers: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Score policies on common inflows.

    Args:
        case: A `Case`, a built-in name or a path.
        policies: By name, or as a list: policies, their names, functions from observation to
            action, and objects with a Stable-Baselines3 style `predict`. Those not yet fitted are
            fitted in place. By default, every built-in method that suits the case.
        episodes: By default 100; on a record, each scored year once.
        seed: Fixes the fitting and the episodes. Two seeds share no sampled episode.
        cvar_tail: The share of worst episodes that `cvar` averages.
        workers: The number of processes; by default one for each core. With 1, nothing is copied.
        progress: Whether to show progress bars in a terminal.
    """
    launcher = Launcher(case)
    seeds = episode_seeds(launcher.case, episodes, seed)
    if not 0 < cvar_tail <= 1:
        raise ValueError(f"cvar_tail must be above 0 and at most 1, not {cvar_tail}")
    named, workers = as_policies(names() if policies is None else policies), count_workers(workers)
    for name, policy in named.items():
        if policy.is_fitted:
            try:
                policy.check_case(launcher.case)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
    with progress_bars(progress) as bars:
        notes = fit_policies(launcher.case, named, seed, bars, skip_unsuitable=policies is None)
        rollouts = run_policies(launcher, named, seeds, workers, bars, notes)
    return Comparison.of(launcher.codec, launcher.case, named, rollouts, seed, cvar_tail, notes)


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


def fit_policies(
    case: Case, named: dict[str, Policy], seed: int, bars: Progress, skip_unsuitable: bool
) -> list[str]:
    """Fit the unfitted. Those that are skipped leave `named`, and the notes say why."""
    notes = []
    for name, policy in list(named.items()):
        if policy.is_fitted:
            continue
        bar = bars.add_task(f"fitting {name}", total=None)
        try:
            with listening(partial(_show, bars, bar)):
                policy.fit(case, seed)
        except UnsuitableCaseError as error:
            if not skip_unsuitable:
                raise UnsuitableCaseError(f"{name}: {error}") from None
            notes.append(f"{name} is left out: {error}")
            del named[name]
        bars.remove_task(bar)
    return notes


def _show(bars: Progress, bar: TaskID, share: float) -> None:
    bars.update(bar, total=1, completed=share)


def run_policies(
    launcher: Launcher,
    named: dict[str, Policy],
    seeds: range,
    workers: int,
    bars: Progress,
    notes: list[str],
) -> dict[str, Rollout]:
    """How episodes are grouped does not depend on the workers, so neither do the results."""
    codec, shared = launcher.codec, Parcel(launcher)
    affordable = max(_MOST_NUMBERS // (codec.timeline.steps * codec.layout.result_size), 1)
    keep = min(KEPT_EPISODES, affordable)
    calls: dict[bool, list[tuple[Any, ...]]] = {True: [], False: []}
    for name, policy in named.items():
        parcel, size = (
            Parcel(policy),
            min(_BATCH if policy.acts_on_batches else _SINGLES, affordable),
        )
        size = max(size, min(len(seeds) // 256, affordable, _BATCH))
        sent = workers > 1 and len(seeds) > size and _can_send(name, parcel, notes)
        calls[sent] += [
            (shared, name, parcel, seeds[i : i + size], max(keep - i, 0))
            for i in range(0, len(seeds), size)
        ]
    tasks = {name: bars.add_task(name, total=len(seeds)) for name in named}
    parts: dict[str, list[Rollout]] = {name: [] for name in named}
    for group, count in ((calls[False], 1), (calls[True], workers)):
        for rollout, (_, name, *_) in zip(run_all(roll_out, group, count), group, strict=True):
            parts[name].append(rollout)
            bars.advance(tasks[name], len(rollout.rows))
    return {name: join(its) for name, its in parts.items()}


def _can_send(name: str, parcel: Parcel, notes: list[str]) -> bool:
    try:
        parcel.pack()
    except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
        notes.append(f"{name} ran on one core, as it cannot be copied to a worker: {error}")
        return False
    return True

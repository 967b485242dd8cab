"""Running one policy through some episodes, or through the years of a continuous record."""

import datetime as dt
import time
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from evaluation.results.failures import Failure
from evaluation.results.metrics import Tally
from evaluation.running.continuous import ContinuousRun
from evaluation.running.player import Player
from evaluation.running.seeds import Seeds
from hydro_env.arrays import Array
from hydro_env.inflows.noise import keys_of
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from policies.bounds.luck import Luck
from policies.bounds.relaxation import played as replayed
from policies.core.base import Clairvoyant, Policy


class PolicyError(ValueError):
    """A policy raised an error, ran out of time, or returned something that is not an action."""


def cause_of(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"it called sys.exit({'' if error.code is None else repr(error.code)})"
    return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class Rollout:
    """A row for each episode, the results (episodes, steps, rows) of the first, and time taken.

    A failed episode's row has no figures. Results that were never reached are NaN.

    Attributes:
        seconds: The time that the policy took.
        elapsed: The same with the simulator's time, or zero where the episodes were only read.
        requests: For a certificate, those of the first episodes: (episodes, fits, steps, controls).
    """

    rows: pd.DataFrame
    results: Array
    seconds: float
    failures: list[Failure] = field(default_factory=list)
    elapsed: float = 0.0
    requests: Array = field(default_factory=lambda: np.zeros((0, 1, 0, 0)))

    def checked(self) -> "Rollout":
        """Itself, unless an episode failed: then the first failure is raised."""
        for failure in self.failures:
            raise PolicyError(str(failure))
        return self


def join(parts: list[Rollout]) -> Rollout:
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    results = np.concatenate([part.results for part in parts])
    failures = [failure for part in parts for failure in part.failures]
    seconds, elapsed = sum(part.seconds for part in parts), sum(part.elapsed for part in parts)
    requests = [part.requests for part in parts if len(part.requests)] or [parts[0].requests]
    return Rollout(rows, results, seconds, failures, elapsed, np.concatenate(requests))


def roll_out(
    launcher: Launcher,
    name: str,
    policy: Policy,
    seeds: Seeds,
    keep: int,
    time_limit: float | None = None,
    keep_requests: int = 0,
    luck: Luck | None = None,
) -> Rollout:
    """Play the episodes of these seeds, and keep every step of the first few.

    With `luck`, the rows also say how lucky each episode was.

    On a continuous record, play as many years as there are seeds, and keep them all.
    """
    if launcher.is_continuous:
        return _roll_through_years(launcher, name, policy, seeds, time_limit, len(seeds))
    began, codec, keys = time.perf_counter(), launcher.codec, keys_of(seeds)
    starts, waiting = launcher.starts(keys), launcher.launch(keys)
    if not policy.acts_on_batches:
        waiting = [single for group in waiting for single in _singles(group)]
    kept = np.full((min(keep, len(seeds)), codec.timeline.steps, codec.layout.result_size), np.nan)
    noted = len(seeds) if luck else keep_requests
    asked = np.full((noted, codec.timeline.steps, len(codec.controls)), np.nan)
    player, played, failures = Player(policy, time_limit), [], []
    waiting.reverse()
    while waiting:
        group = waiting.pop()
        attempt, first = group.select(np.arange(len(group.members))), group.members[0]
        try:
            played.append((group.members, _play(player, attempt, starts[first], kept, asked)))
        except (Exception, SystemExit) as error:
            if len(group.members) > 1:  # played one by one, each failure has its own seed
                waiting += reversed(_singles(group))
            else:
                failures.append(Failure(name, seeds[first], attempt.step, cause_of(error)))
    years = [start.year for start in starts] if launcher.record else None
    rows = _labelled(_table(played), seeds, years)
    if luck and not failures:
        (group,), is_oracle = launcher.launch(keys), isinstance(policy, Clairvoyant)
        paths = replayed(group, luck.guide if is_oracle else asked.transpose(1, 2, 0))
        rows["luck"] = luck.of(group, keys, paths)
    elapsed = time.perf_counter() - began
    return Rollout(
        rows, kept, player.seconds, sorted(failures), elapsed, asked[:keep_requests, None].copy()
    )


def first_score(
    launcher: Launcher, name: str, policy: Policy, seeds: Seeds, time_limit: float | None = None
) -> float:
    """The score in the first row of `roll_out` for these seeds, without playing the others."""
    if launcher.is_continuous:
        rollout = _roll_through_years(launcher, name, policy, seeds, time_limit, 1)
    else:
        rollout = roll_out(launcher, name, policy, seeds[:1], 0, time_limit)
    return float(rollout.rows["score"][0])


def _play(
    player: Player, episodes: Episodes, start: dt.datetime, kept: Array, asked: Array
) -> dict[str, Array]:
    """Play a group to its end, and write the steps of those with a place in `kept` or `asked`."""
    count = len(episodes.members)
    tally = Tally(episodes.codec, episodes.timeline, count)
    shown, noted = (np.flatnonzero(episodes.members < len(array)) for array in (kept, asked))
    player.reset(count)
    if isinstance(player.policy, Clairvoyant):
        player.foresee(episodes.future(0, start))
    for step in range(episodes.steps):
        results = player.step(episodes, tally)
        if len(shown):
            kept[episodes.members[shown], step] = results[:, shown].T
        if len(noted):
            asked[episodes.members[noted], step] = player.requests[:, noted].T
    own = player.counts | ({} if player.bound is None else {"bound": player.bound})
    return tally.columns() | {column: np.array([value]) for column, value in own.items()}


def _roll_through_years(
    launcher: Launcher,
    name: str,
    policy: Policy,
    seeds: Seeds,
    time_limit: float | None,
    years_played: int,
) -> Rollout:
    """A failure ends the run, since the years after it have no state to start from."""
    span, player, failures = launcher.span(len(seeds)), Player(policy, time_limit), []
    run = ContinuousRun(span, player)
    try:
        run.play(years_played)
    except (Exception, SystemExit) as error:
        cause = f"on {run.date:%Y-%m-%d}, which ends its run: {cause_of(error)}"
        failures.append(Failure(name, seeds[run.years_done], run.step, cause))
    rows = _labelled(run.rows(), seeds, [year.start.year for year in span.years])
    return Rollout(rows, run.results, player.seconds, failures)


def _singles(group: Episodes) -> list[Episodes]:
    return [group.select(np.array([index])) for index in range(len(group.members))]


def _table(played: list[tuple[Array, dict[str, Array]]]) -> pd.DataFrame:
    """The groups' columns, indexed by each episode's place in the batch."""
    if not played:
        return pd.DataFrame()
    places, groups = zip(*played, strict=True)
    columns = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
    return pd.DataFrame(columns, np.concatenate(places))


def _labelled(finished: pd.DataFrame, seeds: Seeds, years: list[int] | None) -> pd.DataFrame:
    """A row for every seed, whether or not its episode was finished."""
    rows = finished if len(finished) else pd.DataFrame({"score": np.zeros(0)})
    rows = rows.reindex(range(len(seeds)))
    rows.insert(0, "seed", np.array(seeds))
    if years:
        rows.insert(2, "year", years)
    return rows

"""Running one policy through some episodes, or through the years of a continuous record.

Calling a policy step by step, timed and within any time limit.

One policy's run through a continuous record, tallied year by year.

The last year's score holds the final value of all the water that the run has saved, which makes it
unlike the others. `score_with_storage` gives each year the value of the water that it saved itself:

    score_with_storage[t] = reward[t] + V(state after t) - V(state before t) + V(start) / years

V is the case's final value. The terms telescope, so both columns have the same sum.
"""

import copy
import datetime as dt
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from evaluation.engine.deadline import OutOfTimeError, within
from evaluation.results.failures import Failure
from evaluation.results.metrics import Tally
from evaluation.statistics.seeds import Seeds
from hydro_env.arrays import Array
from hydro_env.simulator.episodes import Episodes, Future
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.replay import Leg, Span
from hydro_env.uncertainty.noise import keys_of
from policies.bounds.luck import Luck
from policies.bounds.relaxation import played as replayed
from policies.core.base import Clairvoyant, Policy
from policies.model.final_value import case_final_value


class Player:
    """A policy at work. `seconds` adds up the time that it has taken."""

    requests: Array  # those of the latest step: (controls, episodes)

    def __init__(self, policy: Policy, time_limit: float | None) -> None:
        self.policy, self.time_limit, self.seconds = policy, time_limit, 0.0

    def reset(self, episodes: int) -> None:
        self._timed(episodes, self.policy.reset)

    def foresee(self, future: Future) -> None:
        assert isinstance(self.policy, Clairvoyant)
        self._timed(future.timeline.steps, self.policy.foresee, future)

    def step(self, episodes: Episodes, tally: Tally) -> Array:
        """Decide and simulate the next step, tally it, and return its results (rows, episodes)."""
        count, controls, step = len(episodes.members), len(episodes.codec.controls), episodes.step
        observations = episodes.observe()
        if not self.policy.acts_on_batches:
            observations = observations[0]
        action = self._timed(count, self.policy.act, observations)
        shape = (*observations.shape[:-1], controls)
        self.requests = episodes.codec.requests(action, shape)
        results = episodes.advance(self.requests)
        tally.add(step, results)
        return results

    @property
    def counts(self) -> dict[str, int]:
        """What the policy has counted since its reset, such as its fallbacks."""
        return {} if self.policy.acts_on_batches else self.policy.counts

    @property
    def bound(self) -> float | None:
        return self.policy.bound if isinstance(self.policy, Clairvoyant) else None

    def _timed(self, decisions: int, call: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        seconds = None if self.time_limit is None else self.time_limit * decisions
        try:
            answer = within(seconds, call, *arguments)
        except OutOfTimeError:
            raise TimeoutError(f"no answer within the time limit of {seconds:g} s") from None
        self.seconds += time.perf_counter() - began
        return answer


class ContinuousRun:
    """An ordinary policy is reset every year. A clairvoyant is refitted to plan all years at once.

    `results` has the shape (years, steps, rows), with NaN beyond the end of a shorter year.
    """

    def __init__(self, span: Span, player: Player) -> None:
        self._span, self._player = span, player
        self._knows_future = isinstance(player.policy, Clairvoyant)
        self._episode = span.at_once() if self._knows_future else span.year_by_year()
        self._tally = Tally(span.codec, span.codec.timeline, 1)
        self._states = [self._episode.state[:, 0].copy()]
        self._rows: list[dict[str, float]] = []
        longest = max(period.steps for period in span.periods)
        self.results = np.full((len(span.years), longest, span.codec.layout.result_size), np.nan)

    @property
    def years_done(self) -> int:
        return len(self._rows)

    @property
    def step(self) -> int:
        """The next step, counted from the start of the run."""
        return self._episode.step

    @property
    def date(self) -> dt.datetime:
        """The real date of the next step."""
        starts = np.concatenate([period.edges[:-1] for period in self._span.periods])
        date: dt.datetime = starts[min(self.step, len(starts) - 1)].item()
        return date

    def play(self, years: int) -> None:
        span, player = self._span, self._player
        if self._knows_future:
            player.policy = copy.copy(player.policy).fit(span.case, player.policy.seed)
            player.foresee(span.future())
        for legs in span.legs[:years]:
            self._play_year(legs)

    def _play_year(self, legs: list[Leg]) -> None:
        steps, counts = 0, Counter[str]()
        for leg in legs:
            if not self._knows_future:
                self._player.reset(1)
            for _ in leg.numbers:
                results = self._player.step(self._episode, self._tally)
                self.results[self.years_done, steps] = results[:, 0]
                steps += 1
            counts.update(self._player.counts)
        totals = {name: values.item() for name, values in self._tally.columns().items()}
        self._tally.restart()
        self._states.append(self._episode.state[:, 0].copy())
        self._rows.append(totals | dict(counts) | {"steps": steps})

    def rows(self) -> pd.DataFrame:
        """A row for each finished year."""
        rows, states = pd.DataFrame(self._rows), np.array(self._states)
        if rows.empty:
            return rows
        layout = self._span.codec.layout
        for index, lake in enumerate(layout.lakes):
            rows[f"initial_hm3:{lake}"] = states[:-1, index]
            rows[f"final_hm3:{lake}"] = states[1:, index]
        saved = np.diff(case_final_value(layout).value(states))
        earned = rows["score"] - rows["score_final_value"] + saved
        rows["score_with_storage"] = earned + (rows["score"].mean() - earned.mean())
        if (bound := self._player.bound) is not None:
            # The bound holds for the sum of the years, so its slack is shared out among them.
            rows["bound"] = rows["score"] + (bound - rows["score"].sum()) / len(rows)
        return rows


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

"""One policy's play of some episodes, or of the years of a continuous record.

In a continuous run, the last year's score holds the final value of all the water that was saved,
which makes it unlike the others. `score_with_storage` gives each year the value of its own saving:

    score_with_storage[t] = reward[t] + V(state after t) - V(state before t) + V(start) / years

V is the case's final value. The terms telescope, so both columns have the same sum.
"""

import copy
import datetime as dt
import json
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from evaluation.engine.workers import OutOfTimeError, within
from evaluation.results.metrics import Tally
from evaluation.results.notes import Failure
from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.replay import Span
from hydro_env.uncertainty.noise import keys_of
from policies.bounds.relaxation import played
from policies.core.base import Clairvoyant, Policy
from policies.model.final_value import case_final_value
from policies.values.control_variate import ControlVariate

Seeds = range | tuple[int, ...]
_KEPT_EPISODES = 200  # whose every step is kept for the plots
_MOST_NUMBERS = 8_000_000  # in the realisations of one batch, or in the paths kept for one policy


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

    def checked(self) -> Self:
        """Itself, unless an episode failed: then the first failure is raised."""
        for failure in self.failures:
            raise PolicyError(str(failure))
        return self

    def to_arrays(self) -> dict[str, Array]:
        """With one array for each column, so that reading a checkpoint runs no code."""
        header = json.dumps({"columns": list(self.rows), "seconds": self.seconds}).encode()
        arrays = {f"arr_{i}": own.to_numpy() for i, (_, own) in enumerate(self.rows.items())}
        arrays |= {"results": self.results, "requests": self.requests}
        return arrays | {"header": np.frombuffer(header, np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], seeds: Seeds) -> Self | None:
        """None, unless the arrays are whole and hold the episodes of these seeds."""
        try:
            header = json.loads(arrays["header"].tobytes())
            rows = pd.DataFrame({c: arrays[f"arr_{i}"] for i, c in enumerate(header["columns"])})
            rollout = cls(rows, arrays["results"], header["seconds"], requests=arrays["requests"])
            return rollout if np.array_equal(rows["seed"], seeds) else None
        except (KeyError, ValueError):
            return None


def join(parts: list[Rollout]) -> Rollout:
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    results = np.concatenate([part.results for part in parts])
    failures = [failure for part in parts for failure in part.failures]
    seconds, elapsed = sum(part.seconds for part in parts), sum(part.elapsed for part in parts)
    requests = [part.requests for part in parts if len(part.requests)] or [parts[0].requests]
    return Rollout(rows, results, seconds, failures, elapsed, np.concatenate(requests))


def kept_episodes(codec: Codec) -> int:
    """How many of a policy's first episodes keep their steps."""
    return min(_KEPT_EPISODES, max(_MOST_NUMBERS // path_numbers(codec), 1))


def path_numbers(codec: Codec) -> int:
    return codec.timeline.steps * codec.layout.result_size


def most_drawn(codec: Codec) -> int:
    """How many episodes may be drawn at once. It is zero if even one is too many."""
    per_episode = codec.timeline.steps * (len(codec.units) - codec.layout.state_size + 1)
    return _MOST_NUMBERS // per_episode


class Player:
    """A policy at work, within its time limit. `seconds` adds up the time that it has taken."""

    def __init__(self, policy: Policy, time_limit: float | None = None) -> None:
        self.policy, self.time_limit, self.seconds = policy, time_limit, 0.0

    def begin(self, episodes: Episodes, start: dt.datetime) -> None:
        self.timed(len(episodes.members), self.policy.reset)
        if isinstance(self.policy, Clairvoyant):
            self.timed(episodes.steps, self.policy.foresee, episodes.future(0, start))

    def decide(self, episodes: Episodes) -> Array:
        act = partial(self.timed, len(episodes.members), self.policy.act)
        return acting(act, self.policy.acts_on_batches)(episodes)

    @property
    def counts(self) -> dict[str, int]:
        """What the policy has counted since its reset, such as its fallbacks."""
        return {} if self.policy.acts_on_batches else self.policy.counts

    @property
    def bound(self) -> float | None:
        return self.policy.bound if isinstance(self.policy, Clairvoyant) else None

    def timed(self, decisions: int, call: Callable[..., Any], *arguments: Any) -> Any:
        began = time.perf_counter()
        seconds = None if self.time_limit is None else self.time_limit * decisions
        try:
            answer = within(seconds, call, *arguments)
        except OutOfTimeError:
            raise TimeoutError(f"no answer within the time limit of {seconds:g} s") from None
        self.seconds += time.perf_counter() - began
        return answer


def roll_out(
    launcher: Launcher,
    name: str,
    policy: Policy,
    seeds: Seeds,
    keep: int = 0,
    time_limit: float | None = None,
    keep_requests: int = 0,
    control_variate: ControlVariate | None = None,
) -> Rollout:
    """Play the episodes of these seeds, and keep the steps and the requests of the first few.

    On a continuous record, play as many years as there are seeds, and keep them all.
    """
    player = Player(policy, time_limit)
    if launcher.is_continuous:
        return _roll_through_years(launcher.span(len(seeds)), name, player, seeds)
    began, codec, keys = time.perf_counter(), launcher.codec, keys_of(seeds)
    starts, groups = launcher.starts(keys), launcher.launch(keys)
    kept = np.full((min(keep, len(seeds)), codec.timeline.steps, codec.layout.result_size), np.nan)
    noted = len(seeds) if control_variate else keep_requests
    asked = np.full((noted, codec.timeline.steps, len(codec.controls)), np.nan)
    waiting = groups if policy.acts_on_batches else [one for g in groups for one in _singles(g)]
    waiting, tables, failures = waiting[::-1], [], []
    while waiting:
        group = waiting.pop()
        attempt, first = group.select(np.arange(len(group.members))), group.members[0]
        try:
            tables.append(_play(player, attempt, starts[first], kept, asked))
        except (Exception, SystemExit) as error:
            if len(group.members) > 1:  # played one by one, each failure has its own seed
                waiting += reversed(_singles(group))
            else:
                failures.append(Failure(name, seeds[first], attempt.step, cause_of(error)))
    years = [start.year for start in starts] if launcher.record else None
    rows = _labelled(_stacked(tables) if tables else None, seeds, years)
    if control_variate and not failures:
        by = control_variate.guide if isinstance(policy, Clairvoyant) else asked.transpose(1, 2, 0)
        rows["luck"] = control_variate.of(groups[0], keys, played(groups[0], by))
    elapsed, requests = time.perf_counter() - began, asked[:keep_requests, None].copy()
    return Rollout(rows, kept, player.seconds, sorted(failures), elapsed, requests)


def _play(
    player: Player, episodes: Episodes, start: dt.datetime, kept: Array, asked: Array
) -> dict[str, Array]:
    """Play a group to its end, and write the steps of those with a place in `kept` or `asked`."""
    members = episodes.members
    tally = Tally(episodes.codec, episodes.timeline, len(members))
    shown, noted = (np.flatnonzero(members < len(array)) for array in (kept, asked))
    player.begin(episodes, start)
    for step, requests, results in episodes.run(player.decide):
        tally.add(step, results)
        if len(shown):
            kept[members[shown], step] = results[:, shown].T
        if len(noted):
            asked[members[noted], step] = requests[:, noted].T
    own = player.counts | ({} if player.bound is None else {"bound": player.bound})
    return {"place": members} | tally.columns() | {c: np.array([x]) for c, x in own.items()}


def _singles(group: Episodes) -> list[Episodes]:
    return [group.select(np.array([index])) for index in range(len(group.members))]


def _stacked(tables: list[dict[str, Array]]) -> pd.DataFrame:
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    return pd.DataFrame(columns, index=columns.pop("place"))


def _labelled(finished: pd.DataFrame | None, seeds: Seeds, years: list[int] | None) -> pd.DataFrame:
    """A row for every seed. Those that are `finished` are indexed by their places among them."""
    rows = pd.DataFrame({"score": np.zeros(0)}) if finished is None else finished
    rows = rows.reindex(range(len(seeds)))
    rows.insert(0, "seed", np.array(seeds))
    if years:
        rows.insert(2, "year", years)
    return rows


def _roll_through_years(span: Span, name: str, player: Player, seeds: Seeds) -> Rollout:
    """An ordinary policy is reset every year. A clairvoyant is refitted to plan all years at once.

    A failure ends the run, since the years after it have no state to start from.
    """
    plans_all = isinstance(player.policy, Clairvoyant)
    episode = span.at_once() if plans_all else span.year_by_year()
    tally, longest = Tally(span.codec, span.codec.timeline, 1), max(p.steps for p in span.periods)
    results = np.full((len(span.years), longest, span.codec.layout.result_size), np.nan)
    totals, states, failures = list[dict[str, float]](), [episode.state[:, 0].copy()], []
    try:
        if isinstance(player.policy, Clairvoyant):
            player.policy = copy.copy(player.policy).fit(span.case, player.policy.seed)
            player.timed(episode.steps, player.policy.foresee, span.future())
        for year, legs in enumerate(span.legs[: len(seeds)]):
            first, counts = episode.step, Counter[str]()
            for leg in legs:
                if not plans_all:
                    player.timed(1, player.policy.reset)
                for step, _, outcome in episode.run(player.decide, len(leg.numbers)):
                    tally.add(step, outcome)
                    results[year, step - first] = outcome[:, 0]
                counts.update(player.counts)
            tallied = {column: values.item() for column, values in tally.columns().items()}
            totals.append(tallied | dict(counts) | {"steps": episode.step - first})
            states.append(episode.state[:, 0].copy())
            tally.restart()
    except (Exception, SystemExit) as error:
        dates = np.concatenate([period.edges[:-1] for period in span.periods])
        date = dates[min(episode.step, len(dates) - 1)].item()
        cause = f"on {date:%Y-%m-%d}, which ends its run: {cause_of(error)}"
        failures.append(Failure(name, seeds[len(totals)], episode.step, cause))
    finished = _with_storage(span, totals, np.array(states), player.bound) if totals else None
    rows = _labelled(finished, seeds, [year.start.year for year in span.years[: len(seeds)]])
    return Rollout(rows, results, player.seconds, failures)


def _with_storage(
    span: Span, totals: list[dict[str, float]], states: Array, bound: float | None
) -> pd.DataFrame:
    """A row for each finished year. `states` are those between the years."""
    rows, layout = pd.DataFrame(totals), span.codec.layout
    for index, lake in enumerate(layout.lakes):
        rows[f"initial_hm3:{lake}"] = states[:-1, index]
        rows[f"final_hm3:{lake}"] = states[1:, index]
    saved = np.diff(case_final_value(layout).value(states))
    earned = rows["score"] - rows["score_final_value"] + saved
    rows["score_with_storage"] = earned + (rows["score"].mean() - earned.mean())
    if bound is not None:  # it holds for the sum of the years, so its slack is shared among them
        rows["bound"] = rows["score"] + (bound - rows["score"].sum()) / len(rows)
    return rows


def first_score(
    launcher: Launcher, policy: Policy, seeds: Seeds, time_limit: float | None
) -> float:
    """The score in the first row of `roll_out` for these seeds, without playing the others."""
    if launcher.is_continuous:
        span, player = launcher.span(len(seeds)), Player(policy, time_limit)
        return float(_roll_through_years(span, "", player, seeds[:1]).rows["score"][0])
    return float(roll_out(launcher, "", policy, seeds[:1], 0, time_limit).rows["score"][0])

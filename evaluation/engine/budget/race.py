"""Scoring in rounds, so that the time goes to the policies that may still be the best.

All play the first episodes. In each round, a policy whose episode takes c seconds then plays a
number of them in proportion to 1 / sqrt(c), which gives the least total variance for the time. The
two leaders play four times as many. Between rounds, those that another is shown to beat stop.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

from evaluation.engine.budget.choices import Choices, Clock
from evaluation.engine.forecast import duration
from evaluation.engine.refits import Refits
from evaluation.engine.rollout import Rollout, join
from evaluation.engine.scheduler import LARGEST_TIMED_PART, Scheduler, part_size
from evaluation.engine.workers import size_of
from evaluation.results.leaders import leading_group, tie_margin
from evaluation.results.matching import Groups, matched, mean_of
from evaluation.statistics.designs import Design
from hydro_env.simulator.launcher import Launcher
from policies.core.base import Clairvoyant

FIRST_EPISODES, _PILOTS = 16, (2, 6)
_FIRST_WORK = 0.5  # the most that the first episodes may take, as a share of the time left
_ROUNDS = (0.25, 0.4, 1.0)  # each one's share of the time that is left at its start
LOOKS = len(_ROUNDS)
_LEADER, _YARDSTICK = 4.0, 0.5  # their episodes, against those of others that are as fast
_MOST_GROWTH = 8  # in one turn, after which a policy's speed is better known
_TURN, _SHORTEST_TURN = 0.75, 0.015  # of what is left of the round, and of the budget
_SPARE = 0.07  # of the budget
# What it takes to sum up the results, and to write them: once, for each plot of a policy's lakes
# and links, and for each row.
_SUMMING_SECONDS, _WRITING_SECONDS, _MOST_PLOTS = (0.1, 0.003, 1e-5), (3.0, 0.075, 5e-5), 16


def rising_counts(most: int) -> list[int]:
    """In steps of about 8%, and of whole strata."""
    counts = [min(FIRST_EPISODES, most)]
    while counts[-1] < most:
        counts.append(min(counts[-1] + 4 * max(counts[-1] // 48, 1), most))
    return counts


class Race:
    """Plays the turns in `choices` again, and then new ones until the time is used.

    A policy goes on unless it is shown to be behind by more than the `tie_margin` of `settings`.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        launcher: Launcher,
        refits: Refits,
        design: Design,
        choices: Choices,
        clock: Clock,
        settings: Mapping[str, Any],
    ) -> None:
        self._scheduler, self._launcher, self._refits = scheduler, launcher, refits
        self._design, self._choices, self._clock, self._settings = design, choices, clock, settings
        self._parts: dict[str, list[Rollout]] = {}
        self._counts: dict[str, int] = {}

    def run(self, names: list[str]) -> dict[str, Rollout]:
        """The episodes of these policies, all of which are fitted."""
        choices, self._counts = self._choices, dict.fromkeys(names, 0)
        allowed = {*_PILOTS, *self._design.counts}
        if not {count for play in choices.plays for count in play.values()} <= allowed:
            raise ValueError("the recorded choices are damaged: their episodes are no whole sample")
        for counts in choices.plays:
            self._play({name: count for name, count in counts.items() if name in names})
        if choices.plays:
            self._clock.after_catching_up()
        self._play_first_episodes()
        for share in _ROUNDS[choices.rounds :]:
            rest = (1 - share) * self._seconds_left(self._counts)
            shares = self._shares()
            while counts := self._next_turn(shares, rest) or self._spare_turn(shares, rest):
                self._take_turn(counts)
            choices.rounds += 1
        return self._rollouts()

    def _play_first_episodes(self) -> None:
        """Pilots come first, as a planner may take far longer in a flood than in its trial."""
        first, fits = self._design.counts[0], self._refits.fits
        for pilot in _PILOTS if len(self._design.counts) > 1 else ():
            if slow := [n for n in self._short_of(pilot) if not fits[n].policy.acts_on_batches]:
                self._take_turn(dict.fromkeys(slow, pilot))
            self._leave_out_the_slowest(first)
        if due := self._short_of(first):
            self._take_turn(dict.fromkeys(due, first))

    def _short_of(self, count: int) -> list[str]:
        """Those that have played fewer episodes, from the quickest on."""
        due = [name for name in self._sound() if self._counts[name] < count]
        return sorted(due, key=lambda name: self._choices.episode_seconds.get(name, 0.0))

    def _leave_out_the_slowest(self, first: int) -> None:
        """Until the first episodes of the rest fit in their share of the time."""
        due, costs = self._short_of(first), self._choices.episode_seconds
        room = _FIRST_WORK * self._seconds_left(self._counts) * size_of(self._scheduler.pool)
        while (
            len(due) > 1 and self._counts[due[-1]] and self._work(dict.fromkeys(due, first)) > room
        ):
            slowest = due.pop()
            self._choices.left_out[slowest] = (
                f"its first episodes took {duration(costs[slowest])} each, too long for "
                f"{self._clock}"
            )
            del self._counts[slowest], self._parts[slowest]

    def _work(self, counts: dict[str, int]) -> float:
        """The seconds on one core that it takes to reach these counts."""
        costs = self._choices.episode_seconds
        return sum(costs.get(n, 0.0) * (count - self._counts[n]) for n, count in counts.items())

    def _rollouts(self) -> dict[str, Rollout]:
        return self._refits.merged({label: join(parts) for label, parts in self._parts.items()})

    def _sound(self) -> list[str]:
        failed = {self._refits.owners[failure.policy] for failure in self._scheduler.failures or ()}
        return [name for name in self._counts if name not in failed]

    def _shares(self) -> dict[str, float]:
        """Look at the scores: who plays in the next round, and how much."""
        names, rollouts = self._sound(), self._rollouts()
        contenders = [n for n in names if not isinstance(self._refits.fits[n].policy, Clairvoyant)]
        groups: Groups = {name: self._design.weighted(rollouts[name].rows) for name in names}
        groups = matched(groups, contenders)
        means = {name: mean_of(name, groups)["mean"] for name in contenders}
        contenders.sort(key=lambda name: -means[name])
        shares = {name: _YARDSTICK for name in names if name not in contenders}
        if self._choices.rounds:
            margin = tie_margin(self._settings, max(means.values(), default=0.0))
            shares |= dict.fromkeys(leading_group(groups, contenders, margin), 1.0)
            shares |= dict.fromkeys(contenders[:2], _LEADER)
        else:
            shares |= dict.fromkeys(contenders, 1.0)
        self._choices.stopped = [name for name in contenders if name not in shares]
        return shares

    def _seconds_left(self, counts: dict[str, int]) -> float:
        """For playing, if the results then have these episodes."""
        rows = sum(count * len(self._refits.labels[name]) for name, count in counts.items())
        layout = self._launcher.codec.layout
        plots = len(counts) * min(len(layout.lakes) + len(layout.links), _MOST_PLOTS)
        once, plot, row = _WRITING_SECONDS if self._scheduler.checkpoints else _SUMMING_SECONDS
        return self._clock.left - once - plot * plots - row * rows

    def _next_turn(self, shares: dict[str, float], rest: float) -> dict[str, int]:
        """Raise the count that is furthest behind its share, for as long as the turn has room."""
        if self._seconds_left(self._counts) - rest < _SHORTEST_TURN * self._clock.budget:
            return {}
        costs, allowed = self._choices.episode_seconds, self._design.counts
        wanted, work, longest = dict(self._counts), 0.0, 0.0
        waiting = [name for name in self._sound() if name in shares]
        while waiting:
            name = min(waiting, key=lambda n: wanted[n] * math.sqrt(costs[n]) / shares[n])
            count = allowed[min(bisect_right(allowed, wanted[name]), len(allowed) - 1)]
            more, part = (count - wanted[name]) * costs[name], self._part_seconds(name, count)
            seconds = (work + more) / size_of(self._scheduler.pool) + max(longest, part) / 2
            room = _TURN * (self._seconds_left(wanted | {name: count}) - rest)
            if wanted[name] < count <= _MOST_GROWTH * self._counts[name] and seconds <= room:
                wanted[name], work, longest = count, work + more, max(longest, part)
            else:
                waiting.remove(name)
        return {name: count for name, count in wanted.items() if count > self._counts[name]}

    def _spare_turn(self, shares: dict[str, float], rest: float) -> dict[str, int]:
        """Time that the others cannot use in the last round goes to the losers after all."""
        if rest or self._seconds_left(self._counts) < _SPARE * self._clock.budget:
            return {}
        counts = self._next_turn(dict.fromkeys(self._counts, 1.0), rest)
        self._choices.stopped = [name for name in self._choices.stopped if name not in counts]
        return counts

    def _part_seconds(self, name: str, count: int) -> float:
        """The longest stretch for which one worker may keep the others waiting."""
        more, policy = count - self._counts[name], self._refits.fits[name].policy
        size = min(part_size(self._launcher, policy, more, LARGEST_TIMED_PART), more)
        return size * self._choices.episode_seconds[name] / len(self._refits.labels[name])

    def _take_turn(self, counts: dict[str, int]) -> None:
        self._choices.plays.append(counts)
        self._clock.store(ahead=self._work(counts) / size_of(self._scheduler.pool))
        self._play(counts)

    def _play(self, counts: dict[str, int]) -> None:
        labels, owners = self._refits.labels, self._refits.owners
        if not (counts := {name: n for name, n in counts.items() if name in self._sound()}):
            return
        # The slowest go first, so that the quick ones fill the gaps at the end.
        costs = self._choices.episode_seconds
        named = self._refits.policies(sorted(counts, key=lambda name: -costs.get(name, 0.0)))
        stretches = {n: slice(self._counts[owners[n]], counts[owners[n]]) for n in named}
        seeds = self._design.seeds(max(self._design.counts[0], *counts.values()))
        played = self._scheduler.play(self._launcher, named, seeds, stretches)
        for label, rollout in played.items():
            self._parts.setdefault(label, []).append(rollout)
        for name, count in counts.items():
            seconds = sum(played[label].elapsed for label in labels[name])
            costs[name] = seconds / (count - self._counts[name]) or costs.get(name, 0.0)
            self._counts[name] = count

"""A comparison within a time budget, from the unfitted policies to their episodes."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from evaluation.engine.budget.choices import LEAST_POOL, Choices, Clock
from evaluation.engine.budget.race import FIRST_EPISODES, LOOKS, Race, rising_counts
from evaluation.engine.budget.sizing import Sizing
from evaluation.engine.refits import Refits
from evaluation.engine.rollout import Rollout
from evaluation.engine.scheduler import Scheduler
from evaluation.engine.workers import Pool, size_of
from evaluation.statistics.designs import Design, Signs, Strata, StratifiedDesign
from hydro_env.simulator.launcher import Launcher

MOST_EPISODES = 25_000  # of one policy, unless more are asked for
_POOL_PER_EPISODE = 4  # at that many, more would hardly help: the pool's own error is the larger
_POOL_TIME = 0.08  # of what is left


@dataclass
class BudgetRun:
    """`seeds` are those of the most episodes that a policy may play, without strata."""

    launcher: Launcher
    refits: Refits
    seeds: range
    seed: int
    is_stratified: bool
    choices: Choices
    clock: Clock

    def fit(self, scheduler: Scheduler, skip_unsuitable: bool) -> None:
        # The first years of a record are no sample of it, so every policy plays them all.
        first = len(self.seeds) if self.launcher.record else min(FIRST_EPISODES, len(self.seeds))
        sizing = Sizing(scheduler, self.launcher.case, self.refits, self.choices, self.clock)
        sizing.fit(first, skip_unsuitable)

    def play(
        self, scheduler: Scheduler, names: list[str], settings: Mapping[str, Any]
    ) -> tuple[dict[str, Rollout], Design]:
        design = self._stratified(scheduler.pool) if self.is_stratified else self._plain()
        race = Race(
            scheduler, self.launcher, self.refits, design, self.choices, self.clock, settings
        )
        rollouts = race.run(names)
        scheduler.left_out |= self.choices.left_out
        return rollouts, design

    def _plain(self) -> Design:
        most = len(self.seeds)
        counts = [most] if self.launcher.record else rising_counts(most)
        return Design(self.seeds.start, counts, LOOKS if len(counts) > 1 else 1)

    def _stratified(self, workers: Pool) -> Design:
        signs, first = Signs(self.launcher, self.seed), self.seeds.start
        if not self.choices.pool:
            signs.of(range(first, first + 2))  # it loads or compiles code
            began = time.perf_counter()
            signs.of(range(first, first + LEAST_POOL))
            rate = size_of(workers) * LEAST_POOL / (time.perf_counter() - began)
            largest = _POOL_PER_EPISODE * max(len(self.seeds), MOST_EPISODES)
            affordable = int(_POOL_TIME * self.clock.left * rate)
            self.choices.pool = max(min(affordable, largest), LEAST_POOL)
        counts = rising_counts(min(len(self.seeds), self.choices.pool // _POOL_PER_EPISODE))
        strata = Strata(signs.of(range(first, first + self.choices.pool), workers))
        return StratifiedDesign(first, counts, strata, self.seed, LOOKS if len(counts) > 1 else 1)

    def notes(self, design: Design) -> list[str]:
        """What was cut short. What was left out is in `choices`."""
        choices, found = self.choices, []
        for name, settings in (choices.settings or {}).items():
            if settings and name not in choices.left_out:
                spelled = ", ".join(f"{key}={value}" for key, value in settings.items())
                found.append(f"{name}'s fit was cut short for {self.clock}: {spelled}.")
        played = {name: count for play in choices.plays for name, count in play.items()}
        played = {name: count for name, count in played.items() if name not in choices.left_out}
        if choices.stopped:
            listed = ", ".join(f"{name} ({played[name]:,})" for name in choices.stopped)
            found.append(
                f"Stopped early as their fits were behind, after so many episodes: {listed}."
            )
        if design.looks > 1 and set(played.values()) == {design.counts[-1]}:
            found.append(f"All played the most episodes allowed, so {self.clock} was not used up.")
        return found

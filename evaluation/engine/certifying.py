"""Working out the certificate of a run's episodes, on its workers and with its checkpoints."""

import hashlib
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from evaluation.engine.budget.choices import Choices, Clock
from evaluation.engine.rollout import Rollout
from evaluation.engine.scheduler import Scheduler
from evaluation.engine.workers import Parcel, as_they_end
from evaluation.results.certificate import Certificate
from evaluation.statistics.designs import Design
from evaluation.statistics.seeds import Seeds
from hydro_env.arrays import Array
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies.bounds.choice import Fitting
from policies.bounds.relaxation import Relaxation, played
from policies.core.fitting import listening

BUDGET_SHARE, MOST_IN_A_BUDGET = 0.3, 600  # of the minutes, and of the episodes
_FIT_SHARE = 0.55  # of the certificate's own time
_SPARE_SECONDS, _PART = 4.0, 4


def solve_part(launcher: Launcher, relaxation: Relaxation, seeds: Seeds, requests: Array) -> Array:
    """For each episode, its bound and then each path's charge.

    `requests` are (episodes, paths, steps, controls), and NaN where a path was not played.
    """
    keys, rows = keys_of(seeds), np.full((len(seeds), 1 + requests.shape[1]), np.nan)
    (group,) = launcher.launch(keys)
    for place, (key, own) in enumerate(zip(keys, requests, strict=True)):
        known = np.flatnonzero(~np.isnan(own[:, -1, 0]))
        # One path more, which asks for nothing, as the simulator takes no empty batch.
        asked = np.concatenate([own[known], np.zeros((1, *own.shape[1:]))]).transpose(1, 2, 0)
        paths = played(group.select(np.full(asked.shape[2], place)), asked)
        bound, charges = relaxation.solve(group.select(np.array([place])), key, paths)
        rows[place, 0], rows[place, 1 + known] = bound, charges[:-1]
    return rows


@dataclass
class Certifying:
    """`rollouts` are those of the policies that do not look ahead."""

    scheduler: Scheduler
    launcher: Launcher
    rollouts: dict[str, Rollout]
    design: Design
    seed: int

    def in_full(self) -> Certificate:
        (count,), relaxation = self.design.counts, self._fitted(1.0)
        return self._certificate(relaxation, self._solver(relaxation)(0, count))

    def within(self, clock: Clock, choices: Choices) -> Certificate:
        """For as many episodes as time allows. What the clock decides goes into `choices`."""
        if choices.bound_effort is None:
            full = Fitting(self.launcher.codec, self.seed).full_seconds()
            choices.bound_effort = round(min(max(_FIT_SHARE * clock.left / full, 0), 1), 3)
            clock.store()
        if choices.bound_effort < 1:
            self.scheduler.notes.append(
                f"The certificate's fit was cut to {choices.bound_effort:.0%} for {clock}, so its "
                "gaps are wider than they need be."
            )
        relaxation = self._fitted(choices.bound_effort)
        most = max((len(rollout.requests) for rollout in self.rollouts.values()), default=0)
        solve, counts = self._solver(relaxation), [c for c in self.design.counts if c <= most]
        counts, rows = counts or list(self.design.counts[:1]), np.zeros((0, 1 + self._fit_count))
        if choices.bound_episodes and choices.bound_episodes not in counts:
            raise ValueError("the recorded choices are damaged: their episodes are no whole sample")
        count = choices.bound_episodes or counts[0]
        while count > len(rows):
            began, done = time.monotonic(), len(rows)
            rows = np.vstack([rows, solve(done, count)])
            if not choices.bound_episodes:
                rate = (count - done) / (time.monotonic() - began)
                room = count + min(0.75 * rate * (clock.left - _SPARE_SECONDS), 4 * count)
                count = max(c for c in counts if c <= max(room, count))
        choices.bound_episodes = count
        clock.store()
        return self._certificate(relaxation, rows)

    @property
    def _fit_count(self) -> int:
        return sum(rollout.requests.shape[1] for rollout in self.rollouts.values())

    def _fitted(self, effort: float) -> Relaxation:
        fitting, kept = Fitting(self.launcher.codec, self.seed, effort), self.scheduler.checkpoints
        if kept and (arrays := kept.kept_arrays("penalty")):
            return fitting.from_arrays(arrays)
        bar = self.scheduler.bars.add_task("fitting the certificate", total=1)
        with listening(lambda share: self.scheduler.bars.update(bar, completed=share)):
            relaxation = fitting.tightest()
        self.scheduler.bars.remove_task(bar)
        self.scheduler.notes += fitting.notes
        if kept:
            kept.keep_arrays("penalty", fitting.to_arrays(relaxation))
        return relaxation

    def _requests(self, first: int, end: int) -> Array:
        codec = self.launcher.codec
        shape = (end - first, self._fit_count, codec.timeline.steps, len(codec.controls))
        requests, path = np.full(shape, np.nan), 0
        for rollout in self.rollouts.values():
            own = rollout.requests[first:end]
            requests[: len(own), path : path + own.shape[1]] = own
            path += own.shape[1]
        return requests

    def _solver(self, relaxation: Relaxation) -> Callable[[int, int], Array]:
        """A function that gives the rows of `solve_part` for a stretch of the episodes."""
        shared, scheduler = (Parcel(self.launcher), Parcel(relaxation)), self.scheduler
        kept = scheduler.checkpoints

        def solve(first: int, end: int) -> Array:
            seeds, edges = self.design.seeds(end), [*range(first, end, _PART), end]
            parts = [(seeds[a:b], self._requests(a, b)) for a, b in itertools.pairwise(edges)]
            names = [_name_of(relaxation, *part) for part in parts]
            done = [kept.kept_arrays(name).get("rows") if kept else None for name in names]
            due = [index for index, rows in enumerate(done) if rows is None]
            bar = scheduler.bars.add_task("certificate", total=len(due))
            pool = scheduler.pool if len(due) > 1 else 1
            for index, rows in as_they_end(solve_part, [(*shared, *parts[i]) for i in due], pool):
                done[due[index]] = rows
                if kept:
                    kept.keep_arrays(names[due[index]], {"rows": rows})
                scheduler.bars.advance(bar)
            scheduler.bars.remove_task(bar)
            return np.vstack([rows for rows in done if rows is not None])

        return solve

    def _certificate(self, relaxation: Relaxation, rows: Array) -> Certificate:
        ends = np.cumsum([1, *(rollout.requests.shape[1] for rollout in self.rollouts.values())])
        charges = {
            name: rows[: len(rollout.requests), first:end].T
            for (name, rollout), first, end in zip(
                self.rollouts.items(), ends, ends[1:], strict=False
            )
        }
        return Certificate(relaxation.name, rows[:, 0], charges)


def _name_of(relaxation: Relaxation, seeds: Seeds, requests: Array) -> str:
    """A stored part is used only for the very same play. Any penalty gives a valid part."""
    digest = hashlib.sha256(f"{relaxation.name}{list(seeds)}".encode() + requests.tobytes())
    return f"bound-{digest.hexdigest()[:24]}"

"""Fitting policies and playing their episodes, in parts that go to workers and checkpoints."""

from collections.abc import Container
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from rich.progress import Progress

from evaluation.engine.fitting import Attempt, Fit, attempts
from evaluation.engine.forecast import Forecast
from evaluation.engine.rollout import PolicyError, Rollout, first_score, join, roll_out
from evaluation.engine.sizes import kept_episodes, most_drawn
from evaluation.engine.workers import Parcel, Pool, as_they_end, size_of
from evaluation.results.failures import Failure
from evaluation.statistics.seeds import Seeds
from evaluation.store.checkpoints import Checkpoints
from hydro_env.case import Case
from hydro_env.simulator.launcher import Launcher
from policies.core.base import Policy, UnsuitableCaseError
from policies.core.method_names import is_built_in

_LARGEST_PART = 4096
LARGEST_TIMED_PART = 512  # under a time budget, where no worker should wait long for another
_MOST_PARTS = 256  # of a policy that plays one episode at a time
_TOO_FEW_FOR_WORKERS = 4  # episodes, which end before a worker has started

Parts = dict[Seeds, Rollout | None]  # a policy's results by their seeds; None until played


class _Call(NamedTuple):
    """The arguments of `roll_out`."""

    launcher: Parcel
    name: str
    policy: Parcel
    seeds: Seeds
    keep: int
    time_limit: float | None
    keep_requests: int
    luck: Parcel


@dataclass
class Scheduler:
    """Does the work of a run, here or on workers, and collects what is to be said about it.

    Attributes:
        left_out: By name, why a policy did not suit the case.
        failures: A list to which policies' errors are added. Without one, the first is raised.
        forecast: It is told how long episodes take, so that it can say how long the rest will.
        certified: Of so many first episodes the requests are kept, for a certificate.
        luck: It holds the measure of each episode's luck, or None.
    """

    bars: Progress
    pool: Pool = 1
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    failures: list[Failure] | None = None
    checkpoints: Checkpoints | None = None
    time_limit: float | None = None
    forecast: Forecast | None = None
    certified: int = 0
    luck: Parcel = field(default_factory=lambda: Parcel(None))

    def fit(
        self, case: Case, named: dict[str, Policy], seed: int, skip_unsuitable: bool = False
    ) -> None:
        """Fit the unfitted in place. One that is skipped moves from `named` to `left_out`."""
        self.fit_each(case, {name: Fit(p, seed) for name, p in named.items()}, skip_unsuitable)
        for name in named.keys() & self.left_out.keys():
            del named[name]

    def fit_each(
        self, case: Case, fits: dict[str, Fit], skip_unsuitable: bool, trials: Container[str] = ()
    ) -> dict[str, Attempt]:
        """Fit the unfitted in place, and return those attempts. Of `trials`, none is stored."""
        due = {
            name: fit
            for name, fit in fits.items()
            if not (
                fit.policy.is_fitted or (name not in trials and self.restore_fit(name, fit.policy))
            )
        }
        ended = {}
        for name, attempt in attempts(due, case, self.pool, self.bars):
            ended[name] = attempt
            if attempt.unsuitable and not skip_unsuitable:
                raise UnsuitableCaseError(f"{name}: {attempt.unsuitable}")
            if attempt.failure and self.failures is None:
                failure = Failure(name, None, None, attempt.failure)
                raise PolicyError(str(failure)) from attempt.error
            if attempt.policy:
                vars(due[name].policy).update(vars(attempt.policy))
                if self.checkpoints and name not in trials:
                    self.checkpoints.keep_fit(name, attempt.policy)
        for name in due:  # in their own order, whichever ended first
            if reason := ended[name].unsuitable:
                self.left_out[name] = reason
            if (cause := ended[name].failure) and self.failures is not None:
                self.failures.append(Failure(name, None, None, cause))
        return ended

    def restore_fit(self, name: str, policy: Policy) -> bool:
        """Fit a policy in place as an interrupted run did, if that was stored."""
        return bool(self.checkpoints and self.checkpoints.restore_fit(name, policy))

    def play(
        self,
        launcher: Launcher,
        named: dict[str, Policy],
        seeds: Seeds,
        stretches: dict[str, slice] | None = None,
    ) -> dict[str, Rollout]:
        """Play every fitted policy through the episodes of these seeds, or its stretch of them."""
        fitted = {name: policy for name, policy in named.items() if policy.is_fitted}
        own_seeds = {name: seeds[stretches[name]] if stretches else seeds for name in fitted}
        largest = LARGEST_TIMED_PART if stretches else _LARGEST_PART
        parts = {n: self._parts(launcher, n, p, own_seeds[n], largest) for n, p in fitted.items()}
        left = {name: sum(map(len, _unplayed(parts[name]))) for name in fitted}
        bars = {
            name: self.bars.add_task(name, total=len(own), completed=len(own) - left[name])
            for name, own in own_seeds.items()
        }
        for calls, pool in self._calls_by_pool(launcher, fitted, parts, seeds, bool(stretches)):
            rates: dict[str, float] = {}
            names = {call.name for call in calls}
            for index, rollout in as_they_end(roll_out, calls, pool):
                name, part = calls[index].name, calls[index].seeds
                parts[name][part] = rollout.checked() if self.failures is None else rollout
                # A failure is tried again on resuming, as its cause may have been mended.
                if self.checkpoints and not rollout.failures:
                    self.checkpoints.keep(name, part, rollout)
                self.bars.advance(bars[name], len(part))
                left[name] -= len(part)
                rates[name] = min(rollout.elapsed / len(part), rates.get(name, np.inf))
                if self.forecast and len(rates) == len(names):
                    self.forecast.scoring(sum(rates[n] * left[n] for n in names) / size_of(pool))
        for bar in bars.values() if stretches else ():
            self.bars.remove_task(bar)
        rollouts = {name: join([r for r in parts[name].values() if r]) for name in fitted}
        if self.failures is not None:
            self.failures += [failure for r in rollouts.values() for failure in r.failures]
        return rollouts

    def _calls_by_pool(
        self,
        launcher: Launcher,
        named: dict[str, Policy],
        parts: dict[str, Parts],
        seeds: Seeds,
        is_timed: bool,
    ) -> list[tuple[list[_Call], Pool]]:
        """A call for each unplayed part: first those for this process, then those for workers.

        Each policy's first two parts come before any others, so that its speed is soon known.
        """
        shared, kept = Parcel(launcher), set(seeds[: kept_episodes(launcher.codec)])
        certified = set(seeds[: self.certified])
        here, on_workers = list[tuple[bool, _Call]](), list[tuple[bool, _Call]]()
        for name, policy in named.items():
            parcel = Parcel(policy)
            # A continuous record is one long part, so only whole policies can go side by side.
            shares = len(named) if launcher.is_continuous else len(parts[name])
            gains = self._gains_from_workers(shares + is_timed, seeds)
            calls = on_workers if gains and self._can_send(name, parcel) else here
            for place, part in enumerate(_unplayed(parts[name])):
                keep = len(kept.intersection(part[: len(kept)]))
                noted = len(certified.intersection(part[: self.certified]))
                call = _Call(shared, name, parcel, part, keep, self.time_limit, noted, self.luck)
                calls.append((place > 1, call))
        return [
            ([call for _, call in sorted(calls, key=itemgetter(0))], pool)
            for calls, pool in ((here, 1), (on_workers, self.pool))
        ]

    def _parts(
        self, launcher: Launcher, name: str, policy: Policy, seeds: Seeds, largest: int
    ) -> Parts:
        """A policy's parts, with the results of those that an interrupted run has finished."""
        size = part_size(launcher, policy, len(seeds), largest)
        unplayed: Parts = {seeds[i : i + size]: None for i in range(0, len(seeds), size)}
        if not self.checkpoints:
            return unplayed
        kept = {part: done for part in unplayed if (done := self.checkpoints.kept(name, part))}
        if not kept:
            return unplayed
        # No digest shows all that an agent reads, nor another solver's choices. A replay can.
        part, done = next(iter(kept.items()))
        again = first_score(launcher, name, policy, part, self.time_limit)
        is_ours = is_built_in(type(policy))
        if not np.isclose(again, done.rows["score"][0], rtol=1e-6):
            if not is_ours:
                self.checkpoints.refuse(name)
            self.checkpoints.forget_episodes(name, "it now acts otherwise than in the stored ones")
            return unplayed
        if not is_ours:
            self.notes.append(
                f"{sum(map(len, kept)):,} of {name}'s episodes come from an interrupted run. One "
                "was played again, and scored the same."
            )
        return unplayed | kept

    def _gains_from_workers(self, shares: int, seeds: Seeds) -> bool:
        if not isinstance(self.pool, int):
            return True  # a cluster's workers are running already
        return self.pool > 1 and shares > 1 and len(seeds) > _TOO_FEW_FOR_WORKERS

    def _can_send(self, name: str, parcel: Parcel) -> bool:
        if why := parcel.why_unsendable():
            note = f"{name} ran on one core, as it cannot be copied to a worker: {why}"
            self.notes += [note] * (note not in self.notes)
        return not why


def _unplayed(parts: Parts) -> list[Seeds]:
    return [part for part, rollout in parts.items() if rollout is None]


def part_size(launcher: Launcher, policy: Policy, episodes: int, largest: int) -> int:
    """It does not depend on the pool, so neither do the results."""
    if launcher.is_continuous:
        return episodes
    codec = launcher.codec
    size = largest if policy.acts_on_batches else episodes // _MOST_PARTS + 1
    return min(size, largest, max(most_drawn(codec), 1))

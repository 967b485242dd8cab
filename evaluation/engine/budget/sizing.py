"""Which policies a time budget can afford, and how long each may be fitted.

1. Every policy is timed: on its real fit if that cannot be shortened, and else on a trial.
2. From the cheapest on, policies are taken while their least work fits in a share of the time.
3. The time for fitting is split evenly among the fits that can be shortened, and what a short one
   does not need goes to the others. None gets less than its method's `least_fit_share`.
"""

import math
import time
from dataclasses import replace

from evaluation.engine.budget.choices import Choices, Clock
from evaluation.engine.fitting import Fit
from evaluation.engine.forecast import duration
from evaluation.engine.refits import Refits
from evaluation.engine.scheduler import Scheduler
from evaluation.engine.timing import TRIAL_SHARE, Timing, timings
from evaluation.engine.workers import size_of
from hydro_env.case import Case

# Shares of the time that is left when each begins.
_ONE_TRIAL, _ALL_TRIALS, _ONE_DECISION = 0.3, 0.45, 0.05
_LEAST_WORK, _TRAINING, _ALL_FITS = 0.5, 0.2, 0.45
_LEAST_DECISION_SECONDS = 2.0


class Sizing:
    """Fits a run's policies in place, within a budget or as its `choices` say."""

    def __init__(
        self, scheduler: Scheduler, case: Case, refits: Refits, choices: Choices, clock: Clock
    ) -> None:
        self._scheduler, self._case, self._refits = scheduler, case, refits
        self._choices, self._clock, self._workers = choices, clock, size_of(scheduler.pool)

    def fit(self, first_episodes: int, skip_unsuitable: bool) -> None:
        choices, scheduler, until = self._choices, self._scheduler, None
        if choices.settings is None:
            choices.settings = self._choose(first_episodes, skip_unsuitable)
            self._clock.store()
        if not choices.plays:
            until = time.time() + _ALL_FITS * self._clock.left
        failed = [failure.policy for failure in scheduler.failures or ()]
        ended = {*choices.left_out, *map(self._refits.owners.get, [*scheduler.left_out, *failed])}
        fits = {}
        for label, fit in self._refits.fits.items():
            if (name := self._refits.owners[label]) not in ended:
                _shorten(name, fit, choices.settings.get(name, {}))
                fits[label] = replace(fit, until=until if name in choices.settings else None)
        for label, attempt in scheduler.fit_each(self._case, fits, skip_unsuitable).items():
            if not (attempt.policy or attempt.unsuitable or attempt.failure):
                reason = f"even its shortened fit ran past its part of {self._clock}"
                choices.left_out[self._refits.owners[label]] = reason

    def _choose(self, first_episodes: int, skip_unsuitable: bool) -> dict[str, dict[str, object]]:
        affordable = self._affordable(self._timed(skip_unsuitable), first_episodes)
        self._choices.episode_seconds = {
            name: own.episode * len(self._refits.labels[name]) for name, own in affordable.items()
        }
        settings = {}
        for name, share in self._shares(affordable).items():
            policy = self._refits.fits[name].policy
            shorter = policy.shorter_fit(round(share, 2)).items() if share < 0.995 else ()
            settings[name] = {key: value for key, value in shorter if value != getattr(policy, key)}
        return settings

    def _timed(self, skip_unsuitable: bool) -> dict[str, Timing]:
        """Each policy's first fit stands for its others."""
        left, scheduler = self._clock.left, self._scheduler
        seconds, until = _ONE_TRIAL * left, time.time() + _ALL_TRIALS * left
        first_fits = {name: self._refits.fits[name] for name in self._refits.labels}
        fits = {n: replace(fit, seconds=seconds, until=until) for n, fit in first_fits.items()}
        one_decision = max(_ONE_DECISION * left, _LEAST_DECISION_SECONDS)
        timed = timings(scheduler, self._case, fits, skip_unsuitable, one_decision)
        explained = {*timed, *scheduler.left_out, *(f.policy for f in scheduler.failures or ())}
        for name in [name for name in fits if name not in explained]:
            self._choices.left_out[name] = f"its fit ran past its part of {self._clock}"
        return timed

    def _affordable(self, timed: dict[str, Timing], first_episodes: int) -> dict[str, Timing]:
        def least_work(name: str) -> float:
            own, fits = timed[name], len(self._refits.labels[name])
            policy = self._refits.fits[name].policy
            refitting = (fits - 1) * policy.fit_seconds if policy.is_fitted and fits > 1 else 0.0
            shortest_fit = own.setup + self._least_share(name) * own.training
            return refitting + fits * (shortest_fit + first_episodes * own.episode)

        room, taken = _LEAST_WORK * self._clock.left * self._workers, set()
        for name in sorted(timed, key=least_work):
            if (work := least_work(name)) <= room:
                room -= work
                taken.add(name)
            elif math.isinf(work):
                self._choices.left_out[name] = f"one decision ran past its part of {self._clock}"
            else:
                self._choices.left_out[name] = (
                    f"{self._clock} has no room for the {duration(work)} that it needs on one "
                    f"core for {first_episodes} episodes"
                )
        return {name: own for name, own in timed.items() if name in taken}

    def _shares(self, timed: dict[str, Timing]) -> dict[str, float]:
        """For each policy that can be shortened, the share of its training that it gets."""
        waiting = [name for name in timed if timed[name].training]
        waiting.sort(key=lambda name: timed[name].setup + timed[name].training)
        copies = {name: len(self._refits.labels[name]) for name in waiting}
        longest = _TRAINING * self._clock.left
        room, shares = longest * self._workers, {}
        for place, name in enumerate(waiting):
            fits, own = sum(copies[other] for other in waiting[place:]), timed[name]
            seconds = min(room / fits, longest / math.ceil(fits / self._workers))
            setup = min(own.setup, seconds / 2)  # a trial's includes imports, which are done by now
            shares[name] = min(max((seconds - setup) / own.training, self._least_share(name)), 1.0)
            room -= copies[name] * (setup + shares[name] * own.training)
        return shares

    def _least_share(self, name: str) -> float:
        return max(self._refits.fits[name].policy.least_fit_share, TRIAL_SHARE)


def _shorten(name: str, fit: Fit, settings: dict[str, object]) -> None:
    """In place. Settings may come from a run's record, so they are checked like any others."""
    if settings and not fit.policy.is_fitted:
        if not settings.keys() <= fit.policy.shorter_fit(1.0).keys():
            raise ValueError(f"the recorded choices are damaged: {name} has no such setting")
        vars(fit.policy).update(vars(replace(fit.policy, **settings)))  # type: ignore[type-var]

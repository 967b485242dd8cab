"""How long policies take to fit and to play, from short trials."""

import math
import time
from dataclasses import dataclass, replace

from evaluation.engine.deadline import OutOfTimeError, within
from evaluation.engine.fitting import Fit, with_changes
from evaluation.engine.refits import Refits
from evaluation.engine.rollout import Player
from evaluation.engine.scheduler import Scheduler
from evaluation.engine.workers import Parcel, run_all, size_of
from evaluation.results.metrics import Tally
from hydro_env.case import Case
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import fitting_keys
from policies import SOP
from policies.core.base import Clairvoyant, Policy
from policies.core.method_names import is_built_in

TRIAL_SHARE = 0.03  # of a fit that can be shortened
_PLAYING_SECONDS, _BATCH = 0.4, 16
_WARMING = 2  # times the limit, for a first step that loads or compiles code


@dataclass(frozen=True)
class Timing:
    """Seconds on one core. The first two are zero for a policy that is fitted by now."""

    setup: float = 0.0  # the part of fitting that cannot be shortened
    training: float = 0.0  # the rest, at the policy's own settings
    episode: float = 0.0


def can_be_shortened(policy: Policy) -> bool:
    return not policy.is_fitted and bool(policy.shorter_fit(TRIAL_SHARE))


def timings(
    scheduler: Scheduler,
    case: Case,
    fits: dict[str, Fit],
    skip_unsuitable: bool,
    episode_limit: float | None = None,
) -> dict[str, Timing]:
    """Fit in place what cannot be shortened, make a trial fit of the rest, and play a few steps.

    A policy that does not suit, fails or runs out of time in fitting gets no timing.
    """
    trials = {
        name: replace(fit, policy=with_changes(fit.policy, fit.policy.shorter_fit(TRIAL_SHARE)))
        for name, fit in fits.items()
        if can_be_shortened(fit.policy) and not scheduler.restore_fit(name, fit.policy)
    }
    tried = fits | trials
    ended = scheduler.fit_each(case, tried, skip_unsuitable, trials)
    # A fit that was stopped may yet have run to its end, in this process.
    ready = {n: f.policy for n, f in tried.items() if n not in ended or ended[n].policy}
    found = {}
    for name, episode in _episode_seconds(scheduler, case, ready, episode_limit).items():
        found[name] = Timing(episode=episode)
        if name in trials:
            training = ended[name].training_seconds
            setup = max(ready[name].fit_seconds - training, 0.0)
            found[name] = Timing(setup, training / TRIAL_SHARE, episode)
    return found


def _episode_seconds(
    scheduler: Scheduler, case: Case, named: dict[str, Policy], limit: float | None
) -> dict[str, float]:
    launcher, parcels = Parcel(Launcher(case.without_source())), {}
    found = dict.fromkeys(named, 0.0)
    for name, policy in named.items():
        parcel = Parcel(policy)
        if policy.acts_on_batches or scheduler.pool == 1 or parcel.why_unsendable():
            found[name] = _time_episode(launcher.open(), policy, limit)
        else:
            parcels[name] = parcel
    calls = [(launcher, parcel, limit) for parcel in parcels.values()]
    return found | dict(zip(parcels, run_all(_time_episode, calls, scheduler.pool), strict=True))


def _time_episode(launcher: Launcher, policy: Policy, limit: float | None) -> float:
    try:
        within(limit and _WARMING * limit, _first_steps, launcher, policy, 0.0)
        return within(limit, _first_steps, launcher, policy, _PLAYING_SECONDS)
    except OutOfTimeError:
        return math.inf
    except (Exception, SystemExit):  # a scored episode will show the failure, with its seed
        return 0.0


def _first_steps(launcher: Launcher, policy: Policy, seconds: float) -> float:
    """The time of a whole episode. The first step counts once, as it may plan them all."""
    count = _BATCH if policy.acts_on_batches else 1
    began, keys = time.perf_counter(), fitting_keys(0, count)
    (episodes,), player = launcher.launch(keys), Player(policy, None)
    tally = Tally(episodes.codec, episodes.timeline, count)
    player.reset(count)
    if isinstance(policy, Clairvoyant):
        player.foresee(episodes.future(0, launcher.starts(keys)[0]))
    player.step(episodes, tally)
    after_first = time.perf_counter()
    while episodes.step < episodes.steps and time.perf_counter() < after_first + seconds:
        player.step(episodes, tally)
    later_step = (time.perf_counter() - after_first) / max(episodes.step - 1, 1)
    return (after_first - began + later_step * (episodes.steps - 1)) / count


def expected_seconds(
    scheduler: Scheduler, case: Case, refits: Refits, episodes: int, skip_unsuitable: bool
) -> float:
    """What is left to do for the built-in methods, once those that are quick to fit are fitted.

    A method's first fit stands for its others, as a trial on a large river can take a minute.
    It is zero where no fit can be long: the first episodes then tell as soon, and at no cost.
    """
    firsts = {name: refits.fits[name] for name in refits.labels}
    ours = {name: fit for name, fit in firsts.items() if is_built_in(type(fit.policy))}
    long = [fit.policy for fit in ours.values() if can_be_shortened(fit.policy)]
    if all(isinstance(policy, SOP) and not case.grid for policy in long):
        return 0.0
    fitting, playing = [], 0.0
    for name, timing in timings(scheduler, case, ours, skip_unsuitable).items():
        one_fit = timing.setup + timing.training or ours[name].policy.fit_seconds
        for label, policy in refits.policies([name]).items():
            playing += episodes * timing.episode
            if not (policy.is_fitted or scheduler.restore_fit(label, policy)):
                fitting.append(one_fit)
    workers = size_of(scheduler.pool)
    return max([sum(fitting) / workers, *fitting]) + playing / workers

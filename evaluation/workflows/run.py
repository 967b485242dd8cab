"""One comparison, from its checked arguments to its folder."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

from evaluation.agents.fingerprints import fit_of
from evaluation.engine.budget.choices import Choices, Clock
from evaluation.engine.budget.run import MOST_EPISODES, BudgetRun
from evaluation.engine.certifying import BUDGET_SHARE, MOST_IN_A_BUDGET, Certifying
from evaluation.engine.confirming import users_policies, why_another_run
from evaluation.engine.forecast import Forecast
from evaluation.engine.rare_episodes import rare_episode_cautions
from evaluation.engine.refits import Refits
from evaluation.engine.rollout import PolicyError, Rollout
from evaluation.engine.scheduler import Scheduler
from evaluation.engine.sizes import check_results
from evaluation.engine.timing import expected_seconds
from evaluation.engine.workers import Parcel, Pool, progress_bars
from evaluation.results.certificate import Certificate, why_no_certificate
from evaluation.results.failures import Failure
from evaluation.results.notes import left_out_notes
from evaluation.statistics.designs import Design, Signs, Strata, StratifiedDesign, pool_size
from evaluation.statistics.seeds import check_sampling, episode_seeds
from evaluation.store.checkpoints import Checkpoints
from evaluation.store.folder import RunFolder
from evaluation.store.identity import FINGERPRINTS, difference, other_methods, run_settings
from evaluation.workflows.comparison import Comparison
from evaluation.workflows.run_options import Options
from hydro_env.case import CaseLike
from hydro_env.files import PathLike
from hydro_env.simulator.launcher import Launcher
from policies import Policy
from policies.bounds.luck import Luck
from policies.core.base import Clairvoyant, UnsuitableCaseError

_LUCK_FROM_MINUTES = 3  # a shorter budget has no time for the tables that measure luck


class AllFailedError(PolicyError):
    """No policy of a comparison has a score. The message is the first failure."""

    def __init__(self, failures: list[Failure], left_out: dict[str, str]) -> None:
        super().__init__(failures, left_out)
        self.failures, self.left_out = failures, left_out

    def __str__(self) -> str:
        return str(self.failures[0])


class Run:
    """One comparison, and its folder. Making it refuses bad input, before any work or writing."""

    def __init__(
        self,
        case: CaseLike,
        named: dict[str, Policy],
        options: Options,
        out: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        self.launcher, self.named, self._options = Launcher(case), named, options
        self.case, repeated = self.launcher.case, options.record_to_repeat()
        self._minutes = repeated.get("minutes") if options.minutes is None else options.minutes
        is_open = self._minutes is not None and not self.launcher.record
        episodes = MOST_EPISODES if is_open and options.episodes is None else options.episodes
        self._seeds = episode_seeds(self.case, episodes, options.seed)
        self._sampling = options.sampling or ("stratified" if is_open else "plain")
        check_sampling(self.case, self._sampling, len(self._seeds))
        self._refits = Refits(named, options.seed, options.fitting_seeds)
        self.count, self.fit_count = len(self._seeds), len(self._refits.fits)
        self._certified = 0  # the most episodes of the certificate
        if options.bound and not self.case.inflows.source:
            self._certified = self.count if self._minutes is None else MOST_IN_A_BUDGET
        check_results(self.launcher.codec, self.fit_count, self.count, is_written=out is not None)
        for name, policy in named.items():
            if policy.is_fitted:
                try:
                    policy.check_case(self.case)
                except ValueError as error:
                    raise ValueError(f"{name}: {error}") from None
        self.settings = self._settings()
        if repeated and (how := difference(repeated, self.settings)):
            raise ValueError(
                f"{options.repeat}: holds a run {how}; to repeat it, give the same case, policies "
                "and options"
            )
        self._repeated = repeated
        self.folder = (
            None if out is None else RunFolder(out, self.settings, overwrite, resumes=True)
        )

    def _settings(self) -> dict[str, Any]:
        options, fits = self._options, self._refits.fits
        every_fit = {label: fit.policy for label, fit in fits.items()}
        settings = run_settings(
            self.case, every_fit, self.count, options.seed, options.cvar_tail, self._sampling
        )
        for label in fits.keys() - self.named.keys():
            settings["policies"][label]["seed"] = fits[label].seed
        settings["time_limit"] = options.time_limit
        if self._minutes is not None:
            settings["minutes"] = float(self._minutes)
        if options.fitting_seeds > 1:
            settings["fitting_seeds"] = options.fitting_seeds
        return settings | {n: True for n in ("control_variate", "bound") if getattr(options, n)}

    def _measure_luck(self, scheduler: Scheduler) -> None:
        """Where that is asked for, or a budget has time for it."""
        is_asked = self._options.control_variate
        if is_asked or (self._minutes or 0) >= _LUCK_FROM_MINUTES:
            if isinstance(self._luck, Parcel):
                scheduler.luck = self._luck
            elif is_asked:
                scheduler.notes.append(f"There is no control variate, as {self._luck}.")

    @cached_property
    def _luck(self) -> Parcel | UnsuitableCaseError:
        try:
            return Parcel(Luck.fitted(self.launcher, self._options.seed))
        except UnsuitableCaseError as error:
            return error

    @cached_property
    def _design(self) -> Design:
        """Without a budget. Choosing stratified episodes takes seconds, so it waits."""
        first, counts = self._seeds.start, [self.count]
        if self._sampling == "plain":
            return Design(first, counts)
        pool = range(first, first + pool_size(self.launcher.codec, self.count))
        strata = Strata(Signs(self.launcher, self._options.seed).of(pool))
        return StratifiedDesign(first, counts, strata, self._options.seed)

    def holding_folder(self) -> AbstractContextManager[Any]:
        return self.folder.held() if self.folder else nullcontext()

    def finished_record(self) -> dict[str, Any]:
        """The folder's record, if this same run ended there before."""
        return self.folder.finished_record() if self.folder else {}

    def play(
        self,
        pool: Pool,
        progress: bool,
        skip_unsuitable: bool,
        annotate: Callable[[Comparison], None] | None = None,
    ) -> Comparison:
        """Fit and score the policies, and write the folder.

        Args:
            skip_unsuitable: Leave out a policy that does not suit the case, and raise no error.
            annotate: Adds to the result before it is written.
        """
        with self.holding_folder():
            finished = self.finished_record()
            # With a budget, only the race itself gives the episodes to confirm.
            is_confirmed_first = finished and self._minutes is None
            played = self.confirm_users_code(pool, progress) if is_confirmed_first else {}
            checkpoints = Checkpoints(self.folder) if self.folder else None
            if checkpoints and finished and (methods := other_methods(finished)):
                checkpoints.notes.append(f"These results replace those of {methods}.")
            with progress_bars(progress) as bars:
                scheduler = Scheduler(bars, pool, failures=[], checkpoints=checkpoints)
                scheduler.time_limit, scheduler.certified = (
                    self._options.time_limit,
                    self._certified,
                )
                if self._minutes is not None:
                    result = self._within_budget(scheduler, skip_unsuitable, finished)
                else:
                    scheduler.forecast = Forecast(bars.console) if progress else None
                    result = self._in_full(scheduler, skip_unsuitable, played)
            if annotate:
                annotate(result)
            if self.folder and checkpoints:
                result.write_into(self.folder)
                checkpoints.remove()
        return result

    def _in_full(
        self, scheduler: Scheduler, skip_unsuitable: bool, played: dict[str, Rollout]
    ) -> Comparison:
        fits = self._refits.fits
        if scheduler.forecast:
            seconds = expected_seconds(
                scheduler, self.case, self._refits, self.count, skip_unsuitable
            )
            scheduler.forecast.whole_run(seconds)
        unsettled = {label: fit for label, fit in fits.items() if label not in scheduler.left_out}
        scheduler.fit_each(self.case, unsettled, skip_unsuitable)
        names = self._fitted(scheduler)
        self._measure_luck(scheduler)
        due = {n: policy for n, policy in self._refits.policies(names).items() if n not in played}
        played = played | scheduler.play(self.launcher, due, self._design.seeds(self.count))
        rollouts = self._refits.merged(played)
        certifying = self._certifying(scheduler, rollouts, self._design)
        certificate = certifying.in_full() if certifying else None
        return self._result(scheduler, rollouts, self._design, certificate)

    def _certifying(
        self, scheduler: Scheduler, rollouts: dict[str, Rollout], design: Design
    ) -> Certifying | None:
        """None if no certificate is due, or no policy has finished."""
        failed = {failure.policy for failure in self._refits.failures(scheduler.failures or [])}
        if not self._certified or rollouts.keys() <= failed:
            return None
        unfit = failed | {n for n, policy in self.named.items() if isinstance(policy, Clairvoyant)}
        sound = {name: rollout for name, rollout in rollouts.items() if name not in unfit}
        return Certifying(scheduler, self.launcher, sound, design, self._options.seed)

    def _within_budget(
        self, scheduler: Scheduler, skip_unsuitable: bool, finished: dict[str, Any]
    ) -> Comparison:
        assert self._minutes
        checkpoints, options = scheduler.checkpoints, self._options
        choices = self._choices(checkpoints, finished)

        def store(choices: Choices) -> None:
            if checkpoints:
                checkpoints.keep_choices(choices.model_dump())

        if choices.plays:
            store(choices)
        clock = Clock(self._minutes, options.began, choices, store)
        clock.reserved = BUDGET_SHARE * clock.budget * bool(self._certified)
        is_stratified = self._sampling == "stratified"
        budget = BudgetRun(
            self.launcher, self._refits, self._seeds, options.seed, is_stratified, choices, clock
        )
        budget.fit(scheduler, skip_unsuitable)
        scheduler.left_out |= choices.left_out
        left_out = self._refits.by_name(scheduler.left_out)
        if choices.left_out and self.named.keys() <= left_out.keys():
            if checkpoints:
                checkpoints.remove()
            reasons = "; ".join(left_out_notes(choices.left_out))
            raise ValueError(f"too few minutes for any policy; give more, such as 10. {reasons}")
        self._measure_luck(scheduler)
        rollouts, design = budget.play(scheduler, self._fitted(scheduler), self.settings)
        if finished:
            self._refuse_other_scores(rollouts, checkpoints)
        scheduler.notes[:] = [*budget.notes(design), *dict.fromkeys(scheduler.notes)]
        certifying, clock.reserved = self._certifying(scheduler, rollouts, design), 0.0
        certificate = certifying.within(clock, choices) if certifying else None
        result = self._result(scheduler, rollouts, design, certificate)
        result.choices = choices.model_dump()
        return result

    def _choices(self, checkpoints: Checkpoints | None, finished: dict[str, Any]) -> Choices:
        """Those of the run that this one repeats, finishes or computes again; or none yet."""
        stored = (checkpoints and checkpoints.choices) or finished.get("choices", {})
        own = Choices.read(self.settings | {"choices": stored}, self.folder and self.folder.path)
        if not self._repeated:
            return own
        repeated = Choices.read(self._repeated, self._options.repeat)
        if (
            self.folder
            and stored
            and (own.settings, own.plays) != (repeated.settings, repeated.plays)
        ):
            self.folder.refuse("another run, which made other choices")
        return repeated

    def _fitted(self, scheduler: Scheduler) -> list[str]:
        """The policies whose every fit is ready to play. Those fits go on record."""
        left_out = self._refits.by_name(scheduler.left_out)
        names = [
            name
            for name in self.named
            if name not in left_out
            and all(fit.is_fitted for fit in self._refits.policies([name]).values())
        ]
        for label, policy in self._refits.policies(names).items():
            self.settings[FINGERPRINTS][label] |= fit_of(policy)
        return names

    def _result(
        self,
        scheduler: Scheduler,
        rollouts: dict[str, Rollout],
        design: Design,
        certificate: Certificate | None,
    ) -> Comparison:
        checkpoints, reasons = scheduler.checkpoints, self._refits.by_name(scheduler.left_out)
        left_out = {name: reasons[name] for name in self.named if name in reasons}
        named = {name: policy for name, policy in self.named.items() if name not in left_out}
        failures = self._refits.failures(scheduler.failures or [])
        if not named:
            raise ValueError(f"no policy suits the case: {'; '.join(left_out_notes(left_out))}")
        if named.keys() == {failure.policy for failure in failures}:
            if checkpoints:
                checkpoints.remove()
            raise AllFailedError(failures, left_out)
        notes = scheduler.notes + self._refits.notes + (checkpoints.notes if checkpoints else [])
        if self._options.bound and not self._certified:
            notes.append(why_no_certificate(self.case))
        codec, settings = self.launcher.codec, self.settings
        result = Comparison.of(
            codec,
            self.case,
            named,
            rollouts,
            settings,
            notes,
            failures,
            left_out,
            design,
            certificate,
        )
        if self._sampling == "plain":
            fewest = int(result.summary["episodes"].min())
            rare = rare_episode_cautions(self.launcher, self._seeds.start, fewest)
            result.cautions, result.notes = result.cautions + rare, rare + result.notes
        return result

    def confirm_users_code(self, pool: Pool, progress: bool) -> dict[str, Rollout]:
        """Refuse a finished folder unless users' policies score in every episode as they did there.

        Returns what was played to its end.
        """
        if not (theirs := self._refits.policies(users_policies(self.named))):
            return {}
        with progress_bars(progress) as bars:
            scheduler = Scheduler(bars, pool, failures=[], time_limit=self._options.time_limit)
            scheduler.certified = self._certified
            fits = {label: self._refits.fits[label] for label in theirs}
            scheduler.fit_each(self.case, fits, skip_unsuitable=True)
            self._measure_luck(scheduler)
            rollouts = scheduler.play(self.launcher, theirs, self._design.seeds(self.count))
        self._refuse_other_scores(self._refits.merged(rollouts))
        return {label: rollout for label, rollout in rollouts.items() if not rollout.failures}

    def _refuse_other_scores(
        self, rollouts: dict[str, Rollout], checkpoints: Checkpoints | None = None
    ) -> None:
        assert self.folder
        if why := why_another_run(self.folder, self.named, rollouts):
            if checkpoints:
                checkpoints.remove()
            self.folder.refuse(why)

"""Fitting policies side by side, on workers or a cluster."""

import copy
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from rich.progress import Progress, TaskID

from evaluation.engine.deadline import OutOfTimeError, within
from evaluation.engine.rollout import PolicyError, cause_of
from evaluation.engine.workers import Parcel, Pool, as_they_end
from evaluation.results.failures import Failure
from hydro_env.case import Case
from policies.core.base import Policy, UnsuitableCaseError
from policies.core.fitting import Report, listening
from policies.core.method_names import is_built_in, name_of


@dataclass(frozen=True)
class Fit:
    """A policy to fit. It is stopped after `seconds`, or when `time.time()` reaches `until`."""

    policy: Policy
    seed: int
    seconds: float | None = None
    until: float | None = None

    @property
    def seconds_left(self) -> float | None:
        limits = [self.seconds, None if self.until is None else self.until - time.time()]
        return min((limit for limit in limits if limit is not None), default=None)


@dataclass(frozen=True)
class Attempt:
    """How a fit ended. With no policy and neither reason, it ran out of time.

    Attributes:
        training_seconds: The part of its time that grows with its length, as its progress showed.
    """

    policy: Policy | None = None
    training_seconds: float = 0.0
    unsuitable: str | None = None
    failure: str | None = None
    error: BaseException | None = None  # of a failure in this process, for its traceback


def with_changes(policy: Policy, settings: dict[str, Any]) -> Policy:
    """An unfitted copy with other settings."""
    changed = copy.copy(policy)
    vars(changed).update(settings)
    return changed


def fitted_copy(name: str, policy: Policy, case: Case, seed: int) -> Policy:
    """For work that fits one policy several times, and cannot go on without it."""
    try:
        return copy.copy(policy).fit(case, seed)
    except SystemExit as error:
        raise PolicyError(str(Failure(name, None, None, cause_of(error)))) from error


def attempts(
    fits: dict[str, Fit], case: Case, pool: Pool, bars: Progress
) -> Iterator[tuple[str, Attempt]]:
    """Each fit as it ends. A worker gives a fitted copy; in this process it is fitted in place."""
    sent = {name: Parcel(fit) for name, fit in fits.items() if _is_worth_sending(fit.policy)}
    sent = {name: parcel for name, parcel in sent.items() if parcel.why_unsendable() is None}
    if isinstance(pool, int) and min(pool, len(sent)) < 2:
        sent = {}
    for name in [name for name in fits if name not in sent]:
        bar = bars.add_task(f"fitting {name}", total=None)
        yield name, _attempt(fits[name], case, partial(_show, bars, bar))
        bars.remove_task(bar)
    names, shared = list(sent), Parcel(case)
    waiting = [bars.add_task(f"fitting {name}", total=None) for name in names]
    for index, attempt in as_they_end(_attempt, [(sent[name], shared) for name in names], pool):
        bars.remove_task(waiting[index])
        yield names[index], attempt


def _is_worth_sending(policy: Policy) -> bool:
    """A method with a name has only data in it. Another object may share state with its caller."""
    return bool(name_of(policy)) and type(policy).prepare is not Policy.prepare


def _show(bars: Progress, bar: TaskID, share: float) -> None:
    if bar in bars.task_ids:  # a fit that ran out of time may still report
        bars.update(bar, total=1, completed=share)


def _attempt(fit: Fit, case: Case, show: Report | None = None) -> Attempt:
    first, latest = list[float](), list[float]()  # the time and the share done at these reports

    def listen(share: float) -> None:
        latest[:] = time.perf_counter(), share
        first[:] = first or latest
        if show:
            show(share)

    def work() -> None:
        with listening(listen):
            fit.policy.fit(case, fit.seed)

    try:
        within(fit.seconds_left, work)
    except OutOfTimeError:
        return Attempt()
    except UnsuitableCaseError as error:
        return Attempt(unsuitable=str(error))
    except (Exception, SystemExit) as error:
        if is_built_in(type(fit.policy)):
            raise
        return Attempt(failure=cause_of(error), error=error if show else None)
    if first and latest[1] > first[1]:
        return Attempt(fit.policy, (latest[0] - first[0]) / (latest[1] - first[1]))
    return Attempt(fit.policy, fit.policy.fit_seconds)

"""`compare`: every policy on the same inflows."""

from typing import Any

from evaluation.agents.contenders import Contenders, as_policies
from evaluation.engine.workers import pool_of
from evaluation.statistics.seeds import Sampling
from evaluation.workflows.comparison import Comparison
from evaluation.workflows.run import Run
from evaluation.workflows.run_options import Options
from hydro_env.case import CaseLike
from hydro_env.files import PathLike
from policies.core.registry import built_in_names


def compare(
    case: CaseLike,
    policies: Contenders | None = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    sampling: Sampling | None = None,
    minutes: float | None = None,
    repeat: PathLike | None = None,
    fitting_seeds: int = 1,
    control_variate: bool = False,
    bound: bool = False,
    cvar_tail: float = 0.1,
    time_limit: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Comparison:
    """Score policies on common inflows.

    A policy that fails is listed in the result's `failures` and is not ranked; the others finish.
    If none does, the first failure is raised.

    Args:
        case: A `Case`, a built-in name or a path.
        policies: By name, or as a list: policies, their names, functions from observation to
            action, and objects with a Stable-Baselines3 style `predict`. Those not yet fitted are
            fitted in place. By default, every built-in method that suits the case.
        episodes: By default 100; on a record, each scored year once. With `minutes`, the most for
            one policy.
        seed: Fixes the fitting and the episodes. Two seeds share no sampled episode.
        sampling: "plain" episodes are equally likely. "stratified" ones are chosen from a large
            pool, more of them where scores vary most, and `episodes.weight` undoes that choice.
            By default they are plain, or stratified with `minutes`.
        minutes: A time budget. Fits are shortened to suit it, clear losers stop early, and the
            result's `notes` say what was left out or cut short.
        repeat: The folder of a run with a budget. Given the same other arguments, this run makes
            the same choices and gets the same results, however long that takes here.
        fitting_seeds: Fit each method that draws random numbers with so many seeds, from `seed` on.
            Every fit plays every episode, and the intervals count the luck of fitting.
        control_variate: Estimate the luck of each episode's inflows, and take it off the
            differences, which then need far fewer episodes. A budget of three minutes or more
            does so anyway.
        bound: Certify how much more any policy without foresight could earn under the case's inflow
            model: `gap_to_optimum`, `_low` and `_high` in `summary`. It takes a few minutes, or 30%
            of `minutes`.
        cvar_tail: The share of worst episodes that `cvar` averages.
        time_limit: The most seconds for one decision.
        out: A folder for the results. Work is stored there as it ends, and the same call resumes.
        overwrite: Replace whatever that folder holds, and compute everything afresh.
        workers: The number of processes; by default one for each core. With 1, nothing is copied.
        client: A Dask client, whose workers then fit the policies and play the episodes.
        progress: Whether to show progress bars in a terminal, and say how long a long run takes.
    """
    options = Options(
        episodes=episodes,
        seed=seed,
        sampling=sampling,
        minutes=minutes,
        repeat=repeat,
        fitting_seeds=fitting_seeds,
        control_variate=control_variate,
        bound=bound,
        cvar_tail=cvar_tail,
        time_limit=time_limit,
    )
    named = as_policies(built_in_names() if policies is None else policies)
    run = Run(case, named, options, out, overwrite)
    return run.play(pool_of(workers, client), progress, skip_unsuitable=policies is None)

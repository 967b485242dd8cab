"""`hydro-env train` and `assess`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import evaluation
from evaluation.cli.compare import case_and_policies
from evaluation.cli.options import (
    CaseName,
    Changes,
    Out,
    Overwrite,
    SamplingOption,
    Seed,
    Workers,
    keep_existing,
)
from evaluation.cli.replay import Replay
from evaluation.engine.job import fit_in_place
from evaluation.engine.run import Defaults
from evaluation.report.text import print_table
from evaluation.report.workflows import assessment_verdict, wide
from evaluation.store.folder import check_writable
from evaluation.workflows.assess import BASELINES
from hydro_env.spec import unknown
from policies import names
from policies.networks.learner import Learner

Method = Annotated[
    str, Option(metavar="NAME", help="gradient, dps, ppo, sac, or any other method.")
]


def _check_method(name: str) -> None:
    if name not in names():
        raise ValueError(unknown("policy", name, names()))


def train(
    case: CaseName,
    *,
    policy: Method,
    out: Annotated[Path, Option(metavar="FILE", help="Where to save the policy.")],
    seed: Seed = 0,
    changes: Changes = None,
    overwrite: Overwrite = False,
    replay: Replay,
) -> None:
    """Fit one policy, and save it for `compare --policies FILE`."""
    _check_method(policy)
    keep_existing(out, overwrite)
    check_writable(out.parent)
    river, named = case_and_policies(case, policy, changes)
    river, notes = replay.apply(river)
    fit_in_place(river, named, seed)
    fitted = named[policy]
    fitted.save(out)
    if isinstance(fitted, Learner):
        print_table(fitted.learning_curve)
    print(*notes, *fitted.notes, f"Fitted in {fitted.fit_seconds:,.0f} s. Wrote {out}", sep="\n")


def assess(
    case: CaseName,
    *,
    policy: Method,
    out: Out,
    baselines: Annotated[
        str | None,
        Option(metavar="A,B", help=f"[default: those of {', '.join(BASELINES)} that suit]"),
    ] = None,
    training_seeds: Annotated[int, Option(help="How often to train.")] = 3,
    episodes: Annotated[int, Option(help="For each kind of sampled inflows.")] = 200,
    sampling: SamplingOption = None,
    stress: Annotated[bool, Option(help="Also score on wet, dry and shifted inflows.")] = True,
    seed: Seed = 0,
    changes: Changes = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    replay: Replay,
) -> None:
    """Train a learner from several seeds, and score it beside baselines and under stress."""
    _check_method(policy)
    defaults, listed = Defaults.of(out, overwrite), f"{policy},{baselines or ','.join(BASELINES)}"
    river, named = case_and_policies(defaults.case(case), listed, changes)
    river, notes = replay.apply(river, defaults)
    learner = named.pop(policy)
    result = evaluation.assess(
        river,
        learner,
        named,
        episodes,
        seed,
        training_seeds=training_seeds,
        sampling=sampling,  # type: ignore[arg-type]
        stress=stress,
        notes=notes,
        out=out,
        overwrite=overwrite,
        workers=workers,
    )
    print_table(wide(result.summary, "policy"))
    print(f"\n{policy} less each baseline:")
    print_table(wide(result.differences, "other"))
    print("", *result.notes, assessment_verdict(result), f"Report: {out / 'report.html'}", sep="\n")

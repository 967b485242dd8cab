"""`hydro-env trade-off`."""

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
    listed,
)
from evaluation.cli.replay import Replay
from evaluation.report.text import print_table
from evaluation.report.trade_off import front_table, hypervolume_table

_OBJECTIVES = "Columns of episodes.csv, for their means; or cvar:COLUMN, or probability:COLUMN."
_POLICIES = "Methods, or files of saved policies and agents."


def trade_off(
    case: CaseName,
    *,
    objectives: Annotated[str, Option(metavar="A,B", help=_OBJECTIVES)],
    out: Out,
    policies: Annotated[str, Option(metavar="A,B", help=_POLICIES)] = "gradient",
    points: Annotated[int | None, Option(help="Of a method. [default: 10 an objective]")] = None,
    reference: Annotated[str | None, Option(metavar="A,B", help="For the hypervolume.")] = None,
    episodes: Annotated[int | None, Option(help="[default: 100, or a record's years]")] = None,
    sampling: SamplingOption = None,
    seed: Seed = 0,
    changes: Changes = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    replay: Replay,
) -> None:
    """Find each method's best compromises between objectives, beside the rule in force."""
    if replay.releases:
        raise ValueError("--releases is for compare; give the rule in force as the case's `rule`")
    river, named = case_and_policies(case, policies, changes)
    river, notes = replay.apply(river)
    result = evaluation.trade_off(
        river,
        named,
        listed(objectives, str, "--objectives", "energy_mwh,spill_hm3"),
        episodes,
        seed,
        points=points,
        reference=listed(reference, float, "--reference", "0,500"),
        sampling=sampling,  # type: ignore[arg-type]
        out=out,
        overwrite=overwrite,
        workers=workers,
    )
    for table in (front_table(result), hypervolume_table(result).drop(columns="seconds")):
        print_table(table)
        print()
    print(*notes, *result.notes, result.verdict, f"Report: {out / 'report.html'}", sep="\n")

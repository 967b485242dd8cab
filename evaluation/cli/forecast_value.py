"""`hydro-env forecast-value`."""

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
from evaluation.report.workflows import forecast_table
from evaluation.workflows.forecast_value import METHODS


def forecast_value(
    case: CaseName,
    *,
    out: Out,
    policies: Annotated[str, Option(metavar="A,B", help="The methods.")] = ",".join(METHODS),
    skills: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="Known shares of the coming shocks' variance, or 'own' for the case's forecast. "
            "[default: own or else 0.5, and 1]",
        ),
    ] = None,
    leads: Annotated[
        str | None,
        Option(metavar="A,B", help="In steps. [default: three, up to the case's own or two weeks]"),
    ] = None,
    episodes: Annotated[int | None, Option(help="[default: 100, or a record's years]")] = None,
    sampling: SamplingOption = None,
    fitting_seeds: Annotated[int, Option(help="How often to fit each method.")] = 1,
    seed: Seed = 0,
    changes: Changes = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    replay: Replay,
) -> None:
    """Score methods against the skill and the lead of a forecast, up to the oracle."""
    river, named = case_and_policies(case, policies, changes)
    river, notes = replay.apply(river)
    result = evaluation.forecast_value(
        river,
        named,
        episodes,
        seed,
        skills=listed(skills, lambda x: x if x == "own" else float(x), "--skills", "own,0.5,1"),
        leads=listed(leads, int, "--leads", "1,3,7"),
        sampling=sampling,  # type: ignore[arg-type]
        fitting_seeds=fitting_seeds,
        out=out,
        overwrite=overwrite,
        workers=workers,
    )
    print_table(forecast_table(result))
    print("", *notes, *result.notes, result.verdict, f"Report: {out / 'report.html'}", sep="\n")

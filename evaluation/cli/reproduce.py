"""`hydro-env reproduce`."""

from typing import Annotated

from typer import Argument, Option

from evaluation.cli.options import Out, Overwrite, Seed, Workers
from evaluation.cli.printing import print_table
from evaluation.folder import RunFolder
from evaluation.studies import STUDIES
from evaluation.studies.study import Request
from hydro_env.spec import unknown


def reproduce(
    study: Annotated[str, Argument(help=f"{', '.join(STUDIES)}.")],
    *,
    out: Out,
    quick: Annotated[bool, Option("--quick", help="A small version, to see it run.")] = False,
    seed: Seed = 0,
    workers: Workers = None,
    overwrite: Overwrite = False,
) -> None:
    """Repeat a paper's study, and set our figures beside its own."""
    if study not in STUDIES:
        raise ValueError(unknown("study", study, STUDIES))
    settings = {"command": "reproduce", "study": study, "quick": quick, "seed": seed}
    folder = RunFolder(out, settings, overwrite)
    result = STUDIES[study](Request(quick, seed, workers))
    findings = [str(finding) for finding in result.findings]
    folder.write(
        {"table": result.table, **result.tables}, result.page.html(), {"findings": findings}
    )
    print_table(result.table)
    print("", *findings, f"Report: {out / 'report.html'}", sep="\n")

"""`hydro-env reproduce`."""

import hashlib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from evaluation.cli.options import Out, Overwrite, Reading, Seed, Workers
from evaluation.cli.replay import Scale, read_record
from evaluation.report.text import print_table
from evaluation.store.folder import RunFolder
from evaluation.studies import ON_A_RECORD, STUDIES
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
    inflows: Annotated[
        Path | None, Option(metavar="FILE", help="The record for the Gatineau studies.")
    ] = None,
    scale: Scale = None,
    reading: Reading,
) -> None:
    """Repeat a paper's study, and set our figures beside its own."""
    if study not in STUDIES:
        raise ValueError(unknown("study", study, STUDIES))
    settings = {"command": "reproduce", "study": study, "quick": quick, "seed": seed}
    flows = None
    if inflows and study not in ON_A_RECORD:
        raise ValueError(f"--inflows is for {', '.join(ON_A_RECORD)}, not {study}")
    if inflows:
        flows = read_record(inflows, reading, scale)[0]
        settings["flows_sha256"] = hashlib.sha256(flows.to_csv().encode()).hexdigest()
    elif scale or any(vars(reading).values()):
        raise ValueError("the options for reading a record need --inflows")
    with RunFolder(out, settings, overwrite).held() as folder:
        result = STUDIES[study](Request(quick, seed, workers, flows))
        findings = [str(finding) for finding in result.findings]
        tables = {"table": result.table, **result.tables}
        folder.write(tables, result.page.html(), {"findings": findings})
    print_table(result.table)
    print("", *findings, f"Report: {out / 'report.html'}", sep="\n")

"""`hydro-env cases`, `init` and `check`."""

from pathlib import Path
from typing import Annotated

import pandas as pd
from typer import Argument, Option

import hydro_env
from evaluation.cli.options import CaseName, Changes, Overwrite, changes_of, keep_existing
from evaluation.cli.printing import print_table
from evaluation.report.page import png
from evaluation.workflows.starter import starter_case
from hydro_env.case.checks import case_warnings
from hydro_env.case.loading import failed_checks_of
from hydro_env.envs.rendering import draw_river
from hydro_env.files import write_atomically


def cases() -> None:
    """List the built-in cases."""
    rows = [
        [case.name, f"{case.calendar.steps} x {case.calendar.step}", case.description]
        for case in map(hydro_env.load_case, hydro_env.case_names())
    ]
    print_table(pd.DataFrame(rows, columns=["case", "steps", "description"]))


def init(
    file: Annotated[Path, Argument(help="The case file to write.")] = Path("case.toml"),
    model: Annotated[
        Path | None, Option(metavar="FILE", help="A model from `hydro-env fit` to size it for.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented starter case."""
    keep_existing(file, overwrite)
    write_atomically(file, starter_case(file, model))
    print(f"Wrote {file}. Put in your own figures, then run: hydro-env check {file}")
    print(f"To rank the methods on it: hydro-env compare {file} --minutes 10 --out runs/first")
    if model is None:
        print("To fit its inflows to your own record: hydro-env fit RECORD --model auto")
    else:
        _print_failed_checks(hydro_env.load_case(file))


def _print_failed_checks(case: hydro_env.Case) -> None:
    model = case.inflows.model
    for sentence in (failed := failed_checks_of(model)):
        print(f"warning: {sentence}")
    if failed and model.kind != "storm-ar":
        print("`hydro-env fit RECORD --model auto` takes the kind that passes its checks best.")


def check(
    case: CaseName,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The diagram. [default: CASE-river.png]")
    ] = None,
    changes: Changes = None,
) -> None:
    """Validate a case, and draw its river."""
    river = hydro_env.load_case(case, changes_of(changes))
    codec, calendar = hydro_env.Codec(river), river.calendar
    if out and out.suffix.lower() != ".png":
        raise ValueError(f"--out must name a .png file, not {out}")
    print(
        f"{river.name} is valid: {calendar.steps} steps of {calendar.step} from {calendar.start}."
    )
    limits = ", ".join(codec.names["violation_hm3"]) or "none"
    print(f"Inflow model: {river.inflows.model.kind}. Limits: {limits}.\n")
    rows = [
        [
            name,
            codec.layout.source(name),
            getattr(link, "to", None) or "out",
            codec.mean_flows_m3s[name],
        ]
        for name, link in river.links.items()
    ]
    print_table(pd.DataFrame(rows, columns=["link", "from", "to", "typical m3/s"]))
    for sentence in case_warnings(river):
        print(f"warning: {sentence}")
    _print_failed_checks(river)
    out = out or Path(f"{Path(case).stem}-river.png")
    write_atomically(out, png(draw_river(river, title=river.name)))
    print(f"\nDiagram: {out}")

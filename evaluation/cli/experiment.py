"""`hydro-env experiment`, `leaderboard` and `place`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import evaluation
from evaluation.cli.compare import case_and_policies
from evaluation.cli.options import (
    Changes,
    Margin,
    Out,
    Overwrite,
    SamplingOption,
    Where,
    changes_of,
)
from evaluation.report.experiment import (
    board,
    markdown,
    remarks,
    standings_markdown,
    standings_table,
)
from evaluation.report.text import print_table
from evaluation.store.folder import check_writable
from evaluation.workflows.leaderboard import SHIPPED, Storing, code_commit, leaderboard_design
from evaluation.workflows.place import Standings
from hydro_env.files import write_atomically

Scores = Annotated[
    Path | None,
    Option(metavar="DIR", help="The folder of stored results. [default: hydro-env's own]"),
]


def experiment(
    file: Annotated[Path, Argument(help="A TOML file of cases, policies and sweeps.")],
    *,
    out: Out,
    overwrite: Overwrite = False,
    where: Where,
) -> None:
    """Run every comparison of an experiment, and write tidy tables and a report."""
    _run_and_print(file, out, overwrite, where)


def leaderboard(
    *,
    out: Out,
    store: Annotated[
        bool,
        Option("--store", help="Run the full protocol where it is not yet stored, and store it."),
    ] = False,
    scores: Scores = None,
    cases: Annotated[str | None, Option(metavar="A,B", help="[default: all built in]")] = None,
    policies: Annotated[str | None, Option(metavar="A,B", help="[default: all]")] = None,
    episodes: Annotated[int | None, Option(help="[default: 100, or fewer on a slow case]")] = None,
    sampling: SamplingOption = None,
    seed: Annotated[
        int | None, Option(help="Fixes the fitting and the episodes. [default: 0]")
    ] = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
    where: Where,
) -> None:
    """Score every method on every built-in case, and write the tables as leaderboard.md."""
    tables = leaderboard_design(_names(cases), _names(policies), episodes, changes_of(changes))
    own = {"--episodes": episodes, "--sampling": sampling, "--seed": seed, "--set": changes or None}
    if store:
        if given := [flag for flag, value in own.items() if value is not None]:
            raise ValueError(f"--store follows the leaderboard's protocol, and takes no {given[0]}")
        _store(tables["cases"], _names(policies), scores or SHIPPED, out, overwrite, where)
    elif scores:
        raise ValueError("--scores says where to store results, and needs --store")
    else:
        tables |= {"seed": seed or 0} | ({"sampling": sampling} if sampling else {})
        _run_and_print(tables, out, overwrite, where, markdown_file="leaderboard.md")


def place(
    case: Annotated[str, Argument(metavar="CASE", help="A built-in name.")],
    *,
    policies: Annotated[
        str, Option(metavar="A,B", help="Saved policies, SB3 zips, FILE.py:NAME or methods.")
    ],
    out: Out,
    bound: Annotated[
        bool, Option("--bound", help="Also work out their certificate, which takes minutes.")
    ] = False,
    margin: Margin = None,
    scores: Scores = None,
    overwrite: Overwrite = False,
    where: Where,
) -> None:
    """Score your policies on the leaderboard's episodes, and rank them among its stored results."""
    named = case_and_policies(case, policies, None)[1]
    with where.pool(overwrite) as pool:
        standings = evaluation.place(
            case,
            named,
            bound=bound,
            margin=margin,
            scores=scores,
            out=out,
            overwrite=overwrite,
            **_on(pool),
        )
    print(standings.verdict, "", sep="\n")
    _print(standings)
    print(f"Report: {out / 'standings.html'}")


def _run_and_print(
    source: Any, out: Path, overwrite: bool, where: Where, markdown_file: str | None = None
) -> None:
    with where.pool(overwrite) as pool:
        result = evaluation.run_experiment(source, out=out, overwrite=overwrite, **_on(pool))
    if markdown_file:
        write_atomically(out / markdown_file, markdown(result))
    for case, rows in result.summary.groupby("case", sort=False):
        print(f"{case}. {result.inflows[case]}")
        if rows["mean"].notna().any():
            print_table(board(rows, result.swept))
        print(*remarks(result, case, rows), *result.cautions[case], "", sep="\n")
    if result.runs_read:
        print(
            f"{len(result.runs_read):,} of {result.summary['run'].nunique():,} comparisons were "
            f"read from {out}, as they had finished; --overwrite computes them again."
        )
    print(f"Report: {out / 'report.html'}")
    if result.summary["failures"].sum():
        raise Exit(1)


def _on(pool: Any) -> dict[str, Any]:
    return {"workers" if isinstance(pool, int) else "client": pool}


def _store(
    cases: list[str],
    methods: list[str] | None,
    scores: Path,
    out: Path,
    overwrite: bool,
    where: Where,
) -> None:
    for folder in (scores, out):
        check_writable(folder)
    commit, sections, has_failed = code_commit(), [], False
    storings = [Storing(case, methods, scores, commit, overwrite) for case in dict.fromkeys(cases)]
    with where.pool(overwrite) as pool:
        for storing in storings:
            print(f"{storing.case}: {', '.join(storing.due) or 'nothing'} to run.", flush=True)
            if storing.due:
                for name, why in storing.play(out, pool, progress=True).unranked.items():
                    print(f"{name} {why} It is not stored.")
                    has_failed = True
            _print(standings := Standings.stored(storing.case, scores))
            sections.append(standings_markdown(standings.case, standings.summary, standings.notes))
    write_atomically(out / "leaderboard.md", "\n".join(sections))
    print(f"Stored in {scores}. Tables: {out / 'leaderboard.md'}")
    if has_failed:
        raise Exit(1)


def _print(standings: Standings) -> None:
    if len(standings.summary):
        print_table(standings_table(standings.summary))
    print(*standings.notes, "", sep="\n")


def _names(listed: str | None) -> list[str] | None:
    return [name.strip() for name in listed.split(",")] if listed else None

"""`hydro-env stress`."""

from dataclasses import dataclass, field
from typing import Annotated, Any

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
from evaluation.cli.replay import Replay, Scale
from evaluation.report.stress import stress_table
from evaluation.report.text import print_table


@dataclass(kw_only=True)
class _Replay(Replay):
    """--scale is the stress here, so a record's own factor has another name."""

    scale: Scale = field(default=None, init=False)
    record_scale: Scale = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.scale = self.record_scale


def _list_of(what: str) -> Any:
    return Option(metavar="A,B", help=what)


def stress(
    case: CaseName,
    *,
    out: Out,
    policies: Annotated[str, _list_of("Methods, or files of saved policies and agents.")] = "sop",
    scale: Annotated[str | None, _list_of("Factors on inflows. [default: 0.6 to 1.4]")] = None,
    shift_days: Annotated[str | None, _list_of("Delays of the inflows' seasons.")] = None,
    demand: Annotated[str | None, _list_of("Factors on demands and loads.")] = None,
    initial_fill: Annotated[str | None, _list_of("Shares of live storage to start from.")] = None,
    limits: Annotated[str | None, _list_of("Those that fail an episode. [default: all]")] = None,
    risk: Annotated[float, Option(help="The share of episodes that may fail.")] = 0.1,
    episodes: Annotated[int | None, Option(help="[default: 100, or a record's years]")] = None,
    sampling: SamplingOption = None,
    seed: Seed = 0,
    changes: Changes = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    replay: _Replay,
) -> None:
    """Map where fitted policies fail, under other climates, demands and starting storages."""
    if replay.releases:
        raise ValueError("--releases is for compare: recorded releases suit only their own inflows")
    river, named = case_and_policies(case, policies, changes)
    river, notes = replay.apply(river)
    result = evaluation.stress(
        river,
        named,
        episodes,
        seed,
        scale=listed(scale, float, "--scale", "0.8,1,1.2"),
        shift_days=listed(shift_days, float, "--shift-days", "-14,0,14"),
        demand=listed(demand, float, "--demand", "1,1.2"),
        initial_fill=listed(initial_fill, float, "--initial-fill", "0.2,0.5"),
        limits=listed(limits, str, "--limits", "town.max_flow"),
        risk=risk,
        sampling=sampling,  # type: ignore[arg-type]
        out=out,
        overwrite=overwrite,
        workers=workers,
    )
    print_table(stress_table(result))
    print("", *notes, *result.notes, result.verdict, f"Report: {out / 'report.html'}", sep="\n")

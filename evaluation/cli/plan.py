"""`hydro-env plan`."""

import copy
import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

from evaluation.cli.compare import case_and_policies
from evaluation.cli.options import CaseName, Changes, Overwrite, Reading, Seed, Workers, pairs
from evaluation.cli.replay import Scale, read_record
from evaluation.engine.job import fit_in_place
from evaluation.engine.workers import count_workers
from evaluation.report.episodes import course_chart
from evaluation.report.page import Page
from evaluation.report.text import print_table
from evaluation.store.folder import RunFolder
from evaluation.store.identity import case_digest, run_settings
from evaluation.workflows import release_plan
from evaluation.workflows.release_plan import Outlook
from hydro_env import Codec
from hydro_env.schedule import Schedule
from hydro_env.simulator.layout import Layout
from hydro_env.timeline import parse_instant
from policies.core.base import Clairvoyant, notes_of


def plan(
    case: CaseName,
    *,
    policy: Annotated[str, Option(metavar="NAME", help="A method, or a file as for compare.")],
    date: Annotated[str, Option(help="When the coming step begins, such as 2024-04-20.")],
    storage: Annotated[
        list[str] | None, Option(metavar="LAKE=HM3", help="For every reservoir. Repeatable.")
    ] = None,
    flow: Annotated[
        list[str] | None,
        Option(metavar="LINK=M3S", help="The last flow of a link with a delay or ramp."),
    ] = None,
    used: Annotated[
        list[str] | None,
        Option(metavar="LINK=HM3", help="What a link with a volume limit has used so far."),
    ] = None,
    inflows: Annotated[
        Path | None, Option(metavar="FILE", help="The flows up to the date.")
    ] = None,
    scale: Scale = None,
    steps: Annotated[
        int | None, Option(help="How far to look. [default: 4 weeks, or 6 steps]")
    ] = None,
    scenarios: Annotated[int, Option(help="The futures behind the fans and chances.")] = 100,
    out: Annotated[Path | None, Option(metavar="DIR", help="[default: plan-DATE]")] = None,
    seed: Seed = 0,
    changes: Changes = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    reading: Reading,
) -> None:
    """Give the releases to make now, and the chance of breaking each limit in the coming weeks."""
    river, named = case_and_policies(case, policy, changes)
    if len(named) != 1 or isinstance(chosen := next(iter(named.values())), Clairvoyant):
        raise ValueError("--policy takes one policy, and one that does not need the future")
    now, storages = parse_instant(date), _numbers(storage, "--storage")
    flows, used_hm3 = _numbers(flow, "--flow"), _numbers(used, "--used")
    legs, on_the_end = release_plan.legs_ahead(river, chosen, now, steps)
    timeline, step = legs[0].calendar, legs[0].numbers.start
    river = release_plan.case_for(river, chosen, timeline)
    record, notes = (
        read_record(inflows, reading, scale, timeline.time_zone) if inflows else (None, [])
    )
    state, assumed = release_plan.river_state(river, storages, flows, used_hm3)
    codec = Codec(river)
    episodes, said = release_plan.futures(codec, timeline, step, state, record, scenarios, seed)
    settings = run_settings(river, named, scenarios, seed) | {"command": "plan", "date": str(now)}
    settings |= {"storages_hm3": storages, "flows_m3s": flows, "steps": steps}
    settings |= {"used_hm3": used_hm3} if used_hm3 else {}
    if river.differs_on(timeline):  # a fitted policy's case stays at its own dates
        settings["moved_sha256"] = case_digest(river.replace({"calendar.start": timeline.start}))
    settings["futures_sha256"] = hashlib.sha256(episodes.realisations.tobytes()).hexdigest()
    (name,) = named
    with RunFolder(out or f"plan-{now:%Y-%m-%d}", settings, overwrite).held() as folder:
        fit_in_place(river, named, seed)
        ahead = release_plan.look_ahead(chosen, episodes, legs, seed, count_workers(workers))
        notes += [*assumed, *said, *on_the_end, *notes_of(name, chosen)]
        page = _page(codec, name, ahead, notes)
        tables = {"releases": ahead.releases, "risks": ahead.risks}
        folder.write(tables, page.html(), {"notes": notes})
    print(*notes, "", sep="\n")
    print_table(_releases(ahead))
    if len(ahead.risks):
        print(f"\n{_following(name, ahead)}:")
        print_table(_risks(ahead))
    print(f"\nReport: {folder.path / 'report.html'}")


def _page(codec: Codec, name: str, ahead: Outlook, notes: list[str]) -> Page:
    timeline, layout = ahead.timeline, _with_limits_ahead(codec.layout, ahead)
    page = Page(
        f"{codec.case.name} on {timeline.local_edges[0].item():%d %B %Y}",
        f"What {name} does in the coming {timeline.step}.",
    )
    ponds = "A pond's outlet holds a target storage, so its flow follows the inflow."
    page.table(_releases(ahead), ponds if layout.target_outlets else "")
    chances = "the chance of breaking each limit, and the mean excess."
    page.table(_risks(ahead), f"{_following(name, ahead)}: {chances}")
    for quantity in ("storage_hm3", "flow_m3s"):
        paths = {name: ahead.paths[..., layout.blocks[quantity]]}
        chart = course_chart(layout, timeline, quantity, paths, middle_half=True)
        page.chart(chart, "The median, the middle half and 90% of the futures, and the limits.")
    page.text(*notes)
    return page


def _with_limits_ahead(layout: Layout, ahead: Outlook) -> Layout:
    """A layout to draw, whose limits list their bounds from today on."""

    def listed(bound: Schedule) -> Schedule:
        by_leg = [bound.on(leg.calendar)[leg.numbers] for leg in ahead.legs]
        return Schedule.parse(np.concatenate(by_leg))

    drawn = copy.copy(layout)
    drawn.limits = [replace(limit, bound=listed(limit.bound)) for limit in layout.limits]
    return drawn


def _following(name: str, ahead: Outlook) -> str:
    until = f"{ahead.timeline.local_edges[-1].item():%Y-%m-%d %H:%M}"
    return f"Following {name} until {until}, in {len(ahead.paths)} futures of the inflow model"


def _releases(ahead: Outlook) -> pd.DataFrame:
    return _headed(ahead.releases.dropna(axis=1, how="all"))


def _risks(ahead: Outlook) -> pd.DataFrame:
    return _headed(ahead.risks.assign(chance=ahead.risks["chance"].map("{:.0%}".format)))


def _headed(table: pd.DataFrame) -> pd.DataFrame:
    units = {"_m3s": ", m3/s", "_hm3": ", hm3"}
    return table.rename(columns=lambda c: (c[:-4] + units.get(c[-4:], c[-4:])).replace("_", " "))


def _numbers(items: list[str] | None, flag: str) -> dict[str, float]:
    given = pairs(items, flag)
    try:
        return {name: float(text) for name, text in given.items()}
    except ValueError:
        raise ValueError(f"{flag} takes NAME=NUMBER, not {' '.join(items or ())}") from None

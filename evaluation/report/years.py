"""A record's years one after the other: a continuous run, and the replay of recorded releases."""

import numpy as np
import pandas as pd

from evaluation.report import fans
from evaluation.report.charts import Chart, instants, line_style
from evaluation.report.courses import panel_title
from evaluation.report.page import Page, number
from evaluation.results.comparison import ComparisonResult, StorageReplay
from evaluation.results.tables import comparable_scores
from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout


def add_run(page: Page, result: ComparisonResult, layout: Layout) -> None:
    page.heading("The run, year after year")
    page.chart(
        _run(result, fans.elements(layout, "storage_hm3")),
        "Each policy's storage, between the lake's minimum and its capacity, and each year's score "
        "without the final value.",
    )


def add_replay(page: Page, result: ComparisonResult, replay: StorageReplay) -> None:
    errors = replay.errors(result.case)
    if errors.empty:
        return
    page.heading("Does the case follow the record?")
    restart = "once, at the start of the run" if result.is_continuous else "at each year's start"
    table = {
        "lake": errors.index,
        "RMS error, hm³": errors["rms_hm3"],
        "of capacity": errors["share_of_capacity"].map("{:.1%}".format),
        "median year, hm³": errors["median_year_hm3"],
        "worst year, hm³": [
            f"{number(row.worst_year_hm3)} in {row.worst_year}" for row in errors.itertuples()
        ],
    }
    page.table(
        pd.DataFrame(table),
        f"The recorded releases are replayed as {replay.policy}, from the recorded storage "
        f"{restart}. The error is water that the record or the case does not account for.",
    )
    page.text(*replay.remarks)
    page.chart(
        _replay(replay, errors.index[: fans.MOST_ROWS].tolist()),
        "The replayed storage in blue and the recorded one in grey, and the first less the second.",
    )


def _run(result: ComparisonResult, lakes: list[str]) -> Chart:
    histories = {policy: result.history(policy) for policy in result.summary["policy"]}
    first = next(iter(histories.values()))
    titles = [*(panel_title("storage_hm3", lake) for lake in lakes), "the year's score"]
    chart = Chart.through_time(titles, _with_breaks(first[lakes[0]])[0], with_year=True)
    middles = instants(first.reset_index().groupby("year")["end"].median().to_numpy())
    for index, (policy, storages) in enumerate(histories.items()):
        style = line_style(index)
        for panel, lake in enumerate(lakes):
            chart.line(panel, policy, _with_breaks(storages[lake])[1], style, meta=policy)
        scores = comparable_scores(result.episodes[result.episodes["policy"] == policy])
        by_year = {"x": middles, "mode": "lines+markers", "meta": policy}
        chart.line(len(lakes), policy, scores[: len(middles)], style, **by_year)
    for panel, lake in enumerate(lakes):
        chart.level(panel, result.case.lakes[lake].minimum_hm3)
        chart.level(panel, result.case.lakes[lake].capacity_hm3)
    return chart


def _replay(replay: StorageReplay, lakes: list[str]) -> Chart:
    titles = [f"{lake}: {what}, hm³" for lake in lakes for what in ("storage", "error")]
    ends = replay.recorded.index.get_level_values("end").to_numpy()
    chart = Chart.through_time(titles, ends, with_year=True)
    for index, lake in enumerate(lakes):
        known = replay.recorded[lake].dropna()
        times, recorded = _with_breaks(known)
        _, replayed = _with_breaks(replay.simulated[lake][known.index])
        x = instants(times)
        chart.line(2 * index, "recorded", recorded, {"color": "#b5bec6", "width": 4}, x=x)
        chart.line(2 * index, "replayed", replayed, line_style(0), x=x)
        chart.line(2 * index + 1, "error", replayed - recorded, line_style(0), x=x)
        chart.level(2 * index + 1, 0)
    return chart


def _with_breaks(values: pd.Series) -> tuple[Array, Array]:
    """A line that breaks where time was skipped, as between seasons or at a year left out."""
    ends = values.index.get_level_values("end").to_numpy()
    pauses = np.diff(ends).astype(float)
    breaks = 1 + np.flatnonzero(pauses > 3 * np.median(pauses)) if len(pauses) else pauses
    breaks = breaks.astype(int)
    return np.insert(ends, breaks, ends[breaks]), np.insert(values.to_numpy(), breaks, np.nan)

"""Storages and flows through the episode, as charts of all the policies together."""

from dataclasses import replace

import numpy as np

from evaluation.report import fans
from evaluation.report.charts import Chart, colour, line_style, rounded, steps_per_point, thinned
from evaluation.report.page import Page
from evaluation.results.comparison import ComparisonResult
from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from hydro_env.timeline import Timeline

_WORDS = {"storage_hm3": ("storage", "hm³"), "flow_m3s": ("flow", "m³/s")}
_DAYS_WITHOUT_YEAR = 400


def add_courses(page: Page, result: ComparisonResult, layout: Layout) -> None:
    page.heading("Storages and flows")
    page.text(
        "Point at a chart for its values. Drag across it to zoom in time, and double-click to "
        "zoom out. The boxes switch a policy on or off in every chart."
    )
    count = max(len(result.paths[name]["storage_hm3"]) for name in result.summary["policy"])
    counted = f"{'up to ' * (not result.has_equal_episodes)}{count}"
    timeline = played_timeline(result)
    for quantity, (what, _) in _WORDS.items():
        total, shown = len(layout.names[quantity]), fans.elements(layout, quantity)
        selection = f" ({len(shown)} of {total})" if len(shown) < total else ""
        page.chart(
            _chart(result, layout, timeline, quantity, shown),
            f"{what.capitalize()}s{selection}: the median and the middle 90% of {counted} "
            f"episodes. Dashed red lines are operating limits and demands.{thinning(timeline)}",
        )


def played_timeline(result: ComparisonResult) -> Timeline:
    steps = result.paths[result.summary["policy"].iloc[0]]["storage_hm3"].shape[1]
    return replace(result.case.calendar.timeline, steps=steps)


def episode_chart(titles: list[str], timeline: Timeline, at_ends: bool = False) -> Chart:
    """Empty panels over one episode, with a point at the start or at the end of each step."""
    times = timeline.edges[1:] if at_ends else timeline.edges[:-1]
    with_year = timeline.steps * timeline.step.days > _DAYS_WITHOUT_YEAR
    return Chart.through_time(titles, times[:: steps_per_point(timeline.steps)], with_year)


def thinning(timeline: Timeline) -> str:
    steps = steps_per_point(timeline.steps)
    return f" Each point is the mean of {steps} steps." * (steps > 1)


def panel_title(quantity: str, element: str) -> str:
    what, unit = _WORDS[quantity]
    return f"{element}: {what}, {unit}"


def draw_limits(
    chart: Chart, panel: int, layout: Layout, timeline: Timeline, of: tuple[str, str], top: float
) -> None:
    """The limits `of` a quantity and element, whose drawn values reach up to `top`."""
    quantity, element = of
    is_storage = quantity == "storage_hm3"
    for limit in fans.drawn_limits(layout, quantity, element):
        bound = limit.bound.on(timeline)
        if is_storage or bound.min() < 3 * top:
            name = "demand" if limit.kind == "shortage" else limit.kind.replace("_", " ")
            chart.limit(panel, name, thinned(bound))
        else:  # drawing it would flatten the flows
            chart.layout["annotations"][panel]["text"] += f" (limit {bound.min():,.0f})"
    if is_storage:
        chart.level(panel, layout.lakes[element].minimum_hm3)
        chart.level(panel, layout.lakes[element].capacity_hm3)


def _chart(
    result: ComparisonResult, layout: Layout, timeline: Timeline, quantity: str, shown: list[str]
) -> Chart:
    titles = [panel_title(quantity, element) for element in shown]
    chart = episode_chart(titles, timeline, at_ends=quantity == "storage_hm3")
    for panel, element in enumerate(shown):
        entry, top = layout.names[quantity].index(element), 0.0
        for index, policy in enumerate(result.summary["policy"]):
            paths, weights = result.paths[policy][quantity], result.path_weights.get(policy)
            bands = thinned(fans.quantiles(paths[..., entry], [0.05, 0.5, 0.95], weights))
            _draw_fan(chart, panel, policy, index, bands)
            top = max(top, bands.max())
        draw_limits(chart, panel, layout, timeline, (quantity, element), top)
    return chart


def _draw_fan(chart: Chart, panel: int, policy: str, index: int, bands: Array) -> None:
    low, median, high = bands
    chart.band(panel, policy, low, high, colour(index))
    chart.line(
        panel,
        policy,
        median,
        line_style(index),
        meta=policy,
        customdata=rounded(np.column_stack([low, high])),
        hovertemplate="%{y} (%{customdata[0]:,} to %{customdata[1]:,})",
    )

"""Storages and flows through the episode, as bands over episodes, against their limits."""

from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from evaluation.report.page import LIMIT_COLOUR, colour, panels
from hydro_env.arrays import Array
from hydro_env.envs.rendering import plain
from hydro_env.simulator.layout import Layout, Limit
from hydro_env.timeline import Timeline

MOST_ROWS = 8
_DRAWN = {
    "storage_hm3": ("min_storage", "max_storage"),
    "flow_m3s": ("min_flow", "max_flow", "shortage"),
}


def quantiles(values: Array, levels: list[float], weights: Array | None = None) -> Array:
    """Along the first axis, which has the episodes."""
    if weights is None:
        return np.asarray(np.nanquantile(values, levels, axis=0))
    return np.asarray(np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf"))


def fan(
    axes: Any,
    x: Array,
    paths: Array,
    shade: str,
    label: str | None = None,
) -> None:
    """The median, the middle half and 90% of paths of shape (episodes, steps)."""
    least, low, median, high, most = quantiles(paths, [0.05, 0.25, 0.5, 0.75, 0.95])
    axes.fill_between(x, least, most, color=shade, alpha=0.18, linewidth=0)
    axes.fill_between(x, low, high, color=shade, alpha=0.3, linewidth=0)
    axes.plot(x, median, color=shade, linewidth=1.2, label=label)


def date_axis(axes: Any, days: float) -> None:
    """Episodes of different years share the axis, so it shows a year only where they span many."""
    axes.xaxis.set_major_locator(dates.AutoDateLocator(minticks=2, maxticks=5))
    form = "%Y" if days > 1100 else "%b" if days > 80 else "%d %b" if days > 3 else "%d, %Hh"
    axes.xaxis.set_major_formatter(dates.DateFormatter(form))


def elements(layout: Layout, quantity: str, most: int = MOST_ROWS) -> list[str]:
    """The elements worth a row: the largest lakes, and the links with limits or plants."""
    limited = {limit.element for limit in layout.limits if not limit.on_storage}
    names = list(layout.names[quantity])
    if quantity == "storage_hm3":
        ranked = sorted(names, key=lambda name: -layout.lakes[name].capacity_hm3)
    else:
        ranked = sorted(names, key=lambda name: name not in limited)
    return [name for name in names if name in ranked[:most]]


def drawn_limits(layout: Layout, quantity: str, element: str) -> list[Limit]:
    return [x for x in layout.limits if x.element == element and x.kind in _DRAWN[quantity]]


def fans(
    layout: Layout,
    paths: dict[str, dict[str, Array]],
    quantity: str,
    shown: list[str] | None = None,
    timeline: Timeline | None = None,
) -> Figure:
    """A row for each element, and a column for each policy."""
    timeline, shown = timeline or layout.case.calendar.timeline, shown or elements(layout, quantity)
    figure, grid = panels(len(shown), len(paths), 1.5 + 0.8 / len(shown), sharex=True, sharey="row")
    is_storage = quantity == "storage_hm3"
    x = dates.date2num(timeline.edges[1:] if is_storage else timeline.edges[:-1])
    for row, name in zip(grid, shown, strict=True):
        own = drawn_limits(layout, quantity, name)
        entry = layout.names[quantity].index(name)
        for index, (axes, policy) in enumerate(zip(row, paths, strict=True)):
            fan(axes, x, paths[policy][quantity][..., entry], colour(index))
        top = row[0].get_ylim()[1]
        for axes in row:
            for limit in own:
                bound = limit.bound.on(timeline)
                if is_storage or bound.min() < 3 * top:
                    axes.plot(x, bound, "--", color=LIMIT_COLOUR, linewidth=0.9)
                else:  # drawing it would flatten the flows
                    note = f"limit {bound.min():,.0f}"
                    axes.text(
                        0.98,
                        0.92,
                        note,
                        transform=axes.transAxes,
                        ha="right",
                        size=7,
                        color=LIMIT_COLOUR,
                    )
            if is_storage:
                for level in (layout.lakes[name].minimum_hm3, layout.lakes[name].capacity_hm3):
                    axes.axhline(level, color="black", linewidth=0.7)
        row[0].set_ylabel(f"{plain(name)}\n{'hm³' if is_storage else 'm³/s'}", fontsize=9)
    for axes, policy in zip(grid[0], paths, strict=True):
        axes.set_title(plain(policy), fontsize=10)
    grid[-1, 0].xaxis_date()
    date_axis(grid[-1, 0], timeline.steps * timeline.step.days)
    return figure

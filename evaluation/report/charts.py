"""Charts to explore, as the data and layout that plotly.js draws in the reader's browser.

A trace names its policy in `meta`, so that page.js can switch a policy off in every chart at once.
"""

import html
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hydro_env.arrays import Array

# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6b6b6b", "#8c6d31")
LIMIT_COLOUR = "#b3261e"
FAN = [0.05, 0.25, 0.5, 0.75, 0.95]  # the quantiles of a fan of paths
MOST_POINTS = 2000  # in a line through an episode
_PANEL_PIXELS, _GAP_PIXELS = 150, 52
_AXIS = {"gridcolor": "#e6ebef", "zeroline": False, "automargin": True, "exponentformat": "none"}


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """Once the colours run out, lines are dotted."""
    return {
        "color": colour(index),
        "width": 1.8,
        "dash": "solid" if index < len(_COLOURS) else "dot",
    }


def escaped(text: object) -> str:
    """Text that plotly.js shows as it is, and not as its own small HTML or a template."""
    return html.escape(str(text), quote=False).replace("%", "&#37;")


def rounded(values: Any, digits: int = 5) -> list[Any]:
    """Numbers for JSON, to so many digits of the largest. A gap is None."""
    values = np.asarray(values, dtype=float)
    is_known = np.isfinite(values)
    largest = np.abs(values[is_known]).max(initial=0.0)
    decimals = digits - 1 - math.floor(math.log10(largest)) if largest > 1e-12 else 0
    return list(np.where(is_known, values.round(decimals) + 0.0, np.array(None)).tolist())


def instants(times: Array) -> list[str]:
    return list(np.datetime_as_string(times, unit="m").tolist())


def steps_per_point(steps: int) -> int:
    return math.ceil(steps / MOST_POINTS)


def thinned(values: Array) -> Array:
    """Along the last axis, the means of runs of `steps_per_point` steps."""
    steps = values.shape[-1]
    starts = np.arange(0, steps, steps_per_point(steps))
    return np.asarray(np.add.reduceat(values, starts, axis=-1) / np.diff(starts, append=steps))


@dataclass
class Chart:
    """A layout and its traces. `x` serves every trace that has no positions of its own."""

    layout: dict[str, Any]
    x: list[Any] = field(default_factory=list)
    data: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def through_time(cls, titles: list[str], times: Array, with_year: bool) -> "Chart":
        """Panels one above the other, which zoom in time together."""
        pitch = _PANEL_PIXELS + _GAP_PIXELS
        height = len(titles) * pitch - _GAP_PIXELS
        layout = _layout(height)
        layout |= {"hovermode": "x unified", "annotations": [], "shapes": []}
        for panel, title in enumerate(titles):
            top = height - panel * pitch
            layout[f"xaxis{_number(panel)}"] = _time_axis(times, with_year) | {
                "anchor": f"y{_number(panel)}",
                "matches": "x" if panel else None,
            }
            layout[f"yaxis{_number(panel)}"] = _AXIS | {
                "anchor": f"x{_number(panel)}",
                "domain": [(top - _PANEL_PIXELS) / height, top / height],
                "fixedrange": True,
                "hoverformat": ",.5~r",
            }
            place = {"xref": "paper", "yref": "paper", "x": 0, "y": top / height}
            anchors = {"xanchor": "left", "yanchor": "bottom", "showarrow": False}
            layout["annotations"].append({"text": f"<b>{escaped(title)}</b>", **place, **anchors})
        return cls(layout, instants(times))

    @classmethod
    def of_points(cls, x_title: str, y_title: str) -> "Chart":
        axes = {"xaxis": x_title, "yaxis": y_title}
        titled = {axis: _AXIS | {"title": {"text": escaped(title)}} for axis, title in axes.items()}
        return cls(_layout(320) | titled | {"hovermode": "closest"})

    def line(self, panel: int, name: str, values: Any, style: dict[str, Any], **more: Any) -> None:
        trace = {"name": escaped(name), "y": rounded(values), "mode": "lines", "line": style}
        self.data.append(trace | axes_of(panel) | more)

    def band(self, panel: int, policy: str, low: Array, high: Array, shade: str) -> None:
        silent = {"meta": policy, "hoverinfo": "skip"}
        self.line(panel, policy, low, {"width": 0}, **silent)
        self.line(
            panel, policy, high, {"width": 0}, fill="tonexty", fillcolor=f"{shade}26", **silent
        )

    def limit(self, panel: int, name: str, values: Array) -> None:
        self.line(panel, name, values, {"color": LIMIT_COLOUR, "width": 1, "dash": "dash"})

    def levels(self, panel: int, *values: float) -> None:
        """Thin black lines across a panel, as for a lake's minimum and its capacity."""
        style = {"type": "line", "line": {"color": "black", "width": 0.7}}
        for value in values:
            across = {"xref": "paper", "x0": 0, "x1": 1, "y0": value, "y1": value}
            self.layout["shapes"].append(across | style | {"yref": f"y{_number(panel)}"})


def axes_of(panel: int) -> dict[str, str]:
    return {"xaxis": f"x{_number(panel)}", "yaxis": f"y{_number(panel)}"}


def _number(panel: int) -> str:
    return str(panel + 1) if panel else ""


def _layout(plot_pixels: int) -> dict[str, Any]:
    margin = {"l": 50, "r": 10, "t": 50, "b": 40}
    return {
        "height": plot_pixels + margin["t"] + margin["b"],
        "margin": margin,
        "showlegend": False,
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#22303c"},
        "hoverlabel": {"namelength": -1},
    }


def _time_axis(times: Array, with_year: bool) -> dict[str, Any]:
    """Episodes of different years share an axis, which then names no year."""
    has_hours = bool((times != times.astype("datetime64[D]")).any())
    moment = "%e %b" + " %Y" * with_year + ", %H:%M" * has_hours
    axis = _AXIS | {"type": "date", "hoverformat": moment}
    if with_year:
        return axis
    day = 86_400_000  # in milliseconds
    by_spacing = [([None, day - 1], "%e %b, %Hh"), ([day - 1, 27 * day], "%e %b")]
    stops = [{"dtickrange": spacing, "value": form} for spacing, form in by_spacing]
    return axis | {"tickformatstops": stops, "tickformat": "%b"}

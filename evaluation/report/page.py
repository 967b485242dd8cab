"""A page of text, tables, figures and charts in one HTML file, which needs no network.

A figure is a picture from matplotlib. A chart can be explored, and brings plotly.js into the page.
"""

import base64
import gzip
import io
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hydro_env
from evaluation.report.charts import FAN, Chart, line_style
from evaluation.report.text import cells_of
from evaluation.statistics.intervals import quantiles
from hydro_env.arrays import Array

_DPI = 130


@dataclass
class Page:
    title: str
    lead: str
    _blocks: list[dict[str, Any]] = field(default_factory=list)
    _charts: list[dict[str, Any]] = field(default_factory=list)
    _switches: dict[str, dict[str, Any]] = field(default_factory=dict)

    def heading(self, text: str) -> None:
        self._blocks.append({"heading": text})

    def text(self, *paragraphs: str) -> None:
        self._blocks += [{"text": paragraph} for paragraph in paragraphs]

    def box(self, title: str, items: list[str]) -> None:
        """A list that stands out from the text, if there is anything to list."""
        if items:
            self._blocks.append({"box": title, "points": items})

    def table(self, frame: pd.DataFrame, caption: str = "") -> None:
        rows = cells_of(frame)
        self._blocks.append({"columns": list(frame.columns), "rows": rows, "caption": caption})

    def figure(self, figure: Figure, caption: str) -> None:
        image = base64.b64encode(png(figure)).decode()
        width = round(100 * figure.get_figwidth())
        self._blocks.append({"image": image, "width": width, "caption": caption})

    def switches(self, policies: Sequence[str], at_first: Sequence[str]) -> None:
        """The policies in charts, in the order of their colours, and those that start as on."""
        self._switches = {
            name: {"name": name, "is_on": name in at_first, **line_style(index)}
            for index, name in enumerate(policies)
        }

    def chart(self, chart: Chart, caption: str) -> None:
        drawn = {trace.get("meta") for trace in chart.data}
        switches = [own for name, own in self._switches.items() if name in drawn]
        self._charts.append({"chart": vars(chart)})
        self._blocks.append({"chart": chart.layout, "switches": switches, "caption": caption})

    def contrasts(self, chart: Chart, contrasts: dict[str, Any], caption: str) -> None:
        """A chart that shows the two policies and the episode that the reader chooses."""
        self._charts.append({"chart": vars(chart), "contrasts": contrasts})
        self._blocks.append({"chart": chart.layout, "has_choices": True, "caption": caption})

    def html(self) -> str:
        environment = jinja2.Environment(autoescape=True, trim_blocks=True)
        scripts = self._charts and {
            "plotly": _packed_plotly(),
            "charts": _packed(json.dumps(self._charts, allow_nan=False, separators=(",", ":"))),
            "page": _source("page.js"),
        }
        return environment.from_string(_source("page.html")).render(
            page=self, blocks=self._blocks, scripts=scripts, version=hydro_env.__version__
        )


def _source(name: str) -> str:
    return files("evaluation.report").joinpath(name).read_text(encoding="utf-8")


def _packed(text: str) -> str:
    """Gzip in base64: under half the size, and no name in it can close its HTML element."""
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode()


@cache
def _packed_plotly() -> str:
    from plotly.offline import get_plotlyjs

    return _packed(get_plotlyjs())


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.2, **shared: Any
) -> tuple[Figure, Any]:
    """A figure as wide as the page, with a grid (rows, columns) of axes, each `height` inches."""
    figure = Figure(figsize=(10, rows * height), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
        axes.grid(alpha=0.25, linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, grid


def fan(axes: Axes, x: Array, paths: Array, shade: str) -> None:
    """The median, the middle half and 90% of paths of shape (episodes, steps)."""
    least, low, median, high, most = quantiles(paths, FAN)
    axes.fill_between(x, least, most, color=shade, alpha=0.18, linewidth=0)
    axes.fill_between(x, low, high, color=shade, alpha=0.3, linewidth=0)
    axes.plot(x, median, color=shade, linewidth=1.2)


def shared_legend(figure: Figure) -> None:
    """One legend below all the panels, for the lines of the first."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=6)


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format="png", dpi=_DPI, metadata={"Software": None})
    return content.getvalue()

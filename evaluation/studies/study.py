"""What every study is asked for, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import pandas as pd

from evaluation.report.page import Page
from evaluation.report.text import number, pivoted

COLUMNS = ["setting", "policy", "metric", "ours", "paper"]
Rows = list[list[Any]]  # with those columns


@dataclass(frozen=True)
class Request:
    quick: bool
    seed: int
    workers: int | None
    flows: pd.DataFrame | None = None  # a record in place of the study's own


@dataclass(frozen=True)
class Finding:
    """A claim, whether our results bear it out, and the figures that say so."""

    claim: str
    holds: bool
    evidence: str

    def __str__(self) -> str:
        return f"{'Holds' if self.holds else 'Does not hold'}: {self.claim} ({self.evidence})."


class Study:
    """Our figures beside the paper's, on a page that opens with `what` was done, and the findings.

    Attributes:
        tables: Any further tables to write, by name.
    """

    def __init__(
        self, title: str, request: Request, what: str, rows: Rows, findings: list[Finding]
    ) -> None:
        self.table, self.findings = pd.DataFrame(rows, columns=COLUMNS), findings
        self.tables: dict[str, pd.DataFrame] = {}
        held = sum(finding.holds for finding in findings)
        small = " This is the quick version: its figures mean little." * request.quick
        self.page = Page(title, f"{held} of {len(findings)} claims hold.{small}")
        self.page.text(what, *map(str, findings))

    def show(
        self, rows: Rows, caption: str = "The paper's figures are in brackets.", by: str = "policy"
    ) -> None:
        """Add a table with a column for each metric."""
        table = pd.DataFrame(rows, columns=COLUMNS).astype({"ours": float, "paper": float})
        cells = [
            number(row.ours, 0 if row.metric == "iterations" else None)
            + f" ({row.paper:g})" * pd.notna(row.paper)
            for row in table.itertuples()
        ]
        wide = pivoted(table, cells, by, "metric")
        self.page.table(wide.rename(columns=lambda name: name.replace("_", " ")), caption)

    def show_settings(self, rows: Rows, headings: Mapping[str, str] | None = None) -> None:
        """Add a table for each setting, under its name or its heading."""
        for setting in dict.fromkeys(row[0] for row in rows):
            self.page.heading(headings[setting] if headings else setting)
            self.show([row for row in rows if row[0] == setting])


def beside(setting: str, policy: str, ours: Mapping[str, Any], paper: Sequence[Any] = ()) -> Rows:
    """A row for each of our metrics. The paper has figures for the first ones."""
    return [
        [setting, policy, metric, ours[metric], theirs]
        for metric, theirs in zip_longest(ours, paper)
    ]


def stacked(by_setting: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(by_setting, names=["setting"]).reset_index(0)

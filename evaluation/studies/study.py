"""What every study is asked for, and what it gives back."""

from dataclasses import dataclass, field

import pandas as pd

from evaluation.report.page import Page, number

COLUMNS = ["setting", "policy", "metric", "ours", "paper"]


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


@dataclass(frozen=True)
class Study:
    table: pd.DataFrame
    findings: list[Finding]
    page: Page
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def study_page(title: str, request: Request, what: str, findings: list[Finding]) -> Page:
    """A page that opens with the findings."""
    held = sum(finding.holds for finding in findings)
    small = " This is the quick version: its figures mean little." * request.quick
    page = Page(title, f"{held} of {len(findings)} claims hold.{small}")
    page.text(what, *map(str, findings))
    return page


def side_by_side(table: pd.DataFrame, setting: str) -> pd.DataFrame:
    """One setting with a row for each policy, and the paper's figures in brackets."""
    own = table[table["setting"] == setting]
    cells = [
        number(float(row.ours), 0 if row.metric == "iterations" else None)
        + f" ({row.paper:g})" * pd.notna(row.paper)
        for row in own.itertuples()
    ]
    wide = own.assign(cell=cells).pivot_table("cell", "policy", "metric", "first", sort=False)
    return wide.fillna("-").rename(columns=lambda name: name.replace("_", " ")).reset_index()

"""The options that put a case on a real record, and the files that they name."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd
from typer import Option

from evaluation.cli.options import Reading, years_of
from hydro_env.case import Case
from hydro_env.fitting import on_record
from hydro_env.records.flows import load_flows, naming
from hydro_env.records.table import read_table
from hydro_env.spec import unknown
from hydro_env.units import VOLUME_HM3

Scale = Annotated[float | None, Option(help="Multiply the flows, as by a ratio of areas.")]


def read_record(
    path: Path, reading: Reading, scale: float | None
) -> tuple[pd.DataFrame, list[str]]:
    """A file's flows, and notes on what is wrong with them."""
    if scale is not None and not 0 < scale < math.inf:
        raise ValueError(f"--scale must be above 0, not {scale}")
    flows = load_flows(path, reading.options())
    scaled = f", times {scale:g}" if scale else ""
    notes = [f"Flows are {', '.join(flows.columns)} of {path.name}{scaled}."]
    return flows * (scale or 1), notes + [f"{path.name}: {p}." for p in flows.attrs["problems"]]


@dataclass(kw_only=True)
class Replay:
    inflows: Annotated[
        Path | None, Option(metavar="FILE", help="Score on real years of this flow record.")
    ] = None
    scale: Scale = None
    fit_years: Annotated[
        str | None, Option(help="Such as 1936-1964. [default: those before the scored ones]")
    ] = None
    score_years: Annotated[str | None, Option(help="[default: the later half]")] = None
    model: Annotated[
        str | None, Option(help="The kind of inflow model to fit. [default: the case's]")
    ] = None
    releases: Annotated[
        list[str] | None,
        Option(metavar="[OUTLET=]COLUMN", help="Replay recorded releases as the row 'operators'."),
    ] = None
    storages: Annotated[
        list[str] | None,
        Option(metavar="[LAKE=]COLUMN", help="Start each year from the recorded storage."),
    ] = None
    storage_unit: Annotated[
        str | None, Option(help="hm3, af or taf. [default: the volume in --unit]")
    ] = None
    reading: Reading

    def apply(self, case: Case) -> tuple[Case, list[str]]:
        """The case on the record, if one is given, and notes on it."""
        if self.inflows is None:
            for name, value in (vars(self) | vars(self.reading)).items():
                if name != "reading" and value not in (None, []):
                    raise ValueError(f"--{name.replace('_', '-')} needs --inflows")
            return case, []
        flows, notes = read_record(self.inflows, self.reading, self.scale)
        fitted = years_of(self.fit_years, "--fit-years")
        scored = years_of(self.score_years, "--score-years")
        storages = self.storages_hm3(case)
        with naming(self.inflows):
            case = on_record(
                case,
                flows,
                fit_years=fitted,
                score_years=scored,
                model=self.model,
                storages_hm3=storages,
            )
        return case, notes

    def releases_m3s(self, case: Case) -> pd.DataFrame | None:
        columns = _columns(self.releases, [*case.outlets, *case.pumps], "--releases")
        read = {
            name: load_flows(self.inflows, self.reading.options(column=column)).iloc[:, 0]
            for name, column in columns.items()
        }
        return pd.DataFrame(read) * (self.scale or 1) if read else None

    def storages_hm3(self, case: Case) -> pd.DataFrame | None:
        columns = _columns(self.storages, list(case.lakes), "--storages")
        if not columns:
            return None
        unit = (self.storage_unit or (self.reading.unit or "").partition("/")[0]).lower()
        if unit not in VOLUME_HM3 or (unit == "m3" and not self.storage_unit):
            raise ValueError(f"--storages needs --storage-unit, one of {', '.join(VOLUME_HM3)}")
        with naming(self.inflows):
            table = read_table(self.inflows, self.reading.options())
            read = {n: table.regular([table.find(c)])[0].iloc[:, 0] for n, c in columns.items()}
        return pd.DataFrame(read) * VOLUME_HM3[unit] * (self.scale or 1)


def _columns(items: list[str] | None, elements: list[str], flag: str) -> dict[str, str]:
    """Each element's column. Where the case has only one, it need not be named."""
    columns = {}
    for item in items or ():
        element, equals, column = item.rpartition("=")
        if not equals and len(elements) > 1:
            raise ValueError(f"{flag} takes NAME=COLUMN here, with a name from {elements}")
        if equals and element not in elements:
            raise ValueError(f"{flag}: {unknown('name', element, elements)}")
        columns[element or elements[0]] = column
    return columns

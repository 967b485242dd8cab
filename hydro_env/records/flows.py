"""`read_flows`: the reader's public door, for flows."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from hydro_env.records.finding import read_table
from hydro_env.records.options import Options
from hydro_env.records.quantities import FLOW
from hydro_env.records.reading import as_frame, naming, origin, read_quantity
from hydro_env.schedule import RecordWarning


def read_flows(
    source: Any,
    unit: str | None = None,
    column: str | int | Sequence[str | int] | None = None,
    *,
    area_km2: float | None = None,
    day_first: bool | None = None,
    first_year: int | None = None,
    water_year: Literal["start", "end"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    where: Mapping[str, str | int] | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    fill: int = 0,
    sheet: str | None = None,
    encoding: str | None = None,
    time_zone: str | None = None,
    stamps: Literal["start", "end"] | None = None,
) -> pd.DataFrame:
    """Read a flow record from text, xlsx, Parquet, NetCDF, a zip of those, or a pandas object.

    The result is in m3/s under the source's own column names. It has a row for every step, dated
    by the step's start, and NaN in gaps. Gaps, duplicated dates and negative values give a
    `RecordWarning`, and are listed in `attrs["problems"]`; `attrs["notes"]` says how the source was
    understood. Whatever is ambiguous raises a `ValueError` that names the argument to settle it.

    Args:
        unit: m3/s, cfs, l/s, mm/day, or a volume (hm3, af, taf) per step or per day.
        column: The flow column or columns, or "all". Without a header, its number from 1.
            Where stations are stacked, a station's name.
        area_km2: The catchment's area, for a flow given as a depth.
        day_first: Whether 01/02/2001 is in February.
        first_year: The record's first year, where years have two digits.
        water_year: Whether a row from October to September bears the year of its start or end.
        decimal: The decimal mark.
        missing: Further codes for a missing value.
        where: Keep only the rows with these values, as in `{"PARAM": 1}`.
        duplicates: Which value to keep where a date comes twice with different values.
        fill: Fill gaps of up to this many steps by straight lines.
        sheet: The workbook's sheet, or the zip's file.
        encoding: The text's encoding, where its names come out garbled.
        time_zone: The record's clock, such as "Europe/Oslo" or "UTC+10". Times that name no zone
            are read in it, others are moved to it, and a result in hours is indexed in it.
        stamps: Whether a time marks the start of its step or its end, where the file does not say.
    """
    settings = {name: value for name, value in locals().items() if name != "source"}
    flows = load_flows(source, Options.of(**settings))
    if problems := flows.attrs["problems"]:
        warnings.warn(f"{origin(source)}: {'; '.join(problems)}", RecordWarning, stacklevel=2)
    return flows


def load_flows(source: Any, options: Options, case_zone: str | None = None) -> pd.DataFrame:
    """`read_flows` without the warning. `case_zone` is the clock of a file that names none."""
    # What read_flows returned is in m3/s, whatever its column names still say.
    converted = getattr(source, "attrs", {}).get("unit") == FLOW.unit and not options.unit
    with naming(source):
        table = read_table(source, options)
        if converted:
            column = options.column or tuple(table.form.columns)
            options = options.model_copy(update={"column": column})
        measured = read_quantity(table, options, FLOW, case_zone=case_zone, converted=converted)
    return as_frame(measured, FLOW.unit, case_zone or options.time_zone)

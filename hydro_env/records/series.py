"""A price, a load, a limit or a flow from a file, as the series of a case."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hydro_env.records.axis import edges_of, has_52_weeks
from hydro_env.records.finding import read_table
from hydro_env.records.measurements import Measurements
from hydro_env.records.options import Options
from hydro_env.records.quantities import FLOW, Unit, quantity_of_key
from hydro_env.records.reading import naming, read_quantity
from hydro_env.schedule import DatedValues, RecordWarning, Schedule
from hydro_env.spec import standard_key
from hydro_env.timeline import DAY_SECONDS, Step, Timeline


def read_series(
    path: Path, key: str, timeline: Timeline, currency: str, settings: dict[str, Any]
) -> Schedule:
    """The series that a file holds for `key`. Without a unit, all but flows are in the key's."""
    same_every_year = settings.pop("same_every_year", False)
    if not isinstance(same_every_year, bool):
        raise ValueError("same_every_year must be true or false")
    options, quantity, size = Options.of(**settings), quantity_of_key(key), standard_key(key)[1]
    unit_of_key = Unit(quantity.dimensions[0], size, f"that of {key}")
    with naming(path):
        measured = read_quantity(
            read_table(path, options),
            options,
            quantity,
            case_zone=timeline.time_zone,
            currency=currency,
            unstated=None if quantity == FLOW else unit_of_key,
            wanted_size=1.0 if quantity == FLOW else size,
        )
        if measured.frame.shape[1] != 1:
            raise ValueError(
                f"the column is ambiguous; set `column` to one of {list(measured.frame)}"
            )
    for caution in measured.cautions:
        warnings.warn(f"{path}: {caution}", RecordWarning, stacklevel=2)
    if quantity == FLOW:
        measured.frame /= size
    return Schedule.from_dates(_dated(measured, path.name, size), timeline, same_every_year)


def _dated(measured: Measurements, origin: str, scale: float) -> DatedValues:
    series, step = measured.frame.iloc[:, 0], measured.step
    if has_52_weeks(series.index):
        edges = edges_of(series.index, step)
        days = pd.date_range(edges[0], edges[-1], inclusive="left")
        series, step = series.reindex(days, method="ffill"), Step(DAY_SECONDS)
    values = series.to_numpy()
    bounds = np.flatnonzero(np.diff(np.r_[0, ~np.isnan(values), 0])).reshape(-1, 2)
    stretches = tuple((series.index[a].to_pydatetime(), values[a:b]) for a, b in bounds)
    return DatedValues(origin, step, stretches, measured.time_zone, scale)

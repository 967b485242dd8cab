"""NetCDF files that follow the CF conventions (cfconventions.org), as a table.

Each variable along time is a column, or one for each station. scipy reads NetCDF 3; NetCDF 4 needs
the netCDF4 package, which is large and so an extra.
"""

import io
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.options import check_size
from hydro_env.timeline import MONTH, SECOND

_CLASSIC = (b"CDF\x01", b"CDF\x02")
MARKS = (*_CLASSIC, b"CDF\x05", b"\x89HDF")
_MAX_COLUMNS = 10_000
_DEFAULT_FILL = 9.9e36  # the format's own fill value for floats lies just above
_SECONDS = {
    "d": 86_400,
    "h": 3600,
    "min": 60,
    "s": 1,
    "millis": 1e-3,
    "micros": 1e-6,
    "nanos": 1e-9,
}
_SINCE = re.compile(r" *(\w+) +since +(\d{1,4})-(\d\d?)-(\d\d?)[ T]*(.*)", re.IGNORECASE)


@dataclass
class _Variable:
    """A variable of either library, whose values are read only when asked for."""

    name: str
    source: Any

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(self.source.dimensions)

    def text(self, attribute: str) -> str:
        value = getattr(self.source, attribute, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def raw(self) -> Array:
        check_size(1, math.prod(self.source.shape))
        return np.asarray(self.source[:])

    def is_numeric(self) -> bool:
        stored = getattr(self.source, "dtype", None) or self.source.data.dtype
        return isinstance(stored, np.dtype) and stored.kind in "iuf"

    def numbers(self) -> Array:
        """The values unpacked, with NaN for those that the file declares missing or invalid.

        Without a fill value of its own, a variable has the format's, at the end of its range.
        """
        raw = self.raw()
        missing = np.abs(raw) > _DEFAULT_FILL
        for attribute in ("_FillValue", "missing_value"):
            codes = np.asarray(getattr(self.source, attribute, []))
            missing |= np.isin(raw, codes.astype(float).astype(raw.dtype))
        if raw.dtype.kind in "iu" and raw.itemsize > 1 and not hasattr(self.source, "_FillValue"):
            limits = np.iinfo(raw.dtype)
            missing |= raw <= limits.min + 2 if limits.min else raw >= limits.max - 1
        low, high = getattr(self.source, "valid_range", (-np.inf, np.inf))
        missing |= raw < getattr(self.source, "valid_min", low)
        missing |= raw > getattr(self.source, "valid_max", high)
        scale, offset = (
            getattr(self.source, "scale_factor", 1),
            getattr(self.source, "add_offset", 0),
        )
        return np.where(missing, np.nan, raw.astype(float) * scale + offset)

    def labels(self) -> list[str]:
        raw = self.raw()
        values = [b"".join(row) for row in raw.tolist()] if raw.ndim == 2 else raw.tolist()
        texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
        return [text.strip().removesuffix(".0") for text in texts]


def read_netcdf(data: bytes) -> tuple[pd.DataFrame, list[list[str]]]:
    """The table, with its times first, and each column's three header cells."""
    with _opened(data) as variables:
        time = _time_variable(variables)
        (along,), count = time.dimensions, time.source.shape[0]
        series = [
            variable
            for variable in variables.values()
            if along in variable.dimensions
            and variable.is_numeric()
            and variable.name not in (time.name, time.text("bounds"))
        ]
        width = sum(math.prod(variable.source.shape) for variable in series) // max(count, 1)
        check_size(count, width)
        if width > _MAX_COLUMNS:
            raise ValueError(f"holds {width:,} series, over the limit of {_MAX_COLUMNS:,}")
        columns, headers = [_instants(time, variables)], [["", "", "time (UTC)"]]
        for variable in series:
            by_time = np.moveaxis(variable.numbers(), variable.dimensions.index(along), 0)
            others = [name for name in variable.dimensions if name != along]
            sizes = zip(others, by_time.shape[1:], strict=True)
            places = itertools.product(*(_labels(name, size, variables) for name, size in sizes))
            columns += list(by_time.reshape(count, -1).T)
            headers += [_header(variable, " ".join(place), by_time[0].size) for place in places]
    return pd.DataFrame(dict(enumerate(columns))), headers


def _header(variable: _Variable, place: str, places: int) -> list[str]:
    name = f"{variable.name} {place}" if places > 1 else variable.name
    unit, meaning = variable.text("units"), variable.text("long_name")
    return [meaning or variable.text("standard_name"), place, f"{name} ({unit})" if unit else name]


@contextmanager
def _opened(data: bytes) -> Iterator[dict[str, _Variable]]:
    try:
        file = _open_classic(data) if data.startswith(_CLASSIC) else _open_hdf5(data)
    except (OSError, LookupError, MemoryError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"is a damaged NetCDF file: {error}") from None
    except ImportError:
        raise ValueError('is NetCDF 4, which needs: pip install "hydro-env[netcdf]"') from None
    try:
        with file:
            yield {name: _Variable(name, source) for name, source in file.variables.items()}
    except (OSError, RuntimeError) as error:
        raise ValueError(f"is a damaged NetCDF file: {error}") from None


def _open_classic(data: bytes) -> Any:
    from scipy.io import netcdf_file

    return netcdf_file(io.BytesIO(data), mmap=False)


def _open_hdf5(data: bytes) -> Any:
    import netCDF4

    file = netCDF4.Dataset("record", memory=data)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _time_variable(variables: dict[str, _Variable]) -> _Variable:
    times = [
        variable
        for variable in variables.values()
        if len(variable.dimensions) == 1 and _SINCE.fullmatch(variable.text("units"))
    ]
    if not times:
        raise ValueError('no variable gives the time, with units such as "days since 2000-01-01"')
    return max(times, key=lambda variable: variable.source.shape[0])


def _instants(time: _Variable, variables: dict[str, _Variable]) -> Array:
    """When each step begins, in UTC as CF has it unless the reference time states an offset."""
    match = _SINCE.fullmatch(time.text("units"))
    assert match, "the time variable was found by this pattern"
    unit, (year, month, day) = match[1].lower(), map(int, match.groups()[1:4])
    calendar = time.text("calendar").lower() or "standard"
    is_julian = year < 1583 and calendar != "proleptic_gregorian"
    if is_julian or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        raise ValueError(f"its times are not on the real calendar: {calendar}, {match[0].strip()}")
    bounds = variables.get(time.text("bounds"))
    counts = bounds.numbers().min(axis=1) if bounds else time.numbers()
    if not np.isfinite(counts).all():
        raise ValueError("some of its times are missing")
    midnight = np.datetime64(f"{year:04}-{month:02}-{day:02}", "s")
    if unit.startswith("month"):
        return (midnight.astype("datetime64[M]") + counts.astype(int) * MONTH).astype(
            "datetime64[s]"
        )
    seconds = next((size for name, size in _SECONDS.items() if unit.startswith(name)), None)
    if seconds is None:
        raise ValueError(f"its times are counted in {unit}, which have no fixed length")
    clock = pd.Timestamp(f"2000-01-01 {match[5]}")
    is_daily = len(counts) > 1 and np.abs(np.diff(counts)).min() * seconds >= 86_400
    in_utc = clock.tz_convert(None) if clock.tz and not is_daily else clock.tz_localize(None)
    after_midnight = (in_utc - pd.Timestamp("2000-01-01")).total_seconds()
    # Days stored as floats miss the minute by a little.
    minutes = np.round((counts * seconds + after_midnight) / 60).astype(np.int64)
    return midnight + minutes * 60 * SECOND


def _labels(dimension: str, size: int, variables: dict[str, _Variable]) -> list[str]:
    """The names of the stations along a dimension, or else their numbers from 1."""
    along = [
        variable
        for variable in variables.values()
        if variable.dimensions[:1] == (dimension,)
        and len(variable.dimensions) <= (1 if variable.is_numeric() else 2)
    ]
    for candidates in (
        [variable for variable in along if variable.text("cf_role") == "timeseries_id"],
        [variable for variable in along if not variable.is_numeric()],
        [
            variable
            for variable in along
            if re.search(rf"^{re.escape(dimension)}$|id$", variable.name)
        ],
    ):
        if candidates:
            return candidates[0].labels()
    return [str(number + 1) for number in range(size)]

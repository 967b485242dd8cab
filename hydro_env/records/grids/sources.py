"""Any source as grids of text cells. A library reads each kind of file."""

import datetime as dt
import gzip
import html
import io
import itertools
import json
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cftime
import numpy as np
import pandas as pd
import pyarrow as pa
import python_calamine

from hydro_env.files import PathLike, decode, read_bytes
from hydro_env.records.grids.cells import Cells, Grid, by_row, cells_of, text_grids
from hydro_env.records.options import MAX_BYTES, Options, check_size
from hydro_env.spec import unknown

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MAX_FILES, _MAX_DEPTH, _MAX_SERIES = 20_000, 4, 10_000
_HIDDEN = r"/$|(^|/)\.[^/]*$"  # a folder, or a file whose name begins with a dot


def files_at(source: PathLike) -> list[tuple[str, bytes]]:
    """The name and content of a file, of a zip's members, or of all in a folder or a pattern."""
    paths = [path := Path(source)]
    if path.is_dir() or ("*" in path.name and not path.exists()):
        children = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
        paths = sorted(child for child in children if child.is_file() and child.name[0] != ".")
        _check_unpacked(sum(child.stat().st_size for child in paths), MAX_BYTES, len(paths))
    files = [(child.name, read_bytes(child, MAX_BYTES)) for child in paths]
    for _ in range(_MAX_DEPTH):
        packed, files, size = files, [], 0
        for name, data in packed:
            try:
                files += (members := _members(name, data, size, len(files)))
            except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
                raise ValueError(f"is a damaged or cut archive or workbook: {error}") from None
            except RuntimeError as error:  # a password, or a rare kind of compression
                raise ValueError(f"cannot be unpacked; unpack it yourself: {error}") from None
            size += sum(len(content) for _, content in members)
        if files == packed:
            return files
    raise ValueError(f"holds archives that are nested {_MAX_DEPTH} deep or more")


def _check_unpacked(size: int, most: int, files: int = 1) -> None:
    if size > most:
        raise ValueError(f"unpacks to over the limit of {most / 1e6:.0f} MB")
    if not 0 < files <= _MAX_FILES:
        raise ValueError(f"holds {files:,} files, and the limit is from 1 to {_MAX_FILES:,}")


def _members(name: str, data: bytes, size: int, files: int) -> list[tuple[str, bytes]]:
    """What a file unpacks to, after so many bytes and files. Each read is bounded."""
    if data.startswith(b"\x1f\x8b"):
        content = gzip.GzipFile(fileobj=io.BytesIO(data)).read(max(MAX_BYTES - size, 0) + 1)
        _check_unpacked(size + len(content), MAX_BYTES)
        return [(name.removesuffix(".gz"), content)]
    if not data.startswith(_ZIP):
        return [(name, data)]
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = [e for e in archive.infolist() if not re.search(_HIDDEN, e.filename)]
        if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
            raise NotImplementedError("its kind of compression cannot be read in bounded steps")
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            _check_workbook(archive)
            return [(name, data)]
        _check_unpacked(size + sum(e.file_size for e in entries), MAX_BYTES, files + len(entries))
        return [(e.filename, archive.open(e).read(e.file_size + 1)) for e in entries]


def _check_workbook(archive: zipfile.ZipFile) -> None:
    """Its XML is wordier than text, and a sheet takes memory up to its furthest filled cell."""
    _check_unpacked(sum(entry.file_size for entry in archive.infolist()), 2 * MAX_BYTES)
    for name in archive.namelist():
        if far := re.findall(rb'<c r="([A-Z]+)(\d{6,})"[^>]*[^/]>', archive.read(name)):
            check_size(int(far[-1][1]), 26 ** (max(len(letters) for letters, _ in far) - 1))


def file_grids(data: bytes, options: Options) -> Iterator[Grid]:
    """The plausible grids of a file, likeliest first; or one for each of its sheets."""
    if data.startswith((_ZIP, _XLS)):
        yield from _workbook(data, options.sheet)
    elif data.startswith(b"PAR1"):
        yield _parquet(data)
    elif data.startswith(_NETCDF):
        yield _netcdf(data, options.by_lead)
    else:
        check_size(data.count(b"\n") or data.count(b"\r"))
        text, encoding = decode(data, options.encoding)
        if re.match(r'\s*(?:\{\s*"|\[\s*(?:\{|\[\s*["\d]))', text):
            yield from _json(text, options.sheet)
        elif re.match(r"\s*<", text) and re.search("<table", text, re.IGNORECASE):
            yield _html(text, encoding)
        else:
            yield from text_grids(text, encoding)


def frame_grid(source: pd.DataFrame | pd.Series, description: str, **facts: Any) -> Grid:
    check_size(*(frame := pd.DataFrame(source)).shape)
    if zone := source.attrs.get("time_zone"):
        facts["remarks"] = f"time zone: {zone}"
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    is_wide = frame.shape[1] > 12  # bare numbers may then be months, days or hours
    headers = [[f"column {n}" if isinstance(n, int) and not is_wide else str(n)] for n in frame]
    return _grid_of(headers, [column for _, column in frame.items()], description, **facts)


def _grid_of(headers: list[list[str]], columns: list[Any], description: str, **facts: Any) -> Grid:
    pairs = zip(headers, map(pd.Series, columns), strict=True)
    parts = [pa.concat_arrays([cells_of(header), _as_cells(column)]) for header, column in pairs]
    cells = by_row(parts or [cells_of([""])])
    starts = np.arange(0, len(cells) + 1, len(parts) or 1)
    return Grid(cells, starts, description, typed=True, **facts)


def _as_cells(column: pd.Series) -> Cells:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if pd.api.types.is_float_dtype(column):
        values = column.to_numpy(dtype=float, na_value=float("nan"))
    elif pd.api.types.is_datetime64_dtype(column):
        are_days = column.equals(column.dt.normalize())
        values = column.to_numpy().astype("datetime64[D]" if are_days else "datetime64[s]")
    else:
        return cells_of(map(_text, column.tolist()))
    return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("")


def _text(value: Any, is_among_times: bool = False) -> str:
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if value is None or value is pd.NaT:
        return ""
    if isinstance(value, dt.datetime):
        # A spreadsheet's times are floats, and miss the second by a little.
        nearest = value + dt.timedelta(milliseconds=500) if value.microsecond else value
        return nearest.isoformat(" ", "seconds")
    if isinstance(value, dt.timedelta):  # a spreadsheet's 24:00
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    return str(value).strip() + " 00:00:00" * (is_among_times and isinstance(value, dt.date))


def _sheets(names: list[str], wanted: str | None) -> list[str]:
    if wanted is not None and wanted not in names:
        raise ValueError(unknown("sheet", wanted, names))
    return [wanted] if wanted else names


def _workbook(data: bytes, sheet: str | None) -> Iterator[Grid]:
    try:
        book = python_calamine.load_workbook(io.BytesIO(data))
        for name in _sheets(book.sheet_names, sheet):
            page = book.get_sheet_by_name(name, load_merged_cells=False)
            check_size(page.total_height + 1, page.total_width + 1)
            values = page.to_python(skip_empty_area=False)
            timed = {j for row in values for j, v in enumerate(row) if isinstance(v, dt.datetime)}
            rows = [[_text(v, j in timed) for j, v in enumerate(row)] for row in values]
            yield Grid.of_rows(rows, f"workbook, sheet {name!r}", typed=True, sheet=name)
    except python_calamine.CalamineError as error:
        raise ValueError(f"is not a readable workbook: {error}") from None


def _parquet(data: bytes) -> Grid:
    import pyarrow.parquet

    try:
        facts = pyarrow.parquet.read_metadata(io.BytesIO(data))
        check_size(facts.num_rows, facts.num_columns)
        size = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        _check_unpacked(size, 2 * MAX_BYTES)
        # Texts stay coded until their size is known: one long text may stand in every row.
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=facts.schema.names)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"is a damaged Parquet file: {error}") from None
    counts = (column.value_counts() for _, column in frame.select_dtypes("category").items())
    _check_unpacked(sum(len(str(t)) * n for c in counts for t, n in c.items()), 2 * MAX_BYTES)
    return frame_grid(frame, "Parquet")


def _html(text: str, encoding: str) -> Grid:
    """All tables, one below another. As pairs with their links, pandas leaves the cells as text."""
    check_size(text.count("<") // 10)
    text = re.sub(r"(?i)^\s*<\?xml.*?>|</?thead[^>]*>", "", text)
    text = re.sub(r"(?i)<(/?)th\b", r"<\1td", text)  # stage 2 finds the header
    tables = pd.read_html(io.StringIO(text), flavor="lxml", extract_links="body")
    pairs = (row for table in tables for row in table.to_numpy())
    rows = [[" ".join(c[0].split()) if isinstance(c, tuple) else "" for c in row] for row in pairs]
    titles = re.findall(r"(?i)<(?:h\d|p|caption)\b[^>]*>([^<]+)", text)
    return Grid.of_rows(rows, f"HTML, {encoding}", remarks=html.unescape("\n".join(titles)))


def _json(text: str, sheet: str | None) -> Iterator[Grid]:
    """Each table in the document is a sheet, and the plain values around it are its remarks."""
    try:
        has_lines = re.match(r"\s*\{.*\}[ \t]*\n\s*\{", text)  # a record to a line
        document = json.loads(f"[{','.join(re.findall('.+', text))}]" if has_lines else text)
        tables = {path.strip("."): table for path, *table in _json_tables(document, "", {})}
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"is not valid JSON, or holds a malformed table: {error}") from None
    for name in _sheets(list(tables), sheet):
        frame, facts = tables[name]
        lines = (f"{key}: {value}" for key, value in facts.items() if not isinstance(value, list))
        remarks = html.unescape("\n".join(lines))
        yield frame_grid(frame, f"JSON {name}".strip(), sheet=name, remarks=remarks)


def _json_tables(node: Any, path: str, facts: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    """A table is a list of records or of rows, lists of one length, or values by their dates."""
    if isinstance(node, list) and len(node) > 1 and all(isinstance(row, list) for row in node):
        names = facts.get("columns") if len(facts.get("columns", ())) == len(node[0]) else None
        yield path, pd.DataFrame(node, columns=names).rename(columns={0: "date"}), facts
    elif isinstance(node, list) and node and all(isinstance(row, dict) for row in node):
        frame = pd.json_normalize(node).rename(columns=lambda name: name.split("properties.")[-1])
        lists = [cell for cell in frame.iloc[0] if isinstance(cell, list)]
        if len(node) > 1 and all(len(cell) < 9 and "{" not in str(cell) for cell in lists):
            yield path, frame, facts
            return
        for i, row in enumerate(node):
            yield from _json_tables(row, f"{path}.{row.get('name', i)}", facts)
    elif isinstance(node, dict) and node:
        if len(node) > 1 and all(key[:1].isdecimal() for key in node):
            frame = pd.DataFrame.from_dict(node, orient="index").rename(columns={0: path[1:]})
            yield path, frame.rename_axis("date"), facts
            return
        if set(node) == {"columns", "index", "data"}:  # as pandas splits a frame
            node = {"date": node["index"], **pd.DataFrame(**node).to_dict("list")}
        own = pd.json_normalize(node).to_dict("records")[0]
        facts = facts | {key: own[key] for key in own if not re.search(r"\.\d{4}", key)}
        lists = [value for value in node.values() if isinstance(value, list)]
        length = max((len(v) for v in lists if v and not isinstance(v[0], dict)), default=0)
        columns = {k: v for k, v in node.items() if isinstance(v, list) and len(v) == length > 1}
        if len(columns) > 1:
            yield path, pd.DataFrame(columns), facts
        for key, child in node.items():
            yield from _json_tables(child, f"{path}.{key}", facts)


def _netcdf(data: bytes, by_lead: bool) -> Grid:
    """Each variable along time is a column, or one for each station: see cfconventions.org."""
    with warnings.catch_warnings(action="ignore"):  # on import, of numpy's binary layout
        import netCDF4

    try:
        with netCDF4.Dataset("record", memory=data) as file:
            variables = list(filter(_is_numeric, file.variables.values()))
            times = [v for v in variables if (v.ndim == 1 or by_lead) and _is_time(v)]
            if not times:
                raise ValueError('no variable gives the time, as in "days since 2000-01-01"')
            if by_lead:
                return _netcdf_by_lead(file, variables)
            time = max(times, key=len)
            (along,), bounds = time.dimensions, file.variables.get(getattr(time, "bounds", ""))
            series = [v for v in variables if along in v.dimensions and v not in (time, bounds)]
            check_size(len(time), width := sum(int(v.size) for v in series) // max(len(time), 1))
            if width > _MAX_SERIES:
                raise ValueError(f"holds {width:,} series, over the limit of {_MAX_SERIES:,}")
            headers, columns = [["", "", "time (UTC)"]], [_netcdf_times(time, bounds)]
            for v in series:
                values = np.moveaxis(v[:].astype(float), v.dimensions.index(along), -1)
                columns += list(np.ma.filled(values, np.nan).reshape(-1, len(time)))
                labels = [_netcdf_labels(file, name) for name in v.dimensions if name != along]
                meaning = getattr(v, "long_name", getattr(v, "standard_name", ""))
                unit = f" ({v.units})" if getattr(v, "units", "") else ""
                for place in map(" ".join, itertools.product(*labels)):
                    name = f"{v.name} {place}" if v.size > len(time) else v.name
                    headers.append([meaning, place, name + unit])
    except (OSError, RuntimeError, IndexError) as error:
        raise ValueError(f"is a damaged NetCDF file: {error}") from None
    return _grid_of(headers, columns, "NetCDF")


def _netcdf_by_lead(file: Any, variables: list[Any]) -> Grid:
    """A row for each value of the largest variable, with all that is known of its place."""
    largest = max((v for v in variables if not _is_time(v)), key=lambda v: v.size, default=None)
    if largest is None:
        raise ValueError("it holds nothing but times")
    check_size(int(largest.size), len(variables) + largest.ndim)
    places = dict(zip(largest.dimensions, np.indices(largest.shape), strict=True))
    columns = {name: np.array(_netcdf_labels(file, name))[at] for name, at in places.items()}
    for v in sorted(variables, key=lambda v: not _is_time(v)):
        is_coordinate = v.name in places or _is_time(v)
        if set(v.dimensions) <= set(places) and (is_coordinate or v.size == largest.size):
            values = (
                _netcdf_times(v, None) if _is_time(v) else np.ma.filled(v[:].astype(float), np.nan)
            )
            values = np.asarray(values).reshape(v.shape)[
                tuple(places[name] for name in v.dimensions)
            ]
            name = v.name if v.size == largest.size else getattr(v, "standard_name", v.name)
            unit = "UTC" if _is_time(v) else getattr(v, "units", "1")
            columns.pop(v.name, None)
            columns[name + f" ({unit})" * (unit != "1")] = np.broadcast_to(values, largest.shape)
    return _grid_of([[name] for name in columns], [c.ravel() for c in columns.values()], "NetCDF")


def _is_time(variable: Any) -> bool:
    return " since " in getattr(variable, "units", "")


def _is_numeric(variable: Any) -> bool:
    return isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iuf"


def _netcdf_times(time: Any, bounds: Any) -> pd.DatetimeIndex:
    """When each step begins. Days stored as floats miss the minute by a little."""
    counts = np.ma.ravel(time[:]) if bounds is None else bounds[:].min(axis=1)
    if np.ma.is_masked(np.ma.masked_invalid(counts)):
        raise ValueError("some of its times are missing")
    if month := re.match(r"(?i) *months? since +(\d+-\d+)", time.units):  # cftime refuses them
        return pd.PeriodIndex([pd.Period(month[1], "M") + int(n) for n in counts]).to_timestamp()
    # cftime passes over an offset whose hour has one digit, which is how CF's own example has it.
    units = re.sub(r" ([-+])(\d)((?::?\d\d)?)$", r" \g<1>0\2\3", time.units)
    calendar = getattr(time, "calendar", "standard").lower()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        raise ValueError(f"its times are not on the real calendar, but on {calendar}")
    times = cftime.num2date(counts, units, calendar)
    return pd.DatetimeIndex([instant.isoformat() for instant in times]).round("min")


def _netcdf_labels(file: Any, dimension: str) -> list[str]:
    """The names of the stations along a dimension, or else their numbers from 1."""
    along = [v for v in file.variables.values() if v.dimensions[:1] == (dimension,)]
    named = [v for v in along if hasattr(v, "cf_role")] + [v for v in along if not _is_numeric(v)]
    named += [v for v in along if v.ndim == 1 and (v.name == dimension or v.name.endswith("id"))]
    values = named[0][:] if named else np.arange(len(file.dimensions[dimension])) + 1
    names = (b"".join(v) if isinstance(v, list) else v for v in np.asarray(values).tolist())
    return [_text(n.decode(errors="replace") if isinstance(n, bytes) else n) for n in names]

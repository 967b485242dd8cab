"""Any source as rows of text cells: delimited and fixed-width text, xlsx, Parquet and pandas."""

import csv
import datetime as dt
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hydro_env.files import decode, read_bytes
from hydro_env.records.options import MAX_BYTES, Options, check_size
from hydro_env.spec import unknown

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
# A row in which a quoted cell holds line breaks, as spreadsheets write them.
_BROKEN_CELL = re.compile(
    r"""^(?!\#) (?: (?: "[^"\n]*+" | [^"\n] )*+ (?<![^\n,;\t|])
    " (?:[^"\n]*+\n){1,5} [^"\n]*+ " (?![^\n,;\t|]) )+ .*""",
    re.MULTILINE | re.VERBOSE,
)


@dataclass
class Grid:
    """One way to cut a source into cells. Row i is line i + 1."""

    rows: list[list[str]]
    description: str
    typed: bool = False  # numbers were stored as numbers, so a dot is a decimal point
    sheet: str | None = None
    spaced_lines: list[str] = field(default_factory=list)  # where spaces part the cells


def sample(items: list[Any], count: int = 400) -> list[Any]:
    return items[:: max(len(items) // count, 1)]


def grids(source: Any, options: Options) -> Iterator[Grid]:
    """The plausible grids of a source, likeliest first."""
    if isinstance(source, pd.Series | pd.DataFrame):
        yield _from_frame(pd.DataFrame(source), "pandas object")
        return
    data = read_bytes(source, MAX_BYTES)
    if data.startswith(b"PK\x03\x04"):
        yield from _from_workbook(data, options.sheet)
    elif data.startswith(b"PAR1"):
        yield _from_parquet(data)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("is an old .xls workbook; save it as .xlsx or CSV")
    else:
        check_size(max(data.count(b"\n"), data.count(b"\r")))
        yield from _from_text(*decode(data, options.encoding))


def _from_text(text: str, encoding: str) -> Iterator[Grid]:
    lines = _BROKEN_CELL.sub(_mend, text).split("\n") if '"' in text else text.split("\n")
    likely = sample([line for line in lines if line[:1] != "#" and re.search(r"\d", line)])
    for delimiter, name in _DELIMITERS.items():
        if likely and sum(delimiter in line for line in likely) >= 0.3 * len(likely):
            check_size(len(lines), text.count(delimiter) // len(lines) + 1)
            yield Grid([_split(line, delimiter) for line in lines], f"{name}, {encoding}")
    check_size(len(lines), sum(len(line.split()) for line in likely) // max(len(likely), 1))
    lines = [line.expandtabs() for line in lines]
    rows = [[cell.strip('",') for cell in line.split(" ") if cell] for line in lines]
    yield Grid(rows, f"spaces, {encoding}", spaced_lines=lines)


def _mend(match: re.Match[str]) -> str:
    """Put a row on one line, with empty lines after it so that later ones keep their numbers."""
    return match[0].replace("\n", " ") + "\n" * match[0].count("\n")


def _split(line: str, delimiter: str) -> list[str]:
    cells = line.split(delimiter)
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _text(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    if isinstance(value, dt.datetime):
        return "" if value is pd.NaT else value.isoformat(" ", "seconds")
    return "" if value is None else str(value).strip()


def _from_frame(frame: pd.DataFrame, description: str) -> Grid:
    check_size(*frame.shape)
    if frame.index.names != [None] or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    header = [f"column {name}" if isinstance(name, int) else str(name) for name in frame.columns]
    if frame.shape[1] > 12:
        header = [str(name) for name in frame.columns]
    columns = []
    for _, column in frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        columns.append([_text(value) for value in column.tolist()])
    return Grid([header, *map(list, zip(*columns, strict=True))], description, typed=True)


def _from_parquet(data: bytes) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        return _from_frame(file.read().to_pandas(), "Parquet")
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"is a damaged Parquet file: {error}") from None


def _from_workbook(data: bytes, sheet: str | None) -> Iterator[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_BYTES:
                raise ValueError(f"unpacks to over the limit of {2 * MAX_BYTES / 1e6:.0f} MB")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise ValueError(unknown("sheet", sheet, book.sheetnames))
        for page in [book[sheet]] if sheet else book.worksheets:
            page.reset_dimensions()
            rows = [[_text(value) for value in row] for row in page.iter_rows(values_only=True)]
            yield Grid(rows, f"xlsx, sheet {page.title!r}", typed=True, sheet=page.title)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"is not a readable xlsx workbook: {error}") from None

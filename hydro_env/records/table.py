"""A dated table from any source, and its columns as numbers on a regular time axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.arrangement import Dated, arrange
from hydro_env.records.numbers import is_numeric, parse_numbers
from hydro_env.records.options import Options, check_size, option
from hydro_env.records.sources import Grid, grids, sample
from hydro_env.records.structure import Block, find_block
from hydro_env.records.words import FLOW, LABEL, fold
from hydro_env.spec import unknown
from hydro_env.timeline import DAY_SECONDS, Step


@dataclass
class Table:
    """`notes` say how the source was understood, and `problems` what is wrong with its data."""

    dated: Dated
    preamble: str
    typed: bool
    options: Options
    notes: list[str]
    problems: list[str]

    def numeric_columns(self) -> list[str]:
        """The columns of measurements: numbers that are neither labels nor row counts."""
        names = []
        for name, cells in self.dated.columns.items():
            filled = sample([cell for cell in cells if cell])
            is_label = LABEL.search(fold(name)) and not FLOW.search(fold(name))
            is_label = is_label and (len(set(cells)) <= 1 or all(map(str.isdecimal, filled)))
            is_flag = fold(name).endswith(("_cd", "flag", "symbol", "code", "quality"))
            is_id = len(set(cells)) == 1 < len(cells) and cells[0].isdecimal() and len(cells[0]) > 4
            if is_numeric(filled) and not (is_label or is_flag or is_id):
                names.append(name)
        return names

    def find(self, column: str | int) -> str:
        """A column by its name in any case or without its unit, or by number where it has none."""
        names = list(self.dated.columns)
        wanted = fold(str(column))
        for matches in (
            [name for name in names if name == column],
            [name for name in names if fold(name) in (wanted, f"column {wanted}")],
            [name for name in names if fold(name).startswith((f"{wanted} (", f"{wanted} ["))],
        ):
            if len(matches) == 1:
                return matches[0]
        raise ValueError(unknown("column", column, names))

    def regular(self, names: list[str]) -> tuple[pd.DataFrame, Step]:
        """These columns in time order, with a row for every step and NaN in the gaps."""
        dated, rows = self.dated, np.arange(len(self.dated.lines))
        for label, value in self.options.where.items():
            rows = rows[np.array(dated.columns[self.find(label)], dtype=object)[rows] == str(value)]
            if not len(rows):
                raise ValueError(f"no row has {label} = {value}")
        values = {}
        for name in names:
            cells = np.array(dated.columns[name], dtype=object)[rows].tolist()
            values[name] = parse_numbers(cells, dated.lines[rows], self.typed, self.options)
        frame = pd.DataFrame(values, index=pd.DatetimeIndex(dated.instants[rows]).as_unit("ns"))
        self._refuse_mixed_rows(rows, names)
        frame = self._merge_duplicates(frame)
        frame, step = on_regular_axis(frame)
        if frame.isna().all(axis=None):
            raise ValueError(f"there is no value in {', '.join(map(repr, names))}")
        frame = frame.loc[frame.first_valid_index() : frame.last_valid_index()]
        return frame.apply(self._treat_gaps).rename_axis("date"), step

    def _refuse_mixed_rows(self, rows: Array, names: list[str]) -> None:
        for name, cells in self.dated.columns.items():
            word = fold(name)
            tells_apart = word in ("id", "param") or word.startswith(("station", "site", "gauge"))
            if name in names or not tells_apart:
                continue
            labels = sorted({cells[row] for row in rows} - {""})
            if 1 < len(labels) <= len(rows) / 2 and not any("." in label for label in labels):
                raise ValueError(
                    f"the rows mix several values of {name} ({', '.join(labels[:5])}); "
                    f"choose one with {option('where')}, as in {name}={labels[0]}"
                )

    def _merge_duplicates(self, frame: pd.DataFrame) -> pd.DataFrame:
        repeated = frame.index.duplicated()
        if not repeated.any():
            return frame.sort_index()
        groups, rule = frame.groupby(level=0), self.options.duplicates
        differing = (groups.max() > groups.min()).any(axis=1)
        if differing.any() and rule is None:
            raise ValueError(
                f"{when(differing.idxmax())} is a duplicated date with different values "
                f"({differing.sum()} such); set {option('duplicates')} to first, last or mean"
            )
        kept = f"the {rule} value is kept" if differing.any() else "their values agree"
        first = when(frame.index[repeated][0])
        self.problems.append(f"{repeated.sum()} duplicated dates, the first {first}; {kept}")
        return groups.agg(rule or "first")

    def _treat_gaps(self, column: pd.Series) -> pd.Series:
        absent = column.isna().to_numpy()
        if not absent.any():
            return column
        starts, ends = np.flatnonzero(np.diff(np.r_[0, absent, 0])).reshape(-1, 2).T
        lengths = ends - starts
        self.problems.append(
            f"{column.name}: {absent.sum():,} missing values in {len(starts)} gaps, the longest "
            f"{lengths.max():,} steps from {when(column.index[starts[lengths.argmax()]])}"
        )
        if not self.options.fill:
            return column
        short = absent.copy()
        short[absent] = np.repeat(lengths <= self.options.fill, lengths)
        filled = column.where(~short, column.interpolate(limit_area="inside"))
        count = absent.sum() - filled.isna().sum()
        self.problems.append(f"{column.name}: {count:,} of them filled by straight lines")
        return filled


def when(instant: Any) -> str:
    return str(pd.Timestamp(instant)).removesuffix(" 00:00:00")


def read_table(source: Any, options: Options) -> Table:
    found: list[tuple[Grid, Block]] = []
    for grid in grids(source, options):
        block = find_block(grid)
        if block and len(block.columns) > 1:
            found.append((grid, block))
            if grid.sheet is None:
                break
    if not found:
        raise ValueError("no table with dates and values was found")
    if len(found) > 1:
        sheets = ", ".join(repr(grid.sheet) for grid, _ in found)
        raise ValueError(f"the sheets {sheets} all hold records; choose one with {option('sheet')}")
    grid, block = found[0]
    dated = arrange(block, options)
    notes = [f"{grid.description}; rows {block.lines[0]} to {block.lines[-1]}"]
    return Table(dated, block.preamble, grid.typed, options, notes + block.notes + dated.notes, [])


def step_of(index: pd.DatetimeIndex) -> Step:
    """The step of sorted dates: their commonest distance, in months where they keep to one day."""
    if len(index) < 2:
        raise ValueError("a record needs at least two dates")
    distances = np.diff(index.to_numpy().astype("datetime64[s]")).astype(int)
    one_day = index.is_month_end.all() or np.ptp(index.day) == 0 or set(index.day) <= {14, 15, 16}
    monthly = distances.min() >= 28 * DAY_SECONDS and one_day
    if monthly:
        distances = np.diff(index.year * 12 + index.month)
    lengths, counts = np.unique(distances, return_counts=True)
    usual = int(lengths[counts.argmax()])
    if not (lengths % lengths[0]).any() and counts[0] > 0.2 * len(distances):
        usual = int(lengths[0])
    step = Step(months=usual) if monthly else Step(seconds=usual)
    if (odd := distances % usual != 0).any():
        raise ValueError(
            f"the dates are irregular: most are {step} apart, but {when(index[odd.argmax() + 1])} "
            f"follows {when(index[odd.argmax()])}"
        )
    return step


def on_regular_axis(frame: pd.DataFrame) -> tuple[pd.DataFrame, Step]:
    days = frame.index.normalize()
    if days.is_unique:
        frame = frame.set_axis(days)
    step = step_of(frame.index)
    if step.months:
        frame = frame.set_axis(frame.index.to_period("M").to_timestamp())
    first, last = frame.index[[0, -1]]
    check_size(round((last.value - first.value) / 1e9 / DAY_SECONDS / step.days), frame.shape[1])
    frequency = f"{step.months}MS" if step.months else pd.Timedelta(seconds=step.seconds)
    return frame.reindex(pd.date_range(first, last, freq=frequency)), step

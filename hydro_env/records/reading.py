"""Stage 3: from dated columns to a quantity in its standard unit, on a regular time axis.

Every quantity has the same options and the same messages. The reader's doors are here too: for
flows, prices and loads, and for further columns of a record.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records import axis, units
from hydro_env.records.clocks import Clock
from hydro_env.records.columns import Stated, select, stated_currencies, stated_unit, values_of
from hydro_env.records.dates import is_date
from hydro_env.records.grids.cells import distinct, matches, texts_in
from hydro_env.records.options import Options, option
from hydro_env.records.tables import Table, read_table
from hydro_env.records.units import FLOW, POWER, PRICE, QUANTITIES, Quantity, Unit
from hydro_env.schedule import DatedValues, RecordWarning, when
from hydro_env.timeline import DAY_SECONDS, UTC, Step, offset_name, parse_zone


class UnstatedUnitError(ValueError):
    """Neither the file nor the user says what a column's unit is."""


@dataclass
class Measurements:
    """`frame` has a row for each step, dated by its start: in UTC if there is a `time_zone`.

    `problems` are flaws of the data, and `cautions` doubts about values that are kept as they are.
    """

    notes: list[str]
    cautions: list[str]
    problems: list[str] = field(default_factory=list)
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    step: Step = field(default_factory=Step)
    time_zone: str | None = None
    least_offset: int = 0
    are_ranges: bool = False
    blank_lines: Array | tuple[()] = ()
    currency: str = ""

    def shown(self, instant: pd.Timestamp) -> str:
        """An instant of the axis on the record's own clock."""
        if self.time_zone:
            instant = instant.tz_localize(UTC).tz_convert(parse_zone(self.time_zone))
        return when(instant.tz_localize(None))

    def as_frame(self, unit: str, shown_zone: str | None) -> pd.DataFrame:
        """The frame for a user: in `shown_zone`, or else on the file's own standard time."""
        frame, attrs = self.frame, {"unit": unit, "step": str(self.step), "notes": self.notes}
        if self.time_zone and shown_zone:
            frame = frame.tz_localize(UTC).tz_convert(parse_zone(shown_zone))
        elif self.time_zone:
            frame = frame.set_axis(frame.index + pd.Timedelta(seconds=self.least_offset))
            attrs["time_zone"] = offset_name(self.least_offset)
        attrs |= {"currency": self.currency} if self.currency else {}
        frame.attrs = attrs | {"problems": self.cautions + self.problems}
        return frame

    def as_dated(self, origin: str, scale: float) -> DatedValues:
        """The first column, as a case keeps it."""
        series, step = self.frame.iloc[:, 0], self.step
        if axis.has_52_weeks(series.index):
            days = pd.date_range(*axis.edges_of(series.index, step)[[0, -1]], inclusive="left")
            series, step = series.reindex(days, method="ffill"), Step(DAY_SECONDS)
        parts = [series.iloc[a:b] for a, b in _runs(series.notna().to_numpy())]
        stretches = tuple((part.index[0].to_pydatetime(), part.to_numpy()) for part in parts)
        return DatedValues(origin, step, stretches, self.time_zone, scale)


@dataclass
class Reader:
    """Reads the columns that hold a quantity, in its standard unit or in `size` times that.

    `case_zone` is the clock of a file that names none, `unstated` the unit of a column that has
    none, and `currency` the one that prices must be in. A schedule may have uneven dates. A table
    that `is_converted` is in the standard unit, whatever its header says.
    """

    quantity: Quantity
    options: Options
    case_zone: str | None = None
    unstated: Unit | None = None
    currency: str = ""
    size: float = 1.0
    is_schedule: bool = False
    is_converted: bool = False
    is_told: bool = False  # the user gave `unstated` for these columns, so it settles a doubt too

    def read(self, table: Table) -> Measurements:
        result = self.result = Measurements(list(table.notes), list(table.cautions))
        table = replace(table, notes=result.notes, cautions=result.cautions)
        selections = select(table, self.options, self.quantity)
        places = {n: (own, c) for own, chosen in selections for n, c in chosen.items()}
        found = self._units(places)
        self._lay_on_axis(selections, [name for name, unit in found.items() if unit.seconds == 0])
        for name, unit in found.items():
            is_amount = unit.seconds is not None and unit.seconds <= 0
            edges = axis.edges_of(result.frame.index, result.step) if is_amount else np.zeros(1)
            factor = self._factor(name, unit, np.diff(edges).astype(float))
            factor = factor * self._exchange_rate(*places[name])
            if np.ndim(factor) or self.quantity == FLOW or not math.isclose(factor, self.size):
                result.frame[name] = result.frame[name] * factor / self.size
            self._treat_flaws(name)
        return result

    def factors(
        self, table: Table, names: list[str], step: Step, seconds: Array
    ) -> dict[str, Array | float]:
        """What turns columns into the standard unit, for values that are laid on no one axis."""
        self.result = Measurements([], [], step=step)
        found = self._units({name: (table, name) for name in names})
        return {name: self._factor(name, unit, seconds) for name, unit in found.items()}

    def _units(self, places: Mapping[str, tuple[Table, str]]) -> dict[str, Unit]:
        stated = {name: stated_unit(*at, self.quantity) for name, at in places.items()}
        return {name: self._unit(name, stated) for name in places}

    def _unit(self, name: str, all_stated: dict[str, Stated]) -> Unit:
        """A column's unit, whose text also says how it is known."""
        quantity, stated, asked = self.quantity, all_stated[name], self.options.unit
        ask = f"give the {option('unit')}, such as {quantity.examples}"
        # Among columns that differ in what they state, the option is for those that state nothing.
        is_for_others = stated.unit and len({other.unit for other in all_stated.values()}) > 1
        if self.is_converted:
            unit, why = quantity.parse_unit(quantity.unit), "as its `attrs` say"
        elif asked and not is_for_others:
            unit, why = quantity.parse_unit(asked), "as asked"
            if stated.unit and stated.unit != unit:
                doubt = f"read in {unit.text}, though {stated.where} says {stated.unit.text}"
                self.result.cautions.append(f"{name}: {doubt}")
        elif stated.unit:
            unit, why = stated.unit, f"as {stated.where} says"
        elif stated.misfit and (stated.is_certain or not self.is_told):
            raise (ValueError if stated.is_certain else UnstatedUnitError)(
                f"{name!r} is in {stated.misfit}, which cannot be read as a {quantity.name}; "
                f"{ask}, or choose another {option('column')}"
            )
        elif self.unstated:
            unit, why = self.unstated, "since no known unit is stated"
        else:
            raise UnstatedUnitError(f"the unit of {name!r} is not stated; {ask}")
        return replace(unit, text=f"in {unit.text or 'plain numbers'}, {why}")

    def _factor(self, name: str, unit: Unit, seconds: Array) -> Array | float:
        """What turns values into the standard unit, if their steps last so many `seconds`."""
        self.result.notes.append(f"{name}: {unit.text}")
        area_km2, step = self.options.area_km2 if unit.per_km2 else 1.0, self.result.step
        if area_km2 is None:
            raise ValueError(f"{name} is a depth, and needs the catchment's {option('area_km2')}")
        if unit.seconds == units.PER_MONTH and step.months != 1:
            raise ValueError(f"{name} is per month, and needs a record with monthly steps")
        if unit.seconds is None or unit.seconds > 0:
            return unit.size * area_km2 / (unit.seconds or 1)
        return unit.size * area_km2 / seconds

    def _exchange_rate(self, table: Table, name: str) -> float:
        rate, wanted = self.options.exchange_rate, self.currency
        if not self.quantity.is_money:
            if rate:
                raise ValueError(f"exchange_rate is for prices, and not for a {self.quantity.name}")
            return 1.0
        asked = units.currencies_in(self.options.unit or "")
        if stated := asked or stated_currencies(table, name):
            shown = "$" if "$" in stated else " or ".join(sorted(stated))
            self.result.notes.append(f"{name}: the currency is {shown}")
            self.result.currency = "" if rate else shown
            if wanted and not rate and not stated & (units.currencies_in(wanted) | {wanted}):
                raise ValueError(
                    f"the prices are in {shown}, but the case's currency is {wanted}; set "
                    f"exchange_rate to what 1 {shown} is worth in {wanted}"
                )
        return rate or 1.0

    def _lay_on_axis(self, selections: list[Any], amounts: list[str]) -> None:
        """Set the frame, from the first figure, be that a code for none, to the last value."""
        result, options, frames, firsts, steps = self.result, self.options, [], [], set[Step]()
        for table, chosen in selections:
            values = {n: values_of(table, c, self.quantity, options) for n, c in chosen.items()}
            has_value = pd.DataFrame(values).notna().to_numpy().any(axis=1)
            if not has_value.any():
                raise ValueError(f"there is no value in {', '.join(map(repr, chosen))}")
            placed = Clock(table, has_value, options, self.case_zone).place()
            result.time_zone = placed.time_zone and (options.time_zone or placed.time_zone)
            result.least_offset, result.are_ranges = placed.least_offset, placed.ends is not None
            result.blank_lines = table.lines[placed.kept & ~has_value]
            result.notes += {f"clock: {placed.note}"} - set(result.notes)
            index = pd.DatetimeIndex(placed.instants).as_unit("ns")
            frame = pd.DataFrame(values)[placed.kept].set_axis(index)
            coded = (matches(table.columns[c].cells, r"[-+]?\d.*") for c in chosen.values())
            has_figure = has_value if has_value.all() else np.any([has_value, *coded], axis=0)
            firsts.append(index[has_figure[placed.kept]].min())
            if placed.ends is not None:
                frame, step = axis.spread(frame, placed.ends, amounts)
                steps.add(step)
            frames.append(self._merge_duplicates(frame, table, index, placed.kept))
        frame, first = pd.concat(frames, axis=1, sort=True), min(firsts)
        if len(steps) > 1:
            raise ValueError("the stations' ranges differ in their lengths; read one at a time")
        if not steps and (ends := self._uneven_ends(frame, table, placed.are_last)) is not None:
            frame, step = axis.spread(frame, ends, amounts)
            steps.add(step)
            result.notes.append("the rows differ in length; each value holds throughout its own")
        frame, step = axis.on_regular_axis(frame, next(iter(steps), None))
        first = first.replace(day=1) if step.months else first
        frame = frame.loc[first : frame.last_valid_index()].rename_axis("date")
        if placed.are_last and step.months:
            frame.index -= pd.DateOffset(months=step.months - 1)
        elif placed.are_last:  # as in "week ending"
            frame.index -= pd.Timedelta(days=step.days - 1)
        result.frame, result.step = frame, step

    def _uneven_ends(self, frame: pd.DataFrame, table: Table, are_last: bool) -> Array | None:
        """Where each row ends, if the rows differ in length."""
        if (hold := self.options.hold) and are_last:
            raise ValueError(f"dates that end steps cannot hold; set {option('stamps')} to start")
        may_hold, index = hold is None and self.is_schedule and not are_last, frame.index
        is_uneven = may_hold and axis.is_uneven(index)
        for name, texts in table.labels.items() if may_hold else ():
            if (is_uneven or len(index) < 4) and len(texts) == len(index) and is_date(texts[0]):
                ask = f'call the dates "from" and "to", or else set {option("hold")}'
                raise ValueError(f"{name!r} may say when each row ends; {ask}")
        if hold or is_uneven:
            return axis.held_until(index)
        lengths = axis.changing_lengths(axis.distinct_sorted(index.to_numpy()))
        return None if lengths is None else index.to_numpy() + lengths

    def _clock_hint(self, instant: pd.Timestamp) -> list[str]:
        """Clocks commonly change on a Sunday night in spring or autumn."""
        is_likely = instant.day_of_week == 6 and 0 < instant.hour < 5 and not self.result.time_zone
        hint = f"if the clocks changed then, give the {option('time_zone')}"
        return [hint] if is_likely and instant.month in (3, 4, 9, 10, 11) else []

    def _merge_duplicates(
        self, frame: pd.DataFrame, table: Table, starts: pd.DatetimeIndex, kept: Array
    ) -> pd.DataFrame:
        """The frame in order, with each date once. `starts` are those of the rows `kept`."""
        if frame.index.is_unique:
            return frame.sort_index()
        groups, keep, shown = frame.groupby(level=0), self.options.duplicates, self.result.shown
        differing, repeated = (groups.max() > groups.min()).any(axis=1), frame.index.duplicated()
        if differing.any() and keep is None:
            ways = self._clock_hint(differing.idxmax())
            ways += _telling_label(table.take(np.flatnonzero(kept)), starts, list(frame))
            raise ValueError(
                f"{shown(differing.idxmax())} is a duplicated date with different values; "
                + ", or ".join([*ways, f"set {option('duplicates')} to first, last or mean"])
            )
        self.result.problems.append(
            f"{repeated.sum()} duplicated dates, the first {shown(frame.index[repeated][0])}; "
            + (f"the {keep} value is kept" if differing.any() else "their values agree")
        )
        return groups.agg(keep or "first")

    def _treat_flaws(self, name: str) -> None:
        """Report negative flows and gaps, and fill those gaps that the user asks to."""
        result, column, fill = self.result, self.result.frame[name], self.options.fill
        if (absent := column.isna().to_numpy()).any():
            starts, ends = _runs(absent).T
            lengths, longest = ends - starts, column.index[starts[(ends - starts).argmax()]]
            is_an_hour = result.step.seconds * lengths.max() == 3600
            result.problems.append(
                f"{name}: {absent.sum():,} missing values in {len(starts)} gaps, the longest "
                f"{lengths.max():,} steps from {result.shown(longest)}"
                + "".join(f" ({hint})" for hint in self._clock_hint(longest) if is_an_hour)
            )
            if fill:
                short = np.flatnonzero(absent)[np.repeat(lengths <= fill, lengths)]
                filled = column.interpolate(limit_area="inside").iloc[short]
                result.frame[name] = column.fillna(filled)
                result.problems.append(f"{name}: {filled.count():,} of them filled linearly")
        if self.quantity == FLOW and (negative := column < 0).any():
            result.problems.append(
                f"{name}: {negative.sum()} negative values, the first "
                f"{result.shown(negative.idxmax())}; they are kept, as net inflows"
            )


def _telling_label(table: Table, starts: pd.Index, chosen: list[str]) -> list[str]:
    """Advice to choose rows by the label that leaves the fewest of one date, if any helps."""
    left = {"": starts.duplicated().sum()}
    for name in sorted(table.columns, key=lambda name: name not in table.labels):
        codes, texts = distinct(table.columns[name].cells)
        is_label = name in table.labels or all(map(str.isdecimal, texts))
        if is_label and name not in chosen and len(texts) <= len(codes) / 2:
            left[name] = pd.MultiIndex.from_arrays([starts, codes]).duplicated().sum()
    if not (best := min(left, key=left.__getitem__)):
        return []
    texts = texts_in(table.columns[best].cells, 6)
    return [f"choose rows with {option('where')}, as in {best}={texts[0]} (of {', '.join(texts)})"]


def _runs(flags: Array) -> Array:
    """Where each run of true values begins and ends."""
    return np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2)


def _origin(source: Any) -> str:
    return "the record" if isinstance(source, pd.Series | pd.DataFrame) else str(source)


@contextmanager
def naming(source: Any) -> Iterator[None]:
    """Put the source's name before any error."""
    try:
        yield
    except ValueError as error:
        kind = UnstatedUnitError if isinstance(error, UnstatedUnitError) else ValueError
        raise kind(f"{_origin(source)}: {error}") from None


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
    real: Sequence[float] = (),
    where: Mapping[str, str | int] | None = None,
    duplicates: Literal["first", "last", "mean"] | None = None,
    fill: int = 0,
    sheet: str | None = None,
    encoding: str | None = None,
    time_zone: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    hold: bool | None = None,
    skip_lines: Sequence[int] = (),
) -> pd.DataFrame:
    """Read a flow record from text, a workbook, JSON, Parquet, NetCDF, a zip or a pandas object.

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
        real: Numbers that look like such codes, as -9999 does, but are real.
        where: Keep only the rows with these values, as in `{"PARAM": 1}`.
        duplicates: Which value to keep where a date comes twice with different values.
        fill: Fill gaps of up to this many steps by straight lines.
        sheet: The workbook's sheet, or the zip's file.
        encoding: The text's encoding, where its names come out garbled.
        time_zone: The record's clock, such as "Europe/Oslo" or "UTC+10". Times that name no zone
            are read in it, others are moved to it, and a result in hours is indexed in it.
        stamps: Whether a time marks the start of its step or its end, where the file does not say.
        hold: Whether each value holds until the next date, where the dates are uneven.
        skip_lines: The numbers of lines that are no data, from 1.
    """
    settings = {name: value for name, value in locals().items() if name != "source"}
    return with_warning(source, load_flows(source, Options.of(**settings)))


def read_prices(
    source: Any,
    unit: str | None = None,
    column: str | int | Sequence[str | int] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read a record of prices, from the sources and with the options of `read_flows`.

    The result is per MWh, as is a column that states no unit. `attrs["currency"]` is the one that
    the file names, unless `exchange_rate=` converts it. Negative prices are kept.

    Args:
        unit: Such as EUR/MWh or cent/kWh.
        column: The price column or columns, such as a market's area, or "all".
    """
    given = Options.of(unit=unit, column=column, **options)
    return with_warning(source, load_record(source, given, PRICE))


def read_loads(
    source: Any,
    unit: str | None = None,
    column: str | int | Sequence[str | int] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Read a record of loads in MW, as `read_prices` does. `unit` may be an energy per step."""
    given = Options.of(unit=unit, column=column, **options)
    return with_warning(source, load_record(source, given, POWER))


def with_warning(source: Any, record: pd.DataFrame) -> pd.DataFrame:
    """The record, after a warning of its flaws to whoever called the public reader."""
    if problems := record.attrs["problems"]:
        warnings.warn(f"{_origin(source)}: {'; '.join(problems)}", RecordWarning, stacklevel=3)
    return record


def load_flows(source: Any, options: Options, case_zone: str | None = None) -> pd.DataFrame:
    """`read_flows` without the warning. `case_zone` is the clock of a file that names none."""
    return load_record(source, options, FLOW, case_zone)


def load_record(
    source: Any,
    options: Options,
    quantity: Quantity,
    case_zone: str | None = None,
    currency: str = "",
) -> pd.DataFrame:
    """A record in its standard unit. Only a flow must state its own."""
    # What a reader returned is in that unit and free of codes, whatever its column names still say.
    converted = getattr(source, "attrs", {}).get("unit") == quantity.unit and not options.unit
    standard = quantity.parse_unit(quantity.unit)
    with naming(source):
        table = read_table(source, options if quantity == FLOW else options.for_markets())
        if converted:
            columns = options.column or tuple(table.columns)
            options = options.but(column=columns, unit=quantity.unit, real="all")
        unstated = None if quantity == FLOW else standard
        reader = Reader(quantity, options, case_zone, unstated, currency, is_converted=converted)
        measured = reader.read(table)
    return measured.as_frame(quantity.unit, case_zone or options.time_zone)


def load_columns(
    source: Any,
    options: Options,
    quantity: str,
    columns: Mapping[str, str],
    unit: str | None = None,
    case_zone: str | None = None,
    is_told: bool = False,
) -> pd.DataFrame:
    """Further columns of a record, such as storages, as {name in the result: column}.

    The options' own `column` and `unit` are meant for another column, and are not used. `unit` is
    for columns that state none.
    """
    kind, read, problems = QUANTITIES[quantity], {}, list[str]()
    with naming(source):
        table, unstated = read_table(source, options), kind.parse_unit(unit) if unit else None
        for name, column in columns.items():
            own = options.but(column=column, unit=None)
            measured = Reader(kind, own, case_zone, unstated, is_told=is_told).read(table)
            frame = measured.as_frame(kind.unit, case_zone or options.time_zone)
            read[name], problems = frame.iloc[:, 0], problems + frame.attrs["problems"]
    result = pd.DataFrame(read)
    result.attrs = {**(frame.attrs if read else {}), "problems": problems}
    return result

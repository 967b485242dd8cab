"""The one reader: any source, for any quantity, with the same options and the same messages.

finding       find the files, the rows and the header, and give each value a stamp
selection     choose the columns, and the rows of a station
measurements  parse the numbers, place them on a clock, and lay a regular axis
here          convert the units
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.finding import read_table
from hydro_env.records.flow_units import PER_MONTH
from hydro_env.records.measurements import Measurements, measure
from hydro_env.records.options import Options, option
from hydro_env.records.quantities import (
    FLOW,
    PRICE,
    QUANTITIES,
    WATER_PRICE,
    Quantity,
    Unit,
    currencies_in,
    parse_unit,
)
from hydro_env.records.selection import select
from hydro_env.records.stated_units import Stated, doubts_about, stated_currencies, stated_unit
from hydro_env.records.table import Table
from hydro_env.timeline import UTC, offset_name, parse_zone


class UnstatedUnitError(ValueError):
    """Neither the file nor the user says what a column's unit is."""


def origin(source: Any) -> str:
    return "the record" if isinstance(source, pd.Series | pd.DataFrame) else str(source)


@contextmanager
def naming(source: Any) -> Iterator[None]:
    """Put the source's name before any error."""
    try:
        yield
    except ValueError as error:
        kind = UnstatedUnitError if isinstance(error, UnstatedUnitError) else ValueError
        raise kind(f"{origin(source)}: {error}") from None


def read_quantity(
    table: Table,
    options: Options,
    quantity: Quantity,
    *,
    case_zone: str | None = None,
    currency: str = "",
    unstated: Unit | None = None,
    wanted_size: float = 1.0,
    converted: bool = False,
) -> Measurements:
    """The columns that hold a quantity, in its standard unit or in `wanted_size` times that.

    `unstated` is the unit of a column for which neither the file nor the options give one.
    `currency` is the one that prices should be in. A table that is `converted` is in the
    standard unit already, whatever its header says.
    """
    selections = select(table, options, quantity)
    columns = {n: (s.table, column) for s in selections for n, column in s.columns.items()}
    stated = {name: stated_unit(own, column, quantity) for name, (own, column) in columns.items()}
    if converted:
        stated = dict.fromkeys(columns, Stated(parse_unit(quantity.unit, quantity), "its `attrs`"))
    notes: list[str] = []
    cautions: list[str] = []
    units = {
        name: _unit(name, stated, quantity, options, unstated, notes, cautions) for name in columns
    }
    for name, place in columns.items() if not options.unit and not converted else ():
        cautions += doubts_about(*place, quantity, stated[name])
    result = measure(selections, quantity, options, case_zone)
    for name, unit in units.items():
        factor = _factor(unit, result, options)
        if not isinstance(factor, float) or not math.isclose(factor, wanted_size):
            result.frame[name] = result.frame[name] * factor / wanted_size
        if quantity == FLOW and (negative := result.frame[name] < 0).any():
            result.problems.append(
                f"{name}: {negative.sum()} negative values, the first "
                f"{result.shown(negative.idxmax())}; they are kept, as net inflows"
            )
        if quantity in (PRICE, WATER_PRICE):
            _check_currency(name, stated_currencies(*columns[name]), currency, notes, cautions)
    result.notes += notes
    result.cautions += cautions
    return result


def _unit(
    name: str,
    all_stated: dict[str, Stated],
    quantity: Quantity,
    options: Options,
    unstated: Unit | None,
    notes: list[str],
    cautions: list[str],
) -> Unit:
    stated = all_stated[name]
    # Among columns that differ in what they state, the option is for those that state nothing.
    is_for_others = stated.unit and len({other.unit for other in all_stated.values()}) > 1
    if options.unit and not is_for_others:
        unit = parse_unit(options.unit, quantity)
        if stated.unit and stated.unit != unit:
            cautions.append(
                f"{name}: read in {unit.text}, though {stated.where} says {stated.unit.text}"
            )
        notes.append(f"{name}: in {unit.text}, as asked")
        return unit
    if stated.unit:
        notes.append(f"{name}: in {stated.unit.text}, as {stated.where} says")
        return stated.unit
    if stated.misfit and unstated:
        is_only_a_name = name.casefold() == stated.misfit.casefold()
        if stated.is_bracketed or not (options.columns or is_only_a_name):
            raise ValueError(
                f"{name!r} is in {stated.misfit}, which cannot be read as a {quantity.name}; "
                f"choose another {option('column')}, or give the {option('unit')}, "
                f"such as {quantity.examples}"
            )
        if not is_only_a_name or not options.columns or stated.misfit == "kWh":
            cautions.append(
                f"{name}: read as a {quantity.name}, though its name says {stated.misfit}"
            )
    if unstated is None:
        raise UnstatedUnitError(
            f"the unit of {name!r} is not stated, or not beyond doubt; give the {option('unit')}, "
            f"such as {quantity.examples}"
        )
    notes.append(
        f"{name}: no unit is stated" + f", so it is taken in {unstated.text}" * bool(unstated.text)
    )
    return unstated


def _factor(unit: Unit, measured: Measurements, options: Options) -> Array | float:
    """What turns each row's value into the standard unit."""
    if unit.seconds is None:
        return unit.size
    if unit.per_km2 and options.area_km2 is None:
        raise ValueError(f"a flow in {unit.text} needs the catchment's {option('area_km2')}")
    if unit.seconds == PER_MONTH and measured.step.months != 1:
        raise ValueError(f"values in {unit.text} need a record with monthly steps")
    amount = unit.size * (options.area_km2 if unit.per_km2 and options.area_km2 else 1.0)
    return amount / (unit.seconds if unit.seconds > 0 else measured.seconds)


def _check_currency(
    name: str, stated: set[str], wanted: str, notes: list[str], cautions: list[str]
) -> None:
    if not stated:
        return
    shown = "$" if "$" in stated else " or ".join(sorted(stated))
    notes.append(f"{name}: the currency is {shown}")
    if wanted and not stated & (currencies_in(wanted) or {wanted.upper()}):
        cautions.append(
            f"{name}: the prices are in {shown}, but the case's currency is {wanted}; "
            "they are not converted"
        )


def as_frame(measured: Measurements, unit: str, shown_zone: str | None) -> pd.DataFrame:
    """The frame for a user: in `shown_zone`, or else on the file's own standard time."""
    frame, zone = measured.frame, None
    if measured.time_zone and shown_zone:
        frame = frame.tz_localize(UTC).tz_convert(parse_zone(shown_zone))
    elif measured.time_zone:
        frame = frame.set_axis(frame.index + pd.Timedelta(seconds=measured.least_offset))
        zone = offset_name(measured.least_offset)
    frame.attrs = {"unit": unit, "step": str(measured.step), "notes": measured.notes}
    frame.attrs["problems"] = measured.cautions + measured.problems
    frame.attrs |= {"time_zone": zone} if zone else {}
    return frame


def load_columns(
    source: Any,
    options: Options,
    quantity: str,
    columns: Mapping[str, str],
    unit: str | None = None,
    case_zone: str | None = None,
) -> pd.DataFrame:
    """Further columns of a record, such as storages, as {name in the result: column}.

    The options' own `column` and `unit` are meant for another column, and are not used. `unit` is
    for columns that state none.
    """
    kind, read, problems = QUANTITIES[quantity], {}, list[str]()
    with naming(source):
        unstated = parse_unit(unit, kind) if unit else None
        table = read_table(source, options)
        for name, column in columns.items():
            own = options.model_copy(update={"column": column, "unit": None})
            measured = read_quantity(table, own, kind, case_zone=case_zone, unstated=unstated)
            frame = as_frame(measured, kind.unit, case_zone or options.time_zone)
            read[name], problems = frame.iloc[:, 0], problems + frame.attrs["problems"]
    result = pd.DataFrame(read)
    result.attrs = {**(frame.attrs if read else {}), "problems": problems}
    return result

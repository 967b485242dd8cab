"""The chosen columns of a table as numbers on a regular time axis, still in the file's units."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records import axis, missing
from hydro_env.records.cells import passes
from hydro_env.records.clocks import Clock, Placed, place
from hydro_env.records.numbers import figure, parse_numbers
from hydro_env.records.options import Options, option
from hydro_env.records.quantities import FLOW, PRICE, VOLUME, WATER_PRICE, Quantity
from hydro_env.records.selection import Selection
from hydro_env.records.table import Table
from hydro_env.records.tidying import merge_duplicates, treat_gaps
from hydro_env.records.words import ENDING, REMARK, STARTING, fold, words_of
from hydro_env.records.zone_names import StatedZone, stated_zone
from hydro_env.schedule import when
from hydro_env.timeline import DAY_SECONDS, UTC, Step, parse_zone

_ENDING_IN_PROSE = re.compile(
    r"(?:hour|interval|time ?stamp)s?[- ]ending|\b(?:times?|\w*stamps?) (?:[a-z]+ ){1,4}end of\b"
)


@dataclass
class Measurements:
    """`frame` has a row for each step, dated by its start: in UTC if there is a `time_zone`.

    `seconds` is the time that each row's value stood for in the file. `problems` are flaws of the
    data, and `cautions` things that may be misunderstood.
    """

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    step: Step = field(default_factory=Step)
    seconds: Array = field(default_factory=lambda: np.zeros(0))
    time_zone: str | None = None
    least_offset: int = 0
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def shown(self, instant: pd.Timestamp) -> str:
        """An instant of the axis on the record's own clock."""
        if self.time_zone:
            local = instant.tz_localize(UTC).tz_convert(parse_zone(self.time_zone))
            instant = local.tz_localize(None)
        return when(instant)


def measure(
    selections: list[Selection], quantity: Quantity, options: Options, case_zone: str | None
) -> Measurements:
    table = selections[0].table
    result = Measurements(
        notes=[table.description, *table.notes, *table.left_out, *table.form.notes],
        cautions=list(table.cautions),
    )
    clock, frames, firsts = _clock(table, options, case_zone), [], []
    for selection in selections:
        form = selection.table.form
        columns = selection.columns.items()
        values = {n: _values(selection.table, c, quantity, options, result) for n, c in columns}
        frame = pd.DataFrame(values)
        has_value = frame.notna().to_numpy().any(axis=1)
        if not has_value.any():
            raise ValueError(f"there is no value in {', '.join(map(repr, values))}")
        placed = place(form.stamps, has_value, form.lines, clock)
        _adopt_clock(result, placed, options)
        frame = frame[placed.kept].set_axis(pd.DatetimeIndex(placed.instants).as_unit("ns"))
        kept = selection.table if placed.kept.all() else _only(selection.table, placed.kept)
        firsts.append(_first_entry(frame, kept, list(selection.columns.values())))
        frames.append(merge_duplicates(frame, kept, options, result.shown, result.problems))
    frame = frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, sort=True)
    _lay_on_axis(result, frame, min(firsts), clock)
    names = words_of(table.form.time_names)
    at_midnight = result.step.whole_days and not table.form.stamps.seconds.any()
    if (
        at_midnight
        and clock.named_as_ending
        and clock.ends is None
        and re.search("interval|time", names)
    ):
        result.cautions.append(
            "each date is taken as its step's last day; if the step ends as that date begins, "
            f"set {option('stamps')} to end"
        )
    result.frame = pd.DataFrame(
        {
            name: treat_gaps(column, options.fill, result.shown, result.problems)
            for name, column in result.frame.items()
        }
    ).rename_axis("date")
    return result


def _only(table: Table, kept: Array) -> Table:
    return replace(table, form=table.form.take(np.flatnonzero(kept)))


def _clock(table: Table, options: Options, case_zone: str | None) -> Clock:
    stated = stated_zone(table.form.time_names, table.preamble)
    if not stated and (known := table.time_zone or table.convention.time_zone):
        stated = StatedZone(known)
    names = words_of(table.form.time_names)
    is_ending = bool(ENDING.search(names) and not STARTING.search(names))
    says_ending = _ENDING_IN_PROSE.search(words_of(table.preamble)) and not STARTING.search(names)
    is_ending = is_ending or bool(says_ending) or table.convention.stamps_end
    ends = None if options.stamps is None else options.stamps == "end"
    repeat_is_25 = table.convention.repeat_is_25
    return Clock(stated, options.time_zone, case_zone, ends, is_ending, repeat_is_25)


def _adopt_clock(result: Measurements, placed: Placed, options: Options) -> None:
    note = f"clock: {placed.note}"
    if result.notes.count(note):
        return
    result.time_zone = placed.time_zone and (options.time_zone or placed.time_zone)
    result.least_offset = placed.least_offset
    result.notes.append(note)
    if dropped := int((~placed.kept).sum()):
        result.notes.append(f"left out: {dropped} empty rows for times that the clocks skip")


def _values(
    table: Table, name: str, quantity: Quantity, options: Options, result: Measurements
) -> Array:
    """A column's numbers, with NaN for the codes that stand for a missing value."""
    lines, remarks = table.form.lines, f"{table.preamble}\n{table.heading(name)}\n{table.footer}"
    codes = missing.known_codes(remarks, options.missing)
    cells = table.form.columns[name].cells
    values = parse_numbers(cells, lines, table.typed, options.decimal, codes.texts)
    values[np.isin(values, codes.numbers)] = np.nan
    if codes.declared:
        result.notes.append(f"{name}: {_listed(codes.declared)} is missing, as the file says")
    is_price = quantity in (PRICE, WATER_PRICE)
    if is_price or (quantity == FLOW and missing.is_net_inflow(values, name)):
        if len(doubtful := missing.doubtful_values(values, is_price)):
            result.cautions.append(
                f"{name}: {_listed(doubtful)} is taken as real; if it stands for a missing value, "
                f"list it in {option('missing')}"
            )
    elif len(guessed := missing.guessed_codes(values, never_negative=quantity in (FLOW, VOLUME))):
        values[np.isin(values, guessed)] = np.nan
        result.notes.append(f"{name}: {_listed(guessed)} is taken as a code for a missing value")
    if not is_price:
        missing.refuse_high_code(values, lines)
    for label, column in table.form.columns.items():
        if REMARK.search(fold(label)) and (flagged := missing.flagged(column.cells, values)).any():
            result.cautions.append(
                f"{name}: {flagged.sum()} values are kept, though {label!r} says that they are "
                f"missing, the first in line {lines[flagged.argmax()]}"
            )
    return values


def _listed(codes: Array | tuple[float, ...]) -> str:
    return " or ".join(f"{code:g}" for code in codes)


def _first_entry(frame: pd.DataFrame, table: Table, columns: list[str]) -> pd.Timestamp:
    """A record begins with its first figure, be that a value or a code for a missing one."""
    first = frame.index[frame.notna().to_numpy().any(axis=1)].min()
    earlier = np.flatnonzero(frame.index < first)
    for name in columns:
        coded = passes(table.form.columns[name].cells.take(earlier), figure)
        first = min([first, *frame.index[earlier[coded]]])
    return first


def _lay_on_axis(
    result: Measurements, frame: pd.DataFrame, first: pd.Timestamp, clock: Clock
) -> None:
    """Set the frame, the step and the seconds, from `first` to the last value."""
    own_seconds = None
    lengths = axis.changing_lengths(axis.distinct_sorted(frame.index.to_numpy()))
    if lengths is not None:
        change = int(np.flatnonzero(lengths != lengths[0])[0])
        result.notes.append(
            f"the step changes from {Step(int(lengths[0]))} to {Step(int(lengths[change]))} at "
            f"{result.shown(frame.index[change])}; a value holds throughout its own step"
        )
        frame, lengths = axis.on_finest_step(frame, lengths)
        own_seconds = pd.Series(lengths, frame.index, dtype=float)
    frame, step = axis.on_regular_axis(frame)
    if step.months:
        first = first.replace(day=1)
    elif step.whole_days and (clock.named_as_ending if clock.ends is None else clock.ends):
        to_first_day = pd.Timedelta(seconds=step.seconds - DAY_SECONDS)  # as in "week ending"
        frame, first = frame.set_axis(frame.index - to_first_day), first - to_first_day
    seconds = np.diff(axis.edges_of(frame.index, step)).astype(float)
    if own_seconds is not None:
        seconds = own_seconds.reindex(frame.index).fillna(step.seconds).to_numpy()
    rows = frame.index.slice_indexer(first, frame.last_valid_index())
    result.frame, result.step, result.seconds = frame.iloc[rows], step, seconds[rows]

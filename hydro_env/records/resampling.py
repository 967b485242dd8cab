"""Moving a record to other steps without making or losing water."""

import numpy as np
import pandas as pd

from hydro_env.arrays import Array
from hydro_env.records.table import on_regular_axis, step_of
from hydro_env.timeline import Step, Timeline


def timeline_of(record: pd.DataFrame) -> Timeline:
    """The steps of a record that has a row for each."""
    return Timeline(record.index[0].to_pydatetime(), step_of(record.index), len(record))


def step_means(values: Array, source: Timeline, target: Timeline) -> Array:
    """The mean of each column over each target step; NaN where the record lacks any part of it.

    A value holds throughout its step. Both sets of edges are merged, and each piece adds its volume
    to the target step that it lies in.
    """
    old, new = source.edges.astype(int), target.edges.astype(int)
    inside = old[np.searchsorted(old, new[0]) : np.searchsorted(old, new[-1])]
    edges = np.union1d(inside, new)
    rows = np.searchsorted(old, edges[:-1], "right") - 1
    covered = (rows >= 0) & (rows < len(values))
    pieces = np.where(covered[:, None], values[np.clip(rows, 0, len(values) - 1)], np.nan)
    weights = np.diff(edges) / target.seconds[np.searchsorted(new, edges[:-1], "right") - 1]
    return np.add.reduceat(pieces * weights[:, None], np.searchsorted(edges, new[:-1]))


def clean(flows: pd.DataFrame | pd.Series) -> tuple[Array, Timeline]:
    """A record's values on its own steps, with NaN in gaps and in place of negative flows."""
    if not isinstance(getattr(flows, "index", None), pd.DatetimeIndex) or not flows.index.is_unique:
        raise ValueError("the flows must be indexed by distinct dates; read_flows gives that")
    record, _ = on_regular_axis(pd.DataFrame(flows).tz_localize(None).sort_index())
    values = record.to_numpy(dtype=float, copy=True)
    values[(values < 0) | np.isinf(values)] = np.nan
    return values, timeline_of(record)


def on_steps(flows: pd.DataFrame | pd.Series, step: str | None) -> tuple[Array, Timeline]:
    """A clean record on steps of this length, from its first day or its first month."""
    values, own = clean(flows)
    length = Step.parse(step) if step else own.step
    if length == own.step:
        return values, own
    check_resolution(own.step, length)
    start = own.start.replace(day=1 if length.months else own.start.day, hour=0, minute=0, second=0)
    steps = Timeline(start, length, int(own.steps * own.step.days / length.days) + 2)
    return step_means(values, own, steps), steps


def check_resolution(record: Step, wanted: Step) -> None:
    if wanted.days < record.days:
        raise ValueError(
            f"a record with steps of {record} cannot give a model for steps of {wanted}"
        )

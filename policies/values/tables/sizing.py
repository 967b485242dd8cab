"""What a grid can hold, for a given amount of work.

Work is counted in trials: one simulated step from one state, with one request and one inflow.
Where there is a power grid to settle, one such step counts as many trials.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from policies.core.base import UnsuitableCaseError
from policies.values.markov import Independent, MarkovChain
from policies.values.tables.grid import (
    LICENCES,
    PONDS,
    RAMPS,
    TRAVEL,
    SimplifiedRiver,
)
from policies.values.tables.recursion import trials_to_refine
from policies.values.tables.spacing import (
    combinations,
    even_storages,
    setting_counts,
    share_out,
    storage_counts,
)

MOST_RESERVOIRS = 3
MOST_BYTES = 2e9
MOST_TRANSITIONS = 2e10
_ADVICE = "lower storage_points, release_points or inflow_points"
_FIRST_TO_GO = (RAMPS, PONDS, TRAVEL, LICENCES)
_MOST_POINTS = 801  # on one axis

# A case is small if its even grid takes little work. Its further grids then have a fixed work, and
# those of a larger case a multiple of the even grid's, if that buys enough points on every axis.
SMALL_WORK = 3e7
_WORK_IF_SMALL, _WORK_RATIO, _MOST_WORK = 1.5e7, 3, 6e8
_WORK_RATIO_IF_GIVEN = 30  # so that settings that make the even grid cheap make the next one so
_FEWEST_POINTS_IF_SMALL, _FEWEST_POINTS = 3, 4
_COST_OF_REFINING = 3  # of a trial, against one of the even grid, which come in larger batches
_COST_OF_AN_ARC = 2  # of a power grid, in trials
_PRECISION = 1e-3  # of the spacing of the settings, where the recursion refines its requests
_STARTS = {1: 31, 2: 7, 3: 4}  # settings of each control before refining, by the controls' number


@dataclass(frozen=True)
class Size:
    river: SimplifiedRiver
    points: list[int]  # for each axis
    settings: list[int]  # for each free control
    precision: float | None


def check_reservoirs(codec: Codec) -> None:
    if not 1 <= (count := len(codec.case.reservoirs)) <= MOST_RESERVOIRS:
        need = f", which need 10^{count} states at 10 storages each" if count else ""
        raise UnsuitableCaseError(
            f"sdp takes 1 to {MOST_RESERVOIRS} reservoirs, and the case has {count}{need}"
        )


def even_counts(codec: Codec, storage_points: int | None) -> list[int]:
    """The points on each reservoir's even axis, those in flood included."""
    counts = zip(codec.case.reservoirs.values(), storage_counts(codec, storage_points), strict=True)
    return [even_storages(lake, 0, count, steps=0).points.size for lake, count in counts]


def work_of_even_grid(
    river: SimplifiedRiver,
    chain: MarkovChain,
    storage_points: int | None,
    release_points: int | None,
) -> int:
    """The trials for the reservoirs alone, which must be within the limits."""
    nodes = chain.flows.shape[1]
    states, steps = (
        math.prod(even_counts(river.codec, storage_points)) * nodes,
        river.timeline.steps,
    )
    requests = combinations(river, setting_counts(river, release_points))
    tables = 8 * (1 + len(river.free_controls)) * states * chain.levels * steps
    size = tables + 8 * (2 * len(river.codec.controls) + 8 * nodes) * requests + 64 * nodes**2
    cost = _cost_of_a_step(river)
    if size > MOST_BYTES or states * requests * steps * cost > MOST_TRANSITIONS:
        raise UnsuitableCaseError(
            f"sdp's tables would take {size / 1e9:,.1f} GB and {states * requests * steps:.1e} "
            f"transitions ({states:,} states, {requests:,} releases, "
            f"{steps:,} steps), over the limits of {MOST_BYTES / 1e9:g} GB and "
            f"{MOST_TRANSITIONS / cost:.0e}; {_ADVICE}"
        )
    check_memory(size / 8, "sdp's tables", _ADVICE)
    return states * requests * steps * cost


def _cost_of_a_step(river: SimplifiedRiver) -> int:
    dispatch = river.codec.simulator(river.timeline).dispatch
    return 1 + _COST_OF_AN_ARC * len(dispatch.tables.arcs) if dispatch else 1


def largest_size(
    simplest: SimplifiedRiver,
    chain: MarkovChain,
    even_work: float,
    most_states: float,
    storage_points: int | None,
    release_points: int | None,
) -> Size | None:
    """The grid that leaves out least, and has the most points, for the work that it may take."""
    is_small = even_work <= SMALL_WORK
    work = _WORK_IF_SMALL if is_small else min(_WORK_RATIO * even_work, _MOST_WORK)
    fewest = _FEWEST_POINTS_IF_SMALL if is_small else _FEWEST_POINTS
    if storage_points or release_points:
        work = min(work, _WORK_RATIO_IF_GIVEN * even_work)
    present = [feature for feature in _FIRST_TO_GO if feature in simplest.left_out]
    for dropped in range(max(len(present), 1)):
        left_out = tuple(f for f in simplest.left_out if f in present[:dropped])
        river = replace(simplest, left_out=left_out)
        settings, precision, trials = _search_effort(river, chain, release_points)
        if precision and not is_small:
            trials *= _COST_OF_REFINING
        trials *= _cost_of_a_step(river)
        states = work / (river.timeline.steps * chain.chances.shape[1] * trials)
        if points := _points(river, states, most_states, fewest, storage_points):
            return Size(river, points, settings, precision)
    return None


def _search_effort(
    river: SimplifiedRiver, chain: MarkovChain, release_points: int | None
) -> tuple[list[int], float | None, int]:
    """Each control's settings, the precision of refining, and the requests tried from one state.

    Refining costs as much again for each inflow node that has its own forecast, unless the step's
    inflow is seen first.
    """
    controls = len(river.free_controls)
    can_refine = isinstance(chain, Independent) or river.codec.case.calendar.sees_inflow
    if release_points or not can_refine:
        settings = setting_counts(river, release_points)
        return settings, None, combinations(river, settings)
    settings = [_STARTS.get(controls, 3)] * controls
    trials = combinations(river, settings) + trials_to_refine(controls, _PRECISION)
    return settings, _PRECISION, trials


def _points(
    river: SimplifiedRiver,
    states: float,
    most_states: float,
    fewest: int,
    storage_points: int | None,
) -> list[int] | None:
    """Points for each axis, if at most `states` are enough. A reservoir gets twice the others'."""
    given = even_counts(river.codec, storage_points) if storage_points else []
    is_reservoir = river.rows[len(given) :] < len(river.codec.case.reservoirs)
    if not len(is_reservoir) or math.prod(given) * fewest ** len(is_reservoir) > states:
        return None
    aim = min(states, most_states) / math.prod(given)
    counts = share_out(aim, np.where(is_reservoir, 2.0, 1.0), fewest)
    while math.prod(given + counts) > 1.5 * states:  # the fewest points took more than their share
        counts[counts.index(max(counts))] -= 1
    return given + [min(count, max(storage_points or _MOST_POINTS, 3)) for count in counts]


def check_inflow_points(codec: Codec, nodes: int) -> None:
    """Refuse a chain that would fill the memory before the tables' size is even checked."""
    if (size := 64 * nodes * (nodes + codec.timeline.steps)) > MOST_BYTES:
        raise UnsuitableCaseError(
            f"sdp's tables would take {size / 1e9:,.1f} GB for {nodes:,} inflow nodes, over the "
            f"limit of {MOST_BYTES / 1e9:g} GB; lower inflow_points"
        )
    check_memory(size / 8, "sdp's inflow nodes", "lower inflow_points")

"""A whole step: the kernel moves the water, and then any blocks and any grid are settled."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numba.extending import register_jitable

from hydro_env.arrays import Array, aligned_empty, compiled
from hydro_env.simulator.blocks.cycle import Cycle
from hydro_env.simulator.blocks.programme import ProgrammeTables, settle_blocks
from hydro_env.simulator.blocks.settlement import block_tables
from hydro_env.simulator.grid.dispatch import Dispatch
from hydro_env.simulator.grid.settlement import settle
from hydro_env.simulator.kernel.scratch import scratch_space
from hydro_env.simulator.kernel.step import simulate_step
from hydro_env.simulator.kernel.units import relaxed
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.tables import build_tables
from hydro_env.timeline import Timeline


@compiled
def whole_step(
    tables: Any,
    settlements: Any,
    t: int,
    state: Array,
    realisation: Array,
    requests: Array,
    results: Array,
) -> None:
    """`Simulator.step` for compiled callers, which pass on the simulator's `arrays`.

    A settlement that the case lacks is not even compiled.
    """
    before = state
    if settlements is not None:
        before = state.copy()
    space = scratch_space(tables[0], tables[1], state)
    simulate_step(*tables, t, state, realisation, requests, results, space)  # type: ignore[call-arg]
    if settlements is not None:
        _settle(settlements[0], settlements[1], t, before, realisation, results)


@register_jitable
def _settle(blocks: Any, grid: Any, t: int, before: Array, drawn: Array, results: Array) -> None:
    if blocks is not None:
        settle_blocks(*blocks, t, before, drawn, results)  # type: ignore[call-arg]
    if grid is not None:
        settle(*grid, t, before, drawn, results)  # type: ignore[call-arg]


# The same lines, uncompiled: Python's callers need not wait for the kernel to be compiled twice.
_whole_step = getattr(whole_step, "py_func", whole_step)


class Simulator:
    """A case's river and grid on one timeline. Get one from `Codec.simulator`."""

    def __init__(self, layout: Layout, timeline: Timeline) -> None:
        self.layout, self.timeline = layout, timeline
        self.tables = build_tables(layout, timeline)

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self.layout, self.timeline)

    @cached_property
    def dispatch(self) -> Dispatch | None:
        """The grid, if the case has one."""
        return Dispatch(self.layout, self.tables, self.timeline) if self.layout.case.grid else None

    @cached_property
    def cycle(self) -> Cycle | None:
        """The blocks of hours, if machines shift between any."""
        return Cycle(self.layout, self.tables, self.timeline) if self.layout.block_names else None

    @cached_property
    def programme(self) -> ProgrammeTables | None:
        """What settles them."""
        return block_tables(self.cycle) if self.cycle else None

    @cached_property
    def arrays(self) -> tuple[tuple[Any, ...], tuple[Any, ...] | None]:
        """The river's tables, and those of the blocks and the grid, as `whole_step` takes them."""
        blocks = tuple(self.programme) if self.programme else None
        grid = tuple(self.dispatch.tables) if self.dispatch else None
        return tuple(self.tables), (blocks, grid) if blocks or grid else None

    @cached_property
    def relaxed(self) -> "Simulator":
        """The same river, in which any fraction of a unit can run."""
        if self.tables.units is None:
            return self
        other = Simulator(self.layout, self.timeline)
        other.tables = relaxed(other.tables)
        return other

    @cached_property
    def settlement_size(self) -> int:
        """About what settling one step costs, in arcs of a grid."""
        arcs = len(self.dispatch.tables.arcs) if self.dispatch else 0
        size = self.programme.bounds.shape[2] if self.programme else 0
        return arcs + size + size**2 // 50

    def step(
        self, t: int, state: Array, realisation: Array, requests: Array, settled: bool = True
    ) -> Array:
        """Advance `state` in place, and return the results. All have the shape (rows, episodes).

        Requests are in m3/s, or hm3 for a pond's target. Unless `settled`, the blocks and the grid
        are left out: that is quicker, and changes money, energy and round trips, but no state.
        """
        results = aligned_empty(self.layout.result_size, state.shape[1])
        realisation, requests = np.ascontiguousarray(realisation), np.ascontiguousarray(requests)
        tables, settlements = self.arrays if settled else (tuple(self.tables), None)
        _whole_step(tables, settlements, t, state, realisation, requests, results)
        return results


simulator_of = lru_cache(maxsize=16)(Simulator)

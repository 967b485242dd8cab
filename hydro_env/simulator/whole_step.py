"""The kernel's step and then the grid's settlement, for a caller that is itself compiled."""

from typing import Any

from hydro_env.arrays import Array, compiled_over
from hydro_env.simulator.kernel import simulate_step
from hydro_env.simulator.settlement import settle


@compiled_over(simulate_step, settle)
def whole_step(
    tables: Any, grid: Any, t: int, state: Array, inflows: Array, requests: Array, results: Array
) -> None:
    """`tables` is a plain tuple, and `grid` is that of `Codec.grid_tables`.

    Without a grid, the settlement is not even compiled.
    """
    before = state
    if grid is not None:
        before = state.copy()
    simulate_step(*tables, t, state, inflows, requests, results)  # type: ignore[call-arg]
    if grid is not None:
        settle(*grid, t, before, results)  # type: ignore[call-arg]

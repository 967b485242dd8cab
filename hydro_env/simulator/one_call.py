"""A step of a river with no grid, from the action to the next observation, in one compiled call.

Handing arrays to compiled code, and checking their types, takes longer than simulating a small
river. So those that last for a whole episode are handed over once, and kept on the compiled side.
The kernel is kept with them as a function pointer: numba would compile it again for a direct call.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

import numba
import numpy as np
from numba import types
from numba.experimental import structref

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.actions import to_requests
from hydro_env.simulator.blocks.programme import settle_blocks
from hydro_env.simulator.codec import encode
from hydro_env.simulator.kernel.scratch import scratch_space
from hydro_env.simulator.kernel.step import simulate_step
from hydro_env.simulator.step import Simulator

_entry_points: dict[Any, Any] = {}


@structref.register
class _HeldType(types.StructRef):
    pass


class _Held(structref.StructRefProxy):
    _numba_type_ = property(attrgetter("_type"))  # as numba's own, without a call into Python


structref.define_proxy(_Held, _HeldType, ["simulate", "arrays"])


@compiled
def _hold(simulate: Any, tables: Any) -> Any:
    return _Held(simulate, tables)


@lru_cache(maxsize=16)
def physics_of(simulator: Simulator) -> Any:
    """The kernel and the tables, on the compiled side."""
    tables = simulator.arrays[0]
    physics = _held(simulate_step, tables)
    if simulator.programme:
        return _held(_with_blocks, (*tables[:2], physics, tuple(simulator.programme)))
    return physics


def _held(simulate: Any, tables: tuple[Any, ...]) -> Any:
    kinds, rows = numba.typeof(tables), types.float64[:, ::1]
    kernel = types.FunctionType(types.none(*kinds, types.intp, *[rows] * 5))
    return _hold.compile((kernel, kinds))(simulate, tables)  # type: ignore[attr-defined]


@compiled
def _with_blocks(
    steps: Array,
    nodes: Array,
    river: Any,
    blocks: Any,
    t: int,
    state: Array,
    realisation: Array,
    requests: Array,
    results: Array,
    space: Array,
) -> None:
    """In the kernel's place. Its first two tables are there for `scratch_space`."""
    before = state.copy()
    river.simulate(*river.arrays, t, state, realisation, requests, results, space)
    settle_blocks(*blocks, t, before, realisation, results)  # type: ignore[call-arg]


@compiled
def hand_over(
    physics: Any,
    state: Array,
    realisations: Array,
    model_states: Array,
    scale: Array,
    clock: Array,
    units: Array,
    lowest: Array,
    lead: int,
) -> Any:
    """What the functions below take as `held`. It cannot be copied or pickled.

    `lead` is 1 if a step's inflow is seen before its action.
    """
    tables, requests = physics.arrays, np.empty((scale.shape[1], state.shape[1]))
    moving = (
        tables,
        state,
        realisations,
        scale,
        requests,
        scratch_space(tables[0], tables[1], state),
    )
    return _Held(physics.simulate, (moving, (model_states, clock, units, lowest, lead)))


@numba.njit(inline="always")
def _step(held: Any, t: int, actions: Array, results: Array, observations: Array) -> bool:
    """Advance the state, and fill the results and the observations, if the actions are finite."""
    tables, state, realisations, scale, requests, space = held.arrays[0]
    model_states, clock, units, lowest, lead = held.arrays[1]
    if not to_requests(scale, actions, requests):
        return False
    held.simulate(*tables, t, state, realisations[t + 1], requests, results, space)
    seen = min(t + 1 + lead, len(realisations) - 1)
    encode(clock[t + 1], state, realisations[seen], model_states[seen], units, lowest, observations)
    return True


@compiled
def step_batch(
    held: Any, t: int, actions: Array, sizes: tuple[int, int]
) -> tuple[bool, Array, Array]:
    """Whether the actions are finite; and if so, the step's results and observations.

    The arrays are made here, as numba aligns them for vector instructions and NumPy does not.
    """
    results = np.empty((sizes[0], len(actions)))
    observations = np.empty((sizes[1], len(actions)), np.float32)
    return _step(held, t, actions, results, observations), results, observations.T


@compiled
def _step_one(held: Any, t: int, action: Array, results: Array, observation: Array) -> bool:
    columns = np.expand_dims(results, 1), np.expand_dims(observation, 1)
    return _step(held, t, np.expand_dims(action, 0), columns[0], columns[1])


def stepping_one(held: Any, dtype: np.dtype[Any]) -> Callable[..., bool]:
    """A function of t, a flat action of this dtype, and flat results and observation to fill.

    It checks no type, and tells whether the action was finite.
    """
    key = id(held._type), dtype  # numba has one object for each type, and is slow to hash it
    if key not in _entry_points:
        action = types.Array(numba.from_dtype(dtype), 1, "A")
        kinds = held._type, types.intp, action, types.float64[::1], types.float32[::1]
        _entry_points[key] = _step_one.compile(kinds), kinds  # type: ignore[attr-defined]
    return partial(_entry_points[key][0], held)

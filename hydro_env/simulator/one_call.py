"""A step of a river with no grid, from the action to the next observation, in one compiled call.

Handing an array to compiled code takes longer than simulating a small river. So the arrays that
last for a whole episode are handed over once, and kept on the compiled side.
"""

from operator import attrgetter
from typing import Any

import numpy as np
from numba import types
from numba.experimental import structref

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.actions import to_requests
from hydro_env.simulator.codec import encode
from hydro_env.simulator.kernel import simulate_step


@structref.register
class _HeldType(types.StructRef):
    pass


class _Held(structref.StructRefProxy):
    _numba_type_ = property(attrgetter("_type"))  # as numba's own, without a call into Python


structref.define_proxy(_Held, _HeldType, ["tables", "episodes", "scale", "observing"])


@compiled
def hand_over(tables: Any, episodes: Any, scale: Array, observing: Any) -> Any:
    """What the functions below take as `held`. It cannot be copied or pickled.

    `episodes` are the state, the realisations and the process's states. `observing` are the clock,
    the units, the lowest entries, and 1 if a step's inflow is seen before its action.
    """
    return _Held(tables, episodes, scale, observing)


@compiled
def _step(held: Any, t: int, requests: Array, results: Array, observations: Array) -> None:
    """Advance the state, and fill the results and the observations (entries, episodes)."""
    (state, realisations, model_states), (clock, units, lowest, lead) = (
        held.episodes,
        held.observing,
    )
    simulate_step(*held.tables, t, state, realisations[t + 1], requests, results)  # type: ignore[call-arg]
    seen = min(t + 1 + lead, len(realisations) - 1)
    encode(clock[t + 1], state, realisations[seen], model_states[seen], units, lowest, observations)


@compiled
def step_batch(
    held: Any, t: int, actions: Array, sizes: tuple[int, int]
) -> tuple[bool, Array, Array]:
    """Whether the actions are finite; and if so, the step's results and observations.

    The arrays are made here, as numba aligns them for vector instructions and NumPy does not.
    """
    count, controls = actions.shape
    requests, results = np.empty((controls, count)), np.empty((sizes[0], count))
    observations = np.empty((sizes[1], count), np.float32)
    is_finite = to_requests(held.scale, actions, requests)
    if is_finite:
        _step(held, t, requests, results, observations)
    return is_finite, results, observations.T


@compiled
def step_one(held: Any, t: int, action: Array, results: Array, observation: Array) -> bool:
    """Fill the flat arrays of a lone episode. It moves only if the action is finite."""
    numbers = np.empty(len(action))
    for control in range(len(action)):
        numbers[control] = action[control]
    requests = numbers.reshape(-1, 1)
    if not to_requests(held.scale, numbers.reshape(1, -1), requests):
        return False
    _step(held, t, requests, results.reshape(-1, 1), observation.reshape(-1, 1))
    return True

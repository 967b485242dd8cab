"""One step's derivatives, by finite differences in one call of the simulator.

With p the worth of each entry of the next state, they are those of

    Q(s, a) = reward(s, a) + p @ next state(s, a)

Q has kinks at which the best action often lies, so an action gets a slope on each side. At its
least or largest value both are the inward one. A pump's is taken above the flow that stops its
turbine, where the reward jumps. A grid is settled once, and the moves are valued at its prices.
"""

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.actions import to_requests
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.kernel import simulate_step
from hydro_env.simulator.layout import REWARD
from hydro_env.simulator.tables import IDLE_SHARE

_STEP = 1e-5  # of an action, and of the unit of each entry of the state
_ABOVE_IDLE = _STEP + 2 * IDLE_SHARE


def lowest_actions(codec: Codec) -> Array:
    """Below these, a control asks for the same: a pump is off from 0 down."""
    least, typical, _ = codec.action_scale
    return np.where(typical > least, -1.0, 0.0)


class Slopes:
    """Working space for batches of `count` episodes, which lie along the last axis."""

    def __init__(self, codec: Codec, count: int) -> None:
        layout, controls = codec.layout, len(codec.controls)
        self._codec, self._tables, self._lowest = (
            codec,
            codec.simulator().tables,
            lowest_actions(codec),
        )
        self._units, self._dispatch = (
            codec.state_units,
            codec.simulator().dispatch,
        )
        columns = (1 + layout.state_size + 2 * controls) * count
        sizes = (layout.state_size, len(codec.case.inflows.shares), controls, controls)
        self._states, self._inflows, self._actions, self._requests = (
            np.empty((size, columns)) for size in sizes
        )
        self._results = np.empty((layout.result_size, columns))

    def at(
        self, step: int, states: Array, inflows: Array, actions: Array, worth: Array
    ) -> tuple[Array, Array, Array]:
        """The slopes of Q by the state, and by each action just below and just above it."""
        probes = self._states, self._inflows, self._actions
        moves = _probe(states, inflows, actions, self._units, self._lowest, *probes)
        to_requests(self._codec.action_scale, self._actions.T, self._requests)
        before = self._states.copy() if self._dispatch else self._states
        simulate_step(
            *self._tables, step, self._states, self._inflows, self._requests, self._results
        )
        if self._dispatch:
            self._dispatch.add_changes(step, before, self._results, states.shape[1])
        return _differences(
            self._results[REWARD], self._states, worth, moves, actions, self._lowest
        )


@compiled
def _probe(
    states: Array,
    inflows: Array,
    actions: Array,
    units: Array,
    lowest: Array,
    all_states: Array,
    all_inflows: Array,
    all_actions: Array,
) -> Array:
    """Fill blocks of episodes: as they are, with each state moved, and each action moved twice.

    Returns the states' moves, which lead away from the nearer end of a lake.
    """
    size, count = states.shape
    for source, target in ((states, all_states), (inflows, all_inflows), (actions, all_actions)):
        for row in range(len(source)):
            for first in range(0, target.shape[1], count):
                for i in range(count):
                    target[row, first + i] = source[row, i]
    moves = np.empty_like(states)
    for row in range(size):
        for i in range(count):
            moves[row, i] = _STEP * units[row] * (-1 if states[row, i] > 0.9 * units[row] else 1)
            all_states[row, (1 + row) * count + i] += moves[row, i]
    for control in range(len(actions)):
        first = (1 + size + 2 * control) * count
        for i in range(count):
            below, above = actions[control, i] - _STEP, actions[control, i] + _STEP
            if below < lowest[control] + _ABOVE_IDLE:
                below = lowest[control] + _ABOVE_IDLE
                above = below + _STEP
            elif above > 1:
                below, above = 1 - _STEP, 1.0
            all_actions[control, first + i], all_actions[control, first + count + i] = below, above
    return moves


@compiled
def _differences(
    rewards: Array, after: Array, worth: Array, moves: Array, actions: Array, lowest: Array
) -> tuple[Array, Array, Array]:
    size, count = moves.shape
    values = rewards.copy()
    for row in range(size):
        for first in range(0, len(values), count):
            for i in range(count):
                values[first + i] += worth[row, i] * (after[row, first + i] - after[row, i])
    by_state, below, above = np.empty_like(moves), np.empty_like(actions), np.empty_like(actions)
    for row in range(size):
        for i in range(count):
            by_state[row, i] = (values[(1 + row) * count + i] - values[i]) / moves[row, i]
    for control in range(len(actions)):
        first = (1 + size + 2 * control) * count
        for i in range(count):
            low, high, action = values[first + i], values[first + count + i], actions[control, i]
            if action - _STEP < lowest[control] + _ABOVE_IDLE or action + _STEP > 1:
                below[control, i] = above[control, i] = (high - low) / _STEP
            else:
                below[control, i] = (values[i] - low) / _STEP
                above[control, i] = (high - values[i]) / _STEP
    return by_state, below, above

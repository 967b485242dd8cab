"""The derivatives of one step, by finite differences in one call of the simulator.

    Q(s, a) = weight * reward(s, a) + worth @ next state(s, a)

Within a dead band of `encoding.py`, dQ/da is a mix of the slopes on the kink's two sides.
"""

from collections.abc import Callable

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.layout import REWARD
from hydro_env.simulator.tables import IDLE_SHARE

_STEP = 1e-5  # of a finite difference: in an action, and in the unit of an entry of the state
_ABOVE_IDLE = _STEP + 2 * IDLE_SHARE


def lowest_actions(codec: Codec) -> Array:
    """Below these, actions change nothing. A pump is off from 0 down."""
    least, typical, _ = codec.action_scale
    return np.where(typical > least, -1.0, 0.0)


def slopes_of_step(
    episodes: Episodes,
    step: int,
    states: Array,
    actions: Array,
    band_shares: Array,
    worth: Array,
    weights: Array | None = None,
    reward: Callable[[int, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """dQ/ds and dQ/da. All are (entries, episodes), and by default each reward has the weight 1.

    `reward` makes another reward than the case's of a step and its results.

    An action is moved both ways, as it often lies at a kink; at an end of its range, only inward. A
    pump is moved above the flow that stops its turbine, where the reward jumps. A grid without a
    cycle is settled once, and the moves are valued at its prices.
    """
    codec, simulator, count = episodes.codec, episodes.simulator, states.shape[1]
    lowest = lowest_actions(codec)
    moves, after, tried = _probes(states, actions, codec.state_units, lowest)
    dispatch = None if simulator.cycle or reward else simulator.dispatch
    before = after.copy() if dispatch else after
    realisation = _blocks(episodes.realisations[step + 1], tried.shape[1])
    requests = codec.requests(tried.T, tried.T.shape)
    results = simulator.step(step, after, realisation, requests, settled=not dispatch)
    if dispatch:
        dispatch.add_changes(step, before, realisation, results, count)
    rewards = reward(step, results) if reward else results[REWARD]
    rewards = rewards if weights is None else rewards * np.resize(weights, len(tried.T))
    return _differences(rewards, after, worth, moves, actions, lowest, band_shares)


@compiled
def _blocks(values: Array, columns: int) -> Array:
    """Copies of (entries, episodes), side by side."""
    copies = np.empty((len(values), columns))
    for row in range(len(values)):
        for first in range(0, columns, values.shape[1]):
            for i in range(values.shape[1]):
                copies[row, first + i] = values[row, i]
    return copies


@compiled
def _probes(states: Array, actions: Array, units: Array, lowest: Array) -> tuple[Array, ...]:
    """The states' moves, which lead away from a full lake; and blocks of states and of actions.

    The episodes come as they are, then with each state moved, and with each action moved twice.
    """
    size, count = states.shape
    columns = (1 + size + 2 * len(actions)) * count
    all_states, all_actions = _blocks(states, columns), _blocks(actions, columns)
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
    return moves, all_states, all_actions


@compiled
def _differences(
    rewards: Array,
    after: Array,
    worth: Array,
    moves: Array,
    actions: Array,
    lowest: Array,
    band_shares: Array,
) -> tuple[Array, Array]:
    size, count = moves.shape
    values = rewards.copy()
    for row in range(size):
        for first in range(0, len(values), count):
            for i in range(count):
                values[first + i] += worth[row, i] * (after[row, first + i] - after[row, i])
    by_state, by_action = np.empty_like(moves), np.empty_like(actions)
    for row in range(size):
        for i in range(count):
            by_state[row, i] = (values[(1 + row) * count + i] - values[i]) / moves[row, i]
    for control in range(len(actions)):
        first = (1 + size + 2 * control) * count
        for i in range(count):
            low, high, action = values[first + i], values[first + count + i], actions[control, i]
            if action - _STEP < lowest[control] + _ABOVE_IDLE or action + _STEP > 1:
                by_action[control, i] = (high - low) / _STEP
            else:
                below, above = (values[i] - low) / _STEP, (high - values[i]) / _STEP
                share = band_shares[control, i] if band_shares[control, i] >= 0 else 0.5
                by_action[control, i] = below + share * (above - below)
    return by_state, by_action

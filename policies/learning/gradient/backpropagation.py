"""The gradient of a batch's score by the network's weights, passed backwards through time.

With the action a = policy(s), and Q from `slopes.py`, the worth of the state before a step is

    p_t = dQ/ds + dQ/da * da/ds        for Q = reward + discount * p_t+1 @ next state

and the weights' gradient is the sum over the steps of discount^t * dQ/da * da/dweights.

Where the action stands still, the true gradient is zero, and nothing would ever lead out again. So
training follows a guide there. In a pause it is the mix of the slopes on its two sides, in the
proportion of the way through it. Beyond the action's range it is the inward slope. There, and where
the river cuts a request off, a weak pull leads back. The worth of a state is always the true one.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.envs.scaling import usual_reward
from hydro_env.simulator.actions import to_requests
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.layout import REWARD
from policies.learning.features import inputs_of_episodes
from policies.learning.gradient.slopes import Slopes, lowest_actions
from policies.learning.learner import Weights
from policies.learning.pauses import paused, stops_of

_PULL = 0.5  # of a control's mean slope, for each unit of output that does nothing


@dataclass
class Trace:
    """What a batch did. Arrays are (steps, entries, episodes)."""

    scores: Array
    layers: list[Array]  # the inputs and the hidden layers, each with a first entry of 1
    states: Array
    actions: Array  # before they are clipped
    pause_shares: Array
    cut_off_hm3: Array


def play(matrices: list[Array], scaling: Weights, episodes: Episodes) -> Trace:
    """The last of the `matrices` leads from the inputs straight to the outputs."""
    codec, steps, count = episodes.codec, episodes.steps, len(episodes.members)
    size, controls, kind = codec.layout.state_size, len(codec.controls), matrices[0].dtype
    means, factors = scaling["means"][:, None], scaling["factors"][:, None]
    layers = [np.empty((steps, matrix.shape[1], count), kind) for matrix in matrices[:-1]]
    for layer in layers:
        layer[:, 0] = 1
    layers[0][:, 1 + size :] = (inputs_of_episodes(episodes) - means[size:]) * factors[size:]
    arrays = (np.empty((steps, rows, count)) for rows in (size, controls, controls, controls))
    trace, requests = Trace(np.zeros(count), layers, *arrays), np.empty((controls, count))
    stops, cut_off = stops_of(codec, episodes.timeline), codec.layout.blocks["adjustment_hm3"]
    for step in range(steps):
        trace.states[step] = episodes.state
        layers[0][step, 1 : 1 + size] = (episodes.state - means[:size]) * factors[:size]
        for matrix, inputs, outputs in zip(matrices, layers, layers[1:], strict=False):
            np.maximum(matrix @ inputs[step], 0, out=outputs[step, 1:])
        last = matrices[-2] @ layers[-1][step] + matrices[-1] @ layers[0][step]
        trace.actions[step], trace.pause_shares[step] = paused(last, stops[step])
        to_requests(codec.action_scale, trace.actions[step].T, requests)
        results = episodes.advance(requests)
        trace.scores += codec.case.discount**step * results[REWARD]
        trace.cut_off_hm3[step] = results[cut_off]
    return trace


def gradient(
    matrices: list[Array],
    scaling: Weights,
    episodes: Episodes,
    weights: Array,
    guided: bool = True,
) -> tuple[float, list[Array]]:
    """The weighted score of fresh episodes, and its gradient: with `guided`, the training one."""
    codec, trace = episodes.codec, play(matrices, scaling, episodes)
    lowest = lowest_actions(codec)[:, None]
    beyond = trace.actions - np.clip(trace.actions, lowest, 1)
    moves = (beyond == 0) & (trace.pause_shares < 0)
    gates = [layer[:, 1:] > 0 for layer in trace.layers[1:]]
    guide = _backwards(matrices, scaling, episodes, trace, moves, gates)
    if guided:
        usual, slopes = usual_reward(codec), np.abs(guide).mean((0, 2))[:, None]
        slopes[slopes < 1e-6 * usual] = usual  # a control that is cut off in every step has none
        guide -= _PULL * slopes * (beyond + _unmet(episodes, trace))
    else:
        guide *= moves
    guide *= weights * (codec.case.discount ** np.arange(episodes.steps))[:, None, None]
    return float(trace.scores @ weights), _by_weights(matrices, trace.layers, gates, guide)


def _backwards(
    matrices: list[Array],
    scaling: Weights,
    episodes: Episodes,
    trace: Trace,
    moves: Array,
    gates: list[Array],
) -> Array:
    """dQ/da (steps, controls, episodes), or its guide in a pause."""
    codec, size = episodes.codec, trace.states.shape[1]
    slopes, worth = Slopes(codec, len(trace.scores)), np.zeros(trace.states.shape[1:])
    actions = np.clip(trace.actions, lowest_actions(codec)[:, None], 1)
    first, straight = (
        (matrix[:, 1 : 1 + size] * scaling["factors"][:size]).T.astype(matrix.dtype)
        for matrix in (matrices[0], matrices[-1])
    )
    later = [matrix[:, 1:].T.copy() for matrix in matrices[1:-1]]
    guide = np.empty_like(actions)
    for step in reversed(range(episodes.steps)):
        inflows = episodes.realisations[step + 1]
        by_state, below, above = slopes.at(step, trace.states[step], inflows, actions[step], worth)
        _mix(below, above, trace.pause_shares[step], guide[step])
        by_output = back = (guide[step] * moves[step]).astype(first.dtype)
        for matrix, gate in zip(later[::-1], gates[::-1], strict=True):
            back = (matrix @ back) * gate[step]
        worth = codec.case.discount * (by_state + first @ back + straight @ by_output)
    return guide


@compiled
def _mix(below: Array, above: Array, shares: Array, slopes: Array) -> None:
    for control, i in np.ndindex(slopes.shape):
        share = shares[control, i] if shares[control, i] >= 0 else 0.5
        slopes[control, i] = below[control, i] + share * (above[control, i] - below[control, i])


def _unmet(episodes: Episodes, trace: Trace) -> Array:
    """About how far each action lies beyond what the river could deliver, from -1 to 1."""
    codec, to_hm3 = episodes.codec, episodes.codec.simulator().tables.steps["hm3_per_m3s"].mean()
    least, typical, most = codec.action_scale
    is_target = np.array([name in codec.layout.target_outlets for name in codec.controls])
    unit = np.where(typical > least, typical - least, most) * np.where(is_target, -1, to_hm3)
    return np.clip(-trace.cut_off_hm3 / np.where(unit == 0, np.inf, unit)[:, None], -1, 1)


def _by_weights(
    matrices: list[Array], layers: list[Array], gates: list[Array], by_output: Array
) -> list[Array]:
    """Ordinary backpropagation through the network, summed over all steps and episodes."""
    back = by_output.astype(matrices[0].dtype)
    found = [(back @ layers[0].mT).sum(0), (back @ layers[-1].mT).sum(0)]
    for matrix, gate, inputs in zip(matrices[-2:0:-1], gates[::-1], layers[-2::-1], strict=True):
        back = matrix[:, 1:].T @ back
        back *= gate
        found.append((back @ inputs.mT).sum(0))
    return found[::-1]

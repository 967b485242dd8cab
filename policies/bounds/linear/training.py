"""Training the linear penalty on the bound itself (after Desai, Farias and Moallemi 2012).

An episode's bound is convex in its prices, and its slope is the guide's state less the oracle's:

    d bound / d prices_t = discount^t (guide_t - state_t)

So each iteration solves a few fitting episodes, and moves the network down that slope. Floods are
drawn more often than their share, and weighted back. No training can make the bound invalid.
"""

import math

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.launcher import Launcher
from policies.bounds.linear.network import Surprises, first_layers
from policies.bounds.linear.penalty import LinearPenalty, Weights
from policies.core.fitting import Report
from policies.core.sampling import WetYears
from policies.values.network import Descent
from policies.values.wetness import least_squares

BATCH, _BATCHES_AT_ONCE, _DRAWS = 8, 8, 12
_LEARNING_RATE, _AT_ITERATIONS, _HIGHEST_RATE = 5e-3, 1000, 0.04  # shorter runs take longer steps
_PROBES, _LEAST_UNIT = 8, 0.2  # episodes that give the prices' units, and a share of the largest
_LEVEL_BATCHES = 24


def train(penalty: LinearPenalty, episodes: int, seed: int, report: Report) -> None:
    """Set the penalty's weights, by solving about so many episodes."""
    launcher, random = Launcher(penalty.codec.case), np.random.default_rng(seed)
    pool, iterations = (
        WetYears(penalty.process, seed, max(2 * episodes, 2000)),
        math.ceil(episodes / BATCH),
    )
    probes = launcher.launch(keys := pool.sample(_PROBES, random)[0])[0]
    units = _price_units(penalty, probes.realisations[1:])
    layers = first_layers(penalty.see(probes, keys, 2).inputs.shape[-1], len(units), random)
    rate = min(_LEARNING_RATE * (_AT_ITERATIONS / iterations) ** 0.6, _HIGHEST_RATE)
    descent, count = Descent(layers, iterations, rate), _DRAWS * min(penalty.process.sites, 4)
    for done in range(iterations):
        if done % _BATCHES_AT_ONCE == 0:  # the guide is much faster in a large batch
            samples = [pool.sample(BATCH, random) for _ in range(_BATCHES_AT_ONCE)]
            keys, weights = (np.concatenate(part) for part in zip(*samples, strict=True))
            group = launcher.launch(keys)[0]
            seen = penalty.see(group, keys, count)
        own = slice(done % _BATCHES_AT_ONCE * BATCH, (done % _BATCHES_AT_ONCE + 1) * BATCH)
        surprises = Surprises(layers, seen.inputs[own], seen.signs)
        inflows, prices = (
            group.realisations[1:, :, own].transpose(2, 0, 1),
            surprises.outputs * units,
        )
        states = np.array(list(map(penalty.programme.rough_states, inflows, prices)))
        ahead = states - seen.guide.states[..., own].transpose(2, 0, 1)
        descent.step(
            surprises.gradient(ahead * units * np.outer(weights[own], penalty.discounts)[..., None])
        )
        report((done + 1) / iterations)
    batches = min(iterations, _LEVEL_BATCHES)
    samples = [pool.sample(BATCH * _BATCHES_AT_ONCE, random) for _ in range(batches)]
    penalty.weights = Weights(layers, units, _level(penalty, layers, launcher, samples, count))


def _price_units(penalty: LinearPenalty, flows: Array) -> Array:
    """How much the oracle's water values differ between episodes, for each entry of the state."""
    values = [penalty.programme.water_values(inflows) for inflows in flows.transpose(2, 0, 1)]
    hm3 = np.ones(penalty.codec.layout.state_size)
    hm3[list(penalty.codec.layout.last_flow.values())] = (
        penalty.codec.simulator().tables.steps["hm3_per_m3s"].mean()
    )
    spreads = np.abs(values - np.median(values, 0)).mean((0, 1)) / hm3
    return np.asarray(np.maximum(spreads, _LEAST_UNIT * spreads.max()) * hm3)


def _level(
    penalty: LinearPenalty,
    layers: list[Array],
    launcher: Launcher,
    samples: list[tuple[Array, Array]],
    count: int,
) -> Array:
    """The weights on the features with which their sum best explains the guide's score."""
    sums, scores = [], []
    for keys, _ in samples:
        seen = penalty.see(launcher.launch(keys)[0], keys, count)
        sums += [penalty.discounts @ Surprises(layers, x, seen.signs).features for x in seen.inputs]
        scores.append(seen.guide.scores)
    weights = np.concatenate([own for _, own in samples])
    return least_squares(np.transpose(sums), np.concatenate(scores)[None], weights)[0, 1:]

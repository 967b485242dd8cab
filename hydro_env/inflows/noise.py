"""Random numbers that depend on an episode's key alone, whatever the batch around it.

Each key starts its own SplitMix64 stream (Steele, Lea and Flood 2014). Seeding costs nothing, where
a NumPy generator for each of 1,024 episodes would cost more than simulating them.
"""

from collections.abc import Iterable

import numpy as np

from hydro_env.arrays import Array, compiled

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@compiled
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def keys_of(seeds: Iterable[int]) -> Array:
    """The keys of the episodes that these seeds start."""
    return np.array([int(seed) % 2**64 for seed in seeds], dtype=np.uint64)


def fitting_keys(seed: int, count: int) -> Array:
    """Keys for fitting and tuning. They lie above 2**63, so no scored episode shares one."""
    return np.random.default_rng(seed).integers(2**63, 2**64, count, dtype=np.uint64)


@compiled
def next_keys(keys: Array) -> Array:
    """The keys of the episodes that follow when no new seed is given."""
    following = np.empty_like(keys)
    for i in range(len(keys)):
        following[i] = _mix(~keys[i] + _GAMMA)
    return following


@compiled
def normals(keys: Array, count: int) -> Array:
    """Standard normal draws of shape (count, keys), by Marsaglia's polar method."""
    draws = np.empty((count + count % 2, len(keys)))
    for i in range(len(keys)):
        state = _mix(keys[i] + _GAMMA)
        row = 0
        while row < count:
            u = (_mix(state + _GAMMA) >> np.uint64(11)) * 2.0**-52 - 1
            state += _GAMMA + _GAMMA
            v = (_mix(state) >> np.uint64(11)) * 2.0**-52 - 1
            radius = u * u + v * v
            if 0 < radius < 1:
                factor = np.sqrt(-2 * np.log(radius) / radius)
                draws[row, i], draws[row + 1, i] = u * factor, v * factor
                row += 2
    return draws[:count]

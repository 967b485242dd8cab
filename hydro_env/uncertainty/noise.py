"""Random numbers that depend on an episode's key alone, whatever the batch around it.

Each key starts its own SplitMix64 stream (Steele, Lea and Flood 2014). Seeding costs nothing, where
a NumPy generator for each of 1,024 episodes would cost more than simulating them.
"""

import math
from collections.abc import Iterable

import numpy as np

from hydro_env.arrays import Array, compiled
from hydro_env.memory import check_memory

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_TAIL = 3.6541528853610088  # where the tail begins if 256 layers are to fill the curve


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
    check_memory(count, f"{count:,} fitting episodes")
    return np.random.default_rng(seed).integers(2**63, 2**64, count, dtype=np.uint64)


@compiled
def next_keys(keys: Array) -> Array:
    """The keys of the episodes that follow when no new seed is given."""
    following = np.empty_like(keys)
    for i in range(len(keys)):
        following[i] = _mix(~keys[i] + _GAMMA)
    return following


def _ziggurat() -> Array:
    """The right edges of 256 layers of equal area under the normal curve, from the bottom up."""
    area = _TAIL * math.exp(-(_TAIL**2) / 2) + math.sqrt(math.pi / 2) * math.erfc(_TAIL / 2**0.5)
    edges = [area / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < 256:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat()


@compiled
def _uniform(bits: np.uint64) -> float:
    """Strictly between 0 and 1. The upper bits become the fraction of a number from 1 to 2."""
    from_one = np.uint64((bits >> np.uint64(12)) | _BITS_OF_ONE).view(np.float64)
    return float(from_one - 1 + 2.0**-53)


@compiled
def _beyond_core(bits: np.uint64) -> float:
    """Finish one of the few draws that fall outside their layer's core."""
    while True:
        layer = np.int64(bits & np.uint64(255))
        x = (2 * _uniform(bits) - 1) * _EDGES[layer]
        if abs(x) < _EDGES[layer + 1]:
            return float(x)
        bits = _mix(bits + _GAMMA)
        while layer == 0:
            excess, bits = -np.log(_uniform(bits)) / _TAIL, _mix(bits + _GAMMA)
            if -2 * np.log(_uniform(bits)) > excess**2:
                return math.copysign(_TAIL + excess, x)
            bits = _mix(bits + _GAMMA)
        low, high = np.exp(-(_EDGES[layer] ** 2) / 2), np.exp(-(_EDGES[layer + 1] ** 2) / 2)
        if low + _uniform(bits) * (high - low) < np.exp(-(x**2) / 2):
            return float(x)
        bits = _mix(bits + _GAMMA)


@compiled
def normals(keys: Array, count: int) -> Array:
    """Standard normal draws of shape (count, keys), by Marsaglia and Tsang's ziggurat."""
    draws, states, bits = np.empty((count, len(keys))), np.empty_like(keys), np.empty_like(keys)
    for i in range(len(keys)):
        states[i] = _mix(keys[i] + _GAMMA)
    for row in draws:
        for i in range(len(keys)):  # a loop of its own, which vectorises
            states[i] += _GAMMA
            bits[i] = mixed = _mix(states[i])
            row[i] = 2 * _uniform(mixed) - 1
        for i in range(len(keys)):
            layer = bits[i] & np.uint64(255)
            row[i] = x = row[i] * _EDGES[layer]
            if abs(x) >= _EDGES[layer + np.uint64(1)]:
                row[i] = _beyond_core(bits[i])
    return draws

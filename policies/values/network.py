"""Adam in the eigenbasis of a matrix's gradients: SOAP (Vyas and others 2024).

For the gradient G of a matrix of weights, U and V are the eigenvectors of the running means of
G G' and G' G. Adam's step is taken for U' G V, and turned back. So inputs that are nearly the
same, such as an inflow's lags, get steps along their sum and their difference, each at its scale.
"""

import math

import numpy as np

from hydro_env.arrays import Array

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_PER_BASIS = 10
_WARM_UP = 0.02  # the share of training in which the learning rate rises
_LONGEST = 3.0  # of a gradient, in usual lengths


class Descent:
    """Moves matrices in place. The learning rate rises quickly, then falls along a cosine."""

    def __init__(self, matrices: list[Array], iterations: int, learning_rate: float) -> None:
        self._matrices, self._iterations, self._highest = matrices, iterations, learning_rate
        self._optimisers = [Soap(matrix.shape) for matrix in matrices]
        self._usual, self._done = math.inf, 0

    def step(self, slopes: list[Array]) -> None:
        """Go the way of these slopes. Unusually long ones are shortened."""
        self._done += 1
        share = (self._done - 0.5) / self._iterations
        rate = self._highest * min(share / _WARM_UP, (1 + math.cos(math.pi * share)) / 2)
        length = math.hypot(*(np.linalg.norm(slope.astype(float)) for slope in slopes))
        if 0 < length < math.inf:  # a rule that swings from step to step can overflow
            kept = min(length, _LONGEST * self._usual)
            self._usual = kept if math.isinf(self._usual) else 0.95 * self._usual + 0.05 * kept
            for matrix, optimiser, slope in zip(
                self._matrices, self._optimisers, slopes, strict=True
            ):
                matrix += rate * optimiser.direction(slope * (kept / length))


class Soap:
    """The optimiser of one matrix."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._mean, self._square, self._count = np.zeros(shape), np.zeros(shape), 0
        self._moments = [np.zeros((size, size)) for size in shape]

    def direction(self, gradient: Array) -> Array:
        """The step for a learning rate of 1."""
        gradient = gradient.astype(float)
        for moment, side in zip(self._moments, (gradient, gradient.T), strict=True):
            moment += (1 - _MEMORY) * (side @ side.T - moment)
        if self._count < _STEPS_PER_BASIS or self._count % _STEPS_PER_BASIS == 0:
            self._bases = [np.linalg.eigh(moment)[1] for moment in self._moments]
        (left, right), self._count = self._bases, self._count + 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * ((left.T @ gradient @ right) ** 2 - self._square)
        mean = left.T @ self._mean @ right / (1 - _MOMENTUM**self._count)
        spread = np.sqrt(self._square / (1 - _MEMORY**self._count))
        steps = mean / (spread + 1e-6 * spread.max() + 1e-300)
        return np.asarray(left @ np.clip(steps, -1, 1) @ right.T)

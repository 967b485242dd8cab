"""Adam in the eigenbasis of a matrix's gradients: SOAP (Vyas and others 2024).

For the gradient G of a matrix of weights, U and V are the eigenvectors of the running means of
G G' and G' G. Adam's step is taken for U' G V, and turned back. Inputs such as an inflow's lags
are nearly the same, and plain Adam is slow to learn their differences.
"""

import numpy as np

from hydro_env.arrays import Array

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_PER_BASIS = 10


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

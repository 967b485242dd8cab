"""A network's arithmetic: its layers, backpropagation through them, and the optimiser.

A layer is a matrix whose first column is the bias. Samples lie along the last axis.

The optimiser is SOAP (Vyas and others 2024): Adam in the eigenbasis of a matrix's gradients.
For the gradient G of a matrix of weights, U and V are the eigenvectors of the running means of
G G' and G' G. Adam's step is taken for U' G V, and turned back. So inputs that are nearly the
same, such as an inflow's lags, get steps along their sum and their difference, each at its scale.
"""

import copy
import math

import numpy as np

from hydro_env.arrays import Array, compiled

_MOMENTUM, _MEMORY = 0.9, 0.99
_STEPS_PER_BASIS = 10
_WARM_UP = 0.02  # the share of training in which the learning rate rises
_LONGEST = 3.0  # of a gradient, in usual lengths
_AFTER_A_FALL = 0.6  # the share of the learning rate that is left


@compiled
def dense(weights: Array, inputs: Array) -> Array:
    """The first column is the bias. BLAS would round differently for each size of batch."""
    outputs = np.empty((len(weights), inputs.shape[1]))
    for j in range(len(weights)):
        outputs[j] = weights[j, 0]
        for k in range(len(inputs)):
            weight = weights[j, k + 1]
            for i in range(inputs.shape[1]):
                outputs[j, i] += weight * inputs[k, i]
    return outputs


def backpropagate(
    matrices: list[Array], inputs: list[Array], gates: list[Array], by_output: Array
) -> list[Array]:
    """The slope by each of some layers, from that by the last one's sums.

    Arrays are (groups, entries, samples), and the slopes are summed over both. `inputs` are each
    layer's, with a first entry of 1, and `gates` the slopes of the activations between the layers.
    """
    back, found = by_output, [(by_output @ inputs[-1].mT).sum(0)]
    for matrix, gate, own in zip(matrices[:0:-1], gates[::-1], inputs[-2::-1], strict=True):
        back = matrix[:, 1:].T @ back
        back *= gate
        found.append((back @ own.mT).sum(0))
    return found[::-1]


class Descent:
    """Moves matrices in place. The learning rate rises quickly, then falls along a cosine."""

    def __init__(self, matrices: list[Array], iterations: int, learning_rate: float) -> None:
        self._matrices, self._iterations, self._highest = matrices, iterations, learning_rate
        self._soaps = [_Soap(matrix.shape) for matrix in matrices]
        self._usual, self._done = math.inf, 0

    def remember(self) -> None:
        """Keep the matrices and the optimiser as they are now, to `go_back` to."""
        self._kept = copy.deepcopy((self._matrices, self._soaps, self._usual))

    def go_back(self) -> None:
        """Go on from what was remembered, with shorter steps."""
        matrices, self._soaps, self._usual = copy.deepcopy(self._kept)
        for matrix, kept in zip(self._matrices, matrices, strict=True):
            matrix[:] = kept
        self._highest *= _AFTER_A_FALL

    def step(self, slopes: list[Array]) -> None:
        """Go the way of these slopes. Unusually long ones are shortened."""
        self._done += 1
        share = (self._done - 0.5) / self._iterations
        rate = self._highest * min(share / _WARM_UP, (1 + math.cos(math.pi * share)) / 2)
        length = math.hypot(*(np.linalg.norm(slope.astype(float)) for slope in slopes))
        if 0 < length < math.inf:  # a rule that swings from step to step can overflow
            kept = min(length, _LONGEST * self._usual)
            self._usual = kept if math.isinf(self._usual) else 0.95 * self._usual + 0.05 * kept
            for matrix, soap, slope in zip(self._matrices, self._soaps, slopes, strict=True):
                matrix += rate * soap.direction(slope * (kept / length))


class _Soap:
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

"""A small network, of which only the surprise is used: its value less its mean over draws.

Inputs are (..., steps, outcomes, entries), with the real outcome first. The signs (steps, outcomes)
sum values to their surprise. A layer's first row is its bias.
"""

import itertools

import numpy as np
from scipy.special import expit

from hydro_env.arrays import Array

_HIDDEN = (64, 64)


def first_layers(inputs: int, outputs: int, random: np.random.Generator) -> list[Array]:
    """The last one is zero, so training starts from perfect information. It needs no bias."""
    sizes = itertools.pairwise([inputs, *_HIDDEN])
    hidden = [random.uniform(-1, 1, (1 + before, after)) / before**0.5 for before, after in sizes]
    return [layer.astype(np.float32) for layer in (*hidden, np.zeros((_HIDDEN[-1], outputs)))]


class Surprises:
    """One pass forward: the surprises in the last hidden layer, `features`, and in the outputs."""

    def __init__(self, layers: list[Array], inputs: Array, signs: Array) -> None:
        self._layers, self._signs = layers, signs.astype(np.float32)
        self._values, self._gates = [inputs.reshape(-1, inputs.shape[-1])], []
        for layer in layers[:-1]:
            sums = self._values[-1] @ layer[1:] + layer[0]
            self._gates.append(expit(sums))
            self._values.append(sums * self._gates[-1])
        self.features = (signs[:, None] @ self._values[-1].reshape(*inputs.shape[:-1], -1))[
            ..., 0, :
        ]
        self.outputs = self.features @ layers[-1]

    def gradient(self, by_output: Array) -> list[Array]:
        """For each layer, the slope of `sum(by_output * outputs)`."""
        flat = by_output.reshape(-1, by_output.shape[-1])
        found = [self.features.reshape(len(flat), -1).T @ flat]
        by_feature = (by_output @ self._layers[-1].T).astype(np.float32)
        back = (self._signs[..., None] * by_feature[..., None, :]).reshape(self._values[-1].shape)
        for index in reversed(range(len(self._gates))):
            gate = self._gates[index]
            back *= gate + self._values[index + 1] * (1 - gate)
            found.append(np.vstack([back.sum(0), self._values[index].T @ back]))
            if index:
                back = back @ self._layers[index][1:].T
        return found[::-1]

"""The penalty on each hedged variable, and how it changes from one iteration to the next."""

import numpy as np

from hydro_env.arrays import Array

_EPOCH, _LARGEST_STEP, _LARGEST_DRIFT = 3, 4.0, 1e4


class Penalties:
    """The paper's: all alike, and multiplied by `growth` after each iteration."""

    relaxation = 1.0

    def __init__(self, first: Array, growth: float) -> None:
        self.values, self._first, self._growth = first, first, growth

    def update(self, prices: Array, consensus: Array) -> None:
        self.values = self.values * self._growth

    @property
    def factor(self) -> float:
        """How far the typical penalty has come from the first."""
        used = self._first > 0
        return float(np.median(self.values[used] / self._first[used])) if used.any() else 1.0


class Adaptive(Penalties):
    """Each lake, or other kind of variable, has a penalty of its own.

    It moves halfway, on a log scale, to the ratio of how far that kind's prices and consensus have
    lately travelled. This is the primal weight of PDLP (Applegate and others 2021), taken by kind.
    """

    relaxation = 1.3

    def __init__(self, first: Array, kinds: Array, odds: Array, start: tuple[Array, Array]) -> None:
        super().__init__(first, 1.0)
        self._kinds, self._odds, self._count = kinds, odds, 0
        self._earlier = start  # the prices and the consensus

    def update(self, prices: Array, consensus: Array) -> None:
        self._count += 1
        if self._count % _EPOCH:
            return
        # The squared distances travelled since the last change, in the penalties' own norm.
        dual = (prices - self._earlier[0]) ** 2 / np.where(self.values > 0, self.values, 1)
        primal = (consensus - self._earlier[1]) ** 2 * self.values
        dual, primal = (
            np.bincount(self._kinds, self._odds @ part) + 1e-100 for part in (dual, primal)
        )
        # A kind that has hardly moved follows the others.
        overall, floor = np.sqrt(dual.sum() / primal.sum()), 1e-3 * (dual + primal).mean()
        ratios = ((dual + floor * overall) / (primal + floor / overall)) ** 0.25
        moved = self.values * np.clip(ratios, 1 / _LARGEST_STEP, _LARGEST_STEP)[self._kinds]
        self.values = np.clip(moved, self._first / _LARGEST_DRIFT, self._first * _LARGEST_DRIFT)
        self._earlier = prices, consensus

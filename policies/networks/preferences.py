"""Training one network for many objectives, by giving it their weights as further inputs.

Each episode draws its own share p_k of each objective, and is rewarded with sum_k p_k * reward_k.
For fixed shares those inputs are constants. They then join the first layers' biases, and leave an
ordinary network.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.envs.objectives import is_money, summed_columns
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Trace
from policies.core.weights import LEAST_SHARE, Weights


def share_inputs(shares: Array) -> Array:
    """For shares (objectives, ...): from -1 at the least, to 1 at the largest, by logarithms."""
    return np.asarray(1 - 2 * np.log(shares / shares.max(0)) / np.log(LEAST_SHARE))


class Objectives:
    """Each objective's reward in a step. It is a weighted sum of columns that add up by steps."""

    def __init__(self, codec: Codec, directions: Sequence[Weights]) -> None:
        layout, steps = codec.layout, codec.simulator().tables.steps
        columns, self._firm_mwh = summed_columns(layout), steps["firm_mwh"]
        self._energy_rows, self.discount = columns["energy_mwh"].rows(layout), codec.case.discount
        self._money, self._physical = np.zeros((2, len(directions), layout.result_size))
        self._contract = np.zeros((len(directions), 1))  # its shortfall has no row of its own
        for index, direction in enumerate(directions):
            for column, weight in direction.items():
                if column in columns:
                    matrix = self._money if is_money(column) else self._physical
                    matrix[index, columns[column].rows(layout)] += weight
                else:
                    self._contract[index] = weight

    def __len__(self) -> int:
        return len(self._money)

    def rewards(self, step: int, results: Array) -> Array:
        """Of shape (objectives, episodes). Training discounts them, which only money should be."""
        growth = self.discount**-step
        rewards: Array = (self._money + growth * self._physical) @ results
        if self._contract.any():
            short_mwh = np.maximum(self._firm_mwh[step] - results[self._energy_rows].sum(0), 0)
            rewards += growth * self._contract * short_mwh
        return rewards

    def draw(self, count: int, random: np.random.Generator) -> "Preferences":
        shares = LEAST_SHARE ** random.random((len(self), count))
        return Preferences(self, shares / shares.sum(0))


class Preferences(NamedTuple):
    """What each episode of a batch wants: its `shares` (objectives, episodes)."""

    objectives: Objectives
    shares: Array

    def reward(self, step: int, results: Array) -> Array:
        """For results of the batch, or of several copies of it side by side."""
        rewards = self.objectives.rewards(step, results)
        by_copy = rewards.reshape(len(rewards), -1, self.shares.shape[1])
        return np.asarray(np.einsum("kce,ke->ce", by_copy, self.shares).ravel())

    def scores(self, trace: Trace) -> Array:
        rewards = [self.reward(step, results) for step, results in enumerate(trace.results)]
        return np.asarray(self.objectives.discount ** np.arange(len(rewards)) @ rewards)

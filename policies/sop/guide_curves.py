"""Guide curves: the stored energy below which water is worth more than a given price.

All lakes are taken as one reservoir of energy (Arvanitidis and Rosing 1970), and the inflows as a
Markov chain of classes by the energy that they bring. In a step, the plants' first g_1 displace the
dearest source at the price p_1, those up to g_2 the next one, and so on. With w as the worth of
what is left after the step, and x as what is there before it with the step's inflow, the worth of
one more unit is

    m(x) = min over j of  max(p_(j+1), w(x - g_j)),     w = discount * the mean of the next step's m

A price's guide curve is the energy at which w falls to that price.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hydro_env.arrays import Array

POINTS = np.linspace(0, 1, 257)  # the stored energies, as shares of what can be stored
_CLASS_EDGES = ndtr(np.linspace(-2.3, 2.3, 14))


@dataclass(frozen=True)
class InflowChain:
    """Classes from dry to wet, by what is seen at each step's decision."""

    seen: Array  # (steps, classes): each one's mean
    coming: Array  # (steps, classes): the mean of the step's own inflow
    transitions: Array  # (steps - 1, classes, next classes)

    @classmethod
    def of(cls, seen: Array, coming: Array) -> "InflowChain":
        """From sampled episodes (steps, episodes)."""
        size, count = len(_CLASS_EDGES) + 1, seen.shape[1]
        ranks = np.argsort(np.argsort(seen, kind="stable"))
        classes = np.searchsorted(_CLASS_EDGES, (ranks + 0.5) / count)
        members = np.bincount(classes[0])

        def means(values: Array) -> Array:
            return np.array(list(map(np.bincount, classes, values))) / members

        moves = [
            np.bincount(pairs, minlength=size**2) for pairs in size * classes[:-1] + classes[1:]
        ]
        return cls(
            means(seen), means(coming), np.reshape(moves, (-1, size, size)) / members[:, None]
        )


def guide_curves(
    inflows: InflowChain, prices: Array, made: Array, final_worth: Array, discount: float
) -> Array:
    """For each price, the energy to keep after the step: (steps, classes, prices).

    Energies are shares of what can be stored.

    Args:
        prices: (steps, sources), from the dearest on.
        made: (steps, 1 + sources): the g_j, from zero on.
        final_worth: That of the energy left at the end, at `POINTS`.
    """
    curves = np.empty((*inflows.coming.shape, prices.shape[1]))
    worth = np.tile(final_worth, (inflows.coming.shape[1], 1))
    for step in reversed(range(len(prices))):
        is_dearer = worth[:, None] > prices[step, :, None] * (1 + 1e-9)
        curves[step] = is_dearer.mean(2)
        if step:
            there = np.maximum(POINTS + inflows.coming[step, :, None], 0)
            left = there[:, None] - made[step, :, None]
            kept = [np.interp(x, POINTS, w, np.inf, 0) for x, w in zip(left, worth, strict=True)]
            marginal = np.maximum(np.r_[prices[step], 0][:, None], kept).min(1)
            worth = discount * inflows.transitions[step - 1] @ marginal
    return curves

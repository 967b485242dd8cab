"""An objective that weighs expected production against the risk of damage.

Damage is what floods, shortages and broken limits cost over the whole plan; production is the rest
of the score. The plan maximises

    2 (weight E[production] - (1 - weight) risk),
    risk = the least, over a threshold, of   threshold + E[max(damage - threshold, 0)] / tail

which is Rockafellar and Uryasev's form of CVaR. A weight of one half and a tail of 1, the mean,
give the case's own score. A tail of 0 allows no excess over the threshold: the worst case.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.multi_period import MultiPeriod
from policies.solvers.highs import matrix_of

# Damage that cost nothing at all would be left undetermined, and its bound would mean nothing.
_LEAST_WEIGHT = 1e-4


def add_risk(periods: MultiPeriod, tail: float, weight: float) -> Array:
    """Change a programme's objective, and return the coefficients of the risk in its variables.

    Unless the risk is the mean, this adds a column for the threshold, one for each leaf's excess
    and a row for each leaf.
    """
    if (tail, weight) == (1, 0.5):  # the case's own score, which the programme has already
        risk, weights = np.zeros(periods.width), periods.probabilities * periods.discounts
        risk[periods.columns] = periods.model.damage * weights[:, None]
        return risk
    program, damages = periods.program, leaf_damages(periods)
    odds = periods.probabilities[periods.leaves]
    risk = odds @ damages
    penalty = np.zeros(periods.width)  # hard limits stay hard, whatever the weight and the tail
    penalty[periods.columns] = np.outer(
        periods.probabilities * periods.discounts, periods.model.penalty
    )
    production = program.reward + risk + penalty
    if tail < 1:
        money, leaves = float(damages.max()) or 1.0, len(odds)
        upper = np.r_[np.inf, np.full(leaves, np.inf if tail else 0.0)]
        program = program.with_columns(np.zeros(leaves + 1), np.zeros(leaves + 1), upper)
        # For each leaf: damage - threshold - excess <= 0, in units of the highest price of damage.
        rows = sparse.hstack([damages / money, -np.ones((leaves, 1)), -sparse.eye_array(leaves)])
        program = program.with_rows(rows, -np.inf, 0.0)
        risk = money * np.r_[np.zeros(periods.width), 1, odds / (tail or 1)]
        production, penalty = (np.pad(part, (0, leaves + 1)) for part in (production, penalty))
    reward = 2 * (weight * production - max(1 - weight, _LEAST_WEIGHT) * risk) - penalty
    periods.extend(replace(program, reward=reward, constant=2 * weight * program.constant))
    return risk


def settle_risk(periods: MultiPeriod, x: Array, tail: float) -> None:
    """Fill in the columns that `add_risk` added last, for a plan whose other variables are set."""
    if tail < 1:
        damages, odds = leaf_damages(periods), periods.probabilities[periods.leaves]
        totals = damages @ x / (float(damages.max()) or 1.0)
        worst_first = np.argsort(-totals)
        within_tail = int((odds[worst_first].cumsum() < tail).sum())
        threshold = totals[worst_first[min(within_tail, len(odds) - 1)]]  # the value at risk
        x[-len(odds) - 1 :] = threshold, *np.maximum(totals - threshold, 0)


def leaf_damages(periods: MultiPeriod) -> Any:
    """The discounted damage along each leaf's path, as a matrix (leaves, columns)."""
    paths = [periods.leaves]
    while paths[-1][0] >= 0:
        paths.append(periods.parents[paths[-1]])
    nodes, priced = np.array(paths[:-1]).T, periods.model.damage.any(0)
    values = (periods.model.damage[:, priced] * periods.discounts[:, None])[nodes]
    leaves = np.broadcast_to(np.arange(len(nodes))[:, None, None], values.shape)
    return matrix_of(leaves, periods.columns[:, priced][nodes], values, (len(nodes), periods.width))

"""The limits that a fixed schedule keeps only by chance.

Once the decisions are fixed, an inflow's error passes through the water balance to storages and
uncontrolled flows. Every bound on a storage, and every inequality of the stage model, that it
reaches becomes `lower <= matrix @ x + noise <= upper`, in standard deviations of its noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hydro_env.arrays import Array
from policies.core.base import UnsuitableCaseError
from policies.model.multi_period import MultiPeriod

MAX_LIMITS = 3000


@dataclass(frozen=True)
class RandomLimits:
    """The noise is `response @ (inflows - their mean)`, and has this `correlation`."""

    matrix: Any
    lower: Array
    upper: Array
    response: Array
    correlation: Array
    steps: int  # the first steps of the chain, in which the limits lie


def random_limits(
    chain: MultiPeriod,
    covariance: Array,
    first: int,
    steps: int,
    contract: bool = False,
    priced: Sequence[int] = (),
) -> RandomLimits:
    """The limits of the chain's first steps. `covariance` is that of the inflows from `first` on.

    The chain's own lakes then neither overflow nor stop at their capacity in those steps: whether
    they stay below it is for these limits to say. With `contract`, delivering the firm energy
    is a limit too. The case's limits at the places `priced` are left to their prices.
    """
    model, program = chain.model, chain.program
    storages = chain.states[1 : steps + 1, : len(model.layout.case.reservoirs)].ravel()
    guarded = np.setdiff1d(np.flatnonzero(~model.is_equality), model.guarded_rows[list(priced)])
    inequalities = _in_each_step(chain, guarded, steps)
    size = max(len(storages) + len(inequalities), steps * chain.realisations.shape[1])
    if size > MAX_LIMITS:
        raise UnsuitableCaseError(
            f"{size:,} random limits or inflows are over {MAX_LIMITS:,}; "
            'use mode="rolling" with fewer `constrained_steps`'
        )
    is_not_violation, owed = np.ones(chain.width), np.zeros(0, dtype=int)
    if contract and len(model.guarded_rows) > len(model.layout.limits):
        owed = _in_each_step(chain, model.guarded_rows[-1:], steps)
        is_not_violation[chain.columns[:, _surplus_and_shortfall(chain)]] = 0
    is_not_violation[chain.columns[:, model.outputs["violation_hm3"].column]] = 0
    storage_rows = sparse.eye_array(chain.width, format="csr")[storages]
    strict_rows = program.matrix[np.r_[inequalities, owed]] * is_not_violation
    matrix = sparse.vstack([storage_rows, strict_rows], format="csr")
    lower = np.r_[program.lower[storages], program.row_lower[inequalities], program.row_lower[owed]]
    upper = np.r_[
        program.upper[storages], program.row_upper[inequalities], np.full(len(owed), np.inf)
    ]

    response = _response_to_inflows(chain, matrix, first, steps)
    noise = response @ covariance @ response.T
    spreads = np.sqrt(np.maximum(np.diag(noise), 0))
    is_random = spreads > 1e-7 * spreads.max(initial=0)

    _lift_ceilings(chain, storages[is_random[: len(storages)]])
    spreads = spreads[is_random]
    return RandomLimits(
        matrix=sparse.csr_array(matrix[is_random] / spreads[:, None]),
        lower=lower[is_random] / spreads,
        upper=upper[is_random] / spreads,
        response=response[is_random] / spreads[:, None],
        correlation=noise[is_random][:, is_random] / np.outer(spreads, spreads),
        steps=steps,
    )


def _surplus_and_shortfall(chain: MultiPeriod) -> Array:
    """The contract's own two columns, which were made last of those in its row."""
    rows = chain.model.rows
    return np.sort(rows.column[rows.row == chain.model.guarded_rows[-1]])[-2:]


def _in_each_step(chain: MultiPeriod, rows: Array, steps: int) -> Array:
    """Where these rows of the stage model stand in the chain's first steps."""
    return (len(chain.model.is_equality) * np.arange(steps)[:, None] + rows).ravel()


def _response_to_inflows(chain: MultiPeriod, matrix: Any, first: int, steps: int) -> Array:
    """How `matrix @ x` moves with each unseen inflow, when only the passive variables answer it."""
    model, sites = chain.model, chain.realisations.shape[1]
    heads = np.array([(plant.row, plant.energy) for plant in model.plants], dtype=int).reshape(
        -1, 2
    )
    balances = _in_each_step(chain, np.r_[model.balances, heads[:, 0]], steps)
    passive = chain.columns[:steps, np.r_[model.passive, heads[:, 1]]].ravel()
    entering = chain.realisation_matrix()[balances][:, first * sites : steps * sites].toarray()
    passive_moves = splu(chain.program.matrix[balances][:, passive].tocsc()).solve(-entering)
    return np.asarray(matrix[:, passive] @ passive_moves)


def _lift_ceilings(chain: MultiPeriod, storages: Array) -> None:
    """Take the capacity off these storages, and bar their overflow."""
    slack, unwanted = chain.output("slack")[0], chain.output("unwanted")[0]
    # An overflow's switch is the one whose slack, the room left, shrinks as the storage grows.
    overflows = unwanted[np.flatnonzero(slack[:, storages].sum(1) < 0)].indices
    upper = chain.program.upper.copy()
    upper[storages], upper[overflows] = np.inf, 0
    chain.extend(replace(chain.program, upper=upper))

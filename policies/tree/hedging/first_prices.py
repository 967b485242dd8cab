"""A warm start for hedging bundles: prices and a consensus from their first steps alone.

A bundle that was solved on its own is cut off some steps past the fork. What follows is replaced by
its water values g there, and a pull towards the states s0 that it had reached:

    value of the rest  ~  g @ (s - s0) - curvature @ (s - s0)**2 / 2

These short programmes are solved as one, with rows that make them agree. The duals of those rows
are the first prices. Nothing rests on the approximation: the whole bundles then prove the gap.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.multi_period import MultiPeriod
from policies.solvers.highs import Program, matrix_of
from policies.solvers.interior import InteriorSolver

_KEPT_SHARE = 0.2  # of the steps past the fork
_FALL = 0.2  # of a typical water value, from an empty lake to a full one


class Outset(NamedTuple):
    """A bundle's first steps, with the curvature and the hedged columns of their programme."""

    program: Program
    curvature: Array
    hedged: Array


def outset_of(chain: MultiPeriod, hedged: Array, fork: int, x: Array, duals: Array) -> Outset:
    """From a bundle's optimum and its rows' duals. `fork` is the step at which bundles part."""
    program, steps = chain.program, chain.depths.max() + 1
    last = fork + int(np.ceil(_KEPT_SHARE * (steps - 1 - fork)))
    is_kept = np.ones(chain.width, dtype=bool)
    is_kept[chain.columns[chain.depths > last]] = is_kept[chain.finals] = False
    is_dropped = abs(program.matrix) @ ~is_kept > 0
    values = -(duals * is_dropped) @ program.matrix
    ends, curvature = chain.states[1:][chain.depths == last], np.zeros(chain.width)
    largest = max(lake.capacity_hm3 for lake in chain.model.layout.lakes.values())
    ranges = np.clip((program.upper - program.lower)[ends], 1e-6 * largest, largest)
    curvature[ends] = _FALL * np.abs(values[ends]).mean(1, keepdims=True) / ranges
    short = Program(
        (program.reward + values + curvature * x)[is_kept],
        0.0,
        program.lower[is_kept],
        program.upper[is_kept],
        program.matrix[~is_dropped][:, is_kept],
        program.row_lower[~is_dropped],
        program.row_upper[~is_dropped],
    )
    return Outset(short, curvature[is_kept], is_kept.cumsum()[hedged] - 1)


def agreed(outsets: list[Outset], odds: Array, groups: Array) -> tuple[Array, Array]:
    """The hedged variables and their prices, both (bundles, variables), once all agree."""
    programs = [outset.program for outset in outsets]
    widths = [len(program.reward) for program in programs]
    weights, firsts = np.repeat(odds, widths), np.cumsum([0, *widths[:-1]])
    hedged = firsts[:, None] + [outset.hedged for outset in outsets]

    def joined(name: str) -> Array:
        return np.concatenate([getattr(program, name) for program in programs])

    matrix = sparse.block_diag([program.matrix for program in programs], format="csr")
    lower, upper, row_lower, row_upper = map(joined, ("lower", "upper", "row_lower", "row_upper"))
    free = np.full(groups.max() + 1, np.inf)  # the consensus
    program = Program(weights * joined("reward"), 0.0, lower, upper, matrix, row_lower, row_upper)
    program = program.with_columns(np.zeros(len(free)), -free, free)
    columns = np.column_stack([hedged.ravel(), len(weights) + groups.ravel()])
    signs, shape = np.tile([1.0, -1.0], (hedged.size, 1)), (hedged.size, len(program.reward))
    program = program.with_rows(
        matrix_of(np.indices(columns.shape)[0], columns, signs, shape), 0, 0
    )
    solver, curvature = InteriorSolver(program), np.concatenate([o.curvature for o in outsets])
    solver.set_objective(program.reward, np.pad(weights * curvature, (0, len(free))))
    x = solver.solve()
    return x[hedged], solver.duals[-hedged.size :].reshape(hedged.shape) / odds[:, None]

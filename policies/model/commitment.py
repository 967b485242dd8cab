"""Unit commitment: whole numbers of units in a multi-period programme.

HiGHS's branch and bound chooses them, and they are then fixed. What is left is a linear programme
like any other, with its rule for ties, its complementarity constraints and its duals.
"""

from dataclasses import replace

import numpy as np

from policies.model.multi_period import MultiPeriod
from policies.solvers.complementarity import PLAIN_SEARCH
from policies.solvers.highs import Program, Solver, SolverError


def with_whole_units(periods: MultiPeriod, steps: int | None = None) -> Program:
    """A copy of the programme, in which units are whole in the first steps or in all."""
    program = periods.program
    integers = np.zeros(len(program.reward))
    nodes = periods.columns if steps is None else periods.columns[periods.depths < steps]
    integers[nodes[:, periods.model.whole]] = 1
    bounds = {"lower": program.lower.copy(), "upper": program.upper.copy()}
    return replace(program, **bounds, integers=integers if integers.any() else None)


def commit(periods: MultiPeriod, gap: float, steps: int | None = None) -> float:
    """Fix whole numbers of units, the best within a relative gap. Returns the proven bound."""
    program = with_whole_units(periods, steps)
    if program.integers is None:
        return np.inf
    search = Solver(**PLAIN_SEARCH, mip_rel_gap=gap)
    search.load(program)
    if not len(x := search.solve()):
        raise SolverError("HiGHS found no commitment of the units within its limit of nodes")
    whole = np.flatnonzero(program.integers)
    periods.program.lower[whole] = periods.program.upper[whole] = x[whole].round()
    return search.bound

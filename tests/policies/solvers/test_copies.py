"""The compiled simplex against SciPy's HiGHS, on programmes that are written out in full."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from policies.solvers import copies
from policies.solvers.copies import CopySolver, Variants
from policies.solvers.highs import Program, SolverError

FIXED, CUT_COLUMNS = np.arange(2), np.array([[2, 4, 5], [3, 6, 7]])
COPIES, WIDTH, HEIGHT = 12, 30, 8


def instance(seed):
    """Whole numbers make many ties. Dear columns on each row keep every copy feasible."""
    random = np.random.default_rng(seed)
    own = random.integers(-3, 4, (HEIGHT, WIDTH - 2 * HEIGHT)).astype(float)
    own[:, 2:4] = 0
    matrix = sparse.csr_array(np.hstack([own, np.eye(HEIGHT), -np.eye(HEIGHT)]))
    reward = np.r_[0, 0, 0.4, 0.6, random.integers(-2, 3, 10), np.full(2 * HEIGHT, -50)]
    lower = np.r_[0, 0, -np.inf, -np.inf, np.zeros(WIDTH - 4)]
    upper = np.r_[0, 0, np.inf, np.inf, random.integers(0, 6, 10), np.full(2 * HEIGHT, np.inf)]
    right = random.integers(-5, 6, HEIGHT).astype(float)
    left = np.where(np.arange(HEIGHT) < 4, right, -np.inf)
    program = Program(reward * 10.0 ** (seed % 5 - 2), 7.0, lower, upper, matrix, left, right)
    variants = Variants.of(program, 2)
    variants.values[1] *= random.uniform(0.5, 1.5, matrix.nnz)
    variants.reward[1] *= random.uniform(0.5, 1.5, WIDTH)
    cuts = random.integers(-3, 4, (3, 1 + seed % 2, 20, 3)).astype(float)
    given = random.uniform(-3, 3, (COPIES, 2)), cuts, random.integers(3, size=COPIES)
    return program, (*given, variants, random.integers(2, size=COPIES)), random.random(WIDTH) - 1


def reference(program, values, cuts, setting, ties):
    """The optimum, and the best `ties @ x` among the optima."""
    matrix = sparse.csr_array((values, program.matrix.indices, program.matrix.indptr)).toarray()
    rows, right = list(matrix[4:]), list(program.row_upper[4:])
    for node, columns in enumerate(CUT_COLUMNS):
        for cut in cuts[node % len(cuts)]:
            rows.append(np.bincount(columns, np.r_[1, -cut[1:]], WIDTH))
            right.append(cut[0])
    bounds = np.column_stack([program.lower, program.upper])
    bounds[FIXED] = setting[:, None]
    rest, reward = (matrix[:4], program.row_upper[:4], bounds), program.reward / program.money
    best = -linprog(-reward, rows, right, *rest).fun
    tied = linprog(-ties, [*rows, -reward], [*right, 1e-9 - best], *rest)
    return best * program.money + program.constant, -tied.fun


@pytest.mark.parametrize("seed", range(10))
def test_values_slopes_and_ties_are_those_of_highs(seed):
    program, given, ties = instance(seed)
    solver, (settings, cuts, cuts_of, variants, variant_of) = (
        CopySolver(program, FIXED, CUT_COLUMNS),
        given,
    )
    solver.solve(settings, np.tile(cuts + 1, (1, 1, 2, 1)))  # a start whose cuts are gone
    found, nudge = solver.solve(*given, ties), np.array([0.3, -0.2])
    assert solver.handed_over == 0
    for copy, setting in enumerate(settings):
        priced = replace(program, reward=variants.reward[variant_of[copy]])
        own = priced, variants.values[variant_of[copy]], cuts[cuts_of[copy]]
        value, tie = reference(*own, setting, ties)
        assert found.values[copy] == pytest.approx(value, rel=1e-8)
        assert found.x[copy] @ ties == pytest.approx(tie, abs=1e-4)
        above = value + found.slopes[copy] @ nudge + 1e-7 * program.money
        assert reference(*own, setting + nudge, ties)[0] <= above


def test_what_it_cannot_prove_goes_to_highs(monkeypatch):
    program, given, ties = instance(1)
    expected, solve = (
        CopySolver(program, FIXED, CUT_COLUMNS).solve(*given, ties),
        copies.solve_copies,
    )

    def failing(*arguments):
        x, duals, is_proven = solve(*arguments)
        x[::2], duals[::2], is_proven[::2] = np.nan, np.nan, False
        return x, duals, is_proven

    monkeypatch.setattr(copies, "solve_copies", failing)
    solver = CopySolver(program, FIXED, CUT_COLUMNS)
    found = solver.solve(*given, ties)
    assert solver.handed_over == COPIES // 2
    for name in ("values", "x", "slopes"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)


def test_a_programme_without_an_optimum_is_an_error():
    program, (settings, cuts, *_), _ = instance(0)
    with pytest.raises(SolverError, match="nbounded"):
        CopySolver(program, FIXED, CUT_COLUMNS).solve(settings, cuts[:, :, :0])
    closed = replace(program, upper=np.minimum(program.upper, 0))
    with pytest.raises(SolverError, match="nfeasible"):
        CopySolver(closed, FIXED, CUT_COLUMNS).solve(settings, cuts)

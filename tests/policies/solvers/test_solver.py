import numpy as np
import pytest
from scipy import sparse

from policies.solvers.highs import Program, Solver
from policies.solvers.interior import InteriorSolver


def test_rounding_in_the_rewards_does_not_set_the_solvers_scale():
    reward, ones = np.r_[np.full(6, 1e-18), 2.0, 3.0], np.ones(8)
    program = Program(reward, 0.0, 0 * ones, ones, sparse.csr_array(ones[None]), ones[:1], ones[:1])
    assert program.money in (2, 3)
    solver = Solver()
    solver.load(program)
    solver.optimise()
    assert solver.bound == 3


@pytest.mark.parametrize("curvature", [0.0, 1e-3])
@pytest.mark.parametrize("first_choice", ["piqp", "osqp", "neither"])
def test_every_interior_solver_gives_the_rows_duals(curvature, first_choice, monkeypatch):
    """Three columns that earn 3, -2 and 5, held by x <= 1, x >= 1 and x = 1."""
    sides = np.array([-np.inf, 1, 1]), np.array([1, np.inf, 1])
    reward, matrix = np.array([3.0, -2, 5]), sparse.eye_array(3, format="csr")
    program = Program(reward, 0.0, np.zeros(3), np.full(3, 9.0), matrix, *sides)
    if first_choice == "neither":
        monkeypatch.setattr(InteriorSolver, "_by_piqp", lambda _: None)
    solver = InteriorSolver(program, quadratic="osqp" if first_choice == "osqp" else "piqp")
    solver.set_objective(reward, np.full(3, curvature))
    np.testing.assert_allclose(solver.solve(), 1, atol=1e-5)
    np.testing.assert_allclose(solver.duals, reward - curvature, atol=1e-5)

import cvxpy as cp
import numpy as np
import pytest
from rivers import textbook
from scipy import sparse

from policies import Hedging, ScenarioTree, Tree, solve_tree
from policies.core.settings import settings_of
from policies.solvers.highs import InfeasibleError, Program, Solver
from policies.solvers.interior import InteriorSolver


def random_program(seed):
    """Two equations, four inequalities and one fixed variable, around a feasible point."""
    random = np.random.default_rng(seed)
    matrix, point = random.normal(size=(6, 10)), random.uniform(1, 4, 10)
    lower, upper = np.r_[point[0], np.zeros(9)], np.r_[point[0], np.full(9, 5.0)]
    sides = matrix @ point - [0, 0, 1, 1, np.inf, np.inf], matrix @ point + [0, 0, 1, 1, 1, 1]
    return Program(random.normal(size=10), 0.0, lower, upper, sparse.csr_array(matrix), *sides)


def by_cvxpy(program, curvature):
    x, finite = cp.Variable(10), np.isfinite(program.row_lower)
    rows = [program.matrix @ x <= program.row_upper, x >= program.lower, x <= program.upper]
    rows.append(program.matrix[finite] @ x >= program.row_lower[finite])
    cp.Problem(cp.Maximize(program.reward @ x - curvature @ x**2 / 2), rows).solve("CLARABEL")
    return x.value


@pytest.mark.parametrize("name", ["piqp", "osqp", "clarabel"])
def test_each_solver_finds_the_optimum_as_the_objective_changes(name, monkeypatch):
    if name == "clarabel":
        monkeypatch.setattr(InteriorSolver, "_by_piqp", lambda self: None)
    program = random_program(0)
    solver = InteriorSolver(program, quadratic="osqp" if name == "osqp" else "piqp")
    for curvature in np.random.default_rng(1).uniform(0.1, 2, (3, 10)):
        solver.set_objective(program.reward, curvature)
        np.testing.assert_allclose(solver.solve(), by_cvxpy(program, curvature), atol=1e-4)
    assert not solver.osqp_failures


def test_an_answer_that_osqp_wrongly_calls_solved_is_dropped_and_counted():
    program = random_program(2)
    solver = InteriorSolver(program, quadratic="osqp")
    solver.set_objective(program.reward, np.ones(10))
    solver.solve()
    solver._osqp.update_settings(eps_abs=0.1, eps_rel=0.1, warm_starting=False, check_termination=1)
    assert solver._osqp.solve(raise_error=False).info.status == "solved"
    np.testing.assert_allclose(solver.solve(), by_cvxpy(program, np.ones(10)), atol=1e-4)
    assert solver.osqp_failures == 1


def test_a_linear_programme_never_goes_to_osqp():
    solver = InteriorSolver(random_program(3), quadratic="osqp")
    solver.solve()
    assert solver._osqp is None


def test_hedging_with_osqp_reaches_the_extensive_forms_optimum():
    case = textbook("first-steps")
    tree = ScenarioTree.from_paths([[0, 0, 0], [0, 900, 0], [0, 900, 900]])
    plan = solve_tree(
        case, tree, hedging=Hedging(workers=1, solver="osqp", disagreement=0, bundles=False)
    )
    assert plan.value == pytest.approx(solve_tree(case, tree).value, rel=1e-4)
    assert plan.history[-1]["osqp_failures"] < len(plan.history)
    assert "solver" not in settings_of(Tree(hedging=Hedging()))["hedging"]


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


def test_the_compiled_simplex_gives_what_highs_does_from_any_earlier_vertex():
    compiled, highs = Solver(), Solver(presolve="off")
    for program in map(random_program, range(20)):
        found = []
        for solver in (compiled, highs):
            solver.load(program)
            found.append([*solver.solve(), solver.bound, *solver.duals, *solver.slopes(np.r_[0])])
        assert highs.basis and not compiled.basis
        np.testing.assert_allclose(*found, atol=1e-8)


def test_a_small_programme_without_a_solution_is_still_refused():
    program, solver = random_program(0), Solver()
    solver.load(program.with_rows(np.ones((1, 10)), 51, np.inf))
    with pytest.raises(InfeasibleError):
        solver.solve()

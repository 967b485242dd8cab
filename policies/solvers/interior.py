"""Solvers for large linear programmes from cold, and for quadratic ones.

    maximise   reward @ x - curvature @ x**2 / 2,   within bounds on x and on matrix @ x

PIQP, a proximal interior-point method, is the default. OSQP, an alternating-direction method that
starts from its last answer, may take the quadratic programmes. Both can call a wrong answer solved,
so each answer must pass the same checks of its residuals and its duality gap.
"""

from typing import Any, Literal

import numpy as np
import piqp
from scipy import sparse

from hydro_env.arrays import Array
from policies.solvers.highs import Program, Solver, SolverError

# From here on, a programme is solved faster in this way than by a warm simplex. On a grid, plants
# that stand in for each other make ties, and a basis is of little use one step later.
LARGE_ROWS, LARGE_ROWS_ON_A_GRID = 12_000, 1000
_ALLOWANCE = 100  # an answer may miss the solver's own tolerance by this factor
_OSQP_ITERATIONS = 20_000

QuadraticSolver = Literal["piqp", "osqp"]


class InteriorSolver:
    """One programme, which stays built between solves while its objective changes.

    An answer that fails the checks is dropped, and the next solver is tried: PIQP after OSQP, and
    after PIQP, HiGHS for a linear programme or Clarabel for a quadratic one. `osqp_failures` counts
    OSQP's dropped answers. OSQP never gets a linear programme, since bounds are taken from those.
    `duals` holds the latest optimum's gain for each unit more on each row's right side.
    """

    def __init__(
        self, program: Program, tolerance: float = 1e-8, quadratic: QuadraticSolver = "piqp"
    ) -> None:
        self.program, self._money, self._tolerance = program, program.money, tolerance
        self._reward, self._curvature = program.reward, np.zeros(len(program.reward))
        self._quadratic, self.osqp_failures = quadratic, 0
        # A fixed column has no interior: its duals run away, and hide the duality gap.
        self._free = free = program.lower < program.upper
        from_fixed = program.matrix[:, ~free] @ program.lower[~free]
        self._matrix = program.matrix[:, free]
        self._row_bounds = program.row_lower - from_fixed, program.row_upper - from_fixed
        self._bounds = program.lower[free], program.upper[free]
        self._piqp = self._set_up_piqp()
        self._osqp: Any = None
        self.duals = np.zeros(len(program.row_upper))

    def set_objective(self, reward: Array, curvature: Array) -> None:
        self._reward, self._curvature = reward, curvature
        self._piqp.update(*self._cost())

    def set_reward(self, reward: Array) -> None:
        self.set_objective(reward, self._curvature)

    def solve(self, ties: Array | None = None) -> Array:
        """It ends in the middle of the optima, and so has no use for `ties`."""
        is_quadratic, found = self._curvature.any(), None
        if is_quadratic and self._quadratic == "osqp":
            found = self._by_osqp()
            self.osqp_failures += found is None
        if found is None:
            found = self._by_piqp()
        if found is None:
            found = self._by_clarabel() if is_quadratic else self._by_highs()
        x = self.program.lower.copy()
        x[self._free] = np.clip(found, *self._bounds)
        return x

    def _cost(self) -> tuple[Any, Array]:
        """The quadratic and the linear term to minimise, in units of a typical reward.

        Every diagonal entry is stored, zeros too, since an update must keep the pattern.
        """
        curvature = self._curvature[self._free] / self._money
        places = np.arange(len(curvature) + 1)
        diagonal = sparse.csc_matrix((curvature, places[:-1], places))
        return diagonal, -self._reward[self._free] / self._money

    def _all_constraints(self) -> tuple[Any, Array, Array]:
        """The rows, and below them the variables' bounds as rows: a matrix and its two sides."""
        matrix = sparse.vstack([self._matrix, sparse.eye_array(self._matrix.shape[1])])
        lower, upper = map(np.concatenate, zip(self._row_bounds, self._bounds, strict=True))
        return sparse.csr_array(matrix), lower, upper

    def _passes_checks(self, x: Array, duality_gap: float) -> bool:
        """Whether x keeps its rows and bounds, and is proven close to the optimum."""
        allowed = _ALLOWANCE * self._tolerance
        for values, (lower, upper) in ((self._matrix @ x, self._row_bounds), (x, self._bounds)):
            residual = np.maximum(lower - values, values - upper).max(initial=0)
            if not residual <= allowed * np.abs(x).max(initial=1):
                return False
        stake = np.abs(self._cost()[1] * x).sum() + 1
        return bool(abs(duality_gap) <= allowed * stake)

    def _set_up_piqp(self) -> Any:
        solver: Any = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 10 * self._tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = self._tolerance
        settings.max_iter = 500
        # Every programme here is feasible and bounded, and these tests raise false alarms.
        settings.eps_primal_inf = settings.eps_dual_inf = 1e-15
        lower, upper = self._row_bounds
        equal = lower == upper
        equations = sparse.csc_matrix(self._matrix[equal]), upper[equal]
        inequalities = sparse.csc_matrix(self._matrix[~equal]), lower[~equal], upper[~equal]
        solver.setup(*self._cost(), *equations, *inequalities, *self._bounds)
        return solver

    def _by_piqp(self) -> Array | None:
        status, result = self._piqp.solve(), self._piqp.result
        is_solved = status == piqp.PIQP_SOLVED
        is_sound = is_solved and self._passes_checks(result.x, result.info.duality_gap)
        equal = np.equal(*self._row_bounds)
        self.duals[equal] = self._money * result.y
        self.duals[~equal] = self._money * (result.z_u - result.z_l)
        return np.array(result.x) if is_sound else None

    def _by_osqp(self) -> Array | None:
        import osqp

        diagonal, linear = self._cost()
        if self._osqp is None:
            matrix, lower, upper = self._all_constraints()
            self._osqp = osqp.OSQP()
            self._osqp.setup(
                *(diagonal, linear, sparse.csc_matrix(matrix), lower, upper),
                eps_abs=10 * self._tolerance,
                eps_rel=self._tolerance,
                eps_prim_inf=1e-15,
                eps_dual_inf=1e-15,
                max_iter=_OSQP_ITERATIONS,
                verbose=False,
            )
        else:
            self._osqp.update(Px=diagonal.data, q=linear)
        result = self._osqp.solve(raise_error=False)
        is_solved = result.info.status == "solved"
        is_sound = is_solved and self._passes_checks(result.x, result.info.duality_gap)
        self.duals = self._money * result.y[: len(self.duals)]
        return np.array(result.x) if is_sound else None

    def _by_highs(self) -> Array:
        solver = Solver(solver="ipx")
        solver.load(self.program)
        solver.set_reward(self._reward)
        x, self.duals = solver.solve(), solver.duals
        return x[self._free]

    def _by_clarabel(self) -> Array:
        import clarabel

        matrix, lower, upper = self._all_constraints()
        equal = lower == upper
        above, below = ~equal & np.isfinite(lower), ~equal & np.isfinite(upper)
        rows = sparse.csc_matrix(sparse.vstack([matrix[equal], -matrix[above], matrix[below]]))
        sides = np.r_[upper[equal], -lower[above], upper[below]]
        cones = [
            clarabel.ZeroConeT(equal.sum()),
            clarabel.NonnegativeConeT(above.sum() + below.sum()),
        ]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        found = clarabel.DefaultSolver(*self._cost(), rows, sides, cones, settings).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            raise SolverError(f"PIQP stalled, and Clarabel ended with the status {found.status}")
        on_equal, on_above, on_below = np.split(found.z, np.cumsum([equal.sum(), above.sum()]))
        duals = np.zeros(len(equal))
        duals[equal], duals[below] = on_equal, on_below
        duals[above] -= on_above
        self.duals = self._money * duals[: len(self.duals)]
        return np.array(found.x)

"""Interior-point methods: for large linear programmes from cold, and for quadratic ones."""

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.solver import Program, Solver, SolverError

# From here on, a chain is solved faster in this way than by a warm simplex. On a grid, plants that
# stand in for each other make ties, and a basis is of little use one step later.
LARGE_ROWS, LARGE_ROWS_ON_A_GRID = 12_000, 1000


def solve_from_cold(program: Program) -> Array:
    return InteriorSolver(program).solve()


class InteriorSolver:
    """Maximises a programme's reward less `curvature @ x**2 / 2`. It stays built between solves.

    PIQP solves it. Where that stalls, HiGHS takes a linear programme and Clarabel a quadratic one.
    """

    def __init__(self, program: Program, tolerance: float = 1e-8) -> None:
        self.program, self._money, self._tolerance = program, program.money, tolerance
        self._reward, self._curvature = program.reward, np.zeros(len(program.reward))
        # A fixed column has no interior: its duals run away, and hide the duality gap.
        self._free = free = program.lower < program.upper
        given = program.matrix[:, ~free] @ program.lower[~free]
        matrix, equal = program.matrix[:, free], program.row_lower == program.row_upper
        self._parts = (
            sparse.csc_matrix(matrix[equal]),
            (program.row_upper - given)[equal],
            sparse.csc_matrix(matrix[~equal]),
            (program.row_lower - given)[~equal],
            (program.row_upper - given)[~equal],
            program.lower[free],
            program.upper[free],
        )
        self._piqp: Any = piqp.SparseSolver()
        settings = self._piqp.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 10 * tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance
        settings.max_iter = 500
        # Every programme here is feasible and bounded, and these tests raise false alarms.
        settings.eps_primal_inf = settings.eps_dual_inf = 1e-15
        self._piqp.setup(*self._objective(), *self._parts)

    def _objective(self) -> tuple[Any, Array]:
        """With every diagonal entry stored, since an update must keep the pattern."""
        curvature = self._curvature[self._free] / self._money
        places = np.arange(len(curvature) + 1)
        diagonal = sparse.csc_matrix((curvature, places[:-1], places))
        return diagonal, -self._reward[self._free] / self._money

    def set_objective(self, reward: Array, curvature: Array) -> None:
        self._reward, self._curvature = reward, curvature
        self._piqp.update(*self._objective())

    def set_reward(self, reward: Array) -> None:
        self.set_objective(reward, self._curvature)

    def solve(self) -> Array:
        program, x = self.program, self.program.lower.copy()
        status, result = self._piqp.solve(), self._piqp.result
        stake = np.abs(self._objective()[1] * result.x).sum() + 1
        if status == piqp.PIQP_SOLVED and result.info.duality_gap <= 100 * self._tolerance * stake:
            x[self._free] = result.x
        elif self._curvature.any():
            x[self._free] = self._by_clarabel()
        else:
            slower = Solver(solver="ipx")
            slower.load(program)
            slower.set_reward(self._reward)
            x = slower.solve()
        return np.clip(x, program.lower, program.upper)

    def _by_clarabel(self) -> Array:
        import clarabel

        equations, right, others, low, high, lower, upper = self._parts
        eye = sparse.eye_array(len(lower))
        rows = sparse.vstack([equations, -others, others, -eye, eye], format="csr")
        sides = np.concatenate([right, -low, high, -lower, upper])
        kept, settings = np.isfinite(sides), clarabel.DefaultSettings()
        settings.verbose = False
        cones = [clarabel.ZeroConeT(len(right)), clarabel.NonnegativeConeT(kept.sum() - len(right))]
        matrix = sparse.csc_matrix(rows[kept])
        found = clarabel.DefaultSolver(
            *self._objective(), matrix, sides[kept], cones, settings
        ).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            raise SolverError(f"PIQP stalled, and Clarabel ended with the status {found.status}")
        return np.array(found.x)

"""PIQP's interior-point method: for large linear programmes from cold, and for quadratic ones."""

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from hydro_env.arrays import Array
from policies.planning.solver import Program, Solver, SolverError


def solve_from_cold(program: Program) -> Array:
    """The optimum. Where PIQP stalls short of it, HiGHS takes the same programme."""
    try:
        return InteriorSolver(program).solve()
    except SolverError:
        slower = Solver(solver="ipx")
        slower.load(program)
        return slower.solve()


class InteriorSolver:
    """Maximises a programme's reward less `curvature @ x**2 / 2`. It stays built between solves."""

    def __init__(self, program: Program, tolerance: float = 1e-8) -> None:
        self.program, self._money = program, program.money
        equal = program.row_lower == program.row_upper
        self._piqp: Any = piqp.SparseSolver()
        settings = self._piqp.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 10 * tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance
        settings.max_iter = 400
        self._piqp.setup(
            self._diagonal(np.zeros(len(program.reward))),
            -program.reward / self._money,
            sparse.csc_matrix(program.matrix[equal]),
            program.row_upper[equal],
            sparse.csc_matrix(program.matrix[~equal]),
            program.row_lower[~equal],
            program.row_upper[~equal],
            program.lower,
            program.upper,
        )

    def _diagonal(self, values: Array) -> Any:
        """With every entry stored, since an update must keep the pattern."""
        places = np.arange(len(values) + 1)
        return sparse.csc_matrix((values / self._money, places[:-1], places))

    def set_objective(self, reward: Array, curvature: Array) -> None:
        self._piqp.update(P=self._diagonal(curvature), c=-reward / self._money)

    def solve(self) -> Array:
        status = self._piqp.solve()
        if status != piqp.PIQP_SOLVED:
            raise SolverError(f"PIQP ended with the status {status.name}")
        return np.clip(self._piqp.result.x, self.program.lower, self.program.upper)

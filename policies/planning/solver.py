"""Linear programmes, and access to HiGHS with every status checked."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from hydro_env.arrays import Array

_MOST_NODES = 2000
# Undoing a travel delay amplifies errors from step to step, so some bases are nearly singular. The
# simplex method can stop at one, above all after presolve.
_DEFAULTS = {"presolve": "choose", "solver": "choose"}
_ATTEMPTS: tuple[dict[str, str], ...] = (
    {},
    {"presolve": "off"},
    {"presolve": "off", "solver": "ipm"},
)


class SolverError(RuntimeError):
    """A solver ended without the optimum."""


@dataclass
class Program:
    """Maximise `reward @ x + constant` within bounds on x and on `matrix @ x`."""

    reward: Array
    constant: float
    lower: Array
    upper: Array
    matrix: Any  # scipy's csr_array
    row_lower: Array
    row_upper: Array
    integers: Array | None = None


@dataclass(frozen=True)
class Basis:
    columns: list[Any]
    rows: list[Any]


BASIC, AT_BOUND = highspy.HighsBasisStatus.kBasic, highspy.HighsBasisStatus.kLower


def matrix_of(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


class Solver:
    """One HiGHS instance. A copy or a pickle of it starts empty."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._option("output_flag", False)
        # A node limit, unlike a time limit, gives the same answer on every machine.
        self._option("mip_max_nodes", _MOST_NODES)
        self._option("mip_rel_gap", 1e-7)
        self._option("mip_feasibility_tolerance", 1e-9)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solver, ()

    def _option(self, name: str, value: Any) -> None:
        _check(self._highs.setOptionValue(name, value), f"set {name}")

    def load(self, program: Program, basis: Basis | None = None) -> None:
        """Replace the programme. `basis` is only a hint, and need not be a valid basis."""
        matrix, count = program.matrix, len(program.reward)
        rewards = np.abs(program.reward[program.reward != 0])
        self._scale = 1 / float(np.median(rewards)) if len(rewards) else 1.0
        self._constant, self._is_integer = program.constant, program.integers is not None
        kinds = np.zeros(count) if program.integers is None else program.integers
        status = self._highs.passModel(
            *(count, matrix.shape[0], matrix.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMaximize), 0.0),
            *(program.reward * self._scale, program.lower, program.upper),
            *(program.row_lower, program.row_upper),
            *(matrix.indptr, matrix.indices, matrix.data, kinds.astype(np.int32)),
        )
        _check(status, "load the model")
        if basis:
            hint = highspy.HighsBasis()
            hint.col_status, hint.row_status, hint.alien = basis.columns, basis.rows, True
            _check(self._highs.setBasis(hint), "take the warm start")

    def fix(self, columns: Array, values: Array) -> None:
        _check(self._highs.changeColsBounds(len(columns), columns, values, values), "fix columns")

    def set_reward(self, reward: Array) -> None:
        columns = np.arange(len(reward))
        _check(self._highs.changeColsCost(len(reward), columns, reward * self._scale), "set costs")

    def solve(self) -> Array:
        """The optimal variables. A numerical failure is retried from cold in other ways."""
        highs, states = self._highs, highspy.HighsModelStatus
        for options in _ATTEMPTS:
            for name, value in options.items():
                self._option(name, value)
            highs.run()
            for name in options:
                self._option(name, _DEFAULTS[name])
            status = highs.getModelStatus()
            self._solution = highs.getSolution()
            stopped_early = self._is_integer and status == states.kSolutionLimit
            if status == states.kOptimal or stopped_early:
                return np.array(self._solution.col_value if self._solution.value_valid else [])
            highs.clearSolver()
        raise SolverError(f"HiGHS ended with the status {highs.modelStatusToString(status)!r}")

    @property
    def bound(self) -> float:
        """The optimum, or the proven bound on it where the node limit stopped the search."""
        highs = self._highs
        value = highs.getInfo().mip_dual_bound if self._is_integer else highs.getObjectiveValue()
        return float(value / self._scale + self._constant)

    @property
    def reduced_costs(self) -> Array:
        """For a fixed column, the optimum's gain for each unit more."""
        return np.array(self._solution.col_dual) / self._scale

    @property
    def basis(self) -> Basis:
        basis = self._highs.getBasis()
        return Basis(basis.col_status, basis.row_status)


def _check(status: Any, action: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise SolverError(f"HiGHS could not {action}")

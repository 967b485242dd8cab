"""The stage model as a cvxpy problem, for users who want constraints of their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import CaseLike
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies.model.final_value import case_final_value
from policies.model.foresight import Foresight
from policies.model.multi_period import MultiPeriod
from policies.solvers.highs import SolverError


@dataclass
class CvxpyModel:
    """One episode's plan for known inflows. Each dictionary holds a cvxpy vector by step.

    Append to `constraints`, or replace `score`, and then call `solve`.
    """

    score: Any
    constraints: list[Any]
    _controls: Any
    _codec: Codec
    storage_hm3: dict[str, Any]
    flow_m3s: dict[str, Any]
    spill_hm3: dict[str, Any]
    energy_mwh: dict[str, Any]
    violation_hm3: dict[str, Any]

    @property
    def problem(self) -> Any:
        import cvxpy

        return cvxpy.Problem(cvxpy.Maximize(self.score), self.constraints)

    def solve(self, **options: Any) -> Array:
        """Solve, passing options on to cvxpy, and return an action for each step."""
        problem = self.problem
        problem.solve(**options or {"solver": "HIGHS" if problem.is_lp() else None})
        if problem.status != "optimal":
            raise SolverError(f"cvxpy ended with the status {problem.status!r}")
        return self._codec.to_action(self._controls.value)


def cvxpy_model(case: CaseLike, inflows_m3s: Any = None) -> CvxpyModel:
    """The plan of a case for these inflows, or for the mean ones, as a cvxpy model.

    Variable head is linearised about the best plan for the same inflows.
    """
    import cvxpy

    launcher = Launcher(case)
    codec = launcher.codec
    if inflows_m3s is None:
        inflows_m3s = codec.case.process().usual_flows[1:]
    future = launcher.launch(keys_of([0]), {"inflows_m3s": inflows_m3s})[0].future(0)
    model = Foresight(codec, future).linearised()
    chain = MultiPeriod(model, future.state, future.realisations, case_final_value(codec.layout))
    program = chain.program
    x = cvxpy.Variable(chain.width, bounds=[program.lower, program.upper])
    equal = np.isfinite(program.row_lower)
    constraints = [
        program.matrix[equal] @ x == program.row_upper[equal],
        program.matrix[~equal] @ x <= program.row_upper[~equal],
    ]

    def named(quantity: str) -> dict[str, Any]:
        (matrix, constant), names = chain.output(quantity), codec.names[quantity]
        rows = {name: slice(i, None, len(names)) for i, name in enumerate(names)}
        return {name: matrix[its] @ x + constant[its] for name, its in rows.items()}

    controls = cvxpy.reshape(chain.output("controls")[0] @ x, (codec.timeline.steps, -1), order="C")
    quantities = ("storage_hm3", "flow_m3s", "spill_hm3", "energy_mwh", "violation_hm3")
    score = program.reward @ x + program.constant
    return CvxpyModel(score, constraints, controls, codec, **{q: named(q) for q in quantities})

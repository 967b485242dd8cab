"""What the river below a lake makes of its outflow R in one step, energy aside.

That is the stage model without the rows that hold a storage, so it allows all that the simulator
does. Its optimum is concave in R, and every solve gives a tangent that lies above it. Tangents are
added where two of them meet, until they meet on the optimum itself.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from policies.model.final_value import case_final_value
from policies.model.multi_period import MultiPeriod
from policies.model.stage import StageModel
from policies.solvers.highs import Program, Solver

_MOST_TANGENTS, _CLOSE = 200, 1e-9


class OutflowValues:
    """For the stage model of a river with one lake. Steps that are alike share their answer."""

    def __init__(self, model: StageModel) -> None:
        self._model, self._known = model, dict[bytes, tuple[Array, Array]]()
        (lake,) = model.layout.lakes.values()
        self._far_hm3 = 100 * lake.capacity_hm3

    def at(self, step: int, inflows: Array) -> tuple[Array, Array]:
        """Outflows in hm3 from 0 on, and their values. The last slope continues."""
        program = self._program(step, inflows)
        parts = (program.reward, program.lower, program.upper, program.row_upper)
        if (key := np.concatenate([*parts, program.matrix.data]).tobytes()) not in self._known:
            if len(self._known) > len(self._model):
                self._known.clear()
            self._known[key] = _least_of_tangents(program, self._far_hm3)
        return self._known[key]

    def _program(self, step: int, inflows: Array) -> Program:
        """Its last column is the outflow."""
        model, layout = self._model.window(step, 1), self._model.layout
        chain = MultiPeriod(model, layout.initial_state(), inflows[None], case_final_value(layout))
        program, (links,) = chain.program, model.links
        volumes = chain.output("flow_m3s")[0] * model.steps["hm3_per_m3s"][0]
        spills = chain.output("spill_hm3")[0]
        reward = links["benefit"] @ volumes - links["spill_price"][: spills.shape[0]] @ spills
        reward[chain.columns[0]] -= model.damage[0]
        kept = abs(program.matrix[:, np.r_[chain.states.ravel(), chain.finals.ravel()]]).sum(1) == 0
        rows = {name: getattr(program, name)[kept] for name in ("matrix", "row_lower", "row_upper")}
        program = replace(program, reward=reward, constant=0.0, **rows)
        (lake,) = layout.lakes
        leaving = np.isin(list(layout.links), layout.served[lake]).astype(float) @ volumes
        wider = program.with_columns(*np.zeros((3, 1)))
        return wider.with_rows(sparse.csr_array(np.r_[leaving, -1][None]), 0.0, 0.0)


def _least_of_tangents(program: Program, far: float) -> tuple[Array, Array]:
    solver, column = Solver(), np.array([len(program.reward) - 1])
    solver.load(program)

    def tangent(outflow: float) -> tuple[float, float]:
        solver.fix(column, np.array([outflow]))
        solver.optimise()
        slope = float(solver.slopes(column)[0])
        return solver.bound - slope * outflow, slope

    # `lines` is finished from the left, and `waiting` holds those to its right, the nearest last.
    lines, waiting, knots = [tangent(0.0)], [tangent(far)], [0.0]
    steepest = max(abs(lines[0][1]), abs(waiting[0][1]))
    while waiting:
        (left, rise), (right, fall) = lines[-1], waiting[-1]
        if rise - fall <= _CLOSE * steepest:
            waiting.pop()
            continue
        meeting = max((right - left) / (rise - fall), knots[-1])
        intercept, slope = tangent(meeting)
        is_new = min(rise - slope, slope - fall) > _CLOSE * steepest
        if is_new and len(lines) + len(waiting) < _MOST_TANGENTS:
            waiting.append((intercept, slope))
        else:
            lines.append(waiting.pop())
            knots.append(meeting)
    outflows = np.unique(np.r_[knots, 2 * max(far, knots[-1])])
    intercepts, slopes = np.array(lines).T
    return outflows, (intercepts + slopes * outflows[:, None]).min(1)

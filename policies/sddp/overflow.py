"""No overflow from a lake that cannot fill in this step.

The stage model lets any lake overflow, as if it had a gate without limit that opens once the
inflow is seen. Where a state and its inflows are given, the water balance often shows that a lake
cannot fill. Its overflow is then held at zero, which takes no real plan away.
"""

import numpy as np

from hydro_env.arrays import Array
from policies.model.stage import StageModel


def bar_overflow(model: StageModel, upper: Array, states: Array, inflows: Array) -> None:
    """Tighten `upper` (copies, variables) for copies of the model's first step."""
    rows, lakes, count = model.rows, list(model.layout.lakes.values()), model.variables
    matrix = np.zeros((len(model.is_equality), count + states.shape[1] + inflows.shape[1]))
    matrix[rows.row, rows.column] = rows.values[0]
    for lake, overflow in _overflows(model):
        (balance,) = model.balances[matrix[model.balances][:, [lake, overflow]].all(1)]
        # Scaled so that: overflow + terms @ (x, state, inflows) + constant = 0.
        terms = matrix[balance] / matrix[balance, overflow]
        constant = rows.constant[0, balance] / matrix[balance, overflow]
        constant += terms[lake] * lakes[lake].capacity_hm3
        terms[[lake, overflow]] = 0
        leaving, arriving = np.flatnonzero(terms[:count] > 0), np.flatnonzero(terms[:count] < 0)
        least = constant + np.hstack([states, inflows]) @ terms[count:]
        least += model.lower[0, leaving] @ terms[leaving] + upper[:, arriving] @ terms[arriving]
        upper[least > 1e-6 * lakes[lake].capacity_hm3, overflow] = 0


def _overflows(model: StageModel) -> list[tuple[int, int]]:
    """Each lake that can overflow, and that column: its switch's slack is the lake's room."""
    unwanted, slack = model.outputs["unwanted"], model.outputs["slack"]
    rooms = np.flatnonzero((slack.column < len(model.layout.lakes)) & (slack.values[0] < 0))
    return [(slack.column[i], unwanted.column[unwanted.row == slack.row[i]].item()) for i in rooms]

"""Stochastic dynamic programming for reservoirs (Sahu and McLaughlin 2018).

    V_t(s, j) = max over a of  E[reward_t(s, a, k) + discount * V_t+1(s', k) | j]

for the river's state s, the inflows' node j, a request a and the next node k. `values/tables`
solves it on a grid, `fitting.py` chooses that grid, and `rule.py` acts on the result.
"""

import copy
import math
from typing import TYPE_CHECKING

from hydro_env.arrays import Array
from policies.core.settings import with_settings
from policies.sdp import saving, tables
from policies.sdp.scoring import Estimate, estimate_score
from policies.values.tables.grid import features
from policies.values.tables.policy import TablePolicy
from policies.values.tables.rule import Rule
from policies.values.tables.run_of_river import RunOfRiver

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COARSE = 9  # points on an axis
_ROUNDING = 1e-6  # of a score, from actions that are float32


@with_settings
class SDP(TablePolicy):
    """Stochastic dynamic programming over the river's state and two indices of the inflows.

    It acts by a one-step search against its value tables, from the observed state and with the
    inflow model's own forecast. `notes` says what of the case the tables leave out.

    Args:
        storage_points: Even storages for each reservoir. By default there are 201 for one and
            fewer for two or three, and on a small case they move to where the river goes.
        release_points: For each controlled flow. By default 121 for one, and fewer for several.
        inflow_points: Classes of the latest inflow: 30, 20 or 12 for one, two or three reservoirs.
            One reservoir with `storm-ar` inflows gets 45.
        wetness_points: Levels of the wetness to come, if the inflow model remembers more than its
            latest flow. By default 3.
        model: An inflow model to plan with, in place of the case's.
        coarse: Whether to solve one grid with fewer points, in about a quarter of the time.
        textbook: Whether to hold the latest inflow alone, in 21, 15 or 9 classes.
    """

    def _adopt(self, rule: Rule) -> None:
        super()._adopt(rule)
        self._estimate: Estimate | None = None

    def to_arrays(self) -> dict[str, Array]:
        return saving.rule_to_arrays(self._fitted)

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        self._small = RunOfRiver.of(self.codec)
        chain, sizes = self._inflows()[1], (self.storage_points, self.release_points)
        if "version" in arrays:
            self._adopt(saving.rule_from_arrays(self._tabled, chain, arrays))
        else:
            self._adopt(saving.rule_of_first_format(self.codec, chain, arrays, *sizes))

    @property
    def notes(self) -> list[str]:
        rule, notes = self._fitted, []
        river = rule.grid.river
        if left_out := [*river.left_out, *rule.chain.left_out]:
            notes.append(f"its tables leave out {'; '.join(left_out)}.")
        if self._small:
            notes.append(f"it runs {' and '.join(self._small.names)} as ponds.")
        held = [
            feature for feature in features(self._tabled.layout) if feature not in river.left_out
        ]
        if held and min(rule.grid.shape) < _COARSE and not rule.grid.route:
            notes.append(
                f"to hold {' and '.join(held)}, its grid has as few as {min(rule.grid.shape)} "
                "points on an axis, so it may fall short of the optimum."
            )
        if rule.plan:
            notes.append(
                "its tables fall short of the best plan for the certain inflows, so it follows "
                "that plan for as long as the river does."
            )
        return notes

    @property
    def table_score(self) -> float:
        """The mean score that the tables predict. It has the error of their grid."""
        return self._fitted.predicted_score()

    @property
    def simulated_score(self) -> Estimate:
        """The policy's `mean` score in the simulator, with `ci_low` and `ci_high`.

        It is exact where the inflows have few paths. The first use runs the simulation.
        """
        rule = self._fitted
        if not self._estimate:
            twin = copy.copy(self)
            twin.reset()
            self._estimate = estimate_score(self.codec, rule, twin.act, self.seed)
        return self._estimate

    @property
    def expected_score(self) -> float:
        """The mean score from the case's initial state, under the case's inflow model.

        It is the mean of `simulated_score`, or `table_score` if they differ only by rounding.
        """
        predicted, simulated = self.table_score, self.simulated_score.mean
        return predicted if math.isclose(predicted, simulated, rel_tol=_ROUNDING) else simulated

    def release_table(self) -> "pd.DataFrame":
        """The best settings by step, latest inflow seen and state."""
        return tables.releases(self._fitted)

    def water_value_table(self) -> "pd.DataFrame":
        """The value, and its slope for each reservoir, by step, last step's inflow and state."""
        return tables.water_values(self._fitted)

    def plot(self) -> "Figure":
        """Releases and water values by step and storage, at the median inflow."""
        from policies.sdp.plot import plot_tables

        return plot_tables(self._fitted)

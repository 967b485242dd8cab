"""Stochastic dynamic programming for reservoirs (Sahu and McLaughlin 2018).

    V_t(s, j) = max over a of  E[reward_t(s, a, k) + discount * V_t+1(s', k) | j]

for the river's state s, the inflows' node j, a request a and the next node k. `values/tables`
solves it on a grid, `fitting.py` chooses that grid, and `rule.py` acts on the result.
"""

import copy
import math
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.scored import ScoredProcess
from hydro_env.uncertainty.setup import AnyModel
from policies.core.base import BatchPolicy
from policies.core.belief import Belief, believed_states
from policies.core.fitting import on_one_thread
from policies.core.settings import with_settings
from policies.model.final_value import WaterValues
from policies.sdp import saving, tables
from policies.sdp.cuts import MOST_AXES, as_cuts
from policies.sdp.fitting import Fitting
from policies.sdp.paths import Act
from policies.sdp.rule import Rule
from policies.sdp.run_of_river import RunOfRiver
from policies.sdp.scoring import Estimate, estimate_score
from policies.sdp.sizing import check_inflow_points, check_reservoirs
from policies.values.lattice import Lattice, classes_for_one_lake
from policies.values.markov import MarkovChain, markov_chain
from policies.values.tables.grid import features
from policies.values.wetness import has_memory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_INFLOW_POINTS = {1: 21, 2: 15, 3: 9}  # by the number of reservoirs
_CLASSES, _ROUGH_CLASSES = {1: 30, 2: 20, 3: 12}, {1: 20, 2: 16, 3: 9}  # of a lattice
_ROUGH_STORAGES = {1: 101, 2: 15, 3: 6}
_COARSE = 9  # points on an axis
_ROUNDING = 1e-6  # of a score, from actions that are float32


@with_settings
class SDP(BatchPolicy):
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

    storage_points: int | None = Field(default=None, ge=2)
    release_points: int | None = Field(default=None, ge=2)
    inflow_points: int | None = Field(default=None, ge=2)
    wetness_points: Literal[1, 3, 5, 7, 9] | None = None
    model: AnyModel | None = None
    coarse: bool | None = None
    textbook: bool | None = None

    def prepare(self) -> None:
        self._small = RunOfRiver.of(self.codec)
        with on_one_thread():
            fitting = self._fitting()
            self._adopt(fitting.even_rule() if self.coarse else fitting.best_rule())
        fitting.chain.forget_sample()

    @property
    def _tabled(self) -> Codec:
        """The case as the tables have it."""
        return self._small.twin if self._small else self.codec

    def trials_on(self, codec: Codec) -> int:
        """How many steps the first grid would simulate for a case."""
        twin = copy.copy(self)
        twin._codec, twin._small, twin.seed = codec, None, 0
        return twin._fitting().even_work

    def _fitting(self) -> Fitting:
        inflows, rough = self._inflows(), _ROUGH_STORAGES[len(self._tabled.case.reservoirs)]
        sizes = (self.storage_points or (rough if self.coarse else None), self.release_points)
        return Fitting(self._tabled, *inflows, *sizes, self._act_by, self.seed)

    def _inflows(self) -> tuple[Process, MarkovChain]:
        check_reservoirs(self._tabled)
        process = (self.model or self.case.inflows.model).on(self.codec.timeline)
        if process.sites != len(self.case.inflows.shares):
            raise ValueError(f"model must have the case's sites, {list(self.case.inflows.shares)}")
        is_plain = self.textbook or not has_memory(process)
        usual = _INFLOW_POINTS if is_plain else _ROUGH_CLASSES if self.coarse else _CLASSES
        if not is_plain:
            usual = usual | {1: classes_for_one_lake(process, usual[1])}
        nodes = self.inflow_points or usual[len(self._tabled.case.reservoirs)]
        check_inflow_points(self.codec, nodes)
        if is_plain:
            return process, markov_chain(process, nodes)
        assert isinstance(process, ScoredProcess)
        levels = self.wetness_points or 3
        return process, Lattice(process, self.codec.layout, nodes, levels, self.seed)

    def _adopt(self, rule: Rule) -> None:
        self._rule = rule
        self._estimate: Estimate | None = None

    def _act_by(self, rule: Rule) -> Act:
        """`act` with another rule, and with no memory of an episode in progress."""
        twin = copy.copy(self)
        twin._codec, twin._small = rule.grid.river.codec, None
        twin._adopt(rule)
        twin.reset()
        return twin.act

    @property
    def _fitted(self) -> Rule:
        self.codec  # noqa: B018 (refuses an unfitted policy)
        return self._rule

    def to_arrays(self) -> dict[str, Array]:
        return saving.rule_to_arrays(self._fitted)

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        self._small = RunOfRiver.of(self.codec)
        chain, sizes = self._inflows()[1], (self.storage_points, self.release_points)
        if "version" in arrays:
            self._adopt(saving.rule_from_arrays(self._tabled, chain, arrays))
        else:
            self._adopt(saving.rule_of_first_format(self.codec, chain, arrays, *sizes))

    def reset(self) -> None:
        self._belief = None if self.model is None else Belief(self.model)

    def _decide(
        self, step: int, timeline: Timeline, river: Array, inflows: Array, model_states: Array
    ) -> Array:
        believed = believed_states(self.codec, self._belief, step, timeline, inflows, model_states)
        rule = self._for_season(timeline)._rule
        if not self._small:
            return rule.decide(step, timeline, river, inflows, believed)
        river = river[:, self._small.rows]
        requests = rule.decide(step, timeline, river, inflows, believed)
        if not self.case.calendar.sees_inflow:
            flows, chances = rule.chain.outcomes(step + 1, believed)
            expected = (flows * chances[:, None]).cumsum(1)[:, -1]
            inflows = np.broadcast_to(expected, inflows.shape)
        return self._small.as_flows(step, timeline, river, inflows, requests)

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

    @property
    def water_values(self) -> WaterValues:
        """The tables, as a `final_value` for a rolling policy.

        Tables with more than three axes give no cuts, so those of the reservoirs alone are solved.
        """
        rule = self._fitted
        rule = rule if len(rule.grid.axes) <= MOST_AXES else self._fitting().even_rule()
        return as_cuts(rule, np.argsort(self._small.rows) if self._small else slice(None))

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

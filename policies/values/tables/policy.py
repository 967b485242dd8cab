"""A policy that fits tables of water values, and acts on them."""

import copy
from typing import Any, Literal

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.scored import ScoredProcess
from hydro_env.uncertainty.setup import AnyModel
from policies.core.base import BatchPolicy, UnsuitableCaseError
from policies.core.belief import Belief, believed_states
from policies.core.fitting import on_one_thread, shared_fit
from policies.core.settings import with_settings
from policies.model.final_value import WaterValues
from policies.values.lattice import Lattice, classes_for_one_lake
from policies.values.markov import MarkovChain, markov_chain
from policies.values.tables.cuts import MOST_AXES, as_cuts
from policies.values.tables.fitting import Fitting
from policies.values.tables.paths import Act
from policies.values.tables.rule import Rule
from policies.values.tables.run_of_river import RunOfRiver
from policies.values.tables.sizing import check_inflow_points, check_reservoirs
from policies.values.wetness import has_memory

_INFLOW_POINTS = {1: 21, 2: 15, 3: 9}  # by the number of reservoirs
_CLASSES, _ROUGH_CLASSES = {1: 30, 2: 20, 3: 12}, {1: 20, 2: 16, 3: 9}  # of a lattice
_ROUGH_STORAGES = {1: 101, 2: 15, 3: 6}
_MOST_TRIALS, _MOST_TRIALS_IN_A_STEP = 5e8, 2e6


@with_settings
class TablePolicy(BatchPolicy):
    """Its settings are those of `policies.SDP`."""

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
    def water_values(self) -> WaterValues:
        """The tables, as a `final_value` for a rolling policy.

        Tables with more than three axes give no cuts, so those of the reservoirs alone are solved.
        """
        rule = self._fitted
        rule = rule if len(rule.grid.axes) <= MOST_AXES else self._fitting().even_rule()
        return as_cuts(rule, np.argsort(self._small.rows) if self._small else slice(None))


def fitted_tables(codec: Codec, seed: int, **settings: Any) -> tuple[TablePolicy, WaterValues]:
    """Tables with these settings of `sdp`, and their water values. The fit is shared."""
    return _fit(codec, int(seed), {name: x for name, x in sorted(settings.items()) if x})


@shared_fit
def _fit(codec: Codec, seed: int, settings: dict[str, Any]) -> tuple[TablePolicy, WaterValues]:
    policy = TablePolicy(**settings).fit(codec.case, seed)
    return policy, policy.water_values


def coarse_tables(
    codec: Codec, seed: int, model: AnyModel | None = None
) -> tuple[TablePolicy, WaterValues]:
    """Coarse `fitted_tables`. The case is unsuitable unless they are quick, and hold enough."""
    most = min(_MOST_TRIALS, _MOST_TRIALS_IN_A_STEP * codec.timeline.steps)
    if not _hold_enough(codec) or TablePolicy(model=model, coarse=True).trials_on(codec) > most:
        raise UnsuitableCaseError("coarse tables are too slow here, or leave out too much")
    return fitted_tables(codec, seed, model=model, coarse=True)


def _hold_enough(codec: Codec) -> bool:
    """Coarse tables know no licence, and give a pond's water its final value whatever the price."""
    if codec.case.grid:  # whose prices vary from step to step, unseen here
        return False
    ponds, prices = codec.case.ponds.values(), codec.simulator().tables.steps["surplus_price"]
    have_values = all(pond.final_value or pond.final_value_per_hm3 for pond in ponds)
    return not codec.layout.licences and (not ponds or (have_values and not np.ptp(prices)))

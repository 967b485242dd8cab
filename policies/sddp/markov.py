"""SDDP on a Markov chain of inflow states, with cuts for each node (Philpott and de Matos 2012).

The chain is the lattice of `values/lattice.py`, so it remembers wet and dry spells and
holds rare floods. A decision meets the inflow model's own outcomes, and reads the cuts of each
between the nodes. markov_training.py makes the cuts.
"""

from dataclasses import replace

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from hydro_env.uncertainty.scored import ScoredProcess
from policies.model.head import Reference
from policies.model.multi_period import MultiPeriod, Plan
from policies.model.stage import StageModel
from policies.sddp.backend import Backend, Prospects
from policies.sddp.effort import iterations_on_a_chain
from policies.sddp.markov_training import MarkovTrainer, NodeCuts
from policies.sddp.overflow import bar_overflow
from policies.sddp.problem import Problem
from policies.solvers.highs import Solver
from policies.values.lattice import Axes, Lattice, classes_for_one_lake
from policies.values.lattice_values import CutsByNode
from policies.values.wetness import Indices

# The chain's classes and the passes in a round, by the entries of the river's state. One lake is
# covered best by one round at many even storages; more entries need passes that learn where to go.
_SIZES, _SIZE_FOR_MORE, _LEVELS = {1: (30, 64), 2: (16, 12)}, (12, 12), 3
_GROUPS = (0.45, 0.45, 0.09, 0.01)  # the odds of the outcomes that one decision must serve
_AXES = ("index_weights", "scores", "levels")


class MarkovCuts(Backend):
    def __init__(self, process: ScoredProcess, layout: Layout, seed: int) -> None:
        self._process, self._layout, self._seed = process, layout, seed
        classes, self._passes = _SIZES.get(layout.state_size, _SIZE_FOR_MORE)
        if layout.state_size == 1:
            classes = classes_for_one_lake(process, classes)
        self.steps_ahead = 1 if layout.state_size in _SIZES else 2  # few cuts are rough on ponds
        self._decides_first = not layout.case.calendar.sees_inflow
        self.asks_beyond_the_driest = self._decides_first and layout.state_size == 1
        self._odds = np.array(_GROUPS if self.asks_beyond_the_driest else [1.0])
        self._cuts = NodeCuts.none(Lattice(process, layout, classes, _LEVELS, seed), layout)

    @property
    def is_random(self) -> bool:
        return True

    @property
    def lowest_flows(self) -> Array:
        return np.tile(self._process.floors, (self._process.timeline.steps, 1))

    @property
    def approximations(self) -> list[str]:
        early = ", and see each step's flow before its decision"
        early *= self._decides_first and len(self._odds) == 1
        return [f"its cuts take the inflows as a Markov chain of {self._cuts.nodes} states{early}"]

    @property
    def water_values(self) -> CutsByNode:
        return self._cuts.values

    @property
    def points(self) -> list[Array]:
        return list(self._cuts.points[:-1])

    def usual_iterations(self, model: StageModel) -> int:
        return iterations_on_a_chain(model, self._cuts.nodes * len(self._odds), self._passes)

    def trainer(self, problem: Problem, usual: Reference, follows_the_head: bool) -> MarkovTrainer:
        """The head always follows the passes: here that costs nothing more."""
        return MarkovTrainer(
            problem, self._process, self._cuts, usual, self._seed, self._passes, self._odds
        )

    def prospects(self, step: int, inflows: Array, model_state: Array) -> Prospects:
        if not self._decides_first:
            return Prospects(inflows[None], model_state[None], np.ones(1))
        (flows,), odds = self._cuts.lattice.outcomes(step + 1, model_state[None])
        before = np.repeat(model_state[:, None], len(odds), axis=1)
        return Prospects(flows, self._process.filter(flows.T[None], step, before)[0].T, odds)

    def decide(
        self, problem: Problem, step: int, model: StageModel, river: Array, prospects: Prospects
    ) -> Plan:
        """A single lake may be asked for more than its driest outcomes can deliver.

        The river cuts a release to the water that is there. So an outcome that leaves the lake
        empty ends the same under any larger request, and the others can decide without it.
        """
        plan = self._plan(problem, step, model, river, prospects)
        while self.asks_beyond_the_driest:
            (lake,) = self._layout.lakes.values()
            storages, tolerance = plan.x[plan.chain.states[1:, 0]], plan.chain.tolerance_hm3
            has_water = storages > lake.minimum_hm3 + tolerance
            if has_water.all() or not has_water.any():
                break
            prospects = prospects.given(has_water)
            bolder = self._plan(problem, step, model, river, prospects)
            if (bolder.x[bolder.chain.states[1:, 0]] > storages[has_water] - tolerance).all():
                break
            plan = bolder
        return plan

    def _plan(
        self, problem: Problem, step: int, model: StageModel, river: Array, prospects: Prospects
    ) -> Plan:
        """If `model` has a second step, each outcome goes on through it at the median flows."""
        flows, states, odds = prospects.flows, prospects.states, prospects.odds
        count, last, final = len(odds), step + len(model) - 1, problem.final
        parents, depths = np.full(count, -1), np.repeat(np.arange(len(model)), count)
        if len(model) > 1:
            later, after = self._process.one_step(states.T.copy(), np.zeros(flows.T.shape), last)
            flows, states = np.vstack([flows, later.T]), after.T
            parents = np.r_[parents, np.arange(count)]
        if last + 1 < len(problem.model):
            cuts = self.water_values.given(last, river, self._process, flows[-count:], states)
            final = replace(cuts, unit=problem.money)
        nodes = model.take(depths)
        bar_overflow(model, nodes.upper[:count], np.tile(river, (count, 1)), prospects.flows)
        chain = MultiPeriod(nodes, river, flows, final, parents, np.tile(odds, len(model)))
        chain.decide_before_the_inflow()
        return chain.solve(Solver(presolve="off"))

    def to_arrays(self) -> dict[str, Array]:
        axes = dict(zip(_AXES, self._cuts.lattice.axes.arrays, strict=True))
        return {"node_cuts": self._cuts.planes, "node_points": self._cuts.points, **axes}

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        """The stored axes say what the cuts' nodes mean, however a lattice is laid out today."""
        weights, scores, levels = (arrays[name] for name in _AXES)
        lattice = Lattice(self._process, self._layout, scores.shape[1], len(levels), self._seed)
        lattice.axes = Axes(Indices(weights), scores, levels)
        self._cuts = NodeCuts.none(lattice, self._layout)
        self._cuts.take(arrays["node_cuts"], arrays["node_points"])

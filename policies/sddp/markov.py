"""SDDP on a Markov chain of inflow states, with cuts for each node (Philpott and de Matos 2012).

The chain is the lattice of `planning/tabular/lattice.py`, so it remembers wet and dry spells and
holds rare floods. At a visited state s, the step is solved for every node k, with that node's flow
and cuts. Its values v_k and slopes g_k then give every node j of the step before a cut:

    V_j(s') <= discount * sum over k of P(j, k) (v_k + g_k @ (s' - s))

So the cuts take each step's inflow as seen before its decision. The policy itself keeps the case's
timing. Several forward passes run at once, through the inflow model's own wet and dry years.
"""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from hydro_env.arrays import Array
from hydro_env.inflows.scored import ScoredProcess
from policies.core.wet_years import WetYears
from policies.planning.chain import Chain, Plan
from policies.planning.head import Reference
from policies.planning.solver import Solver
from policies.planning.stage import StageModel
from policies.planning.tabular.lattice import Lattice
from policies.planning.tabular.values import CutsByNode
from policies.sddp.blocks import Blocks
from policies.sddp.problem import Problem
from policies.sddp.training import with_random_storages

# The chain's classes, and the passes at once. Each further entry of the state needs more cuts.
_FOR_A_SMALL_STATE, _FOR_A_LARGE_STATE, _LEVELS = (16, 6), (10, 3), 3
_POOL = 4000
_JUMPS = 2  # of a pass, on average


class MarkovCuts:
    """`planes` (steps, nodes, cuts, 1 + state) are on what follows each step, in its money.

    `points` (steps, cuts, state) are where they were made. The last step's are idle.
    """

    def __init__(self, problem: Problem, process: ScoredProcess, seed: int) -> None:
        self.problem, self.process, self.seed = problem, process, seed
        self._layout, steps = problem.model.layout, len(problem.model)
        is_small = self._layout.state_size <= 2
        classes, self.passes = _FOR_A_SMALL_STATE if is_small else _FOR_A_LARGE_STATE
        self.steps_ahead = 1 if is_small else 2  # of a decision: few cuts are rough on ponds
        self.lattice = Lattice(process, self._layout, classes, _LEVELS, seed)
        self.planes = np.zeros(
            (steps, self.lattice.chances.shape[1], 0, 1 + self._layout.state_size)
        )
        self.points = np.zeros((steps, 0, self._layout.state_size))

    def take(self, planes: Array, points: Array) -> None:
        if planes.shape != (*self.planes.shape[:2], points.shape[1], self.planes.shape[3]):
            raise ValueError("its cuts do not fit its case")
        self.planes, self.points = planes, points
        vars(self).pop("values", None)

    @cached_property
    def values(self) -> CutsByNode:
        planes = self.planes
        means = np.einsum("tn,tncs->tcs", self.lattice.chances[1:], planes)
        by_node = planes.reshape(len(planes), self.lattice.levels, -1, *planes.shape[2:])
        return CutsByNode(means[..., 0], means[..., 1:], *self.lattice.axes.arrays, by_node)

    def outcomes(self, step: int, inflows: Array, model_state: Array) -> tuple[Array, Array, Array]:
        """A step's flows (outcomes, sites) by the inflow model, the states after them, and odds."""
        if self._layout.case.calendar.sees_inflow:
            return inflows[None], model_state[None], np.ones(1)
        (flows,), odds = self.lattice.outcomes(step + 1, model_state[None])
        before = np.repeat(model_state[:, None], len(odds), axis=1)
        return flows, self.process.filter(flows.T[None], step, before)[0].T, odds

    def decide(
        self, step: int, model: StageModel, river: Array, flows: Array, states: Array, odds: Array
    ) -> Plan:
        """One decision for all these outcomes, each with its own cuts.

        If `model` has a second step, each outcome goes on through it at the median flows.
        """
        count, last, final = len(odds), step + len(model) - 1, self.problem.final
        parents, depths = np.full(count, -1), np.repeat(np.arange(len(model)), count)
        if len(model) > 1:
            later, after = self.process.one_step(states.T.copy(), np.zeros(flows.T.shape), last)
            flows, states = np.vstack([flows, later.T]), after.T
            parents = np.r_[parents, np.arange(count)]
        if last + 1 < len(self.planes):
            cuts = self.values.given(last, river, self.process, flows[-count:], states)
            final = replace(cuts, unit=self.problem.money)
        chain = Chain(model.take(depths), river, flows, final, parents, np.tile(odds, len(model)))
        chain.decide_before_the_inflow()
        return chain.solve(Solver(presolve="off"))


class MarkovTrainer:
    """`usual` is a trajectory whose flows the head is first linearised about."""

    def __init__(self, cuts: MarkovCuts, usual: Reference) -> None:
        self._cuts, self._usual, self._layout = cuts, usual, cuts.problem.model.layout
        self._years = WetYears(cuts.process, cuts.seed, _POOL)
        self._forwards, self._backwards = Blocks(cuts.problem), Blocks(cuts.problem)
        self._transition = cache(cuts.lattice.transition)

    @property
    def solver_seconds(self) -> float:
        return self._forwards.solver.seconds + self._backwards.solver.seconds

    def iterate(self, most: int) -> list[float]:
        """Add up to so many cuts to every node. For each, it returns the start's new value."""
        cuts, steps, passes = self._cuts, len(self._cuts.planes), min(most, self._cuts.passes)
        random = np.random.default_rng([cuts.seed, cuts.points.shape[1]])
        before, after, flows = (
            self._forward(passes, random) if cuts.points.size else self._spread(passes)
        )
        more = [(0, 0), (0, 0), (0, passes), (0, 0)]
        cuts.take(np.pad(cuts.planes, more), np.concatenate([cuts.points, after], axis=1))
        for step in reversed(range(1, steps)):
            tangents = self._tangents(step, before[step], after[step], flows[step])
            cuts.planes[step - 1, :, -passes:] = self._layout.case.discount * tangents
            _lift(cuts.planes[step - 1], before[step])
        start = self._layout.initial_state()[None]
        planes = self._tangents(0, start, start, flows[0, :1])[:, 0]
        return [float(cuts.lattice.chances[0] @ planes @ np.r_[1, start[0]])] * passes

    def _tangents(self, step: int, before: Array, after: Array, flows: Array) -> Array:
        """Planes (nodes before the step, passes, 1 + state) that touch its values at `before`."""
        cuts, nodes, passes = self._cuts, self._cuts.planes.shape[1], len(before)
        inflows = np.tile(cuts.lattice.flows[step + 1], (cuts.lattice.levels, 1)).repeat(passes, 0)
        planes = cuts.planes[step].repeat(passes, 0) if step + 1 < len(cuts.planes) else None
        states, *likely = (np.tile(x, (nodes, 1)) for x in (before, after, flows))
        found = self._backwards.solve(step, states, inflows, planes, *likely)
        own = np.column_stack([found.values - (found.slopes * states).sum(1), found.slopes])
        return np.tensordot(self._transition(step + 1), own.reshape(nodes, passes, -1), 1)

    def _spread(self, passes: int) -> tuple[Array, Array, Array]:
        """Before there are cuts: reservoirs that stand still, from nearly empty to nearly full."""
        states = np.tile(self._layout.initial_state(), (len(self._cuts.planes), passes, 1))
        for index, lake in enumerate(self._layout.case.reservoirs.values()):
            fills = np.linspace(0.02, 0.98, passes) if passes > 1 else 0.5
            states[..., index] = lake.minimum_hm3 + fills * (lake.capacity_hm3 - lake.minimum_hm3)
        return states, states, np.repeat(self._usual.flows_m3s[:, None], passes, axis=1)

    def _forward(self, passes: int, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """Some episodes' states before and after each step (steps, passes, state), and their flows.

        Now and then a pass jumps to other storages, so that every season has cuts at all of them.
        """
        process, values, steps = self._cuts.process, self._cuts.values, len(self._cuts.planes)
        inflows, model_states = (x.mT for x in process.draw(self._years.sample(passes, random)[0]))
        states = np.tile(self._layout.initial_state(), (passes, 1))
        flows, visits = np.tile(self._usual.flows_m3s[0], (passes, 1)), []
        for step in range(steps):
            for jumper in np.flatnonzero(random.random(passes) < _JUMPS / steps):
                states[jumper] = with_random_storages(self._layout, states[jumper], random)
            cuts = values.given(step, states, process, inflows[step + 1], model_states[step + 1])
            planes = np.concatenate([cuts.intercepts[..., None], cuts.slopes], axis=2)
            later = planes if step + 1 < steps else None
            found = self._forwards.solve(step, states, inflows[step + 1], later, states, flows)
            visits.append((states, found.states, found.flows_m3s))
            states, flows = found.states.copy(), found.flows_m3s
        before, after, all_flows = map(np.array, zip(*visits, strict=True))
        return before, after, all_flows


def _lift(planes: Array, points: Array) -> None:
    """Raise any of a step's cuts (nodes, cuts, 1 + state) that cuts too deep at the newest points.

    Variable head and the lattice's negative weights leave a value not quite concave, so that a
    tangent can lie below it elsewhere.
    """
    heights = planes[..., :1] + planes[..., 1:] @ points.T
    values = np.diagonal(heights[:, -len(points) :], axis1=1, axis2=2)
    planes[..., 0] += np.maximum(values[:, None] - heights, 0).max(2)

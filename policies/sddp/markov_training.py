"""Cuts for each node of a Markov chain of inflows.

At a visited state s, the step is solved for every node k, with that node's flow and cuts. Its
values v_k and slopes g_k then give every node j of the step before a cut:

    V_j(s') <= discount * sum over k of P(j, k) (v_k + g_k @ (s' - s))

That takes the step's inflow as seen before its decision. To decide first, each node j has a
programme of its own, with one decision for a few groups of its successors k, from dry to wet. A
group has its members' mean flow, and the means of their cuts.

The first cuts are made at even storages. After that, several forward passes run at once, through
the inflow model's own wet and dry years.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from hydro_env.uncertainty.scored import ScoredProcess
from policies.core.sampling import WetYears
from policies.model.head import Reference, linearise
from policies.model.stage import StageModel
from policies.sddp.copies import Optima
from policies.sddp.overflow import bar_overflow
from policies.sddp.problem import Problem
from policies.sddp.stage import StageProgram
from policies.sddp.training import with_random_storages
from policies.values.lattice import Lattice
from policies.values.lattice_values import CutsByNode

_POOL = 4000
_JUMPS = 2  # of a pass, on average


@dataclass
class NodeCuts:
    """`planes` (steps, nodes, cuts, 1 + state) are on what follows each step, in its money.

    `points` (steps, cuts, state) are where they were made. The last step's are idle.
    """

    lattice: Lattice
    planes: Array
    points: Array

    @classmethod
    def none(cls, lattice: Lattice, layout: Layout) -> "NodeCuts":
        (steps, nodes), size = lattice.chances[1:].shape, layout.state_size
        return cls(lattice, np.zeros((steps, nodes, 0, 1 + size)), np.zeros((steps, 0, size)))

    @property
    def nodes(self) -> int:
        return int(self.planes.shape[1])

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


class MarkovTrainer:
    """Adds to `cuts`, in rounds of so many `passes`.

    Args:
        usual: A trajectory whose flows the head is first linearised about.
        odds: Those of the groups that one decision must serve. With one, the inflow is seen first.
    """

    def __init__(
        self,
        problem: Problem,
        process: ScoredProcess,
        cuts: NodeCuts,
        usual: Reference,
        seed: int,
        passes: int,
        odds: Array,
    ) -> None:
        self._problem, self._process, self._cuts, self._usual = problem, process, cuts, usual
        self._layout, self._seed, self._passes = problem.model.layout, seed, passes
        self._years, steps = WetYears(process, seed, _POOL), range(len(problem.model))
        self._stages, self._odds = [StageProgram(problem, step, odds) for step in steps], odds
        self._transitions = [cuts.lattice.transition(step + 1) for step in steps]
        cuts.lattice.forget_sample()

    @property
    def solver_seconds(self) -> float:
        return sum(stage.solver.seconds for stage in self._stages)

    def iterate(self, most: int) -> list[float]:
        """Add up to so many cuts to every node. For each, it returns the start's new value."""
        cuts, steps, passes = self._cuts, len(self._stages), min(most, self._passes)
        random = np.random.default_rng([self._seed, cuts.points.shape[1]])
        before, after, flows = (
            self._forward(passes, random) if cuts.points.size else self._spread(passes)
        )
        more = [(0, 0), (0, 0), (0, passes), (0, 0)]
        points = np.concatenate([before[1:], after[-1:]])
        cuts.take(np.pad(cuts.planes, more), np.concatenate([cuts.points, points], axis=1))
        for step in reversed(range(1, steps)):
            tangents = self._tangents(step, before[step], after[step], flows[step], passes)
            cuts.planes[step - 1, :, -passes:] = self._layout.case.discount * tangents
            _lift(cuts.planes[step - 1], before[step])
        start = self._layout.initial_state()[None]
        planes = self._tangents(0, start, start, flows[0, :1], passes)[:, 0]
        return [float(cuts.lattice.chances[0] @ planes @ np.r_[1, start[0]])] * passes

    def _tangents(self, step: int, before: Array, after: Array, flows: Array, newest: int) -> Array:
        """Planes (nodes before the step, passes, 1 + state) that touch its values at `before`.

        `newest` counts the cuts that this round has added to what follows.
        """
        cuts, stage, (passes, size) = self._cuts, self._stages[step], before.shape
        shares, weights = self._outcomes(step)
        node_of, pass_of = np.divmod(np.arange(passes * cuts.nodes), passes)
        states, likely = before[pass_of], _linearised(stage.model, before, after, flows)
        inflows = shares @ np.tile(cuts.lattice.flows[step + 1], (cuts.lattice.levels, 1))
        planes = np.tensordot(shares, cuts.planes[step], 1)
        if len(self._odds) > 1:
            _lift(planes.reshape(-1, *planes.shape[2:]), cuts.points[step, -newest:])
        planes /= self._problem.money
        found = _solved(stage, likely, pass_of, states, inflows[node_of], planes, node_of)
        slopes = found.slopes[:, :size]
        if stage.model.plants:
            # What a higher lake earns depends on the flow that was really chosen. The lake stays
            # higher through the step, so that counts for both halves of its mean storage.
            mean_flows = self._odds @ stage.flows_m3s(found.x)
            chosen = _linearised(stage.model, states, after[pass_of], mean_flows)
            rows, entry = chosen.rows, chosen.rows.column - chosen.variables
            firsts = len(chosen.is_equality) * np.arange(len(self._odds))
            for i in np.flatnonzero((entry >= 0) & (entry < size)):
                change = rows.values[:, i] - likely.rows.values[pass_of, i]
                slopes[:, entry[i]] -= 2 * change * found.duals[:, firsts + rows.row[i]].sum(1)
        own = np.column_stack([found.values - (slopes * states).sum(1), slopes])
        return np.tensordot(weights, own.reshape(cuts.nodes, passes, -1), 1)

    def _outcomes(self, step: int) -> tuple[Array, Array]:
        """The nodes' shares in the outcomes of each programme, and the programmes' weights.

        They are (programmes, outcomes, nodes), and (nodes before the step, programmes).
        """
        transition, each = self._transitions[step], np.eye(self._cuts.nodes)
        if len(self._odds) == 1:
            return each[:, None], transition
        return grouped(transition, self._cuts.lattice.levels, self._odds), each

    def _spread(self, passes: int) -> tuple[Array, Array, Array]:
        """Before there are cuts: reservoirs that stand still, from nearly empty to nearly full."""
        states = np.tile(self._layout.initial_state(), (len(self._stages), passes, 1))
        for index, lake in enumerate(self._layout.case.reservoirs.values()):
            fills = np.linspace(0.002, 0.998, passes) if passes > 1 else 0.5
            states[..., index] = lake.minimum_hm3 + fills * (lake.capacity_hm3 - lake.minimum_hm3)
        return states, states, np.repeat(self._usual.flows_m3s[:, None], passes, axis=1)

    def _forward(self, passes: int, random: np.random.Generator) -> tuple[Array, Array, Array]:
        """Some episodes' states before and after each step (steps, passes, state), and their flows.

        Now and then a pass jumps to other storages, so that every season has cuts at all of them.
        """
        process, values, each = self._process, self._cuts.values, np.arange(passes)
        inflows, model_states = (x.mT for x in process.draw(self._years.sample(passes, random)[0]))
        states = np.tile(self._layout.initial_state(), (passes, 1))
        flows, visits = np.tile(self._usual.flows_m3s[0], (passes, 1)), []
        for step, stage in enumerate(self._stages):
            for jumper in np.flatnonzero(random.random(passes) < _JUMPS / len(self._stages)):
                states[jumper] = with_random_storages(self._layout, states[jumper], random)
            cuts = values.given(step, states, process, inflows[step + 1], model_states[step + 1])
            planes = np.concatenate([cuts.intercepts[..., None], cuts.slopes], axis=2)
            likely = _linearised(stage.model, states, states, flows)
            alike = inflows[step + 1, :, None].repeat(len(self._odds), axis=1)
            planes = planes[:, None] / self._problem.money
            x = _solved(stage, likely, each, states, alike, planes, each).x
            visits.append((states, x[:, stage.next_states[0]], stage.flows_m3s(x)[:, 0]))
            states, flows = visits[-1][1].copy(), visits[-1][2]
        before, after, all_flows = map(np.array, zip(*visits, strict=True))
        return before, after, all_flows


def grouped(transition: Array, levels: int, odds: Array) -> Array:
    """Each node's successors in groups with these odds, from dry to wet: (nodes, groups, nodes).

    A class that lies on the edge between two groups is shared between them.
    """
    by_level = transition.reshape(len(transition), 1, levels, -1)
    chances = by_level.sum(2, keepdims=True)
    tops, edges = chances.cumsum(3), np.r_[0, odds.cumsum()][:, None, None]
    inside = np.maximum(np.minimum(tops, edges[1:]) - np.maximum(tops - chances, edges[:-1]), 0)
    shares = (by_level * inside / np.maximum(chances, 1e-300)).reshape(
        len(transition), len(odds), -1
    )
    return np.asarray(shares / odds[:, None])


def _solved(
    stage: StageProgram,
    models: StageModel,
    model_of: Array,
    states: Array,
    inflows: Array,
    cuts: Array,
    cuts_of: Array,
) -> Optima:
    """The step from each state, with inflows (copies, outcomes, sites) and one of the models."""
    variants, copies = stage.variants(models).take(model_of), np.arange(len(states))
    for columns, flows in zip(stage.chain.columns, inflows.swapaxes(0, 1), strict=True):
        own = variants.upper[:, columns[0] : columns[-1] + 1]
        bar_overflow(stage.model, own, states, flows)
    settings = np.hstack([states, inflows.reshape(len(states), -1)])
    return stage.solver.solve(settings, cuts, cuts_of, variants, copies)


def _linearised(model: StageModel, before: Array, after: Array, flows_m3s: Array) -> StageModel:
    """Copies of a step, with their heads and spillways taken at these states and flows."""
    copies, lakes = model.take(np.zeros(len(before), dtype=int)), len(model.layout.lakes)
    edges, means = np.vstack([before, after[-1:]])[:, :lakes], (before + after)[:, :lakes] / 2
    linearise(copies, Reference(edges, flows_m3s, means_hm3=means))
    return copies


def _lift(planes: Array, points: Array) -> None:
    """Raise any of a step's cuts (nodes, cuts, 1 + state) that cuts too deep at the newest points.

    Variable head, spillways and the lattice's negative weights leave a value not quite concave, so
    that a tangent can lie below it elsewhere.
    """
    heights = planes @ np.column_stack([np.ones(len(points)), points]).T
    values = np.diagonal(heights[:, -len(points) :], axis1=1, axis2=2)
    planes[..., 0] += np.maximum((values[:, None] - heights).max(2), 0)

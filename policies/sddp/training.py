"""The iteration: a forward pass finds where the policy goes, and a backward pass cuts there.

At each visited state s', from the last step to the first, the value v and gradient g of the next
step's programme give a new cut (Pereira and Pinto 1991):

    V(s) <= v + g @ (s - s')
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hydro_env.arrays import Array
from hydro_env.simulator.layout import Layout
from policies.core.fitting import reporting
from policies.model.head import Reference
from policies.sddp.cuts import Pool
from policies.sddp.noise import Noise
from policies.sddp.problem import Problem
from policies.sddp.stage import Stage

_TRIALS = 6
# An exploring pass is a whole wet or dry spell, by so many standard deviations of its total on
# average and in spread. Cuts are far too hopeful in droughts that no pass has been through.
_SPELL_MEAN, _SPELL_SPREAD = -1.0, 1.5
_SPELL_STEPS = 12  # a shorter episode has few paths, and plain passes meet them all sooner


@dataclass(frozen=True)
class Training:
    """How training stands.

    Attributes:
        bounds: After each iteration, the optimum of SDDP's own model of the case, from above. It
            bounds the case itself only where the policy has a `mean_bound`.
        mean: The policy's score in the simulator, with `ci_low` and `ci_high` as its 95% interval.
        solver_share: The share of the latest iterations' time that was spent inside the solver.
    """

    bounds: list[float]
    mean: float
    ci_low: float
    ci_high: float
    stop_reason: str
    solver_share: float

    @property
    def bound(self) -> float:
        return self.bounds[-1]


def train(
    iterate: Callable[[int], list[float]],
    earlier: Sequence[float],
    iterations: int,
    patience: int,
    tolerance: float,
    is_improving: Callable[[], bool] | None = None,
) -> tuple[list[float], str]:
    """The bounds, after the `earlier` ones, and why it stopped.

    Args:
        iterate: Makes at most so many iterations, and gives the bound after each.
        is_improving: Tries the policy, after each sixth of the iterations but no more often than
            `patience`. Its third answer is the first that can be no.
    """
    bounds, between, done = list(earlier), max(patience, iterations // _TRIALS), 0
    with reporting("training SDDP") as report:
        report(0.0)  # one round may be all, and a time budget must tell it from the setting up
        while done < iterations:
            new = iterate(iterations - done)
            bounds += np.minimum.accumulate(bounds[-1:] + new)[-len(new) :].tolist()
            done, back = done + len(new), max(patience, len(new))
            report(done / iterations)
            if done > back and abs(bounds[-1 - back] - new[-1]) <= tolerance * abs(new[-1]):
                return bounds, "the bound has stalled"
            is_due = done % between < len(new) and iterations > max(done, 3 * between)
            if is_improving and is_due and not is_improving():
                return bounds, "the policy has stopped improving"
    return bounds, "the iteration limit"


def with_random_storages(layout: Layout, state: Array, random: np.random.Generator) -> Array:
    """The state with all reservoirs about equally full, at a random level.

    Cuts are exact only where they were made, and passes that all start alike leave them rough.
    """
    state, common = state.copy(), random.random()
    for index, lake in enumerate(layout.case.reservoirs.values()):
        fill = np.clip(common + random.normal(0, 0.15), 0.05, 1)
        state[index] = lake.minimum_hm3 + fill * (lake.capacity_hm3 - lake.minimum_hm3)
    return state


class Trainer:
    """`pools[t]` holds the cuts on what follows step t, in the money of that step.

    Args:
        explores: Whether forward passes also visit other storages, and rare wet and dry spells.
        heads: A trajectory to begin with, if the head is to follow each forward pass.
    """

    def __init__(
        self,
        problem: Problem,
        noise: Noise,
        pools: list[Pool],
        seed: int,
        explores: bool = False,
        heads: Reference | None = None,
    ) -> None:
        self._seed, self._explores, self._layout = seed, explores, problem.model.layout
        self._heads = heads and [heads.window(step, 1) for step in range(len(problem.model))]
        self.noise, self.pools, layout = noise, pools, problem.model.layout
        self._discount, self._river = layout.case.discount, layout.initial_state()
        # A lake that starts below its minimum may have to rise, so the first cuts are made there.
        start, lowest = self._river.copy(), self._river.copy()
        for index, lake in enumerate(layout.lakes.values()):
            start[index], lowest[index] = max(lake.initial_hm3, lake.minimum_hm3), lake.minimum_hm3
        # Certain inflows give one path. Off it, as after another start, water would seem as cheap.
        is_certain = all(len(step.probabilities) == 1 for step in self.noise.steps)
        self._first_trials = [start, lowest] if is_certain else [start]
        self.stages = [Stage(problem, *step) for step in enumerate(self.noise.steps)]
        for stage, pool in zip(self.stages, pools, strict=False):
            stage.load_cuts(pool)

    def iterate(self, most: int) -> list[float]:
        """Add one cut to every step, and return the new bound."""
        random = np.random.default_rng([self._seed, len(self.pools[0].cuts) if self.pools else 0])
        cuts = min((len(pool.cuts) for pool in self.pools), default=len(self._first_trials))
        if cuts < len(self._first_trials):
            states = [np.concatenate([self._first_trials[cuts], mean]) for mean in self.noise.means]
        else:
            states = self._forward(random)
        for step in reversed(range(len(self.pools))):
            value, slopes = self.stages[step + 1].value(states[step])
            cut = self._discount * np.concatenate([[value - slopes @ states[step]], slopes])
            self.pools[step].add(cut, states[step])
            self.stages[step].load_cuts(self.pools[step])
        return [self.stages[0].value(np.concatenate([self._river, self.noise.starts.mean(0)]))[0]]

    def _draws(self, random: np.random.Generator) -> Array:
        """For each step, a number from 0 to 1 that picks its outcome, from dry to wet."""
        steps = len(self.stages)
        if not self._explores or steps < _SPELL_STEPS:
            return random.random(steps)
        spell = random.normal(_SPELL_MEAN, _SPELL_SPREAD)
        return np.asarray(ndtr(random.standard_normal(steps) + spell / steps**0.5))

    def _forward(self, random: np.random.Generator) -> list[Array]:
        """The state after each step but the last, in one episode."""
        river, start = self._river, self.noise.starts[random.integers(len(self.noise.starts))]
        draws = self._draws(random)
        if self._explores and random.random() < 0.25:
            river = with_random_storages(self._layout, river, random)
        states = [np.concatenate([river, start])]
        for step, stage in enumerate(self.stages if self._heads else self.stages[:-1]):
            if self._heads:
                stage.take_head_at(self._heads[step].moved_to(states[-1]))
            odds = stage.outcomes.probabilities
            outcome = min(int((odds.cumsum() < draws[step]).sum()), len(odds) - 1)
            states.append(stage.step(states[-1], outcome))
            if self._heads:
                self._heads[step] = stage.trajectory
                stage.take_head_at(self._heads[step])
        return states[1:]

    @property
    def solver_seconds(self) -> float:
        return sum(stage.solver.seconds for stage in self.stages)

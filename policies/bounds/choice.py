"""Fitting the relaxations that suit a case, and choosing the tightest on fitting episodes."""

import math
import time

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.empirical import YearProcess
from hydro_env.uncertainty.noise import fitting_keys
from policies.bounds.linear import LinearPenalty
from policies.bounds.one_lake import OneLakeRecursion, is_one_lake
from policies.bounds.relaxation import PerfectInformation, Relaxation, played
from policies.bounds.whole_tree import WholeTree, every_episode
from policies.core.base import Policy, UnsuitableCaseError
from policies.core.fitting import Report, listening, reporting
from policies.core.sampling import WetYears
from policies.networks.gradient import GradientNetwork
from policies.rules import OperatingRule
from policies.rules.tuning import GENERATIONS
from policies.values.tables.policy import fitted_tables

# Training solves this many episodes: at most, for each step, and in `work` all told.
_MOST_SOLVES, _SOLVES_PER_STEP, _WORK = 8000, 150, 8e8
_GUIDE_EFFORT, _TRIALS, _FEWEST_TRIALS = 0.25, 32, 4
_CELLS, _FEW_CELLS = 1000, 400
_LEAST_EFFORT = 0.02  # below it, nothing is fitted
_GOOD_ENOUGH = 0.5  # of perfect information's gap: a recursion below it makes training needless
_TIGHT = 0.002  # of the guide's score: a tree's gap below it makes the recursion needless
_KINDS = (PerfectInformation, OneLakeRecursion, LinearPenalty, WholeTree)
# What a full fit takes, in rough solves of one episode.
_TABLES_COST, _GUIDE_COST = 1500, 0.4  # the guide's is a share of the training


class Fitting:
    """An `effort` below 1 takes about that share of the time, and gives a looser bound."""

    def __init__(self, codec: Codec, seed: int, effort: float = 1.0) -> None:
        self._codec, self._seed, self._effort = codec, seed, effort
        self.notes: list[str] = []
        self._plain, self._launcher = PerfectInformation(codec), Launcher(codec.case)
        self._futures = self._plain.process.draw(fitting_keys(seed, 1000))[0][1:]
        work = self._plain.programme.work
        self._solves = min(_MOST_SOLVES, _SOLVES_PER_STEP * len(self._futures), _WORK / work)

    def full_seconds(self) -> float:
        """About how long `tightest` takes here, with an effort of 1."""
        began, prices = time.perf_counter(), np.zeros((len(self._futures), 1))
        self._plain.programme.rough_states(self._futures[..., 0], prices)
        solves = _TABLES_COST if is_one_lake(self._codec) else self._solves * (1 + _GUIDE_COST)
        return (time.perf_counter() - began) * (solves + 4 * _TRIALS)

    def tightest(self) -> Relaxation:
        """Whole years cannot be drawn step by step, and certain inflows need no penalty."""
        is_certain = not np.ptp(self._futures, axis=2).any()
        has_whole_years = isinstance(self._plain.process.inflows, YearProcess)
        if is_certain or has_whole_years or self._effort < _LEAST_EFFORT:
            return self._plain
        found: list[Relaxation] = [self._plain]
        with reporting("the certificate's penalty") as report:
            if paths := every_episode(self._codec):
                return self._on_few_paths(*paths)
            try:
                if is_one_lake(self._codec):
                    guide, recursion = self._recursion()
                    found.append(recursion)
                    gaps = self._gaps(found, guide)
                    # A short fit has no time for a second try.
                    if gaps[1] <= _GOOD_ENOUGH * gaps[0] or self._effort < 1:
                        return found[int(gaps.argmin())]
            except UnsuitableCaseError as error:
                self.notes.append(f"The certificate could not use sdp's water values: {error}")
            found.append(linear := self._linear(report))
        return found[int(self._gaps(found, linear.guide).argmin())]

    def _on_few_paths(self, episodes: Episodes, chances: Array) -> Relaxation:
        """The whole tree, unless the recursion's exact mean is lower."""
        try:
            guide: Policy = fitted_tables(self._codec, self._seed, coarse=self._effort < 0.5)[0]
        except UnsuitableCaseError:
            return WholeTree(self._guide().fit(self._codec.case, self._seed), episodes, chances)
        tree, paths = WholeTree(guide, episodes, chances), played(episodes, guide)
        earned, bound = paths.scores @ chances, tree.bounds @ chances
        if bound - earned <= _TIGHT * abs(earned) or not is_one_lake(self._codec):
            return tree
        recursion = self._recursion()[1]
        bounds = recursion.solve_each(episodes, episodes.members, paths)[0]
        return recursion if bounds @ chances < bound else tree

    def _recursion(self) -> tuple[Policy, OneLakeRecursion]:
        is_short = self._effort < 0.5
        sdp, values = fitted_tables(self._codec, self._seed, coarse=is_short)
        return sdp, OneLakeRecursion(self._codec, values, _FEW_CELLS if is_short else _CELLS)

    def _guide(self) -> Policy:
        if self._codec.case.grid:  # a network would take an hour there
            return OperatingRule(tune=True, generations=math.ceil(self._effort / 2 * GENERATIONS))
        share = _GUIDE_EFFORT * self._effort * min(4 * self._solves / _MOST_SOLVES, 1)
        return GradientNetwork(effort=share)

    def _linear(self, report: Report) -> LinearPenalty:
        with listening(lambda share: report(share / 4)):
            penalty = LinearPenalty(self._guide().fit(self._codec.case, self._seed))
        solves = math.ceil(self._solves * self._effort)
        penalty.train(solves, self._seed, lambda share: report((1 + 3 * share) / 4))
        return penalty

    def _gaps(self, relaxations: list[Relaxation], guide: Policy) -> Array:
        """The guide's mean gap under each, on episodes that trained none of them."""
        count, seed = max(round(_TRIALS * self._effort), _FEWEST_TRIALS), self._seed + 1
        pool = WetYears(self._plain.process, seed, 2000)
        keys, weights = pool.sample(count, np.random.default_rng(seed))
        episodes = self._launcher.launch(keys)[0]
        paths = played(episodes, guide)
        solved = [relaxation.solve_each(episodes, keys, paths) for relaxation in relaxations]
        return np.array([weights @ (bounds + charges - paths.scores) for bounds, charges in solved])

    def to_arrays(self, relaxation: Relaxation) -> dict[str, Array]:
        """What took long to find. Tables and trees are solved again."""
        arrays = {"kind": np.array(_KINDS.index(type(relaxation)))}
        if isinstance(relaxation, LinearPenalty):
            arrays |= {f"guide:{name}": own for name, own in relaxation.guide.to_arrays().items()}
            arrays |= {f"layer:{index}": layer for index, layer in enumerate(relaxation.layers)}
            arrays |= {"units": relaxation.units, "level": relaxation.level}
        return arrays

    def from_arrays(self, arrays: dict[str, Array]) -> Relaxation:
        def part(prefix: str) -> dict[str, Array]:
            return {n.removeprefix(prefix): x for n, x in arrays.items() if n.startswith(prefix)}

        kind = _KINDS[int(arrays["kind"])]
        if kind is WholeTree:
            return self.tightest()
        if kind is not LinearPenalty:
            return self._plain if kind is PerfectInformation else self._recursion()[1]
        (guide := self._guide()).restore(self._codec.case, self._seed, part("guide:"))
        penalty = LinearPenalty(guide)
        penalty.layers = list(part("layer:").values())
        penalty.units, penalty.level = arrays["units"], arrays["level"]
        return penalty

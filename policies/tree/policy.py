"""The scenario-tree policy, and the solution of one tree for a whole episode."""

import math
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.case import CaseLike
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Future
from hydro_env.uncertainty.empirical import Choice, OutcomeProcess
from hydro_env.uncertainty.process import Process
from policies.core.settings import with_settings
from policies.model.big_m import falls_back, safe_final_value
from policies.model.builder import stage_model
from policies.model.foresight import Foresight
from policies.model.head import Reference, linearise
from policies.rolling.policy import RollingPolicy
from policies.rolling.window import Outlook, window_model
from policies.solvers.highs import WarmSolver
from policies.tree.extensive import ExtensiveForm, TreePlan, TreeProblem
from policies.tree.hedging import Hedging, hedge
from policies.tree.scenarios import ScenarioTree, check_size

_MOST_LISTED = 256
Counts = tuple[Annotated[int, Field(ge=1)], ...]


@with_settings
class Tree(RollingPolicy):
    """Grows a tree over the window in each step, solves it, and applies the first decision.

    `plan` holds the latest `TreePlan`. It also has the settings of `RollingPolicy`.

    Args:
        kind: "sampled" reduces paths from the forecast, or lists every path of a model with few
            outcomes. "history" joins sections of the model's years. "binary" is wet or dry in each
            section. The last two take no notice of the flows that have been seen.
        branches: Into how many each node splits as a section begins. Binary trees split in two.
        sections: Their lengths, the last taking the rest. By default the window is split evenly,
            or for a binary tree into parts of 7 steps.
        samples: The paths that a sampled tree is reduced from.
        width: How many standard deviations a binary tree's flows lie from the mean.
        tail: The share of worst outcomes in the risk: 1 is the mean, and 0 the worst case.
        weight: That of production against damage. One half is the case's own balance.
        hedging: Solve by progressive hedging, in one process unless it says otherwise, rather than
            as one linear programme.
    """

    kind: Literal["sampled", "history", "binary"] = "sampled"
    branches: Counts = Field(default=(4, 2), min_length=1)
    sections: Counts | None = Field(default=None, min_length=1)
    samples: int = Field(default=500, ge=1, le=100_000)
    width: float = Field(default=3.0, ge=0)
    tail: float = Field(default=1.0, ge=0, le=1)
    weight: float = Field(default=0.5, ge=0, le=1)
    hedging: Hedging | None = None

    def prepare(self) -> None:
        if self.sections and self.kind != "binary" and len(self.sections) != len(self.branches):
            raise ValueError("sections and branches must be equally many")
        self.tuned, steps = {}, min(self._paper_window, self.case.calendar.steps)
        check_size(math.prod(self._shape(steps)[1]), steps)
        super().prepare()

    def reset(self) -> None:
        super().reset()
        self.plan: TreePlan | None = None
        self._warm, self._references = WarmSolver(), dict[int, Reference]()

    def act(self, observation: Array) -> Array:
        outlook = self._look_ahead(observation)
        tree = replace(self._grow(outlook), inflows=self.codec.layout.inflows)
        last = self._references.get(outlook.step)
        model, reference = window_model(self.codec, outlook, tree.mean, last)
        linearise(model, reference)
        final = outlook.final_for(tree.realisations[tree.scenarios])
        problem = TreeProblem(model, outlook.state, final, tree, self.tail, self.weight)
        if self.hedging:
            own: dict[str, int] = {"workers": self.hedging.workers or 1}
            if self.textbook and self.hedging.bundles is None:
                own["bundles"] = False
            self.plan = hedge(problem, self.hedging.model_copy(update=own))
        else:
            self.plan = ExtensiveForm(problem).solve(self._warm, self.whole_steps)
        self._references = {outlook.step + 1: self.plan._plan.reference}  # for that step alone
        self.fallbacks += falls_back(self.plan._plan)
        return self._action(self.plan.first_settings)

    @property
    def _aims_at_the_mean(self) -> bool:
        return super()._aims_at_the_mean and (self.kind, self.tail, self.weight) == (
            "sampled",
            1,
            0.5,
        )

    @property
    def _refines(self) -> bool:
        """A tree of all paths to the episode's end is exact, if its model is."""
        steps, process = self.case.calendar.steps, self._process(self.codec.timeline)
        is_whole = self._span >= steps and bool(_listed(process, 1, steps - 1))
        is_exact = is_whole and self.case.calendar.sees_inflow and stage_model(self.codec).is_linear
        return super()._refines and not (is_exact and not self.case.machines)

    def _shape(self, steps: int) -> tuple[list[int], list[int]]:
        """The sections and their branches, for a window that may have been cut short."""
        lengths, branches = self.sections, self.branches
        if self.kind == "binary":
            lengths = lengths or (7,) * max(self._window // 7, 1)
            branches = (2,) * len(lengths)
        lengths = lengths or (max(self._window // len(branches), 1),) * len(branches)
        starts = [start for start in np.cumsum([0, *lengths[:-1]]) if start < steps]
        return np.diff([*starts, steps]).tolist(), list(branches[: len(starts)])

    def _grow(self, outlook: Outlook) -> ScenarioTree:
        seen, unseen = outlook.seen, outlook.count - len(outlook.seen)
        if not unseen:
            return ScenarioTree.from_paths(seen[None])
        tree = self._of_the_unseen(outlook, outlook.step + len(seen), unseen)
        if not len(seen):
            return tree
        paths = tree.realisations[tree.scenarios]
        paths = np.concatenate([np.tile(seen, (len(paths), 1, 1)), paths], axis=1)
        return ScenarioTree.from_paths(paths, tree.probabilities[tree.scenarios[:, -1]])

    def _of_the_unseen(self, outlook: Outlook, first: int, steps: int) -> ScenarioTree:
        (sections, branches), inflows = self._shape(steps), self.codec.layout.inflows
        if self.kind != "sampled":
            years = self._climate(outlook.timeline)[:, first : first + steps]
            if self.kind == "binary":
                return ScenarioTree.binary(years, sections, self.width)
            return ScenarioTree.from_years(years, sections, branches, inflows)
        if choices := _listed(self._process(outlook.timeline), first, steps):
            return ScenarioTree.independent([(c.flows[:, None], c.probabilities) for c in choices])
        random = np.random.default_rng([self.seed, outlook.step])
        paths = outlook.forecast.sample(self.samples, random)
        return ScenarioTree.reduced(paths, sections, branches, not self.textbook, inflows)


def _listed(process: Process, first: int, steps: int) -> list[Choice]:
    """These steps' outcomes, if they are listed and make few paths."""
    choices = process.choices[first + 1 :][:steps] if isinstance(process, OutcomeProcess) else []
    return choices if math.prod(len(choice.flows) for choice in choices) <= _MOST_LISTED else []


def solve_tree(
    case: CaseLike,
    tree: ScenarioTree,
    *,
    tail: float = 1.0,
    weight: float = 0.5,
    hedging: Hedging | None = None,
) -> TreePlan:
    """The best plan for a whole episode on a tree. The options are those of `Tree`.

    Variable head is linearised about the best plan for the tree's mean inflows.
    """
    codec = Codec(case)
    shape = (codec.timeline.steps, len(codec.layout.series))
    if tree.mean.shape != shape:
        raise ValueError(f"the case has (steps, sites) {shape}, and the tree {tree.mean.shape}")
    if not (0 <= tail <= 1 and 0 <= weight <= 1):
        raise ValueError("tail and weight must be from 0 to 1")
    state = codec.layout.initial_state()
    model = Foresight(codec, Future(codec.timeline, state, tree.mean)).linearised()
    problem = TreeProblem(model, state, safe_final_value(model), tree, tail, weight)
    return (
        hedge(problem, hedging)
        if hedging
        else ExtensiveForm(problem).solve(WarmSolver(), tree.steps)
    )

"""Direct policy search with Gaussian radial basis functions (Giuliani and others 2016).

    action = g(max(a + B x + sum_j w_j exp(-|d_j * (x - c_j)|^2), e + F x))

The second plane gives the rule a corner, as between meeting a demand and drawing down a flood. The
map g is that of `pauses.py`.

The inputs x are the observation, standardised, with inflows as logarithms; a negative net inflow
counts as zero. Ponds' storages and water in transit are left out, which keeps the search small. The
step's demands, limits and price are inputs too where the case varies them, as a smooth function of
the season cannot follow them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array, compiled
from hydro_env.envs.scaling import DRY
from hydro_env.memory import check_memory
from hydro_env.simulator.clock import clock_size
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import fitting_keys
from policies.core.base import UnsuitableCaseError, moments
from policies.core.fitting import Report
from policies.core.settings import with_settings
from policies.learning.inputs import with_schedules
from policies.learning.learner import CHECKPOINTS, Learner, Weights, scores_of
from policies.learning.pauses import to_actions

MAX_PARAMETERS = 3000
_MOST_CORRELATED = 1500  # weights: beyond, their full covariance takes most of the time and memory
_FIRST_STEP = 0.04
# How far a unit of the search moves a slope, the second plane, and a basis's height, centre and
# log sharpness.
_SLOPE, _CORNER, _HEIGHT, _CENTRE, _SHARPNESS = 0.5, 3.0, 1.0, 4.0, 3.0


@with_settings
class DPS(Learner):
    """Searches the weights of a smooth rule by CMA-ES, on the vector simulator. No torch.

    Args:
        bases: The number of radial basis functions.
        generations: The length of the search.
        population: The rules tried in each generation.
        episodes: The fresh episodes that all rules of a generation meet.
    """

    bases: int = Field(default=6, ge=1)
    generations: int = Field(default=1000, ge=1)
    population: int = Field(default=32, ge=4, le=1024)
    episodes: int = Field(default=64, ge=1, le=4096)

    def shorter_fit(self, share: float) -> dict[str, Any]:
        return {"generations": math.ceil(share * self.generations)}

    def _train(self, checkpoint: Callable[[int, Weights], None], report: Report) -> None:
        from cmaes import CMA, SepCMA  # slow to import

        launcher, steps = Launcher(self.case), self.case.calendar.steps
        scaling = self._scaling(launcher)
        inputs, controls = len(scaling["inputs"]), len(self.codec.controls)
        size = controls * (2 * (1 + inputs) + self.bases) + 2 * self.bases * inputs
        if size > MAX_PARAMETERS:
            raise UnsuitableCaseError(
                f"its {size:,} weights are over the limit of {MAX_PARAMETERS:,}"
            )
        self._check_memory(launcher, size)
        centres = np.random.default_rng(self.seed).normal(size=(self.bases, inputs))

        first = self._first_outputs(scaling["inputs"])

        def rules(points: Array) -> Weights:
            """The weights that each point of the search stands for."""
            outputs, of_bases = np.split(points, [size - 2 * centres.size], axis=1)
            moves, sharpness = np.split(of_bases, 2, axis=1)
            plane = np.r_[1, np.full(inputs, _SLOPE)]
            units = np.r_[plane, np.full(self.bases, _HEIGHT), _CORNER * plane]
            shape = (len(points), *centres.shape)
            return scaling | {
                "outputs": outputs.reshape(len(points), controls, -1) * units + first,
                "centres": centres + _CENTRE * moves.reshape(shape),
                "sharpness": np.exp(_SHARPNESS * sharpness.reshape(shape).clip(-5, 2))
                / (2 * inputs) ** 0.5,
            }

        search = (CMA if size <= _MOST_CORRELATED else SepCMA)(
            np.zeros(size), _FIRST_STEP, seed=self.seed % 2**32, population_size=self.population
        )
        keys = fitting_keys(self.seed, self.generations * self.episodes)
        copies, means = np.tile(np.arange(self.episodes), self.population), []
        for done, batch in enumerate(keys.reshape(self.generations, -1), 1):
            points = np.array([search.ask() for _ in range(self.population)])
            episodes = launcher.launch(batch)[0].select(copies)
            scores = scores_of(episodes, partial(self._apply, rules(points)))
            search.tell(list(zip(points, -scores.reshape(len(points), -1).mean(1), strict=True)))
            means.append(search.mean.copy())
            report(done / self.generations)
            if done == 1 or (done * CHECKPOINTS) % self.generations < CHECKPOINTS:
                # The mean of the search wanders with the inflows; its recent average is steadier.
                checkpoint(done * len(copies) * steps, rules(np.mean(means, 0, keepdims=True)))
                means = []

    def _check_memory(self, launcher: Launcher, weights: int) -> None:
        """A generation plays every rule on every episode at once. All seeds are drawn first."""
        played = self.population * self.episodes
        per_episode = self.bases
        check_memory(
            played * per_episode + self.generations * (4 * self.episodes + weights // CHECKPOINTS),
            f"dps with {self.generations:,} generations of {played:,} episodes",
            "lower population, episodes or generations",
        )

    def _first_outputs(self, inputs: Array) -> Array:
        """Typical settings, but more than that from a reservoir that is nearly full."""
        layout, clock = self.codec.layout, clock_size(self.case.calendar.step)
        first = np.zeros((len(layout.controls), 2 * (1 + len(inputs)) + self.bases))
        second_plane = first[:, -1 - len(inputs) :]  # its intercept, then its slopes
        second_plane[:, 0] = -0.5
        for control, outlet in enumerate(self.case.outlets.values()):
            if outlet.source in self.case.reservoirs:
                is_own_storage = inputs == clock + layout.nodes[outlet.source]
                second_plane[control, 1:] = 0.5 * is_own_storage
        return first

    def _scaling(self, launcher: Launcher) -> Weights:
        """Which entries of an observation are inputs, and how they are standardised."""
        (episodes,), layout = launcher.launch(fitting_keys(self.seed, 256)), self.codec.layout
        seen = []
        for step in range(episodes.steps):
            episodes.step = step  # time and inflows need no simulation
            seen.append(
                with_schedules(
                    self.codec, episodes.observe(), [(slice(None), step, episodes.timeline)]
                ).T
            )
        values = np.vstack(seen).astype(float)
        clock = clock_size(self.case.calendar.step)
        first, lakes = clock + layout.state_size, clock + np.arange(len(self.case.reservoirs))
        is_log = np.isin(
            np.arange(values.shape[1]), first + np.arange(len(self.case.inflows.shares))
        )
        values[:, is_log] = np.log(values[:, is_log].clip(0) + DRY)
        means, spreads = values.mean(0), values.std(0)
        flows = clock + np.array([*layout.last_flow.values()], dtype=int)
        # Storages and last flows depend on the policy, so typical values stand in for them.
        means[lakes], spreads[lakes] = 0.6, 0.25
        means[flows], spreads[flows] = 1.0, 1.0
        is_used = spreads > 1e-6 * np.maximum(np.abs(means), 1)
        is_used[clock:first] = np.isin(np.arange(clock, first), np.r_[lakes, flows])
        inputs = np.flatnonzero(is_used)
        return {
            "inputs": inputs,
            "is_log": is_log[inputs],
            "means": means[inputs],
            "spreads": spreads[inputs],
        }

    def _apply(self, weights: Weights, observations: Array) -> Array:
        """The observations are split evenly among the rules that `weights` holds."""
        parts = ("inputs", "is_log", "means", "spreads", "outputs", "centres", "sharpness")
        extended = with_schedules(self.codec, observations, list(moments(self.codec, observations)))
        outputs = _radial(extended, *(weights[part] for part in parts))
        return to_actions(self.codec, outputs, observations)


@compiled
def _radial(
    observations: Array,
    inputs: Array,
    is_log: Array,
    means: Array,
    spreads: Array,
    outputs: Array,
    centres: Array,
    sharpness: Array,
) -> Array:
    """The module's formula without g, as (controls, episodes). Each rule has its own episodes."""
    rules, controls, count = len(outputs), outputs.shape[1], observations.shape[1] // len(outputs)
    actions, features = (
        np.empty((controls, rules * count)),
        np.ones((outputs.shape[2] - 1 - len(inputs), count)),
    )
    total, other = np.empty(count), np.empty(count)
    for rule in range(rules):
        for k in range(len(inputs)):
            row, mean, factor = observations[inputs[k], rule * count :], means[k], 1 / spreads[k]
            if is_log[k]:
                for i in range(count):
                    features[1 + k, i] = (np.log(max(row[i], 0.0) + DRY) - mean) * factor
            else:
                for i in range(count):
                    features[1 + k, i] = (row[i] - mean) * factor
        for j in range(centres.shape[1]):
            total[:] = 0.0
            for k in range(len(inputs)):
                centre, sharp = centres[rule, j, k], sharpness[rule, j, k]
                for i in range(count):
                    total[i] += (sharp * (features[1 + k, i] - centre)) ** 2
            for i in range(count):
                features[1 + len(inputs) + j, i] = np.exp(-total[i])
        for control in range(controls):
            total[:] = 0.0
            for k in range(len(features)):
                weight = outputs[rule, control, k]
                for i in range(count):
                    total[i] += weight * features[k, i]
            other[:] = 0.0
            for k in range(1 + len(inputs)):
                weight = outputs[rule, control, len(features) + k]
                for i in range(count):
                    other[i] += weight * features[k, i]
            for i in range(count):
                actions[control, rule * count + i] = max(total[i], other[i])
    return actions

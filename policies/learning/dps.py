"""Direct policy search with Gaussian radial basis functions (Giuliani and others 2016).

    action = g(max(a + B x + sum_j w_j exp(-|d_j * (x - c_j)|^2), e + F x))

The second plane gives the rule a corner, as between meeting a demand and drawing down a flood. The
map g has the dead bands of `networks/encoding.py`.

The inputs x are also described there. To keep the search small, it leaves out ponds' storages,
water in transit, the hat functions, and whatever never varies.
"""

import math
from typing import Any

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array, compiled
from hydro_env.simulator.clock import clock_size
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.variables import IN_TRANSIT
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.noise import fitting_keys
from policies.core.base import UnsuitableCaseError
from policies.core.fitting import Report
from policies.core.settings import with_settings
from policies.networks.encoding import Weights, scaled_inputs, scaling_for, schedules, to_actions
from policies.networks.learner import Checkpoint, Learner, is_checkpoint
from policies.rules.tuning import evolve

MAX_PARAMETERS = 3000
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

    def _train(self, checkpoint: Checkpoint, report: Report) -> None:
        launcher, steps = Launcher(self.case), self.case.calendar.steps
        scaling = self._scaling(launcher.launch(fitting_keys(self.seed, 256))[0])
        inputs, controls = len(scaling["inputs"]), len(self.codec.controls)
        size = controls * (2 * (1 + inputs) + self.bases) + 2 * self.bases * inputs
        if size > MAX_PARAMETERS:
            raise UnsuitableCaseError(
                f"dps would need {size:,} weights, over the limit of {MAX_PARAMETERS:,}"
            )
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

        def costs_of(points: Array, keys: Array) -> Array:
            scores = self._scores(rules(points), launcher.launch(keys)[0].select(copies))
            return np.asarray(-scores.reshape(len(points), -1).mean(1))

        copies, means = np.tile(np.arange(self.episodes), self.population), []
        batches = fitting_keys(self.seed, self.generations * self.episodes).reshape(
            -1, self.episodes
        )
        search = evolve(costs_of, batches, np.zeros(size), _FIRST_STEP, self.population, self.seed)
        for done, mean in enumerate(search, 1):
            means.append(mean)
            report(done / self.generations)
            if is_checkpoint(done, self.generations):
                # The mean of the search wanders with the inflows; its recent average is steadier.
                checkpoint(done * len(copies) * steps, rules(np.mean(means, 0, keepdims=True)))
                means = []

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

    def _scaling(self, episodes: Episodes) -> Weights:
        """The part of `scaling_for` that is read, in the order and the units of an observation."""
        codec, whole, clock = self.codec, scaling_for(episodes), clock_size(self.case.calendar.step)
        means, factors, size = whole["means"], whole["factors"], codec.layout.state_size
        means[:size] /= codec.state_units
        factors[:size] *= codec.state_units
        for part, rows in codec.layout.state.items():
            if part.quantity == IN_TRANSIT or (part.lake in self.case.ponds):
                factors[rows] = 0
        reservoirs = slice(len(self.case.reservoirs))  # in shares of their capacities
        means[reservoirs], factors[reservoirs] = 0.6, 4.0
        entries = codec.observation_size + schedules(codec, codec.timeline).shape[1]
        order = np.r_[size : size + clock, :size, size + clock : entries]
        inputs = np.flatnonzero(factors[order])
        is_log = np.isin(inputs - clock - size, np.r_[codec.layout.inflows])
        means, spreads = means[order[inputs]], 1 / factors[order[inputs]]
        return {"inputs": inputs, "is_log": is_log, "means": means, "spreads": spreads}

    def _apply(self, weights: Weights, observations: Array, step: int, timeline: Timeline) -> Array:
        """The observations are split evenly among the rules that `weights` holds."""
        inputs = scaled_inputs(self.codec, weights, observations, step, timeline)
        outputs = _radial(inputs, weights["outputs"], weights["centres"], weights["sharpness"])
        return to_actions(self.codec, outputs, step, timeline)


@compiled
def _radial(inputs: Array, outputs: Array, centres: Array, sharpness: Array) -> Array:
    """The module's formula without g, as (controls, episodes). Each rule has its own episodes."""
    rules, controls, count = len(outputs), outputs.shape[1], inputs.shape[1] // len(outputs)
    actions = np.empty((controls, rules * count))
    features = np.ones((1 + len(inputs) + centres.shape[1], count))
    total, other = np.empty(count), np.empty(count)
    for rule in range(rules):
        for k in range(len(inputs)):
            for i in range(count):
                features[1 + k, i] = inputs[k, rule * count + i]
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

"""An inflow model's state, summed up as two indices: the latest flow, and the wetness to come.

The state x of a daily model has some six entries, too many for a table or for cuts. The first index
is the sites' mean score. What else a lake needs to know is the volume ahead. For a horizon of H
steps, that is the least-squares line

    wetness_t(x) = a_t + b_t @ x   ~   log(mean of the flows after t, weighted by (1 - 1/H)^lag)

over sampled episodes. The second index, the level, is this wetness less what the score explains of
it, in standard deviations. Flows count from their floors. Arrays have the rows of a process.
"""

from dataclasses import dataclass

import numpy as np

from hydro_env.arrays import Array
from hydro_env.envs.scaling import DRY
from hydro_env.simulator.layout import Layout
from hydro_env.uncertainty.noise import fitting_keys
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.scored import ScoredProcess

_SAMPLES, _MOST_NUMBERS = 4000, 20_000_000
_RIDGE = 1e-6


def has_memory(process: Process) -> bool:
    """Whether the flows that have been seen tell anything of those to come."""
    return isinstance(process, ScoredProcess) and process.state_size > 0


def sampled_episodes(process: Process, seed: int) -> tuple[Array, Array]:
    """Enough realisations and states for a regression in each step."""
    numbers = process.timeline.steps * max(process.sites + process.state_size, 1)
    return process.draw(fitting_keys(seed, int(np.clip(_MOST_NUMBERS / numbers, 200, _SAMPLES))))


@dataclass(frozen=True, eq=False)
class Axes:
    """Where a model's state lies in a lattice.

    Attributes:
        index_weights: (rows, 2, 1 + state): the score and the level as lines, the constant first.
        scores: (rows, classes), rising.
        levels: Even and rising.
    """

    index_weights: Array
    scores: Array
    levels: Array

    def to_arrays(self) -> dict[str, Array]:
        return dict(vars(self))

    @staticmethod
    def from_arrays(arrays: dict[str, Array]) -> "Axes":
        return Axes(arrays["index_weights"], arrays["scores"], arrays["levels"])

    def indices(self, row: int, states: Array) -> Array:
        """The score and the level (..., 2) of states (..., state), the same in any batch."""
        weights = self.index_weights[row]
        terms = states[..., None, : weights.shape[1] - 1] * weights[:, 1:]  # without any prices
        return np.asarray(terms.cumsum(-1)[..., -1] + weights[:, 0])

    def places(self, row: int, states: Array) -> tuple[Array, Array]:
        """Fractional classes and levels of states (..., state). Levels go on past their ends."""
        score, level = np.moveaxis(self.indices(row, states), -1, 0)
        classes = np.interp(score, self.scores[row], np.arange(self.scores.shape[1]))
        spacing = np.ptp(self.levels) / max(len(self.levels) - 1, 1) or np.inf
        return classes, np.clip((level - self.levels[0]) / spacing, -1, len(self.levels))

    def states_given(self, row: int, sample: Array) -> tuple[Array, Array]:
        """What the indices tell of the state, by a sample of it (state, episodes).

        That is its mean, as lines in them, and offsets (state, points) with the covariance left.
        """
        indices = self.indices(row, sample.T).T
        lines = least_squares(indices, sample)
        covariance = np.atleast_2d(np.cov(sample - lines[:, 1:] @ indices))
        variances, directions = np.linalg.eigh(covariance)
        spreads = (directions * np.sqrt(np.maximum(variances, 0)))[:, variances > 1e-8]
        offsets = np.hstack([spreads, -spreads]) * np.sqrt(spreads.shape[1])
        return lines, offsets if offsets.size else np.zeros((len(sample), 1))


def index_lines(states: Array, scores: Array, wetness: Array) -> Array:
    """A row's `index_weights`, from samples of its state (state, episodes) and of the two aims."""
    lines = least_squares(states, np.stack([scores, wetness]))
    score, index = lines[:, :1] + lines[:, 1:] @ states
    ((constant, slope),) = least_squares(score[None], index[None])
    lines[1] -= slope * lines[0]
    lines[1, 0] -= constant
    spread = np.std(index - slope * score)
    lines[1] /= spread if spread > 1e-4 else np.inf
    return lines


def filling_steps(layout: Layout, process: Process) -> float:
    """The time in which mean inflows fill the lakes, or a quarter of the episode if less."""
    live = sum(lake.capacity_hm3 - lake.minimum_hm3 for lake in layout.lakes.values())
    mean_m3s = np.abs(process.usual_flows[:, layout.inflows]).sum(1).mean()
    per_step = mean_m3s * process.timeline.step.days * 0.0864
    return float(max(min(live / (per_step or np.inf), process.timeline.steps / 4), 1.0))


def mean_ahead(values: Array, horizon: float) -> Array:
    """For each row, the weighted mean of the later ones. That of the last means nothing."""
    ahead, total, weight = np.ones_like(values), np.zeros(values.shape[1]), 0.0
    for row in reversed(range(len(values) - 1)):
        total, weight = values[row + 1] + (1 - 1 / horizon) * total, 1 + (1 - 1 / horizon) * weight
        ahead[row] = total / weight
    return ahead


def wetness_ahead(layout: Layout, process: Process, realisations: Array) -> Array:
    """The aim of the second index (rows, episodes), for sampled episodes."""
    flows = realisations[:, layout.inflows].sum(1) - process.floors[layout.inflows].sum()
    ahead = mean_ahead(flows, filling_steps(layout, process))
    return np.asarray(np.log(ahead + DRY * ahead.mean(1, keepdims=True) + 1e-12))


def least_squares(inputs: Array, targets: Array, weights: Array | None = None) -> Array:
    """Lines (targets, 1 + inputs) through samples, which lie along the last axis."""
    weights = np.full(inputs.shape[1], 1.0) if weights is None else weights
    weights = weights / weights.sum()
    centre = inputs @ weights
    centred = inputs - centre[:, None]
    covariance = (centred * weights) @ centred.T
    covariance += np.diag(_RIDGE * np.diag(covariance) + 1e-12)
    slopes = np.linalg.solve(covariance, (centred * weights) @ targets.T).T
    return np.column_stack([targets @ weights - slopes @ centre, slopes])

"""An inflow model's state, summed up as a few indices of the water that is to come.

The state x of a daily model has some six entries, too many for a table or for cuts. What a lake
needs of them is the volume ahead. For a horizon of H steps, the index is the least-squares line

    index_t(x) = a_t + b_t @ x   ~   log(mean of the flows after t, weighted by (1 - 1/H)^lag)

over sampled episodes. Flows count from their floors. Arrays have the rows of an inflow process.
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
    """Enough flows and states for a regression in each step."""
    numbers = process.timeline.steps * max(process.sites + process.state_size, 1)
    return process.draw(fitting_keys(seed, int(np.clip(_MOST_NUMBERS / numbers, 200, _SAMPLES))))


def long_horizon(layout: Layout, process: Process) -> float:
    """The steps in which mean inflows fill the lakes, or a quarter of the episode if less."""
    live = sum(lake.capacity_hm3 - lake.minimum_hm3 for lake in layout.lakes.values())
    per_step = np.abs(process.usual_flows).sum(1).mean() * process.timeline.step.days * 0.0864
    return max(min(live / (per_step or np.inf), process.timeline.steps / 4), 1.0)


@dataclass(frozen=True, eq=False)
class Indices:
    """Lines in the model's state: `weights` are (rows, indices, 1 + state), the constant first."""

    weights: Array

    @classmethod
    def fitted(cls, states: Array, targets: Array) -> "Indices":
        """The least-squares lines through targets (rows, indices, episodes)."""
        return cls(np.array([least_squares(x, y) for x, y in zip(states, targets, strict=True)]))

    def at(self, row: int, states: Array) -> Array:
        """The indices (..., indices) of states (..., state), the same for any size of batch."""
        weights = self.weights[row]
        return np.asarray(
            (states[..., None, :] * weights[:, 1:]).cumsum(-1)[..., -1] + weights[:, 0]
        )


def log_flow_ahead(flows: Array, horizon: float) -> Array:
    """An index's aim, from flows (rows, episodes) above their floor. The last row is idle."""
    ahead, total, weight = np.ones_like(flows), np.zeros(flows.shape[1]), 0.0
    for row in reversed(range(len(flows) - 1)):
        total, weight = flows[row + 1] + (1 - 1 / horizon) * total, 1 + (1 - 1 / horizon) * weight
        ahead[row] = total / weight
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


def wet_direction(process: Process, step: int) -> Array:
    """The unit shock (sites,) that raises a step's total inflow most."""
    if process.sites == 1:
        return np.ones(1)
    shocks = np.hstack([np.eye(process.sites), -np.eye(process.sites)])
    flows = process.one_step(np.zeros((process.state_size, shocks.shape[1])), shocks, step)[0]
    gains = np.subtract(*np.split(flows.sum(0), 2))
    return np.asarray(gains / (np.linalg.norm(gains) or np.inf))


def normal_outcomes(count: int, reach: float) -> tuple[Array, Array]:
    """Even shocks up to `reach`, and chances that follow the normal curve."""
    shocks = np.linspace(-reach, reach, count)
    chances = np.exp(-(shocks**2) / 2)
    return shocks, chances / chances.sum()

"""Inflows as SDDP needs them: a few outcomes in each step, each linear in an inflow state.

A model of outcomes is taken as it is. A linear Gaussian model keeps its own state, and has its
residuals sampled. Any other model is replaced, site by site, by

    flow = outcome * (a + b * last flow),   a, b >= 0,

fitted to its own samples. That keeps flows positive and skewed, and sites correlated (Shapiro,
Tekaya, da Costa and Soares 2013). A net inflow is measured from its floor, and not from zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hydro_env.arrays import Array
from hydro_env.uncertainty.discrete import OutcomeProcess
from hydro_env.uncertainty.gaussian import GaussianProcess
from hydro_env.uncertainty.marginals import Linear
from hydro_env.uncertainty.process import Process
from policies.values.wetness import sampled_episodes

_REACH = 2.5  # the outermost outcomes stand for what lies beyond so many standard deviations


@dataclass(frozen=True)
class Outcomes:
    """One step. `offsets + slopes @ state` holds each outcome's flows, and then its next state."""

    probabilities: Array
    offsets: Array  # (outcomes, sites + state)
    slopes: Array  # (outcomes, sites + state, state)
    floors: Array  # the lowest flow of each site

    @property
    def sites(self) -> int:
        return len(self.floors)

    def at(self, state: Array) -> Array:
        values = self.offsets + self.slopes @ state
        values[:, : self.sites] = np.maximum(values[:, : self.sites], self.floors)
        return values


@dataclass(frozen=True)
class Noise:
    """`kind` is "listed", "linear" or "multiplicative". `starts` are samples of the first state."""

    kind: str
    steps: list[Outcomes]
    starts: Array
    means: Array  # the mean state after each step
    units: Array | None = None  # for a multiplicative model, the flows that a state of 1 stands for

    @property
    def lowest(self) -> Array:
        """The flows (steps, sites) that no outcome goes below, whatever the state."""
        listed = self.kind == "listed"
        return np.array([step.offsets.min(0) if listed else step.floors for step in self.steps])

    def state(self, inflows: Array, model_state: Array) -> Array:
        if self.units is not None:
            return (inflows - self.steps[0].floors) / self.units
        return model_state if self.kind == "linear" else np.zeros(0)


def kind_of(process: Process) -> str:
    """The `kind` of the model's `Noise`."""
    if isinstance(process, OutcomeProcess):
        return "listed"
    is_linear = isinstance(process, GaussianProcess) and all(
        isinstance(marginal, Linear) for marginal in process.marginals
    )
    return "linear" if is_linear else "multiplicative"


def noise_of(process: Process, count: int, seed: int) -> Noise:
    steps, sites = process.timeline.steps, process.sites
    if isinstance(process, OutcomeProcess):
        listed = [
            Outcomes(c.probabilities, c.flows, np.zeros((*c.flows.shape, 0)), process.floors)
            for c in process.choices[1:]
        ]
        return Noise("listed", listed, np.zeros((1, 0)), np.zeros((steps, 0)))
    flows, states = sampled_episodes(process, seed)
    samples = flows.shape[2]
    if kind_of(process) == "linear":
        assert isinstance(process, GaussianProcess)
        shocks = np.random.default_rng(seed).standard_normal((steps, samples, sites))
        linear = [_linear(process, step, shocks[step], count) for step in range(steps)]
        return Noise("linear", linear, states[0].T, np.zeros((steps, process.state_size)))
    above = flows - process.floors[:, None]
    units = np.maximum(above.mean((0, 2)), 1e-9)
    fitted = [
        _multiplicative(above[t].T / units, above[t + 1].T, units, process.floors, count)
        for t in range(steps)
    ]
    return Noise("multiplicative", fitted, above[0].T / units, above[1:].mean(2) / units, units)


def _few(errors: Array, count: int) -> tuple[Array, Array]:
    """A few errors in m3/s with the samples' mean, from dry to wet, and their probabilities.

    The samples are split by their total, at even normal scores so that the tails have outcomes of
    their own. One sample of each group stands for it, moved to the group's mean total.
    """
    totals, spread = errors.sum(1), errors.std(0)
    if spread.sum() <= 1e-9 * np.abs(errors).max(initial=1):
        return errors[:1], np.ones(1)
    edges = ndtr(np.linspace(-_REACH, _REACH, count + 1)[1:-1] * min(1, count / 8))
    groups = np.split(np.argsort(totals), np.round(edges * len(errors)).astype(int))
    groups = [group for group in groups if len(group)]
    odds = np.array([len(group) / len(errors) for group in groups])
    chosen = np.array([errors[group[len(group) // 2]] for group in groups])
    missing = np.array([totals[group].mean() for group in groups]) - chosen.sum(1)
    chosen += np.outer(missing, spread / spread.sum())
    return chosen + errors.mean(0) - odds @ chosen, odds


def _linear(process: GaussianProcess, step: int, shocks: Array, count: int) -> Outcomes:
    size, sites, row = process.state_size, process.sites, step + 1
    units = np.eye(size + sites)
    scores, following = process.recursion.rows(row, 1).run(units[None, size:], units[:size])
    marginals = [m for m in process.marginals if isinstance(m, Linear)]
    mean, spread = process.scale * np.array([(m.mean[row], m.spread[row]) for m in marginals]).T
    response = np.vstack([spread[:, None] * scores[0], following[0]])
    errors, odds = _few((shocks - shocks.mean(0)) @ process.noise[row].T * spread, count)
    residuals = errors / np.where(spread > 0, spread, np.inf)
    offsets = np.r_[mean + process.floors, np.zeros(size)] + residuals @ response[:, size:].T
    return Outcomes(odds, offsets, np.tile(response[:, :size], (len(odds), 1, 1)), process.floors)


def _multiplicative(last: Array, flows: Array, units: Array, floors: Array, count: int) -> Outcomes:
    """One step, from samples of the state before it and of its flows above their floors."""
    mean, before = flows.mean(0), last.mean(0)
    covariance = ((last - before) * (flows - mean)).mean(0)
    slope = np.clip(
        covariance / np.maximum(last.var(0), 1e-12), 0, mean / np.maximum(before, 1e-12)
    )
    base = mean - slope * before
    ratios = flows / np.maximum(base + slope * last, 1e-12)
    errors, odds = _few(ratios * mean, count)
    ratios = np.maximum(errors, 0)
    ratios /= np.maximum(odds @ ratios, 1e-12)
    both = np.vstack([np.eye(len(units)), np.diag(1 / units)])
    offsets = (ratios * base) @ both.T + np.r_[floors, np.zeros(len(units))]
    return Outcomes(odds, offsets, both * (ratios * slope)[:, None], floors)

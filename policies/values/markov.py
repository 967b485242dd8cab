"""An inflow model as a Markov chain on a few nodes for each step.

For a normal score z with the correlation r from one step to the next,

    z_next | z  ~  N(r z, 1 - r^2),

and that law is spread over even nodes. Arrays have the rows of an inflow process: row 0 is the step
before the episode.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.special import ndtr

from hydro_env.arrays import Array
from hydro_env.uncertainty.discrete import Choice, OutcomeProcess, YearProcess
from hydro_env.uncertainty.gaussian import GaussianProcess
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.storm_process import StormProcess

_REACH = 3.5  # standard deviations
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class MarkovChain(ABC):
    """`flows` are (rows, nodes, sites), and `chances` (rows, nodes) their probabilities."""

    flows: Array
    chances: Array
    left_out: list[str]
    levels = 1  # of a second axis: see lattice.py

    @abstractmethod
    def transition(self, row: int) -> Array:
        """The probabilities of this row's nodes (columns), given each of the row before."""

    @abstractmethod
    def place(self, row: int, flows: Array) -> Array:
        """Where flows (..., sites) lie among a row's nodes."""

    @abstractmethod
    def outcomes(self, row: int, model_states: Array) -> tuple[Array, Array]:
        """A row's flows (episodes or 1, k, sites) and their k weights, given the states before."""

    def forget_sample(self) -> None:  # noqa: B027
        """Free what only solving needs."""

    def level(
        self, row: int, flows: Array, before: Array | None, after: Array | None
    ) -> Array | None:
        """Where flows (episodes, k, sites) lead on a second axis, by a model state beside them."""
        return None


def score_chain(process: Process, grid: Array) -> "_Scores":
    """The chain of a model of scores, on these even normal scores."""
    if isinstance(process, StormProcess):
        return _Storms(process, grid)
    assert isinstance(process, GaussianProcess)
    return _Scores(process, grid)


def markov_chain(process: Process, nodes: int) -> MarkovChain:
    if isinstance(process, GaussianProcess | StormProcess):
        return score_chain(process, np.linspace(-_REACH, _REACH, nodes))
    if isinstance(process, OutcomeProcess):
        return Independent(process.choices, nodes)
    assert isinstance(process, YearProcess)
    equal = np.full(len(process.years), 1 / len(process.years))
    chain = Independent([Choice(row, equal) for row in process.years.transpose(1, 0, 2)], nodes)
    chain.left_out.append("the persistence of inflows")
    return chain


class Independent(MarkovChain):
    """Outcomes by step. Where there are more than nodes, neighbours in total flow are merged."""

    def __init__(self, choices: list[Choice], nodes: int) -> None:
        most = max(len(choice.flows) for choice in choices)
        self.left_out = [f"all but {nodes} classes of {most} outcomes"] * (most > nodes)
        self.flows = np.zeros((len(choices), min(most, nodes), choices[0].flows.shape[1]))
        self.chances = np.zeros(self.flows.shape[:2])
        for row, choice in enumerate(choices):
            order = np.argsort(choice.flows.sum(1), kind="stable")
            self.flows[row] = choice.flows[order[-1]]
            for node, members in enumerate(np.array_split(order, min(len(order), nodes))):
                odds = choice.probabilities[members]
                self.chances[row, node] = odds.sum()
                self.flows[row, node] = np.average(choice.flows[members], 0, odds + 1e-300)

    def transition(self, row: int) -> Array:
        return np.tile(self.chances[row], (self.chances.shape[1], 1))

    def place(self, row: int, flows: Array) -> Array:
        return np.zeros(flows.shape[:-1])  # the future is the same from every node

    def outcomes(self, row: int, model_states: Array) -> tuple[Array, Array]:
        return self.flows[row][None], self.chances[row]


class _Scores(MarkovChain):
    """The state is the sites' mean score, scaled to unit variance.

    It keeps the model's distribution in each step, and its correlation from one step to the next.
    """

    def __init__(self, process: GaussianProcess, grid: Array) -> None:
        self._process, self._grid = process, grid
        self.mix = np.zeros((len(process.noise), process.sites))
        self._correlation, flows = np.zeros(len(process.noise)), []
        covariance, with_last = process.initial @ process.initial.T, np.zeros(process.state_size)
        for row, noise in enumerate(process.noise):
            weights = self._weights(row)
            scores = weights @ covariance @ weights.T + noise @ noise.T
            mix = 1 / np.where(np.diag(scores) > 0, np.sqrt(np.diag(scores)), np.inf)
            self.mix[row] = mix = mix / (np.sqrt(max(mix @ scores @ mix, 0)) or np.inf)
            self._correlation[row] = mix @ weights @ with_last
            flows.append(self._given(row, np.outer(scores @ mix, self._grid), scores, mix))
            carry, entry = process.recursion.linear_form(row)
            with_last = (carry @ covariance @ weights.T + entry @ noise @ noise.T) @ mix
            covariance = carry @ covariance @ carry.T + entry @ noise @ noise.T @ entry.T
        self.flows = np.array(flows)
        self.chances = np.tile(self._spread_over_nodes(np.zeros(1), 1.0), (len(flows), 1))
        self.left_out = ["differences between inflow sites"] * (process.sites > 1)
        self.left_out += ["inflow lags beyond the first"] * (process.state_size > process.sites)

    def _weights(self, row: int) -> Array:
        """Each site's expected score, as weights (sites, state) on the state before."""
        recursion = self._process.recursion
        owners = np.repeat(np.arange(len(recursion.orders)), recursion.orders.sum(1))
        return recursion.weights[row] * (owners == np.arange(len(recursion.orders))[:, None])

    def _given(self, row: int, means: Array, covariance: Array, mix: Array) -> Array:
        """The expected flows (nodes, sites), given the mix of the scores."""
        spread = np.sqrt(np.maximum(np.diag(covariance) - (covariance @ mix) ** 2, 0))
        scores = means[..., None] + spread[:, None, None] * _NODES
        flows = self._process.flows(scores.reshape(1, len(scores), -1), row - 1)
        return (flows.reshape(scores.shape) @ _WEIGHTS).T

    def _spread_over_nodes(self, means: Array, variance: float) -> Array:
        """Normal laws as weights on the grid, by linear interpolation.

        Interpolation adds a sixth of the squared spacing to the variance, so that is taken off.
        """
        spacing = self._grid[1] - self._grid[0]
        spread = np.sqrt(max(variance - spacing**2 / 6, 1e-12))
        above = (means[:, None] - self._grid) / spread
        excess = spread * (above * ndtr(above) + np.exp(-(above**2) / 2) / np.sqrt(2 * np.pi))
        beyond = np.clip(-np.diff(excess) / spacing, 0, 1)
        return np.maximum(-np.diff(beyond, prepend=1, append=0), 0)

    def transition(self, row: int) -> Array:
        correlation = self._correlation[row]
        return self._spread_over_nodes(correlation * self._grid, 1 - correlation**2)

    def place(self, row: int, flows: Array) -> Array:
        scores = self._process.scores(flows.reshape(-1, flows.shape[-1]).T[None], row - 1)[0]
        mixed: Any = sum(weight * site for weight, site in zip(self.mix[row], scores, strict=True))
        return np.reshape(
            np.interp(mixed, self._grid, np.arange(len(self._grid))), flows.shape[:-1]
        )

    def outcomes(self, row: int, model_states: Array) -> tuple[Array, Array]:
        """The model's own forecast, with all its lags, along the direction of the mix."""
        process, count = self._process, len(model_states)
        together = process.noise[row] @ process.noise[row].T @ self.mix[row]
        direction = together / (np.sqrt(max(self.mix[row] @ together, 0)) or np.inf)
        residuals = np.outer(direction, np.tile(_NODES, count))[None]
        states = np.repeat(model_states.T, len(_NODES), axis=1)
        scores = process.recursion.rows(row, 1).run(residuals, states)[0]
        return process.flows(scores, row - 1)[0].T.reshape(count, len(_NODES), -1), _WEIGHTS


class _Storms(_Scores):
    """The chain of the model's Gaussian likeness. Decisions meet the model's own forecast."""

    def __init__(self, process: StormProcess, grid: Array) -> None:
        super().__init__(process.gaussian_likeness, grid)
        self._storms = process
        self.left_out += ["inflow lags beyond the first", "the suddenness of storms"]

    def outcomes(self, row: int, model_states: Array) -> tuple[Array, Array]:
        process, count = self._storms, len(model_states)
        together = process.mixing.T @ self.mix[row]
        direction = together / (np.linalg.norm(together) or np.inf)
        shocks = np.outer(direction, np.tile(_NODES, count))[None]
        flows = process.following(np.repeat(model_states.T, len(_NODES), axis=1), shocks, row - 1)
        return flows[0].T.reshape(count, len(_NODES), -1), _WEIGHTS

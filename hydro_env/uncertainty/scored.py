"""What the Gaussian and the storm kinds share: each series is an increasing function of a score.

    value_t  = floor + scale * max(marginal_t(z_t), 0)
    z_t      = sum_i ar_i z_(t-i) + sum_j ma_j e_(t-j) + sum_k memory_k m_(k, t-1) + e_t
    m_(k, t) = m_(k, t-1) + (z_t - m_(k, t-1)) / memory_steps_k

The state of a series is its past scores z, its past residuals e and its running means m, in that
order. The kinds differ in how independent shocks become the residuals.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hydro_env.arrays import Array, compiled
from hydro_env.memory import check_memory
from hydro_env.schedule import Schedule, columns
from hydro_env.spec import Spec
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.marginals import NODES, WEIGHTS, Marginal
from hydro_env.uncertainty.process import InflowModel, causal_factor
from hydro_env.uncertainty.shocks import ShockProcess

Correlation = tuple[tuple[float, ...], ...] | None
MemorySteps = tuple[Annotated[float, Field(ge=1)], ...]


@dataclass(frozen=True)
class Recursion:
    """The weights of all series, of shape (rows, state), and how the state is laid out."""

    weights: Array
    orders: Array  # (series, 3): the numbers of scores, residuals and running means
    rates: Array  # (state,): zero except at running means

    @classmethod
    def of(
        cls,
        timeline: Timeline,
        ar: Sequence[Schedule] = (),
        ma: Sequence[Schedule] = (),
        memory: Sequence[Schedule] = (),
        memory_steps: Sequence[float] = (),
    ) -> "Recursion":
        """That of one series, with a row for each step."""
        rates = np.array([0.0] * (len(ar) + len(ma)) + [1 / steps for steps in memory_steps])
        orders = np.array([[len(ar), len(ma), len(memory)]])
        return cls(columns([*ar, *ma, *memory], timeline), orders, rates)

    @classmethod
    def side_by_side(cls, parts: Iterable["Recursion"]) -> "Recursion":
        weights, orders, rates = zip(*((p.weights, p.orders, p.rates) for p in parts), strict=True)
        return cls(np.hstack(weights), np.vstack(orders), np.hstack(rates))

    def run(self, residuals: Array, state: Array, out: Array | None = None) -> tuple[Array, Array]:
        """Scores and states from residuals (rows, series, episodes). `out` takes the states."""
        return self._apply(residuals, state, False, out)

    def invert(self, scores: Array, state: Array) -> tuple[Array, Array]:
        """Residuals and states from scores. A missing score is replaced by its forecast."""
        return self._apply(scores, state, given_scores=True)

    def rows(self, first: int, count: int) -> "Recursion":
        return replace(self, weights=self.weights[first : first + count])

    def linear_form(self, row: int) -> tuple[Array, Array]:
        """A and B in `next state = A @ state + B @ residuals`."""
        size, sites = len(self.rates), len(self.orders)
        units = np.eye(size + sites)
        following = self.rows(row, 1).run(units[None, size:], units[:size])[1][0]
        return following[:, :size], following[:, size:]

    def is_stationary(self) -> bool:
        """Whether every state dies away as these rows repeat."""
        size = len(self.rates)
        calm = np.zeros((len(self.weights), len(self.orders), size))
        carried = self.run(calm, np.eye(size))[1][-1]
        return bool(np.isfinite(carried).all() and (abs(np.linalg.eigvals(carried)) < 0.9999).all())

    def _apply(
        self, given: Array, state: Array, given_scores: bool, out: Array | None = None
    ) -> tuple[Array, Array]:
        if len(given) > len(self.weights):
            raise ValueError(f"{len(given)} steps of flows for a model of {len(self.weights)}")
        weights, given = np.ascontiguousarray(self.weights), np.ascontiguousarray(given)
        state = np.ascontiguousarray(state)
        # NumPy asks the system for large pages, which makes a large batch several times as quick.
        found = np.empty(given.shape)
        states = np.empty((len(given), len(self.rates), given.shape[2])) if out is None else out
        _recurse(weights, self.orders, self.rates, given, state, given_scores, found, states)
        return found, states


@compiled
def _recurse(
    weights: Array,
    orders: Array,
    rates: Array,
    given: Array,
    start: Array,
    given_scores: bool,
    found: Array,
    states: Array,
) -> None:
    rows, sites, count = given.shape
    score, residual = np.empty(count), np.empty(count)
    for row in range(rows):
        old = start if row == 0 else states[row - 1]
        first = 0
        for site in range(sites):
            errors = first + orders[site, 0]
            means = errors + orders[site, 1]
            end = means + orders[site, 2]
            score[:] = 0.0
            for j in range(first, end):
                weight = weights[row, j]
                for i in range(count):
                    score[i] += weight * old[j, i]
            for i in range(count):
                value = given[row, site, i]
                residual[i] = value - score[i] if given_scores else value
                found[row, site, i] = residual[i] if given_scores else score[i] + value
                residual[i] = 0.0 if np.isnan(value) else residual[i]
                score[i] += residual[i]
            for j in range(first, end):
                if j >= means:
                    for i in range(count):
                        states[row, j, i] = old[j, i] + rates[j] * (score[i] - old[j, i])
                else:
                    newest = residual if j == errors else score if j == first else old[j - 1]
                    for i in range(count):
                        states[row, j, i] = newest[i]
            first = end


@dataclass(frozen=True, eq=False)
class ScoredProcess(ShockProcess):
    """Every array has a row per step, from the step before the episode on."""

    timeline: Timeline
    recursion: Recursion
    marginals: tuple[Marginal, ...]
    scale: float
    floors: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "state_size", len(self.recursion.rates))

    @abstractmethod
    def advance(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        """The scores from `step` on, for unit shocks (steps, series, episodes); the last states."""

    def following(self, states: Array, shocks: Array, step: int) -> Array:
        return self.flows(self.advance(states, shocks, step)[0], step)

    def one_step(self, states: Array, shocks: Array, step: int) -> tuple[Array, Array]:
        scores, after = self.advance(states, shocks[None], step)
        return self.flows(scores, step)[0], after

    def filter(self, realisations: Array, first_step: int, state: Array | None = None) -> Array:
        if state is None:
            state = np.zeros((self.state_size, realisations.shape[2]))
        recursion = self.recursion.rows(first_step + 1, len(realisations))
        return recursion.invert(self.scores(realisations, first_step), state)[1]

    def flows(self, scores: Array, first_step: int) -> Array:
        """The values behind scores of shape (steps, series, anything)."""
        rows = slice(first_step + 1, first_step + 1 + len(scores))
        by_site = [marginal.flows(scores[:, s], rows) for s, marginal in enumerate(self.marginals)]
        flows = np.stack(by_site, axis=1) if self.sites > 1 else by_site[0][:, None]
        _finish(flows := np.ascontiguousarray(flows), self.scale, self.floors)
        return flows

    def scores(self, flows: Array, first_step: int) -> Array:
        """The scores of values of shape (steps, series, anything)."""
        rows = slice(first_step + 1, first_step + 1 + len(flows))
        scores = np.empty(flows.shape)
        for site, marginal in enumerate(self.marginals):
            above_floor = flows[:, site] - self.floors[site]
            scores[:, site] = marginal.scores(above_floor / self.scale, rows)
        return scores

    def means_of_normal_scores(self, spreads: Array) -> Array:
        """The mean values (rows, series) of centred scores with these standard deviations."""
        check_memory(4 * spreads.size * len(NODES), f"the means of {len(spreads) - 1:,} steps")
        return self.flows(spreads[..., None] * NODES, -1) @ WEIGHTS


@compiled
def multiply(matrices: Array, vectors: Array) -> Array:
    """A batched matrix product. BLAS would round differently for each number of episodes."""
    product = np.zeros((len(matrices), matrices.shape[1], vectors.shape[2]))
    for row, j, k in np.ndindex(matrices.shape):
        weight = matrices[row, j, k]
        for i in range(vectors.shape[2]):
            product[row, j, i] += weight * vectors[row, k, i]
    return product


@compiled
def _finish(flows: Array, scale: float, floors: Array) -> None:
    for row, site in np.ndindex(flows.shape[:2]):
        own, floor = flows[row, site], floors[site]
        for i in range(len(own)):
            own[i] = floor + max(scale * own[i], 0.0)


class Site(Spec):
    """One site's parameters: the map from its score to its flow, and the score's recursion.

    A net inflow has a `floor_m3s` below zero. Its other keys then describe the flow above that.
    """

    floor_m3s: Annotated[float, Field(lt=0)] | None = None

    @abstractmethod
    def marginal(self, timeline: Timeline) -> Marginal: ...

    def recursion(self, timeline: Timeline) -> Recursion:
        """By default, a score does not depend on its past."""
        return Recursion.of(timeline)


class ScoredModel(InflowModel):
    """Sites whose shocks are correlated."""

    if TYPE_CHECKING:  # each family declares these keys, since their order is part of a case's hash

        @property
        def correlation(self) -> Correlation: ...
        @property
        def sites(self) -> Mapping[str, Site]: ...

    @model_validator(mode="after")
    def _check_correlation(self) -> Self:
        if not (count := len(self.sites)):
            raise ValueError("sites must hold at least one site")
        if self.correlation is not None:
            if [len(row) for row in self.correlation] != [count] * count:
                raise ValueError(f"correlation must be a {count} by {count} matrix")
            matrix = np.array(self.correlation)
            valid = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
            if not valid or np.linalg.eigvalsh(matrix)[0] < -1e-9:
                raise ValueError("correlation must be symmetric, semidefinite, with unit diagonal")
        return self

    @property
    def site_names(self) -> tuple[str, ...]:
        return tuple(self.sites)

    @property
    def can_be_negative(self) -> bool:
        return bool(self._floors.any())

    @property
    def _floors(self) -> Array:
        return self.scale * np.array([site.floor_m3s or 0.0 for site in self.sites.values()])

    @property
    def _mixing(self) -> Array:
        """The matrix that turns independent unit shocks into correlated ones."""
        return causal_factor(np.array(self.correlation or np.eye(len(self.sites))))

    def _recursion(self, timeline: Timeline) -> Recursion:
        return Recursion.side_by_side(site.recursion(timeline) for site in self.sites.values())

    def _marginals(self, timeline: Timeline) -> tuple[Marginal, ...]:
        return tuple(site.marginal(timeline) for site in self.sites.values())

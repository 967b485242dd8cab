"""Inflows, prices and loads as one process.

    realisation = [inflows | for each market series: its value in this step, and its news]
    state       = [the inflows' | for each market series: level, value and its model's state]

The *news* are the realisation of the series' own process for the step that is decided next: the
coming one if inflows are seen after a decision, and otherwise this one, whose value is then not
listed twice. The state belongs to that step too. Each series has a random stream of its own, so a
seed keeps its inflows whatever else is random.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.schedule import Schedule
from hydro_env.uncertainty.markets import MarketModel, MarketProcess
from hydro_env.uncertainty.noise import next_keys, normals
from hydro_env.uncertainty.prices import RevertingProcess, Tie
from hydro_env.uncertainty.process import Forecast, Process

# What the value of a market series is. Any price of a step is its written one * factor + shift.
PRICE_FACTOR, PRICE_SHIFT, LOAD_FACTOR = "price_factor", "price_shift_per_mwh", "load_factor"
LEVEL, VALUE, _MODEL = 0, 1, 2  # the entries of its state
_TIED_PATHS = 2000

# What a series' own process gives for some steps: its realisations and states.
Drawn = tuple[Array, Array]


class Modelled(NamedTuple):
    """A model in a case: its key, the level that it moves, and the zone if that is a load.

    A price that `is_spot` is the market's only one, and may be negative.
    """

    key: str
    model: MarketModel
    written: Schedule
    zone: str | None = None
    is_spot: bool = False


@dataclass(frozen=True, eq=False)
class MarketSeries:
    """A price or a load within a joint process.

    Attributes:
        element: "market", or the zone of a load.
        written: The level that it moves, for each row of its own `process`.
        lead: 1 if a step's value is announced in the step before. Its process is that much longer.
        row: Where a realisation holds the value that sets the step. Its news end its `series`.
    """

    quantity: str
    element: str
    process: MarketProcess
    written: Array
    is_spot: bool
    lead: int
    row: int
    first_state: int

    @property
    def name(self) -> str:
        """That of its level."""
        return f"load_mw:{self.element}" if self.quantity == LOAD_FACTOR else "price_per_mwh"

    @property
    def series(self) -> slice:
        return slice(self.row, self.row + self.lead + self.process.sites)

    @property
    def news(self) -> slice:
        return slice(self.row + self.lead, self.series.stop)

    @property
    def state(self) -> slice:
        return slice(self.first_state, self.first_state + _MODEL + self.process.state_size)

    @property
    def model_state(self) -> slice:
        return slice(self.first_state + _MODEL, self.state.stop)

    def known(self, states: Array) -> Array:
        """The value of the step that is decided next, from joint states (..., state)."""
        return states[..., self.first_state + VALUE]

    def levels(self, values: Array, first_step: int = 0, out: Array | None = None) -> Array:
        """The prices per MWh, or the loads in MW, for values of shape (steps, episodes)."""
        written = self.written[first_step + 1 : first_step + 1 + len(values), None]
        return (np.add if self.quantity == PRICE_SHIFT else np.multiply)(written, values, out)

    def values(self, levels: Array, first_step: int = 0) -> Array:
        """The inverse of `levels`."""
        written = self.written[first_step + 1 : first_step + 1 + len(levels), None]
        if self.quantity == PRICE_SHIFT:
            return levels - written
        if not self.is_spot and (levels < 0).any():
            raise ValueError(f"{self.name}: must not be negative for a load, a contract or a grid")
        if ((written == 0) & (levels != 0)).any():
            raise ValueError(f"{self.name}: is zero in a step, so no factor gives the real one")
        return levels / np.where(written == 0, 1, written) + (written == 0)

    def draw(self, keys: Array, wet: Array | None) -> Drawn:
        """All the rows of its process. `wet` holds the inflows' shock in each joint row."""
        keys = next_keys(keys ^ np.uint64(zlib.crc32(self.name.encode()) << 32))
        if self.process.follows_inflows and wet is not None:
            rows = len(self.written)
            own = normals(keys, rows + self.lead)  # one more for a row before the joint ones
            shocks = np.empty((rows, 2, len(keys)))
            shocks[:, 0], shocks[: self.lead, 1], shocks[self.lead :, 1] = (
                own[:rows],
                own[rows:],
                wet,
            )
        else:
            shocks = self.process.shocks_of(keys)
        return self.process.run(self.process.start(keys), shocks, -1)

    def real(self, levels: Array, wet: Array | None) -> Drawn:
        """`draw` for the real levels of each joint row, after an average past."""
        process, count = self.process, levels.shape[1]
        shocks = np.zeros((len(levels) + self.lead, process.shock_size, count))
        if process.follows_inflows and wet is not None:
            shocks[self.lead :, 1] = wet
        calm = process.run(np.zeros((process.state_size, count)), shocks, -1)[0]
        values = self.values(np.pad(levels, ((0, self.lead), (0, 0)), "edge"), -1)
        news = process.series_of(values, calm)
        return news, process.filter(news, -1)

    def fill(self, joint: Drawn, own: Drawn, step: int, before: Array | None) -> None:
        """Write what its process gave into the joint rows from `step` on, after `before`."""
        (realisations, states), values = joint, own[0][:, 0]
        realisations[:, self.news] = own[0]
        if self.lead and len(values):
            realisations[0, self.row] = values[0] if before is None else self.known(before.T)
            realisations[1:, self.row] = values[:-1]
        self.levels(values, step + self.lead, out=states[:, self.first_state + LEVEL])
        states[:, self.first_state + VALUE] = values
        states[:, self.model_state] = own[1]


@lru_cache(maxsize=16)
def joint_process(inflows: Process, models: tuple[Modelled, ...], sees_inflow: bool) -> Process:
    """The inflows' process together with these models."""
    markets, lead, timeline = [], int(not sees_inflow), inflows.timeline
    longer = replace(timeline, steps=timeline.steps + lead)
    row, first_state = inflows.sites, inflows.state_size
    for key, model, schedule, zone, is_spot in models:
        shifts = model.shifts_prices and is_spot
        quantity = LOAD_FACTOR if zone else PRICE_SHIFT if shifts else PRICE_FACTOR
        written = np.pad(schedule.on(timeline), (1, lead), "edge")
        try:
            process = model.bind(longer, timeline.steps, written, is_spot)
            if process.follows_inflows and inflows.sites:
                Tie.check(inflows)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
        own = MarketSeries(
            quantity, zone or "market", process, written, is_spot, lead, row, first_state
        )
        markets.append(own)
        row, first_state = own.series.stop, own.state.stop
    return JointProcess(inflows, tuple(markets))


class JointProcess(Process):
    def __init__(self, inflows: Process, markets: tuple[MarketSeries, ...]) -> None:
        self.timeline, self._inflows, self.markets = inflows.timeline, inflows, markets
        self.state_size, floors, echoes = markets[-1].state.stop, [inflows.floors], []
        for own in markets:
            floors += [own.process.floors[: own.lead], own.process.floors]
            echoes += [own.first_state + VALUE] * (1 + own.lead)
            echoes += range(own.state.stop - own.process.sites + 1, own.state.stop)
        self.floors, self.echoes = np.concatenate(floors), tuple(echoes)
        self.is_finite = inflows.is_finite and all(own.process.is_finite for own in markets)
        is_tied = inflows.sites and any(own.process.follows_inflows for own in markets)
        self.tie = Tie(inflows) if is_tied else None

    @property
    def inflows(self) -> Process:
        return self._inflows

    @property
    def shock_size(self) -> int:
        """The inflows' shocks come first."""
        return self.inflows.shock_size + sum(
            1 if self.tie else own.process.shock_size for own in self.markets
        )

    @cached_property
    def state_units(self) -> Array:
        units = np.ones(self.state_size)
        for own in self.markets:
            size = np.abs(own.levels(own.process.usual_flows[1:, :1])).mean() or 1.0
            units[own.first_state + LEVEL] = size
            units[own.first_state + VALUE] = size if own.quantity == PRICE_SHIFT else 1.0
        return units

    def _together(
        self, inflows: Drawn, markets: Sequence[Drawn], step: int, before: Array | None = None
    ) -> Drawn:
        """The joint rows from `step` on. If the inflows' states have room, they are filled up."""
        (flows, states), (rows, sites, count) = inflows, inflows[0].shape
        if states.shape[1] < self.state_size:
            states = np.empty((rows, self.state_size, count))
            states[:, self.inflow_state] = inflows[1]
        joint = np.empty((rows, self.sites, count)), states
        joint[0][:, :sites] = flows
        for own, drawn in zip(self.markets, markets, strict=True):
            own.fill(joint, drawn, step, before)
        return joint

    @cached_property
    def usual_flows(self) -> Array:
        columns = [self.inflows.usual_flows]
        for own in self.markets:
            usual = own.process.usual_flows
            columns += [usual[: len(usual) - own.lead, : own.lead], usual[own.lead :]]
        return np.hstack(columns)

    def draw(self, keys: Array) -> Drawn:
        wet = self.tie.mixed(self.tie.inflows.shocks_of(keys)) if self.tie else None
        markets = [own.draw(keys, wet) for own in self.markets]
        states = np.empty((self.timeline.steps + 1, self.state_size, len(keys)))
        return self._whole((self.inflows.draw_into(keys, states), states), markets)

    def joined(
        self,
        inflows: Array,
        states: Array,
        keys: Array | None = None,
        given: Mapping[str, Array] | None = None,
    ) -> Drawn:
        wet, markets = self.tie.shocks_behind(inflows) if self.tie else None, []
        for own in self.markets:
            if given and own.name in given:
                markets.append(own.real(given[own.name], wet))
            elif keys is None:
                raise ValueError(f"{own.name} is random in this case, so its values must be given")
            else:
                markets.append(own.draw(keys, wet))
        return self._whole((inflows, states), markets)

    def _whole(self, inflows: Drawn, markets: Sequence[Drawn]) -> Drawn:
        """The joint rows of whole episodes, from all the rows of each part."""
        pairs = zip(self.markets, markets, strict=True)
        return self._together(
            inflows, [(x[own.lead :], y[own.lead :]) for own, (x, y) in pairs], -1
        )

    def one_step(self, states: Array, shocks: Array, step: int) -> Drawn:
        before, (first, rest) = (
            states[self.inflow_state],
            np.split(shocks, [self.inflows.shock_size]),
        )
        parts = [self.inflows.one_step(before, first, step)]
        wet = self.tie.whole_shocks(before, first) if self.tie else first[:0]
        for own in self.markets:
            size = 1 if self.tie else own.process.shock_size
            taken, rest = rest[:size], rest[size:]
            taken = np.vstack([taken, wet]) if size < own.process.shock_size else taken
            parts.append(own.process.one_step(states[own.model_state], taken, step + own.lead))
        return self._of_one_step(parts, step, states)

    def _of_one_step(self, parts: Sequence[Drawn], step: int, before: Array | None) -> Drawn:
        inflows, *markets = ((drawn[None], after[None]) for drawn, after in parts)
        drawn, after = self._together(inflows, markets, step, before)
        return drawn[0], after[0]

    def onward(
        self, states: Array, step: int, steps: int, seed: int | np.random.Generator = 0
    ) -> Drawn:
        random = np.random.default_rng(seed)
        if self.tie:
            count = states.shape[1]
            drawn, after = (np.empty((steps, n, count)) for n in (self.sites, self.state_size))
            for row in range(steps):
                shocks = random.standard_normal((self.shock_size, count))
                drawn[row], after[row] = self.one_step(states, shocks, step + row)
                states = after[row]
            return drawn, after
        inflows = self.inflows.onward(states[self.inflow_state], step, steps, random)
        markets = [
            own.process.onward(states[own.model_state], step + own.lead, steps, random)
            for own in self.markets
        ]
        return self._together(inflows, markets, step, states)

    def filter(self, realisations: Array, first_step: int, state: Array | None = None) -> Array:
        def part(rows: slice) -> Array | None:
            return None if state is None else state[rows]

        flows, markets = realisations[:, : self.inflows.sites], []
        inflows = flows, self.inflows.filter(flows, first_step, part(self.inflow_state))
        for own in self.markets:
            news, step = realisations[:, own.news], first_step + own.lead
            markets.append((news, own.process.filter(news, step, part(own.model_state))))
        return self._together(inflows, markets, first_step)[1]

    def first_branches(self) -> tuple[Array, Array]:
        chances, states = self.inflows.first_branches()
        parts = [(chances, np.zeros((self.inflows.sites, len(chances))), states)]
        for own in self.markets:
            before = own.process.first_branches()[1][:, 0]
            parts.append(own.process.branches(before, own.lead - 1))
        chances, _, states = self.combinations(parts, -1, None)
        return chances, states

    def branches(self, state: Array, step: int) -> tuple[Array, Array, Array]:
        parts = [self.inflows.branches(state[self.inflow_state], step)]
        parts += [x.process.branches(state[x.model_state], step + x.lead) for x in self.markets]
        return self.combinations(parts, step, state[:, None])

    def combinations(
        self, parts: Sequence[tuple[Array, Array, Array]], step: int, before: Array | None
    ) -> tuple[Array, Array, Array]:
        """Every branch of each part with every branch of the others."""
        taken = np.indices([len(part[0]) for part in parts]).reshape(len(parts), -1)
        chosen = [[x[..., own] for x in part] for part, own in zip(parts, taken, strict=True)]
        drawn = self._of_one_step([(own[1], own[2]) for own in chosen], step, before)
        return np.prod([own[0] for own in chosen], axis=0), *drawn

    def _forecast(self, state: Array, step: int, horizon: int) -> Forecast:
        return JointForecast(self, state, step, horizon)


class JointForecast(Forecast):
    """The parts' forecasts side by side. A value that has been announced has no variance.

    Where prices follow the inflows, the correlations, though not the variances, are a sample's.
    """

    process: JointProcess

    @cached_property
    def inflows(self) -> Forecast:
        state = self.state[self.process.inflow_state]
        return self.process.inflows.forecast(state, self.step, self.horizon)

    @cached_property
    def _parts(self) -> list[Forecast]:
        parts, tie = [self.inflows], self.process.tie
        for own in self.process.markets:
            state, step = self.state[own.model_state], self.step + own.lead
            parts.append(own.process.forecast(state, step, self.horizon))
            if tie and isinstance(own.process, RevertingProcess) and own.process.follows_inflows:
                revealed, known = tie.revealed(self.state[self.process.inflow_state, None])
                parts[-1] = own.process.knowing(parts[-1], revealed[:, 0], known[:, 0])
        return parts

    def _side_by_side(self, paths: Sequence[Array], known: Array) -> Array:
        """From each part's paths (..., steps, series), and the state that tells what is `known`."""
        columns = [paths[0]]
        for own, news in zip(self.process.markets, paths[1:], strict=True):
            values = np.roll(news[..., : own.lead], 1, axis=-2)
            values[..., :1, :] = own.known(known)
            columns += [values, news]
        return np.concatenate(columns, axis=-1)

    @cached_property
    def mean(self) -> Array:
        return self._side_by_side([part.mean for part in self._parts], self.state)

    def _covariance(self) -> Array:
        edges = np.cumsum([0, *(part.mean.size for part in self._parts)])
        blocks, places = np.zeros((edges[-1] + 1,) * 2), []  # the last row is for what is known
        for part, first, end in zip(self._parts, edges, edges[1:], strict=False):
            blocks[first:end, first:end] = part.covariance
            places.append(np.arange(first, end).reshape(part.shape))
        order = self._side_by_side(places, np.full(len(self.state), -1)).ravel()
        covariance = blocks[np.ix_(order, order)]
        if not self.process.tie:
            return covariance
        deviations = (self.sample(_TIED_PATHS) - self.mean).reshape(_TIED_PATHS, -1)
        deviations *= np.sqrt(np.diag(covariance) / np.maximum((deviations**2).sum(0), 1e-300))
        return deviations.T @ deviations

    def _quantiles(self, probabilities: Array) -> Array:
        parts = [np.moveaxis(part.quantile(probabilities), -1, 0) for part in self._parts]
        return np.moveaxis(self._side_by_side(parts, self.state), 0, -1)

    def _sample(self, count: int, random: np.random.Generator) -> Array:
        if self.process.tie:
            states = np.repeat(self.state[:, None], count, axis=1)
            return self.process.onward(states, self.step, self.horizon, random)[0].transpose(
                2, 0, 1
            )
        return self._side_by_side([part.sample(count, random) for part in self._parts], self.state)

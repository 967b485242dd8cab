"""Observations by name, and longer ones that hold what is forecast or scheduled."""

import itertools
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from hydro_env.arrays import Array
from hydro_env.case.dated_series import dotted, parts_of
from hydro_env.envs.scaling import scaled_space, scaling_of, standardised, standards_of
from hydro_env.memory import check_memory
from hydro_env.schedule import Schedule, columns
from hydro_env.simulator.clock import in_step
from hydro_env.simulator.variables import INFLOW
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.outlook import outlook
from hydro_env.wrappers.base import RiverWrapper

Named = dict[str, Array]
# From the inflows' states (state, episodes) to entries (entries, episodes), or to one column.
Ahead = Callable[[Array], Array]
_FAR = 1e12
_KEPT_CALENDARS = 4  # a record's years have as many places in the leap cycle


def _named_space(low: Named, high: Named) -> spaces.Dict:
    return spaces.Dict({key: spaces.Box(low[key], high[key]) for key in low})


class Appended(RiverWrapper):
    """Appends entries on the coming `horizon` steps. Steps beyond the episode are zero.

    They are made from the case's own observation alone, and so reveal nothing more. They are named
    with `NamedObservations` and standardised with `scaled`, whichever of two wrappers is outside.
    """

    observes = True

    def __init__(self, env: Any, horizon: int, **options: Any) -> None:
        super().__init__(env, horizon=horizon, **options)
        self.refuse_changes("observation", but=RiverWrapper)
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise ValueError(f"the horizon must be a whole number, at least 1, not {horizon!r}")
        self.horizon = horizon
        self._is_named = isinstance(env.observation_space, spaces.Dict)
        process = self.codec.case.process()
        first = self.codec.observation_size - process.state_size
        self._state = slice(first, first + process.inflows.state_size)
        self._by_clock: dict[bytes, Ahead] = {}

    def _lay_out(self, blocks: int, units: Array, is_signed: bool) -> None:
        """The entries have the shape (blocks, horizon, series), and count in the series' units."""
        self._shape = blocks, self.horizon, len(units)
        self.size = blocks * self.horizon * len(units)
        check_memory(8 * self.size, f"a horizon of {self.horizon:,} steps", "shorten the horizon")
        self._units = units
        inner: Any = self.env.observation_space
        low, high = (np.full(self.size, end, np.float32) for end in (-_FAR * is_signed, _FAR))
        if self._is_named:
            added = _named_space(self.named(low), self.named(high))
            self.observation_space = spaces.Dict(dict(inner) | dict(added))
        elif self.scaling:
            self.observation_space = scaled_space(inner.shape[0] + self.size)
        else:
            self.observation_space = spaces.Box(np.r_[inner.low, low], np.r_[inner.high, high])

    def _ahead(self, step: int, timeline: Timeline) -> Ahead:
        raise NotImplementedError

    @cached_property
    def standards(self) -> Array:
        """By which `scaled` standardises the entries."""
        raise NotImplementedError

    def named(self, entries: Array) -> Named:
        """The entries in physical units, as flat arrays."""
        raise NotImplementedError

    def observation(self, observation: Any, own: Any = None) -> Any:
        entries = self._entries(observation if own is None else own)
        if self._is_named:
            return observation | self.named(entries)
        if self.scaling:
            entries = standardised(self.standards, entries)
        return np.concatenate([observation, entries], axis=-1)

    def _entries(self, own: Array) -> Array:
        if own.ndim == 1:
            return self._at(own)(own[self._state, None])[:, 0]
        entries = np.empty((self.size, len(own)), np.float32)
        for rows in in_step(self.codec.clocks(own)):
            group = own[rows]
            entries[:, rows] = self._at(group[0])(group.T[self._state])
        return entries.T

    def _at(self, own: Array) -> Ahead:
        """Worked out once for each step of a calendar."""
        clock = self.codec.clocks(own).tobytes()
        if clock not in self._by_clock:
            if len(self._by_clock) > _KEPT_CALENDARS * (self.codec.timeline.steps + 1):
                self._by_clock.clear()
            self._by_clock[clock] = self._ahead(*self.codec.locate(own))
        return self._by_clock[clock]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_by_clock": {}}


class ForecastObservations(Appended):
    """Appends the model's forecast of the next `horizon` unseen inflows, over their usual means.

    It holds the means (steps, sites), and then each of the `quantiles` likewise. Steps beyond the
    episode are zero. It is made from the observation alone, with all that `inflows.forecast` has
    put there, so it reveals nothing more.
    """

    def __init__(self, env: Any, horizon: int = 7, quantiles: Sequence[float] = ()) -> None:
        super().__init__(env, horizon, quantiles=quantiles)
        if not all(0 < level < 1 for level in quantiles):
            raise ValueError("quantiles must lie between 0 and 1")
        self._quantiles, codec = tuple(quantiles), self.codec
        is_signed = codec.lowest[: codec.layout.state_size + codec.layout.inflows.stop].any()
        self._lay_out(1 + len(quantiles), codec.series_units[codec.layout.inflows], bool(is_signed))

    def _ahead(self, step: int, timeline: Timeline) -> Ahead:
        case = self.codec.case
        first = step + case.calendar.sees_inflow
        process = case.process(timeline).inflows
        return outlook(process, first, self.horizon, self._quantiles, self._units)

    @cached_property
    def standards(self) -> Array:
        """Those of the latest values."""
        latest = scaling_of(self.codec).standards[: self._state.start]
        return np.tile(latest[len(latest) - len(self._units) :], (self._shape[0] * self.horizon, 1))

    def named(self, entries: Array) -> Named:
        values = (entries.reshape(*entries.shape[:-1], *self._shape) * self._units).astype("f4")
        return {
            f"forecast_{statistic}:{series.name}": values[..., block, :, column]
            for block, statistic in enumerate(["mean", *(f"q{x:g}" for x in self._quantiles)])
            for column, series in enumerate(self.codec.layout.series[: len(self._units)])
        }


class ScheduleObservations(Appended):
    """Appends the prices, demands, limits and outages of this step and the next `horizon` - 1.

    It holds the market's prices, and all else that the case lets change with time, as (steps,
    schedules). `schedule_names` are their keys in the case. Each is divided by its mean size, in
    `schedule_units`. Steps beyond the episode are zero. A random price or load is there as the
    curve that its model moves, and not as it turns out.
    """

    def __init__(self, env: Any, horizon: int = 7) -> None:
        super().__init__(env, horizon)
        self._schedules = {
            dotted(place): part
            for place, part in parts_of(self.codec.case)
            if isinstance(part, Schedule) and place[:2] != ("inflows", "model")
            if not {"price_model", "load_model"} & set(place)
            if part.kind != "constant" or (place[0], place[-1]) == ("market", "price_per_mwh")
        }
        sizes = np.abs(self._table(self.codec.timeline)).mean(0)
        self.schedule_names = tuple(self._schedules)
        self.schedule_units = np.where(sizes > 0, sizes, 1.0)
        self._lay_out(1, self.schedule_units, is_signed=True)
        self._padded: dict[Timeline, Array] = {}

    def _table(self, timeline: Timeline) -> Array:
        return columns(list(self._schedules.values()), timeline)

    def _shares(self, timeline: Timeline) -> Array:
        """For each step of an episode, and as many more as an observation can hold."""
        if timeline not in self._padded:
            shares = (self._table(timeline) / self._units).astype(np.float32)
            self._padded = {timeline: np.pad(shares, ((0, self.horizon), (0, 0)))}
        return self._padded[timeline]

    def _ahead(self, step: int, timeline: Timeline) -> Ahead:
        window = self._shares(timeline)[step : step + self.horizon].reshape(-1, 1)
        return lambda _: window

    @cached_property
    def standards(self) -> Array:
        shares = self._shares(self.codec.timeline).astype(float)
        return np.tile(standards_of(shares.mean(0), shares.std(0)), (self.horizon, 1))

    def named(self, entries: Array) -> Named:
        values = (entries.reshape(*entries.shape[:-1], *self._shape) * self._units).astype("f4")
        return {name: values[..., 0, :, column] for column, name in enumerate(self._schedules)}


class NamedObservations(RiverWrapper):
    """A `Dict` in physical units, with keys such as "time" and "storage_hm3:baskatong".

    With `inflows.forecast`, "forecast_m3s:SITE" is as in `Observation`. So are "price_per_mwh" and
    "price_state" with a price model, and "load_mw:ZONE" and "load_state:ZONE" with a load model.
    """

    observes = True

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.refuse_changes("observation", but=Appended)
        self._appended = [wrapper.cut_loose() for wrapper in self.inside(Appended)]
        self._process = self.codec.case.process()
        box, forecast = env.observation_space, self.codec.case.inflows.forecast
        low, high = self._named(box.low), self._named(box.high)
        self._forecast_sites = self.codec.names[INFLOW] if forecast else ()
        for ends, site in itertools.product((low, high), self._forecast_sites):
            end = _FAR * np.sign(ends[f"{INFLOW}:{site}"])
            ends[f"forecast_m3s:{site}"] = end.repeat(self.codec.forecast_leads)
        self.observation_space = _named_space(low, high)

    def observation(self, observation: Array, own: Any = None) -> Named:
        named = self._named(observation)
        if self._forecast_sites:
            means = self.codec.forecast_m3s(observation[..., : self.codec.observation_size])
            for column, site in enumerate(self._forecast_sites):
                named[f"forecast_m3s:{site}"] = means[..., column].astype(np.float32)
        return named

    def _named(self, observation: Array) -> Named:
        codec, layout, end = self.codec, self.codec.layout, self.codec.observation_size
        river, latest, model = (
            part.astype(np.float32).reshape(*observation.shape[:-1], part.shape[1])
            for part in codec.split(observation[..., :end])
        )
        named = {"time": codec.clocks(observation).astype(np.float32)}
        named |= {part.name: river[..., rows] for part, rows in layout.state.items()}
        named |= {x.name: latest[..., i : i + 1] for i, x in enumerate(layout.series[codec.shown])}
        named["inflow_state"] = model[..., self._process.inflow_state]
        for own in self._process.markets:
            named[own.name], state = np.split(model[..., own.state], [1], axis=-1)
            named[re.sub("_per_mwh|_mw", "_state", own.name, count=1)] = state
        for wrapper in self._appended:
            named |= wrapper.named(observation[..., end : end + wrapper.size])
            end += wrapper.size
        return {key: values for key, values in named.items() if values.size}

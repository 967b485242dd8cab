"""Between the environment's scaled numbers and physical quantities."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from hydro_env.arrays import Array, compiled_in_place
from hydro_env.case import CaseLike, load_case
from hydro_env.simulator.actions import action_scale, mean_flows, to_actions, to_requests
from hydro_env.simulator.clock import clock_size, in_step, read_clock
from hydro_env.simulator.layout import Layout
from hydro_env.simulator.step import Simulator, simulator_of
from hydro_env.simulator.variables import (
    IN_TRANSIT,
    INFLOW,
    LAST_FLOW,
    LOAD_FACTOR,
    STORAGE,
    UNITS,
    StatePart,
    declare_series,
)
from hydro_env.spec import unknown
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.outlook import outlook
from hydro_env.uncertainty.process import Process

# Floods and inflows have no ceiling; this one only keeps the observation space finite.
_FAR = 1e6
_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


@dataclass(frozen=True)
class Observation:
    """An observation in physical units.

    `date` is when the step begins; its year is right only up to the four-year leap cycle.
    `inflow_m3s` is the latest inflow seen: the last step's, or this step's under inflow-first
    timing. `inflow_state` is the inflow model's state after that inflow. `licence_used_hm3` is each
    licensed link's volume since its reset, counted up to its cap.

    With a price model, `price_per_mwh` is this step's price. `price_state` is the factor or the
    shift that gives it, and then the model's state. `load_mw` holds this step's random loads.

    With `inflows.forecast`, `forecast_m3s` holds each site's expected inflow in this step and the
    next ones, for each entry of `known`. Steps beyond the episode are zero.
    `units` has for each machine the number that ran, then how many must stay on in each coming
    step, and then how many must stay off.
    """

    step: int
    date: dt.datetime
    storage_hm3: dict[str, float]
    in_transit_hm3: dict[str, Array]
    last_flow_m3s: dict[str, float]
    inflow_m3s: dict[str, float]
    inflow_state: Array
    licence_used_hm3: dict[str, float] = field(default_factory=dict)
    price_per_mwh: float | None = None
    price_state: Array | None = None
    load_mw: dict[str, float] = field(default_factory=dict)
    forecast_m3s: dict[str, Array] = field(default_factory=dict)
    units: dict[str, Array] = field(default_factory=dict)


class Codec:
    """Decodes a case's observations, and converts its actions to and from m3/s.

    `controls` names the entries of an action. `names` names the entries of each array in `info`.
    """

    def __init__(self, case: CaseLike) -> None:
        whole = load_case(case)
        self.case = whole.without_source()
        self.layout = layout = Layout(self.case)
        self.controls, self.names = layout.controls, layout.names
        self.timeline = self.case.calendar.timeline
        forecast = self.case.inflows.forecast
        self.forecast_leads = len(forecast.known) if forecast else 0
        self.mean_flows_m3s = mean_flows(layout, self.simulator().tables)
        self.action_scale = action_scale(layout, self.mean_flows_m3s)

        process = self.case.process()
        usual = process.usual_flows[1:].mean(0)
        self.state_units = np.array([self._unit(x) for x in layout.state for _ in x.initial])
        self.series_units = np.where(usual > 0, usual, 1)
        self.model_units, self._echoes = process.state_units, list(process.echoes)
        self.shown = slice(process.sites - len(self._echoes))  # the series that it lists
        units = [self.state_units, self.series_units[self.shown], self.model_units]
        self.units = np.concatenate(units)
        ends = np.cumsum([clock_size(self.timeline.step), *map(len, units)]).tolist()
        self._clock, self._river = slice(0, ends[0]), slice(ends[0], ends[1])
        self._latest, self._model = slice(ends[1], ends[2]), slice(ends[2], ends[3])
        self._all_units = np.r_[np.ones(ends[0]), self.units]
        self.observation_size = len(self._all_units)
        is_signed = [series.can_be_negative for series in declare_series(whole)][self.shown]
        is_signed = [False] * layout.state_size + is_signed + [True] * process.state_size
        self.lowest = np.where(is_signed, -_FAR, 0.0)  # of each entry after the clock

    def _unit(self, part: StatePart) -> float:
        if part.scale:
            return part.scale
        mean_m3s = self.mean_flows_m3s[part.element] or 1
        return mean_m3s * part.days * 0.0864 if part.days else mean_m3s

    def simulator(self, timeline: Timeline | None = None) -> Simulator:
        """The case on its own timeline, or on one with another start."""
        return simulator_of(self.layout, timeline or self.timeline)

    def mean_outflow_m3s(self, node: str) -> float:
        """The mean flow through all of a node's outlets."""
        return float(sum(self.mean_flows_m3s[name] for name in self.case.outlets_from(node)))

    def action_space(self) -> Box:
        return Box(-1, 1, (len(self.controls),), np.float32)

    def observation_space(self) -> Box:
        high = np.full(len(self._all_units), _FAR, np.float32)
        low = np.r_[0, -np.ones(self._clock.stop - 1), self.lowest].astype(np.float32)
        high[self._clock] = 1
        for row, lake in enumerate(self.layout.lakes.values(), self._river.start):
            high[row] = _FAR if lake.flood else 1
        return Box(low, high)

    def to_action(self, settings: Mapping[str, float] | Any) -> Array:
        """The action for these flows in m3/s; a pond's first outlet takes its target in hm3.

        Give an array in the order of `controls`, a batch of them, or a dictionary by name. A
        control that a dictionary leaves out gets its typical setting, and a number of units that
        of `with_units`.
        """
        if isinstance(settings, Mapping):
            for name in settings.keys() - set(self.controls):
                raise ValueError(unknown("control", name, self.controls))
            typical = zip(self.layout.flow_controls, self.action_scale[1], strict=False)
            usual = self.with_units([settings.get(name, flow) for name, flow in typical])
            settings = list(map(settings.get, self.controls, usual))
        batch = self._batch(settings, len(self.controls), "settings")
        return to_actions(self.action_scale, batch).reshape(np.shape(settings))

    def with_units(self, flows: Any) -> Array:
        """Settings for the `layout.flow_controls`, or a batch, with numbers of units after them.

        Each comes nearest to passing its flow, at the best efficiency. A pond's first outlet takes
        a target and no flow, so it gets the number for its mean flow.
        """
        layout = self.layout
        batch, counts = self._batch(flows, len(layout.flow_controls), "a list of flows"), []
        for name, machine in layout.machines.items():
            flow = batch[:, layout.flow_controls.index(name)]
            if name in layout.target_outlets:
                flow = np.full(len(batch), self.mean_flows_m3s[name])
            counts.append(machine.count_for(flow))
        return np.column_stack([batch, *counts]).reshape(*np.shape(flows)[:-1], -1)

    def from_action(self, action: Any) -> Array:
        """The flows in m3/s, and the ponds' targets in hm3, that an action or a batch asks for."""
        batch = self._batch(action, len(self.controls), "an action")
        requests = np.empty(batch.shape[::-1])
        if not to_requests(self.action_scale, batch, requests):
            raise ValueError("an action must be finite")
        return requests.T.reshape(np.shape(action))

    def requests(self, action: Any, shape: tuple[int, ...]) -> Array:
        """Check an action before anything changes, and return it as (controls, episodes)."""
        action = self.as_floats(action, shape)
        batch = action if len(shape) == 2 else action[None]
        requests = np.empty((shape[-1], len(batch)))
        if not to_requests(self.action_scale, batch, requests):
            raise self.not_finite(action)
        return requests

    @staticmethod
    def as_floats(action: Any, shape: tuple[int, ...]) -> Array:
        if type(action) is not np.ndarray or action.dtype not in _FLOATS:
            try:
                action = np.asarray(action, dtype=float)
            except (TypeError, ValueError):
                raise ValueError(f"the action must be numbers of shape {shape}") from None
        if action.shape != shape:
            raise ValueError(f"the action must have shape {shape}, not {action.shape}")
        floats: Array = action
        return floats

    def not_finite(self, action: Array) -> ValueError:
        """The error that names the first such entry of an action, or of a batch."""
        *index, control = place = np.argwhere(~np.isfinite(action))[0]
        where = f" of environment {index[0]}" if index else ""
        return ValueError(
            f"the action{where} must be finite, but its entry for "
            f"{self.controls[control]!r} is {action[tuple(place)]}"
        )

    def decode(self, observation: Any) -> Observation:
        """The named physical quantities behind one observation."""
        if np.ndim(observation) != 1:
            raise ValueError("decode takes one observation, not a batch")
        (river,), (latest,), (model,) = self.split(observation)
        step, timeline = self.locate(observation)
        named: dict[str, Any] = {STORAGE: {}, IN_TRANSIT: {}, LAST_FLOW: {}, INFLOW: {}}
        for part, rows in self.layout.state.items():
            values = river[rows] if part.quantity in (IN_TRANSIT, UNITS) else river[rows].item()
            named.setdefault(part.quantity, {})[part.element] = values
        named[INFLOW] = dict(zip(self.names[INFLOW], latest.tolist(), strict=False))
        process = self.case.process()
        for own in process.markets:
            level, *rest = model[own.state].tolist()
            if own.quantity == LOAD_FACTOR:
                named.setdefault("load_mw", {})[own.element] = level
            else:
                named |= {"price_per_mwh": level, "price_state": np.array(rest)}
        named["inflow_state"] = model[process.inflow_state]
        if self.forecast_leads:
            means = self.forecast_m3s(observation).T
            named["forecast_m3s"] = dict(zip(self.names[INFLOW], means, strict=True))
        return Observation(step, timeline.edges[step].item(), **named)

    def forecast_m3s(self, observations: Any) -> Array:
        """That of `Observation`, as (leads, sites); or (episodes, leads, sites) for a batch."""
        (_, latest, states), batch = self.split(observations), np.atleast_2d(observations)
        sites, seen = len(self.names[INFLOW]), int(self.case.calendar.sees_inflow)
        means = np.zeros((len(batch), self.forecast_leads, sites))
        for rows in in_step(self.clocks(batch)):
            step, timeline = self.locate(batch[rows][0])
            process = self.case.process(timeline).inflows
            means[rows, :seen] = latest[rows, None, :sites] * (step < timeline.steps)
            if (leads := self.forecast_leads - seen) > 0:
                unseen = _means(process, step + seen, leads)(states[rows, : process.state_size].T)
                means[rows, seen:] = unseen.T.reshape(-1, leads, sites)
        return means if np.ndim(observations) == 2 else means[0]

    def split(self, observations: Any) -> tuple[Array, Array, Array]:
        """The river's state, the latest realisation and the process's state: a row for each."""
        values = self._batch(observations, len(self._all_units), "an observation") * self._all_units
        if rows := self.layout.unit_rows:  # float32 cannot hold a third
            values[:, self._river][:, rows] = values[:, self._river][:, rows].round()
        latest, model = values[:, self._latest], values[:, self._model]
        if self._echoes:
            latest = np.hstack([latest, model[:, self._echoes]])
        return values[:, self._river], latest, model

    def clocks(self, observations: Array) -> Array:
        """The entries that tell the time."""
        return observations[..., self._clock]

    def locate(self, observation: Array) -> tuple[int, Timeline]:
        """An observation's step, and the timeline of its episode."""
        step, start = read_clock(self.clocks(np.asarray(observation)).tolist(), self.timeline)
        return step, _starting(self.timeline, start)

    @staticmethod
    def _batch(values: Any, size: int, what: str) -> Array:
        array = np.asarray(values, dtype=float)
        if array.ndim not in (1, 2) or array.shape[-1] != size:
            raise ValueError(f"{what} of this case has {size} entries, not shape {array.shape}")
        return np.asfortranarray(array.reshape(-1, size))  # each entry's episodes side by side


@lru_cache(maxsize=512)
def _means(process: Process, step: int, leads: int) -> Callable[[Array], Array]:
    return outlook(process, step, leads, (), np.ones(process.sites))


@lru_cache(maxsize=64)
def _starting(timeline: Timeline, start: dt.datetime) -> Timeline:
    return replace(timeline, start=start)


@compiled_in_place
def encode(
    clock: Array,
    river: Array,
    latest: Array,
    model: Array,
    units: Array,
    lowest: Array,
    observations: Array,
) -> None:
    """Fill observations of shape (entries, episodes), from arrays that are laid out likewise."""
    count, entry = river.shape[1], len(clock)
    for row in range(entry):
        for i in range(count):
            observations[row, i] = clock[row]
    shown = len(units) - len(river) - len(model)  # the other series only repeat the model's state
    for part, rows in ((river, len(river)), (latest, shown), (model, len(model))):
        for row in range(rows):
            factor, low = 1 / units[entry - len(clock)], lowest[entry - len(clock)]
            for i in range(count):
                observations[entry, i] = min(max(part[row, i] * factor, low), _FAR)
            entry += 1

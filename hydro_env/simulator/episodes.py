"""Episodes in progress: the one engine behind the environments, the harness and policy tuning."""

import copy
import datetime as dt
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.clock import episode_clock
from hydro_env.simulator.codec import Codec, encode
from hydro_env.simulator.kernel import simulate_step
from hydro_env.simulator.one_call import hand_over, step_batch, step_one
from hydro_env.timeline import Timeline

_FLOAT32 = np.dtype(np.float32)


@dataclass(frozen=True)
class Future:
    """One whole episode, known in advance: what the oracle alone is handed."""

    timeline: Timeline
    state: Array
    inflows_m3s: Array  # (steps, sites)
    start: dt.datetime | None = None  # its real date; the timeline may be that of a like year
    periods: tuple[Timeline, ...] = ()  # in a run of several years, each year's real steps

    @property
    def real_periods(self) -> tuple[Timeline, ...]:
        """The episode's steps on their real dates, in order."""
        return self.periods or (replace(self.timeline, start=self.start or self.timeline.start),)


class Episodes:
    """Episodes on one timeline that move in step. `members` are their places in a larger batch.

    `flows` and `model_states` have the rows of an inflow process: row t + 1 belongs to step t.
    """

    def __init__(
        self,
        codec: Codec,
        timeline: Timeline,
        members: Array,
        state: Array,
        flows: Array,
        model_states: Array,
    ) -> None:
        self.codec, self.timeline, self.members = codec, timeline, members
        self.state, self.flows, self.model_states = state, flows, model_states
        self.step, self.steps = 0, timeline.steps
        self._tables, self._dispatch = codec.tables(timeline), codec.dispatch(timeline)
        self._clock = episode_clock(timeline, codec.case)
        self._lead = int(codec.case.calendar.sees_inflow)
        self._result_shape = (codec.layout.result_size, len(members))
        self._held: Any = None

    @property
    def finished(self) -> bool:
        return self.step == self.steps

    def observe(self) -> Array:
        seen = min(self.step + self._lead, self.steps)
        inflow, model = self.flows[seen], self.model_states[seen]
        clock, codec = self._clock[self.step], self.codec
        observations = np.empty((codec.observation_size, self.state.shape[1]), _FLOAT32)
        encode(clock, self.state, inflow, model, codec.units, codec.lowest_inflow, observations)
        return observations.T

    def advance(self, requests: Array) -> Array:
        """Apply requests of shape (controls, episodes), and return the step's results."""
        step, results = self.step, np.empty(self._result_shape)
        inflows = self.flows[step + 1]
        before = self.state.copy() if self._dispatch else self.state
        simulate_step(*self._tables, step, self.state, inflows, requests, results)
        if self._dispatch:
            self._dispatch.settle(step, before, results)
        self.step += 1
        return results

    def play(self, actions: Any) -> tuple[Array, Array]:
        """Check actions (episodes, controls), `advance` and `observe`, at less cost."""
        held, step = self._held or self._hand_over(), self.step
        actions = np.ascontiguousarray(self.codec.as_floats(actions, self._actions_shape))
        before = self.state.copy() if self._dispatch else self.state
        is_finite, results, observations = step_batch(held, step, actions, self._sizes)
        if not is_finite:
            raise self.codec.not_finite(actions)
        if self._dispatch:
            self._dispatch.settle(step, before, results)
        self.step += 1
        return results, observations

    def play_alone(self, action: Any) -> tuple[Array, Array]:
        """`play` for a lone episode, whose action, results and observation are flat."""
        held, step = self._held or self._hand_over(), self.step
        result_size, observation_size = self._sizes
        action = self.codec.as_floats(action, self._action_shape)
        results, observation = np.empty(result_size), np.empty(observation_size, _FLOAT32)
        before = self.state.copy() if self._dispatch else self.state
        if not step_one(held, step, action, results, observation):
            raise self.codec.not_finite(action)
        if self._dispatch:
            self._dispatch.settle(step, before, results.reshape(-1, 1))
        self.step += 1
        return results, observation

    def _hand_over(self) -> Any:
        codec, arrays = self.codec, (self.state, self.flows, self.model_states)
        observing = self._clock, codec.units, codec.lowest_inflow, self._lead
        self._actions_shape = len(self.members), len(codec.controls)
        self._action_shape = self._actions_shape[1:]
        self._sizes = self._result_shape[0], codec.observation_size
        self._held = hand_over(tuple(self._tables), arrays, codec.action_scale, observing)
        return self._held

    def __getstate__(self) -> dict[str, Any]:
        """A copy hands over its own arrays."""
        return vars(self) | {"_held": None}

    def future(self, index: int, start: dt.datetime | None = None) -> Future:
        if self.step:
            raise ValueError("the future is revealed only before an episode's first step")
        inflows = self.flows[1:, :, index].copy()
        return Future(self.timeline, self.state[:, index].copy(), inflows, start)

    def with_new_future(self, seed: int) -> "Episodes":
        """A copy of one episode, whose unseen inflows are drawn anew from the case's model."""
        fork, seen = self.select(np.zeros(1, dtype=int)), min(self.step + self._lead, self.steps)
        if seen < self.steps:
            process = self.codec.case.inflows.model.on(self.timeline)
            forecast = process.forecast(self.model_states[seen, :, 0], seen, self.steps - seen)
            fork.flows[seen + 1 :] = flows = forecast.sample(1, seed).transpose(1, 2, 0)
            fork.model_states[seen + 1 :] = process.filter(flows, seen, self.model_states[seen])
        return fork

    def select(self, chosen: Array) -> "Episodes":
        """An independent copy of the episodes at these indices, which may repeat."""
        part = copy.copy(self)
        part.members = self.members[chosen]
        part.state, part.flows, part.model_states = (
            array.take(chosen, axis=-1) for array in (self.state, self.flows, self.model_states)
        )
        part._result_shape = (self._result_shape[0], len(chosen))
        return part

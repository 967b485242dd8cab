"""Starting episodes: their calendar, first state and inflows, from seeds and reset options."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hydro_env.arrays import Array, finite_array
from hydro_env.case import CaseLike, load_case
from hydro_env.inflows.empirical import Record
from hydro_env.inflows.noise import next_keys
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.spec import unknown
from hydro_env.timeline import Timeline, parse_instant

OPTIONS = ("storage_hm3", "start", "inflows_m3s")


class Launcher:
    """Turns episode keys into episodes of one case.

    With `initial_fill`, each reservoir starts between those shares of its live storage.
    """

    def __init__(self, case: CaseLike, initial_fill: Any = None) -> None:
        self._fill = (
            None if initial_fill is None else finite_array(initial_fill, (2,), "initial_fill")
        )
        if self._fill is not None and not 0 <= self._fill[0] <= self._fill[1] <= 1:
            raise ValueError("initial_fill must be a low and a high share, from 0 to 1")
        self.case = load_case(case)
        self.codec = Codec(self.case)
        self._initial = self.codec.layout.initial_state()
        source = self.case.inflows.source
        self.record = source if isinstance(source, Record) else None
        if self.record:
            self._replays = [self._prepare(self.record, i) for i in range(len(self.record.years))]

    def launch(self, keys: Array, options: Mapping[str, Any] | None = None) -> list[Episodes]:
        """Start an episode for each key, in one group for each calendar."""
        options = options or {}
        for name in options.keys() - set(OPTIONS):
            raise ValueError(unknown("reset option", name, OPTIONS))
        timeline = self.codec.timeline
        if "start" in options:
            start = parse_instant(options["start"])
            timeline.step.check_start(start)
            timeline = replace(timeline, start=start)
        if "inflows_m3s" in options:
            groups = [self._traced(options["inflows_m3s"], len(keys), timeline)]
        elif not self.record:
            groups = [self._sampled(keys, timeline)]
        elif "start" in options:
            raise ValueError("a record has its own dates: `start` needs `inflows_m3s` as well")
        else:
            groups = self._replayed(keys)
        for group in groups:
            if self._fill is not None:
                self._set_storages(group, self._random_storages(keys, *self._fill), len(keys))
            if "storage_hm3" in options:
                self._set_storages(group, options["storage_hm3"], len(keys))
        return groups

    def _random_storages(self, keys: Array, low: float, high: float) -> dict[str, Array]:
        """They come from a stream of their own, and so leave a seed's inflows as they are."""
        storages, bits = {}, ~keys
        for name, lake in self.case.reservoirs.items():
            bits = next_keys(bits)
            fills, live = low + (high - low) * bits / 2.0**64, lake.capacity_hm3 - lake.minimum_hm3
            storages[name] = np.minimum(lake.minimum_hm3 + fills * live, lake.capacity_hm3)
        return storages

    def starts(self, keys: Array, options: Mapping[str, Any] | None = None) -> list[dt.datetime]:
        """The real date on which each episode begins."""
        if self.record and "inflows_m3s" not in (options or {}):
            return [self.record.years[key % len(self._replays)].start for key in keys.tolist()]
        return [parse_instant((options or {}).get("start", self.case.calendar.start))] * len(keys)

    def _group(self, timeline: Timeline, flows: Array, states: Array) -> Episodes:
        count = flows.shape[2]
        state = np.repeat(self._initial[:, None], count, axis=1)
        return Episodes(self.codec, timeline, np.arange(count), state, flows, states)

    def _sampled(self, keys: Array, timeline: Timeline) -> Episodes:
        model, source = self.case.inflows.model, self.case.inflows.source
        flows, states = (source or model).on(timeline).draw(keys)
        if source:
            states = model.on(timeline).filter(flows, -1)
        return self._group(timeline, flows, states)

    def _traced(self, trace: Any, count: int, timeline: Timeline) -> Episodes:
        process = self.case.inflows.model.on(timeline)
        shape = (timeline.steps, process.sites)
        if np.ndim(trace) == 1 and process.sites == 1:
            trace = np.asarray(trace)[:, None]
        values = finite_array(
            trace, (count, *shape) if np.ndim(trace) == 3 else shape, "inflows_m3s"
        )
        if (values < 0).any():
            raise ValueError("inflows_m3s must not be negative")
        flows = np.empty((timeline.steps + 1, process.sites, count))
        flows[0] = process.usual_flows[0, :, None]
        flows[1:] = np.broadcast_to(values, (count, *shape)).transpose(1, 2, 0)
        return self._group(timeline, flows, process.filter(flows, -1))

    def _prepare(self, record: Record, index: int) -> Episodes:
        """A year of the record, with the model's state warmed up on the flows before it."""
        year, own = record.years[index], self.codec.timeline
        # Years at the same place in the leap cycle share a calendar, and so a group.
        twin = replace(own, start=own.start.replace(year=_twin_year(own, year.start.year)))
        real = replace(own, start=year.start)
        days = [np.diff(t.edges.astype("datetime64[M]")) for t in (twin, real)]
        same = np.array_equal(days[0], days[1]) and np.array_equal(twin.seconds, real.seconds)
        timeline = twin if same else real
        past, flows = record.stretch(year, real)
        model = self.case.inflows.model
        if len(past) and model.on(timeline).state_size:
            process = model.on(replace(timeline, first=1 - len(past), steps=own.steps + len(past)))
        else:
            process = model.on(timeline)
            past = past[-1:] if len(past) else process.usual_flows[:1]
        history = np.vstack([past, flows])[..., None]
        kept = slice(len(past) - 1, None)
        group = self._group(timeline, history[kept], process.filter(history, -1)[kept])
        self._set_storages(group, year.initial_hm3, 1)
        return group

    def _replayed(self, keys: Array) -> list[Episodes]:
        years = [self._replays[key % len(self._replays)] for key in keys.tolist()]
        by_timeline: dict[Timeline, list[int]] = {}
        for member, year in enumerate(years):
            by_timeline.setdefault(year.timeline, []).append(member)
        groups = []
        for timeline, members in by_timeline.items():
            parts = [(years[m].state, years[m].flows, years[m].model_states) for m in members]
            arrays = [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]
            groups.append(Episodes(self.codec, timeline, np.array(members), *arrays))
        return groups

    def _set_storages(self, group: Episodes, storages: Any, count: int) -> None:
        lakes = self.codec.layout.lakes
        if not isinstance(storages, Mapping):
            shape = (count, len(lakes)) if np.ndim(storages) == 2 else (len(lakes),)
            storages = dict(zip(lakes, finite_array(storages, shape, "storage_hm3").T, strict=True))
        for name, values in storages.items():
            if name not in lakes:
                raise ValueError(f"storage_hm3: {unknown('reservoir or pond', name, lakes)}")
            values = finite_array(values, (count,) * np.ndim(values), f"the storage of {name}")
            low, high = lakes[name].minimum_hm3, lakes[name].capacity_hm3
            if (values < low).any() or ((values > high).any() and not lakes[name].flood):
                raise ValueError(f"the storage of {name} must be from {low:g} to {high:g} hm3")
            row = self.codec.layout.nodes[name]
            group.state[row] = np.broadcast_to(values, count)[group.members]


def _twin_year(timeline: Timeline, year: int) -> int:
    return timeline.start.year + (year - timeline.start.year) % 4

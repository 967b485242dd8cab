"""Starting episodes: their calendar, first state and inflows, from seeds and reset options."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hydro_env.arrays import Array, aligned_empty, finite_array
from hydro_env.case import CaseLike, load_case
from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.replay import Span, recorded_year, starting_state
from hydro_env.spec import unknown
from hydro_env.timeline import Timeline, parse_instant
from hydro_env.uncertainty.empirical import Record, Year
from hydro_env.uncertainty.noise import next_keys
from hydro_env.uncertainty.process import Process

OPTIONS = ("storage_hm3", "start", "inflows_m3s", "price_per_mwh")
_CLIMATE_STREAM = np.uint64(0x2545F4914F6CDD1D)


def _range_of(
    name: str, given: Any, least: float, most: float, what: str
) -> tuple[float, float] | None:
    if given is None:
        return None
    low, high = finite_array(given, (2,), name).tolist()
    if not least <= low <= high <= most:
        raise ValueError(f"{name} must be a low and a high {what}, from {least} to {most}")
    return low, high


class Launcher:
    """Turns episode keys into episodes of one case.

    Each episode draws its own value from the ranges that are given, evenly. With `initial_fill`,
    each reservoir starts between those shares of its live storage. `inflow_scale` multiplies the
    inflows, and `shift_days` delays their seasons by whole days. The case's model stays as it is.
    """

    def __init__(
        self,
        case: CaseLike,
        initial_fill: Any = None,
        inflow_scale: Any = None,
        shift_days: Any = None,
    ) -> None:
        self._fill = _range_of("initial_fill", initial_fill, 0, 1, "share")
        self._scales = _range_of("inflow_scale", inflow_scale, 0, 1000, "factor")
        self._shifts = _range_of("shift_days", shift_days, -365, 365, "number of days")
        self._shifted: dict[tuple[Timeline, float], Process] = {}
        self.case = load_case(case)
        self.codec = Codec(self.case)
        self._initial = self.codec.layout.initial_state()
        self._drawn_on: Timeline | None = None
        source = self.case.inflows.source
        self.record = source if isinstance(source, Record) else None
        if self.record and (self._scales or self._shifts):
            raise ValueError("inflow_scale and shift_days change sampled inflows, not a record")
        self.is_continuous = bool(self.record and self.record.continuous)
        if self.record and self.is_continuous:
            self._whole_span = Span(self.codec, self.record, len(self.record.years))
        elif self.record:
            self._replays = [self._recorded_year(self.record, year) for year in self.record.years]

    def check_memory(self, count: int) -> None:
        """Refuse more episodes at once than there is memory for.

        They hold most at a reset. The old realisations and states of the process are then still
        there, beside the new ones and the working arrays of their draw.
        """
        codec, series = self.codec, len(self.codec.layout.series)
        model_states = len(codec.model_units)
        present = 3 * (codec.layout.result_size + len(codec.units)) + 30
        each = (codec.timeline.steps + 1) * (6 * series + 2 * model_states) + present
        check_memory(int(count) * each, f"{count:,} episodes of {codec.timeline.steps:,} steps")

    def span(self, years: int) -> Span:
        """The first years of a continuous record, as one run."""
        assert self.record and self.is_continuous
        if years == len(self.record.years):
            return self._whole_span
        return Span(self.codec, self.record, years)

    def launch(self, keys: Array, options: Mapping[str, Any] | None = None) -> list[Episodes]:
        """Start an episode for each key, in one group for each calendar."""
        self.check_memory(len(keys))
        options = options or {}
        for name in options.keys() - set(OPTIONS):
            raise ValueError(unknown("reset option", name, OPTIONS))
        timeline = self.codec.timeline
        if "start" in options:
            start = parse_instant(options["start"])
            timeline.step.check_start(start)
            timeline = replace(timeline, start=start)
        if "inflows_m3s" in options:
            groups = [self._traced(options["inflows_m3s"], keys, timeline)]
        elif self._scales or self._shifts:
            groups = [self._in_climates(keys, timeline)]
        elif not self.record:
            groups = [self._sampled(keys, timeline)]
        elif "start" in options:
            raise ValueError("a record has its own dates: `start` needs `inflows_m3s` as well")
        elif self.is_continuous:
            groups = [self._whole_span.year_by_year(len(keys))]
        else:
            groups = self._replayed(keys)
        for group in groups:
            if "price_per_mwh" in options:
                self._set_prices(group, options["price_per_mwh"], keys)
            if self._fill is not None:
                self._set_storages(group, self._random_storages(keys, *self._fill), len(keys))
            if "storage_hm3" in options:
                self._set_storages(group, options["storage_hm3"], len(keys))
        return groups

    def _random_storages(self, keys: Array, low: float, high: float) -> dict[str, Array]:
        """Drawn from a random stream of their own, so that a seed keeps its inflows."""
        storages, bits = {}, ~keys
        for name, lake in self.case.reservoirs.items():
            bits = next_keys(bits)
            fills = low + (high - low) * bits / 2.0**64  # 64 random bits make a uniform share
            live_hm3 = lake.capacity_hm3 - lake.minimum_hm3
            storages[name] = np.minimum(lake.minimum_hm3 + fills * live_hm3, lake.capacity_hm3)
        return storages

    def climates(self, keys: Array, options: Mapping[str, Any] | None = None) -> dict[str, Array]:
        """Each episode's `inflow_scale` and `shift_days`, if those are drawn."""
        if not (self._scales or self._shifts) or "inflows_m3s" in (options or {}):
            return {}
        (least, most), (earliest, latest) = self._scales or (1, 1), self._shifts or (0, 0)
        bits = next_keys(keys ^ _CLIMATE_STREAM)
        days = np.floor((np.floor(latest - earliest) + 1) * (next_keys(bits) / 2.0**64))
        return {
            "inflow_scale": least + (most - least) * bits / 2.0**64,
            "shift_days": earliest + days,
        }

    def _in_climates(self, keys: Array, timeline: Timeline) -> Episodes:
        model = self.case.inflows.source or self.case.inflows.model
        scales, shifts = self.climates(keys).values()
        flows = np.empty((timeline.steps + 1, len(model.site_names), len(keys)))
        for shift in np.unique(shifts).tolist():
            if (timeline, shift) not in self._shifted:
                self._shifted[timeline, shift] = model.variant(shift_days=shift).on(timeline)
            own = shifts == shift
            flows[..., own] = self._shifted[timeline, shift].draw(keys[own])[0] * scales[own]
        return self._on_inflows(flows, keys, timeline)

    def starts(self, keys: Array, options: Mapping[str, Any] | None = None) -> list[dt.datetime]:
        """The real date on which each episode begins."""
        if self.record and "inflows_m3s" not in (options or {}):
            years = self.record.years[:1] if self.is_continuous else self.record.years
            return [years[key % len(years)].start for key in keys.tolist()]
        return [parse_instant((options or {}).get("start", self.case.calendar.start))] * len(keys)

    def _group(self, timeline: Timeline, realisations: Array, states: Array) -> Episodes:
        count = realisations.shape[2]
        is_own = timeline is self.codec.timeline
        initial = self._initial if is_own else self.codec.layout.initial_state(timeline)
        state = aligned_empty(len(initial), count)
        state.T[:] = initial
        return Episodes(self.codec, timeline, np.arange(count), state, realisations, states)

    def _sampled(self, keys: Array, timeline: Timeline) -> Episodes:
        """Episodes drawn from the source, if there is one. Policies see the model's state."""
        source = self.case.inflows.source
        if timeline is not self._drawn_on:  # finding a model's process takes longer than a draw
            self._process = source.on(timeline) if source else self.case.process(timeline)
            self._drawn_on = timeline
        if source:
            return self._on_inflows(self._process.draw(keys)[0], keys, timeline)
        return self._group(timeline, *self._process.draw(keys))

    def _on_inflows(self, flows: Array, keys: Array, timeline: Timeline) -> Episodes:
        """Episodes with these rows of inflows. All else that is random is drawn by their keys."""
        process = self.case.process(timeline)
        states = process.inflows.reveal(flows, -1, keys)
        return self._group(timeline, *process.joined(flows, states, keys))

    def _traced(self, trace: Any, keys: Array, timeline: Timeline) -> Episodes:
        """Episodes on inflows that the user gives: one path for all, or one for each."""
        process, count = self.case.process(timeline).inflows, len(keys)
        shape = (timeline.steps, process.sites)
        if np.ndim(trace) == 1 and process.sites == 1:
            trace = np.asarray(trace)[:, None]
        values = finite_array(
            trace, (count, *shape) if np.ndim(trace) == 3 else shape, "inflows_m3s"
        )
        flows = np.empty((timeline.steps + 1, process.sites, count))
        flows[0] = process.usual_flows[0, :, None]
        flows[1:] = np.broadcast_to(values, (count, *shape)).transpose(1, 2, 0)
        return self._on_inflows(flows, keys, timeline)

    def _recorded_year(self, record: Record, year: Year) -> Episodes:
        group = self._group(*recorded_year(self.case, record, year))
        group.state[:, 0] = starting_state(self.codec.layout, year)
        return group

    def _replayed(self, keys: Array) -> list[Episodes]:
        """Each key's year of the record. Years with the same calendar move as one group."""
        years = [self._replays[key % len(self._replays)] for key in keys.tolist()]
        by_timeline: dict[Timeline, list[int]] = {}
        for member, year in enumerate(years):
            by_timeline.setdefault(year.timeline, []).append(member)
        groups = []
        for timeline, members in by_timeline.items():
            parts = [
                (years[m].state, years[m].realisations, years[m].model_states) for m in members
            ]
            arrays = [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]
            groups.append(Episodes(self.codec, timeline, np.array(members), *arrays))
        return groups

    def _set_prices(self, group: Episodes, prices: Any, keys: Array) -> None:
        """The prices that the user gives: one path for all episodes, or one for each."""
        if not self.case.market.price_model or self.record:
            raise ValueError(
                "the reset option price_per_mwh needs market.price_model, and no record; else set "
                "market.price_per_mwh, or give the prices to on_record"
            )
        process, shape = self.case.process(group.timeline), (len(keys), group.steps)
        paths = finite_array(prices, shape[-2 if np.ndim(prices) == 2 else -1 :], "price_per_mwh")
        given = {"price_per_mwh": np.pad(np.broadcast_to(paths, shape).T, ((1, 0), (0, 0)), "edge")}
        inflows = group.realisations[:, : process.inflows.sites]
        states = group.model_states[:, process.inflow_state]
        group.realisations, group.model_states = process.joined(inflows, states, keys, given)

    def _set_storages(self, group: Episodes, storages: Any, count: int) -> None:
        lakes = self.codec.layout.lakes
        if not isinstance(storages, Mapping):
            shape = (count, len(lakes)) if np.ndim(storages) == 2 else (len(lakes),)
            storages = dict(zip(lakes, finite_array(storages, shape, "storage_hm3").T, strict=True))
        for name, values in storages.items():
            if name not in lakes:
                raise ValueError(f"storage_hm3: {unknown('reservoir or pond', name, lakes)}")
            values = finite_array(values, (count,) * np.ndim(values), f"the storage of {name}")
            capacity = lakes[name].capacity_hm3
            if (values < 0).any() or ((values > capacity).any() and not lakes[name].flood):
                raise ValueError(f"the storage of {name} must be from 0 to {capacity:g} hm3")
            row = self.codec.layout.nodes[name]
            group.state[row] = np.broadcast_to(values, count)[group.members]

"""Drawing the large lakes down together, so that all plants follow a grid's load.

Small lakes stay full. A large lake's water is worth what it yields in all the plants below it,
times 1 + steepness * (1/2 - fill). So the fullest lakes are drawn first, and all sink together. An
outlet opens while one more m3/s, down to the next large lake, yields more at the system's price
than the water loses in worth. That price is found by bisection, such that

    the plants' power  =  mean load * (aim + extra * (fill - full)+)  -  thermal power

for the large lakes' joint fill. The aim covers losses and the blocks' lower efficiency, and the
extra exports what would be spilled. Thermal units are brought in as the fill sinks below its usual
course, which is that under mean inflows, by more than a `margin`.
"""

from collections.abc import Callable

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.network import Network, power_planes
from hydro_env.timeline import YEAR_DAYS, Timeline

# From 0 to 1: aim, extra, full, margin, steepness, and how much fuller a lake below another stays.
FIRST_PARAMETERS = np.array([0.35, 0.5, 0.7, 0.4, 0.2, 0.45])
_LEAST_AIM, _MOST_AIM, _WIDEST_MARGIN, _MOST_FULLER = 0.98, 1.16, 0.4, 0.6
_THERMAL_RAMP, _PRICE_RAMP = 0.03, 0.1  # from off to full, in fill and in a share of the yield
_FEW_STEPS, _SEGMENTS, _HALVINGS, _HIGHEST_PRICE = 4, 10, 11, 16.0


def is_large(codec: Codec, name: str) -> bool:
    """Whether a lake holds more than a few steps of what passes through it."""
    case = codec.case
    passing = _mean_outflow(codec, name) * 0.0864 * case.calendar.step.days
    return name in case.reservoirs and case.lakes[name].capacity_hm3 > _FEW_STEPS * passing


def _outlets(codec: Codec, lake: str) -> list[str]:
    return [name for name, outlet in codec.case.outlets.items() if outlet.source == lake]


def _mean_outflow(codec: Codec, lake: str) -> float:
    return float(sum(codec.mean_flows_m3s[name] for name in _outlets(codec, lake)))


def _share(codec: Codec, outlet: str) -> float:
    """An outlet's usual part of what its lake releases."""
    return codec.mean_flows_m3s[outlet] / (_mean_outflow(codec, codec.layout.source(outlet)) or 1)


class _Plants:
    """The power of every outlet's turbine, for flows that run evenly through a step."""

    def __init__(self, codec: Codec) -> None:
        layout, outlets = codec.layout, codec.case.outlets
        planes = [
            np.vstack([power_planes(t), [t.power_mw[-1], 0, 0, 0]]) if t else np.zeros((1, 4))
            for t in (outlet.turbine for outlet in outlets.values())
        ]
        most = max(map(len, planes))
        self._planes = np.array(
            [np.pad(own, ((0, most - len(own)), (0, 0)), "edge") for own in planes]
        )
        self._full_m3s = np.array(
            [x.turbine.flow_m3s[-1] if x.turbine else 0 for x in outlets.values()]
        )
        rows = {name: row for row, name in enumerate(layout.lakes)}
        self._upper = [rows.get(outlet.source, 0) for outlet in outlets.values()]
        self._lower = [rows.get(outlet.to or "", 0) for outlet in outlets.values()]

    def power_mw(self, outlets: Array, flows: Array, river: Array) -> Array:
        """For flows (episodes, outlets, any) through the outlets with these numbers."""
        constant, by_flow, by_upper, by_lower = np.moveaxis(self._planes[outlets], 2, 0)
        upper, lower = (
            river[:, np.take(rows, outlets), None] for rows in (self._upper, self._lower)
        )
        heights = constant + by_upper * upper + by_lower * lower
        turbined = np.minimum(flows, self._full_m3s[outlets, None])
        return np.asarray((heights[..., None] + by_flow[..., None] * turbined[:, :, None]).min(2))


class LoadFollower:
    """The rule on one timeline."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        case, self._codec = codec.case, codec
        assert case.grid
        self._large = {n: lake for n, lake in case.reservoirs.items() if is_large(codec, n)}
        self._strings = {o: self._below(o) for n in self._large for o in _outlets(codec, n)}
        self._plants = _Plants(codec)
        self._describe_strings()
        self._yields = {name: self._yield(name) for name in self._large}
        self._load_mw = Network(case, timeline).load_mwh / (timeline.seconds / 3600)
        units = case.grid.thermal.values()
        self._thermal_mw = sum((unit.max_mw.on(timeline) for unit in units), 0 * self._load_mw)
        inflows = case.inflows.model.on(timeline).usual_flows[1:].sum(1)
        year = slice(round(YEAR_DAYS / timeline.step.days))
        self._mean_inflow = inflows[year].mean() or 1.0
        outflows = self._load_mw * self._mean_inflow / (self._load_mw[year].mean() or 1)
        self._usual_gain_hm3 = np.r_[0, np.cumsum((inflows - outflows) * timeline.seconds / 1e6)]

    def _describe_strings(self) -> None:
        """Each plant that a string's flow u passes takes `part` * u + `joining` * the wetness."""
        codec, numbers, rows, sizes = self._codec, list(self._codec.case.outlets), [], []
        for string, (outlet, (passed, _)) in enumerate(self._strings.items()):
            turbine, share = codec.case.outlets[outlet].turbine, _share(codec, outlet) or 1.0
            sizes.append(turbine.flow_m3s[-1] if turbine else 3 * codec.mean_flows_m3s[outlet] or 1)
            rows.append((string, numbers.index(outlet), 1.0, 0.0, 1.0))
            for small in passed:
                more = _mean_outflow(codec, small) - _mean_outflow(
                    codec, codec.layout.source(outlet)
                )
                for name in _outlets(codec, small):
                    own = _share(codec, name)
                    rows.append(
                        (string, numbers.index(name), own / share, own * max(more, 0), share)
                    )
        strings, outlets, self._part, self._joining, self._credit = np.reshape(rows, (-1, 5)).T
        self._string_of, self._outlet_of = strings.astype(int), outlets.astype(int)
        self._widths_m3s = np.array(sizes) / _SEGMENTS

    def _below(self, outlet: str) -> tuple[list[str], str | None]:
        """The small lakes that an outlet's water passes, and the large one where it stops."""
        layout, passed = self._codec.layout, list[str]()
        lake = layout.lake_below(outlet)
        while lake and lake not in self._large:
            passed.append(lake)
            lake = (
                layout.lake_below(layout.main_outlet[lake]) if lake in layout.main_outlet else None
            )
        return passed, lake

    def _yield(self, lake: str | None) -> float:
        """The MW from 1 m3/s, in all the plants from a lake down."""
        if lake is None or lake not in self._codec.layout.main_outlet:
            return 0.0
        outlet = self._codec.layout.main_outlet[lake]
        turbine = self._codec.case.outlets[outlet].turbine
        own = turbine.power_mw[-1] / turbine.flow_m3s[-1] if turbine else 0.0
        return own + self._yield(self._codec.layout.lake_below(outlet))

    def settings(
        self,
        step: int,
        river: Array,
        inflows: Array,
        parameters: Array,
        carry_out: Callable[[dict[str, Array]], Array],
    ) -> Array:
        """`carry_out` gives the settings (episodes, controls) for flows from the large lakes."""
        if not self._strings:
            return carry_out({})
        wanted_mw, worth = (
            self._wanted_mw(step, river, *parameters[:4]),
            self._worth(river, *parameters[4:]),
        )
        source, every = self._codec.layout.source, np.arange(len(self._codec.case.outlets))
        lost = np.column_stack(
            [worth[source(o)] - worth[stop] for o, (_, stop) in self._strings.items()]
        )
        gains, log_price = self._gains(river, inflows), np.zeros(len(river))
        ramps = _PRICE_RAMP * np.maximum(gains[..., :1], 1e-9)
        for halving in range(1, _HALVINGS + 1):
            margins = (gains - (lost / np.exp(log_price)[:, None])[..., None]) / ramps
            flows = np.clip(0.5 + margins, 0, 1).cumsum(2)[..., -1] * self._widths_m3s
            settings = carry_out(dict(zip(self._strings, flows.T, strict=True)))
            power = self._plants.power_mw(every, settings[:, every, None], river).cumsum(1)[
                :, -1, 0
            ]
            log_price += np.where(power < wanted_mw, 1, -1) * np.log(_HIGHEST_PRICE) / 2**halving
        return settings

    def _wanted_mw(
        self, step: int, river: Array, aim: Array, extra: Array, full: Array, margin: Array
    ) -> Array:
        lakes, rows = self._large.values(), self._codec.layout.nodes
        least = sum(lake.minimum_hm3 for lake in lakes)
        live = sum(lake.capacity_hm3 for lake in lakes) - least or np.inf
        held = sum((river[:, rows[name]] for name in self._large), np.zeros(len(river)))
        usual = sum(lake.initial_hm3 for lake in lakes) + self._usual_gain_hm3[step]
        thermal = np.clip(((usual - held) / live - _WIDEST_MARGIN * margin) / _THERMAL_RAMP, 0, 1)
        share = _LEAST_AIM + aim * (_MOST_AIM - _LEAST_AIM)
        share = share + extra * np.maximum((held - least) / live - full, 0)
        return np.asarray(share * self._load_mw[step] - thermal * self._thermal_mw[step])

    def _worth(self, river: Array, steepness: Array, fuller: Array) -> dict[str | None, Array]:
        """Each large lake's water, in MW for 1 m3/s at a price of 1."""
        worth: dict[str | None, Array] = {None: np.zeros(len(river))}
        fed = {stop for _, stop in self._strings.values()}
        for name, lake in self._large.items():
            held = river[:, self._codec.layout.nodes[name]] - lake.minimum_hm3
            fill = held / (lake.capacity_hm3 - lake.minimum_hm3)
            low = 0.5 - fill + _MOST_FULLER * fuller * (name in fed) * np.minimum(4 * (1 - fill), 1)
            worth[name] = self._yields[name] * (1 + steepness * low)
        return worth

    def _gains(self, river: Array, inflows: Array) -> Array:
        """The MW (episodes, strings, segments) from one more m3/s in each segment of a flow."""
        wetness = (
            inflows.cumsum(1)[:, -1] / self._mean_inflow if inflows.size else np.ones(len(river))
        )
        own = np.outer(self._widths_m3s[self._string_of] * self._part, np.arange(_SEGMENTS + 1))
        flows = own + np.outer(wetness, self._joining)[..., None]
        rises = (
            np.diff(self._plants.power_mw(self._outlet_of, flows, river)) * self._credit[:, None]
        )
        gains = np.zeros((len(river), len(self._strings), _SEGMENTS))
        np.add.at(gains.swapaxes(0, 1), self._string_of, rises.swapaxes(0, 1))
        return np.asarray(gains / self._widths_m3s[:, None])

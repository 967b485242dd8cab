"""Drawing the large lakes down together, so that all plants follow a grid's load.

Small lakes stay full. A large lake's water is worth what it yields in all the plants below it,
times

    1 + level + (steepness + tilt) * (1/2 - fill) - steepness * outlook + head_days * interest
      - slowness * the years that its turbines need to drain it - room * how nearly it is full

So the fullest lakes are drawn first, and all sink together. The outlook is the fill that the coming
season and the present wet or dry spell will add, beyond the mean inflow. The interest is the share
of its own yield that water earns in a day by raising the head. A lake that drains slowly is drawn
early, as its water would come too late in a drought. Over the last `final_days`, the worth turns
into the case's own final value.

In each block of hours, an outlet opens while one more m3/s, down to the next large lake, yields
more at the block's price than the water loses in worth. That price is the one at which the plants
make what `balance.py` wants.
"""

from collections.abc import Callable

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.grid.network import describe_plants, segment_widths
from hydro_env.simulator.tables import final_value_points
from hydro_env.timeline import YEAR_DAYS, Timeline
from policies.sop.balance import Balance, total
from policies.sop.load_parameters import Parameters, in_units
from policies.sop.merit_order import MEMBER, SEGMENTS, STRING, flows_for, power_of, string_gains

_FEW_STEPS, _PASSES, _SEASON_DAYS = 4, 2, 90
_NEARLY_FULL = 0.25  # a lake's room, in steps of its turbines' flow

# From flows asked of some outlets, to the settings (episodes, controls) and every outlet's flow.
CarryOut = Callable[[dict[str, Array]], tuple[Array, Array]]


def is_large(codec: Codec, name: str) -> bool:
    """Whether a lake holds more than a few steps of what passes through it."""
    case = codec.case
    passing = codec.mean_outflow_m3s(name) * 0.0864 * case.calendar.step.days
    return name in case.reservoirs and case.lakes[name].capacity_hm3 > _FEW_STEPS * passing


def _share(codec: Codec, outlet: str) -> float:
    """An outlet's usual part of what its lake releases."""
    return codec.mean_flows_m3s[outlet] / (codec.mean_outflow_m3s(codec.layout.source(outlet)) or 1)


class LoadFollower:
    """The rule on one timeline."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        case, tables, self._codec = codec.case, codec.simulator(timeline).tables, codec
        self._large = {n: lake for n, lake in case.reservoirs.items() if is_large(codec, n)}
        self._rows = [codec.layout.nodes[name] for name in self._large]
        self._heads = [outlet for name in self._large for outlet in codec.case.outlets_from(name)]
        self._plants = describe_plants(codec.layout, tables, list(case.outlets))
        self._balance = Balance(codec, timeline, list(self._large))
        self._to_hm3 = tables.steps["hm3_per_m3s"]
        self._describe_strings()
        self._describe_lakes()
        self._describe_inflows(timeline)

    def _describe_strings(self) -> None:
        codec, numbers, strings, members = self._codec, list(self._codec.case.outlets), [], []
        lakes = [*self._large, None]
        for string, head in enumerate(self._heads):
            turbine, share = codec.case.outlets[head].turbine, _share(codec, head) or 1.0
            size = turbine.flow_m3s[-1] if turbine else 3 * codec.mean_flows_m3s[head] or 1
            passed, stop = self._below(head)
            ends = lakes.index(codec.layout.source(head)), lakes.index(stop)
            strings.append((size / SEGMENTS, numbers.index(head), *ends))
            members.append((1.0, 1.0, string, numbers.index(head)))
            for name in (name for small in passed for name in codec.case.outlets_from(small)):
                members.append((_share(codec, name) / share, share, string, numbers.index(name)))
        self._strings, self._members = np.array(strings, STRING), np.array(members, MEMBER)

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

    def _describe_lakes(self) -> None:
        """Columns with a row for each large lake, and the slopes of their final values."""
        codec, rows = self._codec, []
        for name, lake in self._large.items():
            turbines = codec.layout.turbines_of(name)
            by_head = sum(np.mean([p.upstream for p in t.planes]) for t in turbines if t.planes)
            own_yield, live = self._balance.yield_of(name), lake.capacity_hm3 - lake.minimum_hm3
            largest = sum(t.flow_m3s[-1] for t in turbines) or 3 * codec.mean_outflow_m3s(name) or 1
            interest = by_head * 0.0864 / (own_yield or np.inf)
            rows.append((lake.minimum_hm3, live, own_yield, interest, largest))
        columns = np.reshape(rows, (-1, 5)).T[..., None]
        self._minimum, self._live, self._yields, self._interest, self._largest_m3s = columns
        storable = self._balance.storable
        curves = [final_value_points(lake) for lake in self._large.values()]
        whole = sum(y[-1] - y[0] for _, y in curves)
        self._final_slopes = [
            ((x[1:] + x[:-1]) / 2 - least, np.diff(y) / np.diff(x) * storable / whole)
            for (x, y), least in zip(curves, self._minimum[:, 0], strict=True)
            if whole > 0 and self._yields.any()
        ]

    def _describe_inflows(self, timeline: Timeline) -> None:
        """Each large lake's usual inflow, and the hm3 beyond its mean in the coming season."""
        case, shares = (
            self._codec.case,
            self._codec.simulator(timeline).tables.shares[:, self._rows],
        )
        usual = case.process(timeline).usual_flows
        self._shares, self._usual_seen = shares, usual[int(case.calendar.sees_inflow) :]
        own = np.einsum("tls,ts->tl", shares, usual[1:])
        so_far = ((own - own.mean(0)) * self._to_hm3[:, None]).cumsum(0)
        later = np.arange(len(own)) + round(_SEASON_DAYS / timeline.step.days)
        self._freshet_hm3 = (so_far[np.minimum(later, len(own) - 1)] - so_far)[..., None]

    def _outlook(self, step: int, inflows: Array, own: Parameters) -> Array:
        """From the inflows (sites, episodes)."""
        unusual = inflows - self._usual_seen[step, :, None]
        unusual_m3s = total(self._shares[step].T[..., None] * unusual[:, None])
        extra_hm3 = own.freshet * self._freshet_hm3[step] + own.spell_days * 0.0864 * unusual_m3s
        return np.asarray(np.clip(extra_hm3 / self._live, -1, 1))

    def settings(
        self, step: int, river: Array, inflows: Array, parameters: Array, carry_out: CarryOut
    ) -> Array:
        """Settings (episodes, controls). Each pass allows for what the last could not carry out."""
        if not self._heads:
            return carry_out({})[0]
        own = in_units(parameters)
        storages, (plants, planes, available) = np.ascontiguousarray(river.T), self._plants
        held, strings = storages[self._rows] - self._minimum, self._strings
        stored, worth = total(self._yields * held), self._worth(step, held, inflows.T, own)
        wanted_mw = self._balance.wanted_mw(step, stored, inflows.T, own)
        lost = worth[strings["source"]] - worth[strings["stop"]]
        widths = segment_widths(plants, planes, available[step], storages)

        least, most = np.zeros_like(lost), np.full_like(lost, np.inf)
        asked = least + [[self._codec.mean_flows_m3s[name]] for name in self._heads]
        ramp = own.price_ramp + np.zeros(len(river))
        for done in range(_PASSES):
            flows = carry_out(dict(zip(self._heads, asked, strict=True)))[1]
            passed = flows[strings["head"]]
            least = np.where(passed > asked * (1 + 1e-9), passed, least)
            most = np.where((passed < asked * (1 - 1e-9)) & (done > 0), passed, most)
            areas = [
                string_gains(strings, self._members, counted, plants, planes, widths, flows)
                for counted in self._balance.counted[: None if done == _PASSES - 1 else 1]
            ]
            asked = np.zeros_like(lost)
            for share, wanted in zip(self._balance.shares, wanted_mw.swapaxes(0, 1), strict=True):
                needs = [
                    (gains, mw - rest) for (gains, rest), mw in zip(areas, wanted, strict=False)
                ]
                asked += share * self._flows_in_a_block(needs, lost, least, most, ramp)
        return carry_out(dict(zip(self._heads, asked, strict=True)))[0]

    def _flows_in_a_block(
        self, needs: list[tuple[Array, Array]], lost: Array, least: Array, most: Array, ramp: Array
    ) -> Array:
        """`needs` are the gains and the MW wanted: the grid's, and those of zones behind lines.

        Where the grid's flows leave such a zone short, it gets its own first.
        """

        def solve(need: tuple[Array, Array], floors: Array, episodes: Array) -> Array:
            arrays = (need[0], lost, floors, most, ramp, need[1])
            return flows_for(self._strings, *(x.take(episodes, axis=-1) for x in arrays))

        (gains, wanted_mw), floors = needs[0], least.copy()
        flows = flows_for(self._strings, gains, lost, least, most, ramp, wanted_mw)
        for need in needs[1:]:
            if len(short := np.flatnonzero(power_of(self._strings, need[0], flows) < need[1])):
                floors[:, short] = solve(need, floors, short)
                flows[:, short] = solve(needs[0], floors, short)
        return flows

    def _worth(self, step: int, held: Array, inflows: Array, own: Parameters) -> Array:
        """Each large lake's water, in MW for 1 m3/s at a price of 1. The sea's comes last."""
        days_left = self._balance.days_left[step]
        years_to_drain = np.minimum(held / (self._largest_m3s * 0.0864 * YEAR_DAYS), 1)
        steps_of_room = (self._live - held) / (self._largest_m3s * self._to_hm3[step])
        factor = 1 + own.level + (own.steepness + own.tilt) * (0.5 - held / self._live)
        factor -= own.steepness * self._outlook(step, inflows, own)
        factor += self._interest * np.minimum(own.head_days, days_left)
        factor -= own.slowness * years_to_drain * min(2 * days_left / YEAR_DAYS, 1)
        factor -= own.room * np.clip(1 - steps_of_room / _NEARLY_FULL, 0, 1) ** 2
        worth = self._yields * factor
        if self._final_slopes:
            final = [np.interp(x, *y) for x, y in zip(held, self._final_slopes, strict=True)]
            worth += (final - worth) * np.exp(-days_left / own.final_days)
        return np.vstack([worth, np.zeros(held.shape[1])])

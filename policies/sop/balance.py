"""How much power the plants of a grid should make, in each block of hours:

    aim * (load - thermal power) - rationed load + extra * (slack - plenty)+

The slack is the stored energy, plus what the present wet or dry spell will add, less what it would
take to meet the load through a drought to the episode's end (the critical rule curve). Thermal
units come in as the slack falls below a margin. Further down, load is shed in all tiers of shortage
but the last. The same holds for each zone whose load is more than its lines can bring in.

Power counts as what arrives of it in the zone with the largest load. Energy is in hm3, times the MW
that 1 m3/s of that water makes on its way down.
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.network import Network
from hydro_env.timeline import Timeline
from policies.sop.load_parameters import LEAST, MOST, Parameters

_DROUGHTS = np.linspace(LEAST.drought, MOST.drought, 11)


def total(rows: Array) -> Array:
    """Unlike `sum`, this adds in one order whatever the size of the batch."""
    return np.asarray(sum(rows, np.zeros(rows.shape[1:])))


def _delivered(network: Network) -> dict[str, float]:
    """What a MW in each zone is worth in the zone with the largest load, by the best lines."""
    found = {max(network.loads, key=lambda zone: network.loads[zone].sum()): 1.0}
    lines = [list(trade.zones.items()) for trade in network.trades if len(trade.zones) > 1]
    for _ in network.loads:
        for (source, _), (to, kept) in lines:
            if to in found:
                found[source] = max(found.get(source, 0), kept * found[to])
    for _ in network.loads:  # zones that can only import from there
        for (source, _), (to, kept) in lines:
            if source in found:
                found.setdefault(to, found[source] / kept)
    return dict.fromkeys(network.loads, 1.0) | found


def _demand(network: Network, area: dict[str, float]) -> Array:
    """Three arrays of MW (steps, blocks), for zones that each count so much.

    They are the load, less what thermal units must make and what lines from outside can bring; the
    further thermal power; and the load that is cheaper to shed.
    """
    load, thermal, cheap = parts = np.zeros((3, *network.hours.shape))
    load += sum(area[zone] * mw for zone, mw in network.loads.items())
    for trade in network.trades:
        first, last = next(iter(trade.zones)), next(reversed(trade.zones))
        if trade.quantity == "thermal_mwh":
            load -= area[first] * trade.low
            thermal += area[first] * (trade.high - trade.low)
        elif trade.quantity == "transfer_mwh" and not area[first]:
            load -= area[last] * trade.zones[last] * trade.high
        elif trade.quantity == "unserved_mwh" and np.isfinite(trade.high).all():
            cheap += area[first] * trade.high
    return parts


class Balance:
    """The energy balance of a case on one timeline.

    Attributes:
        shares: Each block's share of the hours.
        counted: What a MW of each outlet's plant counts as in each area: (areas, outlets).
        days_left: After each step.
    """

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        self._codec, network = codec, Network(codec.case, timeline)
        self.shares, by_zone = network.shares, _delivered(network)
        self.days_left = timeline.step.days * np.arange(timeline.steps)[::-1]
        self._step_days = timeline.step.days
        self._describe_loads(network, by_zone)
        self._describe_inflows(timeline)

    def yield_of(self, lake: str | None) -> float:
        """The MW from 1 m3/s, in all the plants from a lake down."""
        layout = self._codec.layout
        if lake is None or lake not in layout.main_outlet:
            return 0.0
        outlet = layout.main_outlet[lake]
        turbine = layout.case.outlets[outlet].turbine
        own = turbine.power_mw[-1] / turbine.flow_m3s[-1] if turbine else 0.0
        counted = float(self.counted[0, layout.controls.index(outlet)])
        return own * counted + self.yield_of(layout.lake_below(outlet))

    def _describe_loads(self, network: Network, by_zone: dict[str, float]) -> None:
        """In MW (steps, areas, blocks, 1). The whole grid is the first area."""
        alone = [{other: float(other == zone) for other in by_zone} for zone in by_zone]
        areas = [by_zone, *(zone for zone in alone if _demand(network, zone)[0].max() > 0)]
        areas = areas if len(by_zone) > 1 else areas[:1]
        parts = np.stack([_demand(network, area) for area in areas], axis=2)
        self._load_mw, self._thermal_mw, self._cheap_mw = parts[..., None]
        zones = [network.zone_of.get(name, "") for name in self._codec.case.outlets]
        self.counted = np.array([[area.get(zone, 0.0) for zone in zones] for area in areas])
        outlets = self._codec.case.outlets.values()
        self._largest_mw = sum(outlet.turbine.power_mw[-1] for outlet in outlets if outlet.turbine)

    def _describe_inflows(self, timeline: Timeline) -> None:
        """Their usual power, and for several droughts the energy that each step must begin with."""
        case, layout, tables = self._codec.case, self._codec.layout, self._codec.tables(timeline)
        lakes = [name if name in case.lakes else layout.lake_below(name) for name in layout.nodes]
        yields, usual = list(map(self.yield_of, lakes)), case.inflows.model.on(timeline).usual_flows
        self._mw_by_site = np.einsum("n,tns->ts", yields, tables.shares)
        self._usual_seen = usual[int(case.calendar.sees_inflow) :][: timeline.steps]
        seen_mw = (self._mw_by_site * self._usual_seen).sum(1)
        self._season = np.maximum(seen_mw / (seen_mw.mean() or 1), 0.1)
        inflow_mw = (self._mw_by_site * usual[1:]).sum(1) + tables.nodes["inflow_m3s"] @ yields
        lack_mw = (self.shares @ self._load_mw[:, 0]) - np.outer(inflow_mw, _DROUGHTS)
        self._needed = np.zeros((timeline.steps + 1, len(_DROUGHTS)))
        for step in reversed(range(timeline.steps)):
            lack = lack_mw[step] * tables.steps["hm3_per_m3s"][step]
            self._needed[step] = np.maximum(self._needed[step + 1] + lack, 0)

    def wanted_mw(
        self, step: int, stored: Array, storable: float, inflows: Array, own: Parameters
    ) -> Array:
        """(areas, blocks, episodes), from the stored energy and the inflows (sites, episodes)."""
        unusual = (inflows - self._usual_seen[step, :, None]) * self._mw_by_site[step, :, None]
        days = np.minimum(own.spell_days, self.days_left[step]) / self._season[step] ** own.damping
        needed = np.interp(own.drought, _DROUGHTS, self._needed[step])
        slack = (stored + total(unusual) * 0.0864 * days - needed) / storable
        fading = np.minimum((self.days_left[step] + self._step_days) / own.margin_days, 1)
        burning, shedding = (
            np.clip((margin - slack / fading) / own.thermal_ramp, 0, 1)
            for margin in (own.margin, own.margin - own.rationing)
        )
        served = own.aim * (self._load_mw[step] - burning * self._thermal_mw[step])
        wanted: Array = served - shedding * self._cheap_mw[step]
        wanted[0] += own.extra * np.maximum(slack - own.plenty, 0) * self._largest_mw
        return wanted

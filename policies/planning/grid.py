"""The grid as linear rows: the counterpart of the simulator's dispatch. Power is in MW."""

from hydro_env.arrays import Array
from hydro_env.simulator.network import Network, power_planes
from policies.planning.algebra import Draft, Linear


def dispatched_power(
    draft: Draft,
    network: Network,
    name: str,
    turbined_m3s: Linear,
    table: Array,
    storages: tuple[Linear, Linear],
) -> list[Linear]:
    """A plant's power in each block. `storages` are the step's means above and below it."""
    turbine, powers, used = network.dispatched[name], [], Linear()

    def by_storage(upstream: float, downstream: float) -> Linear:
        terms = zip((upstream, downstream), storages, strict=True)
        return sum((factor * storage for factor, storage in terms if factor), Linear())

    for share in network.shares:
        flow = draft.variable(0.0, table["turbine_m3s"])
        powers.append(draft.variable(0.0, turbine.power_mw[-1]))
        used += share * flow
        for constant, slope, *others in power_planes(turbine):
            draft.at_most(powers[-1], constant + slope * flow + by_storage(*others))
        if limit := turbine.flow_limit:
            draft.at_most(flow, limit.flow_m3s + by_storage(limit.upstream, limit.downstream))
    draft.at_most(used, turbined_m3s)
    return powers


def balance_zones(
    draft: Draft, network: Network, powers: dict[str, list[Linear]], energies: dict[str, Linear]
) -> None:
    """Meet each zone's load in each block. What is not in `powers` runs evenly through the step."""
    per_hour = 1 / network.hours.sum(1)
    for block, hours in enumerate(network.hours.T):
        net, made = (dict.fromkeys(network.loads, Linear()) for _ in range(2))
        for name, zone in network.zone_of.items():
            if name in powers:
                net[zone] += powers[name][block]
            elif name in network.pumps:
                net[zone] += energies[name] * per_hour
            else:
                made[zone] += energies[name] * per_hour
        for trade in network.trades:
            power = draft.variable(trade.low[:, block], trade.high[:, block])
            for zone, part in trade.zones.items():
                net[zone] += part * power
            if trade.quantity == "unserved_mwh":
                draft.damage += power * (hours * trade.cost[:, block])
            else:
                draft.reward -= power * (hours * trade.cost[:, block])
        for zone, load in network.loads.items():
            if made[zone].terms:
                # A linearised head can make less than nothing, which the zone need not supply.
                used, owed = draft.variable(), draft.variable()
                draft.at_most(used - owed, made[zone])
                draft.damage += owed * (hours * 2 * network.dearest)
                net[zone] += used
            draft.equal(net[zone], load[:, block])

"""The compiled settlement against HiGHS, which is given the case's own planes and tiers."""

import graphlib

import numpy as np
import pytest
from rivers import random_grid
from scipy.optimize import linprog

import hydro_env
from hydro_env.simulator.grid import dispatch
from hydro_env.simulator.grid.network import Network, power_planes
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REVENUE, REWARD, SHORTAGE
from hydro_env.uncertainty.noise import keys_of


def meshed_grid(seed, dearest=900, cycle="none"):
    """Up to 6 zones and 4 blocks. Odd seeds draw from few round numbers, which makes many ties."""
    random = np.random.default_rng(seed)

    def number(low, high):
        values = np.linspace(low, high, 3) if seed % 2 else random.uniform(low, high, 1)
        return float(random.choice(values))

    names = [f"z{n}" for n in range(random.integers(1, 7))]
    zones = {name: {} for name in names}
    for zone in zones.values():
        if random.random() < 0.8:
            first = {"load_share": number(0, 0.2), "price_per_mwh": number(100, 300)}
            zone |= {"load_mw": number(0, 120), "shortage": [first, {"price_per_mwh": dearest}]}
        if random.random() < 0.5:
            first = {"mw": number(0, 30), "price_per_mwh": number(20, 100)}
            zone["surplus"] = [first, {"price_per_mwh": number(-20, 20)}]
    links = {
        f"{a}-{b}": {"from": a, "to": b, "max_mw": number(0, 80), "loss": number(0, 0.1)}
        | {"price_per_mwh": number(0, 4) * (random.random() < 0.3)}
        for a in names
        for b in names
        if a != b and random.random() < 0.5
    }
    thermal = {
        name: {"zone": name, "min_mw": number(0, 5), "max_mw": number(5, 40)}
        | {"price_per_mwh": number(-20, 180)}
        for name in names
        if random.random() < 0.5
    }
    shares = random.integers(1, 5, random.integers(1, 5))
    blocks = {
        f"b{n}": {"share": share / shares.sum(), "load_factor": number(0.5, 1.5)}
        for n, share in enumerate(shares)
    }
    lakes, outlets = {}, {}
    for name in (f"p{n}" for n in range(random.integers(1, 10))):
        lakes[name] = {"capacity_hm3": 40, "initial_hm3": number(0, 40), "inflow_m3s": 25}
        slope = number(0.5, 1.5)
        planes = [{"flow": slope}] + [
            {"power_mw": number(0, 20), "flow": slope * number(0, 1), "upstream": number(0, 0.2)}
            for _ in range(random.integers(0, 4))
        ]
        turbine = {"flow_m3s": 60, "power_mw": number(30, 90), "planes": planes}
        turbine |= {"flow_limit": {"flow_m3s": number(0, 60), "upstream": 0.5}}
        turbine |= {"zone": str(random.choice(names))}
        outlets[name] = {"from": name, "spillway_m3s": 20, "turbine": turbine}
    return hydro_env.load_case(
        {
            "calendar": {"start": "2001-01-01", "step": "1 week", "steps": 3},
            "reservoirs": lakes,
            "outlets": outlets,
            "grid": {"zones": zones, "links": links, "thermal": thermal, "blocks": blocks}
            | {"cycle": cycle},
        }
    )


def least_cost(codec, network, step, before, results):
    """One episode's cost by HiGHS. The columns are numbered as they are made.

    Where power then goes round a loop, the zones are ranked, and it may only flow down the ranks.
    """
    layout, hours, columns, rows = codec.layout, network.hours[step], [], []
    tables = codec.simulator().tables

    def column(low, high, cost=0.0):
        columns.append((low, high, cost))
        return len(columns) - 1

    def result(quantity, name):
        return results[layout.rows[quantity][name]]

    mean = {
        name: np.maximum([before[n], result("storage_hm3", name)], lake.minimum_hm3).mean()
        for n, (name, lake) in enumerate(layout.lakes.items())
    }
    buses = {
        (z, b): [{}, load[step, b]] for z, load in network.loads.items() for b in range(len(hours))
    }
    for name, zone in network.zone_of.items():
        if name not in network.dispatched:
            power = result("energy_mwh", name) / hours.sum()
            for block in range(len(hours)):
                buses[zone, block][0][column(min(power, 0), power)] = 1
            continue
        outlet, used = layout.case.outlets[name], {}
        up, down, turbine = mean.get(outlet.source, 0), mean.get(outlet.to, 0), outlet.turbine
        most = tables.links["turbine_m3s"][step, list(layout.links).index(name)]
        if limit := turbine.flow_limit:
            most = min(most, limit.flow_m3s + limit.upstream * up + limit.downstream * down)
        for block, share in enumerate(network.shares):
            flow, power = column(0, most), column(0, turbine.power_mw[-1])
            used[flow], buses[zone, block][0][power] = share, 1
            for constant, slope, above, below in power_planes(turbine):
                rows.append(({power: 1, flow: -slope}, constant + above * up + below * down))
        spilled = result("spill_hm3", name) / tables.steps["hm3_per_m3s"][step]
        rows.append((used, max(result("flow_m3s", name) - spilled, 0)))
    lines = []
    for trade in network.trades:
        for block, length in enumerate(hours):
            at = step, block
            traded = column(trade.low[at], trade.high[at], trade.cost[at] * length)
            for zone, part in trade.zones.items():
                buses[zone, block][0][traded] = part
            if len(trade.zones) > 1:
                lines.append((traded, *((zone, block) for zone in trade.zones)))

    def dense(rows):
        matrix = np.zeros((len(rows), len(columns)))
        for row, (terms, _) in zip(matrix, rows, strict=True):
            row[list(terms)] = list(terms.values())
        return matrix, [side for _, side in rows]

    def solved(binaries=0):
        low, high, cost = np.transpose(columns)
        scale = np.abs(cost[cost != 0]).min(initial=1e300)
        found = linprog(
            *(cost / scale, *dense(rows), *dense(buses.values()), np.c_[low, high]),
            integrality=np.arange(len(cost)) >= len(cost) - binaries,
            options={"mip_rel_gap": 1e-10},
        )
        assert found.status == 0
        return found.fun * scale, found.x

    least, x = solved()
    order = graphlib.TopologicalSorter()
    for traded, source, to in lines:
        order.add(to, *[source] * bool(x[traded] > 1e-7))
    try:
        order.prepare()
    except graphlib.CycleError:
        ranks, count = {bus: column(0, len(network.loads)) for bus in buses}, len(network.loads)
        for traded, source, to in lines:
            is_open = column(0, 1)
            rows.append(({traded: 1, is_open: -columns[traded][1]}, 0))
            rows.append(({ranks[to]: 1, ranks[source]: -1, is_open: count + 1}, count))
        return solved(len(lines))[0]
    return least


def steps_of(case, count, seed=0):
    """Each step of random play: its number, the state before, and the results without the grid."""
    launcher, random = Launcher(case), np.random.default_rng(seed)
    codec, (episodes,) = launcher.codec, launcher.launch(keys_of(range(count)))
    steps, state = [], episodes.state
    for step in range(min(episodes.steps, 3)):
        shape, before = (count, len(codec.controls)), state.copy()
        actions = random.uniform(-1.3, 1.1, shape) * random.uniform(0, 1, (count, 1))
        given = episodes.realisations[step + 1], codec.requests(actions, shape)
        steps.append((step, before, codec.simulator().step(step, state, *given, settled=False)))
    return codec, steps


def check_against_highs(case, count):
    codec, steps = steps_of(case, count)
    network, blocks = Network(codec.case, codec.timeline), codec.layout.blocks
    for step, before, unsettled in steps:
        results = unsettled.copy()
        codec.simulator().dispatch.settle(step, before, before[:0], results)
        paid = unsettled - results
        least = [
            least_cost(codec, network, step, *x) for x in zip(before.T, unsettled.T, strict=True)
        ]
        prices = np.abs([trade.cost[step, 0] for trade in network.trades])
        ordinary = prices[prices < 1e6].max() * (network.load_mwh[step] + network.hours[step].sum())
        assert paid[REWARD] == pytest.approx(least, rel=1e-9, abs=1e-8 * ordinary)
        assert paid[REWARD] == pytest.approx(paid[REVENUE] + paid[SHORTAGE])
        if len(network.dispatched) == len(network.zone_of):  # else some power may be left unused
            made, burnt, unserved, surplus = (
                results[blocks[f"{what}_mwh"]].sum(0)
                for what in ("energy", "thermal", "unserved", "surplus")
            )
            lost = [line.loss for line in case.grid.links.values()] @ results[
                blocks["transfer_mwh"]
            ]
            served = made + burnt + unserved - surplus - lost
            assert served == pytest.approx([network.load_mwh[step]] * count, abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_a_meshed_grid_costs_what_highs_finds(seed):
    check_against_highs(meshed_grid(seed, 1e6 if seed % 5 == 4 else 900), 3)


@pytest.mark.parametrize("seed", range(8))
def test_a_river_with_pumps_and_variable_heads_costs_what_highs_finds(seed):
    check_against_highs(random_grid(seed, variable_head=seed % 2, extras=True), 3)


def test_quebec_costs_what_highs_finds():
    check_against_highs(hydro_env.load_case("quebec"), 4)


@pytest.mark.parametrize("seed", range(8))
def test_a_price_too_large_for_highs_leaves_the_least_load_unserved(seed):
    """A price of a million already buys all the power that can be had."""
    unserved = []
    for dearest in (1e6, 1e13):
        codec, [(step, before, results), *_] = steps_of(meshed_grid(seed, dearest), 50)
        codec.simulator().dispatch.settle(step, before, before[:0], results)
        unserved.append(-results[SHORTAGE] / dearest)
    first_tier = 300 * Network(codec.case, codec.timeline).load_mwh[0] / 1e6
    assert unserved[1] == pytest.approx(unserved[0], abs=first_tier + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(30, 430, 200))
def test_many_more_grids_cost_what_highs_finds(first):
    for seed in range(first, first + 200):
        check_against_highs(meshed_grid(seed, 1e6 if seed % 5 == 4 else 900), 3)


@pytest.mark.parametrize("seed", range(6))
def test_no_result_depends_on_the_batch_or_on_what_was_solved_before(seed, monkeypatch):
    codec, steps = steps_of(meshed_grid(seed) if seed else "quebec", 40)
    monkeypatch.setattr(dispatch, "_BYTES_OF_STARTS", 0)  # each start then evicts the last
    forgetful = dispatch.Dispatch(codec.layout, codec.simulator().tables, codec.timeline)
    monkeypatch.undo()
    for step, before, unsettled in steps:
        together = unsettled.copy()
        codec.simulator().dispatch.settle(step, before, before[:0], together)
        for episode in reversed(range(40)):
            alone = unsettled[:, [episode]].copy()
            forgetful.settle(step, before[:, [episode]], before[:0], alone)
            np.testing.assert_array_equal(alone[:, 0], together[:, episode])

"""What a step with blocks pays: by hand, and against plain models of its hours."""

import cvxpy as cp
import numpy as np
import pytest
from block_rivers import DAY_HM3, PUMPED, from_a_file, peaking
from river_extras import BLOCKS, EXTRAS, MARKETS
from rivers import make_env, near, random_grid, random_river

import hydro_env
from hydro_env.simulator.layout import FINAL_VALUE, REVENUE, REWARD

DAY_AND_NIGHT = ([20] * 8 + [100] * 12 + [20] * 4) * 7
SMALL = {"capacity_hm3": 0.72, "initial_hm3": 0.36}  # two hours of 100 m3/s


def step(case, **flows):
    """The first step's info under these settings, with its reward."""
    (env := make_env(case)).reset(seed=0)
    codec = env.unwrapped.codec
    _, reward, _, _, info = env.step(codec.to_action(dict.fromkeys(codec.controls, 0) | flows))
    return info | {"reward": reward}


@pytest.mark.parametrize(("blocks", "earned"), [(None, 840_000), (2, 840_000), (1, 504_000)])
def test_a_finer_price_file_gives_blocks(tmp_path, blocks, earned):
    case = peaking(from_a_file(tmp_path, DAY_AND_NIGHT) | {"market.blocks": blocks})
    assert step(case, plant=50)["reward"] == near(earned)


def test_the_info_has_each_block():
    info = step(peaking({"reservoirs.lake.initial_hm3": 400}), plant=60)
    assert (info["block_flow_m3s"], info["block_energy_mwh"]) == (
        near([100, 20]),
        near([8400, 1680]),
    )
    assert (info["block_hours"], info["block_price_per_mwh"]) == (near([84, 84]), near([100, 20]))


@pytest.mark.parametrize(("cycle", "cycles"), [(None, 7), ("12 hours", 14), ("1 month", 1)])
def test_a_small_lake_fills_and_empties_once_in_each_cycle(cycle, cycles):
    case = peaking({"reservoirs.lake": SMALL | {"inflow_m3s": 50}, "market.cycle": cycle})
    assert step(case, plant=50)["reward"] == near(504_000 + cycles * 200 * 80)


def test_a_cheap_weekend_fills_a_small_lake_only_once(tmp_path):
    changes = from_a_file(tmp_path, [100] * 84 + [20] * 84) | {"market.blocks": 2}
    case = peaking(changes | {"reservoirs.lake": SMALL | {"inflow_m3s": 50}})
    assert step(case, plant=50)["reward"] == near(504_000 + 200 * 80)


@pytest.mark.parametrize(
    ("changes", "day_m3s"),
    [
        ({"outlets.plant.limits": {"min_m3s": 30, "price_per_hm3": 1e9}}, 70),
        ({"outlets.plant.limits": {"max_m3s": 65, "price_per_hm3": 1e5}}, 65),
        ({"outlets.plant.limits": {"max_m3s": 65, "price_per_hm3": 1e4}}, 100),  # it pays to break
        ({"outlets.plant.turbine.available_m3s": 80}, 80),
        ({"reservoirs.lake.limits": {"min_hm3": 30, "max_hm3": 30.432, "price_per_hm3": 0}}, 60),
        (
            {"outlets.plant.limits": {"ramp_up_m3s_per_hour": 5, "price_per_hm3": 1}}
            | {"outlets.plant.initial_flow_m3s": 50},
            65,
        ),
        (
            {"outlets.plant.to": "town", "reaches.town": {}}
            | {"demands.tap": {"from": "town", "flow_m3s": 15, "shortage_price_per_hm3": 1}},
            85,
        ),
    ],
)
def test_limits_hold_within_the_cycle(changes, day_m3s):
    info = step(peaking({"reservoirs.lake.inflow_m3s": 50} | changes), plant=50)
    assert info["block_flow_m3s"] == near([day_m3s, 100 - day_m3s])
    assert (info["reward_limits"] < 0) == (day_m3s == 100)


def test_pumped_storage_makes_round_trips_unasked(tmp_path):
    for changes in ({}, from_a_file(tmp_path, DAY_AND_NIGHT)):
        info = step(peaking(PUMPED | changes))
        assert info["reward"] == near(7 * (800 * 100 - 1000 * 20))
        assert (info["flow_m3s"], info["storage_hm3"]) == (near([100 / 3] * 2), near([0, 25]))


@pytest.mark.parametrize(("upper", "lower", "share"), [(0, 0, 0), (0, 0.72, 0.25), (2.88, 50, 0)])
def test_round_trips_need_water_and_room(upper, lower, share):
    held = {"reservoirs.lake.initial_hm3": upper, "reservoirs.below.initial_hm3": lower}
    assert step(peaking(PUMPED | held))["reward"] == near(share * 420_000)


def test_a_reversible_unit_does_one_thing_at_a_time_and_sells_nothing_at_a_negative_price():
    info = step(
        peaking(PUMPED | {"market.price_per_mwh": -10, "market.blocks": {"all": {"share": 1}}})
    )
    pumping = 168 / (1 + 0.8)  # hours; in the others the water comes back without load
    assert (info["reward"], info["energy_mwh"]) == (near(1000 * pumping), near([0, -100 * pumping]))


def test_a_contract_is_met_in_each_block_before_the_rest_is_shifted():
    prices = {"price_per_mwh": 50, "shortfall_price_per_mwh": 400, "surplus_price_per_mwh": 60}
    changes = {"market.price_per_mwh": None, "market.contract": {"firm_mw": 30, **prices}}
    info = step(peaking(changes), plant=50)
    assert (info["block_flow_m3s"], info["shortfall_mwh"]) == (near([70, 30]), near([0]))
    assert info["reward"] == near(168 * 30 * 50 + 84 * 40 * 100)


def test_a_block_has_the_head_of_its_own_flow():
    turbine = {"flow_m3s": 100, "power_mw": 100, "reference_head_m": 50}
    changes = {
        "reservoirs.lake.levels": {"storage_hm3": [0, 500], "level_m": [50, 100]},
        "reservoirs.lake.inflow_m3s": 50,
        "outlets.plant.turbine": turbine | {"tailwater": {"flow_m3s": [0, 100], "level_m": [0, 8]}},
    }
    head = 50 + 50 * 7 * DAY_HM3 / 10 - 8
    assert step(peaking(changes), plant=50)["reward"] == near(840_000 * head / 50)


@pytest.mark.parametrize(("cycle", "is_shifted"), [(None, True), ("none", False)])
def test_on_a_grid_a_pump_runs_at_night_for_the_peak(cycle, is_shifted):
    blocks = {
        "day": {"share": 0.5, "load_factor": 1.5},
        "night": {"share": 0.5, "load_factor": 0.5},
    }
    grid = {
        "blocks": blocks,
        "zones": {"city": {"load_mw": 200, "shortage": [{"price_per_mwh": 100}]}},
        "thermal": {"coal": {"zone": "city", "max_mw": 200, "price_per_mwh": 20}},
    }
    case = peaking(PUMPED | {"market": {}, "grid": grid, "grid.cycle": cycle})
    assert step(case)["reward"] == near(-84 * (300 * 20 + 100 * 100) + is_shifted * 420_000)


@pytest.mark.parametrize("seed", range(6))
def test_a_cascade_earns_what_a_plain_model_of_a_repeating_day_does(seed):
    """A large lake, a pond with a pump up to that lake, and a least flow below the pond."""
    number = np.random.default_rng(seed).uniform
    prices, sizes, mean, room = number(10, 100, 6), number(60, 120, 2), number(20, 50), number(0, 2)
    lift, least = number(10, 40), number(0, 20)
    turbines = [
        {"flow_m3s": [size / 2, size], "power_mw": [size / 2, 0.9 * size]} for size in sizes
    ]
    blocks = {f"b{n}": {"share": 1 / 6, "price_factor": price} for n, price in enumerate(prices)}
    limits = {"min_m3s": least, "price_per_hm3": 1e7}
    changes = {
        "market": {"price_per_mwh": 1, "blocks": blocks},
        "reservoirs.lake.initial_hm3": 300,
        "reservoirs.pond": {"capacity_hm3": room, "initial_hm3": room / 2},
        "outlets.plant": {"from": "lake", "to": "pond", "turbine": turbines[0]},
        "outlets.lower": {"from": "pond", "turbine": turbines[1], "limits": limits},
        "pumps.pump": {"from": "pond", "to": "lake", "flow_m3s": lift, "power_mw": 1.2 * lift},
    }
    flows, pumped, held = cp.Variable((2, 24), nonneg=True), cp.Variable(24), cp.Variable(25)
    rows = [flows <= sizes[:, None], flows[1] >= least, pumped >= 0, pumped <= lift, held >= 0]
    rows += [cp.diff(held) == (flows[0] - flows[1] - pumped) * DAY_HM3 / 24, held <= room]
    rows += [held[0] == held[-1], cp.mean(flows[1]) == mean]
    power = cp.sum(cp.minimum(flows, 0.8 * flows + 0.1 * sizes[:, None]), 0) - 1.2 * pumped
    best = cp.Problem(cp.Maximize(7 * prices.repeat(4) @ power), rows).solve(cp.HIGHS)
    assert step(peaking(changes), plant=mean, lower=mean)["reward"] == near(best)


@pytest.mark.parametrize("seed", range(12))
def test_any_action_is_settled_alike_in_any_batch_and_keeps_its_volumes(seed):
    make, extras = random_river if seed % 3 else random_grid, [*EXTRAS, *[MARKETS] * (seed > 8)]
    case = make(seed, variable_head=seed % 2 == 1, steps=3, extras=[*extras, BLOCKS])
    codec, random = hydro_env.Codec(case), np.random.default_rng(seed)
    simulator, layout = codec.simulator(), codec.layout
    drawn = case.process().draw(np.arange(40, dtype=np.uint64))[0]
    state = np.tile(layout.initial_state()[:, None], 40)
    for t in range(3):
        actions = random.uniform(-1.2, 1.2, (40, len(codec.controls)))
        before, requests = state.copy(), codec.requests(actions, actions.shape)
        results = simulator.step(t, state, drawn[t + 1], requests)
        alone = simulator.step(t, before[:, 7:8].copy(), drawn[t + 1][:, 7:8], requests[:, 7:8])
        assert (alone[:, 0] == results[:, 7]).all()
        assert results[REWARD] == near(results[REVENUE : FINAL_VALUE + 1].sum(0))

        own = {quantity: results[rows] for quantity, rows in layout.blocks.items()}
        shares = own["block_hours"] / own["block_hours"].sum(0)
        flows = own["block_flow_m3s"].reshape(-1, *shares.shape)
        assert (flows > -1e-6).all()
        assert (flows * shares).sum(1) == near(own["flow_m3s"][: len(flows)])

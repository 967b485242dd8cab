"""Units that start and stop, with answers worked by hand."""

import numpy as np
import pytest
from rivers import HM3, HOURS, make_env, near, one_lake, random_river, run
from unit_rivers import eight_hours

import hydro_env
from hydro_env import wrappers
from hydro_env.simulator.kernel.units import relaxed
from hydro_env.simulator.layout import REWARD
from hydro_env.simulator.step import whole_step

UNIT = {"flow_m3s": [4, 8, 10], "power_mw": [2, 7, 8], "units": 3, "minimum_m3s": 4}
PUMP = {"from": "low", "to": "lake", "flow_m3s": 5, "power_mw": 6, "units": 2, "minimum_m3s": 5}
LOW = {"reservoirs.low": {"capacity_hm3": 100, "initial_hm3": 50}, "outlets.dam.to": "low"}


def plant(**keys):
    return {"outlets.dam.turbine": UNIT | keys, "calendar.steps": 6}


def counts(changes, *asked):
    infos = run(changes, *({"dam": 0, "dam.units": count} for count in asked))
    return [info["units"]["dam"] for info in infos]


@pytest.mark.parametrize(
    ("flow", "count", "passed", "spilled", "power"),
    [
        (16, 2, 16, 0, 14),
        (12, 2, 12, 0, 9),
        (0, 2, 8, 0, 4),
        (25, 2, 25, 5, 16),
        (9, 0, 9, 9, 0),
        (16, 1.6, 16, 0, 14),
    ],
)
def test_units_share_a_flow_that_is_brought_within_their_range(flow, count, passed, spilled, power):
    (info,) = run(plant(), [flow, count])
    assert info["flow_m3s"]["dam"] == near(passed)
    assert info["spill_hm3"]["dam"] == near(spilled * HM3)
    assert info["adjustment_hm3"]["dam"] == near((passed - flow) * HM3)
    assert info["reward"] == near(power * HOURS)


def test_without_gates_the_running_units_limit_the_flow():
    (info,) = run(plant() | {"outlets.dam.spillway_m3s": None}, [25, 1])
    assert info["flow_m3s"]["dam"] == near(10)


def test_each_start_is_paid_for_and_stops_are_free():
    changes = plant(start_cost=30, initial_units=1) | {"market.reward_unit": 10}
    infos = run(changes, [24, 3], [8, 1], [16, 2])
    assert [info["starts"]["dam"] for info in infos] == [2, 0, 1]
    assert [info["start_cost"]["dam"] for info in infos] == [6, 0, 3]
    assert [info["reward"] for info in infos] == near([204, 70, 137])


def test_each_unit_keeps_its_own_least_times():
    assert counts(plant(minimum_up_hours=250), 1, 2, 0, 0, 0, 0) == [1, 2, 2, 1, 0, 0]
    resting = plant(minimum_down_hours=200, initial_units=3)
    assert counts(resting, 2, 0, 3, 3) == [2, 0, 1, 3]


def test_an_outage_takes_whole_units_and_frees_only_those_from_their_least_time():
    assert counts(plant(available_m3s=[30, 29, 10, 9, 99, 0]), *[3] * 6) == [3, 2, 1, 0, 3, 0]
    held = plant(minimum_up_hours=400, available_m3s=[30, *[20] * 5])
    assert counts(held, 3, 0, 0, 0, 0) == [3, 2, 2, 2, 0]


def test_a_list_of_outages_leaves_all_units_between_them(tmp_path):
    (file := tmp_path / "outages.csv").write_text(
        "start,end,available_m3s\n2001-01-05 04:00,2001-01-09 08:00,10\n"
    )
    assert counts(plant(available_m3s={"file": str(file)}), 3, 3, 3) == [3, 1, 3]


def test_units_stop_without_water_and_pay_if_that_is_too_soon():
    dry = {"reservoirs.lake": {"capacity_hm3": 100, "initial_hm3": 21 * HM3}}
    first, second = run(plant(minimum_up_hours=200, start_cost=5) | dry, [12, 3], [12, 3])
    assert (first["trips"]["dam"], second["units"]["dam"], second["trips"]["dam"]) == (0, 2, 1)
    assert second["flow_m3s"]["dam"] == near(9)
    assert second["reward_limits"] == near(-(5 + 8 * 2 * HOURS))


@pytest.mark.parametrize(
    ("changes", "lifted"),
    [
        ({}, 10),
        ({"reservoirs.low.initial_hm3": 7 * HM3}, 5),
        ({"reservoirs.lake.initial_hm3": 100 - 17 * HM3}, 5),
    ],
)
def test_a_pump_of_fixed_speed_lifts_by_whole_units_as_far_as_water_and_room_allow(changes, lifted):
    (info,) = run(LOW | {"pumps.pump": PUMP} | changes, [0, 1, 2])
    assert (info["flow_m3s"]["pump"], info["units"]["pump"]) == near((lifted, lifted / 5))
    assert info["reward"] == near(-1.2 * lifted * HOURS)


def test_a_reversible_machine_pumps_unless_it_is_held_to_generating():
    changes = plant(minimum_up_hours=200) | LOW | {"pumps.pump": PUMP | {"reverses": "dam"}}
    infos = run(changes, [0, 0, 1, 0], [0, 0, 1, 1], [0, 0, 1, 1])
    assert [tuple(info["units"].values()) for info in infos] == [(1, 0), (1, 0), (0, 1)]


def test_the_observation_holds_whole_numbers_of_units():
    env = make_env(one_lake(plant(minimum_up_hours=300, minimum_down_hours=200)))
    env.reset(seed=0)
    codec = env.unwrapped.codec
    observation = env.step(codec.to_action({"dam": 8}))[0]
    assert codec.controls == ("dam", "dam.units")
    assert codec.decode(observation).units["dam"].tolist() == [1, 1, 1, 0]


def test_flows_alone_get_the_most_efficient_number_that_comes_nearest():
    flows = np.array([[0], [9], [11], [45], [55], [80], [500]])
    assert hydro_env.Codec(eight_hours()).with_units(flows)[:, 1].tolist() == [0, 0, 1, 1, 2, 2, 2]


def test_wrappers_give_the_number_its_natural_form():
    discrete = wrappers.DiscreteActions(make_env(one_lake(plant())), levels=7)
    physical = wrappers.PhysicalActions(make_env(one_lake(plant())))
    assert discrete.action_space.nvec.tolist() == [7, 4]
    for env in (discrete, physical):
        env.reset(seed=0)
        assert [env.step(np.array([2, n]))[4]["units"][0] for n in range(4)] == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="is not in"):
        discrete.step(np.array([2, 4]))


def test_the_relaxation_runs_fractions_of_units():
    codec = hydro_env.Codec(eight_hours())
    state, results = codec.layout.initial_state()[:, None], np.empty((codec.layout.result_size, 1))
    tables, asked = tuple(relaxed(codec.simulator().tables)), np.array([[10.0], [0.25]])
    whole_step.py_func(tables, None, 0, state, np.zeros((0, 1)), asked, results)
    assert results[REWARD, 0] == near(0.25 * (34 * 30 - 500))


@pytest.mark.parametrize("seed", range(6))
def test_random_actions_never_run_a_unit_outside_its_range(seed):
    env = make_env(random_river(seed, steps=12, extras=["units", "paid_pumps", "power_pools"]))
    env.reset(seed=seed)
    env.action_space.seed(seed)
    codec = env.unwrapped.codec
    for to_hm3 in codec.simulator().tables.steps["hm3_per_m3s"]:
        info = env.step(env.action_space.sample())[4]
        flows, spills = (
            dict(zip(codec.names[key], info[key], strict=True)) for key in ("flow_m3s", "spill_hm3")
        )
        for (name, machine), count in zip(codec.case.machines.items(), info["units"], strict=True):
            least, *_, most = np.repeat(machine.running_points[0], 2) * count
            assert 0.999 * least - 1e-9 <= flows[name] - spills.get(name, 0) / to_hm3 <= most + 1e-9


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (plant(units=0), "units: must be greater than or equal to 1"),
        (plant(units=1.5), "units: must be a valid integer"),
        (plant(units=None), "minimum_m3s needs `units`"),
        (plant(minimum_m3s=11), "above the full flow of one unit, 10"),
        (plant(minimum_m3s=2), "not concave"),
        (plant(initial_units=4), "initial_units is 4, but units is 3"),
        (plant(start_cost=-1), "start_cost: must be greater"),
        (plant(minimum_up_hours=1e9), "outlets.dam.turbine: a least time on or off is over"),
        (LOW | {"pumps.pump": PUMP | {"reverses": "dam"}}, "both the pump and its turbine"),
    ],
)
def test_bad_units_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        one_lake(changes)

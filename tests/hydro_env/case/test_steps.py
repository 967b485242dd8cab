"""Keys per unit of time, and changes of the step, leave the problem as it is."""

import numpy as np
import pytest
from rivers import one_lake, play

import hydro_env
import policies
from hydro_env.case.checks import case_warnings

DAYS = 120  # January to April
STEPS = {"6 hours": 4 * DAYS, "1 day": DAYS, "10 days": DAYS // 10, "1 month": 4}
PER_TIME = {
    "reservoirs.lake.limits": {"max_hm3": 40, "price_per_hm3_per_day": 3},
    "reservoirs.pool": {"capacity_hm3": 10, "initial_hm3": 10, "inflow_m3s": 1},
    "reservoirs.pool.flood": {"volume_hm3": [1, 2], "damage_per_day": [5, 20]},
    "outlets.gate": {"from": "pool", "to": "lake", "spillway_m3s": 5, "travel_hours": 36},
    "outlets.dam.initial_flow_m3s": 0,
    "outlets.dam.limits": {"ramp_up_m3s_per_day": 0.05, "ramp_price_per_m3s": 7},
    "market.discount_per_year": 0.9,
}
# The same, for steps of two days.
PER_STEP = {key: value for key, value in PER_TIME.items() if "discount" not in key} | {
    "reservoirs.lake.limits": {"max_hm3": 40, "price_per_hm3": 6},
    "reservoirs.pool.flood": {"volume_hm3": [1, 2], "damage": [10, 40]},
    "outlets.gate": {"from": "pool", "to": "lake", "spillway_m3s": 5},
    "outlets.gate.travel_fractions": [0.25, 0.75],
    "outlets.dam.limits": {"ramp_up_m3s": 0.1, "price_per_hm3": 7 / 0.1728},
    "market.discount": 0.9 ** (2 / 365.25),
}


def calendar(step):
    return {"calendar.step": step, "calendar.steps": STEPS[step]}


def river(keys):
    copies = {key: dict(own) if isinstance(own, dict) else own for key, own in keys.items()}
    return one_lake({"calendar.step": "2 days", "calendar.steps": DAYS // 2} | copies)


def steady_run(case, dam, gate, pool):
    codec = hydro_env.Codec(case)
    action, options = codec.to_action([dam, gate]), {"storage_hm3": {"pool": pool}}
    return play(case, lambda _: action, options=options)[2]


@pytest.mark.parametrize("keys", [PER_TIME, PER_STEP], ids=["per time", "converted"])
@pytest.mark.parametrize("step", STEPS)
def test_the_step_changes_no_price_limit_or_delay(keys, step):
    case = river(keys).replace(calendar(step))
    days = case.calendar.timeline.seconds / 86_400
    assert case.discount ** (365.25 / case.calendar.step.days) == pytest.approx(0.9)
    # With what the gate adds, the lake stays 10 hm3 over its limit, and the pool 2 hm3 in flood.
    infos = steady_run(case.replace({"outlets.gate.initial_flow_m3s": 1}), 11, 1, 12)
    flood, limits = (sum(info[f"reward_{p}"] for info in infos) for p in ("flood", "limits"))
    assert flood == pytest.approx(-20 * DAYS, rel=1e-4)
    ramp = 7 * (11 - 0.05 * days[0])
    assert limits == pytest.approx(-3 * 10 * DAYS - ramp, rel=2e-3 if "month" in step else 1e-4)
    # A river that starts to flow leaves the lake short of 36 hours of water.
    stored = steady_run(case, 11, 1, 10)[-1]["storage_hm3"][0]
    assert 50 - stored == pytest.approx(1.5 * 0.0864, rel=0.02)


def test_both_forms_give_the_same_episode_and_the_oracle_its_bound():
    scores = []
    for keys in (PER_TIME, PER_STEP):
        oracle = policies.Oracle().fit(case := river(keys))
        scores.append(play(case, oracle)[0])
        assert scores[-1] == pytest.approx(oracle.bound, rel=1e-5)
    assert scores[0] == pytest.approx(scores[1], rel=1e-6)


def test_keys_per_time_are_saved_as_they_were_given(tmp_path):
    (case := river(PER_TIME)).save(tmp_path / "case.toml")
    assert hydro_env.load_case(tmp_path / "case.toml") == case
    tables = case.to_dict()
    assert "discount" not in tables["market"]
    assert "travel_fractions" not in tables["outlets"]["gate"]
    assert case.outlets["gate"].travel_fractions == (0.25, 0.75)


def test_other_units_of_volume_flow_and_time():
    limits = {"ramp_up_cfs_per_hour": 1000, "ramp_price_per_cfs": 1}
    changes = {"outlets.dam.limits": limits, "reservoirs.lake.limits": {"price_per_af_per_day": 1}}
    case = river(PER_TIME | changes)
    flows = case.outlets["dam"].limits
    assert flows.ramp_up_m3s_per_day.values == pytest.approx([24 * 28.31685])
    assert flows.ramp_price_per_m3s.values == pytest.approx([35.31467])
    assert case.lakes["lake"].limits.price_per_hm3_per_day.values == pytest.approx([810.7132])


@pytest.mark.parametrize(
    ("table", "per_step", "per_time"),
    [
        ("market", {"discount": 1}, {"discount_per_year": 0.9}),
        ("reservoirs.lake.limits", {"price_per_af": 1}, {"price_per_hm3_per_day": 1}),
        ("outlets.dam.limits", {"ramp_down_m3s": 1}, {"ramp_down_m3s_per_hour": 1}),
        ("reservoirs.pool.flood", {"damage": [1, 2]}, {"damage_per_day": [1, 2]}),
        ("outlets.gate", {"travel_fractions": [0, 1]}, {"travel_days": 1}),
    ],
)
def test_both_forms_are_refused_but_one_replaces_the_other(table, per_step, per_time):
    first, second = ({f"{table}.{k}": v for k, v in own.items()} for own in (per_step, per_time))
    case = river(PER_TIME)
    with pytest.raises(ValueError, match=rf"{table}: give \w+ or \w+, not both") as refusal:
        case.replace(first | second)
    assert all(key in str(refusal.value) for key in per_step | per_time)
    assert case.replace(first).replace(second) == case.replace(second) != case.replace(first)


def test_what_is_set_with_the_step_is_meant_for_it():
    given = {"market.discount": 0.5, "reservoirs.lake.limits.price_per_hm3": 1}
    case = river(PER_STEP).replace(calendar("10 days") | given)
    assert (case.discount, case.lakes["lake"].limits.price_per_hm3.values) == (0.5, (1,))
    assert case.outlets["dam"].limits.ramp_up_m3s_per_day.values == (0.05,)
    kept = river(PER_STEP).replace(calendar("10 days") | {"calendar.convert": False})
    assert kept.outlets == river(PER_STEP).outlets


def test_a_file_is_converted_as_a_case_is(tmp_path):
    river(PER_STEP).save(tmp_path / "case.toml")
    loaded = hydro_env.load_case(tmp_path / "case.toml", calendar("1 month"))
    assert loaded == river(PER_STEP).replace(calendar("1 month"))


def test_lists_by_step_keep_their_dates():
    lists = {"market.price_per_mwh": [1, 3] * 15 + [5] * 30}
    case = river(PER_STEP | lists | {"outlets.gate.travel_fractions": [0.5, 0, 0.5]})
    longer = case.replace({"calendar.step": "4 days", "calendar.steps": 30})
    np.testing.assert_allclose(longer.market.price_per_mwh.values, [2] * 15 + [5] * 15)
    assert longer.outlets["gate"].travel_fractions == (0.5, 0.5)
    with pytest.raises(ValueError, match=r"market.price_per_mwh: .*2 days; set it together"):
        case.replace({"calendar.step": "4 days"})
    with pytest.raises(ValueError, match=r"outlets.gate.in_transit_hm3: .*set it together"):
        case.replace({"outlets.gate.in_transit_hm3": [1, 1]}).replace(calendar("1 day"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reservoirs.lake.limits": {"max_hm3": 1}}, "lake.limits: price_per_hm3_per_day is miss"),
        ({"outlets.dam.limits.min_m3s": 1}, "dam.limits: price_per_hm3 is missing"),
        ({"outlets.dam.limits.ramp_price_per_m3s": None}, "ramp_price_per_m3s is missing"),
        ({"reservoirs.pool.flood.damage_per_day": None}, "flood: damage_per_day is missing"),
        ({"outlets.dam.travel_days": 1}, "dam: travel_days needs a node"),
        ({"outlets.gate.travel_days": 1e9}, "travel time of 1e.09 days is over"),
        ({"outlets.gate.in_transit_hm3": [1, 1]}, "gate: in_transit_hm3 needs one volume"),
        ({"market.discount_per_year": 5}, "discount_per_year: must be less than or equal to 1"),
    ],
)
def test_a_senseless_key_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        river(PER_TIME).replace(changes)


def test_a_rate_in_place_of_a_factor_is_pointed_out():
    assert (
        "rate of 5%, write 0.9524" in case_warnings(one_lake({"market.discount_per_year": 0.05}))[0]
    )

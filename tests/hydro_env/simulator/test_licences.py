"""A licence's floor is charged for the time that its count covers."""

import pandas as pd
import pytest
from rivers import near, one_lake, play

import hydro_env
import policies

PER_DAY = 1 / 0.0864  # the flow that passes 1 hm3 a day


def river(start, steps, step="1 day", **licence):
    """The floor asks for 1 hm3 a day. Water is worth 0.5 if it is kept, and earns nothing."""
    return one_lake(
        {
            "calendar": {"start": start, "step": step, "steps": steps},
            "market.price_per_mwh": 0,
            "reservoirs.lake": {"capacity_hm3": 1e4, "initial_hm3": 5e3},
            "reservoirs.lake.final_value_per_hm3": 0.5,
            "outlets.dam.volume_limit": {"min_hm3": 365, "price_per_hm3": 1} | licence,
        }
    )


def charges(case, hm3_a_day=0.0, **options):
    action = hydro_env.Codec(case).to_action([hm3_a_day * PER_DAY])
    infos = play(case, lambda _: action, options=options)[2]
    return {
        t: -info["reward_limits"] for t, info in enumerate(infos) if info["reward_limits"] < -1e-3
    }


@pytest.mark.parametrize(
    ("case", "due"),
    [
        (("2001-01-01", 30), {29: 30}),
        (("2001-07-01", 30), {29: 30}),
        (("2001-12-22", 30), {9: 10, 29: 20}),
        (("2001-01-01", 12, "1 month"), {11: 365}),
        (("2004-01-01", 12, "1 month"), {11: 365}),
        (("2001-07-01", 24, "1 month"), {5: 184, 17: 365, 23: 181}),
        (("2001-07-01", 8, "6 hours"), {7: 2}),
    ],
)
def test_a_floor_is_charged_for_the_days_of_the_episode(case, due):
    assert charges(river(*case)) == near(due)
    assert charges(river(*case), 1.0) == {}


def test_a_steady_flow_meets_the_floor_in_years_of_52_and_53_weeks():
    assert charges(river("2001-03-01", 400, "1 week", resets="10-01"), 1.0) == {}


@pytest.mark.parametrize(("used", "due"), [(0, 41), (20, 21), (41, 0)])
def test_a_given_count_covers_the_time_since_the_reset(used, due):
    assert sum(charges(river("2001-02-01", 10, used_hm3=used)).values()) == near(due)


def test_another_start_has_its_own_count():
    assert charges(river("2001-01-01", 30), start="2001-09-01") == near({29: 30})


def test_format_1_charges_in_full_and_says_so():
    tables = river("2001-07-01", 30).to_dict() | {"format": 1}
    del tables["outlets"]["dam"]["volume_limit"]["pro_rata"]
    for case in (hydro_env.load_case(tables), hydro_env.Case(**tables)):
        assert case == river("2001-07-01", 30, pro_rata=False).replace({"market.blocks": 1})
        assert charges(hydro_env.load_case(case.to_dict())) == near({29: 365})


@pytest.mark.parametrize("policy", [policies.Oracle(), policies.SOP(tune=False)])
def test_a_policy_passes_what_is_due(policy):
    case = river("2001-12-27", 10)
    infos = play(case, policy.fit(case))[2]
    assert sum(info["reward_limits"] for info in infos) == near(0)
    assert sum(info["flow_m3s"][0] for info in infos) / PER_DAY == pytest.approx(10, rel=1e-3)


def test_a_continuous_run_owes_each_of_its_days_once():
    inflows = {"shares": {"flow_m3s": {"lake": 1}}, "model": {"kind": "log-normal"}}
    inflows["model"]["sites"] = {"flow_m3s": {"mean_m3s": 1, "spread_m3s": 1}}
    yearly = river("2001-01-01", 12, "1 month", resets="10-01").replace({"inflows": inflows})
    flows = pd.DataFrame({"flow_m3s": 1.0}, pd.date_range("2001-01-01", "2002-12-31"))
    case = hydro_env.on_record(yearly, flows, model="case", continuous=True)
    assert charges(case) == near({8: 273, 20: 365, 23: 92})

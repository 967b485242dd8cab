import numpy as np
import pandas as pd
import pytest
from rivers import HM3, HOURS, one_lake, play, random_grid, synthetic_record

import evaluation
import hydro_env
import policies


def first_release(storage, **settings):
    case = one_lake({"reservoirs.lake.initial_hm3": storage, "outlets.dam.turbine": None})
    return play(case, policies.SOP(tune=False, **settings).fit(case))[2][0]["flow_m3s"][0]


@pytest.mark.parametrize(
    ("storage", "settings", "expected"),
    [
        (50, {"rule": "plain"}, 10),
        (1.8, {"rule": "plain", "release": 2}, 15),
        (100, {"rule": "plain", "release": 0.5}, 10),
        (20, {"rule": "hedged", "hedging": 0.4}, 5),
        (60, {"rule": "hedged", "hedging": 0.4}, 10),
        (60, {"rule_curves_hm3": {"lake": 40}}, 10 + 0.25 * 20 / HM3),
    ],
)
def test_rules_worked_by_hand(storage, settings, expected):
    assert first_release(storage, **settings) == pytest.approx(expected, rel=1e-5)


def test_a_lake_holds_back_what_the_turbines_below_cannot_use():
    plant = {"from": "pond", "spillway_m3s": 100, "turbine": {"flow_m3s": 8, "power_mw": 8}}
    for local, expected in ((5, 3), (9, 0)):
        pond = {"capacity_hm3": 1, "initial_hm3": 0.5, "inflow_m3s": local}
        changes = {"outlets.dam.turbine": None, "outlets.dam.to": "pond"}
        case = one_lake(changes | {"ponds.pond": pond, "outlets.plant": plant})
        infos = play(case, policies.SOP(tune=False).fit(case))[2]
        assert infos[0]["flow_m3s"][0] == pytest.approx(expected, abs=1e-4)


def test_tuning_pays_on_a_cascade_and_on_unseen_inflows():
    contenders = {
        "tuned": policies.SOP(generations=15),
        "untuned": policies.SOP(tune=False),
        "random": "random",
    }
    result = evaluation.compare("gatineau", contenders, episodes=300, workers=1)
    gains = result.differences.set_index(["policy", "other"])["ci_low"]
    assert gains["tuned", "untuned"] > 0 and gains["untuned", "random"] > 0


def test_recorded_releases_are_replayed_on_their_own_dates():
    flows = synthetic_record()
    case = hydro_env.on_record("folsom-v0", flows, score_years=[1999], model="log-normal")
    releases = pd.DataFrame({"dam": flows["flow_m3s"] * 0.9})
    infos = play(case, policies.Recorded(releases).fit(case))[2]
    released = [info["flow_m3s"][0] for info in infos]
    np.testing.assert_allclose(released, releases["dam"]["1999-10-01":][:365], rtol=1e-5)
    with pytest.raises(ValueError, match="no release is recorded for 2000-01-01"):
        play(case, policies.Recorded(releases[:"1999"]).fit(case))


def test_it_generates_when_the_price_is_high_and_pumps_when_it_is_low():
    pump = {"from": "lower", "to": "lake", "flow_m3s": 5, "power_mw": 6}
    lower = {"capacity_hm3": 100, "initial_hm3": 50}
    changes = {"market.price_per_mwh": [1, 19, 10], "reservoirs.lower": lower, "pumps.pump": pump}
    case = one_lake(changes | {"outlets.dam.to": "lower", "reservoirs.lake.inflow_m3s": 0})
    flows = [info["flow_m3s"] for info in play(case, policies.SOP(tune=False).fit(case))[2]]
    np.testing.assert_allclose(flows[:2], [[0, 5], [20, 0]], atol=1e-4)
    blind = play(case, policies.SOP(rule="curves", tune=False).fit(case))[2]
    assert not any(info["flow_m3s"][1] for info in blind)


def test_thresholds_bring_the_ain_within_a_twentieth_of_the_oracle():
    summary = evaluation.compare("ain", ["sop", "oracle"], 5, workers=1).summary
    assert summary["mean"][1] > 0.95 * summary["mean"][0]


def test_on_a_grid_the_large_lakes_follow_the_load_and_sink_together():
    case = hydro_env.load_case("quebec", {"calendar.steps": 8})
    policy = policies.SOP(tune=False).fit(case)
    infos = play(case, policy)[2]
    made, spare = (sum(info[key].sum() for info in infos) for key in ("energy_mwh", "surplus_mwh"))
    assert not any(info["unserved_mwh"].any() for info in infos) and spare < 0.02 * made
    names = list(case.lakes)
    heads = ("caniapiscau", "smallwood", "manicouagan")
    fills = [infos[-1]["storage_hm3"][names.index(n)] / case.lakes[n].capacity_hm3 for n in heads]
    assert max(fills) < 0.5 and np.ptp(fills) < 0.15


@pytest.fixture(scope="module")
def quebec_rule():
    return policies.SOP(tune=False).fit(hydro_env.load_case("quebec", {"calendar.steps": 93}))


def with_inflows(share, policy):
    usual = policy.case.process().usual_flows[1:]
    return play(policy.case, policy, 0, {"inflows_m3s": share * usual})


def test_in_a_usual_year_the_rule_comes_within_a_tenth_of_the_oracle_on_quebec(quebec_rule):
    oracle = policies.Oracle().fit(quebec_rule.case)
    ours, best = (with_inflows(1.1, policy)[0] for policy in (quebec_rule, oracle))
    assert 0.9 * best < ours < best


def test_a_dry_spell_brings_thermal_units_in_long_before_the_lakes_are_empty(quebec_rule):
    dry, wet = (with_inflows(share, quebec_rule)[2] for share in (0.8, 1.3))
    assert sum(info["unserved_mwh"].sum() for info in dry) < 20 * 93 * 168  # 0.1% of the load
    dry, wet = dry[20:40], wet[20:40]
    assert np.mean([info["thermal_mwh"][0] for info in dry]) > 0.5 * 2000 * 168
    assert max(info["thermal_mwh"][0] for info in wet) < 0.05 * 2000 * 168
    assert min(info["storage_hm3"].sum() for info in dry) > 0.25 * 182_000


def test_the_rule_counts_a_ponds_plant_and_the_lines_losses():
    """Each m3/s makes 1 MW at the dam and 1 at the pond, of which four fifths arrive."""
    turbine = {"flow_m3s": 20, "power_mw": 20, "zone": "hills"}
    grid = {
        "zones": {"hills": {}, "city": {"load_mw": 16, "shortage": [{"price_per_mwh": 100}]}},
        "links": {"line": {"from": "hills", "to": "city", "max_mw": 50, "loss": 0.2}},
    }
    changes = {"market.price_per_mwh": None, "grid": grid, "outlets.dam.turbine": turbine}
    changes |= {"ponds.pond": {"capacity_hm3": 1, "initial_hm3": 0.9}, "outlets.dam.to": "pond"}
    changes |= {"outlets.weir": {"from": "pond", "turbine": turbine}}
    case = one_lake(changes | {"reservoirs.lake.capacity_hm3": 1000})
    for info in play(case, policies.SOP(tune=False).fit(case))[2]:
        assert info["flow_m3s"] == pytest.approx([10, 10], rel=5e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_rule_passes_the_checks_on_grids_with_large_lakes(seed, monkeypatch):
    monkeypatch.setattr("policies.rules.load._FEW_STEPS", 0)  # every reservoir then counts as large
    case = random_grid(seed, seed % 2, steps=4, extras=True)
    policies.check_policy(policies.SOP(generations=1).fit(case))


def test_a_zone_behind_a_small_line_is_served_by_its_own_plant():
    """The fuller lake would carry the whole load, but only 2 MW of it can reach the city."""
    load = {"load_mw": 10, "shortage": [{"price_per_mwh": 100}]}
    line = {"from": "hills", "to": "city", "max_mw": 2}
    grid = {"zones": {"hills": load, "city": load}, "links": {"line": line}}
    turbine = {"flow_m3s": 20, "power_mw": 20, "zone": "city"}
    changes = {"market.price_per_mwh": None, "grid": grid, "outlets.dam.turbine.zone": "hills"}
    changes |= {"reservoirs.lake.capacity_hm3": 1000, "reservoirs.lake.initial_hm3": 900}
    changes |= {"reservoirs.low": {"capacity_hm3": 1000, "initial_hm3": 200, "inflow_m3s": 10}}
    case = one_lake(changes | {"outlets.weir": {"from": "low", "turbine": turbine}})
    for info in play(case, policies.SOP(tune=False).fit(case))[2]:
        assert info["flow_m3s"] == pytest.approx([12, 8], rel=0.01)


def test_a_large_lake_without_a_plant_feeds_the_one_below():
    grid = {"zones": {"city": {"load_mw": 10, "shortage": [{"price_per_mwh": 100}]}}}
    changes = {"market.price_per_mwh": None, "grid": grid, "reservoirs.lake.inflow_m3s": 0}
    changes |= {"reservoirs.lake.capacity_hm3": 1000, "reservoirs.lake.initial_hm3": 0}
    changes |= {"reservoirs.top": {"capacity_hm3": 1000, "initial_hm3": 900, "inflow_m3s": 10}}
    case = one_lake(changes | {"outlets.gate": {"from": "top", "to": "lake", "spillway_m3s": 50}})
    for info in play(case, policies.SOP(tune=False).fit(case))[2]:
        assert info["energy_mwh"][0] == pytest.approx(10 * HOURS, rel=0.01)

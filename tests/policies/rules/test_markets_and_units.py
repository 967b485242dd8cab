"""The operating rule with random prices, forecasts and units."""

import numpy as np
import pytest
from rivers import play, random_river
from small_rivers import SPIKES, STORMS, mean_score
from unit_rivers import BEST_OF_EIGHT_HOURS, eight_hours

import hydro_env
import policies


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
def test_it_earns_most_of_what_seeing_the_price_is_worth(timing):
    case = hydro_env.load_case(SPIKES, {"calendar.timing": timing})
    rule = policies.SOP(generations=10).fit(case)
    assert mean_score(case, rule) > 315_136 + 0.9 * (381_542 - 315_136) and not rule.notes
    assert "ignores random prices" in policies.SOP(rule="plain", tune=False).fit(case).notes[0]


def test_with_blocks_it_keeps_its_water_for_the_dear_hours():
    """Its water lasts for a quarter of the time, and the step's mean price is always the same."""
    blocks = {
        "peak": {"share": 0.25, "price_factor": 2.5},
        "rest": {"share": 0.75, "price_factor": 0.5},
    }
    changes = {"market": {"price_per_mwh": 40, "blocks": blocks}, "reservoirs.lake.inflow_m3s": 0}
    case = hydro_env.load_case(SPIKES, changes | {"reservoirs.lake.final_value_per_hm3": 0})
    case = case.replace({"reservoirs.lake.initial_hm3": 5 * 25 * 0.0864})
    assert play(case, policies.SOP(tune=False).fit(case))[0] > 0.95 * 5 * 6 * 100 * 100


def test_a_perfect_forecast_of_the_step_equals_seeing_its_inflow():
    told = hydro_env.load_case(STORMS, {"inflows.forecast.known": [1]})
    seen = told.replace({"inflows.forecast": None, "calendar.timing": "inflow-first"})
    scores = [mean_score(case, policies.SOP(tune=False).fit(case)) for case in (told, seen)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-6)


def test_units_run_at_their_best_efficiency():
    """One unit is best at 40 m3/s, and the lake gets 25."""
    changes = {"reservoirs.lake.inflow_m3s": 25, "reservoirs.lake.capacity_hm3": 2}
    case = eight_hours(changes | {"calendar.steps": 48, "market.price_per_mwh": 50})
    infos = play(case, policies.SOP(tune=False).fit(case))[2]
    flows, units = (np.array([info[key][0] for info in infos]) for key in ("flow_m3s", "units"))
    np.testing.assert_allclose(flows, 40 * units, atol=1e-3)
    assert 0 < units.mean() < 1 and sum(info["starts"][0] for info in infos) < 10


def test_a_minimum_flow_without_a_gate_starts_a_unit():
    limits = {"min_m3s": 5, "price_per_hm3": 1e6}
    case = eight_hours({"outlets.plant.limits": limits, "market.price_per_mwh": 50})
    infos = play(case, policies.SOP(tune=False).fit(case))[2]
    assert all(info["flow_m3s"][0] >= 20 - 1e-3 for info in infos)


def test_the_tuned_rule_is_near_the_best_commitment():
    case = eight_hours()
    assert play(case, policies.SOP(generations=10).fit(case))[0] > 0.95 * BEST_OF_EIGHT_HOURS


@pytest.mark.parametrize("seed", range(4))
def test_it_asks_for_whole_units_on_any_river(seed):
    case = random_river(seed, variable_head=True, extras=["units"])
    rule, codec = policies.SOP(tune=False).fit(case), hydro_env.Codec(case)
    counts = codec.from_action(play(case, rule)[1])[:, -len(case.machines) :]
    np.testing.assert_allclose(counts, counts.round(), atol=1e-5)

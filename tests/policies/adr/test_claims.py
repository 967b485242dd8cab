"""What a rule states about itself, against Monte Carlo in the simulator."""

import math

import numpy as np
import pytest
from rivers import make_env, one_lake, play, synthetic_record

import hydro_env
from evaluation.statistics.intervals import cvar
from hydro_env.uncertainty.noise import keys_of
from policies import ADR

MODELS = {
    "gaussian": {"kind": "arma", "sites": {"a": {"mean_m3s": 30, "spread_m3s": 5, "ar": [0.6]}}},
    "skewed": {"kind": "log-normal", "sites": {"a": {"mean_m3s": 30, "spread_m3s": 20}}},
}


def town(law, changes=None):
    tables = {
        "reservoirs.lake": {"capacity_hm3": 60, "initial_hm3": 55, "final_value_per_hm3": 0.2},
        "reservoirs.lake.flood": {"volume_hm3": [1], "damage": [3]},
        "outlets.dam": {"from": "lake", "to": "town", "spillway_m3s": 40},
        "reaches.town.limits": {"max_m3s": 28, "price_per_hm3": 4},
        "inflows.shares.a": {"lake": 0.8, "town": 0.2},
        "inflows.model": MODELS[law],
    }
    return one_lake(tables | (changes or {}))


def episodes_of(case, count):
    """The inflows (episodes, steps) that the environment draws for the first seeds."""
    return case.process().draw(keys_of(range(count)))[0][1:, 0].T


def damage(case, policy, inflows):
    infos = play(case, policy, 0, {"inflows_m3s": inflows})[2]
    return -sum(i["reward_flood"] + i["reward_limits"] + i["reward_shortage"] for i in infos)


def test_the_static_set_on_gatineau_is_as_likely_as_stated_and_unlikely_after_a_wet_day():
    case = hydro_env.load_case("gatineau", {"calendar.start": "2001-03-20", "calendar.steps": 7})
    policy = ADR(mode="fixed", uncertainty="static").fit(case)
    arrays, flows = policy.to_arrays(), episodes_of(case, 50_000)
    truth = ((flows >= arrays["lowest"].T) & (flows <= arrays["highest"].T)).all(1).mean()
    stated = policy.guarantees
    assert truth == pytest.approx(0.952, abs=0.005)  # a normal law would give 0.981
    assert 0 < stated["any_law"] < truth - 0.015 < stated["gaussian"] <= truth

    before = case.process().draw(keys_of(range(3000)))[0][0, 0]
    policy.act(make_env(case).reset(seed=int(before.argmax()))[0])
    assert max(policy.guarantees.values()) < 0.05


@pytest.mark.parametrize("law", MODELS)
@pytest.mark.parametrize("uncertainty", ["static", "dynamic", "residual"])
def test_inflows_stay_in_the_set_as_often_as_stated(uncertainty, law):
    """Over one step every set is an interval, whose ends `steps_outside` watches."""
    case = town(law, {"calendar.steps": 2})
    policy = ADR(uncertainty=uncertainty, width=2, robust_steps=1, final_value="case").fit(case)
    stated, env, inside = policy.guarantees, make_env(case), []
    starts = range(12 if law == "gaussian" else 1)
    for seed in starts:
        observation = env.reset(seed=seed)[0]
        policy.reset()
        policy.act(observation)
        state = policy.codec.decode(observation).inflow_state
        forecast = case.process().forecast(state, 0, 1)
        flows, rule = forecast.sample(40_000, 99).ravel(), policy._rule
        inside.append(((flows >= rule.lowest[0]) & (flows <= rule.highest[0])).mean())
        now = policy.guarantees
        assert now["any_law"] <= now["gaussian"] <= inside[-1] + 0.004 < now["gaussian"] + 0.03
    assert 0.7 < stated["any_law"] <= stated["gaussian"] <= np.mean(inside) + 0.02


def test_a_residual_set_of_skewed_inflows_is_not_given_the_normal_figure():
    case = town("skewed")
    policy = ADR(mode="fixed", uncertainty="residual", width=4).fit(case)
    shocks = np.abs(episodes_of(case, 50_000) - 30) / 20
    truth = ((shocks.max(1) <= 4) & (shocks.sum(1) <= 4 * 3**0.5)).mean()
    assert 0.9 < policy.guarantees["gaussian"] <= truth < 0.98  # a normal law would give 0.999
    policy.act(make_env(case).reset(seed=0)[0])
    assert truth - 0.01 < policy.guarantees["gaussian"] <= truth


def test_a_box_between_the_quantiles_of_an_ensemble_is_not_given_the_figure_for_exact_ones():
    """No member lies six standard deviations out, so the box ends well before that."""
    model = hydro_env.fit_inflows(synthetic_record(), "storm-ar")
    inflows = {"model": model, "shares": {site: {"lake": 1} for site in model.sites}}
    case = one_lake({"calendar.step": "1 day", "calendar.steps": 5, "inflows": inflows})
    policy, observation = ADR(width=6).fit(case), make_env(case).reset(seed=0)[0]
    policy.act(observation)
    state, rule = policy.codec.decode(observation).inflow_state, policy._rule
    flows = model.on(case.calendar.timeline).forecast(state, 0, 5).sample(50_000, 99)
    truth = ((flows >= rule.lowest) & (flows <= rule.highest)).all((1, 2)).mean()
    assert truth - 0.005 < policy.guarantees["gaussian"] <= truth < 0.999


def test_a_rolling_rule_states_no_bound_as_its_later_sets_reach_further():
    case = hydro_env.load_case("gatineau", {"calendar.start": "2001-04-20", "calendar.steps": 7})
    full = {
        f"reservoirs.{n}.initial_hm3": 0.97 * x.capacity_hm3 for n, x in case.reservoirs.items()
    }
    case = case.replace(full)
    policy, env = ADR(tail=0, width=3).fit(case), make_env(case)
    assert math.isnan(policy.risk_bound)
    process = case.process()
    wet = np.zeros((7, 1))
    observation = env.reset(seed=0, options={"inflows_m3s": wet})[0]
    state = policy.codec.decode(observation).inflow_state
    for step in range(7):  # each inflow lies just inside that day's set
        wet[step] = process.forecast(state, step, 1).quantile(0.998)[0]
        state = process.filter(wet[step, None, :, None], step, state[:, None])[0, :, 0]
    policy.act(observation)
    first_plan, first_bound = policy.planned_risk, policy.risk_bound
    assert first_plan < damage(case, policy, wet) < first_bound == math.inf
    assert not policy.steps_outside


@pytest.mark.parametrize("law", MODELS)
@pytest.mark.parametrize("tail", [1, 0.3, 0])
def test_a_fixed_rules_bound_holds_on_new_inflows_though_it_was_fitted_to_few(
    law, tail, monkeypatch
):
    """With no flood in the lake, the rule's damage is exact and only its few samples are wrong."""
    climate = ADR._climate
    monkeypatch.setattr(ADR, "_climate", lambda self, timeline: climate(self, timeline)[:20])
    case = town(law, {"reservoirs.lake.initial_hm3": 0, "reaches.town.limits.max_m3s": 1})
    policy = ADR(mode="fixed", uncertainty="static", tail=tail).fit(case, seed=77)
    arrays, bound = policy.to_arrays(), policy.risk_bound
    flows = np.clip(episodes_of(case, 20_000), arrays["lowest"].T, arrays["highest"].T)
    by_hand = 4 * 0.36 * np.maximum(0.2 * flows - 1, 0).sum(1)
    assert damage(case, policy, flows[0]) == pytest.approx(by_hand[0], rel=1e-4)
    risk = -cvar(-by_hand, tail or 1e-9)
    assert risk <= bound * (1 + 1e-6) < math.inf and policy.planned_risk <= bound
    assert (law, tail) != ("gaussian", 1) or policy.planned_risk < 0.98 * risk


def test_a_bound_that_the_simulator_beats_is_raised_or_withheld():
    for tail, expected in ((1, pytest.approx(4 * 0.36 * 15, rel=0.02)), (0, math.inf)):
        case = town(
            "gaussian", {"reservoirs.lake.initial_hm3": 0, "reaches.town.limits.max_m3s": 1}
        )
        policy = ADR(mode="fixed", uncertainty="static", tail=tail).fit(case)
        policy.restore(case, 0, policy.to_arrays() | {"risk_bound": np.array(1.0)})
        assert policy.planned_risk == 1 and policy.risk_bound == expected


def test_a_large_programme_breaks_ties_as_a_small_one_does(monkeypatch):
    """Water is worth nothing and no flood is near, so every release under the limit is optimal."""
    lake = {"capacity_hm3": 600, "initial_hm3": 300}
    case = town("gaussian", {"reservoirs.lake": lake})
    by_simplex = ADR(mode="fixed", uncertainty="static").fit(case).to_arrays()["controls"]
    monkeypatch.setattr("policies.adr.programme._LARGE_ROWS", 0)
    by_interior_point = ADR(mode="fixed", uncertainty="static").fit(case).to_arrays()["controls"]
    assert by_simplex[0, 0, 0] > 15 and by_interior_point == pytest.approx(by_simplex, abs=1e-5)

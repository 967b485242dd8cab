"""Planners under random prices and forecasts, against known optima and brute force."""

import numpy as np
import pytest
from rivers import make_env, play
from scipy.stats import norm
from small_rivers import NEWSVENDOR, SPIKES, STORMS, mean_score, optimum, small_river

import hydro_env
import policies
from policies import ScenarioTree

PLANNERS = ("mpc", "smpc", "tree", "adr", "chance")
PLAIN = {"final_value": "case", "textbook": True}


def river(tables, **changes):
    return hydro_env.load_case({"format": 2, **tables}).replace(changes)


def sampled_river(known=None, timing="decision-first"):
    """A lake that spills dearly, under lognormal inflows."""
    site = {"log_mean": 4.2, "log_spread": 0.7, "ar": [0.5], "noise": 0.87}
    changes = {"inflows.model": {"kind": "log-arma", "sites": {"river": site}}}
    changes |= {"inflows.forecast": known and {"known": known}, "calendar.timing": timing}
    return river(STORMS, **changes)


@pytest.mark.parametrize(
    ("tables", "changes", "best"),
    [
        (SPIKES, {}, 381541.81),
        (SPIKES, {"calendar.timing": "inflow-first"}, 381541.81),
        (STORMS, {}, 177472.51),
        (STORMS, {"calendar.timing": "inflow-first"}, 177472.51),
        (STORMS, {"inflows.forecast.known": [1]}, 132129.79),
        (STORMS, {"inflows.forecast.known": [1] * 5}, 205341.7),
    ],
)
def test_a_tree_of_all_prices_and_news_earns_the_known_optimum(tables, changes, best):
    case = river(tables, **changes)
    assert mean_score(case, policies.Tree().fit(case)) == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize(("seed", "feature"), [(1, "prices"), (4, "forecast"), (5, "forecast")])
def test_a_tree_meets_brute_force(seed, feature):
    case = small_river(seed, **{feature: True})
    earned = mean_score(case, policies.Tree().fit(case))
    assert earned == pytest.approx(optimum(case), rel=0.005)


def test_a_tree_solves_the_newsvendors_problem_on_a_forecast():
    """Its release should be the 0.9 quantile of an inflow whose spread is still 50 m3/s."""
    case = river(NEWSVENDOR)
    policy, (observation, _) = policies.Tree().fit(case), make_env(case).reset(seed=0)
    (release,) = policy.codec.from_action(policy.act(observation))
    expected = policy.codec.decode(observation).forecast_m3s["river"][0]
    assert (release - expected) / 50 == pytest.approx(norm.ppf(0.9), abs=0.2)


def test_rules_earn_by_following_the_price():
    """One fixed rule for the episode, against the best plan that never looks at the price."""
    case = river(SPIKES)
    assert mean_score(case, policies.ADR(mode="fixed").fit(case)) > 1.17 * 315135.55


@pytest.mark.parametrize("name", PLANNERS)
def test_planners_sell_into_a_spike(name):
    """A plan that never looks at the price earns 315,136, and the best 381,542."""
    case = river(SPIKES)
    assert mean_score(case, policies.make(name, final_value="case").fit(case)) > 370_000


@pytest.mark.parametrize("name", PLANNERS)
def test_no_skill_changes_nothing_and_full_skill_is_foresight(name):
    storm, scores = (3, {"inflows_m3s": [10, 10, 20, 260, 20]}), []
    for case in (sampled_river(), sampled_river([0])):
        policy = policies.make(name, **PLAIN | {"window": 4}).fit(case)
        scores.append(play(case, policy, *storm)[0])
    assert scores[0] == scores[1]
    case = sampled_river([1] * 5)
    best = play(case, policies.Oracle().fit(case), *storm)[0]
    assert best > scores[0] + 1000
    if name != "chance":  # which keeps its limits, whatever that costs
        assert play(case, policies.make(name).fit(case), *storm)[0] == pytest.approx(best, rel=1e-3)


def test_a_tree_parts_on_news_and_on_prices():
    random = np.random.default_rng(0)
    news, prices = random.normal(size=(400, 1)), random.choice([-1.0, 1.0], (400, 1, 1))
    paths = np.dstack([np.ones((400, 1)), news, prices])
    tree = ScenarioTree.reduced(paths, (1,), (2,), False, slice(1), news, prices)
    expected = [[1, side * 0.8, price] for side in (-1, 1) for price in (-1, 1)]
    found = sorted(tree.realisations.tolist(), key=lambda node: (node[1] > 0, node[2]))
    np.testing.assert_allclose(found, expected, atol=0.2)


def test_a_planner_with_its_own_model_reads_the_forecast():
    case = sampled_river([0.9, 0.6])
    own, usual = (
        play(case, policies.MPC(model=model, **PLAIN).fit(case), 3)[0]
        for model in (case.inflows.model, None)
    )
    assert own == pytest.approx(usual, rel=1e-4)

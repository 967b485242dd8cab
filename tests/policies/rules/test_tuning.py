"""The tuned rule loses neither to a constant release nor to its untuned form."""

import numpy as np
import pytest
from rivers import one_lake, random_grid, rare_flood_river

import policies
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies.core.simulation import simulated_scores
from policies.rules.extension import Extension
from policies.rules.operating_rule import BrieflyTunedRule
from policies.rules.tuning import Tuning

# About the Saint John's monthly means, with the lake and the plant that `init` gives it.
FLOWS = [100, 75, 110, 750, 915, 295, 185, 150, 135, 200, 255, 170]
FRESHET = {
    "calendar": {"start": "2001-01-01", "step": "1 month", "steps": 12},
    "market": {"price_per_mwh": 50, "reward_unit": 1e6},
    "inflows.shares.a.lake": 1,
    "inflows.model.kind": "log-arma",
    "inflows.model.sites.a": {"log_mean": {"monthly": np.log(FLOWS).tolist()}, "log_spread": 0.4},
    "reservoirs.lake": {"capacity_hm3": 2200, "initial_hm3": 1100, "final_value_per_hm3": 5000},
    "outlets.dam.turbine": {"flow_m3s": 417, "power_mw": 184},
    "outlets.dam.spillway_m3s": 8000,
}


def means(case, *contenders, episodes=2000):
    return [simulated_scores(p.fit(case), keys_of(range(episodes))).mean() for p in contenders]


def test_it_does_not_empty_the_lake_for_a_flood_that_is_over(tmp_path):
    case, rule = one_lake(FRESHET), policies.SOP(generations=30)
    others = policies.Constant(), policies.SOP(tune=False), policies.SDP(coarse=True)
    tuned, constant, untuned, best = means(case, rule, *others, episodes=300)
    assert untuned < constant and tuned - constant > 0.7 * (best - constant) > 0
    rule.save(tmp_path / "sop.npz")
    loaded = policies.load(tmp_path / "sop.npz")
    assert simulated_scores(loaded, keys_of(range(300))).mean() == tuned


def test_a_flood_that_a_plain_search_misses_is_seen():
    rules = BrieflyTunedRule(tune=True), policies.SOP(tune=False), policies.SOP()
    plain, untuned, tuned = means(rare_flood_river(5), *rules, episodes=100_000)
    assert plain < untuned < tuned


def test_it_breaks_a_limit_that_costs_less_than_keeping_it():
    """Every untuned form empties the lake for the minimum flow, which is not worth its water."""
    changes = {"outlets.dam.limits": {"min_m3s": 40, "price_per_hm3": 1}}
    case = one_lake(changes | {"reservoirs.lake.final_value_per_hm3": 1000})
    rules = policies.SOP(generations=8, rule="curves"), policies.SOP(generations=8)
    named, free, constant = means(case, *rules, policies.Constant(), episodes=1)
    assert named < constant < free


def test_a_search_that_finds_nothing_is_made_again(monkeypatch):
    """So does the first search on `firm-energy` for the seeds 1 and 2, in its 60 generations."""
    monkeypatch.setattr(policies.SOP, "_search", lambda self, tuning, start: start)
    rules = policies.SOP(generations=10), policies.SOP(tune=False)
    tuned, untuned = means("firm-energy", *rules, episodes=500)
    assert tuned > untuned + 0.1


def test_the_extension_holds_the_untuned_rule_and_the_constant_release():
    case, rule = random_grid(1, steps=3), policies.SOP(tune=False)
    rivals = means(case, rule, policies.Constant(), episodes=5)
    untuned, kinds = rule.to_arrays()["parameters"], (Extension.neutral, Extension.constant)
    for kind, expected in zip(kinds, rivals, strict=True):
        rule.from_arrays({"parameters": np.r_[untuned, *kind(rule.codec)]})
        assert simulated_scores(rule, keys_of(range(5))).mean() == pytest.approx(expected)
        assert bool(rule.notes) == (kind == Extension.constant)


@pytest.mark.parametrize("name", ["ain", "gatineau"])
def test_rules_that_share_a_batch_score_as_each_does_alone(name):
    rule, keys = policies.SOP(tune=False).fit(name), keys_of(range(3))
    size = len(np.r_[rule.to_arrays()["parameters"], *Extension.neutral(rule.codec)])
    candidates = np.random.default_rng(0).random((4, size))
    tuning = Tuning(rule.codec, rule._deciding, 0, 1)
    together = tuning._scores(candidates, Launcher(name).launch(keys)[0])
    for parameters, scores in zip(candidates, together, strict=True):
        rule.from_arrays({"parameters": parameters})
        assert simulated_scores(rule, keys) == pytest.approx(scores, rel=1e-4)

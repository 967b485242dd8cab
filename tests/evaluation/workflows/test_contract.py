import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rivers import one_lake, play

import hydro_env
import policies
from evaluation import design_contract
from evaluation.workflows.contract import best_for_energy, firm_mw, with_firm_mw

TERMS = {"firm_mw": 3, "price_per_mwh": 2, "shortfall_price_per_mwh": 4, "surplus_price_per_mwh": 1}
SHORT = hydro_env.load_case("firm-energy", {"calendar.steps": 20, "market.contract.firm_mw": 40})


def test_a_known_optimum():
    """10 m3/s and 10.8 hm3 in store give 15 MW for six steps."""
    changes = {
        "market": {"contract": TERMS},
        "calendar.steps": 6,
        "reservoirs.lake.initial_hm3": 10.8,
    }
    design = design_contract(one_lake(changes), ["mpc", "oracle"], 1, search_episodes=1, workers=1)
    assert design.firm_mw == pytest.approx({"mpc": 15, "oracle": 15}, abs=0.05)


def test_the_quantile_rule_equals_a_scan():
    case = one_lake({"market": {"contract": TERMS | {"firm_mw": [1, 2, 3]}, "discount": 0.7}})
    energy = np.random.default_rng(0).uniform(0, 2000, (30, 3))

    def revenue(power):
        firm = power * np.array([50, 100, 150])
        return (2 * firm + np.minimum(energy - firm, 4 * (energy - firm))).mean(0) @ [1, 0.7, 0.49]

    assert revenue(best_for_energy(case, energy)) >= max(map(revenue, np.linspace(0, 40, 2000)))
    assert firm_mw(with_firm_mw(case, 8)) == pytest.approx(8)


@pytest.mark.slow
def test_the_search_finds_the_peak_that_the_alternation_creeps_towards():
    policy = policies.SDP(storage_points=21, inflow_points=7)
    search, slow = (
        design_contract("firm-energy", policy, 200, method=m, workers=1)
        for m in ("search", "alternate")
    )
    assert (np.diff(slow.trials["firm_mw"]) > 0).all()
    assert slow.firm_mw["sdp"] < search.firm_mw["sdp"] and len(search.trials) < len(slow.trials)
    assert search.comparison.summary["mean"][0] > slow.comparison.summary["mean"][0]
    assert not policy.is_fitted
    assert search.trials["mean"].max() != search.comparison.summary["mean"][0]


def test_rows_replay_under_their_own_contracts():
    contenders = {"sop": policies.SOP(tune=False), "oracle": policies.Oracle()}
    design = design_contract(SHORT, contenders, 3, search_episodes=10, workers=1)
    rows = design.comparison.episodes
    assert rows.groupby("policy")["firm_mw"].nunique().to_dict() == {"oracle": 3, "sop": 1}
    for row in rows.itertuples():
        cases = [with_firm_mw(SHORT, row.firm_mw * factor) for factor in (1, 0.95, 1.05)]
        own, *others = (play(c, contenders[row.policy].fit(c), row.seed)[0] for c in cases)
        assert own == pytest.approx(row.score)
        assert row.policy == "sop" or own > max(others)


def test_the_command(cli):
    options = (
        "--set",
        "calendar.steps=10",
        "--episodes",
        4,
        "--search-episodes",
        4,
        "--workers",
        1,
    )
    assert "firm MW" in cli("contract", "firm-energy", *options, "--out", "x")
    trials, record = pd.read_csv("x/trials.csv"), json.loads(Path("x/run.json").read_text())
    assert record["firm_mw"]["sdp"] == pytest.approx(trials["firm_mw"][trials["mean"].idxmax()])
    assert "no market.contract" in cli("contract", "folsom-v0", "--out", "y", status=2)


def test_a_method_that_cannot_take_the_case_is_left_out_of_a_design():
    case = hydro_env.load_case("firm-energy", {"calendar.steps": 3})
    named = [policies.SDP(storage_points=10**7), "constant"]
    design = design_contract(case, named, 2, search_episodes=2, workers=1)
    assert list(design.comparison.left_out) == ["sdp"] and list(design.firm_mw) == ["constant"]

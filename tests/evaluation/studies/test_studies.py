from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def reproduce(cli):
    def run(study, drawn="<img"):
        cli("reproduce", study, "--quick", "--out", "x", "--workers", 1)
        table = pd.read_csv("x/table.csv")
        assert list(table) == ["setting", "policy", "metric", "ours", "paper"]
        assert table["ours"].notna().all() and drawn in Path("x/report.html").read_text("utf-8")
        return table.set_index(["metric", "setting", "policy"]).sort_index()

    return run


def test_firm_energy(reproduce):
    ratios = reproduce("firm-energy").loc["mean_revenue_ratio"]
    assert ratios["paper"]["long-residence", "sdp"] == 0.78
    for setting in ("nominal", "spill-penalty", "long-residence"):
        assert ratios["ours"][setting].idxmax() == "oracle"
    assert ratios["ours"]["long-residence", "sdp"] > ratios["ours"]["nominal", "sdp"]


def test_risk_averse(reproduce):
    table = reproduce("risk-averse")["ours"]
    bounds = table["risk_bound"].unstack(0)
    assert (bounds["mean"] <= bounds["cvar-0.5"] + 1e-6).all()
    assert (bounds["cvar-0.5"] <= bounds["worst"] + 1e-6).all()
    assert 0 < bounds.loc["lifted-2", "mean"] < bounds.loc["affine", "mean"]
    damages = table["damage_mean"].unstack(0)
    assert len(damages.columns) == 4 and (damages >= damages.loc["oracle"] - 1e-4).all(axis=None)


def test_flood_forecasts(reproduce):
    table = reproduce("flood-forecasts", drawn='class="chart"')
    assert table["paper"]["aggregate_violation", "freshet", "naive"] == 180.9
    damages = table["ours"]["damage"].unstack(0)
    assert (damages >= damages.loc["oracle"] - 1e-4).all(axis=None)


def test_variable_head(reproduce):
    table = reproduce("variable-head")["ours"]
    assert table["energy_gain_percent", "summer", "fixed-head"] > 0
    assert table["production", "trade-off"].idxmax() == "weight-0.99"


def test_a_study_says_which_record_it_needs(cli, monkeypatch):
    monkeypatch.setattr("evaluation.studies.freshets.COULONGE", Path("absent.csv"))
    assert "--inflows FILE" in cli("reproduce", "risk-averse", "--out", "x", status=2)
    assert "--inflows is for" in cli(
        "reproduce", "firm-energy", "--inflows", "a", "--out", "x", status=2
    )


def test_chance_constraints(reproduce):
    table = reproduce("chance-constraints")["ours"]
    for setting in ("ar1", "ar3"):
        order = ["individual", "joint", "robust"]
        assert table["violation_rate", setting][order].is_monotonic_decreasing
        assert table["cost", setting][order].is_monotonic_increasing
        assert table["violation_rate", setting, "joint"] == pytest.approx(0.2, abs=0.05)


def test_progressive_hedging(reproduce):
    table = reproduce("progressive-hedging")["ours"].droplevel("policy")
    gaps, proven = table["relative_gap"], table["proven_gap"]
    assert gaps["default"] < 1e-4 and gaps["adaptive"] < 1e-4
    assert (gaps > -1e-6).all() and (proven > gaps - 1e-6).all()

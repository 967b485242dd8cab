from pathlib import Path

import pandas as pd
import pytest


@pytest.fixture
def reproduce(cli):
    def run(study):
        cli("reproduce", study, "--quick", "--out", "x", "--workers", 1)
        table = pd.read_csv("x/table.csv")
        assert list(table) == ["setting", "policy", "metric", "ours", "paper"]
        assert table["ours"].notna().all() and "<img" in Path("x/report.html").read_text("utf-8")
        return table.set_index(["metric", "setting", "policy"]).sort_index()

    return run


def test_firm_energy(reproduce):
    ratios = reproduce("firm-energy").loc["mean_revenue_ratio"]
    assert ratios["paper"]["long-residence", "sdp"] == 0.78
    for setting in ("nominal", "spill-penalty", "long-residence"):
        assert ratios["ours"][setting].idxmax() == "oracle"
    assert ratios["ours"]["long-residence", "sdp"] > ratios["ours"]["nominal", "sdp"]

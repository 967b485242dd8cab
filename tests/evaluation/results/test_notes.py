"""On a record, the worst drought is scored, and the report opens with what is not."""

import numpy as np
import pandas as pd
import pytest
from rivers import one_lake

import evaluation
from hydro_env import on_record

DAYS = pd.date_range("2001-01-01", "2005-12-31")
FLOWS = pd.Series(10.0, DAYS)  # 316 hm3 a year


def scored(capacity_hm3=100, flows=FLOWS, storages=None, **options):
    lake = {"capacity_hm3": capacity_hm3, "minimum_hm3": 40, "initial_hm3": 50}
    model = {"kind": "log-normal", "sites": {"q": {"mean_m3s": 10, "spread_m3s": 1}}}
    case = one_lake(
        {
            "calendar": {"start": "2001-01-01", "step": "1 month", "steps": 12},
            "reservoirs.lake": lake | {"final_value_per_hm3": 1},
            "inflows": {"model": model, "shares": {"q": {"lake": 1}}},
        }
    )
    case = on_record(case, flows, model="case", storages_hm3=storages, **options)
    return evaluation.compare(case, {"open": lambda _: np.ones(1)}, workers=1, progress=False)


def test_a_year_that_starts_below_the_minimum_is_scored_from_there():
    storages = pd.DataFrame({"lake": 60.0}, DAYS)
    storages.loc["2002-12-31"] = 5.0
    result = scored(storages=storages)
    assert result.episodes["year"].tolist() == [2002, 2003, 2004, 2005]
    assert result.history("open").loc[2003, "lake"].iloc[0] == pytest.approx(5 + 31 * 0.864)
    assert any("starts below its minimum storage in 2003" in note for note in result.notes)


def test_every_year_left_out_is_named_above_the_ranking(tmp_path, without_pictures):
    flows = FLOWS[:"2005-06-30"].drop(pd.Timestamp("2003-02-10"))
    result = scored(flows=flows, storages=pd.DataFrame({"lake": 60.0}, DAYS))
    assert result.years_left_out == {
        2001: "no storage is recorded for 2000-12-31",
        2003: "no flow is recorded on 2003-02-10",
        2005: "the record ends on 2005-06-30",
    }
    result.save(tmp_path / "run")
    above_the_ranking = (tmp_path / "run/report.html").read_text("utf-8").partition("<table")[0]
    assert all(
        f"{year} ({why})" in above_the_ranking for year, why in result.years_left_out.items()
    )


@pytest.mark.parametrize(
    ("capacity_hm3", "continuous", "suggested"),
    [(180, False, False), (220, False, True), (220, True, False)],
)
def test_a_continuous_run_is_suggested_from_half_a_years_inflow(
    capacity_hm3, continuous, suggested
):
    cautions = scored(capacity_hm3, continuous=continuous).cautions
    assert any("--continuous" in caution for caution in cautions) == suggested

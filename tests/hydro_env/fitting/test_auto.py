"""The checks of a fitted model, and the kind that they choose. Figures are worked out in pandas."""

import numpy as np
import pandas as pd
import pytest
from rivers import synthetic_record
from scipy.signal import lfilter

import evaluation
import hydro_env
from hydro_env import fit_inflows
from hydro_env.fitting import checks
from hydro_env.fitting.summaries import FittingRecord
from hydro_env.records.options import Options
from hydro_env.records.reading import load_flows


def rain_river(years=25):
    """Winter storms of heavy-tailed size, which drain within days and feed a slow aquifer."""
    dates = pd.date_range("1990-10-01", f"{1990 + years}-09-30")
    random = np.random.default_rng(1)
    chance = 0.06 * (1.05 + np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 20) / 365))
    rain = (random.random(len(dates)) < chance) * random.lognormal(3, 1, len(dates))
    flows = 1 + lfilter([0.5], [1, -0.5], rain) + lfilter([0.02], [1, -0.98], rain)
    return pd.DataFrame({"river": flows}, dates)


def water_years(flows):
    flows = flows.squeeze()
    return flows.groupby(flows.index.year + (flows.index.month >= 10))


def assert_like_the_record(model, record):
    paths = model.sample("2000-10-01", 365, 3000, seed=12345)[..., 0]
    three_days = pd.DataFrame(paths.T).rolling(3).mean().max()
    flood = water_years(record.rolling(3).mean()).max().quantile(0.95)
    assert paths.mean() == pytest.approx(record.mean().item(), rel=0.03)
    assert np.median(paths.max(1)) == pytest.approx(water_years(record).max().median(), rel=0.15)
    assert three_days.quantile(0.95) == pytest.approx(flood, rel=0.15)
    assert paths.mean(1).std() == pytest.approx(water_years(record).mean().std(), rel=0.15)


@pytest.mark.slow
def test_the_default_gives_a_rain_river_the_floods_that_score_arma_lacks():
    record = rain_river()
    assert "median yearly peak is 0." in str(fit_inflows(record, "score-arma").failed_checks)
    model = fit_inflows(record)
    assert model.kind == "storm-ar" and model.failed_checks == ()
    assert_like_the_record(model, record)


def test_folsom_v1_has_the_floods_of_its_record(data):
    options = Options(unit="taf/day", column="inflow")
    record = load_flows(data / "folsom/folsom_daily_1904_2016.csv", options)
    assert_like_the_record(hydro_env.load_case("folsom-v1").inflows.model, record)


def test_a_comparison_on_folsom_says_that_its_floods_are_too_small():
    def cautions(name):
        case = hydro_env.load_case(name, {"calendar.steps": 3})
        assert "failed_checks" not in case.to_dict()["inflows"]["model"]
        return evaluation.compare(case, ["random"], 2, workers=1, progress=False).cautions

    assert "median yearly peak is 0.60 times the record's" in cautions("folsom-v0")[0]
    assert cautions("folsom-v1") == []


def test_droughts_of_several_years_are_kept():
    months = synthetic_record(80).resample("MS").mean()
    wetness = lfilter([0.05], [1, -0.98], np.random.default_rng(0).standard_normal(len(months)))
    model = fit_inflows(months.mul(np.exp(wetness), axis=0), "auto")
    years = model.sample("2001-01-01", 24, 2000).reshape(2000, 2, 12).mean(2)
    assert model.failed_checks == () and np.corrcoef(years.T)[0, 1] > 0.6


def test_the_records_figures_are_those_of_its_water_years():
    frame = rain_river(12)
    frame.loc["1993-12":"1994-03"] = np.nan
    record = FittingRecord.of(frame, None)
    years = checks.recorded_years(record.flows[:, 0], record.timeline, 0)
    found = {check.figure: check.record for check in checks.year_checks("", years, years)}
    means = water_years(frame).mean().mask(lambda mean: mean.index == 1994)
    assert found[checks.PEAK] == water_years(frame).max().drop(1994).median()
    assert found[checks.SPREAD] == pytest.approx(means.std(), rel=0.01)
    assert found[checks.DROUGHT] == pytest.approx(means.rolling(3).mean().min(), rel=0.01)


def test_the_checks_fail_a_wrong_model():
    months = synthetic_record(40).resample("MS").mean()
    record, model = FittingRecord.of(months, None), fit_inflows(months, "periodic-log-ar")
    assert model.failed_checks == ()
    found = checks.Trial(model.variant(scale=4), record).checks
    assert len(found) == 6 and not any(check.passed for check in found)


def test_a_short_record_is_said_to_be_unchecked():
    (sentence,) = fit_inflows(synthetic_record(3), "auto", step="1 month").failed_checks
    assert "fewer than 5 whole years" in sentence


def test_the_default_takes_what_can_be_fitted():
    months = synthetic_record(2).resample("MS").mean()  # too few for any regression
    assert fit_inflows(months).kind == "log-normal"
    assert fit_inflows(synthetic_record(4), step="1 week", order=(1,)).kind == "score-arma"


def test_the_default_has_the_floods_of_a_rain_river_week_by_week():
    weeks = rain_river().resample("7D").mean()
    model = fit_inflows(weeks)
    peaks = model.sample("2000-10-01", 52, 3000, seed=12345).max(1)
    assert not model.failed_checks
    assert np.median(peaks) == pytest.approx(water_years(weeks).max().median(), rel=0.1)


def test_the_default_has_the_floods_of_the_saint_john(data):
    flows = load_flows(data / "records/hydat_01AD002_saint_john_fort_kent.csv", Options())
    assert not fit_inflows(flows).failed_checks


def test_auto_refuses_what_no_kind_can_fit():
    with pytest.raises(ValueError, match="at least two years"):
        fit_inflows(synthetic_record(1), "auto")
    with pytest.raises(ValueError, match="auto chooses the order"):
        fit_inflows(synthetic_record(3), "auto", order=(1,))


def test_a_failed_check_follows_the_model_into_the_report(cli, tmp_path):
    months = synthetic_record(30).resample("MS").mean()
    months.mul(1 + months.index.year % 2, axis=0).to_csv("gauge.csv")  # wet and dry years
    printed = cli("fit", "gauge.csv", "--model", "log-normal", "--out", "river.toml")
    failure = "spread of yearly volumes is 0."
    assert failure in printed and "--model auto" in printed
    assert failure in cli("init", "mine.toml", "--model", "river.toml")
    options = ("--policies", "random", "--episodes", 2, "--workers", 1, "--out", "run")
    assert failure in cli("compare", "mine.toml", *options)
    assert failure in (tmp_path / "run/report.html").read_text("utf-8")

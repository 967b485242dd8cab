import numpy as np
import pandas as pd
import pytest
from rivers import make_env, play, synthetic_record

import hydro_env
from hydro_env import fit_inflows, on_record
from hydro_env.fitting import KINDS, checks
from hydro_env.fitting.dependence import fit_arma
from hydro_env.fitting.diagnosis import forecast_skill
from hydro_env.fitting.summaries import FittingRecord, by_year
from hydro_env.records.options import Options
from hydro_env.records.reading import load_flows

RECORD = synthetic_record(30)


@pytest.fixture
def brief_checks(monkeypatch):
    """Every fit ends with checks on thousands of years, which change none of its parameters."""
    monkeypatch.setattr(checks, "_MOST_YEARS", 50)


def years_of(model, flows, count):
    record = FittingRecord.of(flows, str(model.step))
    observed = by_year(record.flows[:, 0], record.timeline)
    return observed, model.sample(record.timeline.start, observed.shape[1], count)


@pytest.mark.parametrize("step", ["1 day", "1 week", "1 month"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_keeps_the_mean_and_the_season(kind, step, brief_checks):
    record = RECORD[:"2004"]
    observed, synthetic = years_of(fit_inflows(record, kind, step=step), record, 300)
    assert synthetic.mean() == pytest.approx(np.nanmean(observed), rel=0.04)
    assert np.corrcoef(synthetic.mean(0).ravel(), np.nanmean(observed, 0).ravel())[0, 1] > 0.95


def test_log_arma_recovers_known_parameters(brief_checks):
    site = fit_inflows(RECORD, "log-arma", order=(1, 0)).sites["flow_m3s"]
    assert site.ar[0].values[0] == pytest.approx(0.9, abs=0.02)
    assert np.mean(site.log_mean.values) == pytest.approx(3.5, abs=0.04)
    assert np.mean(site.log_spread.values) == pytest.approx(0.4, abs=0.03)


def test_arma_agrees_with_statsmodels_and_aic_finds_the_order():
    from statsmodels.tsa.arima.model import ARIMA
    from statsmodels.tsa.arima_process import arma_generate_sample

    noise = np.random.default_rng(0).standard_normal
    scores = arma_generate_sample([1, -1.2, 0.5], [1, 0.5], 3000, distrvs=noise)
    ours, theirs = fit_arma(scores, (2, 1)), ARIMA(scores, order=(2, 0, 1), trend="n").fit()
    assert [*ours["ar"], *ours["ma"], ours["noise"] ** 2] == pytest.approx(theirs.params, abs=0.01)
    chosen = fit_arma(scores, None)
    assert len(chosen["ar"]) >= 2 and chosen["noise"] == pytest.approx(ours["noise"], rel=0.005)


@pytest.mark.parametrize("kind", ["log-arma", "score-arma"])
def test_a_river_that_runs_dry_and_has_gaps(kind, brief_checks):
    record = (RECORD - 15).clip(lower=0).mask(np.arange(len(RECORD))[:, None] % 400 < 30)
    _, synthetic = years_of(fit_inflows(record, kind), record, 300)
    assert np.isfinite(synthetic).all() and synthetic.min() == 0
    assert synthetic.mean() == pytest.approx(record.mean().item(), rel=0.2)


def test_a_short_record_is_refused():
    with pytest.raises(ValueError, match="at least two years"):
        fit_inflows(RECORD[:400])


def test_a_record_is_replayed_on_its_own_dates(brief_checks):
    case = on_record(
        "folsom-v0",
        RECORD,
        fit_years=range(1990, 2000),
        score_years=[2002, 2003],
        model="score-arma",
        continuous=False,
    )
    for seed, year in enumerate([2002, 2003]):
        flows = [info["inflow_m3s"][0] for info in play(case, lambda _: np.zeros(1), seed)[2]]
        np.testing.assert_allclose(flows, RECORD[f"{year}-10-01" :]["flow_m3s"][:365])
        assert make_env(case).reset(seed=seed)[1]["start"].startswith(f"{year}-10-01")


@pytest.mark.parametrize("model", ["log-arma", "years"])
def test_scored_years_leave_no_trace_in_the_model(model, brief_checks):
    changed = RECORD.copy()
    changed["2000-04-01":"2000-06-30"] *= 9
    first, second = (
        on_record("gatineau", r, score_years=[2000], model=model) for r in (RECORD, changed)
    )
    assert first.without_source() == second.without_source() and first != second


def test_a_year_cannot_be_both_fitted_and_scored():
    with pytest.raises(ValueError, match="1995 cannot be both"):
        on_record("gatineau", RECORD, fit_years=range(1990, 1996), score_years=[1995, 1996])


@pytest.mark.parametrize(
    ("file", "first", "split", "last"),
    [
        ("hydat_02KG001_coulonge.csv", 1936, 1964, 1992),
        ("hydat_01AD002_saint_john_fort_kent.csv", 1927, 1970, 2014),
    ],
)
def test_score_arma_holds_on_real_rivers(data, file, first, split, last):
    flows = load_flows(data / "records" / file, Options())
    earlier, later = flows[str(first) : str(split)], flows[str(split + 1) : str(last)]
    model = fit_inflows(earlier, "score-arma")
    scores = forecast_skill(model, earlier, later)
    assert (
        scores["crps_model"] < scores[["crps_climatology", "crps_persistence"]].min(axis=1)
    ).all()
    assert scores["coverage_90"].between(0.85, 0.95).all()
    found = checks.Trial(model, FittingRecord.of(earlier, None)).checks
    ratios = {check.figure: check.model / check.record for check in found}
    assert ratios[checks.MEAN] == pytest.approx(1, abs=0.05)
    assert ratios[checks.PEAK] == pytest.approx(1, abs=0.15)
    assert ratios[checks.WORST] < 2


def test_the_saguenay_gauges_stay_correlated(data, brief_checks):
    flows = load_flows(data / "records/saguenay_7_gauges_1980_2020.csv", Options(unit="m3/s"))
    model = fit_inflows(flows, "score-arma")
    synthetic = model.sample("2001-01-01", 365, 300).reshape(-1, 7)
    np.testing.assert_allclose(np.corrcoef(synthetic.T), flows.corr(), atol=0.1)


def test_the_built_in_model_is_the_one_that_its_record_gives(data, brief_checks):
    flows = load_flows(data / "records/hydat_02KG001_coulonge.csv", Options())["1936":"1992"]
    models = (
        fit_inflows(flows * 23_820 / 5_170, "score-arma"),
        hydro_env.load_case("gatineau").inflows.model,
    )
    fresh, stored = (pd.Series(m.sample("2001-01-01", 365).ravel()) for m in models)
    np.testing.assert_allclose(fresh, stored, rtol=1e-3)

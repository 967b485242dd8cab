"""`fit_forecast` and replayed forecasts, on an AR(1) river whose forecasts have a known skill."""

import gymnasium
import numpy as np
import pandas as pd
import pytest

import evaluation
from hydro_env import Codec, fit_forecast, load_case, on_record, read_forecasts
from hydro_env.fitting.forecasts import issues_on

KNOWN, AR, DAY = np.array([0.8, 0.5, 0.2]), 0.7, pd.Timedelta(days=1)
DAYS = pd.date_range("2001", "2008-12-31")
OPEN = ["issued", "lead as written"]  # as if nothing told what lead 1 is
MODEL = {"kind": "arma", "sites": {"in": {"mean_m3s": 100, "spread_m3s": 10, "ar": [AR]}}}
CASE = {
    "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 20},
    "market": {"price_per_mwh": 10},
    "reservoirs": {"lake": {"capacity_hm3": 30, "initial_hm3": 20}},
    "outlets": {"out": {"from": "lake", "turbine": {"flow_m3s": 150, "power_mw": 100}}},
    "inflows": {"shares": {"in": {"lake": 1}}, "model": MODEL},
}


def river(known=KNOWN, bias=5.0, narrow=0.3):
    """Flows; biased and narrow ensembles, issued the day before; and the true expected flows."""
    random, count = np.random.default_rng(0), len(DAYS)
    parts = np.sqrt(-np.diff(np.r_[1, known, 0])) * random.standard_normal((count + 3, 4))
    told = parts[:, ::-1].cumsum(1)[:, ::-1]  # a day's shock, and its part known at each lead
    scores = np.zeros(count + 1)
    for day in range(count):
        scores[day + 1] = AR * scores[day] + told[day, 0]
    mean, members, rows, means = scores[1:], scores[1:, None], {}, []
    for lead in range(3):
        revealed = told[1 + lead :][:count, lead + 1]
        noise = narrow * random.standard_normal((count, 5))
        mean = AR * mean + revealed
        members = AR * members + revealed[:, None] + np.hstack([noise, -noise])
        rows[lead + 1] = pd.DataFrame(100 + bias + 10 * members, DAYS).add_prefix("e")
        means.append(100 + 10 * mean)
    table = pd.concat(rows, names=["lead_day", "issued"]).reset_index()
    table = table[(table["issued"].dt.day_of_year + 5) % 365 < 120]  # winters alone
    flows = pd.Series(100 + 10 * scores[1:], DAYS)
    return (
        flows,
        read_forecasts(table, "m3/s", lead_one="next"),
        pd.DataFrame(np.transpose(means), DAYS + DAY),
    )


@pytest.fixture(scope="module")
def real():
    return river()


def issued(forecasts):
    return forecasts.index.get_level_values("issued")


def seen(case, seed=0, steps=20):
    """The observations of a replayed year."""
    env = gymnasium.make("hydro_env/River-v0", case=case)
    first = env.reset(seed=seed)[0]
    return np.array([first, *(env.step(np.zeros(1, np.float32))[0] for _ in range(steps - 1))])


def test_the_fit_finds_the_skill_the_bias_and_the_narrowness(real, tmp_path):
    flows, forecasts, _ = real
    fitted = fit_forecast(forecasts.rename_axis(OPEN), flows, load_case(CASE).inflows.model)
    assert fitted.calibration.known == pytest.approx(KNOWN, abs=0.06)
    assert fitted.known == pytest.approx(KNOWN, abs=0.1)
    scores = fitted.calibration.by_lead
    assert scores["bias_m3s"] == pytest.approx([5] * 3, abs=1)
    assert scores["synthetic_correlation"] == pytest.approx(scores["correlation"], abs=0.02)
    assert max(scores["within_90"]) < 0.6
    fitted.save(tmp_path / "skill.toml")
    case = load_case(CASE, {"inflows.forecast": str(tmp_path / "skill.toml")})
    assert case.inflows.forecast == fitted


@pytest.mark.slow
def test_forecasts_without_skill_know_nothing_and_cannot_prove_their_dates():
    flows, forecasts, _ = river(known=np.zeros(3))
    model = load_case(CASE).inflows.model
    with pytest.raises(ValueError, match="--lead-one"):
        fit_forecast(forecasts.rename_axis(OPEN), flows, model)
    assert fit_forecast(forecasts, flows, model).known == (0,)


@pytest.mark.slow
def test_the_commands_inspect_and_fit_forecasts(real, cli):
    flows, forecasts, _ = real
    load_case(CASE).save("river.toml")
    flows.rename("flow").to_csv("gauge.csv")
    forecasts["2007":].to_csv("past.csv")
    assert "241 forecasts of 10 members" in cli("inspect", "past.csv", "--unit", "m3/s")
    assert "--forecasts FILE" in cli("fit", "past.csv", status=2)
    cli(
        "fit",
        "gauge.csv",
        "--unit=m3/s",
        "--forecasts=past.csv",
        "--case=river.toml",
        "--out=f.toml",
    )
    skill = load_case(CASE, {"inflows.forecast": "f.toml"}).inflows.forecast
    assert skill.known == pytest.approx(KNOWN, abs=0.2)


def test_forecasts_in_another_unit_are_refused(real):
    flows, forecasts, _ = real
    with pytest.raises(ValueError, match="times the flows"):
        fit_forecast(35 * forecasts, flows, load_case(CASE).inflows.model)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_replay_shows_the_true_expected_flows(real, continuous):
    flows, forecasts, expected = real
    case = load_case(CASE, {"calendar.steps": 365 if continuous else 20})
    case = on_record(case, flows, forecasts=forecasts, model="case", continuous=continuous)
    assert [year.start.year for year in case.inflows.source.years] == [2005, 2006, 2007, 2008]
    case, first = load_case(case.to_dict()), 365 * continuous
    observations = seen(case, 1 - continuous, first + 18)[first:]
    shown = [Codec(case).decode(own).forecast_m3s["in"] for own in observations]
    assert np.abs(shown - expected["2006":][:18].to_numpy()).mean() < 1  # the flows spread by 14


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
def test_nothing_of_a_later_day_is_seen(real, timing):
    flows, forecasts, _ = real
    today, case = pd.Timestamp("2008-01-11"), load_case(CASE, {"calendar.timing": timing})
    unseen = today + DAY * int(timing == "inflow-first")
    changed = (
        flows + 30 * (unseen <= DAYS),
        forecasts.add(20 * (issued(forecasts) >= today), axis=0),
    )
    one, other = (
        seen(on_record(case, own[0], forecasts=own[1], model="case", score_years=[2008]))
        for own in ((flows, forecasts), changed)
    )
    assert (one[:11] == other[:11]).all() and (one[11] != other[11]).any()


def test_the_last_issue_serves_until_it_runs_out_and_the_report_counts_the_days(real):
    flows, forecasts, _ = real
    is_kept = (issued(forecasts) < "2008-01-05") | (issued(forecasts) >= "2008-01-15")
    case = on_record(CASE, flows, forecasts=forecasts[is_kept], model="case", score_years=[2008])
    process, spreads = case.process(), []
    for step, observation in enumerate(seen(case)):
        state = Codec(case).decode(observation).inflow_state
        spreads.append(process.forecast(np.array(state), step, 1).covariance.item() ** 0.5)
    shares = np.r_[[KNOWN[0]] * 5, KNOWN[1:], [0] * 8, [KNOWN[0]] * 5]
    np.testing.assert_allclose(spreads, 10 * np.sqrt(1 - shares), atol=0.5)
    notes = " ".join(evaluation.compare(case, ["constant"], workers=1).notes)
    assert "Of 20 days, 10 had no new one: on 2 of those" in notes
    with pytest.raises(ValueError, match="skill cannot be set"):
        case.replace({"inflows.forecast.known": [1, 1, 1]})


def test_without_real_forecasts_a_record_gets_synthetic_ones(real):
    flows, _, _ = real
    case = load_case(CASE, {"inflows.forecast.known": [1, 1]})
    case = on_record(case, flows, model="case", score_years=[2008])
    shown = [Codec(case).decode(own).forecast_m3s["in"][1] for own in seen(case, steps=10)]
    np.testing.assert_allclose(shown, flows["2008-01-02":"2008-01-11"], rtol=1e-4)


def test_weekly_steps_take_the_latest_issue_that_covers_a_week():
    calendar = load_case(CASE, {"calendar.step": "1 week", "calendar.steps": 3}).calendar.timeline
    rows = [(day, k, 100 * day.day + k) for day in DAYS[[0, 3, 8]] for k in range(1, 15)]
    table = pd.DataFrame(rows, columns=["issued", "lead_day", "flow"])
    issues = issues_on([read_forecasts(table, "m3/s", lead_one="next")], calendar)
    assert {step: own.ravel().tolist() for step, own in issues.items()} == {
        1: [pytest.approx(407)],
        2: [pytest.approx(909)],
    }


@pytest.mark.slow
def test_each_site_has_its_own_forecasts(real):
    flows, forecasts, expected = real
    sites = {"a": MODEL["sites"]["in"], "b": MODEL["sites"]["in"]}
    inflows = {"shares": {site: {"lake": 1} for site in sites}, "model": MODEL | {"sites": sites}}
    case, both = CASE | {"inflows": inflows}, pd.DataFrame({"a": flows, "b": 200 - flows})
    by_site = {"b": 200 - forecasts, "a": forecasts}
    case = on_record(case, both, forecasts=by_site, model="case", score_years=[2008])
    shown = Codec(case).decode(seen(case, steps=1)[0]).forecast_m3s
    right = expected.loc["2008-01-01"].to_numpy()
    np.testing.assert_allclose([shown["a"], shown["b"]], [right, 200 - right], atol=2)
    with pytest.raises(ValueError, match="needed by site"):
        on_record(case, both, forecasts=forecasts, model="case")


def test_years_without_forecasts_are_named(real):
    flows, forecasts, _ = real
    with pytest.raises(ValueError, match=r"outside the scored years, only 0.*issued in 2008"):
        on_record(CASE, flows, forecasts=forecasts["2008":], model="case")
    with pytest.raises(ValueError, match=r"no forecast covers.*2001-2003"):
        on_record(CASE, flows, forecasts=forecasts[:"2003"], model="case", score_years=[2008])

"""A continuous record is one long episode, scored by year."""

import gymnasium
import numpy as np
import pandas as pd
import pytest

import evaluation
import policies
from hydro_env import Case, Codec, load_case, on_record

DAYS = pd.date_range("1990-01-01", "2001-12-31")
_random = np.random.default_rng(3)
_season = 1 + 0.7 * np.sin(2 * np.pi * DAYS.day_of_year.to_numpy() / 365)
_wetness = np.exp(0.3 * _random.standard_normal(12))[DAYS.year - 1990]
FLOWS = pd.Series(30 * _season * _wetness * _random.uniform(0.8, 1.2, len(DAYS)), DAYS, name="q")
CALENDARS = {"1 month": 12, "1 week": 52, "1 day": 365}
YEARS = [1995, 1996, 1997]


def river(step="1 month", **changes):
    """Two lakes with a travel time between them. The upper one holds two years of inflow."""
    tables = {
        "calendar": {"start": "2001-01-01", "step": step, "steps": CALENDARS[step]},
        "market": {"price_per_mwh": {"monthly": [60, 55, 40, 30, 25, 30, 45, 50, 40, 45, 55, 65]}},
        "reservoirs": {
            "upper": {"capacity_hm3": 2000, "minimum_hm3": 100, "initial_hm3": 900},
            "lower": {"capacity_hm3": 200, "initial_hm3": 100, "final_value_per_hm3": 3000},
        },
        "outlets": {
            "top": {"from": "upper", "to": "lower", "travel_fractions": [0.6, 0.4]},
            "bottom": {"from": "lower", "turbine": {"flow_m3s": 70, "power_mw": 20}},
        },
        "inflows": {
            "shares": {"q": {"upper": 1}},
            "model": {"kind": "log-normal", "sites": {"q": {"mean_m3s": 30, "spread_m3s": 9}}},
        },
    }
    tables["outlets"]["top"]["turbine"] = {"flow_m3s": 60, "power_mw": 50}
    tables["reservoirs"]["upper"]["final_value_per_hm3"] = 14_000
    return load_case(tables, changes)


def run_of(case, years=YEARS, flows=FLOWS, model="case", **options):
    return on_record(case, flows, score_years=years, model=model, continuous=True, **options)


def steady(case):
    action = Codec(case).to_action([28, 27])
    return lambda observation: action


def compare(case, named, **options):
    return evaluation.compare(case, named, workers=1, progress=False, **options)


def one_long_episode(case, steps):
    """The same river with a long calendar and known inflows, built without a record."""
    step = case.calendar.step
    edges = step.after(pd.Timestamp("1995-01-01").to_pydatetime(), np.arange(steps + 1))
    means = FLOWS.groupby(pd.cut(DAYS, pd.DatetimeIndex(edges), right=False), observed=True).mean()
    known = {"kind": "outcomes", "sites": {"q": [[flow] for flow in means]}}
    changes = {"calendar.start": "1995-01-01", "calendar.steps": steps, "inflows.model": known}
    return case.replace(changes)


@pytest.mark.parametrize(("step", "steps"), [("1 month", 36), ("1 day", 1096)])
def test_the_years_add_up_to_one_long_episode(step, steps):
    case, long = river(step), one_long_episode(river(step), steps)
    by_year = compare(run_of(case), {"steady": steady(case), "oracle": "oracle"})
    at_once = compare(long, {"steady": steady(long), "oracle": "oracle"}, episodes=1)
    totals = by_year.episodes.groupby("policy")[["score", "score_with_storage", "bound"]].sum()
    for row in at_once.episodes.itertuples():
        assert totals.loc[row.policy, "score"] == pytest.approx(row.score, rel=1e-6)
        assert totals.loc[row.policy, "score_with_storage"] == pytest.approx(row.score, rel=1e-6)
    assert totals.loc["oracle", "bound"] == pytest.approx(at_once.episodes["bound"].max())
    storages = by_year.history("steady").to_numpy()
    np.testing.assert_allclose(storages, at_once.paths["steady"]["storage_hm3"][0], atol=1e-3)
    rows = by_year.episodes.query("policy == 'steady'")
    assert (rows["score_final_value"] > 0).tolist() == [False, False, True]
    assert rows["initial_hm3:upper"].tolist() == [900, *rows["final_hm3:upper"][:2]]
    assert by_year.paths["steady"]["storage_hm3"].shape == (3, CALENDARS[step], 2)


def test_weeks_skip_no_water_and_stay_in_their_season():
    case = run_of(river("1 week"), range(1991, 2001))
    result = compare(case, {"steady": steady(case)})
    ends = result.history("steady").index.get_level_values("end")
    assert set(np.diff(ends)) == {np.timedelta64(7, "D")}
    assert set(result.episodes["steps"]) == {52, 53}
    played = FLOWS["1991-01-01" : ends[-1] - pd.Timedelta(days=1)]
    assert result.episodes["inflow_hm3"].sum() == pytest.approx(played.sum() * 0.0864)
    for year in case.inflows.source.years:
        assert abs(((year.first_step or year.start) - year.start).days) <= 3


def test_the_environment_plays_the_whole_run_and_carries_the_inflow_state():
    case = run_of(river(), model="log-arma")
    env, act = gymnasium.make("hydro_env/River-v0", case=case), steady(case)
    observation, rewards, seen, ended = env.reset(seed=5)[0], [], [], False
    while not ended:
        seen.append(env.unwrapped.codec.decode(observation))
        observation, reward, ended, _, _ = env.step(act(observation))
        rewards.append(reward)
    assert [own.step for own in seen] == [*range(12)] * 3
    scores = compare(case, {"steady": act}).episodes["score"]
    np.testing.assert_allclose(np.reshape(rewards, (3, 12)).sum(1), scores)
    assert seen[12].in_transit_hm3["top"][0] == pytest.approx(0.4 * 28 * 31 * 0.0864, rel=1e-5)

    process = case.inflows.model.process("1994-08-01", 41)
    months = FLOWS["1994-07":"1997-12"].resample("MS").mean().to_numpy()[:, None, None]
    unbroken = process.filter(months, -1)[5:-1, :, 0]
    assert unbroken.shape[1] > 0
    np.testing.assert_allclose([own.inflow_state for own in seen], unbroken, atol=1e-5)
    with pytest.raises(ValueError, match=r"evaluation\.compare"):
        env.reset()
        env.unwrapped.reveal_future()


def test_no_policy_beats_the_oracle_though_the_case_discounts_and_lists_its_prices():
    prices = [70.0] * 3 + [20.0] * 9
    case = run_of(river(**{"market.discount": 0.9, "market.price_per_mwh": prices}))
    named = {"mpc": policies.MPC(window=12), "sop": policies.SOP(tune=False), "oracle": "oracle"}
    result = compare(case, named)
    assert (result.summary["gap_to_oracle"] > -1).all() and (
        result.summary["gap_to_bound"] > -1
    ).all()
    energy = result.history("mpc", "energy_mwh").sum(axis=1).to_numpy().reshape(3, 12)
    revenue = result.episodes.query("policy == 'mpc'")["score_revenue"]
    np.testing.assert_allclose(energy @ prices, revenue)
    assert any("scored without it" in note for note in result.notes)


def test_a_longer_calendar_makes_a_planner_save_water_that_has_no_final_value():
    def year_ends(steps):
        unvalued = {"reservoirs.upper.final_value_per_hm3": 0, "calendar.steps": steps}
        power = {"outlets.top.turbine": {"flow_m3s": [25, 60], "power_mw": [40, 50]}}
        case = run_of(river(**unvalued, **power))
        result = compare(case, {"mpc": policies.MPC(window=steps)})
        return result.episodes["final_hm3:upper"], " ".join(result.cautions)

    (short, warned), (long, calm) = year_ends(12), year_ends(36)
    assert short.iloc[0] == pytest.approx(100, abs=1) and long.iloc[0] > 400
    assert "no final value to the water in upper" in warned and not calm


def test_a_gap_is_named_and_the_run_goes_on_without_its_year():
    holed = FLOWS.drop(pd.date_range("1996-05-03", "1996-05-20"))
    case = run_of(river(), range(1995, 2001), holed)
    result = compare(case, {"steady": steady(case)})
    assert result.years_left_out == {1996: "no flow is recorded from 1996-05-03 to 1996-05-20"}
    assert "The run skips 1996" in result.cautions[0]
    rows = result.episodes.set_index("year")
    assert rows.loc[1997, "initial_hm3:upper"] == rows.loc[1995, "final_hm3:upper"]
    volumes = FLOWS.groupby(DAYS.year).sum()[rows.index] * 0.0864
    np.testing.assert_allclose(rows["inflow_hm3"], volumes)


def test_fewer_episodes_end_the_run_sooner():
    named = {"steady": steady(river())}
    cut, short = (
        compare(run_of(river()), named, episodes=2),
        compare(run_of(river(), YEARS[:2]), named),
    )
    np.testing.assert_allclose(cut.episodes["score"], short.episodes["score"])
    assert cut.years_left_out == {1997: "only 2 of the 3 years were asked for"}


def test_a_failure_ends_the_run_and_gives_its_date():
    case, calls = run_of(river()), iter(range(14, -1, -1))
    result = compare(case, {"steady": steady(case), "brittle": lambda _: [1 / next(calls)] * 2})
    (failure,) = result.failures.itertuples()
    assert (failure.seed, failure.step) == (1, 14) and "on 1996-03-01" in failure.cause
    assert result.episodes.query("policy == 'brittle'")["score"].isna().tolist() == [0, 1, 1]
    assert result.ranked.summary["policy"].tolist() == ["steady"]


def test_recorded_releases_give_back_the_recorded_storages():
    releases = pd.DataFrame({"top": 29.0, "bottom": 29.0}, DAYS)
    stored = 900 + ((FLOWS - 29)["1994-12-31":] * 0.0864).cumsum().to_frame("upper")
    case = run_of(river("1 week"), storages_hm3=stored)
    result = compare(case, {"operators": policies.Recorded(releases)})
    result.check_storages("operators", stored)
    assert result.replay.errors(case).loc["upper", "rms_hm3"] < 1e-3
    result.check_storages("operators", stored + 7)
    assert result.replay.errors(case).loc["upper", "rms_hm3"] == pytest.approx(7, abs=1e-3)


def test_the_case_survives_saving_and_an_ordinary_record_gains_no_key(tmp_path):
    case = run_of(river("1 week"))
    case.save(tmp_path / "case.toml")
    assert load_case(tmp_path / "case.toml") == case == Case(**case.to_dict())
    ordinary = on_record(
        river(), FLOWS, score_years=YEARS, model="case", continuous=False
    ).to_dict()
    source = ordinary["inflows"]["source"]
    assert not {"continuous", "left_out"} & set(source)
    assert set(source["years"][0]) == {"start", "lead", "initial_hm3", "flows_m3s"}
    with pytest.raises(ValueError, match="give continuous=True to on_record"):
        load_case(ordinary, {"inflows.source.continuous": True})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"calendar.steps": 6}, "set calendar.steps to 12 or more"),
        ({"calendar.step": "5 months"}, "steps that fit into a year"),
    ],
)
def test_a_calendar_that_does_not_cover_the_year_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        run_of(river(**changes))

"""A series from a dated file moves with the calendar."""

import datetime as dt
import shutil
from pathlib import Path

import gymnasium
import numpy as np
import pandas as pd
import pytest
from rivers import quick

import evaluation
import policies
from hydro_env import Codec, load_case, on_record

FOLDER = Path(__file__).parents[1] / "records/files/dated-prices"
PRICE = "market.price_per_mwh"
JUNE = {"calendar.start": "2001-06-10"}
PLAN = ["--date", "2001-06-10", "--storage", "upper=120", "--flow", "plant=30", "--workers", 1]
PLAN += ["--inflows", FOLDER / "gauge.csv", "--scenarios", 2, "--steps", 1, "--out", "plan"]


@pytest.fixture
def case():
    return load_case(FOLDER / "c.toml")


def prices_of(case):
    return set(case.market.price_per_mwh.values)


def test_prices_move_with_the_start_even_when_the_file_is_gone(tmp_path):
    shutil.copytree(FOLDER, tmp_path / "own")
    case = load_case(tmp_path / "own/c.toml")
    case.save(tmp_path / "saved.toml")
    shutil.rmtree(tmp_path / "own")
    for copy in (case, load_case(tmp_path / "saved.toml"), load_case(case.to_dict())):
        assert copy == case
        assert (prices_of(copy), prices_of(copy.replace(JUNE))) == ({10.5}, {200.5})
    assert prices_of(load_case(tmp_path / "saved.toml", {"calendar.steps": 100})) == {10.5, 200.5}


def test_dates_that_the_file_lacks_are_named(case):
    with pytest.raises(ValueError, match=r"prices\.csv: no value covers the step from 2001-08-01"):
        case.replace({"calendar.start": "2001-07-10"})


def test_a_series_that_the_user_changes_has_no_dates(case):
    tables = case.to_dict()
    tables["market"]["price_per_mwh"][0] = 7.0
    assert prices_of(load_case(tables, JUNE)) == {7.0, 10.5}
    assert prices_of(case.replace({PRICE: [10.5] * 30, **JUNE})) == {10.5}


def test_an_episode_with_another_start_is_paid_its_own_prices(case):
    def revenue(river, options):
        env = gymnasium.make("hydro_env/River-v0", case=river)
        env.reset(seed=0, options=options)
        return env.step(np.ones(1, np.float32))[1]

    assert revenue(case, {"start": "2001-06-10"}) == revenue(case.replace(JUNE), None)
    assert revenue(case, {"start": "2001-06-10"}) > 10 * revenue(case, None)


def test_a_policy_that_knows_only_the_list_fits_its_case_but_plans_no_other_dates(case, cli):
    listed = load_case(case.to_dict(dated=False))
    assert listed.to_dict() == case.scored_tables()
    quick("mpc").fit(listed).save("listed.npz")
    policies.load("listed.npz", case)
    assert "save it again" in cli(
        "plan", FOLDER / "c.toml", "--policy", "listed.npz", *PLAN, status=2
    )


@pytest.mark.parametrize("policy", ["mpc", "saved.npz"])
def test_a_plan_for_june_uses_june_s_prices(case, cli, policy):
    if policy == "saved.npz":
        quick("mpc").fit(case).save(policy)
    cli("plan", FOLDER / "c.toml", "--policy", policy, *PLAN)
    (table,) = Path("plan").rglob("releases.csv")
    assert pd.read_csv(table)["release_m3s"].item() == pytest.approx(60)


@pytest.fixture
def years(tmp_path):
    """The case with prices for 2001 to 2010, of which only 2009's pay for the water; and flows."""
    days = pd.date_range("1995", "2010-12-31", name="date")
    price = pd.Series(np.where(days.year == 2009, 200.5, days.year - 2000.5), days, name="price")
    price["2001":].to_csv(tmp_path / "years.csv")
    flows = pd.Series(np.random.default_rng(0).gamma(20, 1, len(days)), days)
    changes = {PRICE: {"file": str(tmp_path / "years.csv")}, "calendar.steps": 5}
    return load_case(FOLDER / "c.toml", changes), flows


def test_a_replayed_year_has_its_own_prices_and_a_planner_knows_them(years):
    case = on_record(*years, score_years=[2005, 2009], model="years")  # alike in the leap cycle
    env, codec, dates = gymnasium.make("hydro_env/River-v0", case=case), Codec(case), set()
    for seed in range(2):
        dates.add(codec.decode(env.reset(seed=seed)[0]).date)
    assert dates == {dt.datetime(2005, 4, 1), dt.datetime(2009, 4, 1)}
    scores = evaluation.compare(case, ["mpc", "oracle"], 2, 0, workers=1).episodes
    by_policy = {name: sorted(own["score"]) for name, own in scores.groupby("policy")}
    assert by_policy["oracle"][1] - by_policy["oracle"][0] > 800_000
    assert by_policy["mpc"] == pytest.approx(by_policy["oracle"], rel=0.01)


def test_years_that_the_file_lacks_take_the_case_s_own_only_if_asked(years, tmp_path):
    case, flows = years
    with pytest.raises(ValueError, match=r"cover 1 of the 2 replayed.*of 2001.*same_every_year"):
        on_record(case, flows, score_years=[1999, 2009], model="years")
    price = {"file": str(tmp_path / "years.csv"), "same_every_year": True}
    case = on_record(
        load_case(case.to_dict(), {PRICE: price}), flows, score_years=[1999, 2009], model="years"
    )
    moved = Codec(case.replace({"name": "again"})).timeline
    moved = type(moved)(dt.datetime(2009, 4, 1), moved.step, moved.steps)
    assert set(case.market.price_per_mwh.on(moved)) == {0.5}

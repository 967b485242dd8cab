"""The methods, where steps have blocks of hours."""

import numpy as np
import pytest
from block_rivers import BEST_OF_THREE_DAYS, PUMPED, THREE_DAYS, from_a_file, peaking
from river_extras import BLOCKS, EXTRAS, UNITS
from rivers import near, play, quick, random_grid, random_river

import evaluation
import hydro_env
import policies
from hydro_env.simulator.launcher import Launcher
from policies.networks.slopes import slopes_of_step


@pytest.mark.parametrize(
    "name",
    ["oracle", "mpc", "sddp", "tree", "adr", "chance", pytest.param("sdp", marks=pytest.mark.slow)],
)
def test_it_earns_the_known_optimum(name):
    case = hydro_env.load_case(THREE_DAYS)
    assert play(case, policies.make(name).fit(case))[0] == near(BEST_OF_THREE_DAYS)


@pytest.mark.parametrize("name", ["constant", "random", "sop", "mpc"])
def test_pumped_storage_earns_under_any_policy(name):
    case = peaking(PUMPED | {"calendar.steps": 4})
    assert play(case, quick(name).fit(case))[0] > 0.9 * 4 * 420_000


def test_weekly_steps_earn_about_what_hourly_ones_do_on_uneven_days(tmp_path):
    hours, noise = np.arange(1344), np.random.default_rng(0).normal(0, 4, 1344)
    prices = 50 - 20 * np.cos(hours * np.pi / 12) - 15 * (hours % 168 >= 120) + noise
    weekly = peaking(PUMPED | from_a_file(tmp_path, prices) | {"calendar.steps": 8})
    hourly = weekly.replace({"calendar.step": "1 hour", "calendar.steps": 1344})
    scores = [play(case, policies.Oracle().fit(case))[0] for case in (weekly, hourly)]
    assert scores[0] == pytest.approx(scores[1], rel=0.05)


@pytest.mark.parametrize(("make", "seed"), [(random_river, 5), (random_grid, 2)])
def test_with_variable_head_the_bound_holds_and_the_plan_beats_others(make, seed):
    case = make(seed, variable_head=True, steps=3, extras=[BLOCKS])
    oracle, others = policies.Oracle().fit(case), (quick(x).fit(case) for x in ("constant", "sop"))
    assert (
        max(play(case, x, seed)[0] for x in others) <= play(case, oracle, seed)[0] <= oracle.bound
    )


def test_machines_with_units_run_evenly_beside_those_that_shift():
    case = random_river(2, steps=3, extras=[*EXTRAS, UNITS, BLOCKS])
    oracle = policies.Oracle().fit(case)
    assert case.machines and play(case, oracle)[0] == near(oracle.bound)


def test_the_derivative_is_the_price_of_the_last_block_that_runs():
    episodes = Launcher(peaking({"reservoirs.lake.initial_hm3": 400})).launch(np.zeros(2, "u8"))[0]
    actions, no_band = np.array([[-0.5, 0.5]]), np.full((1, 2), -1.0)  # 25 and 75 m3/s
    slopes = slopes_of_step(episodes, 0, episodes.state, actions, no_band, 0 * episodes.state)[1]
    assert slopes[0] == near(50 * 168 * np.array([100, 20]))


def test_a_comparison_counts_a_shortfall_in_one_block_and_reports_the_blocks(tmp_path):
    prices = {"price_per_mwh": 50, "shortfall_price_per_mwh": 70, "surplus_price_per_mwh": 60}
    case = peaking({"market.price_per_mwh": None, "market.contract": {"firm_mw": 30, **prices}})
    result = evaluation.compare(case, ["oracle"], episodes=1, out=tmp_path, workers=1)
    assert result.episodes["shortfall_mwh"].tolist() == near([84 * 30])
    assert "oracle: generating, MW" in (tmp_path / "report.html").read_text("utf-8")

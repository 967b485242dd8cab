import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from small_rivers import SPIKES

import evaluation
import hydro_env
import policies
from evaluation.workflows.water_values import water_values_now
from hydro_env.envs.single import RiverEnv

PRICES = np.array([30.0, 50, 20, 70, 40])
DAY_HM3 = 8.64  # of 100 m3/s
CASCADE = {
    "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 5},
    "market": {"price_per_mwh": PRICES.tolist()},
    "reservoirs": {
        "high": {"capacity_hm3": 30, "initial_hm3": 15, "final_value_per_hm3": 10_000},
        "low": {"capacity_hm3": 20, "initial_hm3": 10, "final_value_per_hm3": 3000},
    },
    "outlets": {
        "upper": {"from": "high", "to": "low", "turbine": {"flow_m3s": 100, "power_mw": 100}},
        "lower": {"from": "low", "turbine": {"flow_m3s": 200, "power_mw": 100}},
    },
}
MWH_PER_HM3 = np.array([2400 / DAY_HM3, 1200 / DAY_HM3])


def best_score(prices, high, low):
    """The cascade's optimum, by each plant's releases in hm3."""
    n, so_far = len(prices), np.tri(len(prices))
    gains = np.r_[prices * MWH_PER_HM3[0] - 7000, prices * MWH_PER_HM3[1] - 3000]
    drawn = np.block([[so_far, 0 * so_far], [-so_far, so_far]])
    most = np.r_[[high] * n, [low] * n, [20 - low] * n]
    bounds = [(0, DAY_HM3)] * n + [(0, 2 * DAY_HM3)] * n
    found = linprog(-gains, np.vstack([drawn, -drawn[n:]]), most, bounds=bounds)
    return 10_000 * high + 3000 * low - found.fun


def test_they_are_the_slopes_of_the_optimum():
    sdp = policies.SDP(storage_points=26, release_points=28, coarse=True)
    table = evaluation.water_values(CASCADE, sdp, levels=3).table
    first = table[(table.date == "2001-01-01") & (table.fill == 0.5)]
    at = best_score(PRICES[1:], 15, 10)
    slopes = [100 * (best_score(PRICES[1:], *x) - at) for x in ((15.01, 10), (15, 10.01))]
    assert first.per_hm3.tolist() == pytest.approx(slopes, rel=0.03)
    high, low = first.per_hm3
    assert first.per_mwh.tolist() == pytest.approx([high / MWH_PER_HM3.sum(), low / MWH_PER_HM3[1]])
    assert first.break_even_per_mwh.iloc[0] == pytest.approx((high - low) / MWH_PER_HM3[0])
    last = table[table.date == "2001-01-05"]
    assert last.per_hm3.tolist() == pytest.approx([10_000, 3000] * 3)


def test_cuts_value_storages_that_the_policy_never_visits():
    lake = {"capacity_hm3": 40, "initial_hm3": 1, "final_value_per_hm3": 3000}
    outlet = {"from": "lake", "turbine": {"flow_m3s": 100, "power_mw": 100}}
    case = CASCADE | {"reservoirs": {"lake": lake}, "outlets": {"plant": outlet}}
    table = evaluation.water_values(case, "sddp").table
    first = table[table.date == "2001-01-01"]
    # Each day's worth of water goes to the dearest day that is left, and the rest is kept.
    ranked = np.r_[np.sort(PRICES[1:])[::-1], 3000 / MWH_PER_HM3[0]]
    assert first.per_mwh.tolist() == pytest.approx(
        ranked[(first.storage_hm3 // DAY_HM3).astype(int)]
    )


def test_todays_values_are_the_slopes_of_the_optimum():
    sddp = policies.SDDP().fit(CASCADE)
    today = water_values_now(sddp, RiverEnv(CASCADE).reset(seed=0)[0])
    at = best_score(PRICES[1:], 15, 10)
    slopes = [100 * (best_score(PRICES[1:], *x) - at) for x in ((15.01, 10), (15, 10.01))]
    assert today.per_hm3.tolist() == pytest.approx(slopes)
    assert water_values_now(policies.Constant().fit(CASCADE), None) is None


def test_water_is_dearer_in_a_dry_spell_and_in_a_low_lake():
    case = hydro_env.load_case("firm-energy", {"calendar.steps": 12})
    sdp = policies.SDP(storage_points=21, release_points=11).fit(case)
    dry, usual, wet = (
        evaluation.water_values(case, sdp, levels=5, inflow_quantile=quantile)
        .table.groupby("fill")["per_hm3"]
        .mean()
        for quantile in (0.05, None, 0.95)
    )
    assert dry.mean() > usual.mean() > wet.mean()
    assert usual[0.25] > usual[1.0]


def test_the_command_writes_the_table_and_its_picture(cli, tmp_path):
    hydro_env.load_case(CASCADE).save(tmp_path / "cascade.toml")
    assert "break even per mwh" in cli("water-values", "cascade.toml", "--levels", 3)
    assert len(pd.read_csv("water-values/water_values.csv")) == 5 * 2 * 3
    assert (tmp_path / "water-values/water_values.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "mpc"}, "come from sdp or sddp, not from mpc"),
        ({"levels": 1}, "levels must be from 2"),
        ({"inflow_quantile": 10}, "inflow_quantile must be from 0 to 1"),
        ({"price_quantile": 0.9}, "needs a case with a model of its prices"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        evaluation.water_values(CASCADE, **options)


def test_water_is_dearer_in_a_dear_spell():
    """With a day to go, a low lake's water sells at the mean of the last price, or is kept."""
    case = hydro_env.load_case(SPIKES, {"calendar.timing": "inflow-first"})
    sdp = policies.SDP().fit(case)
    for quantile, odds in ((0.1, [0.8, 0.2]), (0.9, [0.5, 0.5])):
        table = evaluation.water_values(case, sdp, price_quantile=quantile).table
        found = table[(table.date == "2001-01-04") & (table.fill == 0.2)].per_mwh.item()
        assert found == pytest.approx(np.dot(odds, [0.8 * 36, 2.5 * 36]))


@pytest.mark.slow
def test_the_price_tutorial_runs_on_a_few_weeks(cli, capsys):
    """The page itself leaves out what takes long."""
    page = (Path(__file__).parents[3] / "docs/tutorials/prices.md").read_text("utf-8")
    page = page.replace("steps = 104", "steps = 4").replace(
        "episodes=100", "episodes=8, workers=1, sampling='plain'"
    )
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if language == "toml":
            Path("cascade.toml").write_text(block, "utf-8")
        elif language == "sh":
            cli(*shlex.split(block)[1:])
        else:
            exec(block, {})
    assert "forward" in capsys.readouterr().out
    assert len(pd.read_csv("water-values/water_values.csv")) == 4 * 3 * 11

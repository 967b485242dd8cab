"""Inflows that are often negative are fitted, sampled, forecast and planned with."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rivers import one_lake, play, quick, synthetic_record

import policies
from hydro_env import fit_inflows
from hydro_env.fitting import KINDS
from policies.values.cuts.pooled import noise_of


def read(name):
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"), index_col=0, parse_dates=True)


@cache
def fitted(kind):
    return fit_inflows(read("net-inflows-often-negative"), kind)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_keeps_the_mean_and_the_negative_flows(kind):
    paths = fitted(kind).sample("2001-01-01", 12, 2000)
    assert paths.mean() == pytest.approx(9.84, rel=0.03)
    assert (paths < 0).mean() == pytest.approx(0.2, abs=0.04) and fitted(kind).can_be_negative


@pytest.mark.parametrize("kind", ["score-arma", "auto"])
def test_the_mean_is_kept_where_fewer_flows_are_negative(kind):
    paths = fit_inflows(read("net-inflows"), kind).sample("2001-01-01", 12, 2000)
    assert paths.mean() == pytest.approx(9.97, rel=0.03)


def test_american_falls_keeps_a_mean_near_zero(data):
    above, lake = (
        pd.read_csv(data / f"reservoirs/snake_{name}.csv", index_col=0, parse_dates=True) / 86_400
        for name in ("2_palisades", "3_american_falls")
    )
    local = lake["Q_in_m3d"] - above["Q_out_m3d"]
    model = fit_inflows(local, "score-arma")
    usual = model.process("2001-01-01", 365).usual_flows[1:]
    assert usual.mean() == pytest.approx(local.mean(), rel=0.03)
    assert (model.sample("2001-01-01", 365, 200) < 0).mean() == pytest.approx(0.42, abs=0.02)


def test_stray_negative_flows_are_left_out():
    stray, gap = synthetic_record(4), synthetic_record(4)
    stray.iloc[[5, 700]], gap.iloc[[5, 700]] = -3, np.nan
    model = fit_inflows(stray, "score-arma", step="1 week")
    assert model == fit_inflows(gap, "score-arma", step="1 week") and not model.can_be_negative


@pytest.mark.parametrize("kind", ["score-arma", "storm-ar", "arma"])
def test_forecasts_and_sddp_go_below_zero(kind):
    process = fitted(kind).process("2001-08-01", 3)
    state = process.filter(np.full((1, 1, 1), -8.0), 0)[-1, :, 0]
    forecast = process.forecast(state, 1, 2)
    assert forecast.floors[0] <= forecast.quantile(0.05)[0, 0] < forecast.mean[0, 0] < 0
    np.testing.assert_allclose(forecast.mean, forecast.sample(20_000).mean(0), atol=0.2)

    noise = noise_of(process, 10, 0)
    flows = [noise.steps[0].at(start)[:, 0] for start in noise.starts]
    mean = np.mean(flows, axis=0) @ noise.steps[0].odds
    assert mean == pytest.approx(process.usual_flows[1, 0], abs=0.3)
    assert noise.lowest[0, 0] <= np.min(flows) < 0


@cache
def dry_episode(kind):
    """A case, a seed with a negative inflow, and the oracle's score on it."""
    inflows = {"model": fitted(kind), "shares": {"flow_m3s": {"lake": 1}}}
    calendar = {"start": "2001-08-01", "step": "1 month", "steps": 4}
    lake = {"capacity_hm3": 500, "initial_hm3": 250, "final_value_per_hm3": 100}
    case = one_lake({"calendar": calendar, "inflows": inflows, "reservoirs.lake": lake})
    seed = int(case.inflows.model.sample("2001-08-01", 4, 10).min((1, 2)).argmin())
    return case, seed, play(case, policies.Oracle().fit(case), seed)[0]


@pytest.mark.parametrize("kind", ["score-arma", "storm-ar"])
@pytest.mark.parametrize("name", ["sdp", "sddp", "mpc", "smpc", "tree", "adr", "chance"])
def test_every_planner_runs_and_stays_under_the_oracle(name, kind):
    case, seed, best = dry_episode(kind)
    score, _, infos = play(case, quick(name).fit(case), seed)
    assert min(info["inflow_m3s"][0] for info in infos) < 0
    assert 0.8 * best <= score <= best * (1 + 1e-5)

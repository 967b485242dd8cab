"""A plan takes today's state, price and forecast, names what it assumes, and looks far enough."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rivers import one_lake

import hydro_env
import policies
from evaluation.workflows.release_plan import case_for, futures, legs_ahead, look_ahead
from evaluation.workflows.today import Today, Units, river_state
from hydro_env.simulator import layout
from hydro_env.simulator.variables import StatePart, declare_state

DATED = "hydro_env/records/files/dated-prices/c.toml"
GATE = {
    "from": "upper",
    "to": "lower",
    "spillway_m3s": 40,
    "travel_fractions": [0, 1],
    "initial_flow_m3s": 10,
    "limits": {"ramp_up_m3s": 5, "price_per_hm3": 1},
    "volume_limit": {"max_hm3": 30, "used_hm3": 2, "price_per_hm3": 1},
}
LAKE = {"capacity_hm3": 50, "initial_hm3": 20, "inflow_m3s": 10}
CASE = hydro_env.Case(
    calendar={"start": "2001-01-01", "step": "1 day", "steps": 3},
    reservoirs={"upper": LAKE, "lower": LAKE},
    outlets={"gate": GATE},
)
STORAGES = {"upper": 7.0, "lower": 3.0}


def test_what_is_given_sets_the_state():
    state, notes = river_state(CASE, STORAGES, {"gate": 20.0}, {"gate": 99.0})
    assert state == pytest.approx([7, 3, 20 * 0.0864, 20, 30]) and not notes
    with pytest.raises(ValueError, match="link with a volume limit"):
        river_state(CASE, STORAGES, {}, {"upper": 1.0})


def test_what_is_not_given_is_named_even_if_its_kind_is_new(monkeypatch):
    declared = [*declare_state(CASE), StatePart("hours_on", "gate", (4.0,))]
    monkeypatch.setattr(layout, "declare_state", lambda case: declared)
    state, (note,) = river_state(CASE, STORAGES, {}, {})
    assert state == pytest.approx([7, 3, 0.864, 10, 2, 4])
    assert note.endswith(": the last flow of gate, the volume used by gate, the hours_on of gate.")


def year_round(**changes):
    """Only January's flows are limited, by a list that begins anew with each episode."""
    site = {"log_mean": 2, "log_spread": 0.5, "ar": [0.999], "noise": 0.01}
    tables = {
        "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 365},
        "reservoirs.lake": {"capacity_hm3": 500, "initial_hm3": 250},
        "outlets.dam.limits": {"max_m3s": [0] * 31 + [1000] * 334, "price_per_hm3": 1},
        "inflows": {
            "model": {"kind": "log-arma", "sites": {"q": site}},
            "shares": {"q": {"lake": 1}},
        },
    }
    return one_lake(tables | changes)


def test_the_outlook_goes_on_into_the_next_episode():
    case, policy = year_round(), policies.Constant()
    legs, (note,) = legs_ahead(case, policy, dt.datetime(2025, 12, 28), 28)
    policy.fit(case_for(case, policy, legs[0].calendar))
    record = pd.DataFrame({"q": 20.0}, pd.date_range("2025-01-01", "2025-12-27"))
    today = Today.of(policy.case, legs[0].calendar, 361, record)
    episodes = futures(policy.codec, policy.case, legs[0], np.array([100.0]), today, 3, 0)
    ahead = look_ahead(policy, episodes, policy.case, legs, 0, 1)
    storage, inflow, release = (
        ahead.paths[..., policy.codec.layout.blocks[name]][..., 0]
        for name in ("storage_hm3", "inflow_m3s", "flow_m3s")
    )
    assert "ends on 2026-01-01" in note and str(ahead.timeline.edges[-1]).startswith("2026-01-25")
    np.testing.assert_allclose(inflow, 20, rtol=0.15)  # and not the model's usual 7
    np.testing.assert_allclose(storage, 100 + 0.0864 * (inflow - release).cumsum(1))
    assert ahead.risks["mean_hm3"].item() == pytest.approx(24 * 0.0864 * release.mean())
    (risk,) = ahead.risks.itertuples()
    assert (risk.chance, risk.steps_broken, str(risk.earliest)[:10]) == (1, 24, "2026-01-01")
    assert risk.largest_excess == pytest.approx(release.mean()) and risk.unit == "m3/s"


@pytest.mark.parametrize("policy", ["sop", "sdp", "mpc"])
def test_the_command_looks_further_than_a_whole_episode(cli, policy, without_pictures):
    year_round(**{"calendar.steps": 3}).save("river.toml")
    pd.DataFrame({"flow_m3s": 20.0}, pd.date_range("2024-12-01", "2025-01-02")).to_csv("gauge.csv")
    state = ("--date", "2025-01-03", "--storage", "lake=100", "--inflows", "gauge.csv")
    options = ("--steps", 5, "--scenarios", 2, "--workers", 1)
    options += ("--set", "sop.tune=false") * (policy == "sop")
    assert "until 2025-01-08" in cli("plan", "river.toml", "--policy", policy, *state, *options)


def test_only_the_default_outlook_may_end_with_the_prices():
    case = hydro_env.load_case(Path(__file__).parents[2] / DATED)
    date, policy = dt.datetime(2001, 6, 25), policies.Constant()
    case = case.replace({"calendar.start": "2001-06-10"})
    legs, (note,) = legs_ahead(case, policy, date, None)
    assert len(legs) == 1 and "cut short" in note
    with pytest.raises(ValueError, match=r"cannot look 28 steps ahead.*prices\.csv"):
        legs_ahead(case, policy, date, 28)


def test_units_that_have_just_started_or_stopped_are_held():
    turbine = {
        "flow_m3s": 10,
        "power_mw": 5,
        "units": 4,
        "minimum_up_days": 3,
        "minimum_down_days": 2,
    }
    case = CASE.replace(
        {
            "outlets.gate": {"from": "upper", "to": "lower", "turbine": turbine},
            "market.price_per_mwh": 1,
        }
    )
    state, notes = river_state(case, STORAGES, {}, {}, {"gate": Units(3, [1, 2, 9], [1])})
    assert state[2:].tolist() == [3, 2, 1, 1] and not notes
    with pytest.raises(ValueError, match="from 0 to 4"):
        river_state(case, STORAGES, {}, {}, {"gate": Units(5)})


SITE = {"mean_m3s": 20, "spread_m3s": 5, "ar": [0.5]}
MARKET = {
    "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 6},
    "market": {"price_per_mwh": 40},
    "reservoirs": {
        "lake": {"capacity_hm3": 30, "initial_hm3": 15, "final_value_per_hm3": 50 / 0.0036},
    },
    "outlets": {"dam": {"from": "lake", "turbine": {"flow_m3s": 50, "power_mw": 50}}},
    "inflows": {"model": {"kind": "arma", "sites": {"q": SITE}}, "shares": {"q": {"lake": 1}}},
}
SPIKES = {"kind": "markov", "factors": [1, 2], "transition": [[0.9, 0.1], [0.9, 0.1]]}


@pytest.fixture
def plan(cli, without_pictures):
    """What is printed, and the first release, for a lake whose water is worth 50/MWh."""
    pd.DataFrame({"flow_m3s": 20.0}, pd.date_range("2024-12-01", "2025-01-05")).to_csv("gauge.csv")

    def plan(changes, *options, policy="mpc", storage=15, status=0):
        hydro_env.load_case(MARKET, changes).save("river.toml")
        state = "--date", "2025-01-03", "--storage", f"lake={storage}", "--inflows", "gauge.csv"
        run = "--steps", 3, "--scenarios", 2, "--workers", 1, "--out", "plan", "--overwrite"
        run += ("--set", "mpc.final_value=case") * (policy == "mpc")
        printed = cli(
            "plan", "river.toml", "--policy", policy, *state, *run, *options, status=status
        )
        return printed, status or pd.read_csv("plan/releases.csv").iloc[0]

    return plan


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
@pytest.mark.parametrize("model", [None, SPIKES])
def test_today_s_price_decides_and_is_paid(plan, model, timing):
    changes = {"market.price_model": model, "calendar.timing": timing}
    assert plan(changes, "--price", 45)[1]["release_m3s"] == pytest.approx(0, abs=1e-3)
    printed, dear = plan(changes, "--price", 75)
    expected = {"release_m3s": 50, "power_mw": 50, "energy_mwh": 1200, "revenue": 90_000}
    assert dear[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    assert "a revenue of 90,000" in printed
    assert f"Not used: {2 + (timing == 'decision-first')} rows of --inflows" in printed


def test_a_plant_runs_in_the_dear_block_and_is_paid_its_price(plan):
    blocks = {
        "peak": {"share": 0.25, "price_factor": 2.5},
        "rest": {"share": 0.75, "price_factor": 0.5},
    }
    release = plan({"market.blocks": blocks})[1]
    assert release[["energy_mwh", "revenue"]].tolist() == pytest.approx([300, 30_000], rel=1e-4)
    assert pd.read_csv("plan/blocks.csv")["power_mw"].tolist() == pytest.approx([50, 0], abs=1e-3)


@pytest.mark.slow
def test_a_random_price_must_be_given_and_water_has_a_value(plan):
    changes = {"market.price_model": SPIKES}
    assert "with --price" in plan(changes, status=2)[0]
    plan(changes, "--price", 80, policy="sdp")
    assert pd.read_csv("plan/lakes.csv")["per_mwh"].item() == pytest.approx(50, rel=0.03)


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
def test_recent_prices_tell_a_dear_season_from_a_spike(timing):
    model = {"kind": "mean-reverting", "seasons": 40, "scores": [-3, 3], "deviations": [-0.9, 0.9]}
    model |= {"ar": 0.3, "memory": [0.65], "memory_steps": [20]}
    case = hydro_env.load_case(MARKET, {"market.price_model": model, "calendar.timing": timing})
    days, later = pd.date_range("2000-06-01", "2001-01-05"), {}
    (leg,), _ = legs_ahead(case, policies.Constant(), dt.datetime(2001, 1, 3), 3)
    for before in (40.0, None, 60.0):
        today = Today.of(case, leg.calendar, 2, pd.DataFrame({"q": 20.0}, days))
        prices = before and pd.DataFrame({"price": before}, days)
        today.take_levels(case, {"price_per_mwh": 60}, prices)
        episodes = futures(hydro_env.Codec(case), case, leg, np.array([15.0]), today, 400, 0)
        (market,) = case.process().markets
        paid = market.levels(episodes.realisations[1:, market.row])
        np.testing.assert_allclose(paid[2], 60)
        later[before] = paid[5].mean()
    assert 40 < later[40] + 2 < later[None] < later[60] - 2 < 60


def write_forecast(*flows, issued="2025-01-02"):
    rows = [(issued, lead, flow - 1, flow + 1.0) for lead, flow in enumerate(flows, 1)]
    table = pd.DataFrame(rows, columns=["issued", "lead_day", "e1 (m3/s)", "e2 (m3/s)"])
    table.to_csv("ensemble.csv", index=False)
    return "--forecast", "ensemble.csv", "--forecast-option", "lead_one=next"


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
def test_a_forecast_flood_is_met_by_releasing_now(plan, timing):
    changes = {"calendar.timing": timing, "reservoirs.lake.final_value_per_hm3": 60 / 0.0036}
    changes |= {"inflows.model.sites.q.spread_m3s": 20}
    calm = plan(changes, *write_forecast(20, 20, 20), storage=25)[1]
    printed, flood = plan(changes, *write_forecast(20, 110, 140), storage=25)
    assert calm["release_m3s"] < 1 and flood["release_m3s"] > 45 and "not calibrated" in printed


def test_a_saved_policy_sees_the_forecast_only_if_it_was_fitted_with_one(plan):
    changes, options = {"inflows.forecast.known": [0.9, 0.8]}, write_forecast(20, 20, 20)
    for own, status, said in (({}, 2, "cannot see one"), (changes, 0, "covers 3 coming steps")):
        policies.Constant().fit(hydro_env.load_case(MARKET, own)).save("saved.npz")
        assert said in plan(own, *options, policy="saved.npz", status=status)[0]


def test_a_forecast_must_be_dated_and_cover_today(plan):
    assert "--forecast-option lead_one=" in plan({}, *write_forecast(20)[:2], status=2)[0]
    for issued in ("2024-12-20", "2025-01-04"):
        assert (
            "no forecast that was" in plan({}, *write_forecast(20, 20, issued=issued), status=2)[0]
        )
    assert "halfway" in plan({}, *write_forecast(20, 20, issued="2025-01-03"))[0]

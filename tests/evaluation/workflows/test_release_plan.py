"""Every declared kind of state, and every series, is set, noted or refused by name; and a plan
looks as far as asked."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rivers import one_lake

import hydro_env
import policies
from evaluation.workflows.release_plan import case_for, futures, legs_ahead, look_ahead, river_state
from hydro_env.simulator import layout
from hydro_env.simulator.variables import PRICE_FACTOR, Series, StatePart, declare_state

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


def test_a_series_that_is_no_inflow_is_refused(monkeypatch):
    codec = hydro_env.Codec(CASE)
    monkeypatch.setattr(codec.layout, "series", (Series(PRICE_FACTOR, "market"),))
    with pytest.raises(ValueError, match="cannot forecast price_factor:market"):
        futures(codec, codec.timeline, 0, np.zeros(5), None, 2, 0)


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
    episodes, _ = futures(policy.codec, legs[0].calendar, 361, np.array([100.0]), record, 3, 0)
    ahead = look_ahead(policy, episodes, legs, 0, 1)
    storage, inflow, release = (
        ahead.paths[..., policy.codec.layout.blocks[name]][..., 0]
        for name in ("storage_hm3", "inflow_m3s", "flow_m3s")
    )
    assert "ends on 2026-01-01" in note and str(ahead.timeline.edges[-1]).startswith("2026-01-25")
    np.testing.assert_allclose(inflow, 20, rtol=0.15)  # and not the model's usual 7
    np.testing.assert_allclose(storage, 100 + 0.0864 * (inflow - release).cumsum(1))
    assert ahead.risks["mean_hm3"].item() == pytest.approx(24 * 0.0864 * release.mean())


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

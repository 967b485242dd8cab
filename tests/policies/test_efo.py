"""The risk-curve rule, against answers worked by hand and a search by its own definition."""

import numpy as np
import pytest
from rivers import make_env, quick, random_river
from small_rivers import STORMS, mean_score

import hydro_env
import policies

HM3 = 0.0864  # of 1 m3/s in a day
PASSIVE = {"tune": False, "rule": "plain", "release": 0}  # it only keeps the lake from overflowing
LOGS = {"log_mean": 4, "log_spread": 0.9, "ar": [0.6], "noise": 0.8}


def first_release(case, policy, **options):
    env = make_env(case)
    observation = env.reset(seed=4, options=options)[0]
    return policy.codec.from_action(policy.act(observation)), observation


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
@pytest.mark.parametrize(
    ("flows", "release"),
    [
        ([0, 0, 0, 0, 250], 0),  # beyond the curve
        ([0, 0, 250, 0, 0], 250 / 3),
        ([0, 250, 0, 0, 0], 100),  # 125 would flood the town
    ],
)
def test_a_known_storm_is_released_evenly_ahead_of_it(timing, flows, release):
    changes = {"calendar.timing": timing, "inflows.forecast.known": [1] * 5}
    case = hydro_env.load_case(STORMS).replace(changes | {"outlets.gate.spillway_m3s": 500})
    policy = policies.EFO(risk=(0, 0, 0), **PASSIVE).fit(case)
    assert first_release(case, policy, inflows_m3s=flows)[0] == pytest.approx(release, abs=1e-3)


@pytest.mark.parametrize("risk", [(0, 0, 0.1, 0.3), (0.5, 0.4, 0.2, 0.05), (0.25,)])
def test_it_is_the_least_even_release_that_keeps_every_risk(risk):
    changes = {"inflows.model": {"kind": "log-arma", "sites": {"river": LOGS}}}
    changes |= {"inflows.forecast.known": [0.6, 0.3], "reaches.town.limits": None}
    case = hydro_env.load_case(STORMS).replace(changes | {"outlets.gate.spillway_m3s": 900})
    policy = policies.EFO(risk=risk, threshold_hm3={"lake": 25}, members=20, **PASSIVE).fit(case)
    (release,), observation = first_release(case, policy, storage_hm3=[24.5])
    state = policy.codec.split(observation)[2].T
    members = case.process().ensemble(state, 0, len(risk), 20)[:, 0, :, 0]

    def is_safe(flow):
        storages = 24.5 + HM3 * (members - flow).cumsum(0)
        return ((storages > 25).mean(1) <= risk).all()

    assert is_safe(release + 0.01) and not is_safe(release - 0.01)


def test_a_lower_lake_makes_room_for_all_that_drains_to_it():
    lake = {"capacity_hm3": 34.56, "initial_hm3": 34.56}
    changes = {"reservoirs.lower": lake, "outlets.dam": {"from": "lower", "spillway_m3s": 500}}
    changes |= {"reaches.town.to": "lower", "reservoirs.lake.initial_hm3": 0}
    case = hydro_env.load_case(STORMS).replace(changes)
    policy = policies.EFO(risk=(0, 0), **PASSIVE).fit(case)
    releases = first_release(case, policy, inflows_m3s=[0, 250, 0, 0, 0])[0]
    np.testing.assert_allclose(releases, [0, 125], atol=1e-3)


def test_tuning_gains_from_a_forecast_and_keeps_what_is_given():
    case = hydro_env.load_case(STORMS)
    tuned = policies.EFO(members=5).fit(case)
    # No policy without a forecast earns 132,130, and none with this one more than 177,473.
    assert 155_000 < mean_score(case, tuned) < 177_473
    given = quick("efo", risk=(0.1, 0.2)).fit(case)
    assert given.risk_curve.tolist() == [0.1, 0.2]


@pytest.mark.parametrize("seed", range(3))
def test_it_passes_the_checks_on_rivers_with_forecasts(seed):
    case = random_river(seed, steps=5, extras=("forecasts", "closed_lakes", "offtakes"))
    policies.check_policy(quick("efo").fit(case))


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="less than or equal to 1"):
        policies.make("efo", risk=(0, 35))
    with pytest.raises(ValueError, match=r"threshold_hm3: .*laek"):
        policies.EFO(threshold_hm3={"laek": 3}).fit(STORMS)

"""What an environment shows of a forecast, and what that is worth to the best policy."""

import gymnasium as gym
import numpy as np
import pytest
from rivers import make_env
from small_rivers import SPIKES, STORMS, optimum

import hydro_env
from hydro_env import wrappers

LOGS = {"log_mean": 4, "log_spread": 0.5, "ar": [0.7], "noise": 0.7}
TWO_SITES = {
    "inflows.shares": {"a": {"lake": 1}, "b": {"lake": 1}},
    "inflows.model": {
        "kind": "log-arma",
        "sites": {"a": LOGS, "b": LOGS | {"log_mean": 2}},
        "correlation": [[1, 0.5], [0.5, 1]],
    },
}


def storms(known, changes=None):
    return hydro_env.load_case(STORMS).replace({"inflows.forecast.known": known} | (changes or {}))


@pytest.mark.parametrize(
    ("known", "timing", "best"),
    [
        ([1, 1], "decision-first", 177_472.51),
        ([0, 1], "inflow-first", 177_472.51),
        ([1], "decision-first", 132_129.79),
        ([0], "inflow-first", 132_129.79),
        ([1] * 5, "decision-first", 205_341.7),  # the oracle's
    ],
)
def test_brute_force_finds_the_known_optima(known, timing, best):
    assert optimum(storms(known, {"calendar.timing": timing})) == pytest.approx(best, rel=5e-4)


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
@pytest.mark.parametrize("changes", [{}, TWO_SITES, TWO_SITES | {"market": SPIKES["market"]}])
def test_a_perfect_forecast_shows_the_flows_that_come(timing, changes):
    case = storms([1, 1, 1], changes | {"calendar.timing": timing})
    env, sites = make_env(case), list(case.inflows.shares)
    seen = [env.reset(seed=3)[0]]
    flows = np.pad(env.unwrapped.reveal_future().inflows_m3s, ((0, 3), (0, 0)))
    seen += [env.step(env.action_space.sample())[0] for _ in range(5)]
    assert flows.any()
    for step, observation in enumerate(seen):
        shown = env.unwrapped.codec.decode(observation).forecast_m3s
        np.testing.assert_allclose([shown[x] for x in sites], flows[step : step + 3].T, rtol=1e-5)


@pytest.mark.parametrize("changes", [{}, TWO_SITES, TWO_SITES | {"market": SPIKES["market"]}])
def test_wrappers_of_a_vector_show_the_exact_means(changes):
    case = storms([0.8, 0.3], changes)
    bare = gym.make_vec("hydro_env/River-v0", 3, case=case)
    envs = wrappers.NamedObservations(wrappers.ForecastObservations(bare, horizon=3))
    envs.reset(seed=0)
    named = envs.step(envs.action_space.sample())[0]
    assert envs.observation_space.contains(named)
    process = case.process().inflows
    states = named["inflow_state"][:, : process.state_size]
    means = np.array([process.forecast(state, 1, 3).mean for state in states])
    for column, site in enumerate(case.inflows.shares):
        np.testing.assert_allclose(named[f"forecast_m3s:{site}"], means[:, :2, column], rtol=1e-4)
        appended = named[f"forecast_mean:inflow_m3s:{site}"]
        np.testing.assert_allclose(appended, means[..., column], rtol=1e-4)


def test_an_old_forecast_gets_the_wider_law_in_the_wrapper():
    case = storms([0.9, 0.8, 0.7], TWO_SITES)
    env = wrappers.ForecastObservations(make_env(case), horizon=3, quantiles=[0.9])
    env.reset(seed=0)
    own, process = env.own.copy(), case.process()
    own[-1] = 2 / 3
    forecast = process.forecast(own[-process.state_size :], 0, 3)
    shown = env.named(env.observation(own)[len(own) :])
    np.testing.assert_allclose(shown["forecast_mean:inflow_m3s:a"], forecast.mean[:, 0], rtol=1e-4)


@pytest.mark.parametrize("how", ["source", "inflows_m3s"])
def test_flows_from_elsewhere_are_forecast_too(how):
    wetter = storms([1, 1], TWO_SITES).inflows.model.variant(scale=1.5)
    env = make_env(storms([1, 1], TWO_SITES | {"inflows.source": wetter}))
    options = {"inflows_m3s": np.arange(20.0, 30).reshape(5, 2)} if how == "inflows_m3s" else None
    observation = env.reset(seed=0, options=options)[0]
    flows = env.unwrapped.reveal_future().inflows_m3s
    np.testing.assert_allclose(env.unwrapped.codec.forecast_m3s(observation), flows[:2], rtol=1e-5)

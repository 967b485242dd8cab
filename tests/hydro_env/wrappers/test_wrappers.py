import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from rivers import make_env, random_river

from hydro_env import load_case, wrappers

CASE = random_river(1)


def gatineau(**options):
    return gym.make("hydro_env/Gatineau-v0", **options)


@pytest.mark.filterwarnings("ignore:.*(unwrapped|symmetric and normalized|reward returned)")
@pytest.mark.parametrize("name", wrappers.__all__)
def test_wrappers_pass_the_checker_and_are_remade_from_their_spec(name):
    env = getattr(wrappers, name)(gatineau())
    if name != "VectorReward":
        check_env(env, skip_render_check=True)
    assert type(gym.make(env.spec)) is type(env)
    with pytest.raises(ValueError, match="takes a hydro_env environment"):
        getattr(wrappers, name)(gym.make("CartPole-v1"))


def test_physical_and_discrete_actions():
    env = wrappers.PhysicalActions(gatineau())
    env.reset(seed=0)
    assert env.step([30, 0, 400, 15, 4, 1])[4]["flow_m3s"][:3] == pytest.approx(
        [30, 0, 400], rel=1e-6
    )
    flat, grid = (wrappers.DiscreteActions(gatineau(), 3, flat) for flat in (True, False))
    assert flat.action(5).tolist() == grid.action([0, 0, 0, 0, 1, 2]).tolist() == [-1] * 4 + [0, 1]
    with pytest.raises(ValueError, match="not in"):
        grid.action([0, 0, 0, 0, 0, -1])
    with pytest.raises(ValueError, match="PhysicalActions cannot wrap DiscreteActions"):
        wrappers.PhysicalActions(grid)


def test_named_observations_are_physical():
    env = wrappers.NamedObservations(gatineau())
    env.reset(seed=0)
    seen, *_, info = env.step(np.zeros(6))
    assert seen["storage_hm3:baskatong"] == pytest.approx(info["storage_hm3"][1])
    assert seen["inflow_m3s:total"] == pytest.approx(info["inflow_m3s"])


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
def test_forecasts_are_of_the_next_unseen_inflows(timing):
    env = wrappers.ForecastObservations(
        make_env(CASE.replace({"calendar.timing": timing})), 2, (0.9,)
    )
    codec, below = env.unwrapped.codec, []
    sites, lead = len(CASE.inflows.shares), timing == "inflow-first"
    for seed in range(300):
        high = env.reset(seed=seed)[0][-2 * sites] * codec.units[codec.layout.state_size]
        below.append(env.unwrapped.reveal_future().inflows_m3s[int(lead), 0] < high)
    assert np.mean(below) == pytest.approx(0.9, abs=0.05)
    last = [env.step(env.action_space.sample())[0] for _ in range(8)][-1]
    assert not last[-4 * sites :].any()


def test_the_vector_reward_and_the_cost_add_up_to_the_reward():
    envs = gatineau(), wrappers.VectorReward(gatineau()), wrappers.ConstraintCost(gatineau())
    plain, vector, safe = (env.reset(seed=0) and env.step(np.ones(6)) for env in envs)
    assert vector[1].sum() == pytest.approx(plain[1]) == safe[1] - safe[4]["cost"]
    assert vector[1] in envs[1].unwrapped.reward_space and safe[4]["cost"] > 0


def test_random_starts_leave_the_inflows_alone():
    envs = gym.make_vec("hydro_env/Gatineau-v0", 500, initial_fill=(0.2, 0.6))
    observations, infos = envs.reset(seed=0)
    fills = infos["storage_hm3"][:, :2] / [1565, 3049]
    np.testing.assert_allclose(
        np.quantile(fills, [0, 0.5, 1], 0).T, [[0.2, 0.4, 0.6]] * 2, atol=0.03
    )
    assert abs(np.corrcoef(fills.T)[0, 1]) < 0.15
    np.testing.assert_array_equal(
        gatineau(initial_fill=(0.2, 0.6)).reset(seed=3)[0], observations[3]
    )
    np.testing.assert_array_equal(gatineau().reset(seed=3)[0][-3:], observations[3, -3:])
    with pytest.raises(ValueError, match="initial_fill"):
        gatineau(initial_fill=(0.9, 0.1))


@pytest.mark.parametrize("name", ["gatineau", "ain", "firm-energy", "folsom-v0", "folsom-v1"])
def test_appended_forecasts_are_the_models_own(name):
    envs = wrappers.ForecastObservations(
        gym.make_vec("hydro_env/River-v0", 4, case=name), 3, (0.2,)
    )
    codec, process = envs.codec, envs.codec.case.process()
    flows = process.usual_flows[1:] * np.array([0.01, 0.7, 3, 1e4])[:, None, None]
    envs.reset(seed=0, options={"inflows_m3s": flows})
    for step in range(1, 4):
        for seen in envs.step(envs.action_space.sample())[0]:
            own, entries = np.split(seen, [codec.observation_size])
            first = step + codec.case.calendar.sees_inflow
            forecast = process.forecast(codec.decode(own).inflow_state, first, 3)
            expected = np.array([forecast.mean, forecast.quantile(0.2)]) / codec.series_units
            np.testing.assert_allclose(entries, expected.ravel(), rtol=1e-4, atol=1e-4)


def test_schedules_show_what_is_coming():
    given = {
        "market.price_per_mwh": [10, -5, 30],
        "outlets.dam.turbine.available_m3s": [50, 0, 50],
        "outlets.dam.limits.min_m3s": [1, 2, 3],
        "demands.town.flow_m3s": [4, 5, 6],
    }
    dam = {"from": "lake", "turbine": {"flow_m3s": 50, "power_mw": 10}}
    tables = {
        "calendar": {"start": "2001-06-01", "step": "1 day", "steps": 3},
        "market": {"price_per_mwh": 1},
        "reservoirs": {"lake": {"capacity_hm3": 100, "initial_hm3": 50, "inflow_m3s": 9}},
        "outlets": {"dam": dam | {"limits": {"min_m3s": 1, "price_per_hm3": 5}}},
        "demands": {"town": {"from": "lake", "flow_m3s": 1, "shortage_price_per_hm3": 5}},
    }
    env = wrappers.ScheduleObservations(make_env(load_case(tables).replace(given)), horizon=2)
    env = wrappers.NamedObservations(env)
    seen = [env.reset(seed=0)[0], *(env.step(np.zeros(2))[0] for _ in range(3))]
    assert set(env.get_wrapper_attr("schedule_names")) == set(given)
    for name, values in given.items():
        expected = np.lib.stride_tricks.sliding_window_view([*values, 0, 0], 2)
        np.testing.assert_allclose([step[name] for step in seen], expected, rtol=1e-6)

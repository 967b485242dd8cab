import gymnasium as gym
import numpy as np
import pytest

import hydro_env
import policies

CASE = hydro_env.load_case("gatineau", {"calendar.steps": 8})
RANGES = {"inflow_scale": (0.5, 1.5), "shift_days": (-2, 2)}


def inflows(env, seed):
    info = env.reset(seed=seed)[1]
    return env.unwrapped.reveal_future().inflows_m3s, info


def test_an_episode_has_the_inflows_of_the_climate_that_it_names():
    env = gym.make("hydro_env/River-v0", case=CASE, **RANGES)
    for seed in range(3):
        flows, info = inflows(env, seed)
        model = CASE.inflows.model.variant(info["inflow_scale"], info["shift_days"])
        other = gym.make("hydro_env/River-v0", case=CASE.replace({"inflows.source": model}))
        np.testing.assert_allclose(flows, inflows(other, seed)[0], 1e-9)


def test_actions_and_observations_keep_their_meaning():
    plain, wet = (
        gym.make("hydro_env/River-v0", case=CASE, inflow_scale=(x, x)) for x in (1.0, 1.3)
    )
    seen = [env.unwrapped.codec.split(env.reset(seed=0)[0]) for env in (plain, wet)]
    np.testing.assert_array_equal(seen[1][0], seen[0][0])
    np.testing.assert_allclose(seen[1][1], 1.3 * seen[0][1], 1e-6)
    released = [
        env.step(np.zeros(env.action_space.shape))[4]["flow_m3s"][0] for env in (plain, wet)
    ]
    assert released[0] == released[1]


def test_climates_are_drawn_evenly_and_a_copy_equals_a_single_environment():
    observations, info = gym.make_vec("hydro_env/River-v0", 1000, case=CASE, **RANGES).reset(seed=0)
    quartiles = np.quantile(info["inflow_scale"], [0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(quartiles, [0.5, 0.75, 1, 1.25, 1.5], atol=0.04)
    days, counts = np.unique(info["shift_days"], return_counts=True)
    assert days.tolist() == [-2, -1, 0, 1, 2] and counts.min() > 160
    single = gym.make("hydro_env/River-v0", case=CASE, **RANGES)
    np.testing.assert_allclose(single.reset(seed=9)[0], observations[9], 1e-6)


@pytest.mark.parametrize("given", [{"inflow_scale": (2, 1)}, {"shift_days": 3}, {"group": 3}])
def test_a_bad_range_or_group_is_named(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        gym.make_vec("hydro_env/River-v0", 4, case=CASE, **given)


def test_a_group_shares_its_inflows_in_every_episode():
    envs = gym.make_vec("hydro_env/River-v0", 4, case=CASE, group=2, **RANGES)
    theirs = policies.make_vec_env(CASE, 4, group=2)
    envs.reset(seed=0), theirs.reset()
    for _ in range(20):
        for env in (envs, theirs):
            seen = env.step(np.zeros(envs.action_space.shape))[0]
            assert (seen[0::2] == seen[1::2]).all() and (seen[0] != seen[2]).any()
    with pytest.raises(ValueError, match="shares its seed"):
        envs.reset(options={"reset_mask": np.array([True, False, False, False])})

import copy

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from rivers import make_env, spell_river, synthetic_record
from scipy.stats import ks_2samp

import hydro_env


def rest_of(env):
    """The inflows of the steps that are left."""
    flows, ended = [], False
    while not ended:
        *_, ended, _, info = env.step(np.zeros(env.action_space.shape))
        flows.append(info["inflow_m3s"][0])
    return np.array(flows)


def after_three_steps(case):
    env = make_env(case).unwrapped
    env.reset(seed=0)
    return env, [env.step(np.zeros(env.action_space.shape))[0] for _ in range(3)][-1]


@pytest.mark.parametrize("timing", ["decision-first", "inflow-first"])
def test_a_fork_has_the_same_past_and_another_future(timing):
    env, seen = after_three_steps(spell_river({"calendar.timing": timing}))
    truth, known = rest_of(copy.deepcopy(env)), int(timing == "inflow-first")
    np.testing.assert_array_equal(env.fork(1)._episode.observe()[0], seen)
    first, again, other = (rest_of(env.fork(seed)) for seed in (0, 0, 1))
    assert (first == again).all() and (first[:known] == truth[:known]).all()
    assert (first != truth)[known:].all() and (first != other)[known:].all()
    np.testing.assert_array_equal(rest_of(env), truth)


def test_its_future_follows_the_model_from_the_state_reached():
    case = spell_river({"calendar.steps": 6})
    env, seen = after_three_steps(case)
    process, state = case.process(), env.codec.split(seen)[2].T
    states, random = state.repeat(2000, axis=1), np.random.default_rng(0)
    for step in (3, 4, 5):
        flows, states = process.one_step(states, random.normal(size=(1, 2000)), step)
    assert ks_2samp(flows[0], [rest_of(env.fork(seed))[-1] for seed in range(400)]).pvalue > 0.01
    fork = env.fork(1)
    later, *_, info = fork.step([0.0])
    filtered = process.filter(info["inflow_m3s"][None, :, None], 3, state)[0, :, 0]
    np.testing.assert_allclose(env.codec.split(later)[2][0], filtered, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("continuous", [False, True])
def test_on_a_record_it_draws_from_the_model(continuous):
    case = spell_river({"calendar.step": "1 month", "calendar.steps": 12})
    case = hydro_env.on_record(case, synthetic_record(8), model="log-arma", continuous=continuous)
    env, seen = after_three_steps(case)
    np.testing.assert_array_equal(env.fork(0)._episode.observe()[0], seen)
    drawn = rest_of(env.fork(0))
    assert len(drawn) == 9 and (drawn != rest_of(env)[:9]).all()


def test_it_needs_an_episode_and_a_seed():
    with pytest.raises(ResetNeeded):
        make_env(spell_river()).unwrapped.fork(0)
    with pytest.raises(ValueError, match="takes a seed"):
        after_three_steps(spell_river())[0].fork(None)

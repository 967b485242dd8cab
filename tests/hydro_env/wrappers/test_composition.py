"""Every pair of wrappers, in both orders, on a single environment and on a vector."""

import itertools
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector.utils import iterate
from rivers import make_env, random_grid, random_river

import evaluation
from evaluation.engine.rollout import roll_out
from hydro_env import wrappers
from hydro_env.envs.single import PART_KEYS
from hydro_env.simulator.launcher import Launcher

CASE = random_river(2, steps=3).replace({"market.contract.firm_mw": [3, 7, 5]})
OPTIONS = {"ForecastObservations": (2, (0.9,)), "ScheduleObservations": (2,)}
REFUSED = {  # the inner wrapper, and the outer one
    *((name, name) for name in wrappers.__all__),
    *itertools.permutations(["scaled", "PhysicalActions"]),
    *itertools.permutations(["scaled", "NamedObservations"]),
    ("DiscreteActions", "PhysicalActions"),
    ("DiscreteActions", "scaled"),
}
PAIRS = sorted(set(itertools.permutations(wrappers.__all__, 2)) - REFUSED)


def wrapped(env, names):
    for name in names:
        env = getattr(wrappers, name)(env, *OPTIONS.get(name, ()))
    return env


def vector(mode="NextStep", **options):
    return gym.make_vec("hydro_env/River-v0", 3, case=CASE, autoreset_mode=mode, **options)


def assert_close(ours, theirs):
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = (np.hstack([x[key] for key in theirs]) for x in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("names", sorted(REFUSED))
def test_an_order_without_sense_is_refused_by_name(names):
    for env in (make_env(CASE), vector()):
        with pytest.raises(ValueError) as error:
            wrapped(env, names)
        assert all(name in str(error.value) for name in names)


@pytest.mark.parametrize(("mode", "limit"), [("NextStep", 2), ("SameStep", None)])
@pytest.mark.parametrize("names", PAIRS)
def test_a_vector_equals_single_environments_through_resets(names, mode, limit):
    envs = wrapped(vector(mode, max_episode_steps=limit), names)
    make = partial(gym.make, "hydro_env/River-v0", case=CASE, max_episode_steps=limit)
    singles = [wrapped(make(), names) for _ in range(3)]
    envs.reset(seed=0), envs.action_space.seed(0)
    for seed, env in enumerate(singles):
        env.reset(seed=seed)
    waits = [False] * 3
    for step in range(5):
        actions = envs.action_space.sample()
        observations, rewards, ended, cut, infos = envs.step(actions)
        assert observations in envs.observation_space
        for i, seen in enumerate(iterate(envs.observation_space, observations)):
            env = singles[i]
            own = (env.reset()[0], 0, False, False, {}) if waits[i] else env.step(actions[i])
            assert_close(rewards[i], own[1])
            assert (ended[i], cut[i]) == own[2:4]
            for key in own[4].keys() & {"cost", "costs"}:
                assert_close(infos[key][i], own[4][key])
            waits[i] = mode == "NextStep" and any(own[2:4])
            if mode == "SameStep" and any(own[2:4]):
                assert_close(infos["final_obs"][i], own[0])
                own = env.reset()
            assert_close(seen, own[0])
        if step == 0:  # which puts the episodes out of step
            envs.reset(options={"reset_mask": np.array([True, False, False])}), singles[0].reset()


@pytest.mark.parametrize("names", [x for x in PAIRS if x < x[::-1] and x[::-1] in PAIRS])
def test_the_order_changes_nothing_but_that_of_appended_entries(names):
    envs = [wrapped(make_env(CASE), order) for order in (names, names[::-1])]
    envs[1] = pickle.loads(pickle.dumps(envs[1]))
    envs[0].reset(seed=0), envs[1].reset(seed=0), envs[0].action_space.seed(0)
    for _ in range(3):
        action = envs[0].action_space.sample()
        steps = [list(env.step(action)) for env in envs]
        if set(names) == set(OPTIONS):
            steps[0][0].sort(), steps[1][0].sort()
        for ours, theirs in zip(*steps, strict=True):
            assert_close(ours, theirs)


class Hashing:
    """An agent whose action hangs on every entry that it sees."""

    def __init__(self, env):
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def predict(self, observation):
        entries = gym.spaces.flatten(self.observation_space, observation).astype(float)
        share = (1 + np.sin(entries @ np.arange(len(entries)))) / 2
        if isinstance(space := self.action_space, gym.spaces.MultiDiscrete):
            return (share * 0.99 * space.nvec).astype(int)
        return space.low + share * (space.high - space.low)


def test_the_harness_scores_an_agent_behind_every_pair():
    launcher = Launcher(CASE)
    for number, names in enumerate(PAIRS):
        env = wrapped(make_env(CASE), names)
        agent, seen, expected = Hashing(env), env.reset(seed=0)[0], 0.0
        for step in range(3):
            seen, *_, info = env.step(agent.predict(seen))
            expected += CASE.discount**step * sum(info[key] for key in PART_KEYS)
        policy = evaluation.as_trained(agent, wrapped(vector(), names) if number % 2 else env)
        played = roll_out(launcher, "", policy.fit(CASE), range(1)).checked()
        assert played.rows["score"][0] == pytest.approx(expected, rel=1e-9), names


@pytest.mark.parametrize(
    "names", [*itertools.permutations(["scaled", "ConstraintCost", "VectorReward"])]
)
def test_rewards_add_up_in_any_order(names):
    envs = [wrapped(make_env(CASE), own) for own in (names, ["scaled"])]
    action = envs[0].action_space.low
    (_, parts, *_, info), (_, whole, *_) = (env.reset(seed=0) and env.step(action) for env in envs)
    assert info["cost"] > 0 and not parts[[1, 2, 4]].any()
    assert parts.sum() == pytest.approx(whole + info["cost"] / envs[1].scaling.reward_unit)


def test_a_shortage_never_pays():
    env = wrappers.ConstraintCost(wrappers.scaled(gym.make("hydro_env/Folsom-v1")))
    env.reset(seed=0)
    assert sum(env.step(env.action_space.low)[1] for _ in range(30)) < 1


def test_each_limits_cost_is_given_in_physical_units():
    env = wrappers.ConstraintCost(wrappers.scaled(gym.make("hydro_env/Gatineau-v0")))
    env.reset(seed=0, options={"inflows_m3s": np.zeros(91)})
    env.step(env.action_space.low)
    info = env.step(env.action_space.low)[4]
    flow = info["flow_m3s"][env.codec.names["flow_m3s"].index("maniwaki")]
    costs = dict(zip(env.cost_names, info["costs"], strict=True))
    assert costs["violation_hm3:maniwaki.min_flow"] == pytest.approx((80 - flow) * 0.0864) != 0
    env = wrappers.ConstraintCost(make_env(random_grid(0, False)))
    info = env.reset(seed=0) and env.step(env.action_space.low)[4]
    unserved = [name.startswith("unserved_mwh") for name in env.cost_names]
    assert any(unserved) and np.array_equal(info["costs"][unserved], info["unserved_mwh"])


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("NormalizeReward", "ConstraintCost"),
        ("NormalizeReward", "VectorReward"),
        ("NormalizeReward", "scaled"),
        ("NormalizeObservation", "ForecastObservations"),
        ("ClipAction", "DiscreteActions"),
    ],
)
def test_gymnasiums_wrappers_that_change_a_meaning_belong_outside(theirs, ours):
    for library, env in ((gym.wrappers, make_env(CASE)), (gym.wrappers.vector, vector())):
        with pytest.raises(ValueError, match=f"{ours} cannot wrap {theirs}"):
            wrapped(getattr(library, theirs)(env), [ours])


def test_gymnasiums_vectors_and_automatic_resets_may_be_inside():
    names = ["ForecastObservations", "ConstraintCost", "scaled", "VectorReward"]
    looped = gym.make_vec("hydro_env/River-v0", 3, "sync", case=CASE)
    envs = [wrapped(x, names) for x in (vector(), looped, gym.wrappers.Autoreset(make_env(CASE)))]
    for env in envs:
        env.reset(seed=0)
    for _ in range(5):
        actions = envs[0].action_space.sample()
        native, other, single = (
            envs[0].step(actions),
            envs[1].step(actions),
            envs[2].step(actions[0]),
        )
        for part in range(2):
            assert_close(native[part], other[part]), assert_close(native[part][0], single[part])
    copies = gym.make_vec("hydro_env/River-v0", 3, "sync", wrappers=[wrappers.scaled], case=CASE)
    with pytest.raises(ValueError, match="ForecastObservations cannot wrap scaled"):
        wrappers.ForecastObservations(copies)

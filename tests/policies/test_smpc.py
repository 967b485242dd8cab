import numpy as np
import pytest
from rivers import make_env, play, random_grid, random_river
from scipy.optimize import differential_evolution

import hydro_env
import policies
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of


def first_plan(case, **settings):
    policy = policies.SMPC(refine=False, **settings).fit(case)
    policy.act(make_env(case).reset(seed=0)[0])
    return policy


def mean_scores(case, ensemble, plans):
    """Plans (plans, steps, controls) of actions, on the weighted futures."""
    futures = ensemble.paths
    traces = np.tile(futures.transpose(2, 0, 1), (len(plans), 1, 1))
    (episodes,) = Launcher(case).launch(keys_of(range(len(traces))), {"inflows_m3s": traces})
    steps = np.repeat(plans, futures.shape[2], axis=0).transpose(1, 0, 2)
    rewards = [episodes.advance(episodes.codec.requests(a, a.shape))[0] for a in steps]
    return (case.discount ** np.arange(len(steps)) @ rewards).reshape(
        len(plans), -1
    ) @ ensemble.weights


@pytest.mark.parametrize("seed", range(10))
def test_its_value_is_the_ensembles_mean_score(seed):
    case = random_river(seed, variable_head=True) if seed < 8 else random_grid(seed, steps=4)
    policy = first_plan(case, scenarios=7)
    plan = policy.codec.to_action(policy.plan)[None]
    assert mean_scores(case, policy.ensemble, plan)[0] == pytest.approx(policy.value, 1e-5, 1e-5)


@pytest.mark.parametrize("firm_mw", [50, 70, 90])
def test_a_global_search_finds_no_better_sequence(firm_mw):
    changes = {"calendar.steps": 5, "market.contract.firm_mw": firm_mw}
    case = hydro_env.load_case("firm-energy", changes | {"reservoirs.lake.initial_hm3": 400})
    policy = first_plan(case, scenarios=20)
    found = differential_evolution(
        lambda x: -mean_scores(case, policy.ensemble, x.T[..., None]),
        [(-1, 1)] * 5,
        vectorized=True,
        updating="deferred",
        polish=False,
        tol=1e-5,
        rng=0,
    )
    assert policy.value >= -found.fun - 2e-3


@pytest.mark.parametrize("seed", range(6))
def test_with_certain_inflows_and_a_full_window_it_is_the_oracle(seed):
    case = random_river(seed)
    sites = {site: [[9], [30], [4], [55], [20], [2], [0], [14]] for site in case.inflows.shares}
    case = case.replace({"inflows.model": {"kind": "outcomes", "sites": sites}})
    ours, best = (
        play(case, policy.fit(case))[0] for policy in (policies.SMPC(), policies.Oracle())
    )
    assert ours == pytest.approx(best, rel=1e-4, abs=1e-4)


def test_a_warm_start_is_as_good_as_a_cold_one():
    env = make_env("firm-energy")
    warm, cold = (policies.SMPC().fit("firm-energy") for _ in range(2))
    observation, _ = env.reset(seed=0)
    for _ in range(20):
        cold.reset()
        cold.act(observation)
        observation = env.step(warm.act(observation))[0]
        assert warm.value == pytest.approx(cold.value, rel=1e-3)


def test_the_ensemble_never_holds_the_true_future():
    policy, env = first_plan("firm-energy", window=12, final_value="case"), make_env("firm-energy")
    env.reset(seed=0)  # the same number as the fitting seed
    truth = env.unwrapped.reveal_future().inflows_m3s[:12]
    assert np.abs(policy.ensemble.paths - truth[..., None]).max(0).min() > 1


def test_the_ensemble_holds_rare_floods_with_their_weights():
    weighted, plain = (
        first_plan("firm-energy", window=3, final_value="case", textbook=textbook).ensemble
        for textbook in (None, True)
    )
    case = hydro_env.load_case("firm-energy")
    state = hydro_env.Codec(case).split(make_env(case).reset(seed=0)[0])[2][0]
    truth = case.process().forecast(state, 0, 3).sample(100_000)
    volumes, true_volumes = weighted.paths.sum((0, 1)), truth.sum((1, 2))
    assert volumes @ weighted.weights == pytest.approx(true_volumes.mean(), rel=0.03)
    rare = np.quantile(true_volumes, 0.99)
    assert (volumes > rare).sum() > 3 >= (plain.paths.sum((0, 1)) > rare).sum()
    assert weighted.weights[volumes > rare].sum() == pytest.approx(0.01, abs=0.007)

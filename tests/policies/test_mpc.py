import numpy as np
import pytest
from rivers import make_env, one_lake, play, random_river

import hydro_env
import policies
from policies.solvers.highs import Solver


@pytest.mark.parametrize("seed", range(12))
def test_with_certain_inflows_and_a_full_window_it_is_the_oracle(seed):
    case = random_river(seed)
    sites = {site: [[9], [30], [4], [55], [20], [2], [0], [14]] for site in case.inflows.shares}
    case = case.replace({"inflows.model": {"kind": "outcomes", "sites": sites}})
    scores = [
        play(case, policy.fit(case))[0] for policy in (policies.MPC(window=8), policies.Oracle())
    ]
    assert scores[0] == pytest.approx(scores[1], rel=1e-4, abs=1e-4)


def test_a_warm_start_finds_the_cold_optimum():
    env, policy = (
        make_env("gatineau"),
        policies.MPC(window=8, final_value="case").fit("gatineau"),
    )
    observation, _ = env.reset(seed=0)
    for _ in range(40):
        observation = env.step(policy.act(observation))[0]
        assert policy.plan.value == pytest.approx(
            policy.plan.periods.solve(Solver()).value, rel=1e-7
        )


def test_water_values_keep_a_short_window_from_emptying_the_lake():
    changes = {"calendar.steps": 12, "market.price_per_mwh": [1] * 8 + [5] * 4}
    case = one_lake(
        changes | {"reservoirs.lake.inflow_m3s": 0, "reservoirs.lake.initial_hm3": 28.8}
    )
    planned, myopic, best = (
        play(case, policy.fit(case))[0]
        for policy in (
            policies.MPC(window=2),
            policies.MPC(window=2, final_value="case"),
            policies.Oracle(),
        )
    )
    assert planned == pytest.approx(best, rel=1e-4) and myopic < best / 2


def test_a_policy_with_its_own_model_filters_its_own_state():
    case = hydro_env.load_case("firm-energy", {"calendar.steps": 12})
    models = (None, case.inflows.model, case.inflows.model.variant(scale=0.3))
    known, same, dry = (
        play(case, policies.MPC(model=model, effort=0, refine=False).fit(case))[1]
        for model in models
    )
    np.testing.assert_allclose(same, known, atol=1e-4)
    assert np.abs(dry - known).max() > 0.05

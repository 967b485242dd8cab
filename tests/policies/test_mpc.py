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


@pytest.mark.parametrize(
    ("name", "window", "steps"), [("mpc", 8, 40), ("mpc", 60, 3), ("tree", 7, 8)]
)
def test_a_warm_start_finds_the_optimum_of_highs_from_cold(name, window, steps):
    """A long window has nearly singular vertices, and a tree has many ties."""
    env, policy = make_env("gatineau"), policies.make(name, window=window, final_value="case")
    observation, _ = env.reset(seed=0)
    policy.fit("gatineau")
    for _ in range(steps):
        observation = env.step(policy.act(observation))[0]
        plan = getattr(policy.plan, "_plan", policy.plan)
        cold = plan.periods.solve(Solver(presolve="off"))
        assert plan.value == pytest.approx(cold.value, rel=1e-7)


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

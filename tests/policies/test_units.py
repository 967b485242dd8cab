"""The methods on rivers whose units start and stop."""

import numpy as np
import pytest
from river_extras import EXTRAS
from rivers import make_env, near, play, random_grid, random_river
from small_rivers import mean_score
from unit_rivers import BEST_OF_EIGHT_HOURS, brute_force, eight_hours, small_river

import evaluation
import hydro_env
import policies
from policies.model.builder import stage_model
from policies.model.final_value import case_final_value
from policies.model.foresight import cvxpy_model
from policies.model.multi_period import MultiPeriod
from policies.solvers.highs import Solver


def test_the_oracle_finds_the_known_commitment():
    oracle = policies.Oracle().fit(eight_hours())
    score, _, infos = play(eight_hours(), oracle)
    assert [info["units"][0] for info in infos] == [0, 2, 2, 1, 1, 2, 2, 0]
    assert (score, oracle.bound) == near((BEST_OF_EIGHT_HOURS,) * 2)


def test_the_relaxation_is_the_tight_one():
    layout = (codec := hydro_env.Codec(eight_hours())).layout
    start, final = layout.initial_state(), case_final_value(layout)
    periods = MultiPeriod(stage_model(codec), start, np.zeros((8, 0)), final)
    assert periods.solve_relaxed(Solver()).value == near(20351.5)


def test_the_cvxpy_model_has_whole_units():
    (model := cvxpy_model(eight_hours())).solve()
    assert model.score.value == near(BEST_OF_EIGHT_HOURS)


@pytest.mark.parametrize("seed", range(6))
def test_the_oracle_equals_brute_force(seed):
    case = small_river(seed, steps=4)
    oracle = policies.Oracle().fit(case)
    assert (play(case, oracle)[0], oracle.bound) == near((brute_force(case),) * 2)


@pytest.mark.parametrize(("make", "seed"), [(random_river, 1), (random_river, 2), (random_grid, 0)])
def test_the_simulator_pays_what_the_oracle_predicts_with_every_other_feature(make, seed):
    case = make(seed, steps=4, extras=[*EXTRAS, "units"])
    oracle = policies.Oracle().fit(case)
    assert case.machines and play(case, oracle, seed)[0] == near(oracle.bound)


LEAST_TIMES = {
    "outlets.plant.turbine.minimum_up_hours": 3,
    "outlets.plant.turbine.minimum_down_hours": 2,
    "reservoirs.lake.initial_hm3": 1,
}


@pytest.mark.parametrize("name", ["mpc", "tree", "adr", "chance", "sddp"])
def test_planners_come_near_the_best_commitment(name):
    case = eight_hours(LEAST_TIMES)
    best = play(case, policies.Oracle().fit(case))[0]
    assert play(case, policies.make(name).fit(case))[0] == pytest.approx(best, rel=0.002)


def test_mpc_keeps_to_a_plan_that_uses_the_last_drop():
    case = small_river(4, steps=6)
    best, rolled = (play(case, policies.make(name).fit(case))[0] for name in ("oracle", "mpc"))
    assert rolled == near(best)


def test_a_plan_has_whole_units_in_its_first_steps_and_fractions_later():
    case = eight_hours()
    mpc = policies.MPC(whole_steps=2).fit(case)
    mpc.act(make_env(case).reset(seed=0)[0])
    is_whole = np.isclose(counts := mpc.plan["controls"][:, 1], counts.round())
    assert is_whole[:2].all() and not is_whole.all()


def test_tables_are_exact_with_least_times_and_random_inflows():
    case = small_river(1, steps=4, random_inflows=True)
    sdp = policies.SDP(storage_points=1 + round(case.lakes["upper"].capacity_hm3 / 0.036)).fit(case)
    assert any(case.machines["upper"].held_steps(case.calendar.step))
    assert (sdp.table_score, mean_score(case, sdp)) == near((brute_force(case),) * 2)


def test_tables_and_trees_find_the_best_commitment_under_random_prices():
    model = {"kind": "markov", "factors": [0.6, 1.5], "transition": [[0.7, 0.3], [0.4, 0.6]]}
    changes = {"calendar.steps": 4, "reservoirs.lake.capacity_hm3": 0.72}
    changes |= {"reservoirs.lake.initial_hm3": 0.54, "market.price_model": model}
    case = eight_hours(LEAST_TIMES | changes)
    for policy in (policies.SDP(storage_points=21), policies.Tree(refine=False)):
        assert mean_score(case, policy.fit(case)) == near(brute_force(case))


def test_a_comparison_counts_the_starts():
    result = evaluation.compare(eight_hours(), ["oracle"], 2, workers=1, progress=False)
    assert result.episodes["starts"].tolist() == [3, 3]


def test_progressive_hedging_refuses_units():
    tree = policies.Tree(hedging={}).fit(eight_hours())
    with pytest.raises(ValueError, match="cannot keep units whole"):
        play(eight_hours(), tree)

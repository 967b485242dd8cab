"""The methods on rivers whose units start and stop."""

import numpy as np
import pytest
from river_extras import EXTRAS
from rivers import near, play, random_grid, random_river
from unit_rivers import BEST_OF_EIGHT_HOURS, brute_force, eight_hours, small_river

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

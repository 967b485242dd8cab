"""Every planner must reach the best score where that is known, and claim no more than it earns."""

from pathlib import Path

import numpy as np
import pytest
from known_answers import PLANNERS, TOLERANCE, known_river, shortfalls
from rivers import one_lake, play
from small_trees import faults, small_tree

import evaluation
import hydro_env
import policies

FAULTS, TESTS = Path(__file__).with_name("faults"), Path(__file__).parents[2]
CASES = [
    *FAULTS.glob("*.toml"),
    *TESTS.glob("river_files/*.toml"),
    *TESTS.glob("*/records/*/*.toml"),
]
BEST = {
    path: float(line.removeprefix("# Best score:"))
    for path in sorted(CASES)
    if (line := path.read_text().splitlines()[0]).startswith("# Best score:")
}


def test_all_the_files_are_found():
    assert len(BEST) == 8 + 19


@pytest.mark.parametrize("path", BEST, ids=lambda path: path.stem)
def test_planners_earn_the_best_score_of_a_file(path):
    case, best = hydro_env.load_case(path), pytest.approx(BEST[path], rel=TOLERANCE, abs=1e-3)
    fitted = {name: policies.make(name).fit(case) for name in ("oracle", *PLANNERS)}
    scores = {name: play(case, policy)[0] for name, policy in fitted.items()}
    assert scores == dict.fromkeys(fitted, best)
    assert fitted["sddp"].training.mean == best
    assert min(fitted["oracle"].bound, fitted["sddp"].mean_bound) >= max(scores.values()) - 1e-4


@pytest.mark.parametrize("seed", [*range(6), 78, 244, 313, 474, 479, 584, 979, 1364])
def test_planners_earn_the_oracles_score_on_a_random_river(seed):
    losses = shortfalls(known_river(seed))
    assert losses == dict.fromkeys(losses, pytest.approx(0, abs=TOLERANCE))


@pytest.mark.slow
def test_sddp_neither_plans_nor_claims_an_overflow_below_the_crest():
    case = hydro_env.load_case(FAULTS / "phantom-overflow-crest.toml")
    sddp = policies.SDDP().fit(case)
    contenders = {"oracle": "oracle", "mpc": policies.MPC().fit(case), "sddp": sddp}
    means = evaluation.compare(case, contenders, episodes=4, seed=0, workers=1).summary["mean"]
    np.testing.assert_allclose(means, 6_574_933, rtol=1e-5)
    assert sddp.training.ci_low < 6_574_933 * 1.02
    assert not any("head" in note for note in sddp.notes)


@pytest.mark.parametrize("seed", range(5))
def test_on_a_small_tree_methods_match_brute_force(seed):
    assert not faults(small_tree(seed))


def assert_all_earn(case, best):
    names = ("oracle", *PLANNERS)
    scores = {name: play(case, policies.make(name).fit(case))[0] for name in names}
    assert scores == dict.fromkeys(names, pytest.approx(best, rel=1e-4))


def daily(steps, prices, **tables):
    calendar = {"start": "2001-01-01", "step": "1 day", "steps": steps}
    market = {"price_per_mwh": prices, "reward_unit": 24}
    return hydro_env.load_case({"calendar": calendar, "market": market, **tables})


def turbine(hm3, mw):
    return {"turbine": {"flow_hm3_per_day": hm3, "power_mw": mw}}


def test_a_limit_that_two_outlets_share_goes_to_the_better_one():
    """The town takes 3 hm3 a day: 2 through the turbine that yields 2, and 1 through the other."""
    case = daily(
        2,
        [1, 3],
        reservoirs={name: {"capacity_hm3": 9, "initial_hm3": 9} for name in ("east", "west")},
        outlets={
            "good": {"from": "east", "to": "town", **turbine(2, 4)},
            "poor": {"from": "west", "to": "town", **turbine(2, 2)},
        },
        reaches={"town": {"limits": {"max_hm3_per_day": 3, "price_per_hm3": 1e4}}},
    )
    assert_all_earn(case, (1 + 3) * 5)


def test_water_is_sent_three_days_ahead_of_a_high_price():
    """On day 1 it earns 1, and 9 in the plant below on day 4. Held back, it earns only 9."""
    case = daily(
        4,
        [1, 2, 2, 9],
        reservoirs={"upper": {"capacity_hm3": 5, "initial_hm3": 1}},
        ponds={"lower": {"capacity_hm3": 1, "initial_hm3": 0}},
        outlets={
            "a": {
                "from": "upper",
                "to": "lower",
                "travel_fractions": [0, 0, 0, 1],
                **turbine(1, 1),
            },
            "b": {"from": "lower", **turbine(1, 1)},
        },
    )
    assert_all_earn(case, 10)


def test_a_final_value_a_billion_times_the_price():
    """The lake must end with 4.3 hm3, so 5.7 are sold: 4 at 4 and 1.7 at 3."""
    final = {"storage_hm3": [0, 4.3, 10], "value": [-4.3 * 24e9, 0, 0]}
    lake = {"capacity_hm3": 10, "initial_hm3": 6, "inflow_hm3_per_day": 1, "final_value": final}
    outlets = {"out": {"from": "lake", **turbine(4, 4)}}
    assert_all_earn(daily(4, [1, 3, 2, 4], reservoirs={"lake": lake}, outlets=outlets), 21.1)


def test_margins_from_a_big_m_limit_do_not_raise_a_bound():
    limits = {"min_m3s": 5, "price_per_hm3": 1e10}
    case = one_lake({"calendar.steps": 30, "outlets.dam.limits": limits})
    oracle, sddp = policies.Oracle().fit(case), policies.SDDP().fit(case)
    score = play(case, oracle)[0]
    assert [oracle.bound, sddp.mean_bound] == pytest.approx([score, score], rel=2e-5)

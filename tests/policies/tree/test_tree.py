import itertools
from functools import partial

import numpy as np
import pytest
from known_answers import known_river
from rivers import HM3, OPTIMA, expected_score, one_lake, play, random_river, textbook

import policies
from policies import ScenarioTree, solve_tree


def every_path(case):
    choices = case.process().choices[1:]
    return ScenarioTree.independent([(c.flows[:, None], c.probabilities) for c in choices])


@pytest.mark.parametrize(("name", "changes", "optimum"), OPTIMA)
def test_the_textbook_optima_are_predicted_and_earned(name, changes, optimum):
    case = textbook(name, changes)
    assert solve_tree(case, every_path(case)).value == pytest.approx(optimum, abs=1e-3)
    assert expected_score(case, policies.Tree().fit(case)) == pytest.approx(optimum, abs=5e-3)


def flood_lake():
    """Two steps, decided before their inflows. Releases over 10 m3/s and floods both cost."""
    model = {"kind": "outcomes", "sites": {"a": [[0, 40]]}, "probabilities": [[0.7, 0.3]]}
    return one_lake(
        {
            "calendar.steps": 2,
            "reservoirs.lake": {"capacity_hm3": 60, "initial_hm3": 54, "final_value_per_hm3": 0.1},
            "reservoirs.lake.flood": {"volume_hm3": [1], "damage": [5]},
            "outlets.dam.turbine": None,
            "outlets.dam.limits": {"max_m3s": 10, "price_per_hm3": 2},
            "inflows": {"shares": {"a": {"lake": 1}}, "model": model},
        }
    )


@pytest.mark.parametrize("tail", [1, 0.4, 0])
def test_each_risk_equals_brute_force(tail):
    case, grid = flood_lake(), np.arange(0, 40.1, 10 / 3)
    first, dry, wet = (part.ravel() for part in np.meshgrid(grid, grid, grid))
    damages, odds = [], np.array([0.49, 0.21, 0.21, 0.09])
    for one, two in itertools.product((0, 40), repeat=2):
        releases = np.array([first, wet if one else dry])
        floods = 54 + HM3 * np.cumsum(np.array([[one], [two]]) - releases, axis=0) - 60
        damages.append((5 * floods.clip(0) + 2 * HM3 * (releases - 10).clip(0)).sum(0))
    damages = np.array(damages)
    risks = damages.max(0)
    if tail:
        risks = np.min([d + odds @ (damages - d).clip(0) / tail for d in damages], axis=0)
    plan = solve_tree(case, every_path(case), tail=tail, weight=0)
    assert plan.risk == pytest.approx(risks.min())
    assert np.ptp(plan["controls"][plan.tree.parents < 0]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_one_scenario_is_the_oracle_and_more_are_worth_less_than_foresight(seed):
    case = random_river(seed)
    paths = case.inflows.model.sample(case.calendar.start, 8, 3, step=str(case.calendar.step))
    paths[:, :2] = paths[0, :2]
    alone = [solve_tree(case, ScenarioTree.from_paths([path])).bound for path in paths]
    oracle = policies.Oracle().fit(case)
    play(case, oracle, 0, {"inflows_m3s": paths[0]})
    assert oracle.bound <= alone[0] + 1e-6 * abs(alone[0])
    together = solve_tree(case, ScenarioTree.from_paths(paths, [0.2, 0.3, 0.5]))
    assert len(together.tree) == 20 and together.value <= together.bound + 1e-6
    assert together.bound <= np.dot([0.2, 0.3, 0.5], alone) + 1e-6


def test_the_three_ways_to_grow_a_tree():
    years = np.random.default_rng(0).lognormal(size=(200, 93, 2))
    history = ScenarioTree.from_years(years, (11, 16, 14, 52), (1, 4, 2, 2))
    assert (len(history), len(history.scenarios)) == (1019, 16)
    section = history.inflows_m3s[history.scenarios[5, 11:27]]
    assert (years[:, 11:27] == section).all((1, 2)).any()
    reduced = ScenarioTree.reduced(years[:, :9], (3, 6), (3, 2))
    np.testing.assert_allclose(reduced.mean, years[:, :9].mean(0))
    binary = ScenarioTree.binary(years[:, :14], (7, 7), width=3)
    wettest = years[:, :14].mean(0) + 3 * years[:, :14].std(0)
    np.testing.assert_allclose(binary.inflows_m3s[binary.scenarios[-1]], wettest)
    assert not binary.inflows_m3s[binary.scenarios[0]].any()
    for tree in (history, reduced, binary):
        np.testing.assert_allclose(np.bincount(tree.depths, tree.probabilities), 1)
        np.testing.assert_array_equal(tree.parents[tree.scenarios[:, 1:]], tree.scenarios[:, :-1])
    assert "1,019 nodes" in history.plot().axes[0].get_title()


@pytest.mark.parametrize(
    ("settings", "wet_m3s"),
    [({"kind": "history"}, 40), ({"kind": "binary", "width": 1}, 40), ({"kind": "binary"}, 80)],
)
def test_history_and_binary_trees_make_room_for_their_wettest_branch(settings, wet_m3s):
    """Inflows are 20 m3/s on average and 20 from it. Water is worth keeping, but not a flood."""
    changes = {"inflows.model.probabilities": [[0.5, 0.5]], "outlets.dam.limits": None}
    case = flood_lake().replace(changes)
    policy = policies.Tree(**settings, branches=(2, 2), sections=(1, 1)).fit(case)
    first = play(case, policy, 0, {"inflows_m3s": [40, 0]})[2][0]
    assert first["flow_m3s"][0] == pytest.approx(wet_m3s - 6 / HM3, abs=0.03 * wet_m3s)
    np.testing.assert_allclose(policy.plan.tree.inflows_m3s[:, 0], [0, wet_m3s], atol=1.5)


@pytest.mark.parametrize(("kind", "seed"), [("history", 0), ("binary", 1)])
def test_with_certain_inflows_other_kinds_of_tree_roll_as_mpc_does(kind, seed):
    case, window = known_river(seed), {"window": 3, "final_value": "case"}
    tree = policies.Tree(kind=kind, sections=(1, 2), **window).fit(case)
    expected = play(case, policies.MPC(**window).fit(case))[0]
    assert play(case, tree)[0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_sections_shrink_as_the_episode_runs_out(seed):
    case, (kind, first) = random_river(seed, steps=5), [("history", 3), ("binary", 2)][seed % 2]
    settings = {"window": 4, "sections": (2, 2), "branches": (3, 2), "final_value": "case"}
    policy, shapes = policies.Tree(kind=kind, tail=0.5, **settings).fit(case), []

    def act(observation):
        action = policy.act(observation)
        shapes.append(policy.plan.tree.scenarios.shape)
        return action

    assert np.isfinite(play(case, act)[0])
    by_unseen_steps, seen = [1, first, first, 2 * first, 2 * first], case.calendar.sees_inflow
    assert shapes == [(by_unseen_steps[steps - seen], steps) for steps in (4, 4, 3, 2, 1)]


@pytest.mark.parametrize("tails", [False, True])
def test_only_inflows_say_how_wet_a_path_is(tails):
    flows = np.random.default_rng(0).lognormal(size=(60, 4, 1))
    with_prices, shape = np.dstack([flows, 1000 / flows]), ((2, 2), (3, 2))
    for grow in (ScenarioTree.from_years, partial(ScenarioTree.reduced, tails=tails)):
        found, expected = grow(with_prices, *shape, inflows=slice(1)), grow(flows, *shape)
        np.testing.assert_allclose(found.inflows_m3s, expected.realisations)
        assert found.realisations[:, 1].min() > 10


def test_bad_trees_are_refused():
    with pytest.raises(ValueError, match="sum to 1"):
        ScenarioTree.from_paths([[1], [2]], [0.5, 0.6])
    with pytest.raises(ValueError, match="sections have 3 steps"):
        ScenarioTree.reduced(np.ones((5, 4)), (1, 2), (2, 2))
    with pytest.raises(ValueError, match="over the limit"):
        policies.Tree(branches=(100,) * 4).fit("gatineau")
    with pytest.raises(ValueError, match="the tree"):
        solve_tree("gatineau", ScenarioTree.from_paths([[1, 2]]))

"""Among equally good plans, the rule chooses, and not the solver."""

from dataclasses import replace

import numpy as np
import pytest
from rivers import make_env, one_lake, play, quick, random_river

import policies
from policies.model import multi_period
from policies.solvers import highs as solver


def tied_river(seed):
    """Random inflows, a flat price, and water that is worth nothing at the end."""
    case = random_river(seed, steps=6)
    worthless = {
        f"{t}.{n}.final_value": None for t in ("reservoirs", "ponds") for n in getattr(case, t)
    }
    return case.replace(worthless | {"market": {"price_per_mwh": 30 * (seed % 2)}})


def another_solver(patch):
    patch.setattr(solver, "MOST_COMPILED_COLUMNS", 0)
    patch.setitem(solver._DEFAULTS, "solver", "ipx")
    patch.setattr(solver, "_ATTEMPTS", ({"solver": "ipx"}, *solver._ATTEMPTS[1:]))


def no_warm_start(patch):
    load = solver.Solver.load

    def from_cold(self, program, basis=None):
        self._vertices.clear()
        load(self, program)

    patch.setattr(solver.Solver, "load", from_cold)


def scores(name, seeds):
    cases = map(tied_river, seeds)
    return [play(case, quick(name, final_value="case").fit(case))[0] for case in cases]


@pytest.mark.parametrize("name", ["mpc", "tree", "adr"])
def test_a_score_does_not_move_with_the_way_of_solving(name):
    expected = scores(name, range(3))
    for change in (another_solver, no_warm_start):
        with pytest.MonkeyPatch.context() as patch:
            change(patch)
            assert scores(name, range(3)) == pytest.approx(expected, rel=1e-5, abs=1e-5), change


@pytest.mark.parametrize("seed", range(6))
def test_a_plan_does_not_move_with_the_order_of_the_columns(seed):
    case = tied_river(seed)
    mpc = policies.MPC(window=6, final_value="case").fit(case)
    mpc.act(make_env(case).reset(seed=0)[0])
    program, ties = mpc.plan.periods.program, mpc.plan.periods.ties
    plans = []
    for order in (np.arange(len(ties)), np.random.default_rng(seed).permutation(len(ties))):
        columns = {name: getattr(program, name)[order] for name in ("reward", "lower", "upper")}
        highs = solver.Solver()
        highs.load(replace(program, matrix=program.matrix[:, order], **columns))
        plans.append(
            multi_period.Plan(mpc.plan.periods, highs.solve(ties[order])[np.argsort(order)])
        )
    np.testing.assert_allclose(plans[0]["controls"], plans[1]["controls"], atol=1e-5)


def test_without_the_rule_it_does_move(monkeypatch):
    monkeypatch.setattr(multi_period.MultiPeriod, "ties", None)
    expected = scores("mpc", range(3))
    another_solver(monkeypatch)
    assert scores("mpc", range(3)) != pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ["oracle", "mpc", "tree", "adr", "sddp", "chance"])
def test_worthless_water_is_kept_unless_floods_have_a_price(name):
    case = one_lake({"market.price_per_mwh": 0})
    floods = case.replace({"reservoirs.lake.flood": {"volume_hm3": [1], "damage": [1]}})
    kept, left = (
        [info["storage_hm3"][0] for info in play(c, policies.make(name).fit(c))[2]]
        for c in (case, floods)
    )
    np.testing.assert_allclose([kept, left], [[53.6, 57.2, 60.8], [0, 0, 0]], atol=1e-3)


@pytest.mark.parametrize(("at_risk", "kept"), [("lower", [50, 50]), ("upper", [0, 100])])
def test_room_is_made_in_the_lake_that_would_flood_sooner(at_risk, kept):
    """The lower lake cannot let its water out, so room in one is water in the other."""
    flood = {"volume_hm3": [1], "damage": [1]}
    lakes = {
        n: {"capacity_hm3": 120, "initial_hm3": 50, "flood": flood} for n in ("upper", "lower")
    }
    lakes[at_risk]["inflow_m3s"], lakes["lower"]["capacity_hm3"] = [0, 0, 10], 130
    gates = {"gate": {"from": "upper", "to": "lower", "spillway_m3s": 500}}
    gates["dam"] = {"from": "lower", "spillway_m3s": [0, 0, 1]}
    case = one_lake({"reservoirs": lakes, "outlets": gates})
    first, *_ = play(case, policies.MPC(window=1, final_value="case").fit(case))[2]
    np.testing.assert_allclose(first["storage_hm3"], kept, atol=1e-3)

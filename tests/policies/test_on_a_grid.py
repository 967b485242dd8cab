"""The methods that search in the simulator, against the linear programme's optimum on a grid."""

import numpy as np
import pytest
from rivers import expected_score, make_env, one_lake, play

import policies
from policies.adr import programme
from policies.chance.limits import random_limits
from policies.core.base import UnsuitableCaseError


def island(changes=None):
    """Too little water for the load, so it must be kept for the peaks and the heavy steps."""
    city = {"load_mw": [6, 22, 6, 24, 12], "shortage": [{"price_per_mwh": 100}]}
    grid = {
        "blocks": {"peak": {"share": 0.25, "load_factor": 1.4}, "base": {"share": 0.75}},
        "zones": {"hills": {}, "city": city},
        "links": {"line": {"from": "hills", "to": "city", "max_mw": 18, "loss": 0.1}},
        "thermal": {"gas": {"zone": "city", "max_mw": 6, "price_per_mwh": 30}},
    }
    own = {"market.price_per_mwh": None, "grid": grid, "outlets.dam.turbine.zone": "hills"}
    own |= {"calendar.steps": 5, "reservoirs.lake.initial_hm3": 0, "outlets.dam.spillway_m3s": 10}
    return one_lake(own | (changes or {}))


@pytest.mark.parametrize(
    ("name", "settings", "tolerance"),
    [
        ("sdp", {}, 1e-3),
        ("sdp", {"storage_points": 201, "release_points": 61}, 1e-2),
        ("smpc", {"window": 5}, 1e-3),
        ("gradient", {"iterations": 400, "episodes": 1}, 1e-2),
        ("dps", {"generations": 300, "episodes": 1, "population": 16}, 2e-2),
    ],
)
def test_with_certain_inflows_it_costs_what_the_oracle_does(name, settings, tolerance):
    case = island()
    ours, best, naive = (
        play(case, policy.fit(case))[0]
        for policy in (
            policies.make(name, **settings),
            policies.Oracle(),
            policies.SOP(rule="plain", tune=False),
        )
    )
    assert ours == pytest.approx(best, rel=tolerance) and naive < 1.05 * best < 0


def test_with_uncertain_inflows_sdp_earns_what_the_whole_tree_does():
    model = {"kind": "outcomes", "sites": {"a": [[0, 8]] * 5}}
    inflows = {"shares": {"a": {"lake": 1}}, "model": model}
    case = island({"inflows": inflows, "reservoirs.lake.inflow_m3s": 5})
    case = case.replace({"calendar.timing": "inflow-first"})
    assert policies.SDP().fit(case).expected_score == pytest.approx(
        expected_score(case, policies.Tree().fit(case)), rel=2e-3
    )


@pytest.mark.slow
def test_sdp_takes_two_lakes_on_a_grid():
    upper = {"capacity_hm3": 20, "initial_hm3": 10, "inflow_m3s": 2}
    turbine = {"flow_m3s": 8, "power_mw": 4, "zone": "city"}
    added = {"reservoirs.upper": upper, "reservoirs.lake.inflow_m3s": 4}
    case = island(added | {"outlets.upper": {"from": "upper", "to": "lake", "turbine": turbine}})
    ours, best = (play(case, p.fit(case))[0] for p in (policies.SDP(), policies.Oracle()))
    assert ours == pytest.approx(best, rel=1e-3)


def test_sdp_refuses_a_grid_only_for_its_many_lakes():
    with pytest.raises(UnsuitableCaseError, match="1 to 3 reservoirs, and the case has 21"):
        policies.SDP().fit("quebec")


def two_basins():
    """Each has a lake, a plant and an inflow of its own, and both serve the city."""
    site = {"log_mean": 1.5, "log_spread": 0.3, "ar": [0.5], "noise": 0.8}
    model = {"kind": "log-arma", "sites": {"a": site, "b": site}}
    planes = [{"flow": 1}, {"power_mw": 1, "flow": 0.5, "upstream": 0.02}]
    turbine = {"flow_m3s": 20, "power_mw": 20, "zone": "city", "planes": planes}
    return island(
        {
            "calendar.timing": "inflow-first",
            "inflows": {"shares": {"a": {"lake": 1}, "b": {"other": 1}}, "model": model},
            "reservoirs.lake": {"capacity_hm3": 100, "initial_hm3": 10},
            "reservoirs.other": {"capacity_hm3": 100, "initial_hm3": 10},
            "outlets.other": {"from": "other", "turbine": turbine},
        }
    )


def test_in_a_large_programme_a_basins_rules_follow_only_its_own_inflow(monkeypatch):
    def fitted():
        adr = policies.ADR(mode="fixed", uncertainty="static", width=1).fit(two_basins())
        flows = np.tile([4.5, 4.5], (2, 5, 1))
        flows[1, 1:, 1] += 1
        moves = [np.ptp(adr._fitted.settings(t, flows[:, : t + 1]), axis=0) for t in range(5)]
        return adr.objectives[0], np.max(moves, 0)

    free, _ = fitted()
    monkeypatch.setattr(programme, "_LARGE_ROWS", 0)
    monkeypatch.setattr(programme, "LARGE_ROWS_ON_A_GRID", 0)
    by_basin, (of_the_first, of_the_second) = fitted()
    assert of_the_first == pytest.approx(0, abs=1e-6) and of_the_second > 0.1
    assert free + 1e-3 >= by_basin == pytest.approx(free, rel=0.1, abs=100)


def test_chance_guards_the_storages_and_not_the_planes_of_a_plant():
    case = two_basins()
    mpc = policies.MPC(textbook=True).fit(case)
    mpc.act(make_env(case).reset(seed=0)[0])
    limits = random_limits(mpc.plan.periods, np.eye(8), first=1, steps=5)
    assert len(limits.lower) == 2 * 4

import numpy as np
import pytest
from rivers import make_env, play, random_river, spell_river

import hydro_env
import policies
from policies.model.builder import build_stage_model
from policies.model.final_value import case_final_value
from policies.model.multi_period import MultiPeriod
from policies.solvers.complementarity import UNWANTED
from policies.solvers.highs import Solver
from policies.values.cuts.by_node import grouped
from policies.values.cuts.problem import bar_overflow


def test_groups_of_successors_run_from_dry_to_wet_and_lose_nothing():
    transition, odds = (
        np.random.default_rng(0).dirichlet(np.ones(15), 15),
        np.array([0.5, 0.4, 0.1]),
    )
    shares = grouped(transition, 3, odds)
    np.testing.assert_allclose(shares.sum(2), 1)
    np.testing.assert_allclose(odds @ shares, transition)
    assert (np.diff(shares @ np.tile(np.arange(5), 3)) >= 0).all()
    by_hand = grouped(np.array([[0.6, 0.4]]), 1, np.array([0.5, 0.5]))
    np.testing.assert_allclose(by_hand, [[[1, 0], [0.2, 0.8]]])


def test_only_an_overflow_that_cannot_happen_is_barred():
    """A barred overflow cannot be had with its lake full, whatever else the plan does."""
    barred = 0
    for seed in range(12):
        codec, random = hydro_env.Codec(random_river(seed, steps=4)), np.random.default_rng(seed)
        model, state = (
            build_stage_model(codec, codec.timeline).window(0, 1),
            codec.layout.initial_state(),
        )
        lakes = list(codec.layout.lakes.values())
        state[: len(lakes)] = [random.uniform(x.minimum_hm3, x.capacity_hm3) for x in lakes]
        inflows = random.uniform(0, 60, (1, len(codec.case.inflows.shares)))
        upper = model.upper.copy()
        bar_overflow(model, upper, state[None], inflows)
        periods = MultiPeriod(model, state, inflows, case_final_value(codec.layout))
        unwanted, slack = (
            periods.matrix(model.outputs[n]).toarray() for n in ("unwanted", "slack")
        )
        for column in periods.columns[0, (upper < model.upper)[0]]:
            (switch,), solver = np.flatnonzero(unwanted[:, column]), Solver()
            solver.load(periods.program)
            solver.set_reward(-slack[switch] * periods.program.money)
            assert periods.complementarity.sides(solver.solve())[1 - UNWANTED, 0, switch] > 0
            barred += 1
    assert barred >= 5


def test_one_lakes_cuts_know_that_the_decision_comes_first():
    """Only a lake that sees its inflow first can stay in a narrow band. `sdp` knows the cost."""
    band, values = {"min_hm3": 14.5, "max_hm3": 15.5, "price_per_hm3": 200}, []
    lake = {"capacity_hm3": 100, "initial_hm3": 15, "final_value_per_hm3": 300, "limits": band}
    for timing in ("inflow-first", "decision-first"):
        changes = {"calendar.timing": timing, "calendar.steps": 6, "reservoirs.lake": lake}
        case = spell_river(changes | {"outlets.dam.limits": None})
        cuts = policies.SDDP(iterations=128, simulations=2, refine=False).fit(case)
        values.append(
            [cuts.training.estimate, policies.SDP(storage_points=401).fit(case).table_score]
        )
    by_cuts, by_tables = np.subtract(*values)
    assert by_tables > 0.02 * values[0][1] and by_cuts == pytest.approx(by_tables, rel=0.35)


@pytest.mark.parametrize(("inflow", "released"), [(9.0, 7.0), (5.0, 5.0)])
def test_an_empty_lake_is_asked_for_more_than_the_driest_outcome_brings(inflow, released):
    """A shortfall below 7 m3/s costs five times what water is worth, so it is best to ask for 7."""
    lake = {"capacity_hm3": 30, "initial_hm3": 0, "final_value_per_hm3": 300}
    changes = {"calendar.timing": "decision-first", "calendar.steps": 2, "reservoirs.lake": lake}
    case = spell_river(changes | {"market.price_per_mwh": 0})
    policy = policies.SDDP(iterations=32, simulations=2).fit(case)
    infos = play(case, policy, 0, {"inflows_m3s": np.full((2, 1), inflow)})[2]
    assert infos[0]["flow_m3s"][0] == pytest.approx(released, abs=0.01)


def test_a_saved_policy_keeps_its_axes_when_the_lattice_changes(tmp_path, monkeypatch):
    case = spell_river({"calendar.steps": 6})
    policy = policies.SDDP(iterations=8, simulations=2, refine=False).fit(case)
    policy.save(tmp_path / "sddp.npz")
    monkeypatch.setattr("policies.values.lattice._DRIEST", -2.0)
    monkeypatch.setattr("policies.values.cuts.by_node._SIZES", {1: (9, 8)})
    loaded, seen = policies.load(tmp_path / "sddp.npz"), make_env(case).reset(seed=1)[0]
    np.testing.assert_array_equal(loaded.water_values.axes.scores, policy.water_values.axes.scores)
    assert loaded.act(seen) == policy.act(seen)


def test_its_notes_say_that_a_ponds_head_follows_the_passes():
    levels = {"storage_hm3": [0, 2], "level_m": [30, 40]}
    turbine = {"flow_m3s": 20, "power_mw": 20, "reference_head_m": 40, "tailwater_m": 0}
    below = {
        "ponds.weir": {"capacity_hm3": 2, "initial_hm3": 1, "levels": levels},
        "outlets.dam.to": "weir",
        "outlets.mill": {"from": "weir", "turbine": turbine},
    }
    policy = policies.SDDP(iterations=2, simulations=2, refine=False)
    notes = policy.fit(spell_river(below | {"calendar.steps": 3})).notes
    assert "Markov chain" in notes[0] and "met in training" in notes[1]


@pytest.mark.slow
def test_it_opens_the_gates_when_a_storm_falls_on_a_dry_river():
    """After a dry autumn, days 45 to 48 bring 839, 546, 2,534 and 5,860 m3/s."""
    case = hydro_env.load_case("folsom-v1", {"calendar.steps": 120})
    infos = play(case, policies.SDDP(iterations=16, simulations=2).fit(case, 3), 30014567)[2]
    assert infos[48]["inflow_m3s"].sum() == pytest.approx(5860, abs=1)
    assert infos[48]["flow_m3s"][0] > 2500 and max(info["flow_m3s"][0] for info in infos) < 3700

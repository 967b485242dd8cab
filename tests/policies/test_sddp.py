import runpy
from pathlib import Path

import numpy as np
import pytest
from rivers import OPTIMA, expected_score, one_lake, random_grid, random_river, textbook

import evaluation
import hydro_env
import policies
from policies import SDDP, ScenarioTree, solve_tree
from policies.model.big_m import has_big_m_penalties
from policies.model.builder import build_stage_model
from policies.values.cuts.pooled import Pool, iterations_for, noise_of
from policies.values.cuts.training import Trainer, iterate_until_done


@pytest.mark.parametrize(("name", "changes", "optimum"), OPTIMA)
def test_the_textbook_optima_are_proven_and_earned(name, changes, optimum):
    case = textbook(name, changes)
    policy = SDDP(simulations=2).fit(case)
    assert policy.mean_bound == pytest.approx(optimum, abs=1e-3)
    assert expected_score(case, policy) == pytest.approx(optimum, abs=5e-3)
    assert policy.training.stop_reason == "the bound has stalled"


@pytest.mark.slow
def test_the_brazilian_problem(data):
    script = runpy.run_path(str(Path(__file__).parents[2] / "scripts/brazil.py"))
    case = script["brazil"](data / "benchmarks/brazil", 3)
    assert -SDDP(iterations=300, patience=60).fit(case).mean_bound == pytest.approx(
        782_309.1, rel=1e-5
    )


def tree_of(noise):
    """Every path of SDDP's own inflows."""
    paths = [([], noise.starts[0], 1.0)]
    for step in noise.steps:
        paths = [
            ([*flows, row[: step.sites]], row[step.sites :], odds * p)
            for flows, state, odds in paths
            for row, p in zip(step.at(state), step.odds, strict=True)
        ]
    return ScenarioTree.from_paths([path[0] for path in paths], [path[2] for path in paths])


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_reaches_the_optimum_of_the_whole_tree(seed, monkeypatch):
    """With delays, ramps, grids, both timings, and ARMA or log inflows in the state."""
    # Without prices, the cuts relax the complementarity constraints as the tree's bound does.
    monkeypatch.setattr("policies.values.cuts.policy.complementarity_prices", lambda *_: None)
    case = (random_river if seed % 3 else random_grid)(seed, steps=4)
    changes = {
        f"{t}.{n}.evaporation": None for t in ("reservoirs", "ponds") for n in getattr(case, t)
    }
    site = {"mean_m3s": 20, "spread_m3s": 3, "ar": [0.6, 0.2], "ma": [0.4]}
    arma = {"kind": "arma", "sites": dict.fromkeys(case.inflows.shares, site)}
    case = case.replace(changes | ({"inflows.model": arma} if seed % 2 else {}))
    case = case.replace({"inflows.model.start": "mean"})
    policy = SDDP(outcomes=2, iterations=150, patience=40, simulations=2, refine=False).fit(case)
    assert policy.training.estimate == pytest.approx(
        solve_tree(case, tree_of(policy._cuts.noise)).bound, rel=1e-5
    )
    assert policy.mean_bound is None and "2 outcomes" in policy.notes[0]


@pytest.mark.parametrize("kind", ["arma", "log-arma"])
def test_the_outcomes_keep_the_models_mean_spread_and_persistence(kind):
    site = (
        {"mean_m3s": 50, "spread_m3s": 5} if kind == "arma" else {"log_mean": 3, "log_spread": 0.3}
    )
    model = {"kind": kind, "sites": {"a": site | {"ar": [0.7]}}}
    case = one_lake({"inflows": {"shares": {"a": {"lake": 1}}, "model": model}})
    process = case.process()
    noise = noise_of(process, 10, 0)
    for flow in np.array([[0.8], [1.4]]) * process.usual_flows[1]:
        state = process.first_guess(flow[:, None], 0)[:, 0]
        forecast, step = process.forecast(state, 1, 1), noise.steps[1]
        flows = step.at(noise.state(flow, state))[:, 0]
        assert step.odds @ flows == pytest.approx(forecast.mean.item(), rel=0.04)
        spread = np.cov(flows, aweights=step.odds, ddof=0) ** 0.5
        assert spread == pytest.approx(forecast.covariance.item() ** 0.5, rel=0.1)


@pytest.mark.parametrize("timing", ["inflow-first", "decision-first"])
def test_mean_cvar_equals_dynamic_programming(timing):
    case = textbook("first-steps", {"calendar.timing": timing})
    storages, inflows = np.arange(0, 201, 5), np.array([0, 50, 100])
    used, later = np.arange(0, 151, 5)[:, None, None], np.zeros(len(storages))

    def judged(values):  # the worst half of three outcomes, along the last axis
        return 0.4 * values.mean(-1) + 0.6 * np.sort(values) @ [2 / 3, 1 / 3, 0]

    for price in (150, 100, 50):
        left = storages[:, None] + inflows - used
        worth = np.where(left < 0, -1e9, np.interp(left, storages, later) - price * (150 - used))
        later = judged(worth.max(0)) if timing == "inflow-first" else judged(worth).max(0)
    policy = SDDP(aversion=0.6, tail=0.5, simulations=2).fit(case)
    assert policy.training.estimate == pytest.approx(later[-1]) and policy.mean_bound is None


def test_training_goes_on_after_saving(tmp_path):
    case = textbook("first-steps")
    SDDP(iterations=1, simulations=2).fit(case).save(tmp_path / "sddp.npz")
    policy = policies.load(tmp_path / "sddp.npz")
    assert policy.training.bound > -8300 and policy.training.stop_reason == "the iteration limit"
    assert policy.train(20).training.bound == pytest.approx(-8333.3333)
    assert len(policy.training.bounds) == 21 and len(policy.plot().axes) == 3


def test_dominated_cuts_are_dropped_and_can_come_back():
    pool = Pool(np.array([[5.0, 0], [0, 1]]), np.array([[1.0], [2]]))
    assert pool.selected.tolist() == [1]
    pool.add(np.array([9.0, 0]), np.array([8.0]))
    assert pool.selected.tolist() == [0, 1]


def test_its_water_values_serve_a_rolling_policy():
    case = textbook("first-steps")
    myopic, guided = (policies.MPC(window=1, final_value=v).fit(case) for v in ("case", "sddp"))
    assert expected_score(case, guided) == pytest.approx(-8333.333, abs=1e-2)
    assert expected_score(case, myopic) < -9000


def test_rolling_policies_share_one_training_and_each_is_charged_its_time(monkeypatch):
    case, clock = textbook("first-steps", {"calendar.steps": 2}), [0.0]

    def slow(trainer, most):
        clock[0] += 10
        return iterate(trainer, most) * most

    iterate = Trainer.iterate
    monkeypatch.setattr(Trainer, "iterate", slow)
    monkeypatch.setattr("policies.core.fitting.time.perf_counter", lambda: clock[0])
    planners = [cls(window=1, final_value="sddp") for cls in (policies.MPC, policies.Tree)]
    assert [planner.fit(case).fit_seconds for planner in planners] == [10, 10] and clock == [10]


def test_the_harness_shows_the_distance_to_a_valid_bound_only():
    case = textbook("first-steps")
    sddp = SDDP(simulations=2).fit(case)
    result = evaluation.compare(case, [sddp, "random"], 50, workers=1)
    gaps = result.summary.set_index("policy").filter(like="gap_to_mean_bound")
    assert gaps.loc["sddp"].iloc[1] < 0 < gaps.loc["sddp"].iloc[2] and gaps.loc["random"].min() > 0
    wetter = case.replace({"inflows.source": case.inflows.model.variant(scale=2)})
    assert "gap_to_mean_bound" not in evaluation.compare(wetter, [sddp], 2, workers=1).summary


@pytest.mark.parametrize(
    "site", [{"mean_m3s": 15, "spread_m3s": 5}, {"log_mean": 2, "log_spread": 1}]
)
def test_on_gaussian_and_skewed_inflows_it_states_a_simulated_score_and_no_bound(site):
    model = {"kind": "arma" if "mean_m3s" in site else "log-arma", "sites": {"a": site}}
    inflows = {"shares": {"a": {"lake": 1}}, "model": model}
    lake = {"capacity_hm3": 9, "initial_hm3": 2}
    case = one_lake({"inflows": inflows, "reservoirs.lake": lake, "calendar.steps": 2})
    policy = SDDP(iterations=10, simulations=15).fit(case)
    scored = evaluation.compare(case, [policy], 100, workers=1).summary["mean"][0]
    assert policy.training.ci_low < scored < policy.training.ci_high
    assert policy.mean_bound is None and "No policy can earn" not in str(policy.notes)
    assert policy.training.bound == np.inf and np.isfinite(policy.training.estimate)


def test_large_steps_go_to_highs_and_reach_the_same_optimum(monkeypatch):
    monkeypatch.setattr("policies.solvers.copies.MOST_COMPILED_COLUMNS", 0)
    name, changes, optimum = OPTIMA[0]
    assert SDDP(simulations=2).fit(textbook(name, changes)).mean_bound == pytest.approx(
        optimum, abs=1e-3
    )


@pytest.mark.parametrize(
    ("scores", "iterations", "reason"),
    [
        ([1, 2, 3, 3, 2], 150, "the policy has stopped improving"),
        ([3, 2, 3], 90, "the policy has stopped improving"),
        ([1, 0, 2, 1, 3], 180, "the iteration limit"),
    ],
)
def test_it_stops_after_two_trials_without_a_gain(scores, iterations, reason, monkeypatch):
    model = {"kind": "log-arma", "sites": {"a": {"log_mean": 2, "log_spread": 1}}}
    case = one_lake({"inflows": {"shares": {"a": {"lake": 1}}, "model": model}})
    trials, bounds = iter(scores), iter(range(1000, 0, -1))
    monkeypatch.setattr(
        "policies.values.cuts.policy.simulated_scores",
        lambda _, keys: np.full(len(keys), next(trials)),
    )
    monkeypatch.setattr("policies.values.cuts.training.Trainer.iterate", lambda *_: [next(bounds)])
    monkeypatch.setattr(SDDP, "_simulate", lambda *_: {"mean": 0, "ci_low": 0, "ci_high": 0})
    done = SDDP(iterations=180, refine=False).fit(case).training
    assert (len(done.estimates), done.stop_reason) == (iterations, reason)


@pytest.mark.parametrize(
    ("name", "steps", "iterations"),
    [("quebec", 93, 12 * 21), ("quebec", 10, 6 * 10), ("ain", 24, 6 * 24), ("folsom-v0", 365, 73)],
)
def test_many_reservoirs_get_more_iterations_than_fit_in_a_minute(name, steps, iterations):
    codec = hydro_env.Codec(hydro_env.load_case(name, {"calendar.steps": steps}))
    assert iterations_for(build_stage_model(codec, codec.timeline), 10) == iterations


def test_a_round_of_many_passes_is_no_stall():
    rounds = iter([9.0, 8.0, 8.5, 8.0])
    bounds, reason = iterate_until_done(lambda _: [next(rounds)] * 40, [], 400, 30, 1e-6)
    assert (bounds[::40], reason) == ([9, 8, 8, 8], "the bound has stalled")


def test_fuel_is_no_big_m_penalty_so_one_set_of_cuts_is_the_bound():
    thermal = {
        name: {"zone": "all", "max_mw": 20, "price_per_mwh": price}
        for name, price in (("coal", 30), ("gas", 60))
    }
    zone = {"load_mw": 30, "shortage": [{"price_per_mwh": 900}]}
    case = hydro_env.Case(
        name="thermal",
        calendar={"start": "2001-01-01", "step": "1 day", "steps": 3},
        reservoirs={"lake": {"capacity_hm3": 5, "initial_hm3": 2}},
        outlets={
            "dam": {
                "from": "lake",
                "turbine": {"flow_m3s": 20, "power_mw": 20, "zone": "all"},
                "spill_price_per_hm3": 0.001,
            }
        },
        grid={"zones": {"all": zone}, "thermal": thermal},
    )
    assert not has_big_m_penalties(SDDP(iterations=2).fit(case)._problem.model)


def test_it_acts_where_no_decision_is_exact_in_every_outcome():
    case = random_river(26, steps=4)
    named = {"sddp": policies.SDDP(iterations=6, simulations=4), "sop": policies.SOP(tune=False)}
    result = evaluation.compare(case, named, 4, workers=1)
    assert result.summary["policy"].tolist() == ["sddp", "sop"] and result.failures.empty

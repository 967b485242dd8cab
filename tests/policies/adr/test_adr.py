import itertools

import cvxpy as cp
import numpy as np
import pytest
from rivers import HM3, make_env, one_lake, play, random_river

import hydro_env
from evaluation.statistics.intervals import cvar
from policies import ADR, MPC, load
from policies.adr import claims, sets
from policies.solvers.highs import WarmSolver

STEPS = 3


def town(changes=None):
    """A lake that floods, above a town with a flow limit and a tributary of its own."""
    site = {"mean_m3s": 30, "spread_m3s": 6, "ar": [0.6]}
    return one_lake(
        {
            "reservoirs.lake": {"capacity_hm3": 60, "initial_hm3": 55, "final_value_per_hm3": 0.2},
            "reservoirs.lake.flood": {"volume_hm3": [1], "damage": [3]},
            "outlets.dam": {"from": "lake", "to": "town", "spillway_m3s": 40},
            "reaches.town.limits": {"max_m3s": 28, "price_per_hm3": 4},
            "inflows.shares.a": {"lake": 0.8, "town": 0.2},
            "inflows.model": {"kind": "arma", "start": "mean", "sites": {"a": site}},
        }
        | (changes or {})
    )


def solved(case, **settings):
    policy = ADR(**{"mode": "fixed", "final_value": "case", "width": 2} | settings).fit(case)
    problem, reference = policy._problem(policy._look_ahead(make_env(case).reset(seed=0)[0]))
    return policy, problem, problem.solve(reference, WarmSolver())


def corners(given, knots=None):
    """Flows at every vertex of a box, its breakpoints included, or of a residual polytope."""
    if np.isinf(given.budget):
        knots = knots or list(zip(given.low, given.high, strict=True))
        return np.array(list(itertools.product(*knots)))
    width = given.high[0]
    sizes = np.clip(given.budget - width * np.arange(STEPS), 0, width)
    signs = np.array(list(itertools.product((-1, 1), repeat=STEPS)))
    shocks = np.vstack([signs * order for order in itertools.permutations(sizes)])
    return given.origin + shocks @ given.loadings.T


def plain_model(flows, basis, mean_basis, mean_flows, tail, weight):
    """The papers' equations for `town`, written at each vertex. `basis` is (vertices, steps, k)."""

    def rule(known):
        slopes, constant = cp.Variable(basis[0, :known].size + 1), cp.Variable()
        at = np.c_[basis[:, :known].reshape(len(basis), -1), np.zeros(len(basis))] @ slopes
        return at + constant, np.r_[mean_basis[:known].ravel(), 0] @ slopes + constant

    storage, mean_storage, damage, mean_damage, rows = 55, 55, 0, 0, []
    for t in range(STEPS):
        (release, mean_release), (flood, mean_flood), (over, mean_over) = map(
            rule, (t, t + 1, t + 1)
        )
        storage = storage + HM3 * (0.8 * flows[:, t] - release)
        mean_storage = mean_storage + HM3 * (0.8 * mean_flows[t] - mean_release)
        rows += [release >= 0, release <= 40, storage >= 0, flood >= 0, flood >= storage - 60]
        rows += [over >= 0, over >= HM3 * (release + 0.2 * flows[:, t] - 28)]
        damage, mean_damage = (
            damage + 3 * flood + 4 * over,
            mean_damage + 3 * mean_flood + 4 * mean_over,
        )
    (excess, mean_excess), threshold = rule(STEPS), cp.Variable()
    risk = threshold + mean_excess / tail if tail else threshold
    rows += [excess >= 0, damage <= threshold + (excess if tail else 0)]
    objective = 2 * (
        weight * 0.2 * mean_storage - (1 - weight) * (mean_damage if tail == 1 else risk)
    )
    return cp.Problem(cp.Maximize(objective), rows).solve(solver="HIGHS")


@pytest.mark.parametrize("tail", [1, 0.3, 0])
@pytest.mark.parametrize(
    ("uncertainty", "breakpoints"),
    [
        ("static", ()),
        ("dynamic", ()),
        ("residual", ()),
        ("static", (0.3, 0.8)),
        ("dynamic", (0.5,)),
    ],
)
def test_the_optimum_is_that_of_a_plain_cvxpy_model(uncertainty, breakpoints, tail):
    settings = {"uncertainty": uncertainty, "breakpoints": breakpoints, "tail": tail, "weight": 0.3}
    _, problem, rules = solved(town(), **settings)
    given = problem.lifting.set
    samples = given.origin + given.samples @ given.loadings.T
    bends = np.column_stack([np.zeros(STEPS), *np.quantile(samples, breakpoints, axis=0)])
    knots = [
        (low, *row[1:], high) for low, row, high in zip(given.low, bends, given.high, strict=True)
    ]
    flows = corners(given, knots)
    basis, sampled = (np.maximum(f[..., None] - bends, 0) for f in (flows, samples))
    plain = plain_model(flows, basis, sampled.mean(0), samples.mean(0), tail, 0.3)
    assert rules.score == pytest.approx(plain, rel=1e-6)


FAMILIES = [
    {},
    {"breakpoints": ("mean",)},
    {"breakpoints": (0.3, 0.8), "cumulative": True},
    {"uncertainty": "static", "memory": 7},
    {"uncertainty": "residual"},
]


@pytest.mark.parametrize("seed", range(20))
def test_every_constraint_holds_at_every_vertex(seed):
    case = next(
        case
        for case in (random_river(s, steps=STEPS) for s in itertools.count(100 * seed))
        if len(case.inflows.shares) == 1 and not (seed % 5 == 4 and case.calendar.sees_inflow)
    )
    _, problem, rules = solved(case, **FAMILIES[seed % 5], tail=0.5, width=1)
    periods, lifting, program = rules.periods, problem.lifting, rules.periods.program
    given = lifting.set
    flows = corners(given) + (given.origin if np.isinf(given.budget) else 0)
    flows = flows[(flows >= 0).all(1)]
    x = lifting.features(flows) @ rules.coefficients[:, : lifting.count].T
    rows = x @ program.matrix.T
    added = (flows - periods.realisations.ravel()) @ periods.realisation_matrix().T
    rows[:, : added.shape[1]] += added
    slack = 1e-6 * np.abs(x).max()
    assert len(x) and (x >= program.lower - slack).all() and (x <= program.upper + slack).all()
    assert (rows >= program.row_lower - slack).all() and (rows <= program.row_upper + slack).all()


@pytest.mark.parametrize("seed", range(6))
def test_lifting_never_hurts_and_risks_are_ordered(seed):
    case = random_river(seed, steps=4) if seed else town({"calendar.steps": 5})
    bounds = np.array(
        [
            [solved(case, breakpoints=bends, tail=tail, weight=0)[2].risk for tail in (1, 0.5, 0)]
            for bends in ((), (0.5,), (0.2, 0.5))
        ]
    )
    slack = 1e-6 * bounds.max() + 1e-9
    assert (np.diff(bounds, axis=0) <= slack).all() and (np.diff(bounds, axis=1) >= -slack).all()
    assert seed or bounds[2, 0] < 0.9 * bounds[0, 0] < 0.9 * bounds[0, 2]


@pytest.mark.parametrize("tail", [1, 0.3, 0])
@pytest.mark.parametrize("family", [*FAMILIES[:3], {"memory": 2}])
def test_simulated_risk_in_the_set_stays_under_the_bound(family, tail, monkeypatch):
    monkeypatch.setattr("policies.adr.policy._SAMPLES", 40)
    case = town({"calendar.steps": 5})
    policy, problem, _ = solved(case, **family, tail=tail, weight=0.2)
    traces = problem.lifting.set.samples
    play(case, policy)
    policy._fitted = policy._rule  # every episode starts alike, and would solve it again
    runs = [play(case, policy, 0, {"inflows_m3s": trace})[2] for trace in traces]
    damages = np.array([-sum(i["reward_flood"] + i["reward_limits"] for i in run) for run in runs])
    risk = -cvar(-damages, tail or 1e-9)
    assert 0 < risk <= policy.risk_bound * (1 + 1e-5) and not policy.steps_outside


@pytest.mark.parametrize("uncertainty", ["residual", "dynamic"])
def test_a_set_of_no_width_gives_the_deterministic_plan(uncertainty):
    case = town({"calendar.steps": 6, "market.discount": 0.97})
    rules = ADR(uncertainty=uncertainty, width=0, final_value="case").fit(case)
    plain = MPC(final_value="case").fit(case)
    np.testing.assert_allclose(play(case, rules, 3)[1], play(case, plain, 3)[1], atol=1e-5)


@pytest.mark.parametrize("mode", ["rolling", "fixed"])
def test_floods_beyond_any_rule_get_open_gates_and_a_recorded_violation(mode):
    case = town({"calendar.steps": 5})
    policy = ADR(mode=mode, width=8, uncertainty="static", breakpoints=("mean",)).fit(case)
    _, _, infos = play(case, policy, 0, {"inflows_m3s": np.full(5, 200)})
    assert policy.steps_outside == 4 and policy.risk_bound > 0
    assert infos[2]["flow_m3s"][0] > 39 and infos[2]["violation_hm3"].min() > 0


def test_a_fixed_rule_is_saved_and_is_solved_again_for_another_start(tmp_path):
    case, low = town(), {"storage_hm3": [5]}
    policy = ADR(mode="fixed", uncertainty="static", breakpoints=(0.5,)).fit(case)
    policy.save(tmp_path / "rule.npz")
    twin = load(tmp_path / "rule.npz")
    np.testing.assert_array_equal(play(case, twin)[1], play(case, policy)[1])
    assert twin.risk_bound == policy.risk_bound > 0 and not twin.objectives
    assert play(case, twin, 0, low)[2][0]["flow_m3s"][0] < 1 and twin.risk_bound == 0


@pytest.mark.parametrize("kind", ["dynamic", "residual"])
def test_the_sets_are_as_likely_as_guaranteed(kind):
    model = town().inflows.model if kind == "residual" else random_river(1).inflows.model
    process = model.process("2001-01-01", 4, "1 day")
    forecast = process.forecast(np.zeros(process.state_size), 0, 4)
    paths = forecast.sample(4000, 1)
    given = (sets.dynamic_box if kind == "dynamic" else sets.residual_polytope)(forecast, paths, 3)
    kept = np.isclose(given.origin + given.samples @ given.loadings.T, paths.reshape(4000, -1))
    promised = claims.by_quantiles if kind == "dynamic" else claims.by_markov
    assert 1 > kept.all(1).mean() > promised(paths[0].size, 3) - 0.005 > 0


def test_successive_lp_raises_the_expected_product_of_power_and_head(monkeypatch):
    climate = ADR._climate
    monkeypatch.setattr(ADR, "_climate", lambda self, timeline: climate(self, timeline)[:40])
    changes = {"calendar.steps": 8, "market.contract": None, "market.price_per_mwh": 50}
    changes["reservoirs.lake.levels"] = {"storage_hm3": [0, 3110.4], "level_m": [10, 100]}
    case = hydro_env.load_case("firm-energy", changes | {"reservoirs.lake.initial_hm3": 900})
    policy, problem, first = solved(case, uncertainty="static", width=1)
    values = problem.improve(first, 10, WarmSolver())[1]
    assert (np.diff(values) >= 0).all() and values[-1] > values[0]
    policy = ADR(mode="fixed", uncertainty="static", width=1, head_iterations=10).fit(case)
    traces = problem.lifting.set.samples
    earned = np.mean([play(case, policy, 0, {"inflows_m3s": trace})[0] for trace in traces])
    assert earned == pytest.approx(policy.objectives[-1], rel=1e-5)


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="memory must be at least 2"):
        ADR(memory=1).fit("gatineau")
    with pytest.raises(ValueError, match="give a `memory`"):
        ADR(mode="fixed", uncertainty="static").fit("folsom-v0")

import re

import numpy as np
import pytest
from rivers import HM3, one_lake, play, spell_river
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import chi2, multivariate_normal, norm

import hydro_env
from evaluation.studies.chance_constraints import simulate
from policies import MPC, Chance, load

SPREAD = 4 * HM3  # of one step's inflow, in hm3


def small(changes=None):
    """Two steps. Both pay for water, the first more, and the lake must not run dry."""
    model = {"kind": "arma", "start": "mean", "sites": {"a": {"mean_m3s": 30, "noise": 4}}}
    return one_lake(
        {
            "calendar.steps": 2,
            "market.price_per_mwh": [3, 2],
            "reservoirs.lake": {"capacity_hm3": 20, "initial_hm3": 10},
            "outlets.dam.turbine": {"flow_m3s": 100, "power_mw": 100},
            "inflows": {"shares": {"a": {"lake": 1}}, "model": model},
        }
        | (changes or {})
    )


def storages(policy):
    return 10 + HM3 * np.cumsum(30 - policy.schedule[:, 0])


def inside(means, top=20):
    covariance = SPREAD**2 * np.array([[1, 1], [1, 2]])
    return multivariate_normal.cdf([top, top], means, covariance, lower_limit=[0, 0])


@pytest.mark.parametrize(
    ("kind", "margin"),
    [("expected", 0), ("individual", norm.ppf(0.8)), ("robust", chi2.ppf(0.8, 2) ** 0.5)],
)
def test_the_linear_models_keep_their_margins(kind, margin):
    found = storages(Chance(kind=kind).fit(small()))
    np.testing.assert_allclose(found, margin * SPREAD * np.sqrt([1, 2]), atol=1e-6)


def test_the_calibrated_rectangle_has_the_level():
    low = storages(Chance(kind="calibrated").fit(small()))
    covariance = SPREAD**2 * np.array([[1, 1], [1, 2]])
    assert multivariate_normal.cdf(low, cov=covariance, lower_limit=-low) == pytest.approx(
        0.8, abs=1e-3
    )


def test_the_joint_optimum_equals_a_search_along_scipys_level_curve():
    def cost(first):  # the revenue lost to the water held after each step
        return first + 2 * brentq(lambda second: inside([first, second]) - 0.8, 0, 10)

    best = minimize_scalar(cost, bounds=(1.3, 6))
    policy = Chance(gap=1e-6).fit(small())
    assert storages(policy) @ [1, 2] == pytest.approx(best.fun, rel=1e-3)
    outcome = policy.outcome
    assert 0 <= outcome.upper_bound - outcome.lower_bound <= 1e-6 * outcome.upper_bound
    assert outcome.stop_reason == "the gap is closed" and outcome.probability >= 0.8
    stopped = Chance(gap=1e-9, iterations=2).fit(small())
    assert stopped.outcome.iterations == 2 and "iteration limit" in stopped.notes[0]
    assert stopped.outcome.lower_bound <= outcome.lower_bound <= stopped.outcome.upper_bound


def test_a_level_out_of_reach_names_the_highest():
    case = small({"reservoirs.lake": {"capacity_hm3": 4, "initial_hm3": 2}})
    highest = inside([2, 2], top=4)
    assert Chance(kind="max-p").fit(case).outcome.probability == pytest.approx(highest, abs=2e-3)
    for kind in ("joint", "robust", "calibrated"):
        with pytest.raises(ValueError, match="highest that one reaches is") as refusal:
            Chance(kind=kind, mode="fixed").fit(case)
        named = float(re.findall(r"[\d.]+$", str(refusal.value))[0])
        assert Chance(kind=kind, level=named).fit(case).outcome.probability >= named
        assert kind != "joint" or named == pytest.approx(highest, abs=2e-3)
    rolling = Chance(mode="rolling").fit(case)
    play(case, rolling)
    assert rolling.steps_short == 1


def test_where_a_limit_must_break_it_is_the_cheap_one():
    lake = {"capacity_hm3": 4, "initial_hm3": 4, "flood": {"volume_hm3": [1], "damage": [1e6]}}
    case = small(
        {
            "reservoirs.lake": lake,
            "outlets.dam.to": "town",
            "reaches.town.limits": {"max_m3s": 5, "price_per_hm3": 1e4},
            "inflows.shares.a": {"lake": 0.9, "town": 0.1},
        }
    )
    rolling = Chance(mode="rolling", refine=False).fit(case)
    assert play(case, rolling)[0] == pytest.approx(play(case, MPC(textbook=True).fit(case))[0])
    assert rolling.steps_short == 2


def test_max_p_improves_on_the_widest_margin():
    changes = {"reservoirs.lake": {"capacity_hm3": 6, "initial_hm3": 0}, "calendar.steps": 3}
    changes |= {"inflows.model.sites.a.mean_m3s": [12, 30, 30], "market.price_per_mwh": 1}
    limits = {"reservoirs.lake.limits": {"min_hm3": [0, 0, 3], "price_per_hm3": 0}}
    outcome = Chance(kind="max-p").fit(small(changes | limits)).outcome
    assert outcome.iterations > 1 and 0 <= outcome.upper_bound - outcome.probability <= 1e-3


def test_a_towns_flow_is_kept_by_chance_too():
    changes = {"outlets.dam.to": "town", "reaches.town.limits": {"max_m3s": 30, "price_per_hm3": 0}}
    changes |= {"inflows.shares.a": {"town": 1}, "inflows.model.sites.a.mean_m3s": 20}
    policy = Chance(kind="individual", level=0.9).fit(small(changes))
    np.testing.assert_allclose(policy.schedule, 10 - 4 * norm.ppf(0.9), atol=1e-4)


def test_ain_breaks_its_limits_as_often_as_allowed(tmp_path):
    case = hydro_env.load_case("ain")
    Chance().fit(case).save(tmp_path / "joint.npz")
    policy = load(tmp_path / "joint.npz")
    met = simulate(case, policy.schedule, range(10_000))
    assert 0.18 < met.broken.mean() < 0.22 and not policy.notes
    assert play(case, policy, 7)[0] == pytest.approx(-met.costs[7])
    play(case, policy, 7, {"storage_hm3": {"saut-mortier": 0.2}})
    assert policy.outcome != load(tmp_path / "joint.npz").outcome


def test_replanning_earns_more_and_other_models_get_a_note():
    case = small({"calendar.steps": 4, "market.price_per_mwh": 1})
    fixed, rolling = (Chance(mode=m, kind="individual").fit(case) for m in ("fixed", "rolling"))
    assert sum(play(case, rolling, s)[0] - play(case, fixed, s)[0] for s in range(40)) > 0
    assert "were Gaussian" in Chance(final_value="case").fit("gatineau").notes[0]


@pytest.mark.slow
def test_it_plans_for_a_lake_that_is_about_to_evaporate_to_its_minimum():
    """Prices alone find no schedule of widest margin there that keeps complementarity."""
    time, fill, inflow = [0.82191783, -0.43443719, -0.90070212], 0.09279701, 0.00012790613
    past = [-3.6430929, -2.8890607, -3.35799, -3.0515883, -3.3299568, -3.0451348, -0.63180035]
    policy = Chance().fit("folsom-v1", 3)
    policy.reset()
    action = policy.act(np.array([*time, fill, inflow, *past], np.float32))
    assert policy.codec.from_action(action)[0] < 7  # the m3/s that are left above the minimum


def test_it_plans_in_a_flood_where_the_probability_is_only_rounding():
    """The safest schedule's probability comes out as 1e-20, whose tangent is no use."""
    time, fill, inflow = [0.2684931457, 0.1158556044, 0.9932660460], 1.0, 48.01599884
    past = [
        4.119330406,
        4.350797176,
        3.759835720,
        3.518962622,
        2.446495056,
        1.824327826,
        0.566245556,
    ]
    policy = Chance(final_value="case", window=3, priced_limits=["folsom"]).fit("folsom-v1", 5)
    action = policy.act(np.array([*time, fill, inflow, *past], np.float32))
    assert policy.steps_short == 1 and policy.codec.from_action(action)[0] > 3000


def with_two_limits():
    """Holding water above the cheap limit pays, and a flood in the town does not."""
    return spell_river(
        {
            "calendar.steps": 30,
            "reservoirs.lake.limits": {"max_hm3": 5, "price_per_hm3": 10},
            "outlets.dam.to": "town",
            "reaches.town.limits": {"max_m3s": 1000, "price_per_hm3": 2000},
        }
    )


@pytest.mark.slow
def test_a_limit_that_it_pays_to_break_is_left_to_its_price(tmp_path):
    case = with_two_limits()
    chosen, guarded = (
        Chance(directions=64, priced_limits=n, refine=False).fit(case) for n in (None, [])
    )
    assert chosen.left_to_prices == ["lake.max_storage"] and not guarded.left_to_prices
    assert any("leaves lake.max_storage out" in note for note in chosen.notes)
    scores = [play(case, chosen, seed)[0] for seed in range(3)]
    assert sum(scores) > sum(play(case, guarded, seed)[0] for seed in range(3))
    chosen.save(tmp_path / "chosen.npz")
    named = Chance(directions=64, priced_limits=["lake"]).fit(case)
    for same in (load(tmp_path / "chosen.npz"), named):
        assert play(case, same)[0] == scores[0]


@pytest.mark.parametrize(
    "settings",
    [{"level": 0.9}, {"kind": "individual"}, {"textbook": True}, {"hard_limits": ["lake"]}],
)
def test_a_guarantee_that_was_asked_for_covers_every_limit(settings):
    assert not Chance(**settings).fit(with_two_limits()).left_to_prices


def test_an_unknown_priced_limit_is_refused():
    with pytest.raises(ValueError, match=r"priced_limits: .*lak"):
        Chance(priced_limits=["lak"]).fit(with_two_limits())

import numpy as np
import pytest
from rivers import HM3, make_env, one_lake, play

import evaluation
import hydro_env
import policies

NOISY = {"kind": "arma", "sites": {"a": {"mean_m3s": 10, "noise": 2}}}


def above_a_town():
    """Every m3/s earns, up to the town's limit of 25, which a side stream shares."""
    return one_lake(
        {
            "calendar.steps": 4,
            "reservoirs.lake.initial_hm3": 90,
            "outlets.dam.to": "town",
            "reaches.town.limits": {"max_m3s": 25, "price_per_hm3": 20_000},
            "inflows": {"shares": {"a": {"town": 1}}, "model": NOISY},
        }
    )


def first_flow(case, policy):
    return policy.codec.from_action(policy.act(make_env(case).reset(seed=0)[0]))[0]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"textbook": True}, 15),
        ({"flood_quantile": 0.8413447, "reserve": 0}, 13),
        ({"flood_quantile": 0.5, "reserve": 0.04}, 14),
    ],
)
def test_margins_worked_by_hand(settings, expected):
    case = above_a_town()
    assert first_flow(case, policies.MPC(**settings).fit(case)) == pytest.approx(expected, abs=1e-3)


def test_a_storage_keeps_the_errors_of_all_steps_so_far():
    limits = {"min_hm3": 50, "price_per_hm3": 1e4}
    inflows = {"shares": {"a": {"lake": 1}}, "model": NOISY}
    case = one_lake(
        {"reservoirs.lake.limits": limits, "reservoirs.lake.inflow_m3s": 0, "inflows": inflows}
    )
    policy = policies.MPC(shortage_quantile=0.1586553, reserve=0).fit(case)
    first_flow(case, policy)
    assert policy.plan["storage_hm3"][-1, 0] == pytest.approx(50 + 3 * 2 * HM3, abs=1e-3)


def test_a_reserve_raises_the_contract():
    contract = {
        "firm_mw": 10,
        "price_per_mwh": 5,
        "shortfall_price_per_mwh": 9,
        "surplus_price_per_mwh": 0,
    }
    case = one_lake({"market": {"contract": contract}, "reservoirs.lake.final_value_per_hm3": 100})
    assert first_flow(case, policies.MPC(reserve=0.1).fit(case)) == pytest.approx(11, abs=1e-3)


def test_tuning_finds_the_margin_that_a_costly_limit_needs(tmp_path):
    case = above_a_town()
    contenders = {
        "tuned": policies.MPC(refine=False).fit(case),
        "textbook": policies.MPC(textbook=True),
    }
    assert contenders["tuned"].tuned["flood_quantile"] == 0.97
    lead = evaluation.compare(case, contenders, 30, workers=1).differences.iloc[0]
    assert lead["policy"] == "tuned" and lead["ci_low"] > 0
    contenders["tuned"].save(tmp_path / "mpc.npz")
    assert play(case, policies.load(tmp_path / "mpc.npz"))[0] == play(case, contenders["tuned"])[0]


def test_adr_widens_its_set_for_a_costly_limit_and_narrows_it_for_a_cheap_one():
    cheap = above_a_town().replace({"reaches.town.limits.price_per_hm3": 900})
    strict, lax = (
        policies.ADR(effort=0.5, refine=False).fit(case).tuned["width"]
        for case in (above_a_town(), cheap)
    )
    assert strict >= 2 and lax == 1
    assert "width" not in policies.ADR(width=2.5).fit(cheap).tuned


def test_chance_guards_a_contract_at_its_level():
    case = hydro_env.load_case("firm-energy", {"calendar.steps": 3})
    case = case.replace({"reservoirs.lake.final_value_per_hm3": 10_000})
    case = case.replace({"inflows.model.start": "mean"})  # so that one schedule serves all episodes
    firm_mwh, shares = 51.3 * 720, []
    for guard in (True, None):
        policy = policies.Chance(level=0.9, guard_contract=guard, directions=512).fit(case)
        made = [
            [info["energy_mwh"][0] for info in play(case, policy, seed)[2]] for seed in range(80)
        ]
        shares.append((np.array(made) >= firm_mwh).all(1).mean())
    assert 0.8 < shares[0] < 0.99 and shares[1] < 0.6
    with pytest.raises(ValueError, match="needs a case with a market"):
        policies.Chance(guard_contract=True).fit(one_lake())

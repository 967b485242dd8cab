"""The level and the stated probability, against Monte Carlo in the simulator."""

import numpy as np
import pytest
from rivers import one_lake

from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies import Chance

SITE = {"mean_m3s": 30, "spread_m3s": 20}
MODELS = {
    "gaussian": {"kind": "arma", "start": "mean", "sites": {"a": SITE | {"spread_m3s": 6}}},
    "cut-at-zero": {"kind": "arma", "start": "mean", "sites": {"a": SITE | {"spread_m3s": 40}}},
    "skewed": {"kind": "log-normal", "sites": {"a": SITE}},
}


def hoarder(law, capacity_hm3=300):
    """Water is worth keeping, so the schedule fills the lake as far as the level allows."""
    lake = {"capacity_hm3": capacity_hm3, "initial_hm3": 0.97 * capacity_hm3}
    return one_lake(
        {
            "market.price_per_mwh": 0,
            "reservoirs.lake": lake | {"final_value_per_hm3": 1},
            "inflows": {"shares": {"a": {"lake": 1}}, "model": MODELS[law]},
        }
    )


def kept(case, schedule):
    """For each step and episode, whether the dam passed just what was scheduled."""
    launcher = Launcher(case)
    (episodes,) = launcher.launch(keys_of(range(50_000)))
    row = launcher.codec.layout.rows["flow_m3s"]["dam"]
    flows = [episodes.advance(np.repeat(step[:, None], 50_000, 1))[row] for step in schedule]
    return np.abs(flows - schedule) < 1e-6


@pytest.mark.parametrize("law", MODELS)
@pytest.mark.parametrize(("kind", "level"), [("joint", 0.8), ("joint", 0.99), ("calibrated", 0.99)])
def test_the_level_and_the_probability_hold_in_the_simulator(law, kind, level):
    case = hoarder(law)
    policy = Chance(kind=kind, level=level, directions=1024).fit(case)
    truth, error = kept(case, policy.schedule).all(0).mean(), (level * (1 - level) / 40_000) ** 0.5
    assert truth >= level - 4 * error
    assert policy.outcome.probability == pytest.approx(truth, abs=5 * error)
    assert kind != "joint" or truth < level + 0.3 * (1 - level)


def test_each_limit_keeps_the_individual_level_on_skewed_inflows():
    case = hoarder("skewed")
    by_step = kept(case, Chance(kind="individual", level=0.99).fit(case).schedule).mean(1)
    assert 0.988 < by_step.min() < 0.994


def test_a_level_that_only_gaussian_inflows_would_reach_is_refused_or_counted():
    case = hoarder("skewed", capacity_hm3=45).replace(
        {"calendar.steps": 1, "reservoirs.lake.initial_hm3": 45, "outlets.dam.spillway_m3s": 60}
    )
    with pytest.raises(ValueError, match=r"highest found is 0\.97"):
        Chance(level=0.99).fit(case)
    rolling = Chance(level=0.99, mode="rolling").fit(case)
    rolling.act(Launcher(case).launch(keys_of([0]))[0].observe()[0])
    assert rolling.steps_short == 1 and rolling.outcome.probability < 0.985


def test_no_margin_comes_from_withholding_a_demand_that_is_served_first():
    """The farm takes its 10 m3/s whatever is planned, which leaves the fish 30 - 10 = 20 m3/s."""
    tables = {
        "calendar.steps": 1,
        "outlets.dam": {"from": "lake", "to": "ford", "spillway_m3s": 1e-3},
        "reaches.ford.limits": {"min_m3s": 14, "price_per_hm3": 1},
        "demands.farm": {"from": "ford", "flow_m3s": 10, "shortage_price_per_hm3": 1},
        "inflows": {"shares": {"a": {"ford": 1}}, "model": MODELS["gaussian"]},
    }
    case = one_lake(tables)
    one_deviation = 0.8413
    safest = Chance(kind="max-p").fit(case).outcome
    assert safest.probability == pytest.approx(one_deviation, abs=0.002)
    for kind, level in (("joint", 0.95), ("individual", 0.95), ("joint", 0.999)):
        with pytest.raises(ValueError, match=r"highest that one reaches is 0\.84"):
            Chance(kind=kind, level=level).fit(case)

"""A kind of state or a random series is declared once, and reaches all that reads it."""

import numpy as np
import pytest
from rivers import play

import hydro_env
import policies
from hydro_env.simulator import codec, layout
from hydro_env.simulator.variables import INFLOW, PRICE_FACTOR, Series


@pytest.fixture
def random_price(monkeypatch):
    """One turbine-day of water and two days. The second series of the process scales the price."""
    declared = [Series(INFLOW, "river"), Series(PRICE_FACTOR, "market")]
    for module in (layout, codec):
        monkeypatch.setattr(module, "declare_series", lambda case: declared)
    return hydro_env.Case(
        calendar={"start": "2001-01-01", "step": "1 day", "steps": 2, "timing": "inflow-first"},
        market={"price_per_mwh": 10},
        reservoirs={"lake": {"capacity_hm3": 20, "initial_hm3": 8.64}},
        outlets={"plant": {"from": "lake", "turbine": {"flow_m3s": 100, "power_mw": 100}}},
        inflows={
            "shares": {"river": {"lake": 1}, "market": {"lake": 1}},
            "model": {"kind": "outcomes", "sites": {"river": [[0, 0]], "market": [[0.5, 2.5]]}},
        },
    )


@pytest.mark.parametrize(
    ("method", "factors", "factor_earned"),
    [
        ("oracle", [0.5, 2.5], 2.5),
        ("oracle", [2.5, 0.5], 2.5),
        *[(name, [2.5, 0.5], 2.5) for name in ("mpc", "smpc", "tree")],  # above the mean: sell
        *[(name, [0.5, 0.5], 0.5) for name in ("mpc", "smpc", "tree")],
        *[(name, [0.5, 2.5], 2.5) for name in ("mpc", "smpc", "tree")],  # below it: wait
    ],
)
def test_a_declared_series_sets_the_price_for_simulator_and_planners(
    random_price, method, factors, factor_earned
):
    path = np.column_stack([np.zeros(2), factors])
    policy = policies.make(method).fit(random_price)
    score = play(random_price, policy, 0, {"inflows_m3s": path})[0]
    assert score == pytest.approx(2400 * 10 * factor_earned, rel=1e-3)


def test_every_kind_of_state_has_its_size_range_and_scale():
    case = hydro_env.Case(
        calendar={"start": "2001-01-01", "step": "1 day", "steps": 3},
        reservoirs={
            "upper": {"capacity_hm3": 50, "minimum_hm3": 5, "initial_hm3": 20, "inflow_m3s": 10},
            "lower": {"capacity_hm3": 8, "initial_hm3": 4},
        },
        outlets={
            "gate": {
                "from": "upper",
                "to": "lower",
                "spillway_m3s": 40,
                "travel_fractions": [0, 0.5, 0.5],
                "initial_flow_m3s": 10,
                "limits": {"ramp_up_m3s": 5, "price_per_hm3": 1},
                "volume_limit": {"max_hm3": 30, "used_hm3": 2, "price_per_hm3": 1},
            },
        },
    )
    found = hydro_env.Codec(case)
    assert [part.name for part in found.layout.state] == [
        *("storage_hm3:upper", "storage_hm3:lower"),
        *("in_transit_hm3:gate", "last_flow_m3s:gate", "licence_used_hm3:gate"),
    ]
    assert found.layout.initial_state() == pytest.approx([20, 4, 0.864, 0.432, 10, 2])
    assert found.layout.state_low.tolist() == [5, 0, 0, 0, 0, 0]
    assert found.layout.state_high.tolist() == [50, 8, np.inf, np.inf, np.inf, 30]
    assert found.state_units == pytest.approx([50, 8, 0.864, 0.864, 10, 30])
    assert found.layout.state_water.tolist() == [[1, 0, 0, 0, 0, 0], [0, 1, 1, 1, 0, 0]]

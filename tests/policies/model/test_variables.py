"""A series that is not water, and a new kind of state, as the planners meet them."""

import numpy as np
import pytest
from rivers import one_lake, play

import policies
from hydro_env.simulator import codec, layout
from hydro_env.simulator.variables import INFLOW, PRICE_FACTOR, Series, StatePart, declare_state
from policies.core.base import UnsuitableCaseError


@pytest.fixture
def random_price(monkeypatch):
    """Water for one of two steps. The second's price factor has a mean of 1.5, and can be 0.5."""
    declared = [Series(INFLOW, "river"), Series(PRICE_FACTOR, "market")]
    for module in (layout, codec):
        monkeypatch.setattr(module, "declare_series", lambda case: declared)
    sites = {"river": [[0, 0], [0, 0]], "market": [[1, 1], [0.5, 2.5]]}
    shares = {site: {"lake": 1} for site in sites}
    return one_lake(
        {
            "calendar.steps": 2,
            "reservoirs.lake": {"capacity_hm3": 20, "initial_hm3": 7.2},
            "inflows": {"shares": shares, "model": {"kind": "outcomes", "sites": sites}},
        }
    )


@pytest.mark.parametrize(("first_price", "first_m3s"), [(1.3, 0), (1.7, 20)])
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        *[("adr", {"width": 3, "uncertainty": u}) for u in ("dynamic", "residual", "static")],
        ("adr", {"mode": "fixed", "uncertainty": "static"}),
        *[("chance", {"mode": mode}) for mode in ("fixed", "rolling")],
        ("tree", {}),
        ("tree", {"kind": "binary", "sections": (1, 1), "width": 1}),
        ("tree", {"hedging": {}}),
    ],
)
def test_water_is_sold_now_only_above_the_mean_of_the_later_price(
    random_price, method, settings, first_price, first_m3s
):
    case = random_price.replace({"market.price_per_mwh": [first_price, 1]})
    path = {"inflows_m3s": np.array([[0, 1], [0, 2.5]])}
    infos = play(case, policies.make(method, **settings).fit(case), 0, path)[2]
    flows = [info["flow_m3s"][0] for info in infos]
    assert flows == pytest.approx([first_m3s, 20 - first_m3s], abs=0.05)


def test_a_kind_of_state_without_an_equation_is_refused_by_name(monkeypatch):
    units = StatePart("units_on", "dam", (0.0,), high=2, scale=2)
    monkeypatch.setattr(layout, "declare_state", lambda case: [*declare_state(case), units])
    with pytest.raises(UnsuitableCaseError, match="no equation for units_on:dam"):
        policies.MPC().fit(one_lake({"name": "with units"}))

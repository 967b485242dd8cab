"""Every declared kind of state, and every series, is set, noted or refused by name."""

import numpy as np
import pytest

import hydro_env
from evaluation.workflows.release_plan import futures, river_state
from hydro_env.simulator import layout
from hydro_env.simulator.variables import PRICE_FACTOR, Series, StatePart, declare_state

GATE = {
    "from": "upper",
    "to": "lower",
    "spillway_m3s": 40,
    "travel_fractions": [0, 1],
    "initial_flow_m3s": 10,
    "limits": {"ramp_up_m3s": 5, "price_per_hm3": 1},
    "volume_limit": {"max_hm3": 30, "used_hm3": 2, "price_per_hm3": 1},
}
LAKE = {"capacity_hm3": 50, "initial_hm3": 20, "inflow_m3s": 10}
CASE = hydro_env.Case(
    calendar={"start": "2001-01-01", "step": "1 day", "steps": 3},
    reservoirs={"upper": LAKE, "lower": LAKE},
    outlets={"gate": GATE},
)
STORAGES = {"upper": 7.0, "lower": 3.0}


def test_what_is_given_sets_the_state():
    state, notes = river_state(CASE, STORAGES, {"gate": 20.0}, {"gate": 99.0})
    assert state == pytest.approx([7, 3, 20 * 0.0864, 20, 30]) and not notes
    with pytest.raises(ValueError, match="link with a volume limit"):
        river_state(CASE, STORAGES, {}, {"upper": 1.0})


def test_what_is_not_given_is_named_even_if_its_kind_is_new(monkeypatch):
    declared = [*declare_state(CASE), StatePart("hours_on", "gate", (4.0,))]
    monkeypatch.setattr(layout, "declare_state", lambda case: declared)
    state, (note,) = river_state(CASE, STORAGES, {}, {})
    assert state == pytest.approx([7, 3, 0.864, 10, 2, 4])
    assert note.endswith(": the last flow of gate, the volume used by gate, the hours_on of gate.")


def test_a_series_that_is_no_inflow_is_refused(monkeypatch):
    codec = hydro_env.Codec(CASE)
    monkeypatch.setattr(codec.layout, "series", (Series(PRICE_FACTOR, "market"),))
    with pytest.raises(ValueError, match="cannot forecast price_factor:market"):
        futures(codec, codec.timeline, 0, np.zeros(5), None, 2, 0)

"""Every method either takes an extreme case, or refuses it by name."""

import numpy as np
import pytest
from rivers import one_lake, play, quick

import policies
from policies.core.base import UnsuitableCaseError

PLANT = {"turbine": {"flow_m3s": 60, "power_mw": 48}, "spillway_m3s": 400}


def inflows(sites):
    laws = {f"s{i}": {"mean_m3s": 10 / sites, "spread_m3s": 4 / sites} for i in range(sites)}
    shares = {site: {"lake": 1} for site in laws}
    return {"inflows": {"shares": shares, "model": {"kind": "log-normal", "sites": laws}}}


def chain(kind, count, capacity):
    """As many lakes below the first."""
    changes = inflows(1) | {"outlets.dam.to": "l0"}
    for i in range(count):
        changes[f"{kind}.l{i}"] = {"capacity_hm3": capacity, "initial_hm3": capacity / 2}
        changes[f"outlets.p{i}"] = PLANT | {
            "from": f"l{i}",
            "to": f"l{i + 1}" if i < count - 1 else None,
        }
    return changes


LARGE = {
    "33 lakes": chain("reservoirs", 32, 100),
    "33 ponds": chain("ponds", 33, 1),
    "33 small lakes": chain("reservoirs", 33, 0.1),
    "40 sites": inflows(40),
}
POND = {"lake": {"capacity_hm3": 1, "initial_hm3": 1}}
BARE = {
    "no water": {"reservoirs.lake.inflow_m3s": None, "reservoirs.lake.initial_hm3": 0},
    "no turbine": inflows(1) | {"outlets.dam.turbine": None},
    "no reservoir": inflows(1) | {"reservoirs": {}, "ponds": POND},
    "one step": inflows(1) | {"calendar.steps": 1},
}
REFUSED = {("sdp", "33 lakes"), ("sdp", "no reservoir"), ("dps", "33 small lakes")}
TRIED = [(name, case) for name in policies.names() if name not in ("ppo", "sac") for case in BARE]
TRIED += [*(("sdp", case) for case in LARGE), ("dps", "33 small lakes")]


@pytest.mark.parametrize(("name", "extreme"), TRIED)
def test_a_method_takes_the_case_or_refuses_it_by_name(name, extreme):
    case = one_lake((LARGE | BARE)[extreme])
    if (name, extreme) in REFUSED:
        with pytest.raises(UnsuitableCaseError, match=f"^{name} "):
            policies.make(name).fit(case)
    else:
        assert np.isfinite(play(case, quick(name).fit(case))[0])


def test_a_fit_that_lacks_memory_is_refused_by_name(monkeypatch):
    monkeypatch.setattr("hydro_env.memory.free_bytes", lambda: 1e8)
    with pytest.raises(UnsuitableCaseError, match=r"^for smpc, .* GB of memory"):
        policies.SMPC(scenarios=100_000, window=365).fit("folsom")

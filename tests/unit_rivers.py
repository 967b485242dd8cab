"""Rivers with units whose optimum is known, or can be found by trying every action."""

import itertools

import numpy as np

import hydro_env
from hydro_env.simulator.layout import REWARD

_M3S, _HM3 = 10, 0.036  # all flows and volumes of a small river are multiples of these
BEST_OF_EIGHT_HOURS = 20164


def eight_hours(changes=None):
    """Two units and a lake that runs out. The best plan runs 0, 2, 2, 1, 1, 2, 2 and 0 of them."""
    turbine = {"flow_m3s": [20, 40, 50], "power_mw": [12, 34, 40]}
    turbine |= {"units": 2, "minimum_m3s": 20, "start_cost": 500}
    tables = {
        "calendar": {"start": "2001-01-01", "step": "1 hour", "steps": 8},
        "market": {"price_per_mwh": [30, 62, 70, 35, 33, 68, 75, 28]},
        "reservoirs": {"lake": {"capacity_hm3": 10, "initial_hm3": 1.476}},
        "outlets": {"plant": {"from": "lake", "turbine": turbine}},
    }
    return hydro_env.load_case(tables, changes)


def small_river(seed, steps=5):
    """One lake or two, with known inflows. Some have gates, outages, least times or a pump.

    For given numbers of units it is a network flow with whole data, so a best plan has whole flows.
    """
    random = np.random.default_rng(seed)

    def whole(low, high, size=None):
        return random.integers(low, high + 1, size)

    def maybe(chance, **keys):
        return keys if random.random() < chance else {}

    def unit_keys(full, least):
        units = int(whole(1, 2))
        return {
            "units": units,
            "minimum_m3s": _M3S * least,
            "initial_units": int(whole(0, units)),
            **maybe(0.8, start_cost=random.uniform(0, 300)),
            **maybe(0.5, minimum_up_hours=int(whole(2, 3))),
            **maybe(0.5, minimum_down_hours=int(whole(2, 3))),
            **maybe(0.3, available_m3s=_M3S * whole(0, 3 * full, steps)),
        }

    names = ["upper", "lower"][: whole(1, 2)]
    tables = {
        "calendar": {"start": "2001-01-01", "step": "1 hour", "steps": steps},
        "market": {"price_per_mwh": random.uniform(-10, 90, steps)},
        "reservoirs": {},
        "outlets": {},
    }
    for name, below in itertools.zip_longest(names, names[1:]):
        size, full = whole(3, 16 // len(names)), int(whole(2, 5 - len(names)))
        least = int(whole(1, full))
        slopes = np.sort(random.uniform(4, 12, full - least))[::-1]
        turbine = unit_keys(full, least) | {
            "flow_m3s": _M3S * np.arange(least, full + 1),
            "power_mw": np.cumsum([least * random.uniform(3, 8), *slopes]),
        }
        tables["reservoirs"][name] = {
            "capacity_hm3": _HM3 * size,
            "initial_hm3": _HM3 * whole(0, size),
            "inflow_m3s": _M3S * whole(0, 2, steps),
            "final_value_per_hm3": random.uniform(0, 8e3),
        }
        outlet = {"from": name, "to": below, "turbine": turbine}
        tables["outlets"][name] = outlet | maybe(0.4, spillway_m3s=_M3S)
    if len(names) > 1 and random.random() < 0.5:
        pump = {"from": "lower", "to": "upper", "flow_m3s": _M3S, "power_mw": random.uniform(5, 12)}
        tables["pumps"] = {"pump": pump | unit_keys(1, 1) | maybe(0.5, reverses="upper")}
    return hydro_env.load_case(tables)


def brute_force(case):
    """The best score of a `small_river`: every whole action from every state, in the simulator."""
    codec = hydro_env.Codec(case)
    is_flow = [name in codec.layout.flow_controls for name in codec.controls]
    ranges = zip(codec.action_scale[2], np.where(is_flow, _M3S, 1), strict=True)
    actions = np.array(list(itertools.product(*(np.arange(0, top + 1, by) for top, by in ranges))))
    states, scores = codec.layout.initial_state()[None], np.zeros(1)
    for step in range(case.calendar.steps):
        after, asked = states.repeat(len(actions), 0).T.copy(), np.tile(actions.T, len(states))
        results = codec.simulator().step(step, after, np.zeros((0, after.shape[1])), asked)
        scores = scores.repeat(len(actions)) + results[REWARD]
        best_first = np.argsort(-scores)
        keys = (after.round(6).T @ np.sqrt(np.arange(len(after)) + np.pi)).round(9)
        kept = best_first[np.unique(keys[best_first], return_index=True)[1]]
        states, scores = after.T[kept], scores[kept]
    return scores.max()

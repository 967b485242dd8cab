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


def small_river(seed, steps=5, random_inflows=False):
    """One lake or two. Some have gates, outages, least times or a pump.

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
    if random_inflows:
        tables["calendar"]["timing"] = ("inflow-first", "decision-first")[seed % 2]
        flows = [[0, _M3S * int(whole(1, 3))] for _ in range(steps)]
        model = {"kind": "outcomes", "sites": {"a": flows}}
        tables["inflows"] = {"shares": {"a": {"upper": 1}}, "model": model}
    return hydro_env.load_case(tables)


def brute_force(case):
    """The best mean score of a `small_river` with whole flows: every action from every state.

    With random inflows, other flows can sometimes earn more.
    """
    codec, process = hydro_env.Codec(case), case.process()
    size, sees_inflow = codec.layout.state_size, case.calendar.sees_inflow
    is_flow = [name in codec.layout.flow_controls for name in codec.controls]
    ranges = zip(codec.action_scale[2], np.where(is_flow, _M3S, 1), strict=True)
    actions = np.array(list(itertools.product(*(np.arange(0, top + 1, by) for top, by in ranges))))

    def best_from(step, states):
        """For states (states, entries) that hold the river's, and then the process's."""
        if step == case.calendar.steps:
            return np.zeros(len(states))
        keys = (states.round(6) @ np.sqrt(np.arange(states.shape[1]) + np.pi)).round(9)
        _, distinct, places = np.unique(keys, return_index=True, return_inverse=True)
        odds, rewards, after = [], [], []
        for state in states[distinct]:
            chances, drawn, later = process.branches(state[size:], step)
            drawn, later = (x.repeat(len(actions), 1) for x in (drawn, later))
            rivers = state[:size, None].repeat(drawn.shape[1], 1)
            results = codec.simulator().step(step, rivers, drawn, np.tile(actions.T, len(chances)))
            odds.append(chances)
            rewards.append(results[REWARD])
            after.append(np.vstack([rivers, later]).T)
        worth = np.concatenate(rewards) + best_from(step + 1, np.vstack(after))
        by_state = np.split(worth.reshape(-1, len(actions)), np.cumsum(list(map(len, odds)))[:-1])
        pairs = zip(odds, by_state, strict=True)
        return np.array([p @ w.max(1) if sees_inflow else (p @ w).max() for p, w in pairs])[places]

    chances, first = process.first_branches()
    rivers = np.tile(codec.layout.initial_state(), (len(chances), 1))
    return chances @ best_from(0, np.hstack([rivers, first.T]))

"""Small rivers with random inflows, whose best mean score brute force finds in the simulator.

All volumes are whole hm3, so that the best releases are whole too. The tests take a few rivers.
This takes many, and prints those on which a method falls short:

    python tests/small_trees.py FIRST_SEED LAST_SEED
"""

import itertools
import sys

import numpy as np
from small_rivers import mean_score

import hydro_env
import policies
from hydro_env.simulator.layout import REWARD

M3S = 1 / 0.0864  # one hm3 a day
TOLERANCE = 0.005


def small_tree(seed):
    """Two lakes over three days, with two outcomes a day and some of the hard features."""
    random = np.random.default_rng(seed)

    def whole(low, high, size=None):
        return random.integers(low, high + 1, size).tolist()

    def maybe(**keys):
        return keys if random.random() < 0.4 else {}

    def lake():
        capacity = whole(2, 5)
        table = {"capacity_hm3": capacity, "initial_hm3": whole(0, capacity)}
        return (
            table
            | maybe(final_value_per_hm3=whole(1, 4))
            | maybe(evaporation={"flow_hm3_per_day": 1})
        )

    def outlet(source, to):
        flow = whole(1, 2)
        turbine = {"flow_hm3_per_day": flow, "power_mw": flow * whole(1, 3)}
        return {"from": source, "to": to, "turbine": turbine} | maybe(spillway_hm3_per_day=1)

    delay = maybe(travel_fractions=[0] * whole(1, 2) + [1])
    limits = {"min_hm3_per_day": 1, "max_hm3_per_day": 3, "price_per_hm3": 24 * whole(1, 9)}
    farm = {"from": "town", "flow_hm3_per_day": 1, "shortage_price_per_hm3": 24 * whole(1, 9)}
    outcomes = [[M3S * whole(0, 1), M3S * whole(2, 4)] for _ in range(3)]
    tables = {
        "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 3},
        "market": {"price_per_mwh": whole(1, 9, 3), "reward_unit": 24},
        "reservoirs": {"upper": lake(), "lower": lake()},
        "outlets": {
            "first": outlet("upper", str(random.choice(["lower", "town"]))) | delay,
            "second": outlet("lower", "town"),
        },
        "reaches": {"town": maybe(limits=limits)},
        "demands": maybe(farm=farm),
        "inflows": {
            "shares": {"rain": {"upper": 1}},
            "model": {"kind": "outcomes", "sites": {"rain": outcomes}},
        },
    }
    timing = "decision-first" if seed % 3 == 2 else "inflow-first"
    return hydro_env.load_case(tables, {"calendar.timing": timing})


def brute_force(case):
    """The best mean score over every whole release, in every state and outcome of every step."""
    codec = hydro_env.Codec(case)
    layout, simulator = codec.layout, codec.simulator()
    choices = case.process().choices[1:]
    levels = [M3S * np.arange(round(most / M3S) + 1) for most in codec.action_scale[2]]
    releases = np.array(list(itertools.product(*levels))).T

    def best_from(step, states):
        if step == len(choices):
            return np.zeros(states.shape[1])
        flows, odds = choices[step].flows.T, choices[step].probabilities
        shape = (states.shape[1], releases.shape[1], len(odds))
        state, release, outcome = np.indices(shape).reshape(3, -1)
        after = states[:, state].copy()
        results = simulator.step(step, after, flows[:, outcome], releases[:, release])
        values = (results[REWARD] + best_from(step + 1, after)).reshape(shape)
        return values.max(1) @ odds if case.calendar.sees_inflow else (values @ odds).max(1)

    return best_from(0, layout.initial_state()[:, None])[0]


def faults(case, methods=("tree", "sddp")):
    """What is wrong with each method's score or bound."""
    best, wrong = brute_force(case), []
    for name in methods:
        policy = policies.make(name).fit(case)
        earned = mean_score(case, policy)
        if abs(earned - best) > TOLERANCE * max(abs(best), 1):
            wrong.append(f"{name} earns {earned:.6g}, and brute force {best:.6g}")
        if policy.mean_bound is not None and policy.mean_bound < best - 1e-4:
            wrong.append(f"{name}'s bound is {policy.mean_bound:.6g}, below {best:.6g}")
    return wrong


if __name__ == "__main__":
    seeds, failed = range(int(sys.argv[1]), int(sys.argv[2]) + 1), 0
    for seed in seeds:
        if wrong := faults(small_tree(seed)):
            print(seed, *wrong, flush=True)
            failed += 1
    print(f"{failed} of {len(seeds)} rivers failed")
    sys.exit(bool(failed))

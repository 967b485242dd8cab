"""How far methods fall short of the optimum, on small rivers with random inflows.

The optimum is found in the simulator alone. A recursion over a fine grid of storages values each
node of the inflows' tree, and the requests that those values call for are then played on every
path. So some policy really earns it, and it is right to about 0.02%. Mean scores are sums over all
paths, not samples. Correlated inflows are cut down to five shocks in each step.

    python tests/small_rivers.py FIRST_SEED LAST_SEED [METHOD,METHOD...]
"""

import itertools
import sys
import time
from functools import cache

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.stats import norm

import hydro_env
import policies
from hydro_env.simulator.episodes import acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.empirical import OutcomeProcess

HM3 = 0.0864  # of 1 m3/s in a day
METHODS = ("sdp", "sddp", "tree", "smpc", "mpc", "adr")
SHOCKS = norm.ppf(np.linspace(0.1, 0.9, 5)) / norm.ppf(np.linspace(0.1, 0.9, 5)).std()


def small_river(seed):
    """One or two lakes over three or four days. Odd seeds decide before they see the inflow."""
    random = np.random.default_rng([34, seed])
    number, mean_m3s, price = random.uniform, random.uniform(15, 40), random.uniform(30, 70)
    lakes = ["upper", "lower"] if random.random() < 0.35 else ["upper"]
    is_correlated = len(lakes) == 1 and random.random() < 0.35
    steps = 3 if is_correlated or len(lakes) == 2 else int(random.integers(3, 5))
    worth = price * 24 / HM3  # of 1 hm3 in a plant that makes 1 MW of each m3/s

    def maybe(chance, **keys):
        return keys if random.random() < chance else {}

    def lake(plants_below):
        capacity = mean_m3s * HM3 * number(1.5, 5)
        table = {"capacity_hm3": capacity, "initial_hm3": capacity * number(0.1, 0.9)}
        table["final_value_per_hm3"] = worth * plants_below * number(0.1, 1)
        levels = np.cumsum([number(110, 130), number(5, 25), number(3, 20)]).tolist()
        storages = [0, capacity * number(0.2, 0.5), capacity]
        table |= maybe(0.4, levels={"storage_hm3": storages, "level_m": levels})
        limits = {"max_hm3": capacity * number(0.6, 0.9), "price_per_hm3": worth * number(0.5, 4)}
        flood = {"volume_hm3": [1, 2], "damage": [worth * number(0.5, 2), worth * number(4, 8)]}
        return table | (maybe(0.25, flood=flood) or maybe(0.2, limits=limits))

    def outlet(name, to):
        flow = mean_m3s * number(1, 2.2)
        turbine = {"flow_m3s": flow, "power_mw": flow * number(0.7, 1.2)}
        if levels := reservoirs[name].get("levels"):
            turbine |= {"tailwater_m": 100, "reference_head_m": levels["level_m"][2] - 100}
        spillway = mean_m3s * number(0.5, 3) * (random.random() < 0.6)
        return {"from": name, "to": to, "turbine": turbine, "spillway_m3s": spillway}

    reservoirs = {name: lake(len(lakes) - index) for index, name in enumerate(lakes)}
    pairs = itertools.pairwise([*lakes, "town"])
    outlets = {f"{name}_dam": outlet(name, to) for name, to in pairs}
    limits = maybe(0.5, min_m3s=mean_m3s * number(0.3, 0.8))
    limits |= maybe(0.5, max_m3s=mean_m3s * number(1.5, 2.5))
    town = {"limits": limits | {"price_per_hm3": worth * number(1, 6)}} if limits else {}
    if is_correlated:
        memory, spread = number(0.5, 0.9), number(0.4, 0.9)
        site = {"log_mean": np.log(mean_m3s) - spread**2 / 2, "log_spread": spread, "ar": [memory]}
        model = {"kind": "log-arma", "sites": {"rain": site | {"noise": np.sqrt(1 - memory**2)}}}
    else:
        flows = mean_m3s * np.array([number(0, 0.4), number(0.6, 1.3), number(1.8, 4)])
        odds = np.array([number(0.2, 0.5), number(0.3, 0.6), number(0.05, 0.3)])
        model = {"kind": "outcomes", "sites": {"rain": [flows.tolist()]}}
        model["probabilities"] = [(odds / odds.sum()).tolist()]
    timing = "decision-first" if seed % 2 else "inflow-first"
    return hydro_env.load_case(
        {
            "calendar": {"start": "2001-04-01", "step": "1 day", "steps": steps, "timing": timing},
            "market": {"price_per_mwh": (price * number(0.4, 1.6, steps)).tolist()},
            "reservoirs": reservoirs,
            "outlets": outlets,
            "reaches": {"town": town},
            "inflows": {"shares": {"rain": {"upper": 1}}, "model": model},
        }
    )


class InflowTree:
    """Every path of one site's inflow. A node is a step and the inflow model's state before it."""

    def __init__(self, case):
        self.case, self.process = case, case.process()
        before = self.process.filter(self.process.usual_flows[:1, :, None], -1)
        self.root = tuple(before[-1, :, 0])

    def branches(self, step, node):
        """Each outcome's flow and probability, and the node that it leads to."""
        if isinstance(self.process, OutcomeProcess):
            choice = self.process.choices[step + 1]
            return choice.flows[:, 0], choice.probabilities, [node] * len(choice.flows)
        states = np.repeat(np.array(node)[:, None], len(SHOCKS), axis=1)
        flows, after = self.process.one_step(states, SHOCKS[None], step)
        return flows[0], np.full(len(SHOCKS), 1 / len(SHOCKS)), list(map(tuple, after.T))

    def paths(self):
        """The flows (paths, steps, 1) and their probabilities."""
        paths = [((), 1.0, self.root)]
        for step in range(self.case.calendar.steps):
            paths = [
                ((*flows, flow), so_far * odds, after)
                for flows, so_far, node in paths
                for flow, odds, after in zip(*self.branches(step, node), strict=True)
            ]
        return np.array([path[0] for path in paths])[..., None], np.array([p[1] for p in paths])


def optimum(case):
    """The best mean score of a river with one site, whose state is one or two storages."""
    codec, tree = hydro_env.Codec(case), InflowTree(case)
    simulator, steps, largest = codec.simulator(), case.calendar.steps, codec.action_scale[2]
    initial, lakes = codec.layout.initial_state(), case.lakes.values()
    assert len(initial) == len(lakes) <= 2
    all_water = initial.sum() + HM3 * tree.paths()[0].sum(1).max()
    tops = np.array(
        [min(all_water, 4 * x.capacity_hm3) if x.flood else x.capacity_hm3 for x in lakes]
    )
    points = 801 if len(tops) == 1 else 41
    points = 201 if tree.root else points

    def lattice(count, size):
        return np.array(list(itertools.product(np.linspace(0, 1, count), repeat=size))).T

    def moved(step, states, flow, requests):
        after = np.ascontiguousarray(states).copy()
        return simulator.step(step, after, np.full((1, after.shape[1]), flow), requests)[
            REWARD
        ], after

    def worth(step, outcomes, states, requests):
        total = 0.0
        for flow, odds, node in outcomes:
            reward, after = moved(step, states, flow, requests)
            if step + 1 < steps:
                places = after / tops[:, None] * (points - 1)
                later = map_coordinates(values(step + 1, node), places, order=1, mode="nearest")
                reward = reward + case.discount * later
            total = total + odds * reward
        return total

    def best(step, outcomes, states, trials):
        """Each state's best requests and their worth, from ever finer lattices about the best."""
        count = states.shape[1]
        centre, width = np.tile(largest[:, None] / 2, count), largest
        for size, shrink in ((trials, 4 / (trials - 1)), *[(5, 0.5)] * (trials // 8 + 4)):
            offsets = width[:, None] * (lattice(size, len(largest)) - 0.5)
            tried = np.clip(centre[..., None] + offsets[:, None], 0, largest[:, None, None])
            starts = np.repeat(states, offsets.shape[1], axis=1)
            found = worth(step, outcomes, starts, tried.reshape(len(largest), -1)).reshape(
                count, -1
            )
            centre, width = tried[:, np.arange(count), found.argmax(1)], width * shrink
        return centre, found.max(1)

    def decisions(step, node):
        """The groups of outcomes that share one decision."""
        outcomes = list(zip(*tree.branches(step, node), strict=True))
        return [[one] for one in outcomes] if case.calendar.sees_inflow else [outcomes]

    @cache
    def values(step, node):
        grid, trials = tops[:, None] * lattice(points, len(tops)), 33 if len(tops) == 1 else 11
        total = sum(best(step, group, grid, trials)[1] for group in decisions(step, node))
        return total.reshape((points,) * len(tops))

    def earned(step, node, state):
        total = 0.0
        for group in decisions(step, node) if step < steps else ():
            requests = best(step, group, state, 97)[0]
            for flow, odds, following in group:
                reward, after = moved(step, state, flow, requests)
                total += odds * (reward[0] + case.discount * earned(step + 1, following, after))
        return total

    return earned(0, tree.root, initial[:, None])


def mean_score(case, policy):
    """A fitted policy's exact mean score, over every path of the inflow.

    A planner that rolls decides once for each observation, and so without a warm start.
    """
    flows, odds = InflowTree(case).paths()
    keys = np.arange(len(flows), dtype=np.uint64)
    (episodes,) = Launcher(case).launch(keys, {"inflows_m3s": flows})
    scores, taken = [], {}

    def once(observation):
        if (seen := observation.tobytes()) not in taken:
            policy.reset()
            taken[seen] = policy.act(observation)
        return taken[seen]

    act = policy.act if policy.acts_on_batches or getattr(policy, "_is_fixed", False) else once
    for paths in [keys] if policy.acts_on_batches else keys[:, None]:
        policy.reset()
        scores += [*episodes.select(paths).scores(acting(act, policy.acts_on_batches))]
    return scores @ odds


def describe(case):
    lakes, town = case.lakes.values(), case.reaches["town"].limits
    features = {
        "two lakes": len(lakes) == 2,
        "head": any(lake.levels for lake in lakes),
        "flood": any(lake.flood for lake in lakes),
        "ceiling": any(lake.limits for lake in lakes),
        "least flow": town and town.min_m3s,
        "most flow": town and town.max_m3s,
        "correlated": case.inflows.model.kind != "outcomes",
    }
    return ", ".join([case.calendar.timing, *(name for name, has in features.items() if has)])


if __name__ == "__main__":
    methods = sys.argv[3].split(",") if len(sys.argv) > 3 else METHODS
    shortfalls, seconds = {name: [] for name in methods}, dict.fromkeys(methods, 0.0)
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        case = small_river(seed)
        best = optimum(case)
        for name in methods:
            began = time.process_time()
            earned = mean_score(case, policies.make(name).fit(case))
            shortfalls[name].append(100 * (best - earned) / abs(best))
            seconds[name] += time.process_time() - began
        found = (f"{name} {shortfalls[name][-1]:5.2f}" for name in methods)
        print(seed, f"{best:9.0f}", *found, describe(case), sep="  ", flush=True)
    print("Shortfall in %: median, worst of 95% of rivers, worst; CPU seconds")
    for name in methods:
        figures = np.quantile(shortfalls[name], [0.5, 0.95, 1])
        print(f"{name:6}", *(f"{figure:6.2f}" for figure in figures), f"{seconds[name]:6.0f}")

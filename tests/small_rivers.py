"""How far methods fall short of the optimum, on small rivers with random inflows.

The optimum is found in the simulator alone. A recursion over a fine grid of storages values each
node of the inflows' tree, and the requests that those values call for are then played on every
path. So some policy really earns it, and it is right to about 0.02%. Mean scores are sums over all
paths, not samples. Correlated inflows are cut down to five shocks in each step. With `prices`, the
rivers have Markov prices too. With `forecast`, their inflows are known two or three steps ahead.

    python tests/small_rivers.py FIRST_SEED LAST_SEED [METHOD,METHOD...] [prices] [forecast]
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
from hydro_env.simulator.episodes import Episodes, acting
from hydro_env.simulator.layout import REWARD

HM3 = 0.0864  # of 1 m3/s in a day
METHODS = ("sdp", "sddp", "tree", "smpc", "mpc", "adr")
SHOCKS = norm.ppf(np.linspace(0.1, 0.9, 5)) / norm.ppf(np.linspace(0.1, 0.9, 5)).std()
# The best mean is 381,541.81. A plan that never looks at the price earns 315,135.55, and the oracle
# 388,669.54.
SPIKES = {
    "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 5},
    "reservoirs": {
        "lake": {
            "capacity_hm3": 17.28,
            "initial_hm3": 12.96,
            "inflow_m3s": 20,
            "final_value_per_hm3": 8000,
        }
    },
    "outlets": {"plant": {"from": "lake", "turbine": {"flow_m3s": 100, "power_mw": 100}}},
    "market": {
        "price_per_mwh": [40, 42, 38, 40, 36],
        "price_model": {
            "kind": "markov",
            "factors": [0.8, 2.5],
            "transition": [[0.8, 0.2], [0.5, 0.5]],
            "initial": [0.7, 0.3],
        },
    },
}
# The best mean is 177,472.51. With one step's notice it is 132,129.79, and with five 205,341.70.
STORMS = {
    "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 5},
    "market": {"price_per_mwh": 0},
    "reservoirs": {
        "lake": {"capacity_hm3": 34.56, "initial_hm3": 34.56, "final_value_per_hm3": 9000}
    },
    "outlets": {"gate": {"from": "lake", "to": "town", "spillway_m3s": 100}},
    "reaches": {"town": {"limits": {"max_m3s": 100, "price_per_hm3": 20_000}}},
    "inflows": {
        "shares": {"river": {"lake": 1}},
        "model": {
            "kind": "outcomes",
            "sites": {"river": [[0, 250]]},
            "probabilities": [[0.8, 0.2]],
        },
        "forecast": {"known": [1, 1]},
    },
}
# The best mean is 9,241.85. With no forecast it is 8,483.69, and with a perfect one 10,000.
NEWSVENDOR = {
    "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 1},
    "market": {"price_per_mwh": 0},
    "reservoirs": {"lake": {"capacity_hm3": 100, "initial_hm3": 100, "final_value_per_hm3": 100}},
    "outlets": {"gate": {"from": "lake", "spillway_m3s": 2000, "spill_price_per_hm3": 900}},
    "inflows": {
        "shares": {"river": {"lake": 1}},
        "model": {
            "kind": "truncated-normal",
            "sites": {"river": {"mean_m3s": 800, "spread_m3s": 100}},
        },
        "forecast": {"known": [0.75]},
    },
}


def markov_prices(random, steps):
    """Two or three states, whose factors and transitions may change from step to step."""
    count, matrices = 2 + (random.random() < 0.3), 1 if random.random() < 0.6 else steps - 1
    factors = np.sort(np.exp(random.uniform(-1, 1, count)))
    if random.random() < 0.4:
        factors = factors[:, None] * random.uniform(0.7, 1.3, (count, steps))
    staying = random.uniform(0, 0.8)
    moves = random.dirichlet(np.full(count, 2), (matrices, count))
    return {
        "kind": "markov",
        "factors": factors.tolist(),
        "transition": (staying * np.eye(count) + (1 - staying) * moves).tolist(),
        "initial": random.dirichlet(np.full(count, 3)).tolist(),
    }


def small_river(seed, prices=False, forecast=False):
    """One or two lakes over three or four days. Odd seeds decide before they see the inflow."""
    random = np.random.default_rng([34, seed])
    number, mean_m3s, price = random.uniform, random.uniform(15, 40), random.uniform(30, 70)
    lakes = ["upper", "lower"] if random.random() < 0.35 else ["upper"]
    is_correlated = len(lakes) == 1 and random.random() < 0.35 and not forecast
    steps = 3 if is_correlated or len(lakes) == 2 else int(random.integers(3, 5))
    steps = 3 if prices else steps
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
    told = {"forecast": {"known": [1] * (2 + (seed % 3 == 0))}} if forecast else {}
    timing = "decision-first" if seed % 2 else "inflow-first"
    market = {"price_per_mwh": (price * number(0.4, 1.6, steps)).tolist()}
    return hydro_env.load_case(
        {
            "calendar": {"start": "2001-04-01", "step": "1 day", "steps": steps, "timing": timing},
            "market": market | ({"price_model": markov_prices(random, steps)} if prices else {}),
            "reservoirs": reservoirs,
            "outlets": outlets,
            "reaches": {"town": town},
            "inflows": {"shares": {"rain": {"upper": 1}}, "model": model} | told,
        }
    )


class InflowTree:
    """Every path of one site's inflow, and of the prices. A node is the state before a step."""

    def __init__(self, case):
        self.case, self.process = case, case.process()
        inflows = self.process.inflows
        odds, before = np.ones(1), inflows.filter(inflows.usual_flows[:1, :, None], -1)[-1]
        if inflows.is_finite:
            odds, before = inflows.first_branches()
        starts = [x.process.first_branches()[1][:, 0] for x in self.process.markets]
        first = odds, inflows.usual_flows[0, :, None].repeat(len(odds), 1), before
        odds, _, states = self._with_markets(first, starts, -1, None)
        self.roots = list(zip(odds, map(tuple, states.T), strict=True))

    def _with_markets(self, inflows, states, step, before):
        pairs = zip(self.process.markets, states, strict=True)
        markets = [x.process.branches(state, step + x.lead) for x, state in pairs]
        return self.process.combinations([inflows, *markets], step, before) if markets else inflows

    def branches(self, step, node):
        """Each outcome's realisation and probability, and the node that it leads to."""
        state, inflows = np.array(node), self.process.inflows
        own = state[self.process.inflow_state]
        if inflows.is_finite:
            found = inflows.branches(own, step)
        else:
            drawn = inflows.one_step(np.repeat(own[:, None], len(SHOCKS), 1), SHOCKS[None], step)
            found = np.full(len(SHOCKS), 1 / len(SHOCKS)), *drawn
        states = [state[x.model_state] for x in self.process.markets]
        odds, realisations, after = self._with_markets(found, states, step, state[:, None])
        return realisations.T, odds, list(map(tuple, after.T))

    def paths(self):
        """The realisations and the states, as a process draws them, and their probabilities."""
        paths = [([self.process.usual_flows[0]], [root], odds) for odds, root in self.roots]
        for step in range(self.case.calendar.steps):
            paths = [
                ([*drawn, realisation], [*nodes, after], so_far * odds)
                for drawn, nodes, so_far in paths
                for realisation, odds, after in zip(*self.branches(step, nodes[-1]), strict=True)
            ]
        drawn, nodes, odds = map(np.array, zip(*paths, strict=True))
        return drawn.transpose(1, 2, 0).copy(), nodes.transpose(1, 2, 0).copy(), odds


def optimum(case):
    """The best mean score of a river with one site, whose state is one or two storages."""
    codec, tree = hydro_env.Codec(case), InflowTree(case)
    simulator, steps, largest = codec.simulator(), case.calendar.steps, codec.action_scale[2]
    initial, lakes = codec.layout.initial_state(), case.lakes.values()
    assert len(initial) == len(lakes) <= 2
    inflows = tree.paths()[0][1:, codec.layout.inflows]
    all_water = initial.sum() + HM3 * inflows.sum((0, 1)).max()
    tops = np.array(
        [min(all_water, 4 * x.capacity_hm3) if x.flood else x.capacity_hm3 for x in lakes]
    )
    points = 801 if len(tops) == 1 else 41
    points = points if case.process().inflows.is_finite else 201

    def lattice(count, size):
        return np.array(list(itertools.product(np.linspace(0, 1, count), repeat=size))).T

    def moved(step, states, flow, requests):
        after = np.ascontiguousarray(states).copy()
        realisation = np.repeat(flow[:, None], after.shape[1], axis=1)
        return simulator.step(step, after, realisation, requests)[REWARD], after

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

    return sum(odds * earned(0, root, initial[:, None]) for odds, root in tree.roots)


def mean_score(case, policy):
    """A fitted policy's exact mean score, over every path of the inflow.

    A planner that rolls decides once for each observation, and so without a warm start.
    """
    codec, (realisations, states, odds) = hydro_env.Codec(case), InflowTree(case).paths()
    keys = np.arange(len(odds))
    rivers = np.repeat(codec.layout.initial_state()[:, None], len(keys), axis=1)
    episodes = Episodes(codec, codec.timeline, keys, rivers, realisations, states)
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
        case = small_river(seed, "prices" in sys.argv, "forecast" in sys.argv)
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

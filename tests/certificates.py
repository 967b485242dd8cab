"""Holding the certificate's bounds against brute force in the simulator.

The tests take a few rivers. The first command takes many, and prints those on which a bound is too
low. The second prints how far the whole tree's bound is above the optimum of small rivers.

    python tests/certificates.py FIRST_SEED LAST_SEED
    python tests/certificates.py FIRST_SEED LAST_SEED tightness [prices] [forecast]
"""

import sys
import time
from unittest import mock

import numpy as np
from rivers import random_grid, random_river
from small_rivers import describe, optimum, small_river
from small_trees import M3S, brute_force, small_tree

import hydro_env
import policies
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from policies.bounds import relaxation, whole_tree
from policies.bounds.envelopes import Envelopes
from policies.bounds.linear import LinearPenalty, first_layers
from policies.bounds.one_lake import OneLakeRecursion, is_one_lake
from policies.bounds.relaxation import Programme, played
from policies.core.base import Policy
from policies.model.final_value import WaterValues
from policies.solvers.highs import Solver


class Rule(Policy):
    """A fixed random function of the whole observation."""

    acts_on_batches = True

    def act(self, observation):
        shape = (observation.shape[-1], len(self.codec.controls))
        return np.sin(3 * observation @ np.random.default_rng(self.seed).normal(size=shape))


class WildValues(WaterValues):
    """Values of one lake that are neither concave nor anywhere near the truth."""

    def __init__(self, seed):
        object.__setattr__(self, "seed", seed)

    def after(self, step):
        return self

    def value(self, storages):
        return 8 * np.sin((1 + self.seed % 3) * storages[:, 0]) + 2 * storages[:, 0]


def one_lake_tree(seed, whole=False):
    """One lake for three days. With `whole`, brute force over whole hm3 finds its optimum."""
    random = np.random.default_rng(seed)

    def number(low, high, size=None):
        drawn = random.uniform(low, high, size)
        return (np.round(drawn) if whole else np.asarray(drawn)).tolist()

    def maybe(**keys):
        return keys if random.random() < 0.5 else {}

    capacity, flow = number(4, 7), number(1, 3)
    lake = {"capacity_hm3": capacity, "initial_hm3": number(1, 4), **maybe(minimum_hm3=1)}
    lake |= maybe(final_value={"storage_hm3": [0, number(1, 3), 8], "value": [0, 300, 340]})
    lake |= maybe(limits={"min_hm3": number(1, 2), "max_hm3": number(3, 4), "price_per_hm3": 90})
    lake |= maybe(evaporation={"flow_hm3_per_day": number(0, 1)})
    turbine = {"flow_hm3_per_day": [flow / 2, flow], "power_mw": [2 * flow, 3 * flow]}
    dam = {"from": "lake", "to": "town", "turbine": turbine, **maybe(spill_price_per_hm3=30)}
    dam |= maybe(spillway_hm3_per_day=1)
    if not whole:
        lake["levels"] = {
            "storage_hm3": [0, 2, 3, 8],
            "level_m": np.sort(number(5, 20, 4)).tolist(),
        }
        rising = {"tailwater": {"flow_m3s": [0, 40], "level_m": [2, 7]}}
        turbine |= {"reference_head_m": 10} | (rising if seed % 5 == 4 else {"tailwater_m": 2})
        surface = {"mm_per_day": number(-40, 90), "empty_area_km2": 1, "full_area_km2": 20}
        lake |= maybe(evaporation=surface)
        if "spillway_hm3_per_day" not in dam:
            dam |= maybe(spillway={"storage_hm3": [0, 3, 7], "flow_m3s": [0, 2, 30]})
    farm = {"from": "town", "flow_hm3_per_day": number(1, 2), "shortage_price_per_hm3": 150}
    limits = {"max_hm3_per_day": number(2, 4), "price_per_hm3": 200}
    prices = {"price_per_mwh": 3, "shortfall_price_per_mwh": 9, "surplus_price_per_mwh": 1}
    market = maybe(contract={"firm_mw": 2 * flow, **prices}) or {"price_per_mwh": number(-1, 6, 3)}
    outcomes = [[M3S * number(0, 1), M3S * number(1, 2), M3S * number(3, 6)] for _ in range(3)]
    odds = random.dirichlet(np.ones(3), 3).tolist()
    shares = {"lake": 1} | ({} if whole else maybe(town=0.3))
    tables = {
        "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 3},
        "market": market | {"reward_unit": 24} | ({} if whole else maybe(discount=0.8)),
        "reservoirs": {"lake": lake},
        "outlets": {"dam": dam},
        "reaches": {"town": maybe(limits=limits)},
        "demands": maybe(farm=farm),
        "inflows": {
            "shares": {"rain": {name: x / sum(shares.values()) for name, x in shares.items()}},
            "model": {"kind": "outcomes", "sites": {"rain": outcomes}, "probabilities": odds},
        },
    }
    timing = ("decision-first", "inflow-first", "decision-first")[seed % 3]
    case = hydro_env.load_case(tables, {"calendar.timing": timing})
    assert is_one_lake(hydro_env.Codec(case))
    return case


def every_episode(case):
    """All paths of a case's outcomes as one batch, and their probabilities."""
    return whole_tree.every_episode(hydro_env.Codec(case))


def solved(relaxation, episodes, policy):
    """Each episode's bound, and the policy's charge and score in it."""
    paths = played(episodes, policy)
    return *relaxation.solve_each(episodes, np.arange(len(episodes.members)), paths), paths.scores


def wild_linear(case, seed):
    """A linear penalty with random weights, about as large as the water's own value."""
    penalty, random = LinearPenalty(Rule().fit(case, seed)), np.random.default_rng(seed)
    keys = np.zeros(1, np.uint64)
    episodes, size = Launcher(case).launch(keys)[0], penalty.codec.layout.state_size
    layers = first_layers(penalty.see(episodes, keys, 2)[0].shape[-1], size, random)
    layers[-1] += 10 * random.normal(size=layers[-1].shape)
    unit = np.abs(penalty.programme.water_values(episodes.realisations[1:, :, 0])).mean() or 1.0
    penalty.layers, penalty.units = layers, np.full(size, unit)
    penalty.level = random.normal(size=len(layers[-1]))
    return penalty


def slack(relaxation, episode, requests):
    """By how much the bound exceeds the best charged score among these requests."""
    paths = played(episode.select(np.zeros(requests.shape[2], int)), requests)
    bound, charges = relaxation.solve(episode, 0, paths)
    return bound - (paths.scores - charges).max()


def one_lake_slack(seed, cells, settings=31):
    """The least and the largest, over some episodes, against a grid of all requests."""
    case = one_lake_tree(seed)
    episodes = every_episode(case)[0]
    relaxation = OneLakeRecursion(episodes.codec, WildValues(seed), cells)
    levels = np.linspace(0, episodes.codec.action_scale[2, 0], settings)
    requests = np.array(np.meshgrid(levels, levels, levels)).reshape(3, 1, -1)
    chosen = np.random.default_rng(seed).choice(27, 3)
    found = [slack(relaxation, episodes.select(np.array([i])), requests) for i in chosen]
    return min(found), max(found)


def linear_slack(seed):
    """On a random river with variable head, against the oracle's plan and many plans near it."""
    case = (random_grid if seed % 5 == 4 else random_river)(seed, variable_head=True, steps=4)
    episode, random = (
        Launcher(case).launch(np.array([seed], np.uint64))[0],
        np.random.default_rng(seed),
    )
    oracle = policies.Oracle(iterations=5).fit(case)
    oracle.foresee(episode.future(0))
    noise = random.normal(size=(*oracle._actions.shape, 300)) * np.linspace(0, 1, 300) ** 2
    actions = np.clip(oracle._actions[..., None] + noise, -1, 1).transpose(0, 2, 1)
    requests = np.array([episode.codec.requests(own, own.shape) for own in actions])
    penalty = wild_linear(case, seed)
    wild = slack(penalty, episode, requests)
    penalty.layers[-1][:] = 0
    return min(wild, slack(penalty, episode, requests))


def excess_over_the_optimum(case, relaxation):
    """The exact mean of the bound, less the optimum; and the exact mean charge of a policy."""
    episodes, chances = every_episode(case)
    bounds, charges, _ = solved(relaxation, episodes, Rule().fit(case))
    return bounds @ chances - brute_force(case), charges @ chances


def with_outcomes(case, seed):
    """A random river with two or three outcomes in each step, some of them dry, and any timing."""
    random, usual = np.random.default_rng(seed), case.process().usual_flows[1:]
    factors = random.choice([0, 0.3, 1, 4], (*usual.shape, 2 + seed % 2))
    flows = (usual[..., None] * factors).transpose(1, 0, 2).tolist()
    model = {"kind": "outcomes", "sites": dict(zip(case.inflows.shares, flows, strict=True))}
    timing = "decision-first" if seed % 3 else "inflow-first"
    tables = case.to_dict()
    tables["inflows"]["model"] = model
    return hydro_env.load_case(tables, {"calendar.timing": timing})


def tree_slack(case, seed):
    """By how much the tree's programme, held to the states of a random policy, exceeds its score.

    The solver raises if a row forbids what the simulator did.
    """
    (episodes, chances), random = every_episode(case), np.random.default_rng(seed)
    with mock.patch.object(relaxation, "_proven", lambda periods, _: periods):
        tree = Programme(episodes.codec).tree_bound(episodes.realisations[1:], chances)
    low, usual, high = episodes.codec.action_scale[..., None]
    shape = (len(usual), len(tree.states))
    ends = np.choose(random.integers(3, size=shape), [low, usual, high])
    requests = ends + (usual - ends) * random.random(shape) * (random.random(shape) < 0.5)
    states, score = np.tile(tree.state[:, None], len(tree.states)), 0.0
    for step in range(episodes.steps):
        nodes = np.flatnonzero(tree.depths == step)
        after = states[:, tree.parents[nodes] + 1].copy()
        asked = requests[:, nodes if case.calendar.sees_inflow else tree.parents[nodes]].copy()
        results = episodes.simulator.step(step, after, tree.realisations[nodes].T.copy(), asked)
        states[:, nodes + 1] = after
        score += case.discount**step * results[REWARD] @ tree.probabilities[nodes]
    program, columns = Envelopes(tree).program(), tree.states
    program.lower[columns] = np.maximum(program.lower[columns], states.T - 1e-5)
    program.upper[columns] = np.minimum(program.upper[columns], states.T + 1e-5)
    if not program.integers.any():
        program.integers = None
    (solver := Solver(**relaxation._SEARCH)).load(program)
    solver.optimise()
    return solver.bound - score + 1e-7 * abs(score)


def mean_bound(case, relaxation):
    episodes, chances = every_episode(case)
    return solved(relaxation, episodes, Rule().fit(case))[0] @ chances


def faults(seed):
    lake, lakes = one_lake_tree(seed, whole=True), small_tree(seed)
    recursion = OneLakeRecursion(hydro_env.Codec(lake), WildValues(seed), 7)
    found = {"one lake, by path": min(one_lake_slack(seed, cells)[0] for cells in (3, 17, 200))}
    found["linear, by path"] = linear_slack(seed)
    found["tree of one lake"] = tree_slack(one_lake_tree(seed), seed)
    for name, pair in {
        "one lake": (lake, recursion),
        "linear on one lake": (lake, wild_linear(lake, seed)),
        "linear": (lakes, wild_linear(lakes, seed)),
    }.items():
        found[f"{name}, on average"], charge = excess_over_the_optimum(*pair)
        found[f"{name}, mean charge"] = 1e-4 - abs(charge)
    for name, case in {"one lake": lake, "two lakes": lakes}.items():
        episodes, chances = every_episode(case)
        bound = Programme(episodes.codec).tree_bound(episodes.realisations[1:], chances)
        found[f"tree of {name}, whole"] = bound - brute_force(case)
    river = random_river(seed, variable_head=True, steps=2, extras=True)
    found["tree of any river"] = tree_slack(with_outcomes(river, seed), seed)
    river = random_river(seed, variable_head=True, steps=2, extras=["units"])
    found["tree with units"] = tree_slack(with_outcomes(river, seed), seed)
    return {name: value for name, value in found.items() if not value >= -1e-9}


def print_tightness(seeds, **features):
    """Correlated inflows have no exact optimum, so those rivers are left out."""
    excess, seconds = [], 0.0
    for seed in seeds:
        if paths := every_episode(case := small_river(seed, **features)):
            (episodes, chances), began = paths, time.process_time()
            bound = whole_tree.WholeTree(Rule().fit(case), episodes, chances).bounds @ chances
            seconds += time.process_time() - began
            excess.append(100 * (bound - (best := optimum(case))) / abs(best))
            print(seed, f"{excess[-1]:6.3f}", describe(case), flush=True)
    figures = np.quantile(excess, [0, 0.5, 0.95, 1]).round(3)
    print(f"{len(excess)} rivers, bounded in {seconds:.0f} CPU seconds")
    print("Above the optimum in %: least, median, worst of 95% of rivers, worst:", *figures)
    return min(excess) < 0


if __name__ == "__main__":
    seeds, failed = range(int(sys.argv[1]), int(sys.argv[2]) + 1), 0
    if sys.argv[3:4] == ["tightness"]:
        sys.exit(bool(print_tightness(seeds, **dict.fromkeys(sys.argv[4:], True))))
    for seed in seeds:
        if wrong := faults(seed):
            print(seed, wrong, flush=True)
            failed += 1
    print(f"{failed} of {len(seeds)} seeds failed")
    sys.exit(bool(failed))

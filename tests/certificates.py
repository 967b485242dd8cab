"""Holding the certificate's bounds against brute force in the simulator.

The tests take a few rivers. This takes many, and prints those on which a bound is too low:

    python tests/certificates.py FIRST_SEED LAST_SEED
"""

import itertools
import sys

import numpy as np
from rivers import random_grid, random_river
from small_trees import M3S, brute_force, small_tree

import hydro_env
import policies
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from policies.bounds.linear import LinearPenalty, first_layers
from policies.bounds.one_lake import OneLakeRecursion, is_one_lake
from policies.bounds.relaxation import played
from policies.core.base import Policy
from policies.model.final_value import WaterValues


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
    codec = hydro_env.Codec(case)
    choices = case.process().choices
    picks = list(itertools.product([0], *(range(len(c.probabilities)) for c in choices[1:])))
    flows = np.array([[c.flows[i] for c, i in zip(choices, p, strict=True)] for p in picks])
    chances = [[c.probabilities[i] for c, i in zip(choices, p, strict=True)][1:] for p in picks]
    state, none = codec.layout.initial_state()[:, None], np.zeros((len(choices), 0, len(picks)))
    given = state.repeat(len(picks), 1), flows.transpose(1, 2, 0).copy(), none
    return Episodes(codec, codec.timeline, np.arange(len(picks)), *given), np.prod(chances, 1)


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


def faults(seed):
    lake, lakes = one_lake_tree(seed, whole=True), small_tree(seed)
    recursion = OneLakeRecursion(hydro_env.Codec(lake), WildValues(seed), 7)
    found = {"one lake, by path": min(one_lake_slack(seed, cells)[0] for cells in (3, 17, 200))}
    found["linear, by path"] = linear_slack(seed)
    for name, pair in {
        "one lake": (lake, recursion),
        "linear on one lake": (lake, wild_linear(lake, seed)),
        "linear": (lakes, wild_linear(lakes, seed)),
    }.items():
        found[f"{name}, on average"], charge = excess_over_the_optimum(*pair)
        found[f"{name}, mean charge"] = 1e-4 - abs(charge)
    return {name: value for name, value in found.items() if not value >= -1e-9}


if __name__ == "__main__":
    seeds, failed = range(int(sys.argv[1]), int(sys.argv[2]) + 1), 0
    for seed in seeds:
        if wrong := faults(seed):
            print(seed, wrong, flush=True)
            failed += 1
    print(f"{failed} of {len(seeds)} seeds failed")
    sys.exit(bool(failed))

"""SDP against QuantEcon's backward induction, and SMPC against SLSQP, on the firm-energy case.

Both peers get the case's physics as plain NumPy, so their answers also check ours.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from quantecon.markov import DiscreteDP, backward_induction
from scipy import optimize, sparse
from timing import best_seconds, judge

import hydro_env
import policies
from policies.values.markov import markov_chain

CASE = hydro_env.load_case("firm-energy")
LAKE, TO_HM3 = CASE.lakes["lake"], 2.592
LEVELS = LAKE.levels.points  # type: ignore[union-attr]
STORAGES, RELEASES, NODES = 201, 121, 21


def step(storage: Any, release: Any, inflow: Any) -> tuple[Any, Any]:
    """The next storage and the reward."""
    water = storage + inflow * TO_HM3
    volume = np.minimum(release * TO_HM3, water)
    after = np.minimum(water - volume, LAKE.capacity_hm3)
    # What overflows passes the turbines' outlet, but makes no power.
    surplus = volume / TO_HM3 * np.interp((storage + after) / 2, *LEVELS) / 1e4 - 0.57
    return after, 0.57 + surplus * np.where(surplus > 0, 0.15, 2)


def quantecon_value() -> float:
    chain = markov_chain(CASE.process(), hydro_env.Codec(CASE).layout, NODES)
    storages, releases = np.linspace(0, LAKE.capacity_hm3, STORAGES), np.linspace(0, 150, RELEASES)
    after, reward = step(storages[:, None, None], releases[:, None], chain.realisations[1, :, 0])
    chances, place = chain.transition(1), after / storages[1]
    below = np.minimum(place.astype(np.int32), STORAGES - 2)
    # A row for each (storage, node, release), with two storages for each next node.
    shape = (STORAGES, NODES, RELEASES, NODES, 2)
    weights = np.stack([below + 1 - place, place - below], -1)[:, None] * chances[:, None, :, None]
    targets = (below[..., None] + np.arange(2, dtype=np.int32)) * NODES + np.arange(
        NODES, dtype=np.int32
    )[:, None]
    columns, pairs = np.broadcast_to(targets[:, None], shape).ravel(), np.arange(np.prod(shape[:3]))
    matrix = sparse.csr_matrix(
        (weights.ravel(), columns, np.arange(0, weights.size + 1, 2 * NODES))
    )
    matrix.resize(len(pairs), STORAGES * NODES)
    rewards = (reward @ chances.T).transpose(0, 2, 1).ravel()
    problem = DiscreteDP(rewards, matrix, CASE.discount, pairs // RELEASES, pairs % RELEASES)
    values = backward_induction(problem, CASE.calendar.steps)[0][0].reshape(STORAGES, NODES)
    return float(values[STORAGES // 2] @ chain.chances[0])


def our_value() -> float:
    policy = policies.SDP(
        textbook=True, storage_points=STORAGES, release_points=RELEASES, inflow_points=NODES
    )
    return policy.fit(CASE).table_score


def rollout(plan: Any, ensemble: Any) -> float:
    storage, total = ensemble.state[0], 0.0
    for t, release in enumerate(plan):
        storage, reward = step(storage, release, ensemble.paths[t, 0])
        total += CASE.discount**t * reward.mean()
    final = (ensemble.intercepts + np.outer(storage, ensemble.slopes)).min(1).mean()
    return total + CASE.discount ** (len(plan) - 1) * final


def compare_smpc(seeds: int = 3, steps: int = 48) -> None:
    env, policy = (
        gym.make("hydro_env/FirmEnergy-v0"),
        policies.SMPC(window=12, textbook=True).fit(CASE),
    )
    episodes, problems, ours, theirs = [], [], [], []
    for seed in range(seeds):
        episodes.append([env.reset(seed=seed)[0]])
        problems.append([])
        policy.reset()
        for _ in range(steps):
            episodes[-1].append(env.step(policy.act(episodes[-1][-1]))[0])
            problems[-1].append(policy.ensemble)
            ours.append(rollout(policy.plan[:, 0], policy.ensemble))  # type: ignore[index]

    def with_smpc() -> None:
        for observations in episodes:
            policy.reset()
            for observation in observations[:steps]:
                policy.act(observation)

    def with_slsqp() -> None:
        """In units of the mean inflow, and also warm-started from the last plan."""
        theirs.clear()
        for ensembles in problems:
            plan = np.full(policy.window, 0.75)
            for ensemble in ensembles:
                found = optimize.minimize(
                    lambda x, ensemble: -rollout(100 * x, ensemble),
                    np.r_[plan[1:], plan[-1]],
                    args=(ensemble,),
                    method="SLSQP",
                    bounds=[(0, 1.5)] * len(plan),
                )
                plan = found.x
                theirs.append(-found.fun)

    seconds = best_seconds({"smpc": with_smpc, "SLSQP": with_slsqp}, 1)
    for name, taken in seconds.items():
        print(f"  {name}: {1e3 * taken / seeds / steps:.2f} ms for a decision")
    judge("SMPC over SLSQP", seconds["SLSQP"] / seconds["smpc"], least=20)
    gains = np.array(ours) / theirs - 1
    print(
        f"  our objective over SLSQP's: {gains.mean():+.1e} on average, {gains.min():+.1e} at worst"
    )


if __name__ == "__main__":
    print(f"  predicted score: {our_value():.6f}; QuantEcon's: {quantecon_value():.6f}")
    times = best_seconds({"sdp": our_value, "QuantEcon": quantecon_value}, 2)
    print(f"  sdp: {times['sdp']:.2f} s; QuantEcon: {times['QuantEcon']:.2f} s")
    judge("SDP over QuantEcon", times["QuantEcon"] / times["sdp"], least=3)
    compare_smpc()

"""What Stable-Baselines3's PPO learns on the scaled environment, with every setting at its default.

python scripts/benchmark_default_ppo.py [CASE ...] [--steps 100000]
"""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO

import evaluation
from hydro_env.wrappers import scaled

EPISODES, SCORED_SEED, TRAINING_SEEDS = 400, 3, (7, 8)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["gatineau", "folsom-v0"])
    parser.add_argument("--steps", type=int, default=100_000)
    given = parser.parse_args()
    for case in given.cases:
        agents = {}
        for seed in TRAINING_SEEDS:
            for name, steps in (("untrained", 0), ("trained", given.steps)):
                agent = PPO(
                    "MlpPolicy", scaled(gym.make("hydro_env/River-v0", case=case)), seed=seed
                )
                agents[f"{name} {seed}"] = agent.learn(steps) if steps else agent
        result = evaluation.compare(
            case, agents, EPISODES, SCORED_SEED, sampling="stratified", workers=1
        )
        means = result.summary.set_index("policy")["mean"]
        for seed in TRAINING_SEEDS:
            pair = after, before = f"trained {seed}", f"untrained {seed}"
            gain = result.differences.set_index(["policy", "other"]).loc[pair]
            print(
                f"{case}, seed {seed}: from {means[before]:.1f} to {means[after]:.1f}, a gain of "
                f"{gain['ci_low']:.1f} to {gain['ci_high']:.1f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

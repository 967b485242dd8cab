"""What Stable-Baselines3's PPO learns on the scaled environment, with every setting at its default.

python scripts/benchmark_default_ppo.py [CASE ...] [--steps 100000]
"""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO

import evaluation
from hydro_env.wrappers import scaled

EPISODES, SCORED_SEED, TRAINING_SEED = 400, 3, 7


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["ain"])
    parser.add_argument("--steps", type=int, default=100_000)
    given = parser.parse_args()
    for case in given.cases:
        untrained, trained = (
            PPO("MlpPolicy", scaled(gym.make("hydro_env/River-v0", case=case)), seed=TRAINING_SEED)
            for _ in range(2)
        )
        agents = {"untrained": untrained, "trained": trained.learn(given.steps)}
        result = evaluation.compare(
            case, agents, EPISODES, SCORED_SEED, sampling="stratified", workers=1
        )
        means = result.summary.set_index("policy")["mean"]
        gain = result.differences.set_index("policy").loc["trained"]
        print(
            f"{case}: from {means['untrained']:.1f} to {means['trained']:.1f}, a gain of "
            f"{gain['ci_low']:.1f} to {gain['ci_high']:.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()

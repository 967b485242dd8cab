"""Train your own Stable-Baselines3 agent, and compare it. Needs the extra `rl`.

Usage: python scripts/example_agent.py [STEPS]
"""

import sys

from stable_baselines3 import PPO

import evaluation
import hydro_env
import policies

case = hydro_env.load_case("firm-energy")
agent = PPO(
    "MlpPolicy",
    policies.make_vec_env(case, n_envs=64, seed=0),
    n_steps=64,
    batch_size=512,
    gamma=case.discount,
    policy_kwargs={"log_std_init": -1.5},
    seed=0,
    device="cpu",
)
agent.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 400_000)
print(evaluation.compare(case, {"mine": agent, "random": "random", "sdp": "sdp"}, 20, workers=1))

"""Our Stable-Baselines3 adapter against its `DummyVecEnv`, at 256 environments, resets included."""

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv
from timing import best_seconds, judge

import policies

ENVS, STEPS = 256, 91
actions = np.random.default_rng(0).uniform(-1, 1, (STEPS, ENVS, 6)).astype(np.float32)
rivals = {
    "ours": policies.make_vec_env("gatineau", ENVS),
    "DummyVecEnv": DummyVecEnv([lambda: gym.make("hydro_env/Gatineau-v0")] * ENVS),
}
for envs in rivals.values():
    envs.reset()
seconds = best_seconds({n: lambda e=e: [*map(e.step, actions)] for n, e in rivals.items()}, 3)
for name, taken in seconds.items():
    print(f"  {name}: {ENVS * STEPS / taken:,.0f} steps/s")
judge("Ours over DummyVecEnv", seconds["DummyVecEnv"] / seconds["ours"], 10)

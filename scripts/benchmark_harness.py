"""What the harness adds to the bare environment, and what a second worker gains.

Memory is the sum of each process's peak, which counts shared libraries again in each. It is read
from Linux's /proc, since a worker's `ru_maxrss` starts at that of its parent.
"""

import re
from pathlib import Path

import gymnasium as gym
import joblib
import numpy as np
from timing import best_seconds, judge

import evaluation
import policies

EPISODES, ENVS, STEPS = 100_000, 1024, 91
envs, actions = gym.make_vec("hydro_env/Gatineau-v0", ENVS), np.zeros((ENVS, 6), np.float32)
envs.reset(seed=0)
sop, mpc = policies.SOP().fit("gatineau"), policies.MPC().fit("gatineau")
batches = EPISODES // ENVS
seconds = best_seconds(
    {
        "bare": lambda: [envs.step(actions) and None for _ in range(batches * (STEPS + 1))],
        "one worker": lambda: evaluation.compare("gatineau", sop, EPISODES, workers=1),
        "all cores": lambda: evaluation.compare("gatineau", sop, EPISODES),
    },
    2,
)
bare = batches * ENVS / seconds.pop("bare")
for name, taken in seconds.items():
    judge(
        f"sop through compare on {name} ({taken:.1f} s), over bare", EPISODES / taken / bare, 1 / 3
    )


def peak_gigabytes():
    return int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-9


workers = joblib.Parallel(-1)([joblib.delayed(peak_gigabytes)()] * 8)
print(f"  {peak_gigabytes():.2f} GB here, and {max(workers):.2f} GB in a worker")
judge("GB in all processes", peak_gigabytes() + joblib.cpu_count() * max(workers), most=1)

jobs = {n: lambda n=n: evaluation.compare("gatineau", mpc, 32, workers=n) for n in (1, 2)}
seconds = best_seconds(jobs, 1)
judge("mpc on two workers over one", seconds[1] / seconds[2], 1.7)

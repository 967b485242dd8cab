"""What the harness adds to the bare environment, and what a second worker gains.

Memory is the sum of the processes' peaks, with the libraries that they share counted once. It is
read from Linux's /proc, since a worker's `ru_maxrss` starts at that of its parent.
"""

import os
import re
import time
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
sop, mpc = policies.SOP().fit("gatineau"), policies.MPC(textbook=True).fit("gatineau")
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


def gigabytes():
    """This process's peak, and how much of it the other processes' peaks count too."""
    text = "".join(Path("/proc/self", name).read_text() for name in ("status", "smaps_rollup"))
    size = {key: int(kb) * 1024e-9 for key, kb in re.findall(r"(\w+):\s+(\d+) kB", text)}
    time.sleep(0.2)  # so that every worker gets a call
    return os.getpid(), (size["VmHWM"], size["Rss"] - size["Pss"])


calls = [joblib.delayed(gigabytes)()] * 4 * joblib.cpu_count()
peaks, shared = np.transpose([*dict([gigabytes(), *joblib.Parallel(-1)(calls)]).values()])
print(f"  peaks of {peaks.round(2).tolist()} GB, here and in the workers")
judge("GB in all processes", peaks.sum() - shared.sum(), most=1)

jobs = {n: lambda n=n: evaluation.compare("gatineau", mpc, 32, workers=n) for n in (1, 2)}
seconds = best_seconds(jobs, 1)
judge("mpc on two workers over one", seconds[1] / seconds[2], 1.7)

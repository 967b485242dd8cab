"""The memory that a vector environment takes."""

import tracemalloc
from typing import Any

import gymnasium as gym


def peak_megabytes(case: Any, count: int) -> float:
    """The most allocated at once, from making the environments to their second episode."""
    tracemalloc.start()
    envs: Any = gym.make_vec("hydro_env/River-v0", count, "vector_entry_point", case=case)
    envs.reset(seed=0)
    action = envs.action_space.sample()
    for _ in range(envs.case.calendar.steps + 1):
        envs.step(action)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6

"""What the benchmarks share: rivals timed in turns, in CPU time, and ratios set against aims."""

import os
import time
from collections.abc import Callable, Hashable, Mapping
from typing import Any


def cpu_seconds() -> float:
    """Of this process, and of the commands that it has waited for."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def best_seconds(
    jobs: Mapping[Any, Callable[[], object]], rounds: int, patience: float = float("inf")
) -> dict[Hashable, float]:
    """Each job's shortest time. Jobs take turns, so a busy machine slows them all alike.

    There is one round more, since the first may compile. Once the rounds have taken `patience`
    seconds, none is begun but the second.
    """
    best, first = dict.fromkeys(jobs, float("inf")), cpu_seconds()
    for number in range(rounds + 1):
        if number > 1 and cpu_seconds() - first > patience:
            break
        for name, job in jobs.items():
            began = cpu_seconds()
            job()
            best[name] = min(best[name], cpu_seconds() - began)
    return best


def judge(what: str, ratio: float, least: float = 0, most: float = float("inf")) -> None:
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(
        f"{what}: {ratio:,.2f} (target {target}: {'met' if least <= ratio <= most else 'MISSED'})"
    )

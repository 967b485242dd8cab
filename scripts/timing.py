"""What the benchmarks share: rivals timed in turns, and ratios judged against their targets."""

import time
from collections.abc import Callable


def best_seconds(jobs: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each job's shortest time. Jobs take turns, so a busy machine slows them all alike."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds + 1):  # one more, since the first may compile
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - began)
    return best


def judge(what: str, ratio: float, least: float = 0, most: float = float("inf")) -> None:
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(
        f"{what}: {ratio:,.2f} (target {target}: {'met' if least <= ratio <= most else 'MISSED'})"
    )

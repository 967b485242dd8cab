"""Refusing a request that is too large for the memory at hand, before any of it is taken."""

import os
from pathlib import Path

import psutil

_BYTES_PER_NUMBER = 8
_ALWAYS_ALLOWED_BYTES = 50e6  # so that small requests do not pay for asking the system
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(ValueError):
    """A request would not fit in memory."""


def check_memory(numbers: float, what: str, advice: str = "ask for fewer") -> None:
    """Raise a TooLargeError if this many floating-point numbers would not fit in memory."""
    needed = float(numbers) * _BYTES_PER_NUMBER
    if needed > _ALWAYS_ALLOWED_BYTES and needed > (free := free_bytes()):
        raise TooLargeError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"available; {advice}"
        )


def free_bytes() -> float:
    """What this process may still take, under the machine's, its container's and its own limit."""
    process = psutil.Process()
    taken = process.memory_info()
    free = min([psutil.virtual_memory().total, *_container_limits()]) - taken.rss
    if hasattr(psutil, "RLIMIT_AS") and (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, cap - taken.vms)
    return max(free, 0)


def _container_limits() -> list[int]:
    """psutil reports the whole machine's memory, even inside a container that may use less."""
    texts = [Path(path).read_text().strip() for path in _CGROUP_FILES if os.access(path, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]

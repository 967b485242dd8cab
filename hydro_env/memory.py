"""Refusing a request that is too large for the memory at hand, before any of it is taken."""

import math
import os
import sys
from pathlib import Path

_BYTES_PER_NUMBER = 8
_ALWAYS_ALLOWED_BYTES = 50e6  # so that small requests do not pay for asking the system
_ASSUMED_BYTES = 64e9  # where the system does not say
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(numbers: float, what: str, advice: str = "ask for fewer") -> None:
    """Raise a ValueError if this many floating-point numbers would not fit in memory."""
    needed = float(numbers) * _BYTES_PER_NUMBER
    if needed > _ALWAYS_ALLOWED_BYTES and needed > (free := free_bytes()):
        raise ValueError(
            f"{what} would need {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB are "
            f"available; {advice}"
        )


def free_bytes() -> float:
    """What this process may still take, under the machine's, its container's and its own limit."""
    if sys.platform == "win32":
        return _ASSUMED_BYTES
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    mapped, resident = (pages * page for pages in _numbers_in("/proc/self/statm")[:2] or [0, 0])
    limits = [limit for path in _CONTAINER_LIMITS for limit in _numbers_in(path)]
    physical = min([os.sysconf("SC_PHYS_PAGES") * page, *limits])
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    address_space = math.inf if own_limit == resource.RLIM_INFINITY else own_limit
    return max(min(physical - resident, address_space - mapped), 0)


def _numbers_in(path: str) -> list[int]:
    """The whole numbers in a file of the system, or none on a system that lacks the file."""
    try:
        return [int(word) for word in Path(path).read_text().split() if word.isdigit()]
    except OSError:
        return []

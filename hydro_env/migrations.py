"""What files of earlier releases need, applied when they are opened. No other module knows of them.

A migration takes plain data and gives plain data of today's format. `tests/stored` keeps files of
every released format.
"""

from typing import Any

from hydro_env.arrays import Array

Tables = dict[str, Any]

_ROLLING = {"window": 14, "final_value": "planned", "textbook": True}
# The defaults of the first release, where they have changed since.
FIRST_DEFAULTS: dict[str, Tables] = {
    "sop": {"rule": "curves"},
    "sdp": {"textbook": True},
    "sddp": {"iterations": 100, "simulations": 30, "textbook": True},
    "mpc": _ROLLING,
    "tree": _ROLLING,
    "smpc": _ROLLING | {"window": 12},
    "chance": _ROLLING | {"window": 24},
    "adr": _ROLLING | {"window": 30, "width": 3.0},
    "ppo": {"steps": 4_000_000, "envs": 256},
    "sac": {"envs": 32},
}


def migrate_policy(header: Tables, arrays: dict[str, Array]) -> tuple[Tables, dict[str, Array]]:
    """A saved policy's header and arrays. In format 1, a missing setting had its first default."""
    if header["format"] == 1:
        settings = FIRST_DEFAULTS.get(header["policy"], {}) | header["settings"]
        header = header | {"format": 2, "settings": settings}
    return header, arrays

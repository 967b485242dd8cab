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


def migrate_run(record: Tables, asked: Tables) -> Tables:
    """A run.json, as opened by a call with these settings.

    Before version 3 of the methods, a record spelled out the defaults of its day. One that was made
    by this same call is given today's spelling, so that its folder still takes the call.
    """
    missing: Tables = {"methods_version": 1, "cautions": []}
    record = missing | record
    stored = record.get("policies")
    if record["methods_version"] >= 3 or not isinstance(stored, dict):
        return record
    for name, described in asked.get("policies", {}).items():
        former = dict(FIRST_DEFAULTS.get(described.get("method"), {}))
        former.pop("textbook", None)  # a setting that came later
        if stored.get(name) == described | {"settings": former | described.get("settings", {})}:
            stored = stored | {name: described}
    return record | {"policies": stored}


def renamed_summary_columns(record: Tables) -> dict[str, str]:
    """In a run without a certificate, `gap_to_optimum` used to hold `gap_to_mean_bound`."""
    ends = () if record.get("bound") else ("", "_low", "_high")
    return {f"gap_to_optimum{end}": f"gap_to_mean_bound{end}" for end in ends}

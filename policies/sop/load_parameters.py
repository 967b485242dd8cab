"""What tuning may move in the rule that follows a grid's load."""

from typing import Any, NamedTuple

import numpy as np

from hydro_env.arrays import Array


class Parameters(NamedTuple):
    """Each is given here as its least, first and largest value. Tuning sees it from 0 to 1."""

    # How much the plants make: see `balance.py`. Margins are shares of the storable energy.
    aim: Any = (0.98, 1.0, 1.03)
    drought: Any = (0.6, 0.95, 1.1)  # its inflows, as a share of the usual ones
    spell_days: Any = (0, 50, 150)  # for which inflows stay as unusual as they are
    damping: Any = (0, 0.7, 1)  # of that in the wet season, whose floods pass sooner
    margin: Any = (-0.1, 0.1, 0.4)
    margin_days: Any = (1, 200, 400)  # before the end, over which the margins fade away
    thermal_ramp: Any = (0.01, 0.08, 0.25)
    rationing: Any = (0, 0.2, 0.4)  # a further margin, below the first
    plenty: Any = (0, 0.7, 1)
    extra: Any = (0, 0.1, 0.6)  # in the plants' largest power
    # Which of them make it: see `load.py`.
    steepness: Any = (0.05, 0.25, 0.6)
    head_days: Any = (0, 150, 400)
    slowness: Any = (0, 0.2, 0.5)
    room: Any = (0, 0.3, 1)
    final_days: Any = (1, 50, 150)
    price_ramp: Any = (0.02, 0.3, 0.6)
    # These have a row for each large lake.
    level: Any = (-0.12, 0, 0.12)
    tilt: Any = (-0.15, 0, 0.15)


LEAST, FIRST, MOST = (Parameters(*values) for values in zip(*Parameters(), strict=True))
SHARED = len(LEAST) - 2


def first_parameters(lakes: int) -> Array:
    shares = np.subtract(FIRST, LEAST) / np.subtract(MOST, LEAST)
    return np.r_[shares[:SHARED], shares[SHARED:].repeat(lakes)]


def in_units(shares: Array) -> Parameters:
    """From rows like `first_parameters`, with a column for each episode or one for all."""
    ranges = zip(LEAST, MOST, [*shares[:SHARED], *np.split(shares[SHARED:], 2)], strict=True)
    return Parameters(*(least + (most - least) * share for least, most, share in ranges))

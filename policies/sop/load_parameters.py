"""What tuning may move in the rule that follows a grid's load."""

from typing import Any, NamedTuple

import numpy as np

from hydro_env.arrays import Array


class Parameters(NamedTuple):
    """Each is given here as its least, first and largest value. Tuning sees it from 0 to 1."""

    # How much the plants make: see `balance.py`.
    aim: Any = (0.995, 1.0, 1.01)
    efficiency: Any = (0.92, 1.02, 1.12)  # what they make of their water, against that at full flow
    margin: Any = (-0.03, 0.005, 0.06)  # on the guide curves, in the storable energy
    margin_days: Any = (1, 100, 400)  # before the end, over which the margin fades away
    # Which of them make it: see `load.py`.
    steepness: Any = (0.05, 0.22, 0.6)
    head_days: Any = (0, 170, 400)
    slowness: Any = (0, 0.25, 0.6)
    room: Any = (0, 0.05, 0.5)
    freshet: Any = (0, 0.6, 1.5)  # how much of the coming season's extra water counts as there
    spell_days: Any = (0, 25, 80)  # for which a lake's inflow stays as unusual as it is
    final_days: Any = (1, 50, 100)
    price_ramp: Any = (0.02, 0.35, 0.7)
    # These have a row for each large lake.
    level: Any = (-0.2, 0, 0.2)
    tilt: Any = (-0.2, 0, 0.2)


LEAST, FIRST, MOST = (Parameters(*values) for values in zip(*Parameters(), strict=True))
_SHARED = len(LEAST) - 2


def first_parameters(lakes: int) -> Array:
    shares = np.subtract(FIRST, LEAST) / np.subtract(MOST, LEAST)
    return np.r_[shares[:_SHARED], shares[_SHARED:].repeat(lakes)]


def in_units(shares: Array) -> Parameters:
    """From rows like `first_parameters`, with a column for each episode or one for all."""
    ranges = zip(LEAST, MOST, [*shares[:_SHARED], *np.split(shares[_SHARED:], 2)], strict=True)
    return Parameters(*(least + (most - least) * share for least, most, share in ranges))

"""Actions in physical units, or from a finite set."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from hydro_env.arrays import Array
from hydro_env.memory import check_memory
from hydro_env.wrappers.base import RiverWrapper

_MOST_ACTIONS = 1_000_000


class PhysicalActions(RiverWrapper):
    """Actions in m3/s, and in hm3 for a pond's target, in the order of `codec.controls`.

    A machine's units are a number from 0 to all of them, of which the nearest whole one counts.
    """

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.refuse_changes("action")
        low, _, high = self.codec.action_scale
        self.action_space = spaces.Box(low, high, dtype=np.float64)

    def action(self, action: Any, own: Any = None) -> Array:
        return self.codec.to_action(action)


class DiscreteActions(RiverWrapper):
    """`levels` even actions for each control: `MultiDiscrete`, or with `flat` one `Discrete`.

    They span the actions of the environment inside, such as those of `scaled` or `PhysicalActions`.
    For a machine's units, the level is the number to run: from 0 to all of them.
    """

    def __init__(self, env: Any, levels: int = 11, flat: bool = False) -> None:
        super().__init__(env, levels=levels, flat=flat)
        box, controls = env.action_space, len(self.codec.controls)
        if not (isinstance(box, spaces.Box) and box.is_bounded() and box.shape == (controls,)):
            self.refuse_changes("action")
        counts = [1 + (machine.units or 0) for machine in self.codec.layout.machines.values()]
        is_whole = isinstance(levels, int | np.integer)
        shape = [int(levels) if is_whole else 0] * (controls - len(counts)) + counts
        if min(shape) < 2 or (flat and math.prod(shape) > _MOST_ACTIONS):
            raise ValueError(
                f"levels must be 2 or more, and make at most {_MOST_ACTIONS:,} actions"
            )
        check_memory(2 * levels * controls, f"{levels:,} levels", "ask for fewer")
        self._values = np.zeros((max(shape), controls), box.dtype)
        for control, (low, high, size) in enumerate(zip(box.low, box.high, shape, strict=True)):
            self._values[:size, control] = np.linspace(float(low), float(high), size)
        self._flat, self._shape = flat, tuple(shape)
        self._count = np.array(math.prod(shape) if flat else shape, np.uint64)
        self.action_space = (
            spaces.Discrete(math.prod(shape)) if flat else spaces.MultiDiscrete(shape)
        )

    def action(self, action: Any, own: Any = None) -> Array:
        chosen = np.asarray(action)
        fits = chosen.dtype.kind in "iu" and (
            self._flat or chosen.shape[-1:] == (len(self._shape),)
        )
        # Without its sign, a negative number is a huge one.
        if not fits or np.count_nonzero(chosen.astype(np.uint64) >= self._count):
            raise ValueError(f"the action {action!r} is not in {self.action_space}")
        if self._flat:
            chosen = np.transpose(np.unravel_index(chosen, self._shape))
        return self._values[chosen, np.arange(len(self._shape))]

"""What the single and the vector environment share."""

from typing import Any

import numpy as np

from hydro_env.arrays import Array
from hydro_env.case import CaseLike
from hydro_env.simulator.actions import to_requests
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REVENUE, REWARD_PARTS

RENDER_MODES = ["ansi", "rgb_array"]
PART_KEYS = tuple(f"reward_{part}" for part in REWARD_PARTS)
_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


class RiverBase:
    """A case, with the means to start its episodes and to read actions."""

    def _load(self, case: CaseLike | None, render_mode: str | None) -> None:
        if case is None:
            raise ValueError("River-v0 needs case=: a Case, a built-in name or a path")
        if render_mode not in (None, *RENDER_MODES):
            raise ValueError(f"render_mode must be one of {RENDER_MODES}, not {render_mode!r}")
        self.render_mode = render_mode
        self._launcher = Launcher(case)
        self.case, self.codec = self._launcher.case, self._launcher.codec
        self._parts = tuple((key, row) for row, key in enumerate(PART_KEYS, REVENUE))
        self._blocks = tuple(self.codec.layout.blocks.items())

    def _requests(self, action: Any, shape: tuple[int, ...]) -> Array:
        """Check an action before anything changes, and return it as (controls, episodes)."""
        if type(action) is not np.ndarray or action.dtype not in _FLOATS:
            try:
                action = np.asarray(action, dtype=float)
            except (TypeError, ValueError):
                raise ValueError(f"the action must be numbers of shape {shape}") from None
        if action.shape != shape:
            raise ValueError(f"the action must have shape {shape}, not {action.shape}")
        batch = action if len(shape) == 2 else action[None]
        requests = np.empty((shape[-1], len(batch)))
        if not to_requests(self.codec.action_scale, batch, requests):
            index, control = np.argwhere(~np.isfinite(batch))[0]
            where = f" of environment {index}" if len(shape) == 2 else ""
            raise ValueError(
                f"the action{where} must be finite, but its entry for "
                f"{self.codec.controls[control]!r} is {batch[index, control]}"
            )
        return requests

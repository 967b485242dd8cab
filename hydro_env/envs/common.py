"""What the single and the vector environment share."""

from hydro_env.case import CaseLike
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD_PARTS

Fill = tuple[float, float] | None
RENDER_MODES = ["ansi", "rgb_array"]
PART_KEYS = tuple(f"reward_{part}" for part in REWARD_PARTS)


def numbers_per_episode(launcher: Launcher) -> int:
    """About the most numbers that one episode of a batch holds, which is at a reset.

    The old inflows and model states are then still there, beside the new ones and the working
    arrays of their draw.
    """
    codec, sites = launcher.codec, len(launcher.case.inflows.shares)
    model_states = len(codec.units) - codec.layout.state_size - sites
    per_step = 6 * sites + 2 * model_states
    present = 3 * (codec.layout.result_size + len(codec.units)) + 30
    return (codec.timeline.steps + 1) * per_step + present


class RiverBase:
    """A case, with the means to start its episodes."""

    def _load(self, case: CaseLike | None, render_mode: str | None, initial_fill: Fill) -> None:
        if case is None:
            raise ValueError("River-v0 needs case=: a Case, a built-in name or a path")
        if render_mode not in (None, *RENDER_MODES):
            raise ValueError(f"render_mode must be one of {RENDER_MODES}, not {render_mode!r}")
        self.render_mode = render_mode
        self._launcher = Launcher(case, initial_fill)
        self.case, self.codec = self._launcher.case, self._launcher.codec

"""The Gymnasium environment of a river, and what the vector environment shares with it."""

import copy
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from hydro_env.arrays import Array
from hydro_env.case import CaseLike
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Future
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import FINAL_VALUE, REWARD, REWARD_PARTS
from hydro_env.timeline import parse_instant
from hydro_env.uncertainty.noise import keys_of, next_keys

Range = tuple[float, float] | None
RENDER_MODES = ["ansi", "rgb_array"]
PART_KEYS = tuple(f"reward_{part}" for part in REWARD_PARTS)


class RiverBase:
    """A case, with the means to start its episodes."""

    def _load(self, case: CaseLike | None, render_mode: str | None, *ranges: Range) -> None:
        if case is None:
            raise ValueError("River-v0 needs case=: a Case, a built-in name or a path")
        if render_mode not in (None, *RENDER_MODES):
            raise ValueError(f"render_mode must be one of {RENDER_MODES}, not {render_mode!r}")
        self.render_mode = render_mode
        self._launcher = Launcher(case, *ranges)
        self.case, self.codec = self._launcher.case, self._launcher.codec


_SCALARS = slice(REWARD, FINAL_VALUE + 1)
_USUAL_BLOCKS = 8  # of the results, which every case has
_STEPS_AT_ONCE = 64


def _blanks(codec: Codec) -> Iterator[tuple[Any, ...]]:
    """New room for each step: results, an observation, and views of the scalars and usual blocks.

    NumPy gives an array's rows one by one sooner than it makes an array, or slices one.
    """
    usual = list(codec.layout.blocks.values())[:_USUAL_BLOCKS]
    while True:
        results = np.empty((_STEPS_AT_ONCE, codec.layout.result_size))
        observations = np.empty((_STEPS_AT_ONCE, codec.observation_size), np.float32)
        blocks = zip(*(results[:, rows] for rows in usual), strict=False)
        yield from zip(results, observations, results[:, _SCALARS], blocks, strict=False)


class RiverEnv(RiverBase, gymnasium.Env[Array, Array]):
    """Operate the reservoirs of a case through one episode.

    ## Action space
    `Box(-1, 1)`, an entry for each name in `codec.controls`: -1 is no flow, 0 a typical flow and +1
    the largest. A pond's first outlet takes the pond's target storage instead. A machine with
    units has a further entry, for how many run. Values beyond the box are clipped.

    ## Observation space
    A flat float32 `Box`: time, storages, water in transit, last flows, units, the latest inflows
    and the inflow model's state; and this step's random price and loads, with their models' states.
    `codec.decode` names them.

    ## Reward
    Revenue, less flood damage and the prices of shortage, spill and broken limits, undiscounted.
    The last reward also holds the final water value. `info` lists the parts.

    ## Start
    The case's initial state, with inflows and prices that depend on the seed alone. The options
    `storage_hm3`, `start`, `inflows_m3s` and `price_per_mwh` replace the storages, the date, the
    inflows and the random prices.

    ## End
    `terminated` after the case's last step. The episode is never truncated. On a continuous record
    it is the whole run of years, and the observation's step counts from 0 again each year.

    ## Arguments
    `case` is a `Case`, a built-in name or a path. `render_mode` is "ansi" or "rgb_array".
    `initial_fill=(low, high)` starts each reservoir at random, between those shares of its range.
    `inflow_scale=(low, high)` and `shift_days=(earliest, latest)` draw a climate at each reset.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 8}

    def __init__(
        self,
        case: CaseLike | None = None,
        render_mode: str | None = None,
        initial_fill: Range = None,
        inflow_scale: Range = None,
        shift_days: Range = None,
    ) -> None:
        self._load(case, render_mode, initial_fill, inflow_scale, shift_days)
        self.action_space = self.codec.action_space()
        self.observation_space = self.codec.observation_space()
        self._further_blocks = tuple(self.codec.layout.blocks.items())[_USUAL_BLOCKS:]
        self._blanks = _blanks(self.codec)
        self._episode: Episodes | None = None
        self._results: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blanks": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _blanks=_blanks(state["codec"]))

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        if seed is not None:
            key = keys_of([seed])
        else:
            key = next_keys(self._key) if self._episode else keys_of([self.np_random_seed])
        (self._episode,) = self._launcher.launch(key, options)
        self._key: Array = key
        self._start, self._results = str(self._launcher.starts(key, options)[0]), None
        storage = self._episode.state[: len(self.codec.layout.lakes), 0].copy()
        climate = {name: own.item() for name, own in self._launcher.climates(key, options).items()}
        return self._episode.observe()[0], {"start": self._start, "storage_hm3": storage} | climate

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        episode = self._episode
        if episode is None or episode.step == episode.steps:
            raise ResetNeeded("call reset() before the first step, and after an episode has ended")
        results, observation, money, blocks = next(self._blanks)
        episode.play_alone(action, results, observation)
        self._results = results
        # Written out, since a loop over the names would take as long as the simulation.
        inflow, storage, flow, spilled, energy, evaporated, broken, adjusted = blocks
        reward, revenue, flood, shortage, spill, limits, final_value = money.tolist()
        info = {
            "reward_revenue": revenue,
            "reward_flood": flood,
            "reward_shortage": shortage,
            "reward_spill": spill,
            "reward_limits": limits,
            "reward_final_value": final_value,
            "inflow_m3s": inflow,
            "storage_hm3": storage,
            "flow_m3s": flow,
            "spill_hm3": spilled,
            "energy_mwh": energy,
            "evaporation_hm3": evaporated,
            "violation_hm3": broken,
            "adjustment_hm3": adjusted,
        }
        for key, rows in self._further_blocks:
            info[key] = results[rows]
        return observation, reward, episode.step == episode.steps, False, info

    def fork(self, seed: int) -> "RiverEnv":
        """A copy with the same past and state, whose future is drawn anew from the case's models.

        Use it for a search. A `deepcopy` carries the true future with it. The copy has no wrappers,
        and that of a continuous record ends with the present year.
        """
        if self._episode is None:
            raise ResetNeeded("call reset() before fork()")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise ValueError(f"fork takes a seed, a whole number from 0 up, not {seed!r}")
        fork = copy.copy(self)
        fork._episode, fork._key = self._episode.with_new_future(int(seed)), keys_of([seed])
        fork._np_random = fork._np_random_seed = None
        return fork

    def reveal_future(self) -> Future:
        """The whole of the episode just reset. This is the oracle's door: no other policy's."""
        if self._episode is None:
            raise ResetNeeded("call reset() before reveal_future()")
        return self._episode.future(0, parse_instant(self._start))

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode when the environment is made")
            return None
        if self._episode is None:
            raise ResetNeeded("call reset() before render()")
        from hydro_env.envs.rendering import render

        return render(self.render_mode, self._episode, 0, self._start, self._results)

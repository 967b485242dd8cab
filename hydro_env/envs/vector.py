"""Many episodes of one river in a single call of the kernel."""

import sys
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from hydro_env.arrays import Array
from hydro_env.case import CaseLike
from hydro_env.envs.single import PART_KEYS, RENDER_MODES, Range, RiverBase
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.layout import FINAL_VALUE, REVENUE, REWARD
from hydro_env.uncertainty.noise import keys_of, next_keys

Info = dict[str, Any]
_parts_of = itemgetter(*range(REVENUE, FINAL_VALUE + 1))


class RiverVectorEnv(RiverBase, VectorEnv[Array, Array, Array]):
    """`num_envs` copies of `RiverEnv`. Copy i, seeded s, equals a single one seeded s + i.

    Reset options hold for every copy, or have a leading axis of length `num_envs`. The option
    `reset_mask` resets some copies only. Automatic resets use no options. Episodes are truncated
    after `max_episode_steps`, as `gymnasium.make` has it.

    With `group`, so many successive copies share each seed: copy i equals a single one seeded
    s + i // group. Their rewards then differ by their actions alone.
    """

    metadata: dict[str, Any] = {
        "render_modes": RENDER_MODES,
        "render_fps": 8,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        case: CaseLike | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        initial_fill: Range = None,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,  # Gymnasium has no checker of vectors
        inflow_scale: Range = None,
        shift_days: Range = None,
        group: int = 1,
    ) -> None:
        if not isinstance(num_envs, int | np.integer) or num_envs < 1:
            raise ValueError(f"num_envs must be a whole number, at least 1, not {num_envs!r}")
        limit = sys.maxsize if max_episode_steps in (None, -1) else max_episode_steps
        if not isinstance(limit, int | np.integer) or limit < 1:
            raise ValueError(f"max_episode_steps must be a whole number, at least 1, not {limit!r}")
        if not isinstance(group, int | np.integer) or group < 1 or num_envs % group:
            raise ValueError(f"group must be a whole number that divides {num_envs}, not {group!r}")
        self._limit, self.group = int(limit), int(group)
        self._load(case, render_mode, initial_fill, inflow_scale, shift_days)
        self._launcher.check_memory(num_envs)
        self.num_envs, self.autoreset_mode = num_envs, AutoresetMode(autoreset_mode)
        self._resets_at_once = self.autoreset_mode is AutoresetMode.SAME_STEP
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_action_space = self.codec.action_space()
        self.single_observation_space = self.codec.observation_space()
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._action_shape = (num_envs, len(self.codec.controls))
        self._all, self._none = np.ones(num_envs, dtype=bool), np.zeros(num_envs, dtype=bool)
        blocks = self.codec.layout.blocks
        self._blocks_of = itemgetter(*((slice(None), rows) for rows in blocks.values()))
        self._info_keys = (*PART_KEYS, *blocks)
        self._with_masks = dict.fromkeys(m + key for m in ("", "_") for key in self._info_keys)
        self._groups: list[Episodes] = []
        self._keys = np.zeros(num_envs, dtype=np.uint64)
        self._starts = np.empty(num_envs, dtype=object)
        self._results: Array | None = None

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one true")
        if not self._groups and not mask.all():
            raise ResetNeeded("the first reset must reset every environment")
        keys = self._keys_for(seed)
        if any(np.ptp(x.reshape(-1, self.group).astype(np.uint64), 1).any() for x in (mask, keys)):
            raise ValueError(f"each group of {self.group} copies shares its seed and its resets")
        info = self._restart(mask, keys, options)
        self._results = None
        return self.observe(), info

    def _keys_for(self, seed: Any) -> Array:
        """A copy without a seed goes on with its own random stream, if it has one yet."""
        if seed is None and self._groups:
            return next_keys(self._keys)
        if seed is None or isinstance(seed, int | np.integer):
            super().reset(seed=None if seed is None else int(seed))
            first = self.np_random_seed or 0
            return keys_of(first + i // self.group for i in range(self.num_envs))
        if np.shape(seed) != (self.num_envs,):
            raise ValueError(f"give one seed or {self.num_envs}, not {seed!r}")
        if not all(own is None or (isinstance(own, int | np.integer) and own >= 0) for own in seed):
            raise ValueError(f"each seed must be None or a whole number from 0 up, not {seed!r}")
        unseeded = self._keys_for(None).tolist()
        return keys_of(key if own is None else own for own, key in zip(seed, unseeded, strict=True))

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, Info]:
        group = self._groups[0] if len(self._groups) == 1 else None
        if group and group.step < min(group.steps, self._limit) - self._resets_at_once:
            # The usual step: all episodes move together, and none is reset.
            results, observations = group.play(actions)
            self._results = results
            info = self._step_info(results, self._all.copy())
            terminated = self._all if group.step == group.steps else self._none
            truncated = self._all if group.step == self._limit else self._none
            return observations, results[REWARD].copy(), terminated.copy(), truncated.copy(), info
        ended = np.logical_or(*self._endings())
        if not self._groups or (ended.any() and self.autoreset_mode is AutoresetMode.DISABLED):
            raise ResetNeeded("call reset() first, and again for environments that have ended")
        self._results = results = self._advance(self.codec.requests(actions, self._action_shape))
        terminated, truncated = self._endings() & ~ended
        info = self._info_of_others(results, ended)
        if ended.any():
            info = self._autoreset(ended, info)
        elif self._resets_at_once and (terminated | truncated).any():
            info = self._reset_at_once(terminated | truncated, results)
        return self.observe(), results[REWARD].copy(), terminated, truncated, info

    def call(self, name: str, *arguments: Any, **options: Any) -> tuple[Any, ...]:
        """For each copy: its picture if this is "render", or else an attribute that all share."""
        if name == "render":
            return self.render() or (None,) * self.num_envs
        if name in ("step", "reset", "close"):
            raise ValueError(f"the copies are one object: call its own {name}()")
        found = getattr(self, f"single_{name}" if name.endswith("_space") else name)
        return (found(*arguments, **options) if callable(found) else found,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        each = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(each) != self.num_envs or any(x is not each[0] and x != each[0] for x in each):
            raise ValueError(f"the {self.num_envs} copies are one object, so give all one {name}")
        setattr(self, name, each[0])

    @property
    def own_rewards(self) -> Array:
        """Those of the latest step, whatever wrappers have made of them."""
        assert self._results is not None
        return np.asarray(self._results[REWARD])

    def copy_of_episodes(self) -> Episodes:
        """Those in progress, with their true futures, if they all move in step."""
        (group,) = self._groups
        return group.select(np.arange(self.num_envs))

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode when the environment is made")
            return None
        if not self._groups:
            raise ResetNeeded("call reset() before render()")
        from hydro_env.envs.rendering import render

        frames = {}
        for group in self._groups:
            for index, member in enumerate(group.members):
                results = self._results[:, member] if self._results is not None else None
                start = self._starts[member]
                frames[member] = render(self.render_mode, group, index, start, results)
        return tuple(frames[member] for member in range(self.num_envs))

    def _endings(self) -> Array:
        """Two rows: which episodes have terminated, and which are truncated."""
        endings = np.zeros((2, self.num_envs), dtype=bool)
        for group in self._groups:
            if self._has_ended(group):
                endings[:, group.members] = [group.finished], [group.step == self._limit]
        return endings

    def _has_ended(self, group: Episodes) -> bool:
        return group.step in (group.steps, self._limit)

    def _advance(self, requests: Array) -> Array:
        if len(self._groups) == 1 and not self._has_ended(self._groups[0]):
            return self._groups[0].advance(requests)
        results = np.zeros((self.codec.layout.result_size, self.num_envs))
        for group in self._groups:
            if not self._has_ended(group):
                results[:, group.members] = group.advance(requests.take(group.members, axis=1))
        return results

    def observe(self) -> Array:
        """The present observations."""
        if len(self._groups) == 1:
            return self._groups[0].observe()
        observations = np.empty(self.observation_space.shape or (), dtype=np.float32)
        for group in self._groups:
            observations[group.members] = group.observe()
        return observations

    def _step_info(self, results: Array, present: Array) -> Info:
        info = dict.fromkeys(self._with_masks, present)
        values = _parts_of(results) + self._blocks_of(results.T)
        info.update(zip(self._info_keys, values, strict=True))
        return info

    def _info_of_others(self, results: Array, ended: Array) -> Info:
        return {} if ended.all() else self._step_info(results, ~ended)

    def _restart(self, mask: Array, keys: Array, options: Info) -> Info:
        started = _keep(self._launcher.launch(keys, options), mask)
        self._groups = _keep(self._groups, ~mask) + started
        self._keys = np.where(mask, keys, self._keys)
        starts = self._launcher.starts(keys, options)
        if self._launcher.record:
            self._starts[mask] = np.array(list(map(str, starts)), dtype=object)[mask]
        else:
            self._starts[mask] = str(starts[0])
        storages = np.zeros((self.num_envs, len(self.codec.layout.lakes)))
        for group in started:
            storages[group.members] = group.state[: storages.shape[1]].T
        info = {"start": self._starts.copy(), "storage_hm3": storages}
        info |= self._launcher.climates(keys, options)
        return info | {f"_{key}": mask.copy() for key in info}

    def _autoreset(self, ended: Array, others: Info) -> Info:
        """Restart the ended episodes, and join their info to that of the others' step."""
        info = self._restart(ended, next_keys(self._keys), {})
        if others:
            info["storage_hm3"][~ended] = others["storage_hm3"][~ended]
            info["_storage_hm3"] = np.ones_like(ended)
        return others | info

    def _reset_at_once(self, ended: Array, results: Array) -> Info:
        observations, last = self.observe(), np.full(self.num_envs, None, dtype=object)
        for member in np.flatnonzero(ended):
            last[member] = observations[member]
        final = {"final_obs": last, "final_info": self._step_info(results, ended)}
        info = self._autoreset(ended, self._info_of_others(results, ended))
        return info | final | {f"_{key}": ended.copy() for key in final}


def _keep(groups: list[Episodes], mask: Array) -> list[Episodes]:
    kept = [(group, mask[group.members]) for group in groups]
    return [g if its.all() else g.select(np.flatnonzero(its)) for g, its in kept if its.any()]

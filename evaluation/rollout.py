"""Running one policy through some episodes."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evaluation.metrics import measure
from hydro_env.arrays import Array
from hydro_env.inflows.noise import keys_of
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from policies.base import Clairvoyant, Policy


class PolicyError(ValueError):
    """A policy raised an error, or returned something that is not an action."""


@dataclass(frozen=True)
class Rollout:
    """A row for each episode, the results (episodes, steps, rows) of the first, and time taken."""

    rows: pd.DataFrame
    results: Array
    seconds: float


def roll_out(launcher: Launcher, name: str, policy: Policy, seeds: range, keep: int) -> Rollout:
    """Play the episodes of these seeds, and keep every step of the first `keep`."""
    codec, keys = launcher.codec, keys_of(seeds)
    starts = launcher.starts(keys)
    groups = launcher.launch(keys)
    if not policy.acts_on_batches:
        groups = [g.select(np.array([i])) for g in groups for i in range(len(g.members))]
    kept = np.empty((min(keep, len(seeds)), codec.timeline.steps, codec.layout.result_size))
    parts, seconds = [], 0.0
    for group in groups:
        first = group.members[0]
        try:
            began = time.perf_counter()
            policy.reset()
            if isinstance(policy, Clairvoyant):
                policy.foresee(group.future(0, starts[first]))
            seconds += time.perf_counter() - began
            results, deciding = _play(policy, group)
        except Exception as error:
            where = f"seed {seeds[first]}" + " (or another of its batch)" * (len(group.members) > 1)
            cause = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise PolicyError(f"{name} failed at {where}, step {group.step}: {cause}") from error
        seconds += deciding
        columns = measure(codec, group.timeline, results)
        if isinstance(policy, Clairvoyant) and policy.bound is not None:
            columns["bound"] = np.array([policy.bound])
        parts.append(columns)
        shown = group.members < len(kept)
        kept[group.members[shown]] = results[..., shown].transpose(2, 0, 1)
    order = np.argsort(np.concatenate([group.members for group in groups]))
    rows = pd.DataFrame({c: np.concatenate([part[c] for part in parts])[order] for c in parts[0]})
    rows.insert(0, "seed", seeds)
    if launcher.record:
        rows.insert(2, "year", [start.year for start in starts])
    return Rollout(rows, kept, seconds)


def join(parts: list[Rollout]) -> Rollout:
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    results = np.concatenate([part.results for part in parts])
    return Rollout(rows, results, sum(part.seconds for part in parts))


def _play(policy: Policy, episodes: Episodes) -> tuple[Array, float]:
    codec, batched = episodes.codec, policy.acts_on_batches
    shape = (len(episodes.members),) * batched + (len(codec.controls),)
    results = np.empty((episodes.steps, codec.layout.result_size, len(episodes.members)))
    seconds = 0.0
    for step in range(episodes.steps):
        observations = episodes.observe()
        began = time.perf_counter()
        action = policy.act(observations if batched else observations[0])
        seconds += time.perf_counter() - began
        results[step] = episodes.advance(codec.requests(action, shape))
    return results, seconds

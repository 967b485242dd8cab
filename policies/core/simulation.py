"""Playing a fitted policy through episodes of its own case, for what it says about itself."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from hydro_env.arrays import Array
from hydro_env.simulator.episodes import acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from policies.core.base import Policy


def simulated_results(policy: Policy, keys: Array, rows: list[int]) -> Array:
    """These rows of the simulator's results (steps, rows, episodes), for these keys."""
    codec, is_batched = policy.codec, policy.acts_on_batches
    results = np.zeros((codec.timeline.steps, len(rows), len(keys)))
    for batch in Launcher(policy.case).launch(keys):
        everyone = np.arange(len(batch.members))
        for places in [everyone] if is_batched else everyone[:, None]:
            episodes, members = batch.select(places), np.asarray(batch.members)[places]
            policy.reset()
            for step, _, outcome in episodes.run(acting(policy.act, is_batched)):
                results[step][:, members] = outcome[rows]
    policy.reset()
    return results


def simulated_scores(policy: Policy, keys: Array) -> Array:
    """The score of each episode with these keys, sampled from the case's inflow model."""
    rewards = simulated_results(policy, keys, [REWARD])[:, 0]
    return np.asarray(sum(policy.case.discount**step * own for step, own in enumerate(rewards)))


CONFIDENCE = 0.95


def mean_interval(values: Any, confidence: float = CONFIDENCE) -> dict[str, float]:
    """The mean and Student's interval, which one value alone does not have."""
    values = np.asarray(values, dtype=float)
    mean, count, half = float(values.mean()), len(values), np.nan
    if count > 1:
        half = float(stdtrit(count - 1, (1 + confidence) / 2) * values.std(ddof=1) / count**0.5)
    return {"mean": mean, "ci_low": mean - half, "ci_high": mean + half}

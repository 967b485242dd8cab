"""Playing a fitted policy through episodes of its own case, for what it says about itself."""

import numpy as np

from hydro_env.arrays import Array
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
            for step in range(episodes.steps):
                actions = policy.act(episodes.observe()[slice(None) if is_batched else 0])
                requests = codec.requests(actions, np.shape(actions))
                results[step][:, members] = episodes.advance(requests)[rows]
    policy.reset()
    return results


def simulated_scores(policy: Policy, keys: Array) -> Array:
    """The score of each episode with these keys, sampled from the case's inflow model."""
    rewards = simulated_results(policy, keys, [REWARD])[:, 0]
    return np.asarray(sum(policy.case.discount**step * own for step, own in enumerate(rewards)))

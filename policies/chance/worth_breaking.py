"""The limits that are so cheap that the best policy breaks them on purpose.

Keeping such a limit with a high probability buys no safety that is worth its price. A policy that
knows all prices plays some fitting episodes, and a limit is left to its price if, in any one step,

    the share of those episodes in which it is broken  >  1 - level
"""

import numpy as np

from hydro_env.uncertainty.noise import fitting_keys
from policies.core.base import Policy
from policies.core.simulation import simulated_results

_EPISODES, _EPISODES_ONE_BY_ONE = 200, 10  # the latter, where each decision solves a programme
_ROUNDING = 1e-4  # of the largest lake


def worth_breaking(policy: Policy, level: float, seed: int) -> list[int]:
    """The places of the limits that this policy keeps less often than the level."""
    layout = policy.codec.layout
    if not (rows := layout.rows["violation_hm3"]):
        return []
    keys = fitting_keys(seed + 1, _EPISODES if policy.acts_on_batches else _EPISODES_ONE_BY_ONE)
    violations = simulated_results(policy, keys, list(rows.values()))
    is_broken = violations > _ROUNDING * max(lake.capacity_hm3 for lake in layout.lakes.values())
    return [int(place) for place in np.flatnonzero(is_broken.mean(2).max(0) > 1 - level)]

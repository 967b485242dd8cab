"""Whether a finished folder holds this very run, where users' own policies take part.

An agent may read anything, so no record of its code can tell. Only its scores in every episode can.
"""

import numpy as np

from evaluation.engine.rollout import Rollout
from evaluation.store.folder import RunFolder
from policies import Policy
from policies.core.method_names import is_built_in


def users_policies(named: dict[str, Policy]) -> list[str]:
    return [name for name, policy in named.items() if not is_built_in(type(policy))]


def why_another_run(
    folder: RunFolder, named: dict[str, Policy], rollouts: dict[str, Rollout]
) -> str | None:
    """None, if each of the users' policies has scored as it did in the folder."""
    if not (theirs := users_policies(named)):
        return None
    stored = folder.read("episodes")
    for name in theirs:
        before = stored.loc[stored["policy"] == name, "score"]
        now = rollouts[name].rows["score"] if name in rollouts else []
        if len(now) != len(before) or not np.allclose(now, before, 1e-9, equal_nan=True):
            return f"another run, in which {name} acted otherwise"
    return None

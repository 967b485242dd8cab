"""Whether a plain sample is too small for the rare episodes of its case.

A sample that holds no great flood cannot show that it lacks one. So a quick rule plays a few
thousand episodes. If its scores have the skew g, a mean of n of them has the skew g / sqrt(n).
"""

import math

import numpy as np

from evaluation.engine.rollout import roll_out
from evaluation.engine.sizes import most_drawn, work_of_an_episode
from evaluation.results.leaders import MOST_SKEW
from hydro_env.simulator.launcher import Launcher
from policies import SOP

_PLAYED, _MOST_WORK = 4000, 400_000_000
_JUDGED = range(12, _PLAYED // 4)  # smaller samples claim little, and larger show their own skew


def rare_episode_cautions(launcher: Launcher, first_seed: int, count: int) -> list[str]:
    """A very long or large river is not judged."""
    codec = launcher.codec
    played = min(_PLAYED, most_drawn(codec), _MOST_WORK // work_of_an_episode(codec))
    if count not in _JUDGED or played < 4 * count or launcher.record:
        return []
    rule, seeds = SOP(tune=False).fit(launcher.case), range(first_seed, first_seed + played)
    scores = roll_out(launcher, "sop", rule, seeds, 0).checked().rows["score"].to_numpy()
    if not scores.std() > 1e-9 * np.abs(scores).max():
        return []
    skew = np.mean(((scores - scores.mean()) / scores.std()) ** 3)
    if (needed := (skew / MOST_SKEW) ** 2) <= count:
        return []
    return [
        f"Rare episodes decide the scores on this case, and {count} plain ones are too few for "
        "that skew: the intervals may be far too narrow. Use stratified sampling (--sampling "
        f"stratified), or over {100 * math.ceil(needed / 100):,} episodes."
    ]

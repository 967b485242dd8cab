"""Cheap signs of how difficult each episode of a pool is.

Two quick operating rules play the whole pool. The signs are their scores and losses, with each
episode's volume and peak flow.
"""

import numpy as np

from evaluation.running.rollout import roll_out
from evaluation.running.sizes import most_drawn
from evaluation.running.workers import Parcel, Pool, run_all
from hydro_env.arrays import Array
from hydro_env.inflows.noise import keys_of
from hydro_env.simulator.launcher import Launcher
from policies import SOP, Policy
from policies.core.progress import listening

_QUICK_GENERATIONS, _BATCH = 8, 2048
_LOSSES = ["score_flood", "score_shortage", "score_limits"]
_WEIGHT_OF_INFLOWS = 0.2


class Signs:
    """Making it tunes a rule with this seed, but for a grid, whose rule is good from the start."""

    def __init__(self, launcher: Launcher, seed: int) -> None:
        rules = SOP(generations=_QUICK_GENERATIONS), SOP(tune=False)
        if launcher.case.grid:
            rules = SOP(tune=False), SOP(rule="curves", tune=False)
        with listening(lambda share: None):
            self._launcher, self._rules = launcher, [r.fit(launcher.case, seed) for r in rules]

    def of(self, seeds: range, pool: Pool = 1) -> Array:
        """Signs (episodes, signs), scaled so that the spread of each tells how much it matters."""
        codec, shared = self._launcher.codec, (Parcel(self._launcher), Parcel(self._rules))
        size = int(np.clip(most_drawn(codec), 1, _BATCH))
        calls = [(*shared, seeds[start : start + size]) for start in range(0, len(seeds), size)]
        signs = _standardised(np.vstack(list(run_all(_signs, calls, pool))))
        signs[:, :2] *= _WEIGHT_OF_INFLOWS
        return signs


def _signs(launcher: Launcher, rules: list[Policy], seeds: range) -> Array:
    (episodes,) = launcher.launch(keys_of(seeds))
    total_flows = episodes.flows[1:].sum(1)
    signs = [total_flows.sum(0), total_flows.max(0)]
    better, plainer = (roll_out(launcher, "sop", rule, seeds, 0).checked().rows for rule in rules)
    signs += [rows[_LOSSES].sum(axis=1) for rows in (better, plainer)]
    signs += [better["score"], better["score"] - plainer["score"]]
    return np.column_stack(signs)


def _standardised(columns: Array) -> Array:
    spreads = columns.std(0)
    varies = spreads > 1e-9 * np.abs(columns).max(0)
    return np.asarray((columns - columns.mean(0)) / np.where(varies, spreads, np.inf))

"""A quick look at a pool of episodes: which are floods and droughts, and how much those matter.

Three probes play the pool: the untuned rule, and steady releases of half and of twice the mean
flow. The first shows what a sensible policy loses. The others cope with no flood and no drought,
and so show what any policy might lose. As another may still fail where these do not, the wettest
and the driest episodes count as rare whatever the probes score in them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evaluation.engine.rollout import most_drawn, path_numbers
from evaluation.engine.workers import Parcel, Pool, run_all
from evaluation.statistics.designs import TailStrata, rarity, standardised
from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Decide, acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of
from policies import Policy
from policies.core.sampling import mean_levels
from policies.rules import OperatingRule
from policies.rules.extension import mean_settings

_RELEASES = (0.5, 2.0)  # of the steady probes, in mean flows
_BATCH = 5000
_WORK_PER_ARC = 10  # of a grid: it takes about as long as so many of a step's results
_SHARE_OF_SKEW = 0.5  # that scores are taken to have, of the inflows' own


def work_of_an_episode(codec: Codec) -> int:
    """The numbers in its steps' results, and as many more as settling them is worth."""
    arcs = codec.simulator().settlement_size
    return path_numbers(codec) + codec.timeline.steps * _WORK_PER_ARC * arcs


@dataclass(frozen=True)
class Survey:
    """A row for each episode of a pool.

    Attributes:
        highs: Its volume, and its highest flows over a short spell and at each site; and the mean
            of each random price and load.
        lows: Its volume, and its lowest flows over a long spell and at each site.
        scores: Those of the probes, which on a costly river play only the first episodes.
    """

    highs: Array
    lows: Array
    scores: Array

    @cached_property
    def skew(self) -> float:
        """The largest that a policy's scores are expected to have."""
        of_scores, of_flows = (
            np.abs((standardised(columns) ** 3).mean(0)).max()
            for columns in (self.scores, np.hstack([self.highs, self.lows]))
        )
        return float(max(of_scores, _SHARE_OF_SKEW * of_flows))

    @cached_property
    def features(self) -> Array:
        """The probes' scores, or their regression on the rest; and how rare a flood and drought."""
        scores, rarities = self.scores, np.column_stack([rarity(self.highs), rarity(-self.lows)])
        if len(scores) < len(rarities):
            flows = standardised(np.hstack([self.highs, self.lows, rarities]))
            scores = flows @ np.linalg.lstsq(flows[: len(scores)], standardised(scores))[0]
        return standardised(np.hstack([scores, rarities]))

    @cached_property
    def strata(self) -> TailStrata:
        return TailStrata(self.features)


def survey(launcher: Launcher, seeds: range, pool: Pool = 1, played: int | None = None) -> Survey:
    """That of these episodes. The probes play them all, or so many."""
    shared = Parcel(launcher), Parcel(OperatingRule().fit(launcher.case))
    size, played = int(np.clip(most_drawn(launcher.codec), 1, _BATCH)), played or len(seeds)
    starts = range(0, len(seeds), size)
    calls = [(*shared, seeds[start : start + size], played - start) for start in starts]
    return Survey(*map(np.vstack, zip(*run_all(_part, calls, pool), strict=True)))


def _part(launcher: Launcher, rule: Policy, seeds: range, played: int) -> tuple[Array, ...]:
    (episodes,), codec = launcher.launch(keys_of(seeds)), launcher.codec
    highs, lows = _extremes(episodes.realisations[1:, codec.layout.inflows])
    levels = mean_levels(codec.case.process(), episodes.realisations)
    extremes = np.column_stack([highs, *levels]), lows
    probes = [acting(rule.act), *(_steady(codec, share) for share in _RELEASES)]
    if played <= 0:
        return *extremes, np.zeros((0, len(probes)))
    first = np.arange(min(played, len(seeds)))
    return *extremes, np.column_stack([episodes.select(first).scores(probe) for probe in probes])


def _extremes(flows: Array) -> tuple[Array, Array]:
    """`highs` and `lows` of flows (steps, sites, episodes). A year's spells last 7 and 51 days."""
    so_far = np.zeros((len(flows) + 1, flows.shape[2]))
    for step, own in enumerate(flows):  # far quicker than a cumulative sum along this axis
        so_far[step + 1] = so_far[step] + own.sum(0)
    short, long = (round(len(flows) ** power) for power in (1 / 3, 2 / 3))
    highs = so_far[-1], (so_far[short:] - so_far[:-short]).max(0), *flows.max(0)
    lows = so_far[-1], (so_far[long:] - so_far[:-long]).min(0), *flows.min(0)
    return np.column_stack(highs), np.column_stack(lows)


def _steady(codec: Codec, share: float) -> Decide:
    lowest, _, highest = codec.action_scale
    requests = np.clip(share * mean_settings(codec), lowest, highest)[:, None]
    return lambda episodes: requests.repeat(len(episodes.members), axis=1)

"""The room that a plan for the mean forecast keeps from the limits, and its tuning by simulation.

An error in the inflows that reach a lake or a reach without passing a dam moves its storage or its
flow. So a limit on too much water keeps the margin

    shares @ (the forecast's flood quantile - its mean)

and one on too little does the same for the shortage quantile. For a storage that is summed over
the steps so far. A `reserve` also tightens those limits, and raises the contract, by a share.

A planner's whole episode takes seconds, and most of it tests no margin. So tuning plays short
stretches, which begin where a quick policy has led, and end on the water values:

    score = sum of the stretch's discounted rewards + discount^length V(state, inflow state)

Stretches with floods get more than their share, and are weighted back. One setting is tried after
another, and a value is taken only if it gains more than the standard error of that gain.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import Layout
from hydro_env.timeline import Timeline
from hydro_env.uncertainty.noise import fitting_keys
from policies.core.base import Policy
from policies.core.fitting import reporting
from policies.core.sampling import one_per_stratum
from policies.model.big_m import limit_rows
from policies.model.builder import stage_model
from policies.model.final_value import WaterValues
from policies.rolling.window import Outlook

Margins = dict[str, float]
_GUARDED = ("flood", "max_storage", "min_storage", "max_flow", "flood_flow", "min_flow")
_LENGTH, _POOL, _MOST_NUMBERS = 20, 2000, 10_000_000
_FEWEST_STRETCHES, _MOST_STRETCHES = 4, 100


def useful_margins(codec: Codec) -> list[str]:
    """The margins that have anything to act on."""
    layout = codec.layout
    feels_errors = np.asarray(_exposure(codec, codec.timeline).any((0, 2)))
    signs = {limit.sign for limit, feels in zip(layout.limits, feels_errors, strict=True) if feels}
    has_limits = any(limit.kind in _GUARDED for limit in layout.limits)
    reserve = has_limits or bool(layout.case.market.contract)
    acts = {"flood_quantile": 1 in signs, "shortage_quantile": -1 in signs, "reserve": reserve}
    return [name for name in acts if acts[name]]


def margins_for(
    codec: Codec, outlook: Outlook, flood: float | None, shortage: float | None, reserve: float
) -> Array:
    """What to add to the window's guarded rows. A hard limit is kept as it stands."""
    layout, steps = codec.layout, slice(outlook.step, outlook.step + outlook.count)
    tables = codec.simulator(outlook.timeline).tables
    exposure = _exposure(codec, outlook.timeline)[steps]
    is_guarded = np.array([limit.kind in _GUARDED for limit in layout.limits], dtype=bool)
    is_guarded[limit_rows(layout, outlook.hard_limits or ())] = False
    margins, seen = np.zeros(exposure.shape[:2]), len(outlook.seen)
    for sign, level in ((1, flood), (-1, shortage)):
        if level is not None and outlook.count > seen:
            errors = sign * (outlook.forecast.quantile(level) - outlook.forecast.mean)
            errors = errors[:, layout.inflows]
            own = [limit.sign == sign for limit in layout.limits]
            margins[seen:] += np.einsum("tls,ts->tl", exposure[seen:], errors) * own
    on_storage = np.array([limit.on_storage for limit in layout.limits], dtype=bool)
    margins[:, on_storage] = margins[:, on_storage].cumsum(0)
    bounds = tables.limits["bound"][steps] * tables.limits["to_hm3"][steps]
    margins = np.where(is_guarded, np.maximum(margins, 0) + reserve * np.abs(bounds), 0)
    model = stage_model(codec, outlook.timeline, outlook.hard_limits)
    less_firm_energy = model.rows.constant[steps, model.guarded_rows[len(layout.limits) :]]
    return np.hstack([margins, reserve * less_firm_energy])


@lru_cache(maxsize=8)
def _exposure(codec: Codec, timeline: Timeline) -> Array:
    """The hm3 (steps, limits, sites) that each limit's quantity gains from 1 m3/s at each site."""
    layout, tables = codec.layout, codec.simulator(timeline).tables
    exposure = np.zeros((timeline.steps, len(layout.limits), tables.shares.shape[2]))
    for index, limit in enumerate(layout.limits):
        if limit.kind in _GUARDED and limit.element in layout.nodes:
            nodes = [layout.nodes[name] for name in _undammed_above(layout, limit.element)]
            exposure[:, index] = tables.shares[:, nodes].sum(1)
    return np.asarray(exposure * tables.steps["hm3_per_m3s"][:, None, None])


def _undammed_above(layout: Layout, node: str) -> list[str]:
    above = [name for name, reach in layout.case.reaches.items() if reach.to == node]
    return [node, *(name for reach in above for name in _undammed_above(layout, reach))]


@dataclass(frozen=True)
class _Stretches:
    """Single episodes that stand at their first steps, from dry to wet."""

    starts: list[Episodes]
    weights: Array
    length: int
    values: WaterValues | None

    def scores(self, policy: Policy) -> Array:
        return np.array([self._score(policy, start) for start in self.starts])

    def _score(self, policy: Policy, start: Episodes) -> float:
        episode, case = start.select(np.zeros(1, int)), start.codec.case
        policy.reset()
        (score,) = episode.scores(acting(policy.act, on_batches=False), self.length)
        if self.values and not episode.finished:
            row, last = episode.step, episode.step - 1
            seen = episode.realisations[row].T, episode.model_states[row].T
            (worth,) = self.values.worth(last, episode.state.T, case.process(), *seen)
            score += case.discount**last * worth
        return float(score)


def best_margins(
    choices: Mapping[str, Sequence[float]],
    policy_with: Callable[[Margins], Policy],
    leader: Policy,
    values: WaterValues | None,
    decisions: int,
    seed: int,
) -> Margins:
    """The best of each setting's choices, or its first if there are too few decisions to tell.

    Args:
        leader: Leads to where the stretches begin. It acts on batches.
        values: Those on which stretches end. Without any, they are whole episodes.
        decisions: How many all candidates together may take.
    """
    best = {name: tried[0] for name, tried in choices.items()}
    trials = [(name, value) for name, tried in choices.items() for value in tried[1:]]
    if not (stretches := _draw_stretches(leader, values, decisions // (1 + len(trials)), seed)):
        return best
    with reporting("tuning margins") as report:
        scores = stretches.scores(policy_with(best))
        for done, (name, value) in enumerate(trials, 2):
            others = stretches.scores(policy_with(best | {name: value}))
            gains = stretches.weights * (others - scores)
            # Neighbouring strata stand in for the second draw that none of them has.
            error = np.sqrt((np.diff(gains) ** 2).sum() / 2)
            if gains.sum() > error + 1e-9 * np.abs(scores).max():
                best[name], scores = value, others
            report(done / (1 + len(trials)))
    return best


def _draw_stretches(
    leader: Policy, values: WaterValues | None, decisions: int, seed: int
) -> _Stretches | None:
    """Stretches of about so many steps in all, or None if that makes too few."""
    codec, random = leader.codec, np.random.default_rng(seed)
    steps = codec.timeline.steps
    length = min(_LENGTH, steps, max(decisions // _FEWEST_STRETCHES, 1)) if values else steps
    if (count := min(decisions // length, _MOST_STRETCHES)) < _FEWEST_STRETCHES:
        return None
    size = int(np.clip(_MOST_NUMBERS // (steps * len(codec.units)), 2 * count, _POOL))
    (pool,) = Launcher(codec.case).launch(fitting_keys(seed + 1, size))
    firsts = np.clip(random.integers(-(length // 2), steps - length // 2, size), 0, steps - length)
    totals = pool.realisations[1:, codec.layout.inflows].sum(1)
    peaks = totals[firsts + np.arange(length)[:, None], np.arange(size)].max(0)
    chosen, weights = one_per_stratum(peaks, count, random)
    episodes, firsts, starts = pool.select(chosen), firsts[chosen], dict[int, Episodes]()
    leader.reset()
    for stretch in np.argsort(firsts):
        episodes.scores(acting(leader.act), firsts[stretch] - episodes.step)
        starts[stretch] = episodes.select(np.array([stretch]))
    return _Stretches([starts[stretch] for stretch in sorted(starts)], weights, length, values)

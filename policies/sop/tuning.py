"""Tuning a rule's parameters by simulation, with CMA-ES."""

from collections.abc import Callable

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.noise import fitting_keys
from policies.core.fitting import reporting
from policies.core.sampling import wet_strata

# From parameters (parameters, episodes), the step, the river's state and the latest inflows to
# settings (episodes, controls).
Decide = Callable[[Array, int, Array, Array], Array]

# The population, and the episodes of a generation and of the final check. A grid's step costs
# far more than a river's, so its fewer episodes are chosen from strata.
_EFFORT, _EFFORT_ON_A_GRID = (20, 96, 1024), (14, 20, 96)
_DRAWN_FOR_EACH = 16
_LAST_LEADERS = 6  # of as many generations, which meet the start and the mean in the final check


def tune(
    codec: Codec,
    decide: Decide,
    start: Array,
    ties: Array,
    seed: int,
    generations: int,
    spread: float,
) -> Array:
    """The parameters, from 0 to 1, with the best mean score, searched about `start` by `spread`.

    Parameters with the same number in `ties` move as one, and those with -1 stay as they are.

    Each generation meets fresh inflows, the same for all its members. On yet other inflows, the
    result must then beat the start.
    """
    from cmaes import CMA  # it loads scipy.stats, which workers can do without

    launcher, free = Launcher(codec.case), ties >= 0
    _, leading, places = np.unique(ties[free], return_index=True, return_inverse=True)
    population, episodes, checked = _EFFORT_ON_A_GRID if codec.case.grid else _EFFORT
    spare = _DRAWN_FOR_EACH if codec.case.grid else 1
    episodes, checked = spare * episodes, spare * checked
    keys = fitting_keys(seed, generations * episodes + checked)
    # CMA-ES needs two dimensions; a lone parameter gets an idle companion.
    first = np.resize(np.clip(start[free][leading], 0.02, 0.98), max(len(leading), 2))
    search = CMA(first, spread, seed=seed % (2**32 - 1), population_size=population)

    def complete(points: Array) -> Array:
        candidates = np.tile(start, (len(points), 1))
        candidates[:, free] = np.clip(points[:, places], 0, 1)
        return candidates

    leaders = []
    with reporting("tuning SOP") as report:
        for batch in np.split(keys[:-checked], generations):
            points = np.array([search.ask() for _ in range(population)])
            scores = _mean_scores(launcher, decide, complete(points), batch)
            outside = ((points - np.clip(points, 0, 1)) ** 2).sum(1)
            costs = -scores + outside * (np.subtract(*np.quantile(scores, [0.75, 0.25])) or 1.0)
            search.tell(list(zip(points, costs, strict=True)))
            leaders.append(points[scores.argmax()])
            report(len(leaders) / generations)
    finalists = np.vstack([start, complete(np.array([search.mean, *leaders[-_LAST_LEADERS:]]))])
    return finalists[_mean_scores(launcher, decide, finalists, keys[-checked:]).argmax()]


def _mean_scores(launcher: Launcher, decide: Decide, candidates: Array, keys: Array) -> Array:
    codec = launcher.codec
    (episodes,) = launcher.launch(keys)
    chosen, weights = np.arange(len(keys)), None
    if codec.case.grid:  # its few episodes must hold the droughts, which cost most
        totals = episodes.realisations.sum(1)
        wet_to_dry = np.argsort(-(totals - totals.mean(1, keepdims=True)).cumsum(0).min(0))
        strata = wet_strata(len(keys), len(keys) // _DRAWN_FOR_EACH)
        chosen, weights = wet_to_dry[[r[len(r) // 2] for r in strata]], list(map(len, strata))
    episodes = episodes.select(np.tile(chosen, len(candidates)))
    parameters = np.repeat(candidates.T, len(chosen), axis=1)
    low, _, high = codec.action_scale[..., None]
    scores, lead = np.zeros(parameters.shape[1]), int(codec.case.calendar.sees_inflow)
    for step in range(episodes.steps):
        settings = decide(parameters, step, episodes.state.T, episodes.realisations[step + lead].T)
        requests = np.ascontiguousarray(np.clip(settings.T, low, high))
        scores += codec.case.discount**step * episodes.advance(requests)[REWARD]
    return np.asarray(np.average(scores.reshape(len(candidates), -1), 1, weights))

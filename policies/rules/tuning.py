"""Tuning parameters by simulation, with the evolution strategy CMA-ES.

Each generation meets fresh episodes, the same for all its members, and plays them as one batch.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import fitting_keys
from policies.core.fitting import reporting
from policies.core.sampling import one_per_stratum

GENERATIONS = 60  # of a rule's usual tuning
_MOST_CORRELATED = 1500  # parameters: beyond, their full covariance takes most time and memory
# The population, and the episodes of a generation and of the final check. A grid's step costs
# far more than a river's, so its fewer episodes are chosen from strata.
_EFFORT, _EFFORT_ON_A_GRID = (20, 96, 1024), (14, 20, 96)
_DRAWN_FOR_EACH = 16
_LAST_LEADERS = 6  # of as many generations, which meet the start and the mean in the final check


def evolve(
    costs_of: Callable[[Array, Array], Array],
    batches: Iterable[Array],
    first: Array,
    spread: float,
    population: int,
    seed: int,
) -> Iterator[Array]:
    """The mean of a search about `first`, after a generation on each batch of episodes' keys.

    `costs_of` takes the generation's points (population, parameters) and its keys.
    """
    from cmaes import CMA, SepCMA  # it loads scipy.stats, which workers can do without

    strategy = CMA if len(first) <= _MOST_CORRELATED else SepCMA
    search = strategy(first, spread, seed=seed % (2**32 - 1), population_size=population)
    for keys in batches:
        points = np.array([search.ask() for _ in range(population)])
        search.tell(list(zip(points, costs_of(points, keys), strict=True)))
        yield search.mean.copy()


def tune(
    codec: Codec,
    decide: Callable[[Array, Episodes], Array],
    start: Array,
    ties: Array,
    seed: int,
    generations: int,
    spread: float,
) -> Array:
    """The parameters, from 0 to 1, with the best mean score, searched about `start` by `spread`.

    `decide` gives the requests, from a column of parameters for each episode. Parameters with the
    same number in `ties` move as one, and those with -1 stay as they are. On yet other episodes,
    the result must beat the start.
    """
    launcher, free, leaders = Launcher(codec.case), ties >= 0, []
    _, leading, places = np.unique(ties[free], return_index=True, return_inverse=True)
    population, episodes, checked = _EFFORT_ON_A_GRID if codec.case.grid else _EFFORT
    spare = _DRAWN_FOR_EACH if codec.case.grid else 1
    keys = fitting_keys(seed, spare * (generations * episodes + checked))
    batches, final_keys = np.split(keys[: -spare * checked], generations), keys[-spare * checked :]

    def complete(points: Array) -> Array:
        candidates = np.tile(start, (len(points), 1))
        candidates[:, free] = np.clip(points[:, places], 0, 1)
        return candidates

    def mean_scores(candidates: Array, keys: Array) -> Array:
        (group,), chosen, weights = launcher.launch(keys), np.arange(len(keys)), None
        if codec.case.grid:  # its few episodes must hold the droughts, which cost most
            totals = group.realisations[:, codec.layout.inflows].sum(1)
            deficits = -(totals - totals.mean(1, keepdims=True)).cumsum(0).min(0)
            chosen, weights = one_per_stratum(deficits, len(keys) // spare)
        parameters = np.repeat(candidates.T, len(chosen), axis=1)
        group = group.select(np.tile(chosen, len(candidates)))
        scores = group.scores(lambda episodes: decide(parameters, episodes))
        return np.asarray(np.average(scores.reshape(len(candidates), -1), 1, weights))

    def costs_of(points: Array, keys: Array) -> Array:
        scores = mean_scores(complete(points), keys)
        leaders.append(points[scores.argmax()])
        outside = ((points - np.clip(points, 0, 1)) ** 2).sum(1)
        spread_of_scores = np.subtract(*np.quantile(scores, [0.75, 0.25])) or 1.0
        return np.asarray(outside * spread_of_scores - scores)

    # CMA-ES needs two dimensions; a lone parameter gets an idle companion.
    first = np.resize(np.clip(start[free][leading], 0.02, 0.98), max(len(leading), 2))
    means = []
    with reporting("tuning SOP") as report:
        for mean in evolve(costs_of, batches, first, spread, population, seed):
            means.append(mean)
            report(len(means) / generations)
    finalists = np.vstack([start, complete(np.array([means[-1], *leaders[-_LAST_LEADERS:]]))])
    return np.asarray(finalists[mean_scores(finalists, final_keys).argmax()])

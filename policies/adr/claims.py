"""What a rule states about itself: how likely its set is, and a bound on its risk of damage.

For n inflows and a set of width w, the set's probability is at least

    1 - n / w**2           by Markov's inequality, for a set that is centred on the forecast
    1 - 2 n Phi(-w)        by the union bound, for a box between the forecast's exact quantiles

Every other figure here comes from fresh paths of the inflow model, and is moved to the safe end of
its confidence interval. An inflow model is Gaussian in its scores and not in its flows, so a normal
formula would be wrong for any set that is drawn in flows. The sets are those of Gauvin, Delage and
Gendreau 2015 and 2017.
"""

import math
from statistics import NormalDist

import numpy as np
from scipy.special import betaincinv

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.kernel import simulate_step
from hydro_env.simulator.layout import FLOOD, LIMITS, SHORTAGE
from policies.adr.rule import Rule
from policies.adr.sets import UncertaintySet
from policies.rolling.window import Outlook, stage_model

_DOUBT = 1e-3  # the chance that a sampled figure errs on the wrong side
_ROUNDING = 1e-6  # actions are float32, and may misplace this share of a lake in each step


def by_markov(size: int, width: float) -> float:
    return max(1 - size / width**2, 0.0) if width else 0.0


def by_quantiles(size: int, width: float) -> float:
    return max(1 - 2 * size * NormalDist().cdf(-width), 0.0)


def by_chebyshev(box: UncertaintySet, paths: Array, floors: Array) -> float:
    """The least probability of any box, for flows with the paths' means and variances."""
    (lowest, highest), mean, variance = box.extremes, paths.mean(0), paths.var(0)
    room = np.minimum(highest - mean, np.where(lowest > floors, mean - lowest, np.inf))
    misses = np.where(room > 0, variance / np.maximum(room, 1e-100) ** 2, 1.0)
    is_certain = np.isclose(box.sampled_flows, mean).all(0) & np.isclose(paths, mean).all(0)
    return max(1 - float(misses[~is_certain].sum()), 0.0)


def are_inside(given: UncertaintySet, paths: Array) -> Array:
    """For the paths that a set was built with: which of them it did not have to cut."""
    return np.asarray(np.isclose(given.sampled_flows, paths).all((1, 2)))


def by_sampling(inside: Array) -> float:
    """Clopper and Pearson's lower confidence limit on a probability, from independent trials."""
    hits = int(inside.sum())
    return float(betaincinv(hits, len(inside) - hits + 1, _DOUBT)) if hits else 0.0


def checked_risk(
    codec: Codec, start: Outlook, rule: Rule, given: UncertaintySet, planned: float, tail: float
) -> float:
    """The programme's bound on a fixed rule's risk, held against the simulator on the set.

    The programme takes its means from the samples that it was fitted to, and may pass water in ways
    that the simulator does not. Where the simulated mean or CVaR may be higher, its upper
    confidence limit is the bound. No sample can prove a worst case, so a beaten one is withheld.
    """
    paths = given.sampled_flows if given.sites else np.zeros((1, start.count, 0))
    if not tail and given.sites and np.isinf(given.budget):
        paths = np.concatenate([paths, given.extremes])  # the driest and the wettest corner
    damages = simulated_damages(codec, start, rule, paths)
    largest = max(lake.capacity_hm3 for lake in codec.layout.lakes.values())
    rounding = _ROUNDING * largest * stage_model(codec, start.timeline).damage.max(1).sum()
    found = _most_risk(damages, tail) if tail else float(damages.max())
    if found <= planned + rounding:
        return planned
    return found if tail else math.inf


def _most_risk(damages: Array, tail: float) -> float:
    """An upper confidence limit on CVaR, which any threshold overestimates (see `risk`)."""
    threshold = np.quantile(damages, 1 - tail)
    terms = threshold + np.maximum(damages - threshold, 0) / tail
    error = terms.std() / math.sqrt(len(terms))
    return float(terms.mean() - NormalDist().inv_cdf(_DOUBT) * error)


def simulated_damages(codec: Codec, start: Outlook, rule: Rule, paths: Array) -> Array:
    """A fixed rule's discounted damage on each of the paths (paths, steps, sites)."""
    tables, dispatch = (
        codec.simulator(start.timeline).tables,
        codec.simulator(start.timeline).dispatch,
    )
    state = np.repeat(start.state[:, None], len(paths), axis=1)
    results, damages = np.empty((codec.layout.result_size, len(paths))), np.zeros(len(paths))
    for elapsed in range(start.count):
        seen = paths[:, : elapsed + codec.case.calendar.sees_inflow]
        actions = codec.to_action(rule.settings(elapsed, seen))
        requests, inflows = codec.requests(actions, actions.shape), paths[:, elapsed].T.copy()
        step, before = start.step + elapsed, state.copy()
        simulate_step(*tables, step, state, inflows, requests, results)
        if dispatch:
            dispatch.settle(step, before, results)
        damages -= codec.case.discount**elapsed * results[[FLOOD, SHORTAGE, LIMITS]].sum(0)
    return damages

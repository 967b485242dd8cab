"""Means that can be compared, where some policies played fewer episodes than others.

A policy's first few episodes may have been wet or dry ones. Another policy that played more shows
by how much, and serves as a control variate. The weights w of the few are tilted to

    w exp(t x),    where x is the control's score less its mean over all its episodes,

with the t for which they give the control that mean (raking: Deville and Sarndal 1992). The
policy's mean is then the control's, plus their paired difference.

Where an episode's `luck` is known, x also holds that, as its mean is zero too. So the weighted mean
of a policy's scores is always the mean that is reported. Strata explain the luck that all policies
share better than its estimate does. So only what a policy had beyond the best one is taken off.
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import softmax

from evaluation.results.estimates import Sample, episode_count, fit_count
from evaluation.results.intervals import Interval, luck_of, score_interval, score_values, widened
from hydro_env.arrays import Array

Groups = dict[str, pd.DataFrame]  # each policy's rows of `episodes`
_STEEPEST = 50.0  # tilt, for an x of at most 1


def matched(groups: Groups, controls: list[str]) -> Groups:
    """Match each policy to one of the `controls` that played more, which `matched_to` then names.

    That is the one whose interval has the highest lower end: good, and not just by luck. It is
    not used if the two differ by more than the policy's own scores do.
    """
    groups, done = _with_own_luck(groups, controls), Groups()
    means: dict[str, Interval] = {}
    for name in sorted(groups, key=lambda name: -episode_count(groups[name])):
        own = done[name] = groups[name]
        longer = [c for c in means if c in controls and episode_count(done[c]) > episode_count(own)]
        scores, luck = score_values(own).mean(0), luck_of(own).mean(0)
        if luck.any() and len(weights := _tilted(own, luck)):
            done[name] = own.assign(weight=weights)
        if longer:
            control = max(longer, key=lambda other: means[other]["ci_low"])
            errors = score_values(done[control]).mean(0)[: len(scores)] - means[control]["mean"]
            weights = _tilted(own, errors + luck)
            if len(weights) and (scores - errors).std() < scores.std():
                done[name] = own.assign(weight=weights, matched_to=control)
        means[name] = mean_of(name, done)
    return {name: done[name] for name in groups}


def _with_own_luck(groups: Groups, controls: list[str]) -> Groups:
    """Each episode's luck, less that of the best of the controls that played it."""
    if not all("luck" in rows for rows in groups.values()):
        return groups
    shared = np.zeros(max(map(episode_count, groups.values()), default=0))
    for name in sorted(controls, key=lambda name: score_interval(groups[name])["mean"]):
        shared[: episode_count(groups[name])] = luck_of(groups[name]).mean(0)
    return {
        name: rows.assign(luck=(luck_of(rows) - shared[: episode_count(rows)]).ravel())
        for name, rows in groups.items()
    }


def _tilted(rows: pd.DataFrame, errors: Array) -> Array:
    """Weights under which the errors have a mean of zero; or none, if no tilt gives that."""
    weights, fits = Sample.of(rows).weights, fit_count(rows)
    scaled = errors / (np.abs(errors).max() or 1.0)

    def tilted(tilt: float) -> Array:
        return np.asarray(softmax(np.log(weights) + tilt * scaled))

    if not tilted(-_STEEPEST) @ scaled < 0 < tilted(_STEEPEST) @ scaled:
        return np.zeros(0)
    found = tilted(brentq(lambda tilt: tilted(tilt) @ scaled, -_STEEPEST, _STEEPEST))
    return np.tile(found / fits, fits)


def mean_of(name: str, groups: Groups) -> Interval:
    """A policy's mean score. A matched one is as unsure as its control and their difference."""
    own = groups[name]
    if "matched_to" not in own or pd.isna(control := own["matched_to"].iloc[0]):
        return score_interval(own)
    of_control = mean_of(control, groups)
    difference = widened(score_interval(own, less=groups[control]), by=of_control)
    return {end: value + of_control["mean"] for end, value in difference.items()}

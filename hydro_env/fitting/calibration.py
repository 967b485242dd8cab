"""Adjusting a `storm-ar` site until its simulated years are like the record's.

A regression of one step on the last knows little of whole years, and seasonal quantiles know little
of rare floods. So four factors are found by the method of simulated moments: they minimise the
squared misses of the checks, plus a small price on leaving the first estimate. The mean is then
matched exactly.

A short record's figures depend on where its years are cut, so three usual cuts share the weight.
"""

from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from hydro_env.arrays import Array
from hydro_env.fitting import checks
from hydro_env.fitting.seasons import rounded
from hydro_env.schedule import Schedule
from hydro_env.timeline import YEAR_DAYS, Timeline
from hydro_env.uncertainty.gaussian import NODES, WEIGHTS
from hydro_env.uncertainty.storm_process import long_run
from hydro_env.uncertainty.storms import StormSite

_SEARCH_VALUES, _FINAL_VALUES = 1_000_000, 8_000_000  # simulated steps
_MOST_YEARS = 20_000
_MEAN_PRECISION, _MOST_MEAN_VALUES = 0.005, 120_000_000
_PATH_YEARS = 40
# A factor of e counts as this share of a check's tolerance. The price falls if a check stays close
# to failing.
_PRICES_OF_CHANGE = (0.5, 0.1)
_CLOSE_TO_FAILING = 0.6
_LARGEST_FACTOR = 5.0
_SMALL_SHIFT = 0.02
_HIGH_FLOW = 0.9  # floods are stretched above the flow that is not exceeded so often
_RARE_PEAK = 0.99  # well beyond the 1-in-20 flood, so that the stretch has a hold on it
_RAREST_SCORE = 3.0  # beyond which the simulated scores are too few for a quantile


def calibrate(site: StormSite, flows: Array, timeline: Timeline) -> StormSite:
    """The site with the mean, floods and droughts of these flows above its floor."""
    search = _Search(site, flows, timeline)
    factors, bounds = np.ones(4), (1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
    for price in _PRICES_OF_CHANGE if search.cuts else ():
        # Wide differences see past the small jumps of simulated quantiles. The best point that is
        # reached serves whether or not the search converges, since the model is checked afterwards.
        factors = least_squares(
            search.costs,
            factors,
            bounds=bounds,
            diff_step=0.05,
            ftol=0.02,
            max_nfev=8,
            args=[price],
        ).x
        if np.abs(search.misses(factors)).max() < _CLOSE_TO_FAILING:
            break
    return search.finish(factors)


class _Search:
    """The factors weigh the memory of a season and of droughts, and common and rare floods."""

    def __init__(self, site: StormSite, flows: Array, timeline: Timeline) -> None:
        self.site, self.flows, self.mean = site, flows, checks.recorded_mean(flows, timeline)
        self.floor = site.floor_m3s or 0.0
        self.year = checks.first_year(timeline)
        months = checks.driest_month(flows, timeline), *checks.USUAL_FIRST_MONTHS
        firsts = [checks.steps_before(month, timeline) for month in months]
        cuts = {
            first: checks.recorded_years(flows + self.floor, timeline, first) for first in firsts
        }
        self.cuts = {k: cut for k, cut in cuts.items() if cut.known.sum() >= checks.FEWEST_YEARS}
        self._simulated: dict[tuple[float, float], tuple[StormSite, Array]] = {}

    def costs(self, factors: Array, price: float) -> Array:
        """The terms whose squares are minimised."""
        return np.r_[self.misses(factors) / np.sqrt(len(self.cuts)), price * np.log(factors)]

    def misses(self, factors: Array) -> Array:
        """The miss of each check, for each cut of the years."""
        yearly, slow, *floods = factors
        if (yearly, slow) not in self._simulated:
            # The search returns only to its latest points, so older simulations are let go.
            self._simulated = dict(list(self._simulated.items())[-2:])
            self._simulated[yearly, slow] = self._simulate(yearly, slow, _SEARCH_VALUES)
        site, scores = self._simulated[yearly, slow]
        made = _flows(self._with_floods(site, scores, *floods), scores, self.year).T.ravel()
        misses = []
        for first, record in self.cuts.items():
            years = np.roll(made + self.floor, -first).reshape(-1, self.year.steps)
            found = checks.year_checks("", record, checks.Years.of(years, self.year.step.days))
            misses += [check.miss for check in found]
        return np.array(misses)

    def finish(self, factors: Array) -> StormSite:
        """The site for these factors, from a longer simulation."""
        site, scores = self._simulate(factors[0], factors[1], _FINAL_VALUES)
        site = self._with_floods(site, scores, *factors[2:])
        # The table of the scores' quantiles is coarse. A small shift of it mends the sampled mean.
        usual, shifted = (self._mean_of(site, scores + shift) for shift in (0, _SMALL_SHIFT))
        shift = _SMALL_SHIFT * (self.mean - self._sampled_mean(site, scores)) / (shifted - usual)
        return _changed(site, score_quantiles=[_plus(q, -shift) for q in site.score_quantiles])

    def _mean_of(self, site: StormSite, scores: Array) -> float:
        return checks.mean_over(self.year, _flows(site, scores, self.year).mean(1))

    def _sampled_mean(self, site: StormSite, scores: Array) -> float:
        """The mean flow of these scores, or of more where a net inflow's mean is near zero."""
        by_path = _flows(site, scores, self.year).mean(0).reshape(-1, _PATH_YEARS).mean(1)
        by_pair = by_path.reshape(2, -1).mean(0)  # of paths with opposite shocks
        wanted = max(_MEAN_PRECISION * abs(self.mean + self.floor), 1e-12)
        affordable = _MOST_MEAN_VALUES / self.year.steps / _PATH_YEARS
        paths = int(min(2 * by_pair.var() / wanted**2, affordable))
        if paths <= len(by_path):
            return self._mean_of(site, scores)
        run = long_run([site.recursion(self.year)], np.eye(1), paths, _PATH_YEARS)
        return float(np.mean([self._mean_of(site, year[:, 0]) for year, _ in run]))

    def _simulate(self, yearly: float, slow: float, values: int) -> tuple[StormSite, Array]:
        """The site with this much persistence, and its scores (steps, years), path after path."""
        site = _with_persistence(self.site, yearly, slow, self.year)
        fewest = 5 * len(self.flows) / self.year.steps
        years = max(min(values / self.year.steps, _MOST_YEARS), fewest)
        paths = 2 * int(np.ceil(years / _PATH_YEARS / 2))
        run = long_run([site.recursion(self.year)], np.eye(1), paths, _PATH_YEARS)
        scores = np.stack([year[:, 0] for year, _ in run], axis=2).reshape(self.year.steps, -1)
        quantiles = _score_quantiles(scores, np.array(site.scores), self.year)
        return _changed(site, score_quantiles=quantiles), scores

    def _with_floods(self, site: StormSite, scores: Array, common: float, rare: float) -> StormSite:
        """Stretch the flows up to the scores' median peak, and on to a rare one; keep the mean.

        The tail beyond keeps its slope, since the record says too little of it.
        """
        table = np.exp([q.values for q in site.log_quantiles]) - site.offset_m3s
        peak, rare_peak = np.quantile(_flows(site, scores, self.year).max(0), [0.5, _RARE_PEAK])
        high = min(np.nanquantile(self.flows, _HIGH_FLOW), (self.mean + peak) / 2, peak)
        up_to_peak = np.clip(table, high, peak) - high
        up_to_rare_peak = np.clip(table, peak, rare_peak) - peak
        table += (common - 1) * up_to_peak + (rare - 1) * up_to_rare_peak
        kind = site.log_quantiles[0].kind
        logs = np.log(table + site.offset_m3s)
        site = _changed(site, log_quantiles=[{kind: row} for row in logs])
        nodes = np.tile(NODES, (self.year.steps, 1))
        usual = np.maximum(site.normal_marginal(self.year).flows(nodes, slice(None)), 0) @ WEIGHTS
        ratio = self.mean / checks.mean_over(self.year, usual)
        scaled = [_plus(q, np.log(ratio)) for q in site.log_quantiles]
        return _changed(site, log_quantiles=scaled, offset_m3s=rounded(site.offset_m3s * ratio))


def _with_persistence(site: StormSite, yearly: float, slow: float, year: Timeline) -> StormSite:
    """Weaken the score's pull towards zero by these factors, through its last two running means.

    The weights then still sum to less than one, which keeps the score stationary.
    """
    pull = max(1 - np.hstack(site.weights(year)).sum(1).mean(), 0)
    added = pull * (1 - 1 / yearly), pull / yearly * (1 - 1 / slow)
    return _changed(site, memory=[*site.memory[:-2], *map(_plus, site.memory[-2:], added)])


def _score_quantiles(scores: Array, normal: Array, year: Timeline) -> list[dict[str, Any]]:
    """The seasonal quantiles of scores (steps, years) at these normal scores."""
    kind, parts = ("monthly", 12) if year.step.months else ("cycle", min(year.steps // 2, 36))
    part = (year.season[:, year.season.shape[1] // 2] * parts / YEAR_DAYS).astype(int)
    inner = np.clip(normal, -_RAREST_SCORE, _RAREST_SCORE)
    levels = ndtr(np.r_[inner, _RAREST_SCORE - 1])
    table = np.array([np.quantile(np.sort(scores[part == k], None), levels) for k in range(parts)])
    tail_slope = table[:, -2] - table[:, -1]
    table = table[:, :-1] + np.outer(tail_slope, normal - inner)
    return [{kind: rounded(column)} for column in table.T]


def _flows(site: StormSite, scores: Array, year: Timeline) -> Array:
    return np.maximum(site.marginal(year).flows(scores, slice(None)), 0)


def _plus(schedule: Schedule, amount: float) -> Schedule:
    return Schedule(schedule.kind, tuple(np.round(np.add(schedule.values, amount), 5).tolist()))


def _changed(site: StormSite, **changes: Any) -> StormSite:
    return StormSite.model_validate({**dict(site), **changes})

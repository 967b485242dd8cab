"""Fitting a site of `storm-ar`: a regression, the table of its residuals, and a calibration.

The table is that of `uncertainty/storms.py`, by season, base and surge. Each cell holds the
quantiles of the residuals near it. Its mean comes from a regression over all cells, since the table
is interpolated, and a biased mean would make the score drift.

A regression of one step on the last knows little of whole years, and seasonal quantiles know little
of rare floods. So four factors are found by the method of simulated moments: they minimise the
squared misses of the checks, plus a small price on leaving the first estimate. The mean is then
matched exactly.

A short record's figures depend on where its years are cut, so three usual cuts share the weight.
"""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

from hydro_env.arrays import Array
from hydro_env.fitting import checks, summaries
from hydro_env.fitting.dependence import fit_periodic, lagged, running_means
from hydro_env.fitting.summaries import Seasons, nearness_in_season, rounded, weighted_quantiles
from hydro_env.schedule import Schedule, columns, cycle_days
from hydro_env.timeline import YEAR_DAYS, Timeline
from hydro_env.uncertainty.marginals import NODES, WEIGHTS
from hydro_env.uncertainty.storms import LARGEST_SHOCK, StormSite, long_run

_BASE_DAYS, _SEASON_DAYS, _DROUGHT_DAYS = 10, 60, 730  # the spans of the running means

_SEASONS, _BANDWIDTH_DAYS = 12, 20
_BASE_LEVELS, _SURGE_LEVELS = (0.1, 0.5, 0.9, 0.99), (0.2, 0.6, 0.95)  # the knots, as quantiles
_SHOCKS = np.linspace(-LARGEST_SHOCK, LARGEST_SHOCK, 13)
# A cell with few steps leans on the other seasons, as if they gave it so many steps more.
_BORROWED_STEPS = 10
_RIDGE_STEPS = 3

# The most steps, and the most years, that are simulated for a point of the search and at its end.
SEARCH_SIZE, FINAL_SIZE = (300_000, 3_000), (2_000_000, 20_000)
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


def fit_storms(scores: Array, timeline: Timeline, lags: int | None) -> dict[str, Any]:
    """The keys of a site's recursion, from its normal scores."""
    step_days = timeline.step.days
    base_steps = max(_BASE_DAYS / step_days, 3)
    memory_steps = tuple(rounded([base_steps, max(_SEASON_DAYS / step_days, 2.5 * base_steps)]))
    # A season is wide enough to hold about 60 steps of the record.
    bandwidth_days = np.clip(24 * step_days / summaries.years_known(scores, timeline), 20, 120)
    seasons = Seasons(timeline, bandwidth_days, pool_months=True)
    linear = fit_periodic(scores, seasons, lags, memory_steps)
    lags = len(linear["ar"])
    states = np.hstack([lagged(scores, lags), running_means(scores, memory_steps)])
    residuals = scores - (columns([*linear["ar"], *linear["memory"]], timeline) * states).sum(1)
    known = ~np.isnan(residuals)
    bases, surges = states[known, lags], states[known, 0] - states[known, lags]
    return _residual_table(residuals[known], bases, surges, timeline.mid_season[known]) | {
        "ar": linear["ar"],
        # One step says too little of droughts to weigh their running mean: the calibration does.
        "memory": [*linear["memory"], 0.0],
        "memory_steps": (*memory_steps, rounded(_DROUGHT_DAYS / step_days)),
    }


def _residual_table(residuals: Array, bases: Array, surges: Array, days: Array) -> dict[str, Any]:
    """A site's `bases`, `surges` and `residuals`, from those of each step and its day of year."""
    order = np.argsort(residuals)
    residuals, bases, surges, days = (part[order] for part in (residuals, bases, surges, days))
    base_knots, surge_knots = _knots(bases, _BASE_LEVELS), _knots(surges, _SURGE_LEVELS)
    in_cell = _shares(base_knots, bases)[:, None] * _shares(surge_knots, surges)
    in_cell = in_cell.reshape(-1, len(residuals))
    tables = []
    for in_season in nearness_in_season(cycle_days(_SEASONS), days, _BANDWIDTH_DAYS):
        shapes = np.array([_centred_quantiles(residuals, cell, in_season) for cell in in_cell])
        weighted = in_cell * in_season
        ridge = _RIDGE_STEPS * np.eye(len(in_cell))
        means = np.linalg.solve(weighted @ in_cell.T + ridge, weighted @ residuals)
        tables.append(shapes + means[:, None])
    table = np.reshape(tables, (_SEASONS, len(base_knots), len(surge_knots), len(_SHOCKS)))
    return {"bases": base_knots, "surges": surge_knots, "residuals": table.round(4)}


def _knots(values: Array, levels: tuple[float, ...]) -> Array:
    """Quantiles, moved a little apart where a dry river makes them coincide."""
    apart = 0.01 * np.arange(len(levels))
    return (np.maximum.accumulate(np.quantile(values, levels) - apart) + apart).round(4)


def _shares(knots: Array, values: Array) -> Array:
    """Each knot's share in the linear interpolation of each value: (knots, values)."""
    return np.array([np.interp(values, knots, unit) for unit in np.eye(len(knots))])


def _centred_quantiles(ranked: Array, in_cell: Array, in_season: Array) -> Array:
    near = in_cell + 1e-9  # a cell that the record never reaches takes all steps
    weights = near * (in_season + _BORROWED_STEPS / near.sum())
    quantiles = weighted_quantiles(ranked, weights, ndtr(_SHOCKS))
    return quantiles - _mean_residual(quantiles)


def _mean_residual(quantiles: Array) -> float:
    """The mean residual that a standard normal shock reads from these quantiles."""
    shocks = np.linspace(-6, 6, 241)
    interval = np.clip(np.searchsorted(_SHOCKS, shocks) - 1, 0, len(_SHOCKS) - 2)
    slopes = np.diff(quantiles) / np.diff(_SHOCKS)
    values = quantiles[interval] + slopes[interval] * (shocks - _SHOCKS[interval])
    return float(np.average(values, weights=np.exp(-(shocks**2) / 2)))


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
        self.site, self.flows, self.mean = site, flows, summaries.recorded_mean(flows, timeline)
        self.floor = site.floor_m3s or 0.0
        self.year = summaries.first_year(timeline)
        months = summaries.driest_month(flows, timeline), *checks.USUAL_FIRST_MONTHS
        firsts = [summaries.steps_before(month, timeline) for month in months]
        cuts = {
            first: checks.recorded_years(flows + self.floor, timeline, first) for first in firsts
        }
        self.cuts = {k: cut for k, cut in cuts.items() if cut.known.sum() >= checks.FEWEST_YEARS}
        # The search returns only to its latest points, so older simulations are let go.
        self._simulated = lru_cache(3)(partial(_simulate, site, self.year, len(flows)))

    def costs(self, factors: Array, price: float) -> Array:
        """The terms whose squares are minimised."""
        return np.r_[self.misses(factors) / np.sqrt(len(self.cuts)), price * np.log(factors)]

    def misses(self, factors: Array) -> Array:
        """The miss of each check, for each cut of the years."""
        yearly, slow, *floods = factors
        site, scores, peaks = self._simulated(yearly, slow, SEARCH_SIZE)
        made = _flows(self._with_floods(site, peaks, *floods), scores, self.year).T.ravel()
        made += self.floor
        misses = []
        for first, record in self.cuts.items():
            years = np.roll(made, -first).reshape(-1, self.year.steps)
            found = checks.year_checks("", record, checks.Years.of(years, self.year.step.days))
            misses += [check.miss for check in found]
        return np.array(misses)

    def finish(self, factors: Array) -> StormSite:
        """The site for these factors, from a longer simulation."""
        site, scores, peaks = self._simulated(factors[0], factors[1], FINAL_SIZE)
        site = self._with_floods(site, peaks, *factors[2:])
        # The table of the scores' quantiles is coarse. A small shift corrects the sampled mean.
        flows, shifted = (_flows(site, own, self.year) for own in (scores, scores + _SMALL_SHIFT))
        slope = (self._mean_of(shifted) - self._mean_of(flows)) / _SMALL_SHIFT
        shift = (self.mean - self._sampled_mean(site, flows)) / slope
        return site.with_keys(score_quantiles=[_plus(q, -shift) for q in site.score_quantiles])

    def _mean_of(self, flows: Array) -> float:
        return summaries.mean_over(self.year, flows.mean(1))

    def _sampled_mean(self, site: StormSite, flows: Array) -> float:
        """The mean of these flows, or of more where a net inflow's mean is near zero."""
        by_path = flows.mean(0).reshape(-1, _PATH_YEARS).mean(1)
        by_pair = by_path.reshape(2, -1).mean(0)  # of paths with opposite shocks
        wanted = max(_MEAN_PRECISION * abs(self.mean + self.floor), 1e-12)
        affordable = _MOST_MEAN_VALUES / self.year.steps / _PATH_YEARS
        paths = int(min(2 * by_pair.var() / wanted**2, affordable))
        if paths <= len(by_path):
            return self._mean_of(flows)
        run = long_run([site.storms(self.year)], np.eye(1), paths, _PATH_YEARS)
        return float(np.mean([self._mean_of(_flows(site, z[:, 0], self.year)) for z, _ in run]))

    def _with_floods(self, site: StormSite, peaks: Array, common: float, rare: float) -> StormSite:
        """Stretch the flows up to the median yearly peak, and on to a rare one; keep the mean.

        The tail beyond keeps its slope, since the record says too little of it.
        """
        table = np.exp([q.values for q in site.log_quantiles]) - site.offset_m3s
        peak, rare_peak = np.quantile(peaks, [0.5, _RARE_PEAK])
        high = min(np.nanquantile(self.flows, _HIGH_FLOW), (self.mean + peak) / 2, peak)
        up_to_peak = np.clip(table, high, peak) - high
        up_to_rare_peak = np.clip(table, peak, rare_peak) - peak
        table += (common - 1) * up_to_peak + (rare - 1) * up_to_rare_peak
        kind = site.log_quantiles[0].kind
        logs = np.log(table + site.offset_m3s)
        site = site.with_keys(log_quantiles=[{kind: row} for row in logs])
        nodes = np.tile(NODES, (self.year.steps, 1))
        usual = np.maximum(site.normal_marginal(self.year).flows(nodes, slice(None)), 0) @ WEIGHTS
        ratio = self.mean / summaries.mean_over(self.year, usual)
        scaled = [_plus(q, np.log(ratio)) for q in site.log_quantiles]
        return site.with_keys(log_quantiles=scaled, offset_m3s=rounded(site.offset_m3s * ratio))


def _simulate(
    site: StormSite,
    year: Timeline,
    recorded_steps: int,
    yearly: float,
    slow: float,
    size: tuple[int, int],
) -> tuple[StormSite, Array, Array]:
    """The site with this much persistence, its scores (steps, years), and each year's peak flow."""
    site = _with_persistence(site, yearly, slow, year)
    most_steps, most_years = size
    years = max(min(most_steps / year.steps, most_years), 5 * recorded_steps / year.steps)
    paths = 2 * int(np.ceil(years / _PATH_YEARS / 2))
    run = long_run([site.storms(year)], np.eye(1), paths, _PATH_YEARS)
    scores = np.stack([one[:, 0] for one, _ in run], axis=2).reshape(year.steps, -1)
    site = site.with_keys(score_quantiles=_score_quantiles(scores, np.array(site.scores), year))
    return site, scores, _flows(site, scores, year).max(0)


def _with_persistence(site: StormSite, yearly: float, slow: float, year: Timeline) -> StormSite:
    """Weaken the score's pull towards zero by these factors, through its last two running means.

    The weights then still sum to less than one, which keeps the score stationary.
    """
    pull = max(1 - site.recursion(year).weights.sum(1).mean(), 0)
    added = pull * (1 - 1 / yearly), pull / yearly * (1 - 1 / slow)
    return site.with_keys(memory=[*site.memory[:-2], *map(_plus, site.memory[-2:], added)])


def _score_quantiles(scores: Array, normal: Array, year: Timeline) -> list[dict[str, Any]]:
    """The seasonal quantiles of scores (steps, years) at these normal scores."""
    kind, parts = ("monthly", 12) if year.step.months else ("cycle", min(year.steps // 2, 36))
    part = (year.mid_season * parts / YEAR_DAYS).astype(int)
    inner = np.clip(normal, -_RAREST_SCORE, _RAREST_SCORE)
    levels = ndtr(np.r_[inner, _RAREST_SCORE - 1])
    table = np.array([_quantiles(scores[part == k], levels) for k in range(parts)])
    tail_slope = table[:, -2] - table[:, -1]
    table = table[:, :-1] + np.outer(tail_slope, normal - inner)
    return [{kind: rounded(column)} for column in table.T]


def _quantiles(values: Array, levels: Array) -> Array:
    """As `np.quantile`, which is several times slower for so many levels."""
    ranked = np.sort(values, axis=None)
    below, along = np.divmod(levels * (len(ranked) - 1), 1)
    low, high = ranked[below.astype(int)], ranked[below.astype(int) + 1]
    return low + along * (high - low)


def _flows(site: StormSite, scores: Array, year: Timeline) -> Array:
    return np.maximum(site.marginal(year).flows(scores, slice(None)), 0)


def _plus(schedule: Schedule, amount: float) -> Schedule:
    return Schedule(schedule.kind, tuple(np.round(np.add(schedule.values, amount), 5).tolist()))

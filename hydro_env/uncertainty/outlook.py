"""The mean and the quantiles of forecasts from many states, for observations that hold them.

In a Gaussian process the state moves only the centre c of each coming score, and does so linearly.
The mean value is then a function of that one number,

    mean(c) = sum_j weight_j value(c + spread * node_j)

The nodes are evenly spaced. So one convolution gives the function at every multiple of their
spacing, and a cubic gives it in between. Other processes make a whole forecast for each state.
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np

from hydro_env.arrays import Array, compiled_in_place
from hydro_env.uncertainty.gaussian import GaussianForecast
from hydro_env.uncertainty.marginals import NODES, WEIGHTS
from hydro_env.uncertainty.process import Process
from hydro_env.uncertainty.revealed import RevealedProcess

_SPACING = (NODES[-1] - NODES[0]) / (len(NODES) - 1)
_REACH, _MOST_POINTS = 6, 1000  # of a table on either side: long-run spreads, and its entries


def outlook(
    process: Process, step: int, horizon: int, levels: Sequence[float], units: Array
) -> Callable[[Array], Array]:
    """A function of the states (state, episodes) before a step, which gives a column for each.

    A column holds the means (horizon, series) in `units`, and then each quantile likewise. Steps
    beyond the timeline are zero. A process without a state gives one column for all.
    """
    shape, count = (
        (1 + len(levels), horizon, process.sites),
        min(horizon, process.timeline.steps - step),
    )

    def one_by_one(states: Array) -> Array:
        columns = np.zeros((*shape, states.shape[1]), np.float32)
        for episode, state in enumerate(states.T if count > 0 else ()):
            forecast = process.forecast(state, step, count)
            quantiles = forecast.quantile(np.array(levels)).transpose(2, 0, 1) if levels else ()
            columns[:, :count, :, episode] = [forecast.mean, *quantiles] / units
        return columns.reshape(-1, states.shape[1])

    calm = np.zeros(process.state_size)
    if count <= 0 or not process.state_size:
        column = one_by_one(calm[:, None])
        return lambda _: column
    forecast = process.forecast(calm, step, count)
    if not isinstance(forecast, GaussianForecast):
        return one_by_one
    tabulated = _Tabulated(forecast, shape, levels, units)
    if isinstance(process, RevealedProcess):  # the tables hold for a new forecast, of the age 0
        return lambda states: one_by_one(states) if states[-1].any() else tabulated(states[:-1])
    return tabulated


class _Tabulated:
    def __init__(
        self,
        forecast: GaussianForecast,
        shape: tuple[int, ...],
        levels: Sequence[float],
        units: Array,
    ) -> None:
        self._process, self._step, self._shape = forecast.process, forecast.step, shape
        self._spread, self._units = forecast.spread[..., None], units[:, None]
        self._size, self._deviations = (
            int(np.prod(shape)),
            [NormalDist().inv_cdf(x) for x in levels],
        )
        self._response = forecast.response.reshape(forecast.spread.size, -1)
        self._spacings = np.maximum(_SPACING * forecast.spread.ravel(), 1e-9)
        widest = np.broadcast_to(self._process.score_spread.max(0), forecast.shape).ravel()
        half = int(np.clip((_REACH * widest / self._spacings).max(), 2, _MOST_POINTS))
        reach = half + len(NODES) // 2
        with np.errstate(all="ignore"):  # far out, where no centre will be, a value may overflow
            values = forecast.at(np.arange(-reach, reach + 1) * _SPACING) / self._units
        rows = values.reshape(-1, values.shape[-1])
        self._tables = np.array([np.convolve(row, WEIGHTS, "valid") for row in rows])

    def __call__(self, states: Array) -> Array:
        count = states.shape[1]
        columns = np.zeros((self._size, count), np.float32)
        centres, states = np.empty((len(self._tables), count)), np.ascontiguousarray(states)
        is_within = _look_up(self._response, self._spacings, self._tables, states, centres, columns)
        if is_within and not self._deviations:
            return columns
        centres = centres.reshape(*self._spread.shape[:2], count)
        blocks = columns.reshape(*self._shape, count)[:, : len(centres)]
        for episode in () if is_within else np.flatnonzero(np.isnan(blocks[0]).any((0, 1))):
            blocks[0, ..., episode] = self._values(centres[..., episode, None], NODES) @ WEIGHTS
        for block, deviation in enumerate(self._deviations, 1):
            blocks[block] = self._values(centres, deviation)
        return columns

    def _values(self, centres: Array, deviations: Array | float) -> Array:
        return self._process.flows(centres + self._spread * deviations, self._step) / self._units


@compiled_in_place
def _look_up(
    response: Array, spacings: Array, tables: Array, states: Array, centres: Array, means: Array
) -> bool:
    """Fill the centres and their means, or NaN beyond a table; are all within?"""
    count, points, is_within = states.shape[1], tables.shape[1], True
    for row in range(len(tables)):
        centres[row] = 0.0
        for entry in range(len(states)):
            weight = response[row, entry]
            for i in range(count):
                centres[row, i] += weight * states[entry, i]
        table, per_score = tables[row], 1 / spacings[row]
        for i in range(count):
            place = centres[row, i] * per_score + points // 2
            if 1 <= place < points - 2:
                k = int(place)
                x, a, b, c, d = place - k, table[k - 1], table[k], table[k + 1], table[k + 2]
                bend = (2 - x) * (a - 2 * b + c) + (1 + x) * (b - 2 * c + d)
                means[row, i] = b + x * (c - b - (1 - x) * bend * (1 / 6))
            else:
                means[row, i], is_within = np.nan, False
    return is_within

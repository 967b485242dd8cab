"""The best score of an oracle that pays for the surprise in a table of water values.

With C as the worth of the storage after a step, and "surprise" for a function's value at the
step's inflows less its mean over fresh draws (`draws.py`), a step is charged:

- where the inflow is seen first, the surprise in max over R of [reward(R) + C], at its storage;
- where the decision comes first, the surprise in three things: in C, at the storage that the
  request would leave; in what an overflow or an empty lake does to the river below; and, under a
  contract, in the revenue that the request makes at the step's head.

Each is a function of what was settled before the inflow, so its mean is zero for every policy that
does not look ahead. The oracle's best score is then found backwards, by `cells.py`.
"""

from typing import NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from policies.bounds.draws import Draws
from policies.bounds.one_lake.cells import at_points, cover, lifted
from policies.bounds.one_lake.lake import Lake
from policies.bounds.relaxation import Paths, Relaxation
from policies.model.final_value import WaterValues
from policies.values.lattice_values import TabulatedValues

_DRAWS, _TABLE_CELLS = 24, 200
_NO_SHIFT, _CERTAIN = np.zeros(1), np.ones(1)


class _Outcomes(NamedTuple):
    """The step's real inflows, and after them the draws. `signs` make a surprise of values."""

    flows: Array  # (sites, outcomes)
    later: Array  # C: (outcomes, points of the table)
    signs: Array


class OneLakeRecursion(Relaxation):
    """`values` may be any water values. The closer they are to the truth, the lower the bound."""

    name = "a recursion over the storage, with the surprise in sdp's water values as the penalty"

    def __init__(self, codec: Codec, values: WaterValues, cells: int) -> None:
        super().__init__(codec)
        self._values, self._lake = values, Lake(codec, cells)
        self._coarse = Lake(codec, _TABLE_CELLS) if codec.case.calendar.sees_inflow else None
        self._points = np.arange(cells + 1.0)
        self._table_points = np.linspace(0, cells, _TABLE_CELLS + 1)
        self._left = np.linspace(
            -cells, cells, 4 * _TABLE_CELLS + 1
        )  # storages that requests leave

    def solve(self, episode: Episodes, key: int, paths: Paths) -> tuple[float, Array]:
        draws, discount = (
            Draws(self.process, np.array([key], np.uint64), _DRAWS),
            self.codec.case.discount,
        )
        values, charges = np.zeros(len(self._points)), np.zeros(paths.states.shape[2])
        take_step = self._inflow_first if self._coarse else self._decision_first
        for step in reversed(range(episode.steps)):
            storages = self._lake.to_cells(paths.states[step, 0])
            later = discount * values + cover(*self._lake.storage_rewards[step], self._lake.cells)
            outcomes = self._outcomes(step, episode, draws)
            values, charged = take_step(step, outcomes, later, storages, paths.requests[step].T)
            charges = charged + discount * charges
        start = self._lake.to_cells(episode.state[0, 0])
        return float(np.interp(start, self._points, values)), charges

    def _outcomes(self, step: int, episode: Episodes, draws: Draws) -> _Outcomes:
        flows, states, signs = draws.after_the_real(step, episode)
        flows, states, points = flows[:, 0], states[:, 0], self._table_points
        later = np.tile(np.interp(points, *self._lake.storage_rewards[step]), (len(signs), 1))
        storages, values = self._lake.to_hm3(points), self._values
        if step + 1 < episode.steps and isinstance(values, TabulatedValues):
            axis = values.points[0, step]
            later += [np.interp(storages, axis, row) for row in values.tables(step, states.T)]
        elif step + 1 < episode.steps:
            later += values.after(step).value(storages[:, None])
        return _Outcomes(flows, later, signs)

    def _inflow_first(
        self, step: int, outcomes: _Outcomes, later: Array, storages: Array, requests: Array
    ) -> tuple[Array, Array]:
        """The oracle's values before the step, and what the step charges the paths."""
        assert self._coarse
        coarse, points = self._coarse, np.arange(_TABLE_CELLS + 1.0)
        reward, gates = (
            coarse.reward(step, None, _NO_SHIFT, _CERTAIN, 0),
            coarse.release(step, points),
        )
        best = [
            at_points(reward, coarse.kept[step] * points + gain, gates, own, own[-1] + 0 * own)
            for gain, own in zip(coarse.gain(step, outcomes.flows), outcomes.later, strict=True)
        ]
        surprise = np.interp(self._points, self._table_points, outcomes.signs @ np.array(best))
        values = self._best(step, outcomes, _NO_SHIFT, _CERTAIN, 0, later, later[-1] + 0 * later)
        return values - surprise, np.interp(storages, self._points, surprise)

    def _decision_first(
        self, step: int, outcomes: _Outcomes, later: Array, storages: Array, requests: Array
    ) -> tuple[Array, Array]:
        lake, signs, cells = self._lake, outcomes.signs, self._lake.cells
        gains, kept = lake.gain(step, outcomes.flows), lake.kept[step]
        by_outcome = zip(gains, outcomes.later, strict=True)
        in_water = signs @ [np.interp(self._left + g, self._table_points, c) for g, c in by_outcome]
        outflows, worth = lake.worth(step)
        water = kept * self._table_points + gains[:, None]
        forced = np.clip(outflows[worth[:-1].argmax()], water - cells, np.maximum(water, 0))
        below = np.interp(
            self._points, self._table_points, signs @ np.interp(forced, outflows, worth)
        )

        # The lake ends at its minimum for every request beyond the one that just empties it.
        after = self._left + gains[0]
        net = later + cover(after, -in_water, cells)
        net[0] = max(net[0], later[0] + np.max(-in_water[after <= 0], initial=-np.inf))
        full = later[-1] + self._overflow_refunds(step, gains[0], -in_water)

        released = lake.release(step, storages, requests)
        left = kept * storages - released
        charged = np.interp(left, self._left, in_water) + np.interp(storages, self._points, below)
        shifts, chances, dry_cells = _NO_SHIFT, _CERTAIN, 0
        if self.codec.case.market.contract:
            never_dry = -float(lake.gain(step, self.process.floors))  # from this storage left
            means = (storages[:, None] + np.minimum(left[:, None] + gains, cells)) / 2
            energy = np.interp(released, *lake.energy(step))[:, None] * lake.head(step, means)
            charged += (left >= never_dry) * (lake.revenue(step, energy) @ signs)
            shifts, chances = gains[1:] - gains[0], -signs[1:]
            dry_cells = int(np.ceil(never_dry + gains[0]))
        return self._best(step, outcomes, shifts, chances, dry_cells, net, full) - below, charged

    def _overflow_refunds(self, step: int, gain: float, refunds: Array) -> Array:
        """For each cell that can overflow, the most that asking for less than its outflow gains.

        The lake then ends full all the same. A smaller request has another refund, but what
        overflows makes no energy. That loss is least for the cell's largest outflow, as the power
        curve is concave.
        """
        lake, found = self._lake, np.zeros(len(self._points))
        outflows = lake.kept[step] * (self._points + 1) + gain - lake.cells
        outflows, just_full = outflows[(full := outflows >= 0), None], lake.cells - gain
        turbined, energy = lake.energy(step)
        knots = self._left[self._left > just_full] - just_full
        knots = np.r_[0, knots[knots < outflows.max(initial=0)]]
        overflows = np.hstack([np.minimum(knots, outflows), np.maximum(outflows - turbined, 0)])
        lost = np.interp(outflows, turbined, energy) - np.interp(
            outflows - overflows, turbined, energy
        )
        price = lake.least_price(step) * lake.head(
            step, (self._points[full, None] + lake.cells) / 2
        )
        found[full] = (np.interp(just_full + overflows, self._left, refunds) - price * lost).max(1)
        return found

    def _best(
        self,
        step: int,
        outcomes: _Outcomes,
        shifts: Array,
        chances: Array,
        dry_cells: int,
        later: Array,
        full: Array,
    ) -> Array:
        lake, inflows = self._lake, outcomes.flows[:, 0]
        reward = lake.reward(step, inflows, shifts, chances, dry_cells)
        water = lake.kept[step] * self._points + lake.gain(step, inflows)
        given = reward, water, lake.release(step, self._points + 1), later, full
        return lifted(*given, at_points(*given))

"""A penalty that is linear in the state, so that the oracle's problem stays a linear programme.

    charge = sum over t of  discount^t (prices_t @ (state_t - guide_t) + level_t)

The state is that before the step, and the guide is the state of a good policy on the same inflows.
Both are known before the step's inflow. Prices and level are the surprise in a network that reads
the guide's state and the inflows so far, so they have a mean of zero whatever has gone before. At
their best, they are the surprise in the optimal water values (Brown and Smith 2014). The level does
not change any gap; it makes the charge a better measure of an episode's luck.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.envs.scaling import DRY, usual_states
from hydro_env.simulator.episodes import Episodes
from policies.bounds.draws import Draws
from policies.bounds.linear.network import Surprises
from policies.bounds.programme import Programme
from policies.bounds.relaxation import Paths, Relaxation, played
from policies.core.base import Policy

_DRAWS_PER_SITE, _SEASONS = 48, 8


class Seen(NamedTuple):
    """The network's inputs (episodes, steps, outcomes, entries), their signs, and the guide."""

    inputs: Array
    signs: Array
    guide: Paths


@dataclass
class Weights:
    """The network's layers, each price's unit, and the level's weights on the features."""

    layers: list[Array]
    units: Array
    level: Array


class LinearPenalty(Relaxation):
    """`guide` is any fitted policy that acts on batches and does not look ahead."""

    name = "the oracle's programme, with a trained penalty that is linear in the state"
    weights: Weights

    def __init__(self, guide: Policy) -> None:
        super().__init__(guide.codec)
        self.guide, self.programme = guide, Programme(guide.codec)
        self.discounts = self.codec.case.discount ** np.arange(self.codec.timeline.steps)
        sizes = np.abs(self.process.usual_flows)
        self._typical = np.where(sizes.any(0), sizes.mean(0), 1.0)
        self._usual = np.maximum(sizes, DRY * self._typical)

    def see(self, episodes: Episodes, keys: Array, count: int) -> Seen:
        """With `count` draws of each step's inflows."""
        guide, draws = played(episodes, self.guide), Draws(self.process, keys, count)
        (middles, spreads), inputs, by_step = usual_states(self.codec), [], []
        for step in range(episodes.steps):
            flows, states, signs = draws.after_the_real(step, episodes)
            by_step.append(signs)
            shares = flows.clip(0) / self._usual[step + 1, :, None, None]
            drawn = np.vstack(
                [states, np.log(shares + DRY), flows / self._typical[:, None, None] / 2]
            )
            progress = step / max(episodes.steps - 1, 1)
            seasons = np.maximum(1 - np.abs(progress * (_SEASONS - 1) - np.arange(_SEASONS)), 0)
            clock = np.r_[seasons, 3 * progress - 1.5][:, None].repeat(len(keys), axis=1)
            known = np.vstack([(guide.states[step] - middles[:, None]) / spreads[:, None], clock])
            inputs.append(np.vstack([drawn, known[..., None].repeat(len(signs), 2)], dtype="f4"))
        return Seen(
            np.ascontiguousarray(np.transpose(inputs, (2, 0, 3, 1))), np.array(by_step), guide
        )

    def solve(self, episode: Episodes, key: int, paths: Paths) -> tuple[float, Array]:
        count = _DRAWS_PER_SITE * min(self.process.sites, 4)
        seen, weights = self.see(episode, np.array([key], np.uint64), count), self.weights
        surprises = Surprises(weights.layers, seen.inputs[0], seen.signs)
        prices = surprises.outputs * weights.units
        at_the_guide = (prices * seen.guide.states[..., 0]).sum(1)
        fixed = self.discounts @ (surprises.features @ weights.level - at_the_guide)
        charges = np.einsum("t,ts,tsp->p", self.discounts, prices, paths.states) + fixed
        return self.programme.bound(episode.realisations[1:, :, 0], prices) - fixed, charges

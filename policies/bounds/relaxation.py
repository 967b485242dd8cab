"""Information relaxation (Brown, Smith and Sun 2010): an oracle that pays for its foresight.

Let charge(path, q) have a mean of zero for every policy that does not look ahead. Then

    E[score]  =  E[score - charge]  <=  E[max over paths of (score - charge)]  =  E[bound(q)]

for each of them, and so for the best. A policy's gap in one episode, bound - (score - charge), is
never negative, and its mean is at least what any better policy could gain.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.layout import REWARD
from policies.core.base import Policy


class Paths(NamedTuple):
    """What was played: states before each step and requests, both (steps, entries, paths)."""

    states: Array
    requests: Array
    scores: Array

    def one(self, index: int) -> "Paths":
        return Paths(*(array[..., [index]] for array in self))


def played(episodes: Episodes, by: Policy | Array) -> Paths:
    """By a policy that acts on batches, or by requests (steps, controls, episodes)."""
    codec, count = episodes.codec, len(episodes.members)
    episodes, states, asked, scores = episodes.select(np.arange(count)), [], [], np.zeros(count)
    for step in range(episodes.steps):
        states.append(episodes.state.copy())
        if isinstance(by, Policy):
            asked.append(codec.requests(by.act(episodes.observe()), (count, len(codec.controls))))
        else:
            asked.append(np.ascontiguousarray(by[step]))
        scores += codec.case.discount**step * episodes.advance(asked[-1])[REWARD]
    return Paths(np.array(states), np.array(asked), scores)


class Relaxation(ABC):
    """A penalty, and a way to find the best score under it, for episodes of the case's model."""

    name: ClassVar[str]

    def __init__(self, codec: Codec) -> None:
        self.codec, self.process = codec, codec.case.process()

    @abstractmethod
    def solve(self, episode: Episodes, key: int, paths: Paths) -> tuple[float, Array]:
        """One fresh episode's bound, and the charge of each of some paths through it."""

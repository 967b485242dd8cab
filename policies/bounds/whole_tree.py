"""The bound where the inflows have few paths: one programme over the tree of them all.

Its plans cannot look ahead, so its dual bound U holds for the best policy, without any penalty.
The charge only steadies the gap. It is the innovation in the mean score that a `guide` would earn
from the step on, so the guide's own score less its charge is the same in every episode. A policy
can do better than the guide in some states. An episode's bound is then raised to meet it:

    bound = max(U, score - charge)
"""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Trace, acting, following
from hydro_env.uncertainty.empirical import OutcomeProcess
from policies.bounds.relaxation import Programme, Relaxation
from policies.core.base import Policy
from policies.values.markov import markov_chain
from policies.values.tables.fitting import episodes_along, every_path

_MOST_PATHS, _MOST_ENTRIES = 1024, 4096  # the second counts each path's entries of the state


def every_episode(codec: Codec) -> tuple[Episodes, Array] | None:
    """All paths of a model of outcomes, and their chances, unless there are too many."""
    process, most = codec.case.process(), min(_MOST_PATHS, _MOST_ENTRIES // codec.layout.state_size)
    if not isinstance(process, OutcomeProcess):
        return None
    paths = every_path(process, markov_chain(process, codec.layout, 1), most)
    return paths and (episodes_along(codec, paths[0]), paths[1])


class WholeTree(Relaxation):
    """`guide` is any fitted policy that acts on batches and does not look ahead."""

    name = "one programme over all paths of the inflows"

    def __init__(self, guide: Policy, episodes: Episodes, chances: Array) -> None:
        super().__init__(guide.codec)
        self._guide, self._episodes, self._chances = guide, episodes, chances
        self.bound = Programme(self.codec).tree_bound(episodes.realisations[1:], chances)

    def solve(self, episode: Episodes, key: int, paths: Trace) -> tuple[float, Array]:
        agrees = (self._episodes.realisations == episode.realisations)[1:].all(1)
        chances, charges = self._chances, np.zeros(len(paths.scores))
        for step in range(episode.steps):
            futures = np.flatnonzero(chances)
            ahead = self._episodes.select(np.tile(futures, len(charges)))
            ahead.step, ahead.state = step, paths.states[step].repeat(len(futures), 1)
            scores = np.zeros(len(ahead.members))
            if not self.codec.case.calendar.sees_inflow:  # the path's own request is settled
                scores += ahead.scores(following(paths.requests.repeat(len(futures), 2)), 1)
            scores += ahead.scores(acting(self._act))
            given = chances * agrees[step] / (chances @ agrees[step])
            charges += scores.reshape(len(charges), -1) @ (given - chances)[futures]
            chances = given
        return float(np.max(paths.scores - charges, initial=self.bound)), charges

    def _act(self, observations: Array) -> Array:
        """Futures that have not yet parted need only one decision."""
        different, which = np.unique(observations, axis=0, return_inverse=True)
        return np.asarray(self._guide.act(different)[which])

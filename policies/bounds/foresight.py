"""Perfect information, with no penalty: valid for any inflow model, and the loosest bound."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from policies.bounds.programme import Programme
from policies.bounds.relaxation import Paths, Relaxation


class PerfectInformation(Relaxation):
    name = "perfect information"

    def __init__(self, codec: Codec) -> None:
        super().__init__(codec)
        self.programme = Programme(codec)

    def solve(self, episode: Episodes, key: int, paths: Paths) -> tuple[float, Array]:
        return self.programme.bound(episode.realisations[1:, :, 0]), np.zeros(len(paths.scores))

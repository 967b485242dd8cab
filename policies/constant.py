"""A constant release: the simplest way to run a river, which any rule must beat."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.timeline import Timeline
from policies.core.base import BatchPolicy
from policies.core.settings import with_settings
from policies.rules.extension import mean_settings


@with_settings
class Constant(BatchPolicy):
    """Each outlet and demand asks for its mean flow. Ponds stay half full, and pumps stay off."""

    @property
    def depends_on_seed(self) -> bool:
        return False

    def _decide(
        self, step: int, timeline: Timeline, river: Array, inflows: Array, model_states: Array
    ) -> Array:
        return np.tile(mean_settings(self.codec), (len(river), 1))

"""Planning with another inflow model than the case's."""

import numpy as np

from hydro_env.arrays import Array
from hydro_env.inflows.setup import AnyModel
from hydro_env.simulator.codec import Codec
from hydro_env.timeline import Timeline


def planning_codec(codec: Codec, model: AnyModel | None) -> Codec:
    """The case as a policy with its own inflow model believes it to be."""
    return codec if model is None else Codec(codec.case.replace({"inflows.model": model}))


class Belief:
    """The state of a policy's own inflow model, filtered from the flows that it has seen."""

    def __init__(self, model: AnyModel) -> None:
        self._model = model
        self._step: int | None = None
        self._state = np.zeros((0, 0))

    def after(self, inflows: Array, step: int, timeline: Timeline) -> Array:
        """The states (episodes, state) once the inflows (episodes, sites) of a step are known."""
        process = self._model.on(timeline)
        if self._step is not None and len(inflows) != self._state.shape[1]:
            raise ValueError("a policy with its own inflow model needs episodes that move in step")
        if self._step is None:
            self._state = process.first_guess(inflows.T, step)
        elif step == self._step + 1:
            self._state = process.filter(inflows.T[None], step, self._state)[0]
        elif step != self._step:
            raise ValueError(
                "a policy with its own inflow model must see every step; call reset() between "
                "episodes"
            )
        self._step = step
        return self._state.T

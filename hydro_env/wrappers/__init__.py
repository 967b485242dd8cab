"""Other actions, observations and rewards, for a single environment or a vector of them."""

from hydro_env.wrappers.actions import DiscreteActions, PhysicalActions
from hydro_env.wrappers.observations import (
    ForecastObservations,
    NamedObservations,
    ScheduleObservations,
)
from hydro_env.wrappers.rewards import ConstraintCost, VectorReward
from hydro_env.wrappers.scales import Scaled as Scaled
from hydro_env.wrappers.scales import scaled

__all__ = [
    "ConstraintCost",
    "DiscreteActions",
    "ForecastObservations",
    "NamedObservations",
    "PhysicalActions",
    "ScheduleObservations",
    "VectorReward",
    "scaled",
]

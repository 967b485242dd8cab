"""The terminal value function of a rolling policy: the water values at the end of its window.

They come from tables, from cuts or from plans, and all are read as `WaterValues`. Tables and cuts
also make a policy, the guide, which shows how the river is run by one who knows those values.
"""

from contextlib import suppress
from typing import Any

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.uncertainty.discrete import YearProcess
from hydro_env.uncertainty.setup import AnyModel
from policies.core.base import Policy, UnsuitableCaseError
from policies.core.belief import planning_codec
from policies.core.fitting import shared_fit
from policies.core.sampling import is_random
from policies.model.big_m import has_big_m_penalties
from policies.model.builder import stage_model
from policies.model.final_value import ValuesWithInflows, WaterValues
from policies.values.cuts.policy import CutPolicy
from policies.values.lattice_values import CutsByNode, TabulatedValues
from policies.values.planned import plan_water_values
from policies.values.tables.policy import coarse_tables, fitted_tables

_QUICK_EFFORT = 0.5


def terminal_values(
    codec: Codec,
    seed: int,
    source: str | None,
    window: int,
    model: AnyModel | None,
    hard_limits: tuple[str, ...] | None,
    textbook: bool | None,
) -> tuple[Policy | None, WaterValues]:
    """The guide, if there is one, and the values. The settings are those of `RollingPolicy`.

    `source` is "sdp", "sddp" or "planned". Without one, they come from coarse tables where those
    suit the case and are quick, and else from a short training of cuts.
    """
    if source == "sdp":
        return fitted_tables(codec, seed, model=model, textbook=textbook)
    if source == "sddp":
        return _fitted_cuts(codec, seed, model=model, hard_limits=hard_limits, textbook=textbook)
    believed = planning_codec(codec, model)
    if source == "planned" or textbook or _only_plans_serve(believed, seed):
        return None, plan_water_values(believed, seed, window - 1, hard_limits)
    if not hard_limits:
        with suppress(UnsuitableCaseError):
            return coarse_tables(codec, seed, model)
    return _fitted_cuts(codec, seed, model=model, hard_limits=hard_limits, effort=_QUICK_EFFORT)


def _only_plans_serve(codec: Codec, seed: int) -> bool:
    """Tables and cuts hold neither slopes of 1 and 1e9 together, nor whole years' persistence."""
    process = codec.case.process()
    has_whole_years = isinstance(process, YearProcess)
    return (
        has_whole_years or has_big_m_penalties(stage_model(codec)) or not is_random(process, seed)
    )


@shared_fit
def _fitted_cuts(codec: Codec, seed: int, **settings: Any) -> tuple[Policy, WaterValues]:
    policy = CutPolicy(**settings).fit(codec.case, seed)
    return policy, policy.water_values


def values_from_arrays(arrays: dict[str, Array]) -> WaterValues:
    """Take back what `WaterValues.to_arrays` gave. Each kind has an array that no other has."""
    kinds = {"table": TabulatedValues, "planes": CutsByNode, "on_inflows": ValuesWithInflows}
    kind: type[WaterValues] = next((kinds[name] for name in kinds if name in arrays), WaterValues)
    return kind(**arrays)

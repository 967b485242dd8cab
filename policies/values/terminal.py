"""Water values that a rolling policy takes from a fitted `sdp` or `sddp`.

The latest fits are kept, as every rolling policy of a comparison asks for the same one.
"""

import json
from contextlib import suppress
from typing import Any, cast

import numpy as np

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.uncertainty.setup import AnyModel
from policies.core.base import Policy, UnsuitableCaseError
from policies.core.fitting import listening
from policies.core.registry import make
from policies.core.settings import settings_of
from policies.model.final_value import ValuesWater, ValuesWithInflows, WaterValues
from policies.values.lattice_values import CutsByNode, TabulatedValues

_KEPT = 2
_MOST_TRIALS, _MOST_TRIALS_IN_A_STEP = 5e8, 2e6
_fitted: dict[str, tuple[Policy, WaterValues]] = {}


def lent_by(method: str, codec: Codec, seed: int, **settings: Any) -> tuple[Policy, WaterValues]:
    """The fitted method, and its water values."""
    policy = make(method, **settings)
    key = json.dumps([method, settings_of(policy), codec.case.to_dict(), int(seed)], default=str)
    if key not in _fitted:
        with listening(lambda share: None):  # a time budget cannot shorten this part of a fit
            policy.fit(codec.case, seed)
        _fitted[key] = policy, cast(ValuesWater, policy).water_values
    found = _fitted[key] = _fitted.pop(key)
    for oldest in list(_fitted)[:-_KEPT]:
        del _fitted[oldest]
    return found


def quick_tables(
    codec: Codec, seed: int, model: AnyModel | None = None
) -> tuple[Policy, WaterValues]:
    """A coarse `sdp`. The case is unsuitable unless that is quick, and holds what matters."""
    tables: Any = make("sdp", model=model, coarse=True)
    most = min(_MOST_TRIALS, _MOST_TRIALS_IN_A_STEP * codec.timeline.steps)
    if not _tables_hold_enough(codec) or tables.trials_on(codec) > most:
        raise UnsuitableCaseError("coarse tables are too slow here, or leave out too much")
    return lent_by("sdp", codec, seed, model=model, coarse=True)


def best_lender(
    codec: Codec, seed: int, model: AnyModel | None, hard_limits: tuple[str, ...] | None
) -> tuple[Policy, WaterValues]:
    """A coarse `sdp` where that suits the case and is quick, and else a short run of `sddp`."""
    with suppress(UnsuitableCaseError):
        if not hard_limits:
            return quick_tables(codec, seed, model)
    short = {"effort": 0.5, "simulations": 2}
    return lent_by("sddp", codec, seed, model=model, hard_limits=hard_limits, **short)


def _tables_hold_enough(codec: Codec) -> bool:
    """Coarse tables know no licence, and give a pond's water its final value whatever the price."""
    if codec.case.grid:  # whose prices vary from step to step, unseen here
        return False
    ponds, prices = codec.case.ponds.values(), codec.simulator().tables.steps["surplus_price"]
    have_values = all(pond.final_value or pond.final_value_per_hm3 for pond in ponds)
    return not codec.layout.licences and (not ponds or (have_values and not np.ptp(prices)))


def values_from_arrays(arrays: dict[str, Array]) -> WaterValues:
    kinds = {"table": TabulatedValues, "planes": CutsByNode, "on_inflows": ValuesWithInflows}
    kind: Any = next((kind for name, kind in kinds.items() if name in arrays), WaterValues)
    return cast(WaterValues, kind(**arrays))

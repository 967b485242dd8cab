"""Hydropower rivers as Gymnasium environments. Importing this package registers their ids."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from hydro_env import envs, forking, wrappers
from hydro_env.case import Case, case_names, load_case
from hydro_env.simulator.codec import Codec, Observation

if TYPE_CHECKING:
    from hydro_env.fitting import fit_forecast, fit_inflows, fit_prices, on_record
    from hydro_env.records import read_flows, read_forecasts, read_prices

__all__ = [
    "Case",
    "Codec",
    "Observation",
    "case_names",
    "fit_forecast",
    "fit_inflows",
    "fit_prices",
    "load_case",
    "on_record",
    "read_flows",
    "read_forecasts",
    "read_prices",
    "wrappers",
]
__version__ = version("hydro-env")

# These need pandas and scipy, which a plain env.step() loop should not wait for.
_LAZY = {
    "on_record": "hydro_env.fitting",
    "fit_forecast": "hydro_env.fitting",
    "fit_inflows": "hydro_env.fitting",
    "fit_prices": "hydro_env.fitting",
    "read_flows": "hydro_env.records",
    "read_forecasts": "hydro_env.records",
    "read_prices": "hydro_env.records",
}

envs.register()
forking.protect_highs()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)

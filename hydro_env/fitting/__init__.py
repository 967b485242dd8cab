"""From a record to a model of inflows or prices, and to episodes that replay it."""

from hydro_env.fitting.forecasts import fit_forecast
from hydro_env.fitting.models import KINDS, fit_inflows
from hydro_env.fitting.prices import fit_prices
from hydro_env.fitting.replay import on_record

__all__ = ["KINDS", "fit_forecast", "fit_inflows", "fit_prices", "on_record"]

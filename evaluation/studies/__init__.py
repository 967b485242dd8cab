"""The papers' studies, by name."""

from collections.abc import Callable

from evaluation.studies import (
    chance_constraints,
    firm_energy,
    flood_forecasts,
    progressive_hedging,
    risk_averse,
    variable_head,
)
from evaluation.studies.study import Request, Study

STUDIES: dict[str, Callable[[Request], Study]] = {
    "firm-energy": firm_energy.run,
    "risk-averse": risk_averse.run,
    "flood-forecasts": flood_forecasts.run,
    "variable-head": variable_head.run,
    "chance-constraints": chance_constraints.run,
    "progressive-hedging": progressive_hedging.run,
}
ON_A_RECORD = ("risk-averse", "flood-forecasts", "variable-head")

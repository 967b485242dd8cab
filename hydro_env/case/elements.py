"""The parts of a river: where water stands, and the ways it moves."""

import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from hydro_env.case.curves import FloodDamage, Levels, SpillwayCurve, Turbine, WaterValue
from hydro_env.schedule import ZERO, Amount
from hydro_env.spec import NonNegative, Positive, Spec


class _Limits(Spec):
    """Operating limits. They can be broken, at a price for each hm3 beyond them in each step."""

    price_per_hm3: Amount


class StorageLimits(_Limits):
    min_hm3: Amount | None = None
    max_hm3: Amount | None = None


class FlowLimits(_Limits):
    min_m3s: Amount | None = None
    max_m3s: Amount | None = None
    ramp_up_m3s: Amount | None = None
    ramp_down_m3s: Amount | None = None

    @property
    def has_ramp(self) -> bool:
        return self.ramp_up_m3s is not None or self.ramp_down_m3s is not None


class Evaporation(Spec):
    """A loss of `flow_m3s`, plus a depth over an area that is linear in the storage."""

    flow_m3s: Amount = ZERO
    mm_per_day: Amount = ZERO
    full_area_km2: NonNegative = 0.0
    empty_area_km2: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_areas(self) -> Self:
        if self.mm_per_day != ZERO and not self.full_area_km2:
            raise ValueError("mm_per_day needs full_area_km2")
        if self.empty_area_km2 > self.full_area_km2:
            raise ValueError("empty_area_km2 exceeds full_area_km2")
        return self


class Reservoir(Spec):
    """A lake. Water above its capacity overflows, or stays as a flood if it has a damage curve."""

    capacity_hm3: Positive
    minimum_hm3: NonNegative = 0.0
    initial_hm3: NonNegative
    inflow_m3s: Amount = ZERO
    levels: Levels | None = None
    evaporation: Evaporation | None = None
    limits: StorageLimits | None = None
    flood: FloodDamage | None = None
    final_value: WaterValue | None = None
    final_value_per_hm3: float = 0.0

    @model_validator(mode="after")
    def _check_storages(self) -> Self:
        low, high = self.minimum_hm3, self.capacity_hm3
        if low >= high:
            raise ValueError(f"minimum_hm3 ({low:g}) must be below capacity_hm3 ({high:g})")
        if not low <= self.initial_hm3 <= high:
            raise ValueError(
                f"initial storage {self.initial_hm3:g} hm3 is outside {low:g} to {high:g} hm3"
            )
        if self.final_value and self.final_value_per_hm3:
            raise ValueError("give final_value or final_value_per_hm3, not both")
        if self.levels:
            first, *_, last = self.levels.storage_hm3
            if first > low + 1e-9 * high or last < high * (1 - 1e-9):
                raise ValueError(f"levels must cover the storages from {low:g} to {high:g} hm3")
        return self


def _sum_to_one(fractions: tuple[float, ...]) -> tuple[float, ...]:
    total = math.fsum(fractions)
    if abs(total - 1) > 1e-6:
        raise ValueError(f"the fractions must sum to 1, not {total:.7g}")
    # What rounding left over would otherwise leak water in every step.
    return fractions if abs(total - 1) < 1e-14 else tuple(part / total for part in fractions)


Fractions = Annotated[tuple[NonNegative, ...], AfterValidator(_sum_to_one)]


class Channel(Spec):
    """A way to the node `to`, or out of the system, with a travel time and flow limits."""

    to: str | None = None
    travel_fractions: Fractions = (1.0,)
    initial_flow_m3s: NonNegative | None = None
    in_transit_hm3: tuple[NonNegative, ...] | None = None
    limits: FlowLimits | None = None

    @property
    def lags(self) -> int:
        return len(self.travel_fractions) - 1

    @model_validator(mode="after")
    def _check_travel(self) -> Self:
        if self.lags and self.to is None:
            raise ValueError("travel_fractions needs a node to arrive at: give `to`")
        if self.in_transit_hm3 is not None and len(self.in_transit_hm3) != self.lags:
            raise ValueError(f"in_transit_hm3 needs one volume for each of the {self.lags} lags")
        if self.limits and self.limits.has_ramp and self.initial_flow_m3s is None:
            raise ValueError("a ramp limit needs initial_flow_m3s, the flow before the first step")
        return self


class Reach(Channel):
    """A stretch of river without storage or control, such as the one past a town."""

    inflow_m3s: Amount = ZERO


class Outlet(Channel):
    """A controlled release. Turbines take the water first, and the spillway takes the rest."""

    source: str = Field(alias="from")
    turbine: Turbine | None = None
    spillway_m3s: Amount | None = None
    spillway: SpillwayCurve | None = None
    spill_price_per_hm3: Amount = ZERO
    benefit_per_hm3: Amount = ZERO
    typical_m3s: Positive | None = None

    @model_validator(mode="after")
    def _check_works(self) -> Self:
        if self.spillway and self.spillway_m3s is not None:
            raise ValueError("give spillway or spillway_m3s, not both")
        if not self.largest_m3s:
            raise ValueError("no water can pass: give a turbine, spillway_m3s or a spillway curve")
        return self

    @property
    def largest_m3s(self) -> float:
        gates = self.spillway.flow_m3s[-1] if self.spillway else 0.0
        gates += self.spillway_m3s.extremes[1] if self.spillway_m3s else 0.0
        return gates + (self.turbine.flow_m3s[-1] if self.turbine else 0.0)


class Pump(Spec):
    """Lifts water that its source holds at the step's start, using `power_mw` at full flow."""

    source: str = Field(alias="from")
    to: str
    flow_m3s: Positive
    power_mw: NonNegative
    available_m3s: Amount | None = None
    zone: str | None = None


class Demand(Spec):
    """A water supply: controlled at a reservoir or pond, and served first at a reach."""

    source: str = Field(alias="from")
    flow_m3s: Amount
    shortage_price_per_hm3: Amount


Link = Outlet | Pump | Demand | Reach


def destination(link: Any) -> str | None:
    """The node that a link feeds, or None where its water leaves the system."""
    return getattr(link, "to", None)

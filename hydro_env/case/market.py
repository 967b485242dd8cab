"""What energy is worth, and when decisions are made."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hydro_env.schedule import Amount, Varying
from hydro_env.spec import Positive, Spec
from hydro_env.timeline import Instant, StepField, Timeline, TimeZone, is_skipped

MAX_STEPS = 100_000


class Calendar(Spec):
    """An episode's steps, and whether each step's inflow is seen after its decision or before."""

    start: Instant
    step: StepField
    steps: int = Field(gt=0, le=MAX_STEPS)
    timing: Literal["decision-first", "inflow-first"] = "decision-first"
    time_zone: TimeZone | None = None

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        self.step.check_start(self.start)
        if self.time_zone and not self.step.whole_days and is_skipped(self.start, self.time_zone):
            raise ValueError(f"the clocks of {self.time_zone} jump over the start, {self.start}")
        return self

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.start, self.step, self.steps, time_zone=self.time_zone)

    @property
    def sees_inflow(self) -> bool:
        return self.timing == "inflow-first"


class Contract(Spec):
    """Firm power at a fixed price; a shortfall is bought in and a surplus is sold."""

    firm_mw: Amount
    price_per_mwh: Amount
    shortfall_price_per_mwh: Amount
    surplus_price_per_mwh: Amount


class Market(Spec):
    """Prices or a contract, and one step's discount. A reward of 1 is `reward_unit` money."""

    currency: str = ""
    reward_unit: Positive = 1.0
    price_per_mwh: Varying | None = None
    contract: Contract | None = None
    discount: float = Field(default=1.0, gt=0, le=1)

    @model_validator(mode="after")
    def _check_prices(self) -> Self:
        if self.contract and self.price_per_mwh is not None:
            raise ValueError("give price_per_mwh or a contract, not both")
        return self

    @property
    def score_unit(self) -> str:
        """What a score of 1 stands for, in words."""
        words = {1: "", 1e3: "thousand", 1e6: "million", 1e9: "billion"}
        return f"{words.get(self.reward_unit, f'{self.reward_unit:,.10g}')} {self.currency}".strip()

"""What a run with a time budget chose by the clock. Given these, its results need no clock."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from evaluation.engine.forecast import duration
from hydro_env.spec import explain

LEAST_MINUTES, MOST_MINUTES = 0.1, 10_080
LEAST_POOL = 1024


class Choices(BaseModel):
    """They are stored in run.json.

    Attributes:
        settings: By policy, those that shorten its fit. None until the fits are sized.
        left_out: By policy, why there was no time for it.
        episode_seconds: By policy, the latest time of one episode of all its fits.
        pool: The episodes in the pool, or zero without strata.
        plays: For each turn, how many episodes each policy in it had played by its end.
        rounds: How many have ended.
        stopped: The clear losers, when the latest round began.
        bound_effort: The share of a full fit that the certificate got. None until it is sized.
        bound_episodes: How many episodes the certificate has, once it has ended.
        seconds: The time used, once the latest choice is carried out.
    """

    model_config = ConfigDict(extra="forbid")
    settings: dict[str, dict[str, Any]] | None = None
    left_out: dict[str, str] = {}
    episode_seconds: dict[str, float] = {}
    pool: int = Field(default=0, ge=0, le=1_000_000)
    plays: list[dict[str, int]] = []
    rounds: int = Field(default=0, ge=0)
    stopped: list[str] = []
    bound_effort: float | None = Field(default=None, ge=0, le=1)
    bound_episodes: int = Field(default=0, ge=0)
    seconds: float = Field(default=0.0, ge=0)

    @classmethod
    def read(cls, record: Mapping[str, Any], origin: object) -> "Choices":
        """Those in a run's record, which may have made none yet."""
        try:
            choices = cls.model_validate(record.get("choices", {}))
        except ValidationError as error:
            raise ValueError(f"{origin}: its choices are damaged: {explain(error)}") from None
        if not choices._are_consistent(record.get("policies", {})):
            raise ValueError(f"{origin}: its choices are damaged: they do not fit together")
        return choices

    def _are_consistent(self, policies: Mapping[str, Any]) -> bool:
        latest: dict[str, int] = {}
        for name, count in (pair for play in self.plays for pair in play.items()):
            if name not in policies or count <= latest.get(name, 0):
                return False
            latest[name] = count
        return self.pool == 0 or self.pool >= LEAST_POOL


class Clock:
    """The time left of a budget. It also stores the choices, with the time used."""

    reserved = 0.0  # seconds that are set aside for later, and do not count as left

    def __init__(
        self, minutes: float, began: float, choices: Choices, store: Callable[[Choices], None]
    ) -> None:
        self.budget, self._choices, self._store = 60 * minutes, choices, store
        self._began = began - choices.seconds

    @property
    def left(self) -> float:
        return self.budget - self.reserved - (time.monotonic() - self._began)

    def after_catching_up(self) -> None:
        """What an interrupted run had done is not charged twice."""
        self._began = time.monotonic() - self._choices.seconds

    def store(self, ahead: float = 0.0) -> None:
        """`ahead` is the time that the latest choice will take."""
        self._choices.seconds = self.budget - self.reserved - self.left + ahead
        self._store(self._choices)

    def __str__(self) -> str:
        return f"the budget of {duration(self.budget)}"


def check_minutes(minutes: Any) -> None:
    if isinstance(minutes, bool) or not isinstance(minutes, int | float):
        raise ValueError(f"minutes must be a number, not {minutes!r}")
    if not LEAST_MINUTES <= minutes <= MOST_MINUTES:
        raise ValueError(
            f"minutes must be from {LEAST_MINUTES} to {MOST_MINUTES:,}, not {minutes:g}; 1 suits a "
            "few quick methods, and 10 all of them"
        )

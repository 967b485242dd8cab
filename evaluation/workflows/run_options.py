"""The options of a comparison, checked before any work."""

import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evaluation.engine.budget.choices import Choices, check_minutes
from evaluation.store.folder import read_record
from hydro_env.files import PathLike


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `compare` that have these names, and when its time began to count."""

    episodes: int | None = None
    seed: int = 0
    sampling: str | None = None
    minutes: float | None = None
    repeat: PathLike | None = None
    fitting_seeds: int = 1
    control_variate: bool = False
    bound: bool = False
    cvar_tail: float = 0.1
    time_limit: float | None = None
    began: float = field(default_factory=lambda: time.monotonic())

    def __post_init__(self) -> None:
        if not 0 < self.cvar_tail <= 1:
            raise ValueError(f"cvar_tail must be above 0 and at most 1, not {self.cvar_tail}")
        if self.time_limit is not None and not 0 < self.time_limit < math.inf:
            raise ValueError(
                f"time_limit must be a number of seconds above 0, not {self.time_limit}"
            )
        for name in ("control_variate", "bound"):
            if not isinstance(value := getattr(self, name), bool):
                raise ValueError(f"{name} must be True or False, not {value!r}")
        if self.minutes is not None:
            check_minutes(self.minutes)

    def record_to_repeat(self) -> dict[str, Any]:
        """The run.json in the folder `repeat`, if one is given."""
        if self.repeat is None:
            return {}
        record = read_record(Path(self.repeat))
        if not (record.get("complete") and record.get("choices") and record.get("minutes")):
            raise ValueError(
                f"{self.repeat}: has no readable run.json of a finished run with a time budget; "
                "any other run is repeated by its own arguments"
            )
        check_minutes(record["minutes"])
        Choices.read(record, self.repeat)
        return record

"""What one comparison gives to its experiment, whether it was computed, read, or failed."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from evaluation.results.failures import why_unranked
from evaluation.results.notes import left_out_notes, unranked_notes
from evaluation.store.folder import RunFolder
from evaluation.store.identity import other_methods, other_packages
from evaluation.workflows.comparison import Comparison
from evaluation.workflows.run import AllFailedError


@dataclass(frozen=True)
class Outcome:
    """One comparison's tables, and what is to be said about them.

    Attributes:
        reasons: By name, why a policy has no score.
        inflows: What the policies were fitted and scored on.
        notes: As in a `Comparison`, with the cautions and the reasons among them.
        was_read: Whether the results are those that an earlier run stored.
        error: Why no policy has a score, if none has.
    """

    summary: pd.DataFrame
    episodes: pd.DataFrame
    reasons: dict[str, str]
    inflows: str = "No policy has a score."
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    was_read: bool = False
    error: AllFailedError | None = None

    @classmethod
    def computed(cls, result: Comparison) -> Self:
        reasons = result.left_out | result.unranked
        return cls(
            result.summary, result.episodes, reasons, result.inflows, result.notes, result.cautions
        )

    @classmethod
    def read(cls, folder: RunFolder, record: dict[str, Any]) -> Self:
        """The results in a finished folder, with a caution if today's might differ."""
        for key, kind in {"reasons": dict, "inflows": str, "notes": list}.items():
            if not isinstance(record.get(key), kind):
                raise ValueError(
                    f"{folder.path / 'run.json'}: is damaged (it has no {key}); remove its folder "
                    "to run it again"
                )
        dated = []
        if other := other_methods(record) or other_packages(record):
            dated.append(
                f"These are stored results of {other}, and may differ from today's. Overwrite "
                "(--overwrite) to compute them again."
            )
        return cls(
            folder.read("summary"),
            folder.read("episodes"),
            record["reasons"],
            record["inflows"],
            notes=record["notes"] + dated,
            cautions=record.get("cautions", []) + dated,
            was_read=True,
        )

    @classmethod
    def failed(cls, error: AllFailedError) -> Self:
        counts = Counter(failure.policy for failure in error.failures)
        summary = pd.DataFrame(counts.items(), columns=["policy", "failures"])
        no_episodes = summary[["policy"]][:0]
        return cls(summary, no_episodes, error.left_out | why_unranked(error.failures), error=error)

    @property
    def remarks(self) -> list[str]:
        """The notes that neither `cautions` nor `reasons` gives."""
        given = {*self.cautions, *left_out_notes(self.reasons), *unranked_notes(self.reasons)}
        return [note for note in self.notes if note not in given]

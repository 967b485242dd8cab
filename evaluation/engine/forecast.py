"""Telling the user early how long a long run will take."""

from dataclasses import dataclass

from rich.console import Console

_WORTH_TELLING_SECONDS = 60.0


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} seconds" if seconds >= 10 else f"{seconds:.2g} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


@dataclass
class Forecast:
    """It speaks once for the whole run, and again only if scoring looks twice as long."""

    console: Console
    told_seconds: float = 0.0

    def whole_run(self, seconds: float) -> None:
        self._tell("This run", seconds)

    def scoring(self, seconds: float) -> None:
        self._tell("Scoring", seconds)

    def _tell(self, what: str, seconds: float) -> None:
        if seconds > max(_WORTH_TELLING_SECONDS, 2 * self.told_seconds):
            self.told_seconds = seconds
            self.console.print(
                f"{what} will take about {duration(seconds)} more. For the best answer in a set "
                "time, give a budget: --minutes 10, or minutes=10.",
                highlight=False,
                soft_wrap=True,
            )

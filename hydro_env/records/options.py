"""What a user can say about a file, where the file itself leaves a doubt."""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PositiveInt, ValidationError

from hydro_env.arrays import Array
from hydro_env.spec import Named, Positive, Spec, explain
from hydro_env.timeline import TimeZone

MAX_BYTES = 200_000_000
MAX_ROWS = 3_000_000
MAX_CELLS = 30_000_000


class Options(Spec):
    """The keyword arguments of `read_flows`, which describes them, and one for prices.

    `exchange_rate` is what one of the file's currency is worth in the case's.
    """

    by_lead: ClassVar[bool] = False  # whether a date has values at several leads
    unit: str | None = None
    column: str | int | tuple[str | int, ...] | None = None
    area_km2: Positive | None = None
    day_first: bool | None = None
    first_year: int | None = Field(default=None, ge=1000)
    water_year: Literal["start", "end"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str | float, ...] = ()
    real: tuple[float, ...] | Literal["all"] = ()
    where: Named[str | int] = {}
    duplicates: Literal["first", "last", "mean"] | None = None
    fill: int = Field(default=0, ge=0)
    sheet: str | None = None
    encoding: str | None = None
    time_zone: TimeZone | None = None
    stamps: Literal["start", "end"] | None = None
    hold: bool | None = None
    skip_lines: tuple[PositiveInt, ...] = ()
    exchange_rate: Positive | None = None

    @property
    def columns(self) -> tuple[str | int, ...]:
        """The columns asked for."""
        return (self.column,) if isinstance(self.column, str | int) else self.column or ()

    def is_real(self, values: Array) -> Array:
        """Which values the user vouches for, though they look like codes."""
        return np.isin(values, values if self.real == "all" else self.real)

    def for_markets(self) -> Self:
        """No market's record is older than 1970, so years of two digits leave no doubt."""
        return self.but(first_year=self.first_year or 1970)

    def but(self, **changes: object) -> Self:
        return self.model_copy(update=changes)

    @classmethod
    def of(cls, **options: object) -> Self:
        for name in ("missing", "real", "skip_lines"):
            if isinstance(options.get(name), str | int | float) and options[name] != "all":
                options[name] = (options[name],)
        try:
            return cls.model_validate({k: v for k, v in options.items() if v is not None})
        except ValidationError as error:
            raise ValueError(explain(error)) from None


def option(name: str) -> str:
    """Name an option for both Python and the command line."""
    return f"{name} (--{name.replace('_', '-')})"


def no_row(line: object, reason: str) -> ValueError:
    """The refusal of a line that may or may not be data."""
    remedy = f"mend the line, or leave it out with {option('skip_lines')}"
    return ValueError(f"line {line}: {reason}; {remedy}")


def check_size(rows: int, columns: int = 1) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        limit = f"the limit of {MAX_ROWS:,} rows and {MAX_CELLS:,} cells"
        raise ValueError(f"{rows:,} rows of {columns} columns are over {limit}")

"""What a user can say about a file, where the file itself leaves a doubt."""

from typing import Literal

from pydantic import Field, ValidationError

from hydro_env.spec import Named, Positive, Spec, explain
from hydro_env.timeline import TimeZone

MAX_BYTES = 200_000_000
MAX_ROWS = 3_000_000
MAX_CELLS = 30_000_000


class Options(Spec):
    """The keyword arguments of `read_flows`, which describes them."""

    unit: str | None = None
    column: str | int | tuple[str | int, ...] | None = None
    area_km2: Positive | None = None
    day_first: bool | None = None
    first_year: int | None = Field(default=None, ge=1000)
    water_year: Literal["start", "end"] | None = None
    decimal: Literal[".", ","] | None = None
    missing: tuple[str | float, ...] = ()
    where: Named[str | int] = {}
    duplicates: Literal["first", "last", "mean"] | None = None
    fill: int = Field(default=0, ge=0)
    sheet: str | None = None
    encoding: str | None = None
    time_zone: TimeZone | None = None
    stamps: Literal["start", "end"] | None = None

    @property
    def columns(self) -> tuple[str | int, ...]:
        """The columns asked for."""
        return (self.column,) if isinstance(self.column, str | int) else self.column or ()

    @classmethod
    def of(cls, **options: object) -> "Options":
        if isinstance(options.get("missing"), str | int | float):
            options["missing"] = (options["missing"],)
        try:
            return cls.model_validate({k: v for k, v in options.items() if v is not None})
        except ValidationError as error:
            raise ValueError(explain(error)) from None


def option(name: str) -> str:
    """Name an option for both Python and the command line."""
    return f"{name} (--{name.replace('_', '-')})"


def check_size(rows: int, columns: int = 1) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"{rows:,} rows of {columns} columns are over the limit of {MAX_ROWS:,} rows "
            f"and {MAX_CELLS:,} cells"
        )

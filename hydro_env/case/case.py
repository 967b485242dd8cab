"""The case: one validated, immutable description of a river and how it is scored."""

from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from hydro_env.case import checks
from hydro_env.case.elements import Demand, Link, Outlet, Pump, Reach, Reservoir
from hydro_env.case.grid import Grid
from hydro_env.case.market import Calendar, Market
from hydro_env.files import PathLike, to_toml, write_atomically
from hydro_env.inflows.setup import KINDS, Inflows
from hydro_env.spec import Named, Spec, explain
from hydro_env.units import standard_key

FORMAT = 1


def check_format(version: Any) -> int:
    if version != FORMAT:
        raise ValueError(f"this version of hydro-env reads format {FORMAT}, not {version!r}")
    return FORMAT


class Case(Spec):
    """A river, its inflows, its economics and its calendar.

    The keyword arguments are the tables of a case file, as dictionaries: see docs/case-format.md.
    """

    format: int = FORMAT
    name: str = "unnamed"
    description: str = ""
    calendar: Calendar
    market: Market = Field(default_factory=Market)
    reservoirs: Named[Reservoir] = {}
    ponds: Named[Reservoir] = {}
    reaches: Named[Reach] = {}
    outlets: Named[Outlet] = {}
    pumps: Named[Pump] = {}
    demands: Named[Demand] = {}
    grid: Grid | None = None
    inflows: Inflows = Field(default_factory=Inflows)

    _check_format = field_validator("format")(check_format)

    @model_validator(mode="after")
    def _check_river(self) -> Self:
        checks.check_case(self)
        return self

    @property
    def discount(self) -> float:
        """The factor by which a reward counts less than one a step earlier."""
        return self.market.discount

    @property
    def lakes(self) -> dict[str, Reservoir]:
        """Reservoirs and then ponds: the order of every array of storages."""
        return {**self.reservoirs, **self.ponds}

    @property
    def links(self) -> dict[str, Link]:
        """Outlets, pumps, demands and reaches: the order of every array of flows."""
        return {**self.outlets, **self.pumps, **self.demands, **self.reaches}

    def to_dict(self) -> dict[str, Any]:
        """The case as the tables of a file, in standard units."""
        return {"format": FORMAT, **self.model_dump(mode="json", exclude_none=True)}

    def save(self, path: PathLike) -> None:
        """Write a self-contained case file."""
        write_atomically(path, to_toml(self.to_dict()))

    def replace(self, changes: Mapping[str, Any]) -> "Case":
        """A copy with dotted keys changed, as in `{"calendar.steps": 30}`. None removes a key."""
        return build_case(apply_changes(self.to_dict(), changes), self.name)

    def without_source(self) -> "Case":
        """The case as policies may know it: with its inflow model, but not its source."""
        return self.model_copy(update={"inflows": self.inflows.model_copy(update={"source": None})})


def build_case(tables: Mapping[str, Any], origin: str) -> Case:
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        raise ValueError(f"{origin}: {explain(error, skip=KINDS)}") from None


def apply_changes(tables: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Set dotted keys in place. A key replaces its twin in another unit."""
    for dotted, value in changes.items():
        *parents, key = dotted.split(".")
        table = tables
        for parent in parents:
            if isinstance(table.get(parent), Spec):
                table[parent] = table[parent].model_dump(exclude_none=True)
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise ValueError(f"cannot set {dotted}: {parent} is not a table")
        for twin in [name for name in table if standard_key(name)[0] == standard_key(key)[0]]:
            if twin != key or value is None:
                del table[twin]
        if value is not None:
            table[key] = value
    return tables

"""An experiment's file, and the comparisons that it stands for."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError

import policies
from evaluation.agents.files import load_agent
from evaluation.statistics.seeds import Sampling
from hydro_env.case import Case, case_names, load_case
from hydro_env.case.loading import read_toml
from hydro_env.files import PathLike
from hydro_env.spec import Spec, explain, unknown

MAX_RUNS = 10_000
_THE_CASE = None  # the owner of the keys that start with no policy's name


class _Shared(Spec):
    episodes: int | None = None
    changes: dict[str, Any] = {}


class _ForCase(_Shared):
    leave_out: dict[str, str] = {}


@dataclass(frozen=True)
class Heading:
    """How one comparison appears in the results.

    Attributes:
        labels: For each policy's name in the comparison, its columns in the experiment's tables.
        changes: Those made to the case and the policies, as KEY=VALUE.
        left_out: By name, the reason that the file gives for not running a policy.
    """

    case: str
    labels: dict[str, dict[str, Any]]
    changes: list[str]
    left_out: dict[str, str]


@dataclass(frozen=True)
class Cell:
    """One comparison: a case at one point of its sweep, with every variant of every policy."""

    case: Case
    episodes: int | None
    named: dict[str, policies.Policy]
    heading: Heading


class Design(_Shared):
    """docs/experiments.md describes the keys."""

    name: str = "experiment"
    cases: tuple[str, ...] = Field(min_length=1)
    policies: dict[str, dict[str, Any]] = Field(min_length=1)
    seed: int = 0
    sampling: Sampling = "plain"
    fitting_seeds: int = 1
    control_variate: bool = False
    bound: bool = False
    cvar_tail: float = 0.1
    time_limit: float | None = None
    sweep: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    by_case: dict[str, _ForCase] = {}

    def cells(self, folder: Path) -> Iterator[Cell]:
        """A comparison for each case and each point of the case's sweep. Files are in `folder`."""
        for case in self.cases:
            for point in _points(self._by_owner(self.sweep)[_THE_CASE]):
                yield self._cell(case, point, folder)

    def _cell(self, name: str, point: dict[str, Any], folder: Path) -> Cell:
        for_case = self.by_case.get(name, _ForCase())
        all_changes = _dotted(self.changes) | _dotted(for_case.changes)
        changes, sweeps = self._by_owner(all_changes), self._by_owner(self.sweep)
        source = name if name in case_names() else folder / name
        case, named, labels = load_case(source, changes[_THE_CASE] | point), {}, {}
        for policy, given in self.policies.items():
            columns = {"case": name, "policy": policy} | _shown(point)
            if policy in for_case.leave_out:
                labels[policy] = columns
                continue
            for variant in _points(sweeps[policy]):
                label = " ".join([policy, *_spelled(_as_settings(variant))])
                if label in labels and labels[label]["policy"] != policy:
                    raise ValueError(f"two policies are named {label!r}; rename one")
                settings = given | _as_settings(changes[policy] | variant)
                named[label] = _make(policy, settings, folder)
                labels[label] = columns | _shown(variant)
        episodes = self.episodes if for_case.episodes is None else for_case.episodes
        heading = Heading(name, labels, _spelled(all_changes), for_case.leave_out)
        return Cell(case, episodes, named, heading)

    def _by_owner(self, table: Mapping[str, Any]) -> dict[str | None, dict[str, Any]]:
        """Dotted keys by the policy whose name they start with. The others are the case's."""
        owned: dict[str | None, dict[str, Any]] = {o: {} for o in (_THE_CASE, *self.policies)}
        for key, value in table.items():
            first = key.partition(".")[0]
            owned[first if first in self.policies else _THE_CASE][key] = value
        return owned


def read_design(source: PathLike | Mapping[str, Any]) -> tuple[Design, Path]:
    """The design, and the folder that its paths start from."""
    if isinstance(source, Mapping):
        tables, folder, origin = dict(source), Path(), "the experiment"
    else:
        tables = {"name": Path(source).stem} | read_toml(source)
        folder, origin = Path(source).parent, str(source)
    for key in ("cases", "policies"):
        if isinstance(tables.get(key), str):  # one name, written without its brackets
            tables[key] = [tables[key]]
    if isinstance(names := tables.get("policies"), list):
        if not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"{origin}: policies: a list holds methods' names only; for settings, use a table "
                'such as [policies] with short = { method = "mpc", window = 2 }'
            )
        tables["policies"] = {name: {} for name in names}
    if isinstance(tables.get("sweep"), dict):
        tables["sweep"] = _dotted(tables["sweep"])
    try:
        design = Design.model_validate(tables)
        _check_names(design)
        _check_size(design)
    except ValidationError as error:
        raise ValueError(f"{origin}: {explain(error)}") from None
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from None
    return design, folder


def _check_names(design: Design) -> None:
    if len(set(design.cases)) < len(design.cases):
        raise ValueError("a case is named twice")
    for case, own in design.by_case.items():
        if case not in design.cases:
            raise ValueError(f"by_case: {unknown('case', case, design.cases)}")
        place = f"by_case.{case}.leave_out"
        for name in own.leave_out:
            if name not in design.policies:
                raise ValueError(f"{place}: {unknown('policy', name, design.policies)}")
        if len(own.leave_out) == len(design.policies):
            raise ValueError(f"{place}: no policy is left")


def _check_size(design: Design) -> None:
    runs = len(design.cases) * len(design.policies) * math.prod(map(len, design.sweep.values()))
    if runs > MAX_RUNS:
        raise ValueError(f"up to {runs:,} runs are over the limit of {MAX_RUNS:,}")


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML nests a dotted key that has no quotes. One in quotes keeps its value whole."""
    found: dict[str, Any] = {}
    for key, value in table.items():
        nests = isinstance(value, Mapping) and "." not in key
        found |= _dotted(value, f"{prefix}{key}.") if nests else {prefix + key: value}
    return found


def _points(sweep: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values()))


def _shown(point: dict[str, Any]) -> dict[str, Any]:
    return {k: v if isinstance(v, int | float | str) else str(v) for k, v in point.items()}


def _spelled(table: Mapping[str, Any]) -> list[str]:
    return [f"{key}={value}" for key, value in table.items()]


def _as_settings(table: Mapping[str, Any]) -> dict[str, Any]:
    """Dotted keys without the name of their policy."""
    return {key.partition(".")[2]: value for key, value in table.items()}


def _make(name: str, settings: dict[str, Any], folder: Path) -> policies.Policy:
    try:
        if "file" not in settings:
            return policies.make(settings.pop("method", name), **settings)
        if len(settings) > 1:
            raise ValueError("a policy from a file takes no settings")
        return load_agent(str(settings["file"]), folder)[1]
    except ValueError as error:
        raise ValueError(f"policies.{name}: {error}") from None

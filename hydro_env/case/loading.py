"""Case files: finding them, reading them, and pulling in the files that they name."""

import copy
import re
import tomllib
import warnings
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from hydro_env.case.case import Case, apply_changes, build_case, check_format, step_of
from hydro_env.case.dated_series import KEY, Place, look_up, read_series, timeline_of
from hydro_env.case.river import FORMAT
from hydro_env.files import PathLike, decode, read_bytes
from hydro_env.migrations import migrate_case
from hydro_env.spec import Spec, unknown
from hydro_env.uncertainty.process import SeriesModel

CaseLike = Case | PathLike | Mapping[str, Any]
MAX_CASE_BYTES = 100_000_000
BUILT_IN = Path(__file__).parents[1] / "cases"
# The tables of a built-in case never change, so its model's checks are in a file of their own.
SHIPPED_CHECKS = BUILT_IN / "models" / "failed-checks.toml"


def case_names() -> list[str]:
    """The names of the built-in cases. One that has several versions is listed with each."""
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def split_version(name: str) -> tuple[str, int | None]:
    """`folsom-v1` as ("folsom", 1), and `folsom` as ("folsom", None)."""
    found = re.fullmatch(r"(.+)-v(\d{1,9})", name)
    return (found[1], int(found[2])) if found else (name, None)


def built_in_name(name: str) -> str | None:
    """The entry of `case_names` that a name stands for, if any.

    As in Gymnasium, a name without a version is the newest. A case's first version is 0.
    """
    family, version = split_version(name)
    listed = {own: split_version(own) for own in case_names()}
    versions = {number or 0: own for own, (stem, number) in listed.items() if stem == family}
    return versions.get(max(versions, default=0) if version is None else version)


def newest_case_names() -> list[str]:
    """The built-in cases that no later version has replaced."""
    return [name for name in case_names() if name == built_in_name(split_version(name)[0])]


def load_case(case: CaseLike, changes: Mapping[str, Any] | None = None) -> Case:
    """Load a built-in case by name, a TOML file by path, or the same tables as dictionaries.

    `changes` sets dotted keys before the case is checked, as in `{"calendar.steps": 30}`.
    """
    if isinstance(case, Case):
        return case.replace(changes) if changes else case
    if isinstance(case, Mapping):
        origin, folder, tables = "case", Path(), copy.deepcopy(dict(case))
    else:
        path = _find(case)
        origin, folder = str(case), path.parent
        tables = {"name": path.stem, **read_tables(path, FORMAT)}
    tables, changes, step = migrate_case(tables), changes or {}, step_of(tables)
    try:
        _include_models(tables, folder)
        apply_changes(tables, changes)
        _include_models(tables, Path())
        _include_series(tables, tables, Path() if folder == BUILT_IN else folder, "")
    except ValueError as error:
        raise ValueError(f"{origin}: {error}") from None
    return build_case(tables, origin, step, changes)


def read_toml(path: PathLike, newest: int = 1) -> dict[str, Any]:
    """`read_tables` without the `format`, for a file that needs no migration."""
    return {key: value for key, value in read_tables(path, newest).items() if key != "format"}


def read_tables(path: PathLike, newest: int) -> dict[str, Any]:
    """Read a TOML file, whose `format` must be from 1 to the newest of its kind."""
    try:
        text, encoding = decode(read_bytes(path, MAX_CASE_BYTES))
        tables = tomllib.loads(text)
        if not encoding.startswith("utf") and not str(tables).isascii():
            guess = f"{path}: read as {encoding}; if names come out garbled, save it as UTF-8"
            warnings.warn(guess, UnicodeWarning, stacklevel=2)
        if "format" not in tables:
            raise ValueError(f"the file must begin with `format = {newest}`")
        check_format(tables["format"], newest)
    except tomllib.TOMLDecodeError as error:
        escaped = "\\" in str(error) or "hex value" in str(error)
        hint = "; write a Windows path in single quotes" if escaped else ""
        if not hint and (line := re.search(r"at line (\d+)", str(error))):
            # As a literal, which shows what an editor hides, such as a no-break space.
            hint = "; the line is " + repr(text.split("\n")[int(line[1]) - 1][:80])
        raise ValueError(f"{path}: not valid TOML: {error}{hint}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return tables


def _find(case: PathLike) -> Path:
    if isinstance(case, str) and (name := built_in_name(case)):
        return BUILT_IN / f"{name}.toml"
    path = Path(case)
    if not path.suffix and not path.is_file():
        raise ValueError(unknown("case", str(case), case_names()))
    return path


def _beside(folder: Path, name: Any) -> Path:
    return folder / str(name).replace("\\", "/")


def _include_models(tables: dict[str, Any], folder: Path) -> None:
    """Replace `model = "file.toml"` by the model that the file holds."""
    zones = found if isinstance(found := look_up(tables, ("grid", "zones")), dict) else {}
    places: list[Place] = [("inflows", key) for key in ("model", "source", "forecast")]
    places += [("market", "price_model")]
    places += [("grid", "zones", name, "load_model") for name in zones]
    for place in places:
        if isinstance(name := look_up(tables, place), str):
            look_up(tables, place[:-1])[place[-1]] = read_toml(_beside(folder, name))


def with_files(key: str, by_lake: Any) -> Any:
    """A key of a `rule` outside any case, with what its files hold."""
    tables = {"rule": {key: copy.deepcopy(by_lake)}}
    _include_series(tables, None, Path(), "")
    return tables["rule"][key]


def _include_series(part: Any, case: dict[str, Any] | None, folder: Path, place: str) -> None:
    """Replace every `{ file = ... }` by what the file holds."""
    if isinstance(part, list | tuple) and part and isinstance(part[0], dict):
        part = dict(enumerate(part))
    if not isinstance(part, dict):
        return
    for key, value in part.items():
        if not place and key == KEY:
            continue  # what `save` wrote: it names files, but holds their values
        if not isinstance(value, dict) or not isinstance(value.get("file"), str | Path):
            _include_series(value, case, folder, f"{place}{key}.")
        elif isinstance(key, str):
            timeline, market = (timeline_of(case), case.get("market")) if case else (None, None)
            by_lake = re.fullmatch(r"rule\.(\w+)\.", place)  # there the table's key has the unit
            market = dict(market) if isinstance(market, dict | Spec) else {}
            options = {name: option for name, option in value.items() if name != "file"}
            path = _beside(folder, value["file"])
            try:
                currency, own = str(market.get("currency", "")), by_lake[1] if by_lake else key
                part[key] = read_series(path, own, timeline, currency, options)
            except ValueError as error:
                raise ValueError(f"{place}{key}: {error}") from None


def failed_checks_of(model: SeriesModel) -> tuple[str, ...]:
    """Sentences on where a model is unlike its record."""
    return model.failed_checks or _shipped().get((model.kind, model.origin), ())


@cache
def _shipped() -> dict[tuple[str, str], tuple[str, ...]]:
    models = read_toml(SHIPPED_CHECKS).values()
    return {(model["kind"], model["origin"]): tuple(model["failed_checks"]) for model in models}

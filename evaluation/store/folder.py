"""A run's folder: its tables, its report, and run.json, the record of how they were made.

A folder takes only the run that it holds, and one run at a time. The lock is the operating
system's, so it ends with its process, however that dies. The CSV files are safe in a spreadsheet,
and are read back to the last digit.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow.csv

from evaluation.store.identity import (
    METHODS_VERSION,
    Settings,
    asked_for,
    difference,
    installed_versions,
)
from hydro_env.case import Case
from hydro_env.files import PathLike, to_toml, write_atomically
from hydro_env.migrations import DEFAULTS_OF_FORMAT, migrate_run

FORMAT = 2
UNFINISHED = "unfinished"
_WRITTEN = ("run.json", "report.html", "case.toml", "summary.csv", "episodes.csv", "table.csv")
_START_OF_FORMULA = re.compile(r"^(?=[=+\-@\t\r])")


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    return _START_OF_FORMULA.sub("'", value) if isinstance(value, str) else value


def as_csv(table: pd.DataFrame) -> str:
    changes = {}
    for column, texts in table.select_dtypes(exclude=["number", "bool", "datetime"]).items():
        if formulas := {text: _inert(text) for text in texts.unique() if _inert(text) is not text}:
            changes[column] = formulas
    safe = table.replace(changes).rename(columns=_inert)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def _read_csv(path: Path, policies: Iterable[str]) -> pd.DataFrame:
    """A table that `as_csv` wrote, with these policies' names as they were given."""
    try:
        # pandas 2 rounds the last digit of a float, and Arrow does not.
        options = pyarrow.csv.ConvertOptions(column_types={"policy": pyarrow.string()})
        quoted = pyarrow.csv.ParseOptions(newlines_in_values=True)
        rows = pyarrow.csv.read_csv(path, None, quoted, options).to_pandas()
        rows = rows.astype({column: float for column in rows if rows[column].isna().all()})
        given = {_inert(name): name for name in policies}
        return rows.assign(policy=[given[name] for name in rows["policy"]])
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(
            f"{path}: is damaged ({error}); remove its folder to run it again"
        ) from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold a folder. One that is made for this, and stays empty, is removed again."""
    from filelock import FileLock, Timeout  # slow to import, and only runs with a folder need it

    made = [path for path in (folder, *folder.parents) if not path.exists()]
    file = folder / ".lock"
    lock = FileLock(file, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"{folder}: is in use by another run; wait for it to end, or choose another folder"
        ) from None
    except OSError as error:
        raise ValueError(f"{folder}: cannot be locked for writing: {error.strerror}") from None
    try:
        yield
    finally:
        # filelock drops a lock on a file that was removed meanwhile, so two runs never hold it.
        with suppress(OSError):  # Windows removes it on release instead
            file.unlink()
        lock.release()
        with suppress(OSError):  # raised at the first that is not empty
            for path in made:
                path.rmdir()


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{folder}: cannot be written: {nearest} is not a writable folder")


def read_record(folder: Path, settings: Settings | None = None) -> dict[str, Any]:
    """A folder's run.json, as a run with these settings sees it; or nothing, if none is sound."""
    try:
        record = json.loads((folder / "run.json").read_bytes())
    except (OSError, ValueError):
        return {}
    is_sound = (
        isinstance(record, dict)
        and isinstance(record.get("methods_version", 1), int)
        and isinstance(record.get("versions") or {}, dict)
        and isinstance(fingerprints := record.get("fingerprints", {}), dict)
        and all(isinstance(parts, dict) for parts in fingerprints.values())
    )
    return migrate_run(record, asked_for(settings or {})) if is_sound else {}


def begun_record(folder: Path) -> dict[str, Any]:
    """That of the latest run that began in a folder."""
    return read_record(folder / UNFINISHED) or read_record(folder)


class RunFolder:
    """A folder that may take this run: one without results, or with those of the same run.

    Making one only checks that, and changes nothing on disk. Do the work inside `held`.

    Args:
        overwrite: Take it whatever it holds.
        resumes: Whether the run goes on from what an interrupted one left.
    """

    def __init__(
        self, path: PathLike, settings: Settings, overwrite: bool = False, resumes: bool = False
    ) -> None:
        self.path, self.settings, self.overwrite = Path(path), settings, overwrite
        self._resumes, self._is_held = resumes, False
        check_writable(self.path)
        self._check()
        earlier = {} if overwrite else begun_record(self.path)
        self._kept = {key: earlier[key] for key in earlier.keys() & {DEFAULTS_OF_FORMAT}}

    @property
    def header(self) -> dict[str, Any]:
        """How each of its records begins."""
        return {"format": FORMAT, **self._kept, **self.settings}

    @contextmanager
    def held(self) -> Iterator[Self]:
        """Keep other runs out of the folder."""
        if self._is_held:
            yield self
            return
        with _locked(self.path):
            self._is_held = True
            try:
                self._check()  # another run may have ended here in the meantime
                yield self
            finally:
                self._is_held = False

    def _check(self) -> None:
        """Refuse the work of another run, unfinished or finished."""
        if self.overwrite or self.unfinished_record():
            return
        unfinished = self.path / UNFINISHED
        if any(file.name != "run.json" for file in unfinished.glob("*")):
            how = difference(read_record(unfinished, self.settings), self.settings)
            self.refuse(f"another run, unfinished and {how}" if how else "another run, unfinished")
        if found := next((name for name in _WRITTEN if (self.path / name).exists()), None):
            if how := difference(read_record(self.path, self.settings), self.settings):
                self.refuse(f"the {found} of another run, {how}")
            for name, described in self.settings.get("policies", {}).items():
                if not self._can_recognise(described):
                    self.refuse(
                        f"the {found} of another run, whose {name} may have been other code"
                    )

    def _can_recognise(self, policy: dict[str, Any]) -> bool:
        """A user's object has only a name. A run that resumes replays a registered method."""
        is_replayed = self._resumes and "method" in policy
        return "code" not in policy or "file_sha256" in policy or is_replayed

    def refuse(self, content: str) -> None:
        """Raise that the folder holds this; or, if a run is at work there, that it is in use."""
        with nullcontext() if self._is_held else _locked(self.path):
            raise ValueError(
                f"{self.path}: holds {content}; choose another folder, or overwrite (--overwrite)"
            )

    def unfinished_record(self) -> dict[str, Any]:
        """The record of this same run, if it was interrupted here and may go on."""
        record = read_record(self.path / UNFINISHED, self.settings)
        may_go_on = self._resumes and not difference(record, self.settings)
        return record if may_go_on else {}

    def finished_record(self) -> dict[str, Any]:
        """The record of this same run, if it ended here and its results are not to be replaced."""
        record = read_record(self.path, self.settings)
        if self.overwrite or self.unfinished_record() or difference(record, self.settings):
            return {}
        return record if record.get("complete") else {}

    def read(self, table: str) -> pd.DataFrame:
        return _read_csv(self.path / f"{table}.csv", self.settings["policies"])

    def write(
        self,
        tables: dict[str, pd.DataFrame],
        report: str,
        facts: dict[str, Any],
        case: Case | None = None,
    ) -> None:
        """`run.json` says that the folder is complete only once every other file is in place."""
        made_by = {"methods_version": METHODS_VERSION, "versions": installed_versions()}
        record = self.header | made_by | facts
        files = {f"{name}.csv": as_csv(table) for name, table in tables.items()}
        files["report.html"] = report
        if case:
            files["case.toml"] = to_toml(case.to_dict())
        with self.held():
            write_atomically(self.path / "run.json", json.dumps(record | {"complete": False}))
            for name, content in files.items():
                write_atomically(self.path / name, content)
            whole = json.dumps(record | {"complete": True}, indent=2)
            write_atomically(self.path / "run.json", whole)


def holding(folder: RunFolder | None) -> AbstractContextManager[Any]:
    """Hold a run's folder, if it has one."""
    return folder.held() if folder else nullcontext()

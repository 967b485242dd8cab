"""A run's folder: its tables, its report, and the record of how it was made."""

import hashlib
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from hydro_env.case import Case
from hydro_env.files import PathLike, to_toml, write_atomically

FORMAT = 1
_PACKAGES = ("hydro-env", "gymnasium", "numpy", "numba", "scipy", "pandas", "highspy")
_WRITTEN = ("run.json", "report.html", "case.toml", "summary.csv", "episodes.csv", "table.csv")


def case_digest(case: Case) -> str:
    return hashlib.sha256(json.dumps(case.to_dict()).encode()).hexdigest()


def check_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{folder}: cannot be written: {nearest} is not a writable folder")


class RunFolder:
    """A folder that may take this run: one without results, or with those of the same settings."""

    def __init__(self, path: PathLike, settings: dict[str, Any], overwrite: bool = False) -> None:
        self.path, self.settings = Path(path), json.loads(json.dumps(settings))
        check_writable(self.path)
        taken = [name for name in _WRITTEN if (self.path / name).exists()]
        if taken and not overwrite and not self._holds_this_run():
            raise ValueError(
                f"{path}: holds the {taken[0]} of another run; choose another folder, or "
                "overwrite (--overwrite)"
            )

    def _holds_this_run(self) -> bool:
        """Users' own code may have changed behind its name, so it never counts as the same."""
        if any("code" in policy for policy in self.settings.get("policies", {}).values()):
            return False
        try:
            record = json.loads((self.path / "run.json").read_bytes())
            return all(record[key] == value for key, value in self.settings.items())
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def write(
        self,
        tables: dict[str, pd.DataFrame],
        report: str,
        facts: dict[str, Any],
        case: Case | None = None,
    ) -> None:
        """`run.json` says that the folder is complete only once every other file is in place."""
        versions = {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES}
        record = {"format": FORMAT, **self.settings, **facts, "versions": versions}
        files = {
            f"{name}.csv": t.to_csv(index=False, lineterminator="\n") for name, t in tables.items()
        }
        files |= {"report.html": report} | ({"case.toml": to_toml(case.to_dict())} if case else {})
        write_atomically(self.path / "run.json", json.dumps(record | {"complete": False}, indent=2))
        for name, content in files.items():
            write_atomically(self.path / name, content)
        write_atomically(self.path / "run.json", json.dumps(record | {"complete": True}, indent=2))

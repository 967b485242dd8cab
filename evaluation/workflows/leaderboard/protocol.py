"""What the leaderboard runs, as leaderboard.toml states it, and the commit of its code."""

import subprocess
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import Field

from evaluation.statistics.seeds import Sampling
from evaluation.workflows.run_options import Options
from hydro_env.case.loading import read_toml
from hydro_env.spec import Spec

_CODE = ("hydro_env", "policies", "evaluation", ":!evaluation/workflows/leaderboard/scores")


class Protocol(Spec):
    """The arguments of `compare` with which one case is scored."""

    episodes: int = Field(ge=2)
    seed: int
    sampling: Sampling
    fitting_seeds: int = Field(ge=1)
    bound: bool

    def options(self, **changes: Any) -> Options:
        return Options(**self.model_dump() | changes)

    def __str__(self) -> str:
        return (
            f"{self.episodes} {self.sampling} episodes of seed {self.seed}, with "
            f"{self.fitting_seeds} fitting seed{'s' * (self.fitting_seeds > 1)} where fitting is "
            f"random, and {'with' if self.bound else 'without'} the certificate"
        )


def _tables() -> dict[str, Any]:
    return read_toml(str(files("evaluation.workflows.experiment") / "leaderboard.toml"))


def protocol_of(case: str) -> Protocol:
    table = _tables()["protocol"]
    return Protocol.model_validate(table | {"episodes": table["episodes"][case]})


def leaderboard_design(
    cases: list[str] | None = None,
    policies: list[str] | None = None,
    episodes: int | None = None,
    changes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """The built-in experiment, narrowed to what was asked for."""
    tables, changes = _tables(), changes or {}
    del tables["protocol"]
    tables |= {"name": "Leaderboard", "changes": changes}
    tables |= {"cases": cases or tables["cases"], "policies": policies or tables["policies"]}
    by_case = {case: own for case, own in tables["by_case"].items() if case in tables["cases"]}
    for for_case in by_case.values():
        if policies:  # one that is asked for by name runs, however slow it is
            for_case["leave_out"] = {}
        for_case["changes"] = {
            key: value
            for key, value in for_case.get("changes", {}).items()
            if key.partition(".")[0] in tables["policies"] and key not in changes
        }
    if episodes is not None:
        for table in (tables, *by_case.values()):
            table["episodes"] = episodes
    return tables | {"by_case": by_case}


def code_commit(root: Path = Path(__file__).parents[3]) -> str:
    """The last commit that changed the code in `root`, which must have no changes since."""

    def git(*words: str) -> str:
        try:
            command = ["git", "-C", str(root), *words, "--", *_CODE]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout
        except (OSError, subprocess.CalledProcessError):
            return ""

    if not (commit := git("log", "-1", "--format=%H").strip()):
        raise ValueError(
            "stored results must name their commit, so --store needs git and a checkout of "
            "hydro-env; an installed copy can use `hydro-env place`"
        )
    if changed := git("status", "--porcelain", "--untracked-files=normal").splitlines():
        raise ValueError(
            f"stored results must name their commit, and {changed[0][3:]} differs from it; "
            "commit your changes first"
        )
    return commit

"""The leaderboard's stored results, and running its protocol for the methods that they lack.

leaderboard.toml says what is run. Each case has a `Board` in the folder `scores`: its episodes with
their weights, and each method's score in each.
"""

import subprocess
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from filelock import FileLock
from pydantic import Field, ValidationError, model_validator

import policies
from evaluation.agents.contenders import as_policy
from evaluation.engine.rollout import roll_out
from evaluation.engine.run import Options, plan_run
from evaluation.engine.sampling import Design, DrawnDesign, Sampling
from evaluation.engine.workers import Pool
from evaluation.results.certificate import GAPS
from evaluation.results.scores import episode_count, fit_count
from evaluation.results.tables import default_margin
from evaluation.store.identity import METHODS_VERSION, case_digest, digest_of, installed_versions
from evaluation.workflows.compare import Comparison, run_comparison
from evaluation.workflows.experiment import FORMAT as EXPERIMENT_FORMAT
from evaluation.workflows.experiment import read_design
from hydro_env.arrays import Array
from hydro_env.case import Case, built_in_name, newest_case_names
from hydro_env.case.loading import read_toml
from hydro_env.files import PathLike, to_toml, write_atomically
from hydro_env.migrations import former_case_name, migrate_case_name
from hydro_env.simulator.launcher import Launcher
from hydro_env.spec import NonNegative, Positive, Spec, explain, unknown
from policies.core.registry import built_in_names, changed_settings

FORMAT = 1
SHIPPED = Path(__file__).parent / "scores"
_FIGURES = (*GAPS, "reliability", "fit_seconds", "decision_ms")
_DIGITS, _CHECKED_EPISODES = 7, 4
_CODE = ("hydro_env", "policies", "evaluation", ":!evaluation/workflows/scores")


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
            f"{self.fitting_seeds} fitting seed{'s' * (self.fitting_seeds > 1)} or more where "
            f"fitting is random, and {'with' if self.bound else 'without'} the certificate"
        )


def _tables() -> dict[str, Any]:
    return read_toml(Path(__file__).with_suffix(".toml"), EXPERIMENT_FORMAT)


def protocol_of(case: str) -> Protocol:
    table = _tables()["protocol"]
    del table["cheap_fitting_seeds"]  # more fits do not outdate those that are stored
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
    cases = [built_in_name(case) or case for case in cases or ()]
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


class Episodes(Spec):
    """The columns of a comparison's `episodes` that say how they were drawn."""

    seed: list[int] = Field(min_length=_CHECKED_EPISODES)
    weight: list[Positive]
    stratum: list[int] | None = None
    stratum_size: list[Positive] | None = None

    @classmethod
    def of(cls, rows: pd.DataFrame) -> Self:
        first = rows[: episode_count(rows)].filter(cls.model_fields)
        first = first.assign(weight=first["weight"] * fit_count(rows))
        return cls.model_validate(first.to_dict("list"))

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.model_dump(exclude_none=True))

    def design(self) -> Design:
        """These episodes, whichever ones today's code would choose."""
        return DrawnDesign([len(self.seed)], iter([self.table()]))


class Entry(Spec):
    """One method's results.

    Attributes:
        scores: For each fit, the score in each episode. No control variate is taken off it, so
            that it can be paired with that of an agent which has no certificate.
        figures: Those columns of `summary` that the scores alone do not give.
        settings: Those that are not the method's defaults.
        margin: The default one, if this method were the best. Not every entry has it.
    """

    commit: str
    methods_version: int
    versions: dict[str, str]
    settings: dict[str, Any]
    knows_future: bool
    figures: dict[str, float]
    margin: NonNegative | None = None
    scores: list[list[float]] = Field(min_length=1)

    @classmethod
    def of(cls, result: Comparison, name: str, commit: str, settings: dict[str, Any]) -> Self:
        rows = result.episodes[result.episodes["policy"] == name]
        figures = result.summary.set_index("policy").loc[name].filter(_FIGURES).dropna()
        return cls(
            commit=commit,
            methods_version=METHODS_VERSION,
            versions=installed_versions(),
            settings=settings,
            knows_future=name in result.yardsticks,
            figures=dict(zip(figures.index, _short(figures), strict=True)),
            margin=_short([default_margin(rows)])[0],
            scores=[_short(own) for own in rows["score"].to_numpy().reshape(fit_count(rows), -1)],
        )


class Board(Spec):
    """The tables of a stored file.

    Attributes:
        check_scores: What the typical action scores in the first episodes. A simulator that gives
            other scores there cannot be compared with the stored ones.
        left_out: By method, why it was not run.
    """

    case: str
    case_sha256: str
    check_scores: list[float] = Field(min_length=_CHECKED_EPISODES, max_length=_CHECKED_EPISODES)
    protocol: Protocol
    episodes: Episodes
    left_out: dict[str, str] = {}
    methods: dict[str, Entry] = {}

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        count, drawn = self.protocol.episodes, self.episodes.model_dump(exclude_none=True)
        lists: dict[str, Any] = {f"episodes.{key}": [own] for key, own in drawn.items()}
        lists |= {f"methods.{name}.scores": own.scores for name, own in self.methods.items()}
        for key, rows in lists.items():
            if 1 < len(rows) < self.protocol.fitting_seeds or {*map(len, rows)} != {count}:
                raise ValueError(f"{key} does not match the protocol: {self.protocol}")
        if not np.isclose(sum(drawn["weight"]), 1):
            raise ValueError("episodes.weight must add up to 1")
        if self.protocol.sampling == "stratified" and len(drawn) < len(Episodes.model_fields):
            raise ValueError("episodes needs stratum and stratum_size, as they are stratified")
        return self

    @classmethod
    def begun(cls, result: Comparison, protocol: Protocol) -> Self:
        """With the episodes of this comparison, and no method yet."""
        best = result.episodes[result.episodes["policy"] == result.summary["policy"][0]]
        episodes = Episodes.of(best)
        return cls(
            case=result.case.name,
            case_sha256=case_digest(result.case),
            check_scores=_short(_typical_scores(result.case, episodes)),
            protocol=protocol,
            episodes=episodes,
        )

    def with_entries(self, entries: dict[str, Entry], left_out: dict[str, str]) -> Self:
        methods = self.methods | entries
        reasons = {n: why for n, why in (self.left_out | left_out).items() if n not in methods}
        return self.model_validate(self.model_dump() | {"methods": methods, "left_out": reasons})

    def why_outdated(self, case: Case) -> str | None:
        """Why new scores on these seeds could not be set beside the stored ones."""
        if case_digest(case) != self.case_sha256:
            return f"the case {self.case} has changed since they were stored"
        if not np.allclose(_typical_scores(case, self.episodes), self.check_scores, rtol=1e-5):
            return "the same actions now give other scores on the same seeds"
        return None

    def rows(self, name: str) -> pd.DataFrame:
        """A method's rows, as in a comparison's `episodes`."""
        fits = self.methods[name].scores
        drawn = self.episodes.table()
        drawn["weight"] /= len(fits)
        return pd.concat([drawn.assign(score=own, fitting_seed=i) for i, own in enumerate(fits)])

    def save(self, folder: PathLike) -> None:
        tables = {"format": FORMAT} | self.model_dump(exclude_none=True)
        write_atomically(board_file(self.case, folder), to_toml(tables))


def board_file(case: str, folder: PathLike) -> Path:
    return Path(folder) / f"{case}.toml"


def read_board(case: str, folder: PathLike) -> Board | None:
    """None, if the case has no stored results."""
    files = [board_file(name, folder) for name in (case, former_case_name(case))]
    if not (path := next(filter(Path.exists, files), None)):
        return None
    try:
        board = Board.model_validate(read_toml(path))
    except ValidationError as error:
        raise ValueError(f"{path}: {explain(error)}") from None
    if migrate_case_name(board.case) != case:
        raise ValueError(f"{path}: holds the results of {board.case}, not of {case}")
    return board.model_copy(update={"case": case})


def _typical_scores(case: Case, episodes: Episodes) -> Array:
    launcher = Launcher(case)
    typical = as_policy("typical", lambda _: np.zeros(len(launcher.codec.controls))).fit(case)
    seeds = tuple(episodes.seed[:_CHECKED_EPISODES])
    return np.asarray(roll_out(launcher, "typical", typical, seeds).checked().rows["score"])


def _short(values: Any) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in values]


def code_commit(root: Path = Path(__file__).parents[2]) -> str:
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


class Storing:
    """One case. Making it refuses bad input, before any work or writing.

    Attributes:
        due: The methods to run: those asked for that are not stored, or all of them to overwrite.
    """

    def __init__(
        self, case: str, methods: list[str] | None, folder: Path, commit: str, overwrite: bool
    ) -> None:
        if (case := built_in_name(case) or case) not in newest_case_names():
            raise ValueError(unknown("case of the leaderboard", case, newest_case_names()))
        for name in set(methods or ()) - set(built_in_names()):
            raise ValueError(unknown("built-in method", name, built_in_names()))
        design, start = read_design(leaderboard_design([case], methods))
        (self._cell,) = design.cells(start)
        self.case, self._protocol = case, protocol_of(case)
        self._folder, self._commit, self._overwrite = folder, commit, overwrite
        self._board = self._usable_board()
        settled = set()
        if self._board and not overwrite:
            stored = self._board.methods.items()
            settled = {name for name, own in stored if own.methods_version == METHODS_VERSION}
            settled |= set(() if methods else self._board.left_out)
        self.due = [name for name in self._cell.named if name not in settled]

    def _usable_board(self) -> Board | None:
        """The stored results, unless there are none or they are to be replaced as a whole."""
        if (board := read_board(self.case, self._folder)) is None:
            return None
        why = board.why_outdated(self._cell.case)
        if board.protocol != self._protocol:
            why = f"their protocol was {board.protocol}"
        if why and not self._overwrite:
            raise ValueError(
                f"{board_file(self.case, self._folder)}: these results are out of date: {why}; "
                "--overwrite replaces them all"
            )
        return None if why else board

    def play(self, out: Path, pool: Pool, progress: bool) -> Comparison:
        """Run the due methods as one comparison, which resumes, and store those that finish."""
        # With `random`, a comparison has a result even if no due method suits the case.
        named = {"random": policies.Random()} | {name: self._cell.named[name] for name in self.due}
        # Other code, or another choice of methods, never resumes this work.
        work = out / self.case / f"{self._commit[:7]}-{digest_of(list(named))[:6]}"
        settings = {name: changed_settings(policy) for name, policy in named.items()}
        cheap = _tables()["protocol"]["cheap_fitting_seeds"].get(self.case)
        options = self._protocol.options(cheap_fitting_seeds=cheap)
        run = plan_run(self._cell.case, named, options, work, self._overwrite)
        run = replace(run, design=self._board.episodes.design() if self._board else None)
        result = run_comparison(run, pool, progress)
        finished = [name for name in result.ranked.summary["policy"] if name in self.due]
        entries = {name: Entry.of(result, name, self._commit, settings[name]) for name in finished}
        begun = Board.begun(result, self._protocol)
        self._folder.mkdir(parents=True, exist_ok=True)
        # Another process may have stored other methods of this case meanwhile.
        with FileLock(self._folder / f".{self.case}.lock"):
            board = self._usable_board() or begun
            if board.episodes.seed != begun.episodes.seed:
                raise ValueError(f"another run has stored other episodes of {self.case}; run again")
            left_out = self._cell.heading.left_out | result.left_out
            board.with_entries(entries, left_out).save(self._folder)
        return result

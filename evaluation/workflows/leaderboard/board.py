"""One case's stored results: its episodes with their weights, and each method's score in each."""

from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError, model_validator

from evaluation.agents.contenders import as_policy
from evaluation.engine.rollout import roll_out
from evaluation.results.certificate import GAPS
from evaluation.statistics.designs import Design
from evaluation.statistics.estimates import episode_count, fit_count
from evaluation.statistics.seeds import Seeds
from evaluation.store.identity import METHODS_VERSION, case_digest, installed_versions
from evaluation.workflows.comparison import Comparison
from evaluation.workflows.leaderboard.protocol import Protocol
from evaluation.workflows.run import Run
from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.case.loading import read_toml
from hydro_env.files import PathLike, to_toml, write_atomically
from hydro_env.simulator.launcher import Launcher
from hydro_env.spec import Positive, Spec, explain

FORMAT = 1
SHIPPED = Path(__file__).parent / "scores"
_FIGURES = (*GAPS, "reliability", "fit_seconds", "decision_ms")
_DIGITS, _CHECKED_EPISODES = 7, 4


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

    def columns(self) -> dict[str, Array]:
        return {key: np.array(own) for key, own in self.model_dump(exclude_none=True).items()}


class Entry(Spec):
    """One method's results.

    Attributes:
        scores: For each fit, the score in each episode. No `luck` is taken off it, so that it can
            be paired with that of an agent which has no certificate.
        figures: Those columns of `summary` that the scores alone do not give.
        settings: Those that are not the method's defaults.
    """

    commit: str
    methods_version: int
    versions: dict[str, str]
    settings: dict[str, Any]
    knows_future: bool
    figures: dict[str, float]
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
        count, drawn = self.protocol.episodes, self.episodes.columns()
        lists: dict[str, Any] = {f"episodes.{key}": [own] for key, own in drawn.items()}
        lists |= {f"methods.{name}.scores": own.scores for name, own in self.methods.items()}
        for key, rows in lists.items():
            if len(rows) not in (1, self.protocol.fitting_seeds) or {*map(len, rows)} != {count}:
                raise ValueError(f"{key} does not match the protocol: {self.protocol}")
        if not np.isclose(drawn["weight"].sum(), 1):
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
        drawn = pd.DataFrame(self.episodes.columns())
        drawn["weight"] /= len(fits)
        return pd.concat([drawn.assign(score=own, fitting_seed=i) for i, own in enumerate(fits)])

    def save(self, folder: PathLike) -> None:
        tables = {"format": FORMAT} | self.model_dump(exclude_none=True)
        write_atomically(board_file(self.case, folder), to_toml(tables))


def board_file(case: str, folder: PathLike) -> Path:
    return Path(folder) / f"{case}.toml"


def read_board(case: str, folder: PathLike) -> Board | None:
    """None, if the case has no stored results."""
    if not (path := board_file(case, folder)).exists():
        return None
    try:
        board = Board.model_validate(read_toml(path))
    except ValidationError as error:
        raise ValueError(f"{path}: {explain(error)}") from None
    if board.case != case:
        raise ValueError(f"{path}: holds the results of {board.case}, not of {case}")
    return board


class RunOnBoard(Run):
    """A comparison on a board's episodes, whichever ones today's code would choose."""

    def __init__(self, board: Board, *arguments: Any) -> None:
        self._episodes = board.episodes
        super().__init__(*arguments)

    @cached_property
    def _design(self) -> Design:
        return _StoredDesign(self._episodes)


class _StoredDesign(Design):
    def __init__(self, episodes: Episodes) -> None:
        super().__init__(min(episodes.seed), [len(episodes.seed)])
        self._episodes = episodes

    def seeds(self, count: int) -> Seeds:
        return tuple(self._episodes.seed[:count])

    def _columns(self, count: int) -> dict[str, Array]:
        return {key: own[:count] for key, own in self._episodes.columns().items() if key != "seed"}


def _typical_scores(case: Case, episodes: Episodes) -> Array:
    launcher = Launcher(case)
    typical = as_policy("typical", lambda _: np.zeros(len(launcher.codec.controls))).fit(case)
    seeds = tuple(episodes.seed[:_CHECKED_EPISODES])
    return np.asarray(roll_out(launcher, "typical", typical, seeds, 0).checked().rows["score"])


def _short(values: Any) -> list[float]:
    return [float(f"{value:.{_DIGITS}g}") for value in values]

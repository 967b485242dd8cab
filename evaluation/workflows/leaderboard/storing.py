"""Running the leaderboard's protocol for the methods that a case's stored results still lack."""

from pathlib import Path
from typing import Any

from filelock import FileLock

import policies
from evaluation.engine.workers import Pool
from evaluation.store.identity import METHODS_VERSION, digest_of
from evaluation.workflows.comparison import Comparison
from evaluation.workflows.experiment.design import read_design
from evaluation.workflows.leaderboard.board import (
    Board,
    Entry,
    RunOnBoard,
    board_file,
    read_board,
)
from evaluation.workflows.leaderboard.protocol import leaderboard_design, protocol_of
from evaluation.workflows.run import Run
from hydro_env.case import case_names
from hydro_env.spec import unknown
from policies.core.registry import built_in_names
from policies.core.settings import settings_of


class Storing:
    """One case. Making it refuses bad input, before any work or writing.

    Attributes:
        due: The methods to run: those asked for that are not stored, or all of them to overwrite.
    """

    def __init__(
        self, case: str, methods: list[str] | None, folder: Path, commit: str, overwrite: bool
    ) -> None:
        if case not in case_names():
            raise ValueError(unknown("built-in case", case, case_names()))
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

    def _changed(self, method: str) -> dict[str, Any]:
        defaults, given = settings_of(policies.make(method)), settings_of(self._cell.named[method])
        return {key: value for key, value in given.items() if value != defaults.get(key)}

    def play(self, out: Path, pool: Pool, progress: bool) -> Comparison:
        """Run the due methods as one comparison, which resumes, and store those that finish."""
        # With `random`, a comparison has a result even if no due method suits the case.
        named = {"random": policies.Random()} | {name: self._cell.named[name] for name in self.due}
        # Other code, or another choice of methods, never resumes this work.
        work = out / self.case / f"{self._commit[:7]}-{digest_of(list(named))[:6]}"
        arguments = self._cell.case, named, self._protocol.options(), work, self._overwrite
        run = RunOnBoard(self._board, *arguments) if self._board else Run(*arguments)
        result = run.play(pool, progress, skip_unsuitable=True)
        finished = [name for name in result.ranked.summary["policy"] if name in self.due]
        entries = {
            name: Entry.of(result, name, self._commit, self._changed(name)) for name in finished
        }
        begun = Board.begun(result, self._protocol)
        self._folder.mkdir(parents=True, exist_ok=True)
        # Another process may have stored other methods of this case meanwhile.
        with FileLock(self._folder / f".{self.case}.lock"):
            board = self._usable_board() or begun
            if board.episodes.seed != begun.episodes.seed:
                raise ValueError(f"another run has stored other episodes of {self.case}; run again")
            board.with_entries(entries, self._cell.heading.left_out | result.left_out).save(
                self._folder
            )
        return result

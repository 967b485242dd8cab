"""`place`: your own policies on the leaderboard's episodes, among its stored results."""

from pathlib import Path
from typing import Any

from evaluation.agents.contenders import Contenders, as_policies
from evaluation.engine.rollout import PolicyError
from evaluation.engine.workers import Pool, pool_of
from evaluation.store.folder import as_csv
from evaluation.workflows.leaderboard.board import SHIPPED, Board, Entry, RunOnBoard, read_board
from evaluation.workflows.leaderboard.standings import Standings
from hydro_env.case import case_names, load_case
from hydro_env.files import PathLike, write_atomically
from hydro_env.spec import unknown
from policies import Policy


def place(
    case: str,
    policies: Contenders,
    *,
    bound: bool = False,
    scores: PathLike | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Standings:
    """Score policies on the leaderboard's episodes, and rank them among its stored results.

    No stored method is run again. The options that are not described here are `compare`'s.

    Args:
        case: The name of a built-in case.
        policies: As for `compare`. Those not yet fitted are fitted with the protocol's seeds.
        bound: Also work out the certificate for these policies, which takes some minutes.
        scores: A folder of stored results, in place of those that come with hydro-env.
        out: A folder for these policies' own comparison, and for standings.csv and standings.html.
    """
    placing = Placing(case, as_policies(policies), bound, scores, out, overwrite)
    return placing.play(pool_of(workers, client), progress)


class Placing:
    """Making it refuses bad input, before any work or writing."""

    def __init__(
        self,
        case: str,
        named: dict[str, Policy],
        bound: bool,
        scores: PathLike | None,
        out: PathLike | None,
        overwrite: bool,
    ) -> None:
        self._board = _board_of(case, SHIPPED if scores is None else Path(scores))
        options = self._board.protocol.options(bound=bound)
        self._run = RunOnBoard(self._board, case, named, options, out, overwrite)

    def play(self, pool: Pool, progress: bool) -> Standings:
        with self._run.holding_folder():
            result = self._run.play(pool, progress, skip_unsuitable=False)
            for name, why in result.unranked.items():
                raise PolicyError(f"{name} {why}")
            yours = {
                f"{n} (yours)": Entry.of(result, n, commit="", settings={}) for n in self._run.named
            }
            standings = Standings.of(self._board.with_entries(yours, {}), list(yours))
            standings.notes += result.notes
            if self._run.folder:
                _write(standings, self._run.folder.path)
        return standings


def _board_of(case: str, folder: Path) -> Board:
    if case not in case_names():
        raise ValueError(
            f"the leaderboard has only built-in cases: {unknown('case', case, case_names())}"
        )
    if not folder.is_dir():
        raise ValueError(f"{folder}: is not a folder of stored results")
    board = read_board(case, folder)
    if board is None or not board.methods:
        stored = [name for name in case_names() if name != case and read_board(name, folder)]
        others = f"only for {', '.join(stored)}" if stored else "nor for any other case"
        raise ValueError(
            f"no results are stored for {case}, {others}. `hydro-env compare {case}` runs the "
            "built-in methods beside yours, and `hydro-env leaderboard --store` stores theirs"
        )
    if why := board.why_outdated(load_case(case)):
        raise ValueError(
            f"the stored results of {case} are out of date: {why}. Use the version of hydro-env "
            "that stored them, or `hydro-env compare`"
        )
    return board


def _write(standings: Standings, folder: Path) -> None:
    from evaluation.report.standings import standings_page  # loads matplotlib

    page = standings_page(standings.case, standings.verdict, standings.summary, standings.notes)
    write_atomically(folder / "standings.csv", as_csv(standings.summary))
    write_atomically(folder / "standings.html", page.html())

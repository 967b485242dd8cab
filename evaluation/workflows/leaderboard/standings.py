"""The ranking of a board's methods, worked out from their stored scores."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from evaluation.results.intervals import score_interval
from evaluation.results.leaders import leading_group, standing
from evaluation.store.identity import METHODS_VERSION
from evaluation.workflows.leaderboard.board import Board, read_board
from evaluation.workflows.leaderboard.protocol import leaderboard_design
from hydro_env.case import load_case
from hydro_env.files import PathLike

_SHORT_COMMIT = 7
_IN_WORDS = {
    "level": "These episodes cannot tell the two apart",
    "behind": "It is in the leading group only because that allows for many comparisons at once",
    "ruled out": "It is not in the leading group",
}


@dataclass(repr=False)
class Standings:
    """One case's leaderboard.

    Attributes:
        summary: A row for each policy, best first. `behind`, with `behind_low` and `behind_high`,
            is the leader's score less this one, paired. `rank` is empty for the oracle. The other
            columns are as in a comparison. The table is empty if nothing is stored.
        notes: The protocol, and then what else a reader should know.
        yours: The names of the policies that were placed, and not stored.
    """

    case: str
    summary: pd.DataFrame
    notes: list[str]
    yours: list[str] = field(default_factory=list)

    @classmethod
    def stored(cls, case: str, folder: PathLike) -> Self:
        board = read_board(case, folder)
        if board and board.methods:
            return cls.of(board)
        return cls(case, pd.DataFrame(), ["No results are stored for this case."])

    @classmethod
    def of(cls, board: Board, yours: Sequence[str] = ()) -> Self:
        groups = {name: board.rows(name) for name in board.methods}
        means = {name: score_interval(rows) for name, rows in groups.items()}
        names = sorted(groups, key=lambda name: -means[name]["mean"])
        contenders = [name for name in names if not board.methods[name].knows_future]
        leader, best = (contenders or names)[0], leading_group(groups, contenders)
        rows: list[dict[str, Any]] = []
        for name in names:
            entry = board.methods[name]
            behind = score_interval(groups[leader], less=groups[name]).values()
            rows.append(
                {"rank": contenders.index(name) + 1 if name in contenders else None, "policy": name}
                | means[name]
                | dict(zip(("behind", "behind_low", "behind_high"), behind, strict=True))
                | {"among_best": name in best, "fits": len(entry.scores)}
                | entry.figures
                | {"commit": entry.commit[:_SHORT_COMMIT] or None}
            )
        summary = pd.DataFrame(rows).astype({"rank": "Int64"})
        return cls(board.case, summary, _notes(board, yours), list(yours))

    @property
    def verdict(self) -> str:
        """Where each placed policy stands."""
        ranked = self.summary.dropna(subset="rank").set_index("policy")
        sentences = []
        for name, row in ranked.loc[ranked.index.intersection(self.yours)].iterrows():
            text = f"{name} is number {row['rank']} of {len(ranked)} on {self.case}"
            tied = [other for other in ranked.index[ranked["among_best"]] if other != name]
            if row["rank"] > 1:
                text += (
                    f", {row['behind']:.3g} behind {ranked.index[0]} (95% interval "
                    f"{row['behind_low']:.3g} to {row['behind_high']:.3g}). "
                    + _IN_WORDS[standing(row["among_best"], row["behind_low"])]
                )
            elif tied:
                text += f", and shares the leading group with {', '.join(tied)}"
            else:
                text += ", and is the best with 95% confidence"
            sentences.append(f"{text}.")
        return " ".join(sentences)

    def __repr__(self) -> str:
        shown = self.summary.filter(["rank", "policy", "mean", "ci_low", "ci_high", "behind"])
        table = []
        if len(shown):
            ranks = shown["rank"].astype("string").fillna("-")
            table = [self.verdict, shown.assign(rank=ranks).to_string(index=False)]
        return "\n".join(filter(None, [*table, *self.notes]))


def _notes(board: Board, yours: Sequence[str]) -> list[str]:
    unit = load_case(board.case).market.score_unit
    notes = [
        f"The protocol is {board.protocol}.{f' The unit of the scores is {unit}.' * bool(unit)}"
    ]
    settled = board.methods.keys() | board.left_out.keys()
    if due := [name for name in leaderboard_design()["policies"] if name not in settled]:
        notes.append(f"The ranking is not complete. Not stored yet: {', '.join(due)}.")
    for name, entry in board.methods.items():
        if entry.settings:
            changed = ", ".join(f"{key}={value}" for key, value in entry.settings.items())
            notes.append(f"{name} ran with {changed}.")
        if entry.methods_version != METHODS_VERSION and name not in yours:
            notes.append(f"{name} was stored by another version of the methods than this one.")
    return notes + [
        f"{name} is left out: {why.rstrip('.')}." for name, why in board.left_out.items()
    ]

"""Which episodes a run scores."""

import operator
from typing import Any, Literal, get_args

from hydro_env.case import Case
from hydro_env.spec import unknown
from hydro_env.uncertainty.empirical import Record

MAX_EPISODES = 10_000_000
DEFAULT_EPISODES = 100
_STRATIFIED_EPISODES = range(12, 100_001)

Sampling = Literal["plain", "stratified"]
Seeds = range | tuple[int, ...]


def episode_seeds(case: Case, episodes: int | None, seed: int) -> range:
    """The seeds that `env.reset` takes to replay a run's episodes."""
    source = case.inflows.source
    years = len(source.years) if isinstance(source, Record) else None
    count = (years or DEFAULT_EPISODES) if episodes is None else _whole("episodes", episodes)
    if not 1 <= count <= MAX_EPISODES:
        raise ValueError(f"episodes must be from 1 to {MAX_EPISODES:,}, not {count:,}")
    if years and count > years:
        raise ValueError(
            f"{count} episodes were asked for, but the record has {years} years to score; "
            "repeating a year would make the intervals too narrow"
        )
    if not 0 <= _whole("seed", seed) < 2**32:
        raise ValueError(f"the seed must be from 0 to {2**32 - 1:,}, not {seed}")
    first = int(seed) * MAX_EPISODES
    if years:  # the seed s replays year s modulo their count, and a run begins with the first
        first += -first % years
    return range(first, first + count)


def check_sampling(case: Case, sampling: str, episodes: int) -> None:
    if sampling not in get_args(Sampling):
        raise ValueError(unknown("sampling", sampling, get_args(Sampling)))
    if sampling == "plain":
        return
    if isinstance(case.inflows.source, Record):
        raise ValueError(
            "a replayed record cannot be stratified, as each of its years is scored once; use "
            'sampling="plain", or score on the inflow model without the record'
        )
    if episodes not in _STRATIFIED_EPISODES:
        raise ValueError(
            f"stratified sampling takes {_STRATIFIED_EPISODES[0]} to {_STRATIFIED_EPISODES[-1]:,} "
            f'episodes, not {episodes:,}; ask for a number in that range, or use sampling="plain"'
        )


def refuse_continuous(case: Case, what: str) -> None:
    """For work that needs episodes which stand alone."""
    if isinstance(source := case.inflows.source, Record) and source.continuous:
        raise ValueError(
            f"{what} needs independent episodes, and the years of a continuous record are one "
            "run; put the case on the record without continuous=True (--continuous)"
        )


def _whole(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {value!r}") from None

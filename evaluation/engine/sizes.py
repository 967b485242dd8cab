"""How much a run's results may hold. They are refused before any work if they would not fit."""

from hydro_env.memory import check_memory
from hydro_env.simulator.codec import Codec

MAX_ROWS = 20_000_000  # of results: each policy has one for each episode
KEPT_EPISODES = 200  # whose every step is kept for the plots
MOST_NUMBERS = 8_000_000  # in the inflows of one part, or in the paths kept for one policy

_COLUMNS_WITHOUT_LIMITS = 25
# Copies of the table of episodes at the peak: its parts, the whole, and then its text as CSV.
_COPIES, _COPIES_IF_WRITTEN = 3, 5
_NUMBERS_PER_ARC = 10  # of a grid: they take about as long to work out
_NUMBERS_PER_PAIR = 40  # of policies, while their row of `differences` is made


def kept_episodes(codec: Codec) -> int:
    return min(KEPT_EPISODES, max(MOST_NUMBERS // _path_numbers(codec), 1))


def most_drawn(codec: Codec) -> int:
    """How many episodes' inflows may be drawn at once. It is zero if even one is too many."""
    per_episode = codec.timeline.steps * (len(codec.units) - codec.layout.state_size + 1)
    return MOST_NUMBERS // per_episode


def work_of_an_episode(codec: Codec) -> int:
    """The numbers in its steps' results, and as many more as settling its grid is worth."""
    dispatch = codec.simulator().dispatch
    arcs = len(dispatch.tables.arcs) if dispatch else 0
    return _path_numbers(codec) + codec.timeline.steps * _NUMBERS_PER_ARC * arcs


def _path_numbers(codec: Codec) -> int:
    return codec.timeline.steps * codec.layout.result_size


def check_results(
    codec: Codec, policies: int, episodes: int, is_written: bool, earlier_rows: int = 0
) -> None:
    """Refuse a comparison whose tables and paths are too large.

    Args:
        earlier_rows: Those of other comparisons, which are held for the same result.
    """
    rows = earlier_rows + policies * episodes
    if rows > MAX_ROWS:
        raise ValueError(f"{rows:,} episodes of all policies are over the limit of {MAX_ROWS:,}")
    columns = _COLUMNS_WITHOUT_LIMITS + 2 * len(codec.layout.limits)
    table = rows * columns * (_COPIES_IF_WRITTEN if is_written else _COPIES)
    paths = 2 * policies * min(episodes, kept_episodes(codec)) * _path_numbers(codec)
    check_memory(
        table + paths + _NUMBERS_PER_PAIR * policies**2,
        f"the results of {rows:,} episodes of all policies",
        "score fewer episodes or policies at a time",
    )

"""A comparison's verdict in words, claiming no more than the intervals allow."""

import math
from collections.abc import Iterator

import pandas as pd

from evaluation.report.certificate import certificate_in_words
from evaluation.report.page import decimals_for, interval, number
from evaluation.report.scores import contenders, score_decimals
from evaluation.results.comparison import ComparisonResult
from evaluation.results.leaders import (
    TIE,
    episodes_to_settle,
    is_too_skewed,
    needs_more_fits,
    standing,
    tie_margin,
)
from evaluation.results.tables import by_policy

_OUT_OF_REACH = 1e6  # episodes


def verdict(result: ComparisonResult) -> str:
    """Who is best, by how much, how sure that is, who ties, and what would settle it."""
    rows = by_policy(result.episodes)
    sentences = [_lead(result), _ties(result, rows), _skew(result, rows), _foresight(result)]
    return " ".join(filter(None, [*sentences, certificate_in_words(result), _luck(result)]))


def _lead(result: ComparisonResult) -> str:
    (best, *others), decimals = contenders(result), score_decimals(result)
    mean = result.summary.set_index("policy")["mean"][best]
    text = f"{best} scores {number(mean, decimals)}"
    if others:
        lead = result.differences.set_index(["policy", "other"]).loc[best, others[0]]
        if (width := lead["ci_high"] - lead["ci_low"]) > 1e-9:  # a lead is surer than a score
            decimals = max(decimals, decimals_for([width]))
        more = "more" if lead["mean"] >= 0 else "less"
        text += f", {number(abs(lead['mean']), decimals)} {more} than {others[0]}"
        if not result.has_equal_episodes:
            shared = result.summary.set_index("policy")["episodes"][[best, others[0]]].min()
            text += f" on the {shared:,.0f} episodes that both played"
        if result.episode_count > 1:
            text += f" (95% interval {interval(lead['ci_low'], lead['ci_high'], decimals)})"
    return f"{text}."


def _ties(result: ComparisonResult, rows: dict[str, pd.DataFrame]) -> str:
    best, *others = contenders(result)
    if not others or best in result.yardsticks:
        return ""
    among_best = result.summary.set_index("policy")["among_best"]
    if not (tied := [name for name in others if among_best[name]]):
        allowing = f", allowing for the {len(others)} comparisons" * (len(others) > 1)
        return f"It is the best with 95% confidence{allowing}."
    is_record = "year" in result.episodes
    margin = tie_margin(result.settings, result.summary.set_index("policy")["mean"][best])
    leads = result.differences.set_index(["policy", "other"]).loc[best]
    standings = {name: standing(among_best[name], leads["ci_low"][name], margin) for name in others}
    sentences = []
    if level := [name for name in tied if standings[name] == "level"]:
        sample = "years" if is_record else "episodes"
        sentences.append(f"These {sample} cannot tell it from {', '.join(level)}.")
    if behind := [name for name in tied if standings[name] == "behind"]:
        sentences.append(
            f"It leads {', '.join(behind)}, but not surely enough to allow for the "
            f"{len(others)} comparisons."
        )
    if not is_record and result.episode_count > 1:
        sentences += _what_would_settle(rows, best, leads["mean"][tied], 1 + len(others), margin)
    return " ".join(sentences)


def _what_would_settle(
    rows: dict[str, pd.DataFrame], best: str, leads: pd.Series, contenders: int, margin: float
) -> Iterator[str]:
    """`leads` are those of the best policy over the rest of the leading group."""
    tied = list(leads.index)
    close = [name for name in tied if margin and leads[name] < margin]
    unsteady = [name for name in tied if needs_more_fits(rows[best], rows[name], contenders)]
    if apart := [name for name in tied if name not in close + unsteady]:
        needed = max(episodes_to_settle(rows[best], rows[n], contenders, margin) for n in apart)
        yield _more_episodes(needed, f" for {', '.join(apart)}" if apart != tied else "")
    if unsteady:
        yield f"For {', '.join(unsteady)}, the fits differ too much: give more fitting seeds."
    if close:
        yield (
            f"Its lead over {', '.join(close)} is under {TIE:.2%} of the score, which counts as a "
            "tie unless there are several fitting seeds."
        )


def _more_episodes(needed: float, for_whom: str) -> str:
    if needed > _OUT_OF_REACH:
        return f"No practical number of episodes would settle that{for_whom}."
    more = math.ceil(round(needed, 1 - int(math.log10(needed))))
    return (
        f"About {more:,} more episodes would settle it{for_whom}, if the differences seen are real."
    )


def _luck(result: ComparisonResult) -> str:
    if result.counts_luck_of_fitting:
        return f"The intervals count the luck of {result.settings['fitting_seeds']} fitting seeds."
    return "The luck of fitting is not counted." * bool(result.summary["fit_seconds"].any())


def _skew(result: ComparisonResult, rows: dict[str, pd.DataFrame]) -> str:
    best, *others = contenders(result)
    if not is_too_skewed(rows[best], rows[others[0]] if others else None):
        return ""
    text = "A few episodes decide this result, so the sample is too small for its skew"
    if "year" in result.episodes:
        return f"{text}."
    return f"{text}: score more{', or use stratified sampling' * result.sample.is_plain}."


def _foresight(result: ComparisonResult) -> str:
    best = contenders(result)[0]
    if "gap_to_oracle" not in result.summary or best in result.yardsticks:
        return ""
    gap = result.summary.set_index("policy")["gap_to_oracle"][best]
    more = "more" if gap >= 0 else "less, as its plan is only a local optimum"
    size = number(abs(gap), score_decimals(result))
    return f"With perfect foresight the oracle scores {size} {more}."

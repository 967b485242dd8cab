"""A comparison's verdict in words, claiming no more than the intervals allow."""

import math
from collections.abc import Iterator

from evaluation.report.text import decimals_for, interval, number
from evaluation.results.comparison import ComparisonResult
from evaluation.results.scores import by_policy, scores_of
from evaluation.statistics.intervals import Scores
from evaluation.statistics.standings import (
    TIE,
    episodes_to_settle,
    is_too_skewed,
    needs_more_fits,
    standing,
    tie_margin,
)

_OUT_OF_REACH = 1e6  # episodes


def verdict(result: ComparisonResult) -> str:
    """Who is best, by how much, how sure that is, who ties, and what would settle it."""
    (best, *others), rows = contenders(result), by_policy(result.episodes)
    leads = {other: scores_of(rows[best], less=rows[other]) for other in others}
    deciding = leads[others[0]] if others else scores_of(rows[best])
    sentences = [_lead(result), _ties(result, leads), _skew(result, deciding), _foresight(result)]
    return " ".join(filter(None, [*sentences, certificate_in_words(result), _fits(result)]))


def contenders(result: ComparisonResult) -> list[str]:
    """The policies without foresight, best first; or all, if there are only yardsticks."""
    names = result.summary["policy"].tolist()
    return [name for name in names if name not in result.yardsticks] or names


def score_decimals(result: ComparisonResult) -> int:
    """Enough decimals to show the intervals of the scores, and those of their differences."""
    tables = [table for table in (result.summary, result.differences) if len(table)]
    return max(decimals_for(table["ci_high"] - table["mean"]) for table in tables)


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


def _ties(result: ComparisonResult, leads: dict[str, Scores]) -> str:
    """`leads` are those of the best policy over each other contender."""
    best, summary = contenders(result)[0], result.summary.set_index("policy")
    if not leads or best in result.yardsticks:
        return ""
    comparisons = f"the {len(leads)} comparisons"
    if not (tied := {name: lead for name, lead in leads.items() if summary["among_best"][name]}):
        allowing = f", allowing for {comparisons}" * (len(leads) > 1)
        return f"It is the best with 95% confidence{allowing}."
    is_record = "year" in result.episodes
    margin = tie_margin(result.settings, summary["mean"][best])
    standings = {n: standing(True, lead.interval()["ci_low"], margin) for n, lead in tied.items()}
    sentences = []
    if level := [name for name in tied if standings[name] == "level"]:
        sample = "years" if is_record else "episodes"
        sentences.append(f"These {sample} cannot tell it from {', '.join(level)}.")
    if behind := ", ".join(name for name in tied if standings[name] == "behind"):
        sentences.append(f"It leads {behind}, but not surely enough to allow for {comparisons}.")
    if not is_record and result.episode_count > 1:
        sentences += _what_would_settle(tied, 1 + len(leads), margin)
    return " ".join(sentences)


def _what_would_settle(leads: dict[str, Scores], contenders: int, margin: float) -> Iterator[str]:
    """`leads` are those of the best policy over the rest of the leading group."""
    tied = list(leads)
    close = [name for name in tied if margin and leads[name].mean < margin]
    unsteady = [name for name in tied if needs_more_fits(leads[name], contenders)]
    if apart := [name for name in tied if name not in close + unsteady]:
        needed = max(episodes_to_settle(leads[name], contenders, margin) for name in apart)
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


def _fits(result: ComparisonResult) -> str:
    if "fitting_seed" in result.episodes:
        return f"The intervals count the luck of {result.settings['fitting_seeds']} fitting seeds."
    return "The luck of fitting is not counted." * bool(result.summary["fit_seconds"].any())


def _skew(result: ComparisonResult, deciding: Scores) -> str:
    if not is_too_skewed(deciding):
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


def is_certified(result: ComparisonResult) -> bool:
    return "optimum_bound" in result.episodes and contenders(result)[0] not in result.yardsticks


def certificate_in_words(result: ComparisonResult) -> str:
    if not is_certified(result):
        return ""
    best = result.summary.set_index("policy").loc[name := contenders(result)[0]]
    if math.isnan(most := best["gap_to_optimum_high"]):
        return ""
    decimals = decimals_for([most])
    rounded_up = math.ceil(most * 10**decimals) / 10**decimals
    share = f" ({math.ceil(1e4 * most / best['mean']) / 100:g}%)" if best["mean"] > most else ""
    text = (
        f"With 97.5% confidence, no policy without foresight can earn more than "
        f"{number(rounded_up, decimals)}{share} above {name}"
    )
    if (rest := best.get("gap_to_oracle", 0.0) - best["gap_to_optimum"]) > 10**-decimals:
        text += f"; about {number(rest, decimals)} or more of the oracle's lead takes foresight"
    return f"{text}."

"""The certificate in a sentence and a picture: what a better policy could gain, and what not."""

import math

from matplotlib.figure import Figure

from evaluation.report.page import Page, colour, decimals_for, number, panels
from evaluation.report.scores import contenders
from evaluation.results.comparison import ComparisonResult

_FORESIGHT_COLOUR = "#c9c9c9"


def _is_certified(result: ComparisonResult) -> bool:
    return "optimum_bound" in result.episodes and contenders(result)[0] not in result.yardsticks


def certificate_in_words(result: ComparisonResult) -> str:
    if not _is_certified(result):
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


def add_certificate(page: Page, result: ComparisonResult) -> None:
    if _is_certified(result):
        page.heading("How far from the best policy possible")
        page.text(certificate_in_words(result))
        page.figure(
            certificate_figure(result),
            "Blue: the most that a better policy could gain without foresight, with the 95% "
            "interval of that bound. The true gain may be less."
            + " Grey: the rest of the oracle's lead, which only foresight can earn."
            * ("gap_to_oracle" in result.summary),
        )


def certificate_figure(result: ComparisonResult) -> Figure:
    rows = result.summary.set_index("policy").loc[contenders(result)[::-1]]
    figure, ((axes,),) = panels(height=1.2 + 0.3 * len(rows))
    gaps, places = rows["gap_to_optimum"], range(len(rows))
    errors = [gaps - rows["gap_to_optimum_low"], rows["gap_to_optimum_high"] - gaps]
    label = "the most that a better policy could gain"
    axes.barh(
        places,
        gaps,
        0.6,
        xerr=[e.clip(lower=0) for e in errors],
        color=colour(5),
        label=label,
        capsize=3,
    )
    if "gap_to_oracle" in rows:
        rest = (rows["gap_to_oracle"] - gaps).clip(lower=0)
        axes.barh(
            places,
            rest,
            0.6,
            gaps,
            color=_FORESIGHT_COLOUR,
            label="only with foresight",
            zorder=0.9,
        )
    if gaps.max() > 20 * gaps.min() > 0:  # a poor policy would hide the good ones
        axes.set_xscale("symlog", linthresh=2 * gaps.min())
    axes.set_yticks(places, rows.index, parse_math=False)
    axes.set_xlabel(f"gain per episode, {result.case.market.score_unit or 'in rewards'}")
    axes.set_xlim(left=0)
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    return figure

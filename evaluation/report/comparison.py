"""The report of a comparison: the result first, then how each policy came by it."""

import pandas as pd

from evaluation.report import years
from evaluation.report.certificate import add_certificate
from evaluation.report.contrasts import add_contrasts
from evaluation.report.courses import add_courses
from evaluation.report.details import add_details
from evaluation.report.page import Page, interval, number
from evaluation.report.scores import contenders, score_decimals, scores_figure
from evaluation.report.verdict import verdict
from evaluation.results.comparison import ComparisonResult
from hydro_env.envs.rendering import draw_river
from hydro_env.simulator.layout import Layout

_MOST_DRAWN_NODES = 60
_LEADERS_SHOWN = 3


def comparison_page(result: ComparisonResult) -> Page:
    layout = Layout(result.case)
    page = Page(f"Operating policies on {result.case.name}", verdict(result))
    page.switches(result.summary["policy"].tolist(), _shown_at_first(result))
    _add_result(page, result)
    add_certificate(page, result)
    if result.is_continuous:
        years.add_run(page, result, layout)
    if result.replay:
        years.add_replay(page, result, result.replay)
    add_contrasts(page, result, layout)
    add_courses(page, result, layout)
    add_details(page, result)
    _add_river(page, layout)
    return page


def _add_result(page: Page, result: ComparisonResult) -> None:
    """The first screen, with all that a reader must know to trust it, and the other notes."""
    case, episode = result.case, "year" if result.is_continuous else "episode"
    unit = f"in {case.market.score_unit}" if case.market.score_unit else "rewards"
    page.text(f"{result.inflows} Scores are {unit} per {episode}; higher is better.")
    cautions = result.cautions + [f"{name} {why}" for name, why in result.unranked.items()]
    page.box("Read with care", cautions)
    caption = (
        f"CVaR is the mean of the worst {episode}s. The oracle knows every inflow in advance, so "
        "the gap to it includes the value of foresight. Reliability is the share of steps that "
        "keep every limit and any contract."
    )
    if not result.has_equal_episodes:
        caption += (
            " A policy with fewer episodes is compared on those, and its mean is corrected for how "
            "easy they were. The intervals allow for stopping early."
        )
    if result.is_continuous:
        caption += (
            " Each year starts where the policy ended the year before, and the intervals allow "
            "for that. The mean includes the final value, once."
        )
    page.table(ranking(result), caption)
    caveats = list(case.caveats or ())
    page.box("What this case does not know", caveats)
    weighted = " A dot's area is its weight." * (not result.sample.is_plain)
    page.figure(
        scores_figure(result),
        f"Left: every {episode}'s score{', without the final value' * result.is_continuous}; the "
        f"box holds the middle half.{weighted} Right: the mean difference on the same inflows, "
        "with its 95% interval.",
    )
    shown = cautions + caveats
    if result.replay:
        shown += [*result.replay.notes(case), *result.replay.remarks]
    page.text(*(note for note in result.notes if note not in shown))


def _shown_at_first(result: ComparisonResult) -> list[str]:
    """More bands than these would hide each other."""
    return contenders(result)[:_LEADERS_SHOWN] + result.yardsticks


def _add_river(page: Page, layout: Layout) -> None:
    case = layout.case
    page.heading("The river")
    page.text(
        f"{case.description or case.name}: {case.calendar.steps} steps of {case.calendar.step}."
    )
    if len(layout.nodes) <= _MOST_DRAWN_NODES:
        page.figure(draw_river(case), "Lakes at the case's initial storages. Delays are in steps.")
    else:
        page.text(f"Its {len(layout.nodes)} nodes are too many to draw.")


def ranking(result: ComparisonResult) -> pd.DataFrame:
    """The headline table, as text."""
    summary, decimals = result.summary, score_decimals(result)

    def texts(column: str) -> list[str]:
        return [number(value, decimals) for value in summary[column]]

    table = {
        "policy": summary["policy"],
        "mean score": texts("mean"),
        "95% interval": [interval(r.ci_low, r.ci_high, decimals) for r in summary.itertuples()],
        f"CVaR {100 * result.settings['cvar_tail']:g}%": texts("cvar"),
    }
    if "gap_to_oracle" in summary:
        table["gap to oracle"] = texts("gap_to_oracle")
    if "gap_to_optimum" in summary:
        table["gap to best without foresight"] = [
            "-" if name in result.yardsticks else gap
            for name, gap in zip(summary["policy"], texts("gap_to_optimum"), strict=True)
        ]
    if not result.has_equal_episodes:
        table["episodes"] = summary["episodes"].map("{:,.0f}".format)
    table["energy, GWh"] = [number(value / 1e3) for value in summary["energy_mwh"]]
    table["reliability"] = summary["reliability"].map("{:.1%}".format)
    return pd.DataFrame(table)

"""The episodes in which two policies differ most: what each did, and why one of them lost.

The cause of a loss is read from the score's own parts, which add up to the difference.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from evaluation.report import courses, fans
from evaluation.report.charts import axes_of, escaped, line_style, rounded, thinned
from evaluation.report.page import Page, decimals_for, number
from evaluation.report.scores import contenders
from evaluation.results.comparison import ComparisonResult
from evaluation.results.tables import by_policy, comparable_scores
from evaluation.statistics.estimates import episode_count
from hydro_env.arrays import Array
from hydro_env.simulator.layout import REWARD_PARTS, Layout

MOST_POLICIES = 16
_MOST_EPISODES, _MOST_NUMBERS = 5, 400_000  # for each pair, and in the whole page
_MOST_ELEMENTS = 3
_LOSSES = {
    "revenue": "earns {} less revenue",
    "flood": "pays {} more for floods",
    "shortage": "pays {} more for shortages",
    "spill": "pays {} more for spill",
    "limits": "pays {} more for broken limits",
    "final_value": "leaves water that is worth {} less",
}
# Panels that add up every entry of a quantity.
_TOTALS = {"spill_hm3": "all spill, hm³", "violation_hm3": "all broken limits, hm³"}

Pair = tuple[str, str]


def add_contrasts(page: Page, result: ComparisonResult, layout: Layout) -> None:
    names = result.summary["policy"].tolist()[:MOST_POLICIES]
    if len(names) < 2:
        return
    rows, timeline = _first_fits(result), courses.played_timeline(result)
    shown = _shown_elements(layout)
    titles = ["all inflow, m³/s", *(courses.panel_title(*of) for of in shown), *_TOTALS.values()]
    chart = courses.episode_chart(titles, timeline)
    chosen = _chosen_episodes(result, rows, names, len(titles) * len(chart.x))
    lines = {key: _lines(result, layout, shown, *key) for key in _needed(chosen)}
    for panel, of in enumerate(shown, 1):
        top = max(own[panel].max() for own in lines.values())
        courses.draw_limits(chart, panel, layout, timeline, of, top)

    leaders = [name for name in dict.fromkeys(contenders(result) + names) if name in names]
    contrasts = {
        "policies": [
            {"label": name, "name": escaped(name), "line": line_style(index)}
            for index, name in enumerate(names)
        ],
        "first": [names.index(name) for name in leaders[:2]],
        "axes": [axes_of(panel) for panel in range(len(titles))],
        "lines": {
            f"{names.index(name)},{episode}": [rounded(line) for line in own]
            for (name, episode), own in lines.items()
        },
        "pairs": {
            f"{names.index(a)},{names.index(b)}": [
                _contrast({a: rows[a].iloc[e], b: rows[b].iloc[e]}, layout) for e in episodes
            ]
            for (a, b), episodes in chosen.items()
        },
    }
    page.heading("Where two policies differ most")
    page.text(_scope(result, names))
    page.contrasts(
        chart,
        contrasts,
        "One episode, on the same inflows. Each point stands for the step that begins there, and "
        f"a storage is that at the step's end.{courses.thinning(timeline)}",
    )


def _first_fits(result: ComparisonResult) -> dict[str, pd.DataFrame]:
    """Each policy's rows for the fit whose paths are kept, without a run's one final value."""
    episodes = result.episodes.assign(score=comparable_scores(result.episodes))
    if result.is_continuous:
        episodes["score_final_value"] = 0.0
    return {name: own[: episode_count(own)] for name, own in by_policy(episodes).items()}


def _kept(result: ComparisonResult, name: str) -> int:
    return len(result.paths[name]["storage_hm3"])


def _scope(result: ComparisonResult, names: list[str]) -> str:
    text = "Choose two policies, and one of the episodes in which their scores lie furthest apart."
    if (kept := max(_kept(result, name) for name in names)) < result.episode_count:
        text += f" These are among the first {kept} episodes, whose steps are kept."
    if len(names) < len(result.summary):
        text += f" Only the best {len(names)} policies are offered."
    if result.counts_luck_of_fitting:
        text += " Each policy is shown with its first fit."
    return text


def _shown_elements(layout: Layout) -> list[tuple[str, str]]:
    """The largest reservoirs, the first outlet of each, and other links that have limits."""
    lakes = fans.elements(layout, "storage_hm3", _MOST_ELEMENTS)
    lakes = [lake for lake in lakes if lake in layout.case.reservoirs] or lakes
    releases = [layout.main_outlet[lake] for lake in lakes if lake in layout.main_outlet]
    limited = [x.element for x in layout.limits if not x.on_storage and x.element not in releases]
    flows = releases + list(dict.fromkeys(limited))[:_MOST_ELEMENTS]
    return [("storage_hm3", lake) for lake in lakes] + [("flow_m3s", link) for link in flows]


def _chosen_episodes(
    result: ComparisonResult, rows: dict[str, pd.DataFrame], names: list[str], numbers_each: int
) -> dict[Pair, list[int]]:
    """For each pair, the kept episodes of the largest difference: as many as the page can hold."""
    ranked = {}
    for pair in combinations(names, 2):
        count = min(_kept(result, name) for name in pair)
        first, second = (rows[name]["score"].to_numpy()[:count] for name in pair)
        ranked[pair] = np.argsort(-np.abs(first - second), kind="stable").tolist()
    for most in range(_MOST_EPISODES, 0, -1):
        chosen = {pair: episodes[:most] for pair, episodes in ranked.items()}
        if len(_needed(chosen)) * numbers_each <= _MOST_NUMBERS:
            break
    return chosen


def _needed(chosen: dict[Pair, list[int]]) -> list[tuple[str, int]]:
    return sorted(
        {(name, e) for pair, episodes in chosen.items() for name in pair for e in episodes}
    )


def _lines(
    result: ComparisonResult, layout: Layout, shown: list[tuple[str, str]], name: str, episode: int
) -> Array:
    """One policy's episode, as (panels, points)."""
    paths = {quantity: own[episode] for quantity, own in result.paths[name].items()}
    own = [paths[quantity][:, layout.names[quantity].index(at)] for quantity, at in shown]
    totals = [paths[quantity].sum(1) for quantity in _TOTALS]
    return thinned(np.array([paths["inflow_m3s"].sum(1), *own, *totals]))


def _contrast(both: dict[str, pd.Series], layout: Layout) -> dict[str, Any]:
    """Two policies' rows of one episode, as a label, the cause in words, and a table."""
    (winner, won), (loser, lost) = sorted(both.items(), key=lambda own: -own[1]["score"])
    where = f"{won['year']:.0f}" if "year" in won else f"seed {won['seed']:.0f}"
    decimals = decimals_for([(won["score"] - lost["score"]) / 10])
    loss = number(float(won["score"] - lost["score"]), decimals)
    if won["score"] == lost["score"]:
        label, cause = f"{where}: a tie", f"{winner} and {loser} score alike."
    else:
        label = f"{where}: {loser} loses {loss}"
        cause = f"{loser} scores {loss} less than {winner}. {_cause(won, lost, layout, decimals)}"

    table = [["", *both]]
    for column in ("score", *(f"score_{part}" for part in REWARD_PARTS)):
        if column == "score" or won[column] or lost[column]:
            cells = [number(float(row[column]), decimals) for row in both.values()]
            table.append([column.removeprefix("score_").replace("_", " "), *cells])
    physical = {"energy_mwh": "energy, MWh", "spill_hm3": "spill, hm³"}
    physical |= {f"violation_hm3:{x.name}": f"{x.name} missed by, hm³" for x in layout.limits}
    for column, title in physical.items():
        if won[column] or lost[column]:
            table.append([title, *(number(float(row[column])) for row in both.values())])
    return {"episode": int(won["episode"]), "label": label, "cause": cause, "table": table}


def _cause(won: pd.Series, lost: pd.Series, layout: Layout, decimals: int) -> str:
    """The part of the score in which the loser falls furthest behind, and what lies under it."""
    behind = {part: float(won[f"score_{part}"] - lost[f"score_{part}"]) for part in REWARD_PARTS}
    part = max(behind, key=behind.__getitem__)
    text = f"Above all, it {_LOSSES[part].format(number(behind[part], decimals))}"
    limits = [x.name for x in layout.limits if REWARD_PARTS[x.part - 1] == part]
    excess = {name: lost[f"violation_hm3:{name}"] - won[f"violation_hm3:{name}"] for name in limits}
    if (worst := max(excess, key=excess.__getitem__, default=None)) and excess[worst] > 0:
        volume = number(float(excess[worst]))
        return f"{text}, and it misses {worst} by {volume} hm³ more, summed over the steps."
    if (spilled := float(lost["spill_hm3"] - won["spill_hm3"])) > 0 and not limits:
        return f"{text}, and it spills {number(spilled)} hm³ more."
    return f"{text}."

"""The report of a contract design."""

import pandas as pd
from matplotlib.figure import Figure

from evaluation.report.comparison import ranking
from evaluation.report.page import Page, colour, panels
from evaluation.report.verdict import verdict
from evaluation.results.workflows import ContractResult
from hydro_env.envs.rendering import plain


def contract_page(design: ContractResult) -> Page:
    result = design.comparison
    page = Page(
        f"Firm power for {result.case.name}", f"Each under its best contract, {verdict(result)}"
    )
    page.text(
        f"{result.inflows} The contracts were chosen on {result.settings['search_episodes']} "
        f"other episodes, by the method {result.settings['method']!r}.",
        *result.notes,
    )
    page.table(contract_ranking(design), "The oracle's firm power is the mean of its choices.")
    page.figure(*contract_figure(design))
    return page


def contract_ranking(design: ContractResult) -> pd.DataFrame:
    table = ranking(design.comparison)
    table.insert(1, "firm MW", table["policy"].map(design.firm_mw))
    return table


def contract_figure(design: ContractResult) -> tuple[Figure, str]:
    figure, (grid,) = panels(1, 3, sharex=True)
    episodes = design.comparison.episodes
    for index, name in enumerate(design.firm_mw):
        own = design.trials[design.trials["policy"] == name].sort_values("firm_mw")
        style = {"color": colour(index), "markersize": 3, "label": plain(name)}
        if own.empty:
            own = episodes[episodes["policy"] == name]
            grid[0].plot(own["firm_mw"], own["score"], ".", alpha=0.4, **style)
            continue
        for axes, column in zip(grid, ("mean", "cvar", "reliability"), strict=True):
            axes.plot(own["firm_mw"], own[column], "o-", linewidth=1, **style)
            axes.axvline(design.firm_mw[name], color=colour(index), linestyle=":", linewidth=1)
    for axes, title in zip(grid, ("Mean score", "CVaR 10%", "Reliability"), strict=True):
        axes.set(xlabel="firm power, MW", title=title)
    grid[0].legend(fontsize=8)
    return figure, (
        "Revenue and risk on the search's episodes, with the policy refitted for each contract. "
        "Dotted lines mark the choices. The oracle has a dot for each scored episode."
    )

"""Carpentier, Gendreau and Bastin 2012: progressive hedging on Hydro-Québec's mid-term problem."""

import time
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from evaluation.engine.workers import progress_bars
from evaluation.report.page import colour, panels
from evaluation.studies.study import COLUMNS, Finding, Request, Study, side_by_side, study_page
from hydro_env import Case, load_case
from hydro_env.uncertainty.noise import fitting_keys
from policies import Hedging, ScenarioTree, solve_tree

SECTIONS, BRANCHES, YEARS = (11, 16, 14, 52), (1, 4, 2, 2), 40
# The paper's penalties depend on its units, so each of ours stands beside a row of its Tables 2
# and 3 of the same rank: (penalty, growth), and the paper's iterations and objective.
RUNS = {
    "constant-large": ((100, 1.0), (65, 5476.984)),
    "constant-small": ((0.1, 1.0), (207, 5600.546)),
    "growing-from-large": ((0.1, 1.4), (21, 5597.551)),
    "growing-from-small": ((0.01, 1.5), (23, 5600.298)),
}
PAPER_BEST, MOST_ITERATIONS = 5600.547, 50


def quebec_tree(
    seed: int, sections: tuple[int, ...] = SECTIONS, branches: tuple[int, ...] = BRANCHES
) -> tuple[Case, ScenarioTree]:
    """The case, and a tree from sections of sampled years, which stand in for the utility's."""
    case = load_case("quebec", {"calendar.steps": sum(sections)})
    flows, _ = case.process().draw(fitting_keys(seed, YEARS))
    return case, ScenarioTree.from_years(flows[1:].transpose(2, 0, 1), sections, branches)


def run(request: Request) -> Study:
    small = ((1, 2, 2), (1, 2, 2)) if request.quick else ()
    case, tree = quebec_tree(request.seed, *small)
    began = time.perf_counter()
    optimum = solve_tree(case, tree).value
    rows: list[list[Any]] = [
        ["extensive", "tree", "objective", optimum, None],
        ["extensive", "tree", "seconds", time.perf_counter() - began, None],
    ]
    most = 3 if request.quick else MOST_ITERATIONS
    settings = {
        "default": Hedging(workers=request.workers),
        "adaptive": Hedging(workers=request.workers, bundles=False),
    } | {
        name: Hedging(
            penalty=penalty,
            growth=growth,
            gap=0,
            iterations=most,
            check_every=most,
            workers=request.workers,
        )
        for name, ((penalty, growth), _) in RUNS.items()
    }
    histories, ends = {}, {}
    with progress_bars(True) as bars:
        for name, hedging in bars.track(settings.items(), description="penalties"):
            plan = solve_tree(case, tree, hedging=hedging)
            histories[name], iterations = pd.DataFrame(plan.history), len(plan.history)
            ends[name] = {
                "iterations": float(iterations),
                "objective": plan.value,
                "relative_gap": (optimum - plan.value) / abs(optimum),
                "proven_gap": (plan.bound - plan.value) / abs(plan.bound),
                "seconds": plan.history[-1]["seconds"],
            }
            paper = dict(zip(ends[name], RUNS[name][1] if name in RUNS else (), strict=False))
            paper |= {"relative_gap": 1 - paper["objective"] / PAPER_BEST} if paper else {}
            rows += [[name, "tree", m, value, paper.get(m)] for m, value in ends[name].items()]
    table, findings = pd.DataFrame(rows, columns=COLUMNS), _findings(ends)
    page = study_page(
        "Progressive hedging, after Carpentier, Gendreau and Bastin 2012",
        request,
        f"A tree of {len(tree.scenarios)} scenarios and {len(tree):,} nodes. Objectives are of "
        "feasible plans, in million CAD at assumed prices, and gaps are to the extensive form's "
        f"optimum; the paper's are to its best run. Given penalties stop by the paper's two tests, "
        f"or after {most} iterations. The default hedges bundles from a warm start; all other runs "
        "hedge single scenarios, as the paper does.",
        findings,
    )
    by_run = table.assign(policy=table["setting"], setting="all")
    page.table(side_by_side(by_run, "all"), "The paper's figures are in brackets.")
    page.figure(
        _convergence(histories, optimum), "The scenarios' mean objective, and the two tests."
    )
    page.figure(tree.plot(), "The scenario tree.")
    history = pd.concat(histories, names=["setting"]).reset_index(0)
    return Study(table, findings, page, {"history": history})


def _findings(ends: dict[str, dict[str, float]]) -> list[Finding]:
    def said(*names: str) -> str:
        words = "{relative_gap:.1e} short after {iterations:g} iterations"
        return "; ".join(f"{name} is {words.format(**ends[name])}" for name in names)

    gaps, counts = ({n: end[m] for n, end in ends.items()} for m in ("relative_gap", "iterations"))
    large, small, hasty, growing = RUNS
    return [
        Finding(
            "the default ends within 1e-4 of the optimum",
            gaps["default"] <= 1e-4,
            said("default", "adaptive"),
        ),
        Finding(
            "a large constant penalty ends far short",
            gaps[large] > 10 * gaps[small],
            said(large, small),
        ),
        Finding(
            "a large constant penalty stops sooner",
            counts[large] < counts[small],
            said(large, small),
        ),
        Finding(
            "a growing penalty stops sooner", counts[growing] < counts[small], said(growing, small)
        ),
        Finding("a growing penalty ends within 5e-5", gaps[growing] <= 5e-5, said(growing)),
        Finding(
            "it ends better from a small start", gaps[growing] < gaps[hasty], said(growing, hasty)
        ),
    ]


def _convergence(histories: dict[str, pd.DataFrame], optimum: float) -> Figure:
    figure, (row,) = panels(1, 3)
    labels = ("distance from the optimum, relative", "disagreement, (hm³)²", "change, relative")
    for index, (name, own) in enumerate(histories.items()):
        curves = (own["objective"] / optimum - 1).abs(), own["disagreement"], own["change"]
        for axes, curve, label in zip(row, curves, labels, strict=True):
            axes.semilogy(
                own["iteration"], curve.clip(1e-12), color=colour(index), label=name, marker="."
            )
            axes.set(xlabel="iteration", ylabel=label)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure

"""Carpentier, Gendreau and Bastin 2012: progressive hedging on Hydro-Québec's mid-term problem."""

import time
from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from evaluation.engine.workers import progress_bars
from evaluation.report.charts import colour
from evaluation.report.page import panels, shared_legend
from evaluation.studies.study import Finding, Request, Study, beside, stacked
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
    seconds = time.perf_counter() - began
    rows = beside("extensive", "tree", {"objective": optimum, "seconds": seconds})
    most = 3 if request.quick else MOST_ITERATIONS
    hedging_with = partial(Hedging, workers=request.workers)
    settings = {"default": hedging_with(), "adaptive": hedging_with(bundles=False)} | {
        name: hedging_with(penalty=penalty, growth=growth, gap=0, iterations=most, check_every=most)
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
            paper = RUNS[name][1] if name in RUNS else None
            theirs = (*paper, 1 - paper[1] / PAPER_BEST) if paper else ()
            rows += beside(name, "tree", ends[name], theirs)
    study = Study(
        "Progressive hedging, after Carpentier, Gendreau and Bastin 2012",
        request,
        f"A tree of {len(tree.scenarios)} scenarios and {len(tree):,} nodes. Objectives are of "
        "feasible plans, in million CAD at assumed prices, and gaps are to the extensive form's "
        f"optimum; the paper's are to its best run. Given penalties stop by the paper's two tests, "
        f"or after {most} iterations. The default hedges bundles from a warm start; all other runs "
        "hedge single scenarios, as the paper does.",
        rows,
        _findings(ends),
    )
    study.show(rows, by="setting")
    convergence = _convergence(histories, optimum)
    study.page.figure(convergence, "The scenarios' mean objective, and the two tests.")
    study.page.figure(tree.plot(), "The scenario tree.")
    study.tables = {"history": stacked(histories)}
    return study


def _findings(ends: dict[str, dict[str, float]]) -> list[Finding]:
    def found(claim: str, holds: bool, *runs: str) -> Finding:
        words = "{relative_gap:.1e} short after {iterations:g} iterations"
        return Finding(claim, holds, "; ".join(f"{n} is {words.format(**ends[n])}" for n in runs))

    gaps, counts = ({n: end[m] for n, end in ends.items()} for m in ("relative_gap", "iterations"))
    large, small, hasty, growing = RUNS
    is_optimal, is_far_short = gaps["default"] <= 1e-4, gaps[large] > 10 * gaps[small]
    return [
        found("the default ends within 1e-4 of the optimum", is_optimal, "default", "adaptive"),
        found("a large constant penalty ends far short", is_far_short, large, small),
        found("a large constant penalty stops sooner", counts[large] < counts[small], large, small),
        found("a growing penalty stops sooner", counts[growing] < counts[small], growing, small),
        found("a growing penalty ends within 5e-5", gaps[growing] <= 5e-5, growing),
        found("it ends better from a small start", gaps[growing] < gaps[hasty], growing, hasty),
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
    shared_legend(figure)
    return figure

"""Gauvin, Delage and Gendreau 2015: rule families and risk measures against a freshet's floods."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import gymnasium
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import policies
from evaluation.engine.workers import count_workers, run_all
from evaluation.report.charts import colour
from evaluation.report.page import panels, shared_legend
from evaluation.statistics.intervals import cvar
from evaluation.studies import freshets
from evaluation.studies.study import COLUMNS, Finding, Request, Rows, Study, beside, stacked
from hydro_env import Case, fit_inflows

TAILS = {"mean": 1.0, "cvar-0.5": 0.5, "worst": 0.0}
FAMILIES: dict[str, dict[str, Any]] = {
    "affine": {},
    "lifted-2": {"breakpoints": ("mean",)},
    "lifted-3": {"breakpoints": (2 / 6, 5 / 6)},
    "cumulative-2": {"breakpoints": ("mean",), "cumulative": True},
}
# Table 2, in the order of TAILS: the bounds, and then the seconds.
PAPER = {
    "affine": ((2780, 5570, 9770), (11.7, 68.6, 537)),
    "lifted-2": ((1110, 2230, 9770), (3090, 8790, 9950)),
    "lifted-3": ((326, 652, 9770), (2930, 40_700, 103_000)),
    "cumulative-2": ((1090, 2180, 3740), (166_000, 243_000, 230_000)),
}
GENERATORS = {"normal": "truncated-normal", "log-normal": "log-normal", "sarima": "sarima"}
SAMPLED_EPISODES = 30


@dataclass(frozen=True)
class _Start:
    """The study from one start: its figures, its findings, and the episodes by their inflows."""

    rows: Rows
    findings: list[Finding]
    runs: dict[str, pd.DataFrame]


def fixed_rule(case: Case, family: str, risk: str, seed: int, **changes: Any) -> policies.ADR:
    settings = {"tail": TAILS[risk], "hard_limits": freshets.HARD_LIMITS, **FAMILIES[family]}
    return policies.ADR(mode="fixed", uncertainty="static", **settings | changes).fit(case, seed)


def rolling_policies() -> dict[str, Any]:
    return {
        "rolling": policies.ADR(uncertainty="static", tail=0.5, **freshets.ROLLING),
        "tree": policies.Tree(kind="binary", tail=0.5, **freshets.ROLLING),
        "mpc": policies.MPC(**freshets.ROLLING),
    }


def _from_start(
    request: Request, flows: pd.DataFrame, fill: float, models: Iterable[str]
) -> _Start:
    case = freshets.flood_month(request, flows, freshets.FRESHET, fill)
    pairs = [(family, risk) for family in reversed(FAMILIES) for risk in TAILS]  # slowest first
    calls = [(case, *pair, request.seed) for pair in pairs]
    fitted = run_all(fixed_rule, calls, count_workers(request.workers))
    rules = dict(zip(pairs, fitted, strict=True))
    bounds, rows = {pair: rule.risk_bound for pair, rule in rules.items()}, _bounds(rules)

    named: dict[str, Any] = {f: rules[f, "cvar-0.5"] for f in FAMILIES}
    named |= {f"affine-{risk}": rules["affine", risk] for risk in ("mean", "worst")}
    named |= rolling_policies() | {"oracle": policies.Oracle()}
    runs = {"record": freshets.score(request, case, named).episodes}
    for name in models:
        source = fit_inflows(freshets.fitting_flows(case, flows), GENERATORS[name])
        driven, count = case.replace({"inflows.source": source}), SAMPLED_EPISODES
        runs[name] = freshets.score(request, driven, named, 3 if request.quick else count).episodes
    findings = [
        replace(finding, claim=f"from {fill:.0%} full, {finding.claim}")
        for finding in _findings(bounds, runs)
    ]
    return _Start(rows + _simulated(runs), findings, runs)


def run(request: Request) -> Study:
    flows, origin = freshets.record(request)
    fill, tried = freshets.choose_start(request, flows, freshets.FRESHET)
    chosen = _from_start(request, flows, fill, GENERATORS)
    starts, tables = {fill: chosen}, {"starts": tried, "episodes": stacked(chosen.runs)}
    if fill != freshets.HIGH:
        starts[freshets.HIGH] = other = _from_start(request, flows, freshets.HIGH, ["log-normal"])
        tables["other_start"] = pd.DataFrame(other.rows, columns=COLUMNS)
        tables["other_episodes"] = stacked(other.runs)
    findings = [finding for start in starts.values() for finding in start.findings]
    study = Study(
        "Risk-averse flood control, after Gauvin, Delage and Gendreau 2015",
        request,
        f"A freshet from reservoirs that are {fill:.0%} full. The start is chosen by the oracle "
        "alone, as the fullest from which it keeps every limit. Flows and ramps are hard, and a "
        f"fallback is a plan that could not keep them. {origin} Models are fitted to the first "
        "half of the years, and the others are scored. Damage is in million CAD; the paper's "
        "bounds are weighted volumes, so compare their ratios. Simulated rules and the tree "
        "minimise the CVaR of the worst half, unless named otherwise.",
        chosen.rows,
        findings,
    )
    for share, start in starts.items():
        kinds = dict.fromkeys(TAILS, "bounds") | dict.fromkeys(start.runs, "simulated")
        headings = {name: f"From {share:.0%} full, {kind}: {name}" for name, kind in kinds.items()}
        study.show_settings(start.rows, headings)
    page, study.tables = study.page, tables
    page.heading(f"Figures, from {fill:.0%} full")
    page.figure(_cvar_curves(chosen.runs), "The mean damage of the worst share of the episodes.")
    case = freshets.flood_month(request, flows, freshets.FRESHET, fill)
    page.figure(_first_tree(case), "The binary tree on the first day.")
    return study


def _first_tree(case: Case) -> Figure:
    policy = rolling_policies()["tree"].fit(case)
    policy.act(gymnasium.make("hydro_env/River-v0", case=case).reset(seed=0)[0])
    return cast(Figure, policy.plan.tree.plot())


def _bounds(rules: dict[tuple[str, str], policies.ADR]) -> Rows:
    rows = []
    for index, risk in enumerate(TAILS):
        affine, theirs = rules["affine", risk].risk_bound, PAPER["affine"][0][index]
        for family, (bounds, seconds) in PAPER.items():
            rule = rules[family, risk]
            lowered = 1 - rule.risk_bound / affine if affine else 0.0
            ours = {
                "risk_bound": rule.risk_bound,
                "bound_lowered": lowered,
                "solve_seconds": rule.fit_seconds,
            }
            paper = bounds[index], round(1 - bounds[index] / theirs, 2), seconds[index]
            rows += beside(risk, family, ours, paper)
    return rows


def _risk(damages: pd.Series, tail: float) -> float:
    return 0.0 - cvar(-damages.to_numpy(), max(tail, 1e-9))


def _simulated(runs: dict[str, pd.DataFrame]) -> Rows:
    rows = []
    for setting, episodes in runs.items():
        for name, own in episodes.groupby("policy", sort=False):
            figures = {f"damage_{risk}": _risk(own["damage"], tail) for risk, tail in TAILS.items()}
            rows += beside(setting, name, figures | {"fallbacks": freshets.fallbacks(own)})
    return rows


def _findings(bounds: dict[tuple[str, str], float], runs: dict[str, pd.DataFrame]) -> list[Finding]:
    found = []
    for family, other, risk, lowers in (
        ("lifted-2", "affine", "mean", True),
        ("lifted-3", "affine", "mean", True),
        ("lifted-3", "lifted-2", "mean", True),
        ("lifted-3", "affine", "worst", False),
        ("cumulative-2", "affine", "worst", True),
    ):
        ours, theirs = bounds[family, risk], bounds[other, risk]
        claim = f"{family} has {'a lower' if lowers else 'the same'} {risk} bound "
        claim += f"{'than' if lowers else 'as'} {other}"
        found.append(Finding(claim, (ours < 0.99 * theirs) == lowers, f"{ours:.4g}, {theirs:.4g}"))
    for setting in ("record", "log-normal"):
        episodes, where = runs[setting], f" on {setting} inflows"
        lifted = freshets.floods_less(episodes, "lifted-3", "affine")
        claim = f"lifting does not lower the simulated damage{where}"
        found.append(Finding(claim, not lifted.holds, f"lifted-3 is lower {lifted.evidence}"))
        pairs = (("affine", "tree"), ("affine", "mpc"), ("rolling", "affine"), ("rolling", "tree"))
        found += [freshets.floods_less(episodes, *pair, where) for pair in pairs]
    met = _risk(runs["log-normal"].query("policy == 'affine'")["damage"], 0.5)
    bound = bounds["affine", "cvar-0.5"]
    evidence = f"a simulated CVaR of {met:.3g} under a bound of {bound:.3g}"
    return [*found, Finding("the affine bound is loose", met < bound / 2, evidence)]


def _cvar_curves(runs: dict[str, pd.DataFrame]) -> Figure:
    figure, grid = panels(2, 2, 3.0, sharex=True)
    tails = np.linspace(1, 0, 51)
    for axes, (setting, episodes) in zip(grid.flat, runs.items(), strict=True):
        for index, (name, own) in enumerate(episodes.groupby("policy", sort=False)):
            risks = [_risk(own["damage"], tail) for tail in tails]
            axes.plot(tails, risks, "-" if index < 8 else "--", color=colour(index), label=name)
        axes.set(title=setting, xlim=(1, 0), ylabel="damage")
    for axes in grid[-1]:
        axes.set_xlabel("share of worst episodes")
    shared_legend(figure)
    return figure

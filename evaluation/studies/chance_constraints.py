"""van Ackooij, Henrion, Möller and Zorgati 2014: six ways to schedule the Ain valley."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import policies
from evaluation.engine.sampling import episode_seeds
from evaluation.report.charts import colour
from evaluation.report.page import fan, panels, shared_legend
from evaluation.studies.study import Finding, Request, Study, beside
from hydro_env import Case, load_case
from hydro_env.arrays import Array
from hydro_env.simulator.episodes import following
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from hydro_env.uncertainty.noise import keys_of
from policies.core.base import UnsuitableCaseError

SETTINGS = {"ar1": {}, "ar3": {"inflows.model.sites.saut-mortier.ar": [0.9, 0.7, -0.7]}}
# Table 1: the share of scenarios with a violation, and the cost in thousand EUR.
PAPER = {
    "expected": {"ar1": (1.00, -104.78), "ar3": (1.00, -104.78)},
    "individual": {"ar1": (0.29, -104.43), "ar3": (0.35, -104.22)},
    "joint": {"ar1": (0.20, -103.95), "ar3": (0.20, -103.40)},
    "robust": {"ar1": (0.00, -103.55), "ar3": (0.04, -102.82)},
    "calibrated": {"ar1": (0.01, -100.99), "ar3": (0.21, -102.51)},
    "max-p": {"ar1": (0.00, -99.176), "ar3": (0.02, -99.176)},
}
LEVELS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_TIGHT_LAKE = "saut-mortier"
_ROUNDING_M3S = 1e-3  # actions are float32


@dataclass(frozen=True)
class Simulated:
    broken: Array
    costs: Array
    storages_hm3: Array  # (episodes, steps), of the tight lake


def simulate(case: Case, schedule: Array, seeds: range) -> Simulated:
    """A limit counts as broken wherever the simulator cut a release, or spilled, to keep it."""
    launcher = Launcher(case)
    codec, (episodes,) = launcher.codec, launcher.launch(keys_of(seeds))
    requests = np.repeat(codec.from_action(codec.to_action(schedule))[..., None], len(seeds), 2)
    results, layout = episodes.trace(following(requests)).results, codec.layout
    flows = results[:, [layout.rows["flow_m3s"][name] for name in codec.controls]]
    broken = (np.abs(flows - requests) > _ROUNDING_M3S).any((0, 1))
    storages = results[:, layout.rows["storage_hm3"][_TIGHT_LAKE]].T
    return Simulated(broken, -results[:, REWARD].sum(0), storages)


def _fit(case: Case, request: Request, **settings: Any) -> policies.Chance:
    rough: dict[str, Any] = {"gap": 1e-3, "directions": 1024} if request.quick else {}
    return policies.Chance(textbook=True, **settings | rough).fit(case, request.seed)


def run(request: Request) -> Study:
    rows, solves, curves, runs = [], [], [], {}
    for setting, changes in SETTINGS.items():
        case = load_case("ain", changes)
        seeds = episode_seeds(case, 1000 if request.quick else 10_000, request.seed)
        for kind, paper in PAPER.items():
            policy = _fit(case, request, kind=kind)
            runs[setting, kind] = met = simulate(case, policy.schedule, seeds)
            ours = {"violation_rate": met.broken.mean(), "cost": met.costs.mean()}
            rows += beside(setting, kind, ours, paper[setting])
            facts = asdict(policy.outcome) | {"seconds": policy.fit_seconds}
            solves.append({"setting": setting, "policy": kind, **facts})
        for kind in ("individual", "joint", "calibrated", "robust"):
            for level in LEVELS[:: 4 if request.quick else 1]:
                try:
                    policy = _fit(case, request, kind=kind, level=level)
                except UnsuitableCaseError:
                    break  # the curve ends where no schedule reaches the level
                met = simulate(case, policy.schedule, seeds)
                curves.append([setting, kind, level, met.costs.mean(), met.broken.mean()])
    levels = pd.DataFrame(curves, columns=["setting", "policy", "level", "cost", "violation_rate"])
    findings = [finding for setting in SETTINGS for finding in _findings(setting, runs)]
    study = Study(
        "Chance constraints, after van Ackooij, Henrion, Möller and Zorgati 2014",
        request,
        f"Each schedule is fixed in advance, at the level 0.8, and run in the simulator on "
        f"{len(seeds):,} scenarios. A limit counts as broken where a release had to be cut, or "
        "water spilled, to keep it. Costs are in thousand EUR, at assumed prices.",
        rows,
        findings,
    )
    study.show_settings(rows)
    page = study.page
    page.heading("Figures")
    page.figure(_fans(runs), "Saut-Mortier: the median, the middle half and 90% of the scenarios.")
    page.figure(_levels(levels), "A curve ends where no schedule of its kind reaches the level.")
    page.heading("The solves")
    page.table(pd.DataFrame(solves), "Bounds are on the score, and for max-p on the probability.")
    study.tables = {"levels": levels, "solves": pd.DataFrame(solves)}
    return study


def _findings(setting: str, runs: dict[tuple[str, str], Simulated]) -> list[Finding]:
    rates = {kind: runs[setting, kind].broken.mean() for kind in PAPER}
    costs = {kind: runs[setting, kind].costs.mean() for kind in PAPER}
    claim = f"in {setting}, the joint schedule breaks a limit in 18 to 22% of scenarios"
    found = [Finding(claim, 0.18 <= rates["joint"] <= 0.22, f"{rates['joint']:.1%}")]
    for kind, sign in (("expected", 1), ("individual", 1), ("robust", -1), ("calibrated", -1)):
        more, extra_cost = rates[kind] - rates["joint"], costs[kind] - costs["joint"]
        how = "more often and costs less" if sign > 0 else "less often and costs more"
        evidence = f"{rates[kind]:.1%}, at {1e3 * extra_cost:+,.0f} EUR"
        claim = f"in {setting}, {kind} breaks one {how}"
        found.append(Finding(claim, sign * more > 0 > sign * extra_cost, evidence))
    return found


def _fans(runs: dict[tuple[str, str], Simulated]) -> Figure:
    figure, grid = panels(len(SETTINGS), len(PAPER), 2.2, sharex=True, sharey=True)
    capacity = load_case("ain").lakes[_TIGHT_LAKE].capacity_hm3
    for index, (axes, (key, met)) in enumerate(zip(grid.flat, runs.items(), strict=True)):
        hours = 2 * np.arange(1, met.storages_hm3.shape[1] + 1)
        fan(axes, hours, met.storages_hm3, colour(index % len(PAPER)))
        axes.hlines([0, capacity], 0, hours[-1], color="black", linewidth=0.7)
        axes.set_title(", ".join(key), fontsize=10)
    figure.supxlabel("hours", fontsize=10)
    figure.supylabel("storage, hm³", fontsize=10)
    return figure


def _levels(levels: pd.DataFrame) -> Figure:
    figure, grid = panels(2, len(SETTINGS), 2.6, sharex=True, sharey="row")
    for column, (setting, own) in zip(grid.T, levels.groupby("setting"), strict=True):
        for kind, curve in own.groupby("policy", sort=False):
            for axes, metric in zip(column, ("cost", "violation_rate"), strict=True):
                shade = colour(list(PAPER).index(kind))
                axes.plot(curve["level"], curve[metric], "o-", color=shade, label=kind)
                axes.set_ylabel(metric.replace("_", " "))
        column[0].set_title(setting)
        column[1].set_xlabel("level p")
    shared_legend(figure)
    return figure

"""Sahu and McLaughlin 2018: four ways to operate one reservoir, each under its best contract."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import gaussian_kde

import policies
from evaluation.report.charts import colour
from evaluation.report.page import panels, shared_legend
from evaluation.report.workflows import contract_figure
from evaluation.studies.study import Finding, Request, Study, beside, stacked
from evaluation.workflows.contract import ContractDesign, design_contract
from hydro_env import Case, load_case

MEAN_FLOW_M3S, FULL_HEAD_MW = 100, 90
METRICS = ("mean_revenue_ratio", "p_below_0.5", "p_above_0.75", "contract", "spill_frequency")
# Tables 3 and 4, and sections 4.3 and 4.4, in the order of METRICS.
PAPER: dict[str, dict[str, tuple[float | None, ...]]] = {
    "nominal": {
        "oracle": (0.69, 0.03, 0.25, 0.61, 0.044),
        "sdp": (0.64, 0.05, 0.08, 0.57, 0.15),
        "smpc": (0.62, 0.11, 0.06, 0.51, 0.07),
        "sop": (0.59, 0.20, 0.05, 0.48, 0.06),
    },
    "spill-penalty": {
        "oracle": (0.62, 0.18, 0.17, None, None),
        "sdp": (0.62, 0.10, 0.04, None, 0.027),
        "smpc": (0.58, 0.26, 0.02, None, 0.021),
        "sop": (0.51, 0.40, 0.00, None, 0.028),
    },
    "long-residence": {
        "oracle": (0.82, 0.00, 0.75, None, 0.0015),
        "sdp": (0.78, 0.01, 0.79, None, 0.038),
        "smpc": (0.77, 0.03, 0.78, None, 0.019),
        "sop": (0.70, 0.06, 0.38, None, 0.003),
    },
}


def settings(quick: bool) -> dict[str, Case]:
    """The long residence time is the same lake with four times the storage at every level."""
    case = load_case("firm-energy", {"calendar.steps": 16} if quick else None)
    lake = case.lakes["lake"]
    assert lake.levels
    larger = {
        "capacity_hm3": 4 * lake.capacity_hm3,
        "initial_hm3": 4 * lake.initial_hm3,
        "levels.storage_hm3": [4 * storage for storage in lake.levels.storage_hm3],
    }
    price = 20 * case.market.reward_unit / lake.capacity_hm3
    return {
        "nominal": case,
        "spill-penalty": case.replace({"outlets.plant.spill_price_per_hm3": price}),
        "long-residence": case.replace({f"reservoirs.lake.{k}": v for k, v in larger.items()}),
    }


def _design(case: Case, request: Request) -> ContractDesign:
    contenders = {
        "oracle": policies.Oracle(),
        "sdp": policies.SDP(textbook=True, storage_points=31 if request.quick else None),
        "smpc": policies.SMPC(textbook=True, window=4, scenarios=10)
        if request.quick
        else policies.SMPC(textbook=True),
        "sop": policies.SOP(generations=1) if request.quick else policies.SOP(),
        "sop-plain": policies.SOP(rule="plain", tune=False),
    }
    episodes, searched = (4, 2) if request.quick else (200, 50)
    return design_contract(
        case,
        contenders,
        episodes,
        request.seed,
        search_episodes=searched,
        sampling="plain",
        workers=request.workers,
    )


def _ratios(design: ContractDesign) -> pd.DataFrame:
    """The episodes, with the score over the sum of the discount factors as the ratio R."""
    case, episodes = design.comparison.case, design.comparison.episodes
    return episodes.assign(ratio=episodes["score"] / _annuity(case))


def _annuity(case: Case) -> float:
    return float((case.discount ** np.arange(case.calendar.steps)).sum())


def run(request: Request) -> Study:
    designs = {name: _design(case, request) for name, case in settings(request.quick).items()}
    rows, ratios = [], {setting: _ratios(design) for setting, design in designs.items()}
    for setting, episodes in ratios.items():
        for name, own in episodes.groupby("policy", sort=False):
            ratio, contract = own["ratio"], own["firm_mw"] / FULL_HEAD_MW
            ours = [ratio, ratio < 0.5, ratio > 0.75, contract, own["spill_frequency"]]
            means = {metric: values.mean() for metric, values in zip(METRICS, ours, strict=True)}
            rows += beside(setting, name, means, PAPER[setting].get(name, ()))
    findings = [f for setting, design in designs.items() for f in _findings(setting, design)]
    study = Study(
        "Firm energy, after Sahu and McLaughlin 2018",
        request,
        f"Each policy sells its own best contract, and is scored on the same "
        f"{designs['nominal'].comparison.settings['episodes']} fresh episodes. The revenue ratio R "
        "is the discounted mean revenue over that of the mean inflow at full head. sop is tuned by "
        "simulation; sop-plain only releases the contract's flow.",
        rows,
        findings,
    )
    study.show_settings(rows)
    page, episodes = study.page, stacked(ratios)
    page.heading("Figures")
    page.figure(_densities(episodes, "setting"), "The density of R in each setting.")
    page.figure(_time_series(designs["nominal"]), "The first nominal episode, without units.")
    page.figure(_densities(episodes, "policy"), "Sensitivity to spill penalty and residence time.")
    page.figure(*contract_figure(designs["nominal"]))
    study.tables = {"episodes": episodes}
    return study


def _findings(setting: str, design: ContractDesign) -> list[Finding]:
    annuity = _annuity(design.comparison.case)
    means = design.comparison.summary.set_index("policy")["mean"] / annuity
    found = []
    for name, claim, low, high in (
        ("sdp", "within 0.025 of", -0.025, 0.025),
        ("smpc", "at most 0.01 below", -0.01, np.inf),
    ):
        paper = PAPER[setting][name][0]
        evidence = f"{means[name]:.3f} against {paper}"
        found.append(
            Finding(f"{name} is {claim} the paper", low <= means[name] - paper <= high, evidence)
        )
    paired = design.comparison.differences.set_index(["policy", "other"]) / annuity
    for pair in (*pairwise(("oracle", "sdp", "smpc")), ("sdp", "sop")):
        mean, low, high = paired.loc[pair, ["mean", "ci_low", "ci_high"]]
        evidence = f"by {mean:.4f}, 95% interval {low:.4f} to {high:.4f}"
        may_tie = pair[1] == "smpc"
        claim = f"{pair[0]} {'is no worse than' if may_tie else 'beats'} {pair[1]}"
        found.append(Finding(claim, (mean if may_tie else low) > 0, evidence))
    return [replace(finding, claim=f"in {setting}, {finding.claim}") for finding in found]


def _densities(episodes: pd.DataFrame, by: str) -> Figure:
    other, groups = "policy" if by == "setting" else "setting", episodes.groupby(by, sort=False)
    figure, (grid,) = panels(1, len(groups), 2.8, sharex=True, sharey=True)
    x = np.linspace(0.1, 1.3, 300)
    for axes, (title, group) in zip(grid, groups, strict=True):
        for index, (label, own) in enumerate(group.groupby(other, sort=False)):
            axes.plot(x, gaussian_kde(own["ratio"])(x), color=colour(index), label=label)
        axes.set(title=title, xlabel="R")
    shared_legend(figure)
    return figure


def _time_series(design: ContractDesign) -> Figure:
    case, paths = design.comparison.case, design.comparison.paths
    figure, grid = panels(3, 1, 2.2, sharex=True)
    units = {
        "flow_m3s": ("release and spill", MEAN_FLOW_M3S),
        "storage_hm3": ("storage", case.lakes["lake"].capacity_hm3),
        "energy_mwh": ("energy", FULL_HEAD_MW * case.calendar.step.days * 24),
    }
    inflow = paths["oracle"]["inflow_m3s"][0, :, 0] / MEAN_FLOW_M3S
    grid[0, 0].fill_between(np.arange(len(inflow)), inflow, color="0.85", label="inflow")
    for axes, (quantity, (label, unit)) in zip(grid[:, 0], units.items(), strict=True):
        for index, name in enumerate(paths):
            path = paths[name][quantity][0, :, 0] / unit
            axes.plot(path, color=colour(index), label=name, linewidth=1.1)
        axes.set_ylabel(label)
    grid[-1, 0].set_xlabel("step")
    shared_legend(figure)
    return figure

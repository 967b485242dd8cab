"""Gauvin, Delage and Gendreau 2017, sections 7.2 and 7.3.1: what a better forecast saves."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import policies
from evaluation import Comparison
from evaluation.report.fans import fans
from evaluation.studies import freshets
from evaluation.studies.study import COLUMNS, Finding, Request, Study, side_by_side, study_page
from hydro_env import Case, fit_inflows, on_record
from hydro_env.simulator.layout import Layout

METRICS = ("storage_violation_hm3", "flow_violation_m3s", "aggregate_violation", "energy_gwh")
# Table 1, in the order of METRICS. Violations are summed over twelve freshets.
PAPER = {
    "log-arma": (0, 0, 0, 140.4),
    "arma": (1605, 27.63, 166.3, 147.3),
    "naive": (1768, 28.08, 180.9, 136.4),
    "sddp": (0, 118.1, 118.1, 143.9),
}
_FRESHETS, _HM3_PER_M3S = 12, 0.0864
AUTUMN, BRIMFUL = "2001-11-14", 0.98


def _compare(request: Request, river: Case, flows: pd.DataFrame) -> dict[str, Comparison]:
    """Each policy has a case with its own model, whose state the record then warms up."""
    case = on_record(river, flows, model="years")
    past = freshets.fitting_flows(case, flows)
    linear, logs = (
        fit_inflows(past, "arma", order=(1, 1)),
        fit_inflows(past, "log-arma", order=(4, 0)),
    )
    contenders = {
        "log-arma": (logs, policies.ADR()),
        "arma": (linear, policies.ADR(uncertainty="residual")),
        "naive": (case.inflows.model, policies.ADR(uncertainty="static")),
        "sddp": (linear, policies.SDDP(iterations=3 if request.quick else 200)),
        "score-arma": (fit_inflows(past), policies.ADR()),
        "oracle": (case.inflows.model, policies.Oracle()),
    }
    return {
        name: freshets.score(request, case.replace({"inflows.model": model}), {name: policy})
        for name, (model, policy) in contenders.items()
    }


def run(request: Request) -> Study:
    flows, origin = freshets.record(request)
    seasons = {"freshet": (freshets.FRESHET, freshets.HIGH), "autumn": (AUTUMN, BRIMFUL)}
    results = {
        name: _compare(request, freshets.month(request, *start, floods_only=True), flows)
        for name, start in seasons.items()
    }
    runs = {s: pd.concat([r.episodes for r in by_name.values()]) for s, by_name in results.items()}
    wettest = runs["autumn"].sort_values("inflow_hm3").iloc[-1]
    runs["wet-autumn"] = runs["autumn"][runs["autumn"]["year"] == wettest["year"]]

    rows = []
    for setting, episodes in runs.items():
        for name, own in episodes.groupby("policy", sort=False):
            ours = _metrics(own, 1 if setting == "wet-autumn" else _FRESHETS)
            paper = dict(zip(METRICS, PAPER.get(name, ()) * (setting == "freshet"), strict=False))
            rows += [
                [setting, name, metric, value, paper.get(metric)] for metric, value in ours.items()
            ]
    table = pd.DataFrame(rows, columns=COLUMNS)
    findings = _findings(runs)
    page = study_page(
        "Forecasts and floods, after Gauvin, Delage and Gendreau 2017",
        request,
        f"Rolling affine rules under different inflow models. {origin} "
        f"{results['freshet']['naive'].inflows.split('. ')[0]}; the models are fitted to the years "
        "before. Violations are summed over the days and, as in the paper, over twelve years; "
        "energy and damage (million CAD) are those of one year.",
        findings,
    )
    titles = ("Freshets from 90% full", "Autumns from 98% full", f"The autumn of {wettest['year']}")
    for setting, title in zip(runs, titles, strict=True):
        page.heading(title)
        page.table(side_by_side(table, setting), "The paper's figures are in brackets.")
    for quantity in ("storage_hm3", "flow_m3s"):
        one = slice(wettest["episode"], wettest["episode"] + 1)
        page.figure(_paths(results["autumn"], quantity, one), "The wettest autumn.")
    page.heading("The freshets")
    page.figure(_paths(results["freshet"], "flow_m3s", slice(None)), "Flows over all the freshets.")
    episodes = pd.concat({s: runs[s] for s in seasons}, names=["setting"]).reset_index(0)
    return Study(table, findings, page, {"episodes": episodes})


def _metrics(episodes: pd.DataFrame, years: int) -> dict[str, Any]:
    stored = years * episodes["violation_hm3:baskatong.flood"].mean()
    town = episodes.filter(like="violation_hm3:maniwaki").sum(axis=1)
    passed = years * town.mean() / _HM3_PER_M3S
    # The paper's aggregate multiplies the volume by 0.0864 where a conversion would divide.
    ours = stored, passed, passed + _HM3_PER_M3S * stored, episodes["energy_mwh"].mean() / 1e3
    return dict(zip(METRICS, ours, strict=True)) | {"damage": episodes["damage"].mean()}


def _findings(runs: dict[str, pd.DataFrame]) -> list[Finding]:
    pairs = (
        ("log-arma", "naive"),
        ("log-arma", "arma"),
        ("arma", "naive"),
        ("sddp", "arma"),
        ("log-arma", "sddp"),
    )
    found = [freshets.floods_less(runs["freshet"], *pair) for pair in pairs]
    for setting, where in (("freshet", "every freshet"), ("wet-autumn", "the wettest autumn")):
        failed = runs[setting].groupby("policy")["failed_steps"].agg(lambda s: (s > 0).sum())
        evidence = f"it breaks one in {failed['log-arma']} years, the oracle in {failed['oracle']}"
        claim = f"log-arma keeps every limit in {where}"
        found.append(Finding(claim, not failed["log-arma"], evidence))
    return found


def _paths(results: dict[str, Comparison], quantity: str, episodes: slice) -> Figure:
    paths = {name: {quantity: r.paths[name][quantity][episodes]} for name, r in results.items()}
    shown = ["cabonga", "baskatong"] if quantity == "storage_hm3" else ["mercier", "maniwaki"]
    return fans(Layout(results["naive"].case), paths, quantity, shown)

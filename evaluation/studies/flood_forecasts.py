"""Gauvin, Delage and Gendreau 2017, sections 7.2 and 7.3.1: what a better forecast saves."""

import pandas as pd

import policies
from evaluation import Comparison
from evaluation.report.charts import Chart
from evaluation.report.episodes import course_chart
from evaluation.studies import freshets
from evaluation.studies.study import Finding, Request, Rows, Study, beside, stacked
from hydro_env import Case, fit_inflows
from hydro_env.simulator.layout import Layout
from policies import Policy

METRICS = ("storage_violation_hm3", "flow_violation_m3s", "aggregate_violation")
# Table 1, in the order of METRICS. Violations are summed over twelve freshets.
PAPER = {
    "log-arma": (0, 0, 0),
    "arma": (1605, 27.63, 166.3),
    "naive": (1768, 28.08, 180.9),
    "sddp": (0, 118.1, 118.1),
}
_FRESHETS, _HM3_PER_M3S = 12, 0.0864
AUTUMN = "2001-11-14"
# The paper's findings: the first of each pair floods less.
_BETTER = (
    ("log-arma", "naive"),
    ("log-arma", "arma"),
    ("arma", "naive"),
    ("sddp", "arma"),
    ("log-arma", "sddp"),
)


def contenders(request: Request, case: Case, flows: pd.DataFrame) -> dict[str, tuple[Case, Policy]]:
    """Each policy has a case with its own model, whose state the record then warms up."""
    past = freshets.fitting_flows(case, flows)
    linear, logs, scores = (
        case.replace({"inflows.model": fit_inflows(past, kind, order=order)})
        for kind, order in (("arma", (1, 1)), ("log-arma", (4, 0)), ("score-arma", None))
    )
    iterations = 3 if request.quick else 200
    sddp = policies.SDDP(
        textbook=True, iterations=iterations, simulations=2, hard_limits=freshets.HARD_LIMITS
    )
    return {
        "log-arma": (logs, policies.ADR(**freshets.ROLLING)),
        "arma": (linear, policies.ADR(uncertainty="residual", **freshets.ROLLING)),
        "naive": (case, policies.ADR(uncertainty="static", **freshets.ROLLING)),
        "sddp": (linear, sddp),
        "score-arma": (scores, policies.ADR(**freshets.ROLLING)),
        "oracle": (case, policies.Oracle()),
    }


def _compare(request: Request, case: Case, flows: pd.DataFrame) -> dict[str, Comparison]:
    return {
        name: freshets.score(request, own_case, {name: policy})
        for name, (own_case, policy) in contenders(request, case, flows).items()
    }


def run(request: Request) -> Study:
    flows, origin = freshets.record(request)
    spring_fill, spring_starts = freshets.choose_start(request, flows, freshets.FRESHET)
    autumn_fill, autumn_starts = freshets.choose_start(request, flows, AUTUMN)
    starts = {
        "freshet": (freshets.FRESHET, spring_fill),
        "other-freshet": (freshets.FRESHET, freshets.HIGH),
        "autumn": (AUTUMN, autumn_fill),
    }
    if spring_fill == freshets.HIGH:
        del starts["other-freshet"]
    results = {
        name: _compare(request, freshets.flood_month(request, flows, *start), flows)
        for name, start in starts.items()
    }
    runs = {
        setting: pd.concat([_with_violations(result.episodes) for result in by_name.values()])
        for setting, by_name in results.items()
    }
    wettest = runs["autumn"].sort_values("inflow_hm3").iloc[-1]
    runs["wet-autumn"] = runs["autumn"][runs["autumn"]["year"] == wettest["year"]]
    titles = {
        "freshet": f"freshets from {spring_fill:.0%} full",
        "other-freshet": f"freshets from {freshets.HIGH:.0%} full",
        "autumn": f"autumns from {autumn_fill:.0%} full",
        "wet-autumn": f"the autumn of {wettest['year']}",
    }

    rows, findings = _figures(runs), _findings(runs, titles)
    study = Study(
        "Forecasts and floods, after Gauvin, Delage and Gendreau 2017",
        request,
        "Rolling affine rules under different inflow models, which look 30 days ahead and keep "
        f"flows and ramps as hard limits. {origin} "
        f"{results['freshet']['naive'].inflows.split('. ')[0]}; the models are fitted to the years "
        "before. Violations are summed over the days and, as in the paper, over twelve years. "
        "Damage (million CAD) is that of one year, and so are the fallbacks: the days on which no "
        "plan could keep the hard limits.",
        rows,
        findings,
    )
    study.show_settings(rows, {setting: title.capitalize() for setting, title in titles.items()})
    page, one = study.page, slice(wettest["episode"], wettest["episode"] + 1)
    page.switches(names := list(results["autumn"]), at_first=names)
    for quantity in ("storage_hm3", "flow_m3s"):
        page.chart(_paths(results["autumn"], quantity, one), "The wettest autumn.")
    page.heading("The freshets")
    page.chart(_paths(results["freshet"], "flow_m3s", slice(None)), "Flows over all the freshets.")
    tried = pd.concat([spring_starts, autumn_starts])
    page.heading("The starts")
    page.table(tried, "Each season starts as full as it can without the oracle breaking a limit.")
    study.tables = {"episodes": stacked({name: runs[name] for name in starts}), "starts": tried}
    return study


def _figures(runs: dict[str, pd.DataFrame]) -> Rows:
    rows = []
    for setting, episodes in runs.items():
        years = 1 if setting == "wet-autumn" else _FRESHETS
        for name, own in episodes.groupby("policy", sort=False):
            ours = {metric: years * own[metric].mean() for metric in METRICS} | {
                "damage": own["damage"].mean(),
                "years_failed": freshets.years_failed(own),
                "fallbacks": freshets.fallbacks(own),
            }
            rows += beside(setting, name, ours, PAPER.get(name, ()) if setting == "freshet" else ())
    return rows


def _with_violations(episodes: pd.DataFrame) -> pd.DataFrame:
    """The episodes with the paper's three measures, as columns named by METRICS."""
    stored = episodes["violation_hm3:baskatong.flood"]
    passed = episodes.filter(like="violation_hm3:maniwaki").sum(axis=1) / _HM3_PER_M3S
    # The paper's aggregate multiplies the volume by 0.0864 where a conversion would divide.
    measures = stored, passed, passed + _HM3_PER_M3S * stored
    return episodes.assign(**dict(zip(METRICS, measures, strict=True)))


def _findings(runs: dict[str, pd.DataFrame], titles: dict[str, str]) -> list[Finding]:
    found = []
    for setting, episodes in runs.items():
        if setting == "autumn":
            continue  # the paper has one autumn only
        where = f" in {titles[setting]}"
        if setting != "wet-autumn":
            found += [freshets.floods_less(episodes, *pair, where) for pair in _BETTER]
            found += [_violates_less(episodes, *pair, where) for pair in _BETTER]
        ours, oracle = (
            freshets.years_failed(episodes[episodes["policy"] == name])
            for name in ("log-arma", "oracle")
        )
        evidence = f"it breaks one in {ours} years, the oracle in {oracle}"
        found.append(Finding(f"log-arma keeps every limit{where}", not ours, evidence))
    return found


def _violates_less(episodes: pd.DataFrame, name: str, other: str, where: str) -> Finding:
    """By the paper's own measure, which counts a flooded lake for far less than the case does."""
    saved = freshets.gain(episodes, "aggregate_violation", other, name)
    mean, low, high = (_FRESHETS * saved[key] for key in ("mean", "ci_low", "ci_high"))
    evidence = f"by {mean:.0f} in twelve years, 95% interval {low:.0f} to {high:.0f}"
    return Finding(f"{name} has a lower aggregate than {other}{where}", low > 0, evidence)


def _paths(results: dict[str, Comparison], quantity: str, episodes: slice) -> Chart:
    paths = {name: result.paths[name][quantity][episodes] for name, result in results.items()}
    shown = ["cabonga", "baskatong"] if quantity == "storage_hm3" else ["mercier", "maniwaki"]
    case = results["naive"].case
    layout, timeline = Layout(case), case.calendar.timeline
    return course_chart(layout, timeline, quantity, paths, shown=shown, middle_half=True)

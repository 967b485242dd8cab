"""Gauvin, Delage and Gendreau 2017, sections 5.3 and 7.3.2: energy from the head, and its price."""

from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import policies
from evaluation.report.charts import colour
from evaluation.report.page import panels
from evaluation.studies import freshets
from evaluation.studies.study import Finding, Request, Study, beside, stacked
from hydro_env import Case, on_record
from hydro_env.arrays import Array

SUMMER, SUMMER_FILL = "2001-07-19", 0.7
WEIGHTS = (0.01, 0.1, 0.5, 0.9, 0.99)
PAPER_GAIN_PERCENT, PAPER_ITERATIONS = 0.3, 4
_SETTLED = 0.01  # of the whole gain from successive linear programming


class _AtFixedHead:
    """Rules that are planned as if every plant always had its reference head.

    Such a plan is indifferent to the ponds' levels, so it may also hold them half full.
    """

    def __init__(self, case: Case, seed: int, hold_ponds: bool) -> None:
        curves = {
            f"outlets.{name}.turbine": outlet.turbine.model_dump(include={"flow_m3s", "power_mw"})
            for name, outlet in case.outlets.items()
            if outlet.turbine
        }
        self.rules = policies.ADR(textbook=True).fit(case.replace(curves), seed)
        layout = self.rules.codec.layout
        self.held = np.isin(layout.controls, list(layout.target_outlets)) & hold_ponds

    def reset(self) -> None:
        self.rules.reset()

    def act(self, observation: Array) -> Array:
        return np.where(self.held, 0, self.rules.act(observation))


def run(request: Request) -> Study:
    flows, origin = freshets.record(request)
    summer = on_record(freshets.month(request, SUMMER, SUMMER_FILL), flows, model="log-arma")
    named = {
        "variable-head": policies.ADR(textbook=True, head_iterations=PAPER_ITERATIONS),
        "fixed-head": _AtFixedHead(summer, request.seed, hold_ponds=False),
        "fixed-levels": _AtFixedHead(summer, request.seed, hold_ponds=True),
        "oracle": policies.Oracle(),
    }
    result = freshets.score(request, summer, named)
    summers = _with_equal_water(summer, result.episodes, result.paths)
    climbs = _climbs(summer, len(summers) // len(named))
    settled = float(np.median((climbs < 1 - _SETTLED).sum(1)))

    spring = on_record(
        freshets.month(request, freshets.FRESHET, freshets.HIGH), flows, model="log-arma"
    )
    weighted = {
        f"{w:g}": policies.ADR(textbook=True, weight=w)
        for w in WEIGHTS[:: 4 if request.quick else 1]
    }
    springs = freshets.score(request, spring, weighted).episodes
    trade = springs.assign(production=springs["score"] + springs["damage"])
    trade = trade.groupby("policy", sort=False)[["damage", "energy_mwh", "production"]].mean()

    metrics = ["energy_gwh", "water_left_hm3", "equal_gwh"]
    means = summers.groupby("policy", sort=False)[metrics].mean()
    rows = [row for name, own in means.iterrows() for row in beside("summer", name, dict(own))]
    findings = []
    for other in ("fixed-head", "fixed-levels"):
        gain = freshets.gain(summers, "equal_gwh", "variable-head", other)
        mean, low, high = (100 * value / means.loc[other, "energy_gwh"] for value in gain.values())
        rows += beside("summer", other, {"energy_gain_percent": mean}, [PAPER_GAIN_PERCENT])
        evidence = f"{mean:.2f}%, 95% interval {low:.2f} to {high:.2f}; the paper has 0.3%"
        findings.append(Finding(f"variable-head wins energy over {other}", low > 0, evidence))
    rows += beside("summer", "variable-head", {"iterations": settled}, [PAPER_ITERATIONS])
    trade_rows = [["trade-off", f"weight-{w}", m, v, None] for (w, m), v in trade.stack().items()]
    evidence = f"99% of its gain takes {settled:g} in the median summer"
    findings.append(Finding("successive LP settles in four iterations", settled <= 4, evidence))
    low, high = trade.iloc[0], trade.iloc[-1]
    traded = high["damage"] > low["damage"] and high["production"] > low["production"]
    evidence = ", ".join(f"{m} {low[m]:.3g} to {high[m]:.3g}" for m in ("damage", "production"))
    findings.append(Finding("the weight trades floods for production", traded, evidence))

    study = Study(
        "Variable head, after Gauvin, Delage and Gendreau 2017",
        request,
        f"Rolling affine rules from 19 July. {origin} {result.inflows} To compare at equal water, "
        "the energy is corrected for what is left, at the case's final water value.",
        rows + trade_rows,
        findings,
    )
    study.show(rows, "The gain is that of variable-head over each row.")
    study.show(trade_rows, "Freshets from high storage; in million CAD.")
    study.page.figure(
        _figure(climbs, trade),
        "Left: each summer's first decision, from the fixed-head rules on. Right: the freshets' "
        "means, by the weight on production.",
    )
    study.tables = {"episodes": stacked({"summer": summers, "trade-off": springs})}
    return study


def _with_equal_water(case: Case, episodes: pd.DataFrame, paths: dict[str, Any]) -> pd.DataFrame:
    assert case.market.price_per_mwh
    gwh_per_score = case.market.reward_unit / case.market.price_per_mwh.values[0] / 1e3
    extra = episodes["score_final_value"] - episodes["score_final_value"].mean()
    return episodes.assign(
        energy_gwh=episodes["energy_mwh"] / 1e3,
        equal_gwh=episodes["energy_mwh"] / 1e3 + extra * gwh_per_score,
        water_left_hm3=np.concatenate([own["storage_hm3"][:, -1].sum(1) for own in paths.values()]),
    )


def _climbs(case: Case, years: int, iterations: int = 10) -> Array:
    """For each year's first decision, the share of the final gain after each iteration."""
    policy = policies.ADR(textbook=True, head_iterations=iterations).fit(case)
    env, found = gymnasium.make("hydro_env/River-v0", case=case), []
    for year in range(years):
        policy.reset()
        policy.act(env.reset(seed=year)[0])
        values = np.pad(policy.objectives, (0, iterations + 1 - len(policy.objectives)), "edge")
        found.append((values - values[0]) / np.ptp(values) if np.ptp(values) else values * 0 + 1)
    return np.array(found)


def _figure(climbs: Array, trade: pd.DataFrame) -> Figure:
    figure, ((left, right),) = panels(1, 2)
    left.plot(climbs.T, color=colour(0), alpha=0.35)
    left.set(xlabel="iteration", ylabel="share of the gain")
    right.plot(trade["damage"], trade["production"], color="grey", linewidth=1)
    for index, (weight, row) in enumerate(trade.iterrows()):
        right.plot(row["damage"], row["production"], "o", color=colour(index), label=weight)
    right.legend(title="weight")
    right.set(xlabel="damage", ylabel="revenue and final water value")
    return figure

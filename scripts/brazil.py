"""SDDP on the four-region Brazilian system of Shapiro, Tekaya, da Costa and Soares 2013.

Usage: python scripts/brazil.py [FOLDER [ITERATIONS]]

The folder holds the data as msppy publishes them (lingquant/msppy, BSD-3). They count energy in
MW-months. Here a month has 730 hours and 1 m3/s makes 1 MW.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hydro_env
import policies
from hydro_env.uncertainty.noise import keys_of
from policies.core.simulation import simulated_scores
from policies.values.cuts.problem import Stage

REGIONS, HUB = ["southeast", "south", "northeast", "north"], "imperatriz"
HOURS, HM3 = 730, 730 * 3600 / 1e6
DATA, EPISODES, CHECKED = Path("../shared/data/benchmarks/brazil"), 5000, 5


def grid(read, months):
    demand, tiers = read("demand").to_numpy()[months], read("deficit")
    shortage = [{"price_per_mwh": price, "load_share": depth} for price, depth in tiers.to_numpy()]
    del shortage[-1]["load_share"]
    zones = {r: {"load_mw": demand[:, i], "shortage": shortage} for i, r in enumerate(REGIONS)}
    names, limits, prices = [*REGIONS, HUB], read("exchange").to_numpy(), read("exchange_cost")
    links = {
        f"{names[i]}-{names[j]}": {"from": names[i], "to": names[j]}
        | {"max_mw": limits[i, j], "price_per_mwh": prices.iloc[i, j]}
        for i, j in np.argwhere(limits > 0)
    }
    thermal = {
        f"{region}-{k}": {"zone": region, "min_mw": low, "max_mw": high, "price_per_mwh": price}
        for i, region in enumerate(REGIONS)
        for k, (low, high, price) in enumerate(read(f"thermal_{i}").to_numpy())
    }
    return {"zones": zones | {HUB: {}}, "links": links, "thermal": thermal}


def brazil(folder, stages):
    def read(name, **options):
        return pd.read_csv(folder / f"{name}.csv", index_col=0, **options)

    facts = json.loads((folder / "three_stage_reference.json").read_text())
    months, hydro = np.arange(stages) % 12, read("hydro")
    history = np.array([read(f"hist_{i}", sep=";") for i in range(len(REGIONS))])
    history = history[:, ~np.isnan(history).any((0, 2))]
    reservoirs, outlets, sites = {}, {}, {}
    for i, region in enumerate(REGIONS):
        (capacity, initial), most = hydro.loc[f"StoredEnergy_{i}"], hydro.loc[f"hydro_{i}", "UB"]
        reservoirs[region] = {"capacity_hm3": capacity * HM3, "initial_hm3": initial * HM3}
        outlets[region] = {
            "from": region,
            "turbine": {"flow_m3s": most, "power_mw": most, "zone": region},
            "spillway_m3s": history[i].max(),
            "spill_price_per_hm3": facts["spill_cost"] * HOURS / HM3,
        }
        sites[region] = [[facts["first_stage_inflow"][i]], *history[i].T[months[1:]].tolist()]
    calendar = {"start": "2001-01-01", "step": f"{HOURS} hours", "steps": stages}
    return hydro_env.Case(
        name="brazil",
        calendar=calendar | {"timing": "inflow-first"},
        market={"reward_unit": HOURS, "discount": facts["discount"]},
        reservoirs=reservoirs,
        outlets=outlets,
        grid=grid(read, months),
        inflows={
            "shares": {r: {r: 1} for r in REGIONS},
            "model": {"kind": "outcomes", "sites": sites},
        },
    )


def scores_in_the_model(sddp, keys):
    """Each episode's score, with all episodes going through the step's programme together.

    The model is the case itself here, and this is far quicker than a call of `act` for each step.
    """
    case, layout = sddp.case, sddp.codec.layout
    flows = case.process().draw(keys)[0][1:]
    states, scores = np.tile(layout.initial_state(), (len(keys), 1)), np.zeros(len(keys))
    for step in range(len(flows)):
        stage = Stage(sddp._problem, step, np.ones(1), 0)
        cuts = sddp._cuts.selected(step) / sddp._problem.money
        x = stage.solver.solve(np.hstack([states, flows[step].T]), cuts, ties=stage.ties).x
        earned = x[:, stage.periods.columns[0]] @ stage.model.reward[0] + stage.model.constant[0]
        states, scores = x[:, stage.next_states[0]], scores + case.discount**step * earned
    return scores


def report(data, stages, iterations):
    began = time.process_time()
    sddp = policies.SDDP(iterations=iterations, patience=100, simulations=2)
    done = sddp.fit(brazil(data, stages)).training
    seconds, keys = time.process_time() - began, keys_of(range(EPISODES))
    costs = -scores_in_the_model(sddp, keys)
    error, bound = 1.96 * costs.std(ddof=1) / np.sqrt(len(costs)), -sddp.mean_bound
    apart = np.abs(simulated_scores(sddp, keys[:CHECKED]) / costs[:CHECKED] + 1).max()
    print(
        f"{stages} stages, {len(done.bounds)} iterations in {seconds:.0f} s of CPU time "
        f"({done.solver_share:.0%} in the solver; {done.stop_reason}).\n"
        f"  The cost is at least {bound:,.1f}. The policy's is {costs.mean():,.0f} +- {error:,.0f} "
        f"(95%): a gap of {1 - bound / costs.mean():.1%}, and at most "
        f"{1 - bound / (costs.mean() + error):.1%}.\n"
        f"  On {CHECKED} of these {EPISODES:,} episodes, the simulator differs by {apart:.0e}.",
        flush=True,
    )


if __name__ == "__main__":
    data = Path(sys.argv[1]) if len(sys.argv) > 1 else DATA
    report(data, 3, 500)
    print("  The published optimum is 782,309.1.")
    report(data, 120, int(sys.argv[2]) if len(sys.argv) > 2 else 1200)

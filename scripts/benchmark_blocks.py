"""What weekly steps with blocks earn on French day-ahead prices, against hourly steps.

    python scripts/benchmark_blocks.py ../shared/data/prices/france_epex_hourly_2005_2018.csv.gz

Each figure is the oracle's score in the simulator, as a share of the optimum of a plain hourly
model, written here in cvxpy. The default number of blocks was chosen on 2008, 2011 and 2013.
"""

import argparse
import datetime as dt

import cvxpy as cp
import numpy as np
import pandas as pd

import hydro_env
import policies
from hydro_env.simulator.launcher import Launcher

HM3_PER_HOUR = 0.0036  # of 1 m3/s
FULL_M3S = 100  # every turbine makes 1 MW of each m3/s
# The lake in hours of the turbine's flow, its inflow in m3/s, and its pump's m3/s for 100 MW.
PLANTS = {
    "seasonal lake": (2000, 35, 0),
    "pumped storage, 8 h": (8, 0, 75),
    "pumped storage, 4 h": (4, 0, 80),
    "pumped storage, 20 h": (20, 0, 80),
    "pond, 4 h": (4, 35, 0),
}


def weeks_of(year):
    return {"start": dt.date.fromisocalendar(year, 2, 1), "step": "1 week", "steps": 50}


def weekly_case(price, year, plant, blocks):
    hours, inflow, lift = PLANTS[plant]
    size = hours * FULL_M3S * HM3_PER_HOUR
    tables = {
        "calendar": weeks_of(year),
        "market": {"price_per_mwh": price} | ({"blocks": blocks} if blocks else {}),
        "reservoirs": {"up": {"capacity_hm3": size, "initial_hm3": size / 2, "inflow_m3s": inflow}},
        "outlets": {"plant": {"from": "up", "turbine": {"flow_m3s": FULL_M3S, "power_mw": 100}}},
    }
    if lift:
        tables["reservoirs"]["down"] = {"capacity_hm3": 1000, "initial_hm3": 500}
        tables["outlets"]["plant"]["to"] = "down"
        pump = {"from": "down", "to": "up", "flow_m3s": lift, "power_mw": 100, "reverses": "plant"}
        tables["pumps"] = {"pump": pump}
    return hydro_env.load_case(tables)


def oracle_score(case):
    oracle = policies.Oracle().fit(case)
    oracle.foresee(Launcher(case).launch(np.zeros(1, np.uint64))[0].future(0))
    return oracle.score


def hourly_optimum(prices, plant):
    hours, inflow, lift = PLANTS[plant]
    made, pumping = cp.Variable(len(prices), nonneg=True), cp.Variable(len(prices), nonneg=True)
    held = cp.Variable(len(prices) + 1, nonneg=True)
    rows = [held[0] == hours * FULL_M3S / 2, held <= hours * FULL_M3S, pumping <= 100 * bool(lift)]
    rows += [made + pumping <= 100, cp.diff(held) == inflow + pumping * lift / 100 - made]
    problem = cp.Problem(cp.Maximize(np.maximum(prices, 0) @ made - prices @ pumping), rows)
    problem.solve(cp.HIGHS)
    assert problem.status == cp.OPTIMAL
    return problem.value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument(
        "--years", type=int, nargs="+", default=[2009, 2010, 2012, *range(2014, 2019)]
    )
    parser.add_argument("--blocks", type=int, nargs="+", default=[0, 1], help="0 is the default")
    asked = parser.parse_args()
    shares = {}
    for year in asked.years:
        first = weekly_case({"file": asked.file, "hold": True}, year, "seasonal lake", 1)
        price = first.market.price_per_mwh
        for plant in PLANTS:
            best = hourly_optimum(np.concatenate(price.within(first.calendar.timeline)), plant)
            for count in asked.blocks:
                case = weekly_case(price, year, plant, count)
                shares.setdefault(year, {})[plant, count or "default"] = oracle_score(case) / best
    print(pd.DataFrame(shares).round(3).to_string())

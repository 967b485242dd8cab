"""What NOAA's ensemble forecasts (HEFS) are worth on Folsom, for docs/forecasts.md.

    python scripts/folsom_forecasts.py DATA OUT [--policies A,B] [--episodes N] [--part NAME]

The skill is fitted to the winters of 2014-19. The part `sampled` scores synthetic forecasts of that
skill on `folsom-v1`. The part `real` replays the water years 2020-24 with the forecasts that were
issued, beside the operators. DATA holds hefs_wy2014_2019.csv.gz, hefs_wy2020_2024.csv.gz and
observed_operations.csv, in which volumes are in hm3. Each part writes its report into OUT.
"""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

import evaluation
import hydro_env
import policies
from evaluation.report.text import print_table
from evaluation.report.workflows import forecast_table

SEED, REAL_YEARS = 1000, range(2019, 2024)  # a water year is named for its start

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("data", type=Path)
parser.add_argument("out", type=Path)
parser.add_argument("--policies", default="sop,efo,sdp,mpc")
parser.add_argument("--episodes", type=int, default=100)
parser.add_argument("--leads", type=int, nargs="+", default=[14])
parser.add_argument("--part", choices=["sampled", "real"], nargs="+", default=["sampled", "real"])
parser.add_argument("--workers", type=int)
given = parser.parse_args()

operations = given.data / "observed_operations.csv"
flows, releases = (
    hydro_env.read_flows(operations, column=column) for column in ("netinflow-mcm", "outflow-mcm")
)
early, late = (
    hydro_env.read_forecasts(given.data / f"hefs_wy{years}.csv.gz", "taf/day", lead_one="next")
    for years in ("2014_2019", "2020_2024")
)
folsom = hydro_env.load_case("folsom-v1")
skill = hydro_env.fit_forecast(early, flows[:"2019-09-30"], folsom.inflows.model)
case, methods = folsom.replace({"inflows.forecast": skill}), given.policies.split(",")
score = partial(evaluation.forecast_value, seed=SEED, overwrite=True, workers=given.workers)


def show(result: evaluation.ForecastValue) -> None:
    print("known:", *(f"{share:.2f}" for share in result.case.inflows.forecast.known))
    print_table(forecast_table(result))
    print(*result.notes, result.verdict, "", sep="\n", flush=True)


if "sampled" in given.part:
    out = given.out / "sampled"
    show(score(case, methods, given.episodes, skills=["own"], leads=given.leads, out=out))
if "real" in given.part:
    storages = pd.read_csv(operations, index_col="date", parse_dates=True)[["storage-mcm"]]
    replayed = hydro_env.on_record(
        case,
        flows,
        score_years=REAL_YEARS,
        model="case",
        storages_hm3=storages.set_axis(["folsom"], axis=1),
        forecasts=late,
    )
    operators = policies.Recorded(releases.set_axis(list(case.outlets), axis=1))
    named = {name: name for name in methods} | {"operators": operators}
    show(result := score(replayed, named, out=given.out / "real"))
    by_year = result.episodes.assign(water_year=REAL_YEARS[0] + 1 + result.episodes["episode"])
    print(by_year.pivot_table("score", ["policy", "forecast"], "water_year", sort=False).round(2))

"""How often the 95% intervals of a continuous run hold the true mean.

    python scripts/interval_coverage.py [RECORDS]

First on Gaussian series whose mean is known. Then on whole comparisons: two rules run a lake of
three years' inflow through many synthetic records, and the truth is the mean over all of them.
"""

import sys

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import evaluation
import hydro_env
from evaluation.statistics.intervals import dependent_interval
from policies.core.simulation import mean_interval

SERIES, YEARS = 1000, 30
LAKE = {
    "calendar": {"start": "2001-01-01", "step": "3 months", "steps": 4},
    "market": {"price_per_mwh": 40},
    "reservoirs": {"lake": {"capacity_hm3": 3000, "initial_hm3": 1500, "final_value_per_hm3": 8e3}},
    "outlets": {"dam": {"from": "lake", "to": "town", "turbine": {"flow_m3s": 60, "power_mw": 50}}},
    "reaches": {"town": {}},
    "demands": {"supply": {"from": "town", "flow_m3s": 27, "shortage_price_per_hm3": 20_000}},
    "inflows": {
        "shares": {"river": {"lake": 1}},
        "model": {"kind": "log-normal", "sites": {"river": {"mean_m3s": 32, "spread_m3s": 12}}},
    },
}


def persistent(random, rho, shape):
    """Stationary AR(1) series of unit variance, along the last axis."""
    shocks = random.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], shocks)


def coverage(intervals, truth):
    table = pd.DataFrame(intervals)
    return f"{((table['ci_low'] <= truth) & (truth <= table['ci_high'])).mean():.0%}"


def on_series(random):
    for years in (10, 30, 58):
        for rho, share in ((0, 1), (0.5, 1), (0.8, 1), (0.8, 0.5)):
            shape = (SERIES, years)
            noise = np.sqrt(1 - share) * random.standard_normal(shape)
            series = np.sqrt(share) * persistent(random, rho, shape) + noise
            ours, student = (
                coverage(map(f, series), 0) for f in (dependent_interval, mean_interval)
            )
            print(f"{years} years, rho {rho}, share {share}: {ours} (Student's {student})")


def on_comparisons(random, records):
    case = hydro_env.load_case(LAKE)
    codec = hydro_env.Codec(case)
    rules = {
        "steady": lambda _: codec.to_action([30.0]),
        "hedged": lambda seen: codec.to_action([10 + codec.decode(seen).storage_hm3["lake"] / 70]),
    }
    quarters = pd.date_range("1971-01-01", periods=4 * YEARS, freq="QS")
    found = {}
    for _ in range(records):
        wetness = np.repeat(persistent(random, 0.3, YEARS), 4)
        flows = pd.Series(30 * np.exp(0.35 * wetness), quarters)
        run = hydro_env.on_record(case, flows, model="case", continuous=True)
        result = evaluation.compare(run, rules, workers=1, progress=False)
        scores = result.episodes.pivot(index="year", columns="policy", values="score_with_storage")
        scores["hedged less steady"] = scores["hedged"] - scores["steady"]
        lead = result.differences.query("policy == 'hedged'").assign(policy="hedged less steady")
        for row in pd.concat([result.summary, lead]).to_dict("records"):
            found.setdefault(row["policy"], []).append((row, mean_interval(scores[row["policy"]])))
    for name, pairs in found.items():
        truth = np.mean([row["mean"] for row, _ in pairs])
        ours, student = (coverage(own, truth) for own in zip(*pairs, strict=True))
        print(f"{name}, {records} records of {YEARS} years: {ours} (Student's {student})")


if __name__ == "__main__":
    on_series(np.random.default_rng(2))
    on_comparisons(np.random.default_rng(3), int(sys.argv[1]) if sys.argv[1:] else 400)

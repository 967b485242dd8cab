"""Folsom with three objectives: the hypervolumes and the times of `gradient` and of NSGA-II.

Both give as many points, which are scored on the same unseen episodes. Times are CPU seconds of the
whole search, with the choice of weights, and without compiling and scoring.

    python scripts/benchmark_trade_off.py [SEED] [GENERATIONS] [ITERATIONS]
"""

import sys
import time
from unittest import mock

import evaluation
from evaluation.report.text import print_table
from evaluation.report.trade_off import hypervolume_table
from policies import DPS, Gradient

OBJECTIVES = ["energy_mwh", "violation_hm3:supply.shortage", "violation_hm3:sacramento.max_flow"]
OPTIONS = {"workers": 1, "progress": False}


def main(seed: int = 1, generations: int = 450, iterations: int = 150) -> None:
    brief = [Gradient(iterations=1), DPS(generations=1)]
    evaluation.trade_off("folsom", brief, OBJECTIVES, 2, points=2, sampling="plain", **OPTIONS)
    methods = {
        "dps": DPS(generations=generations, population=64, episodes=128),
        "gradient": Gradient(iterations=iterations, layers=(32, 32), learning_rate=0.01),
    }
    with mock.patch("evaluation.engine.fronts.fit_clock", time.process_time):
        result = evaluation.trade_off("folsom", methods, OBJECTIVES, 500, seed, **OPTIONS)
    print(result, f"Reference point: {result.reference}", sep="\n")
    print_table(hypervolume_table(result))
    beaten = result.front.groupby("policy")["is_dominated"].sum()
    print(f"Points that the other method beats: {beaten.to_dict()}")
    ratios = result.summary.set_index("policy")[["hypervolume", "seconds"]]
    print((ratios.loc["gradient"] / ratios.loc["dps"]).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

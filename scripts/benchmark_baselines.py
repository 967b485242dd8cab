"""How far each planner is from `sdp`, with default settings, on the same stratified episodes.

A planner's episode takes seconds, so few are played. Each score therefore has a control variate
taken off, which has a mean of zero and holds most of the variance of a difference.

    python scripts/benchmark_baselines.py [--cases A,B] [--policies A,B] [--episodes 12]
"""

import argparse
from pathlib import Path

import numpy as np

import hydro_env
import policies
from evaluation.engine.rollout import roll_out
from evaluation.engine.sampling import Features
from evaluation.statistics.designs import Strata
from hydro_env.simulator.launcher import Launcher
from policies.values.control_variate import ControlVariate

SHASTA = Path(__file__).parents[1] / "examples" / "shasta.toml"
POOL = range(30_000_000, 30_020_000)  # that of `compare` with seed 3, on which nothing was tuned


def scores_less_luck(policy, luck, launcher, seeds):
    rows = roll_out(launcher, "policy", policy, seeds, 0, control_variate=luck).checked().rows
    return (rows["score"] - rows["luck"]).to_numpy()


def compare(case, names, count):
    launcher = Launcher(case)
    design = next(Strata(Features(launcher, 3).of(POOL)).samples([count], np.random.default_rng(3)))
    seeds, sdp = tuple(POOL[place] for place in design["place"]), policies.SDP().fit(case, 3)
    luck = ControlVariate(sdp, sdp.water_values)
    reference = scores_less_luck(sdp, luck, launcher, seeds)
    percent = abs(design["weight"] @ reference) / 100
    print(f"{case.name}: sdp {100 * percent:.2f}, fitted in {sdp.fit_seconds:.0f} s", flush=True)
    for name in names:
        method, _, old = name.partition("-")
        policy = policies.make(method, **{"textbook": True} if old else {}).fit(case, 3)
        gains = design["weight"] * (scores_less_luck(policy, luck, launcher, seeds) - reference)
        by_stratum = gains.groupby(design["stratum"])
        error = np.sqrt((by_stratum.var() * by_stratum.size()).sum())
        print(
            f"  {name:13} {gains.sum() / percent:+.2f}%, standard error {error / percent:.2f}, "
            f"fitted in {policy.fit_seconds:.0f} s {getattr(policy, 'tuned', '')}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default="firm-energy,gatineau,folsom-v0,folsom-v1,shasta")
    parser.add_argument("--policies", default="sdp-textbook,sddp,mpc,tree,smpc,adr,chance")
    parser.add_argument("--episodes", type=int, default=12)
    arguments = parser.parse_args()
    for name in arguments.cases.split(","):
        case = hydro_env.load_case(SHASTA if name == "shasta" else name)
        compare(case, arguments.policies.split(","), arguments.episodes)


if __name__ == "__main__":
    main()

"""How far each planner is from `sdp`, with default settings, on the same stratified episodes.

A planner's episode takes seconds, so few are played. Each score therefore has its luck taken off
(policies/bounds/luck.py), which has a mean of zero and holds most of the variance of a difference.

    python scripts/benchmark_baselines.py [--cases A,B] [--policies A,B] [--episodes 12]
"""

import argparse
from pathlib import Path

import numpy as np

import hydro_env
import policies
from evaluation.running.signs import Signs
from evaluation.running.strata import Strata
from hydro_env.inflows.noise import keys_of
from hydro_env.simulator.launcher import Launcher
from hydro_env.simulator.layout import REWARD
from policies.bounds.luck import luck_of

SHASTA = Path(__file__).parents[1] / "examples" / "shasta.toml"
POOL = range(30_000_000, 30_020_000)  # that of `compare` with seed 3, on which nothing was tuned


def scores_less_luck(policy, values, launcher, keys):
    (episodes,), codec = launcher.launch(keys), launcher.codec
    states = np.zeros((episodes.steps, *episodes.state.shape))
    requests, scores = (
        np.zeros((episodes.steps, len(codec.controls), len(keys))),
        np.zeros(len(keys)),
    )
    everyone = np.arange(len(keys))
    for members in [everyone] if policy.acts_on_batches else everyone[:, None]:
        played = episodes.select(members)
        policy.reset()
        for step in range(played.steps):
            seen = played.observe()
            action = policy.act(seen) if policy.acts_on_batches else policy.act(seen[0])[None]
            states[step][:, members] = played.state
            requests[step][:, members] = asked = codec.requests(action, action.shape)
            scores[members] += codec.case.discount**step * played.advance(asked)[REWARD]
    return scores - luck_of(values, episodes, keys, states, requests)


def compare(case, names, count):
    launcher = Launcher(case)
    design = next(Strata(Signs(launcher, 3).of(POOL)).samples([count], np.random.default_rng(3)))
    keys, sdp = keys_of(POOL[place] for place in design["place"]), policies.SDP().fit(case, 3)
    values = sdp.water_values
    reference = scores_less_luck(sdp, values, launcher, keys)
    percent = abs(design["weight"] @ reference) / 100
    print(f"{case.name}: sdp {100 * percent:.2f}, fitted in {sdp.fit_seconds:.0f} s", flush=True)
    for name in names:
        method, _, old = name.partition("-")
        policy = policies.make(method, **{"textbook": True} if old else {}).fit(case, 3)
        gains = design["weight"] * (scores_less_luck(policy, values, launcher, keys) - reference)
        by_stratum = gains.groupby(design["stratum"])
        error = np.sqrt((by_stratum.var() * by_stratum.size()).sum())
        print(
            f"  {name:13} {gains.sum() / percent:+.2f}%, standard error {error / percent:.2f}, "
            f"fitted in {policy.fit_seconds:.0f} s {getattr(policy, 'tuned', '')}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default="firm-energy,gatineau,folsom,folsom-v1,shasta")
    parser.add_argument("--policies", default="sdp-textbook,sddp,mpc,tree,smpc,adr,chance")
    parser.add_argument("--episodes", type=int, default=12)
    arguments = parser.parse_args()
    for name in arguments.cases.split(","):
        case = hydro_env.load_case(SHASTA if name == "shasta" else name)
        compare(case, arguments.policies.split(","), arguments.episodes)


if __name__ == "__main__":
    main()

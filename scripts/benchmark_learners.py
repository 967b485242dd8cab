"""The learners with default settings, over three fitting seeds, on the plain episodes of seed 3.

Fitted policies are kept in runs/learners, and only read the next time. It also draws the learning
curves, in runs/learners/curves.png.

    python scripts/benchmark_learners.py [--cases A,B] [--learners A,B] [--seeds 3,4,5]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import policies
from evaluation.engine.rollout import roll_out
from hydro_env.simulator.launcher import Launcher

FOLDER = Path(__file__).parents[1] / "runs" / "learners"
EPISODES = {"gatineau": 2500, "folsom-v0": 2000, "firm-energy": 1000, "ain": 200}
YARDSTICKS = {"firm-energy": "sdp", "ain": "oracle"}
FIRST_SEED = 30_000_000


def fitted(case, name, seed):
    path = FOLDER / f"{Path(case).stem}-{name}-{seed}.npz"
    if not path.exists():
        policies.make(name).fit(case, seed).save(path)
    return policies.load(path)


def mean_score(case, policy):
    seeds = range(FIRST_SEED, FIRST_SEED + EPISODES.get(case, 1000))
    return roll_out(Launcher(case), "", policy, seeds, 0).checked().rows["score"].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default=",".join(EPISODES))
    parser.add_argument("--learners", default="gradient,ppo,sac")
    parser.add_argument("--seeds", default="3,4,5")
    arguments = parser.parse_args()
    cases, seeds = arguments.cases.split(","), list(map(int, arguments.seeds.split(",")))
    FOLDER.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(2.6 * len(cases), 2.6), layout="constrained")
    for case, axes in zip(cases, figure.subplots(1, len(cases), squeeze=False)[0], strict=True):
        for name in filter(None, ["sop", YARDSTICKS.get(case)]):
            print(
                f"{case} {name}: {mean_score(case, fitted(case, name, seeds[0])):.2f}", flush=True
            )
        shown = []
        for colour, name in enumerate(arguments.learners.split(",")):
            for seed in seeds:
                policy = fitted(case, name, seed)
                score, curve = mean_score(case, policy), policy.learning_curve
                print(
                    f"{case} {name} {seed}: {score:.2f} in {policy.fit_seconds:.0f} s", flush=True
                )
                label = name if seed == seeds[0] else None
                share = curve["steps"] / curve["steps"].max()
                axes.plot(share, curve["score"], color=f"C{colour}", linewidth=1, label=label)
                shown += curve["score"][1:].tolist()
        low, high = np.quantile(shown, [0.2, 1])
        margin = 0.2 * (high - low)
        axes.set(
            title=Path(case).stem, xlabel="share of training", ylim=(low - margin, high + margin)
        )
    figure.axes[0].set_ylabel("mean score")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(FOLDER / "curves.png", dpi=80)


if __name__ == "__main__":
    main()

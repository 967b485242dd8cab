"""How often the intervals cover, and what stratified episodes are worth, on the built-in cases.

A few quick policies play one very large run, which then stands for the whole population. Each
repeat draws its episodes, or its pool, from that run with replacement.

    python scripts/benchmark_sampling.py [CASE ...]
"""

import sys
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pandas as pd

import hydro_env
import policies
from evaluation.results.estimates import Sample
from evaluation.results.intervals import score_interval
from evaluation.results.leaders import is_too_skewed, leading_group
from evaluation.results.matching import matched, mean_of
from evaluation.running.budget.choices import Choices
from evaluation.running.budget.race import LOOKS, Race, rising_counts
from evaluation.running.designs import StratifiedDesign, pool_size
from evaluation.running.rare_episodes import rare_episode_cautions
from evaluation.running.refits import Refits
from evaluation.running.rollout import Rollout, roll_out
from evaluation.running.seeds import episode_seeds
from evaluation.running.signs import Signs
from evaluation.running.strata import Strata
from hydro_env.simulator.launcher import Launcher

SEED = 100  # the strata's design was tuned on the episodes of seed 0
REPEATS, EPISODES, TAIL = 400, 100, 0.1
POPULATION, ON_A_GRID = 20_000, 1000
WITH_SDP = ("firm-energy", "gatineau", "folsom")
RACED = ("gatineau", "folsom")
# Made-up seconds for an episode, so that the policies in a race play very different numbers.
SECONDS, BUDGET = {"sdp": 0.02, "dps": 1.5, "sop": 5.0, "hedged": 3.0}, 600


def contenders(case):
    if case.grid:  # where tuning takes minutes
        return {rule: policies.SOP(rule=rule, tune=False) for rule in ("curves", "plain")}
    named = {"sdp": policies.SDP()} if case.name in WITH_SDP else {}
    hedged = policies.SOP(rule="hedged")
    return named | {"dps": policies.DPS(generations=150), "sop": policies.SOP(), "hedged": hedged}


def population(launcher):
    """The scores (episodes, policies) and the signs of a very large run."""
    case, scores = launcher.case, {}
    seeds = episode_seeds(case, ON_A_GRID if case.grid else POPULATION, SEED)
    for name, policy in contenders(case).items():
        policy.fit(case, SEED + 1)  # the rules behind the signs have another seed
        parts = [seeds[start : start + 2000] for start in range(0, len(seeds), 2000)]
        rows = [roll_out(launcher, name, policy, part, 0).checked().rows for part in parts]
        scores[name] = pd.concat(rows)["score"].to_numpy()
    return pd.DataFrame(scores), Signs(launcher, SEED).of(seeds)


def estimates(scores, sample):
    """The interval of every mean, tail risk and difference, by kind and name."""
    found = {("mean", name): sample.interval(own) for name, own in scores.items()}
    for name, own in scores.items():
        found["cvar", name] = sample.interval(sample.tail_values(own.to_numpy(), TAIL))
    for one, other in combinations(scores, 2):
        found["difference", f"{one} - {other}"] = sample.interval(scores[one] - scores[other])
    return found


def covers(interval, truth):
    rounding = 1e-9 * abs(truth)
    return interval["ci_low"] - rounding <= truth <= interval["ci_high"] + rounding


def repeated_samples(scores, signs, pool, random):
    truths, rows, warned = estimates(scores, Sample.plain(len(scores))), [], []
    for _ in range(REPEATS):
        members = random.integers(len(scores), size=pool)
        drawn = next(Strata(signs[members]).samples([EPISODES], random))
        for sampling, chosen, sample in (
            ("plain", members[:EPISODES], Sample.plain(EPISODES)),
            ("stratified", members[drawn["place"]], Sample.of(drawn)),
        ):
            for key, found in estimates(scores.iloc[chosen], sample).items():
                truth = truths[key]["mean"]
                rows.append([*key, sampling, covers(found, truth), (found["mean"] - truth) ** 2])
        first, second = (scores.iloc[members[:EPISODES], i].to_frame("score") for i in (0, 1))
        warned.append(is_too_skewed(first, second))
    table = pd.DataFrame(rows, columns=["kind", "of", "sampling", "coverage", "squared error"])
    means = table.groupby(["kind", "of", "sampling"]).mean().unstack()
    errors = means["squared error"]
    print(means["coverage"].assign(gain=errors["plain"] / errors["stratified"]).round(3))
    print(f"Plain samples called too small for their skew: {np.mean(warned):.0%}")
    gains = control_variate_gains(scores, signs, random)
    print(f"The best control variates would gain {min(gains):.2f} to {max(gains):.2f} times more")


def control_variate_gains(scores, signs, random):
    """For each difference, by a regression on the signs over the whole population."""
    strata = Strata(signs)
    counts = np.bincount(next(strata.samples([EPISODES], random))["stratum"])

    def within_strata(values):
        own = zip(strata.of_sample(EPISODES)[0], counts, strict=True)
        return np.concatenate(
            [(values[m] - values[m].mean(0)) * (len(m) / n) ** 0.5 for m, n in own]
        )

    controls, gains = within_strata(signs), []
    for one, other in combinations(scores, 2):
        errors = within_strata((scores[one] - scores[other]).to_numpy())
        gains.append(
            errors.var() / (errors - controls @ np.linalg.lstsq(controls, errors)[0]).var()
        )
    return gains


def raced(launcher, scores, signs, seed):
    """Each policy's rows after a race in which playing an episode only looks its score up."""
    clock = SimpleNamespace(budget=BUDGET, left=BUDGET, store=lambda ahead: None)

    def play(launcher, named, seeds, stretches):
        played = {}
        for name in named:
            rows = pd.DataFrame({"score": scores[name].to_numpy()[list(seeds[stretches[name]])]})
            played[name] = Rollout(rows, np.zeros(0), 0, elapsed=SECONDS[name] * len(rows))
            clock.left -= played[name].elapsed
        return played

    scheduler = SimpleNamespace(play=play, pool=1, failures=[], checkpoints=None)
    design = StratifiedDesign(0, rising_counts(len(scores) // 4), Strata(signs), seed, LOOKS)
    refits = Refits({name: policies.MPC() for name in scores}, 0, 1)
    choices = Choices(episode_seconds=dict(SECONDS))
    rollouts = Race(scheduler, launcher, refits, design, choices, clock).run(list(scores))
    return matched({name: design.weighted(r.rows) for name, r in rollouts.items()}, list(scores))


def repeated_races(launcher, scores, signs, pool, random):
    truths, rows = scores.mean(), []
    for seed in range(REPEATS // 2):
        members = random.integers(len(scores), size=pool)
        groups = raced(launcher, scores.iloc[members], signs[members], seed)
        means = {name: mean_of(name, groups) for name in groups}
        row = {name: covers(means[name], truths[name]) for name in groups}
        for one, other in combinations(scores, 2):
            lead = score_interval(groups[one], groups[other])
            row[f"{one} - {other}"] = covers(lead, truths[one] - truths[other])
        best_first = sorted(means, key=lambda name: -means[name]["mean"])
        row["the best is in the group"] = truths.idxmax() in leading_group(groups, best_first)
        rows.append(row | {f"episodes of {name}": len(own) for name, own in groups.items()})
    print(
        "Coverage after stopping early:", pd.DataFrame(rows).mean().round(3).to_string(), sep="\n"
    )


def main():
    for name in sys.argv[1:] or hydro_env.case_names():
        launcher, random = Launcher(name), np.random.default_rng(SEED)
        scores, signs = population(launcher)
        print(f"\n{name}, means of {len(scores):,} episodes: {scores.mean().round(2).to_dict()}")
        cautions = rare_episode_cautions(
            launcher, episode_seeds(launcher.case, 1, SEED)[0], EPISODES
        )
        print(*cautions or ["A plain run gets no caution about rare episodes."])
        pool = pool_size(launcher.codec, EPISODES)
        repeated_samples(scores, signs, pool, random)
        if name in RACED:
            repeated_races(launcher, scores, signs, pool, random)
        sys.stdout.flush()


if __name__ == "__main__":
    main()

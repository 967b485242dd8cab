"""How often the intervals cover, and what stratified episodes are worth, on the built-in cases.

A few quick policies play one very large run, which then stands for the whole population. Each
repeat draws its episodes, or its pool, from that run with replacement.

    python scripts/benchmark_sampling.py [CASE ...]
"""

import sys
from itertools import combinations
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd

import hydro_env
import policies
from evaluation.engine import race
from evaluation.engine.budget import Choices
from evaluation.engine.job import Job, fits_of, rollouts
from evaluation.engine.rollout import Rollout, join, roll_out
from evaluation.engine.sampling import (
    Features,
    episode_seeds,
    pool_size,
    rare_episode_cautions,
    rising_counts,
    stratified,
)
from evaluation.engine.workers import progress_bars
from evaluation.results.matching import matched, mean_of
from evaluation.results.scores import sample_of, scores_of
from evaluation.statistics.designs import Strata
from evaluation.statistics.intervals import Sample
from evaluation.statistics.standings import is_too_skewed, leading_group
from hydro_env.simulator.launcher import Launcher
from policies.values.control_variate import ControlVariate

SEED = 100  # the strata's design was tuned on the episodes of seed 0
REPEATS, EPISODES, TAIL = 400, 100, 0.1
POPULATION, ON_A_GRID = 20_000, 1000
WITH_SDP = ("firm-energy", "gatineau", "folsom-v0")
RACED = ("gatineau", "folsom-v0")
# Made-up seconds for an episode, so that the policies in a race play very different numbers.
SECONDS, BUDGET = {"sdp": 0.02, "dps": 1.5, "sop": 5.0, "hedged": 3.0}, 600


def contenders(case):
    if case.grid:  # where tuning takes minutes
        return {rule: policies.SOP(rule=rule, tune=False) for rule in ("curves", "plain")}
    # On a cascade, the default sdp takes a tenth of a second for each episode.
    sdp = policies.SDP(textbook=True) if len(case.lakes) > 1 else policies.SDP()
    named = {"sdp": sdp} if case.name in WITH_SDP else {}
    hedged = policies.SOP(rule="hedged")
    return named | {"dps": policies.DPS(generations=150), "sop": policies.SOP(), "hedged": hedged}


def population(launcher):
    """The scores and the control variates (episodes, policies), and features, of a large run."""
    case, rows = launcher.case, {}
    seeds = episode_seeds(case, ON_A_GRID if case.grid else POPULATION, SEED)
    control = ControlVariate.fitted(launcher, SEED) if case.name in RACED else None
    for name, policy in contenders(case).items():
        policy.fit(case, SEED + 1)  # the rules behind the features have another seed
        parts = [seeds[start : start + 500] for start in range(0, len(seeds), 500)]
        played = [
            roll_out(launcher, name, policy, part, 0, control_variate=control) for part in parts
        ]
        rows[name] = join(played).checked().rows
    scores, controls = (
        pd.DataFrame({n: x.get(c, 0 * x["score"]) for n, x in rows.items()})
        for c in ("score", "luck")
    )
    return scores, controls, Features(launcher, SEED).of(seeds)


def with_control_variate(scores, controls, drawn):
    """The intervals of means and differences, as `compare` gives them."""
    own = {n: drawn.assign(score=scores[n].to_numpy(), luck=controls[n].to_numpy()) for n in scores}
    groups = matched(own, list(own))
    found = {("mean", name): mean_of(name, groups) for name in groups}
    for one, other in combinations(groups, 2):
        found["difference", f"{one} - {other}"] = scores_of(groups[one], groups[other]).interval()
    return found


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


def repeated_samples(scores, controls, features, pool, random):
    truths, rows, warned = estimates(scores, Sample.plain(len(scores))), [], []
    for _ in range(REPEATS):
        members = random.integers(len(scores), size=pool)
        drawn = next(Strata(features[members]).samples([EPISODES], random))
        chosen = members[drawn["place"]]
        found = {
            "plain": estimates(scores.iloc[members[:EPISODES]], Sample.plain(EPISODES)),
            "stratified": estimates(scores.iloc[chosen], sample_of(drawn)),
        }
        if controls.any(axis=None):
            found["controlled"] = with_control_variate(
                scores.iloc[chosen], controls.iloc[chosen], drawn
            )
        for sampling, intervals in found.items():
            for key, own in intervals.items():
                truth = truths[key]["mean"]
                rows.append([*key, sampling, covers(own, truth), (own["mean"] - truth) ** 2])
        first, second = (scores.iloc[members[:EPISODES], i].to_frame("score") for i in (0, 1))
        warned.append(is_too_skewed(scores_of(first, second)))
    table = pd.DataFrame(rows, columns=["kind", "of", "sampling", "coverage", "squared error"])
    means = table.groupby(["kind", "of", "sampling"]).mean().unstack()
    errors = means["squared error"]
    gains = errors.drop(columns="plain").rdiv(errors["plain"], axis=0).add_prefix("gain, ")
    print(means["coverage"].join(gains).round(3).to_string())
    print(f"Plain samples called too small for their skew: {np.mean(warned):.0%}")


def raced(launcher, scores, controls, features, seed):
    """Each policy's rows after a race in which playing an episode only looks its score up."""
    job = Job(launcher, fits_of({name: policies.MPC() for name in scores}, 0), progress_bars(False))
    choices = Choices(episode_seconds=dict(SECONDS))
    budget = SimpleNamespace(seconds=BUDGET, left=BUDGET, choices=choices, store=lambda ahead: None)

    def play(job, seeds, counts):
        seconds = {}
        for name, count in counts.items():
            own = list(seeds[job.count(name) : count])
            rows = {"score": scores[name].to_numpy()[own], "luck": controls[name].to_numpy()[own]}
            job.played.setdefault(name, []).append(Rollout(pd.DataFrame(rows), np.zeros(0), 0))
            seconds[name] = SECONDS[name] * len(own)
        budget.left -= sum(seconds.values())
        return seconds

    design = stratified(features, 0, rising_counts(launcher, len(scores) // 4), seed)
    with patch.object(race, "play", play):
        race.race(job, budget, design, {"minutes": BUDGET / 60})
    return matched({n: design.weighted(own.rows) for n, own in rollouts(job).items()}, list(scores))


def repeated_races(launcher, scores, controls, features, pool, random):
    truths, rows = scores.mean(), []
    for seed in range(REPEATS // 2):
        members = random.integers(len(scores), size=pool)
        groups = raced(
            launcher, scores.iloc[members], controls.iloc[members], features[members], seed
        )
        means = {name: mean_of(name, groups) for name in groups}
        row = {name: covers(means[name], truths[name]) for name in groups}
        for one, other in combinations(scores, 2):
            lead = scores_of(groups[one], groups[other]).interval()
            row[f"{one} - {other}"] = covers(lead, truths[one] - truths[other])
        best_first = sorted(means, key=lambda name: -means[name]["mean"])
        leading = leading_group({name: scores_of(groups[name]) for name in best_first})
        row["the best is in the group"] = truths.idxmax() in leading
        rows.append(row | {f"episodes of {name}": len(own) for name, own in groups.items()})
    print(
        "Coverage after stopping early:", pd.DataFrame(rows).mean().round(3).to_string(), sep="\n"
    )


def main():
    for name in sys.argv[1:] or hydro_env.case_names():
        launcher, random = Launcher(name), np.random.default_rng(SEED)
        scores, controls, features = population(launcher)
        controls -= controls.mean()  # in the true population, its mean is exactly zero
        print(f"\n{name}, means of {len(scores):,} episodes: {scores.mean().round(2).to_dict()}")
        cautions = rare_episode_cautions(
            launcher, episode_seeds(launcher.case, 1, SEED)[0], EPISODES
        )
        print(*cautions or ["A plain run gets no caution about rare episodes."])
        pool = pool_size(launcher.codec, EPISODES)
        repeated_samples(scores, controls, features, pool, random)
        if name in RACED:
            repeated_races(launcher, scores, controls, features, pool, random)
        sys.stdout.flush()


if __name__ == "__main__":
    main()

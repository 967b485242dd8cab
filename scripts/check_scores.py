"""Record every method's scores on short built-in cases, and check a later version against them.

    python scripts/check_scores.py record FILE
    python scripts/check_scores.py check FILE [--methods sop,simulator] [--cases ain,folsom-v0]

Besides the methods, there are `simulator`, `bound` and `control-variate`. The simulator and the
oracle must stay exact, so record and check on one machine. Any other mean may move within the 95%
prediction interval of three fitting seeds. Set OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1.
"""

import argparse
import hashlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import evaluation
import hydro_env
import policies

SEEDS, EPISODES = (0, 1, 2), 3
SPREADS, ROUNDING = 4.303 * (1 + 1 / 3) ** 0.5, 1e-6  # Student's, for a fourth draw after three
SHORT: dict[str, dict[str, Any]] = {  # in floods or short of water, so that methods differ
    "ain": {"calendar.steps": 6},
    "firm-energy": {"calendar.steps": 8, "reservoirs.lake.initial_hm3": 500},
    "folsom-v0": {"calendar.steps": 6, "calendar.start": "2001-01-15"},
    "folsom-v1": {"calendar.steps": 6, "calendar.start": "2001-01-15"},
    "gatineau": {"calendar.steps": 6, "calendar.start": "2001-04-25"},
    "quebec": {"calendar.steps": 3},
}
QUICK: dict[str, dict[str, Any]] = {
    "sop": {"generations": 2},
    "sdp": {"storage_points": 5, "release_points": 3, "inflow_points": 5},
    "mpc": {"window": 3, "effort": 0.3},
    "smpc": {"window": 3, "scenarios": 6},
    "adr": {"window": 3, "robust_steps": 2, "effort": 0.4},
    "tree": {"window": 3, "branches": (2, 2), "samples": 30},
    "sddp": {"iterations": 4, "outcomes": 3, "simulations": 2},
    "chance": {"window": 3, "constrained_steps": 2, "directions": 256, "gap": 1e-2},
    "dps": {"generations": 3, "population": 6, "episodes": 4},
    "gradient": {"iterations": 3, "episodes": 4, "layers": (8,)},
    "ppo": {"steps": 200, "envs": 2, "layers": (8,)},
    "sac": {"steps": 64, "envs": 8, "layers": (8,)},
}
# One lake and several. By default, sddp pools its cuts on the first, and keeps them by node of a
# Markov chain on the second. As in the textbook, it pools them on both.
BOTH = ("firm-energy", "gatineau")
TEXTBOOK = ("sdp", "mpc", "smpc", "adr", "tree", "sddp")
Row = Callable[[int], Any]  # from a fitting seed to numbers, or to words that must not change


def simulated(name: str, seed: int) -> str:
    """A digest of whole episodes under random actions, alone and in a batch."""
    digest, random = hashlib.sha256(), np.random.default_rng(seed)
    river = "hydro_env/River-v0"
    for env in (gym.make(river, case=name), gym.make_vec(river, 3, case=name)):
        digest.update(env.reset(seed=seed)[0].tobytes())
        for _ in range(hydro_env.load_case(name).calendar.steps):
            action = random.uniform(-1, 1, env.action_space.shape).astype(np.float32)
            observation, reward, _, _, info = env.step(action)
            for values in (observation, reward, info["inflow_m3s"]):
                digest.update(np.asarray(values).tobytes())
    return digest.hexdigest()[:16]


def scores(case: hydro_env.Case, method: str, seed: int, **settings: Any) -> list[float] | str:
    """The episodes are the same for every fitting seed."""
    policy = policies.make(method, **QUICK.get(method, {}) | settings)
    try:
        policy.fit(case, seed)
    except ValueError:
        return "refused"
    result = evaluation.compare(case, [policy], EPISODES, workers=1, progress=False)
    return result.episodes["score"].tolist()


def sharpness(case: hydro_env.Case, option: str, seed: int) -> list[float]:
    """Two rules' gaps to the bound, or the width of their difference. The seed moves episodes."""
    rules = {"plain": policies.SOP(tune=False), "tuned": policies.SOP(generations=2)}
    options: dict[str, Any] = {option: True, "workers": 1, "progress": False}
    result = evaluation.compare(case, rules, 8, seed, **options)
    if option == "bound":
        return result.summary[["gap_to_optimum", "gap_to_optimum_high"]].stack().tolist()
    return (result.differences["ci_high"] - result.differences["ci_low"]).tolist()


def rows() -> Iterator[tuple[str, Row]]:
    """Each under the name `case method`, which its form may follow."""
    for name, changes in SHORT.items():
        case = hydro_env.load_case(name, changes)
        yield f"{name} simulator", partial(simulated, name)
        for method in policies.names():
            is_slow = name == "quebec" and method in ("adr", "chance")
            if not is_slow and (name in BOTH or method not in ("ppo", "sac")):
                yield f"{name} {method}", partial(scores, case, method)
            if name in BOTH and method in TEXTBOOK:
                yield f"{name} {method} textbook", partial(scores, case, method, textbook=True)
        if name in BOTH:
            brief, longer = (case.replace({"calendar.steps": steps}) for steps in (3, 12))
            yield f"{name} bound", partial(sharpness, brief, "bound")
            yield f"{name} control-variate", partial(sharpness, longer, "control_variate")


def must_be_exact(key: str) -> bool:
    return key.split()[1] in ("simulator", "oracle")


def verdict(key: str, now: Any, then: list[Any]) -> str:
    if now == then[0]:
        return "exact"
    if must_be_exact(key) or any(isinstance(one, str) for one in (now, *then)):
        return f"MOVED from {then[0]} to {now}"
    mean, means = np.mean(now), np.mean(then, axis=1)
    room = max(SPREADS * means.std(ddof=1), ROUNDING * abs(means[0]))
    word = "within the noise of fitting seeds" if abs(mean - means.mean()) <= room else "MOVED"
    return f"{word}: {means[0]:.8g} to {mean:.8g}, allowed {means.mean():.8g} +- {room:.2g}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("command", choices=["record", "check"])
    parser.add_argument("file", type=Path)
    for option in ("--cases", "--methods"):
        parser.add_argument(option, type=lambda text: set(text.split(",")), default=set())
    asked, due = parser.parse_args(), dict(rows())
    is_check, has_moved = asked.command == "check", False
    record = json.loads(asked.file.read_text()) if is_check or asked.file.exists() else {}
    keys = list(record if is_check else due)
    for place, names in enumerate((asked.cases, asked.methods)):
        if unknown := names - {key.split()[place] for key in keys}:
            parser.error(f"there is no row for {', '.join(sorted(unknown))}")
        keys = [key for key in keys if not names or key.split()[place] in names]
    for key in keys:
        began = time.process_time()
        if is_check:
            said = verdict(key, due[key](SEEDS[0]) if key in due else "absent", record[key])
            has_moved |= said.startswith("MOVED")
        else:
            record[key] = [due[key](seed) for seed in (SEEDS[:1] if must_be_exact(key) else SEEDS)]
            asked.file.write_text(json.dumps(record, indent=1))
            said = "refused" if record[key][0] == "refused" else "recorded"
        print(f"{key:28} {time.process_time() - began:5.1f} s  {said}", flush=True)
    return int(has_moved)


if __name__ == "__main__":
    sys.exit(main())

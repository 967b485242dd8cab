"""What a grid's step costs, against a river's, in vector environments of 64.

Each plays whole episodes, resets included. `quebec` is timed under random actions, and under those
of `sop`, which keep the plants close to the load.

Last, `sop` meets the oracle, on stratified episodes that nothing was tuned on.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
from footprint import peak_megabytes
from timing import best_seconds, judge

import evaluation
import hydro_env
import policies

BATCH = 64


def joined_copies(count: int) -> hydro_env.Case:
    """Copies of `quebec` with the same inflows, whose largest zones are joined in a ring."""
    tables = hydro_env.load_case("quebec").to_dict()
    grid, shares = tables["grid"], tables["inflows"]["shares"]

    def renamed(part: Any, copy: int) -> Any:
        if not isinstance(part, dict):
            return part
        return {
            key: f"{x}-{copy}" if key in ("from", "to", "zone") else renamed(x, copy)
            for key, x in part.items()
        }

    def copied(named: dict[str, Any]) -> dict[str, Any]:
        return {f"{n}-{c}": renamed(x, c) for c in range(count) for n, x in named.items()}

    tables |= {key: copied(tables[key]) for key in ("reservoirs", "outlets")}
    grid |= {key: copied(grid[key]) for key in ("zones", "links", "thermal")}
    for copy in range(count):
        ends = {"from": f"southwest-{copy}", "to": f"southwest-{(copy + 1) % count}"}
        grid["links"][f"ring-{copy}"] = ends | {"max_mw": 2000, "loss": 0.03}
    for site, own in shares.items():
        shares[site] = copied({lake: share / count for lake, share in own.items()})
    tables["inflows"]["model"]["scale"] *= count
    return hydro_env.load_case(tables)


def player(case: Any, count: int = BATCH, by_rule: bool = False) -> tuple[Callable[[], None], int]:
    """A job that replays actions drawn beforehand, and the episodes' steps in it."""
    envs: Any = gym.make_vec("hydro_env/River-v0", count, "vector_entry_point", case=case)
    rule, actions = policies.SOP(tune=False).fit(envs.case), []
    observations = envs.reset(seed=0)[0]
    envs.action_space.seed(0)
    for _ in range(envs.case.calendar.steps):
        actions.append(rule.act(observations) if by_rule else envs.action_space.sample())
        observations = envs.step(actions[-1])[0]

    def run() -> None:
        envs.reset(seed=0)
        for action in actions:
            envs.step(action)

    return run, count * len(actions)


def microseconds(jobs: dict[str, tuple[Callable[[], None], int]], rounds: int) -> list[float]:
    seconds = best_seconds({name: job for name, (job, _) in jobs.items()}, rounds)
    costs = [1e6 * seconds[name] / steps for name, (_, steps) in jobs.items()]
    for name, cost in zip(jobs, costs, strict=True):
        print(f"  {name}: {cost:,.2f} microseconds for one episode's step")
    return costs


def against_the_oracle() -> None:
    for case, least in (("quebec", 0.9), ("ain", 0.95)):
        run = evaluation.compare(
            case, ["sop", "oracle"], 60, seed=7, sampling="stratified", workers=1
        )
        print(run.summary[["policy", "mean", "gap_to_oracle", "fit_seconds"]], run.differences)
        means = run.summary.set_index("policy")["mean"]
        judge(f"sop over the oracle on {case}", means["sop"] / means["oracle"], least=least)


if __name__ == "__main__":
    jobs = {
        "gatineau": player("gatineau"),
        "quebec, random actions": player("quebec"),
        "quebec, sop's actions": player("quebec", by_rule=True),
    }
    gatineau, at_random, by_rule = microseconds(jobs, 20)
    judge("quebec over gatineau, random actions", at_random / gatineau, most=100)
    judge("quebec over gatineau, sop's actions", by_rule / gatineau, most=100)

    sizes = {
        "quebec": ("quebec", BATCH),
        "ten times the batch": ("quebec", 10 * BATCH),
        "ten times the grid": (joined_copies(10), BATCH),
    }
    microseconds({name: player(*size) for name, size in sizes.items()}, 2)
    for name, size in sizes.items():
        print(f"  {name}: {peak_megabytes(*size):,.0f} MB at the peak")

    against_the_oracle()

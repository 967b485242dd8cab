"""What docs/units.md reports of units that start and stop.

    python scripts/check_units.py [brute-force] [week] [two-dams] [--rivers 200]

`brute-force` sets the oracle's score and bound against every action in the simulator, on random
small rivers. A difference makes the exit status 1. `week` times the oracle and `mpc` on three
plants of two units. `two-dams` plans the example's three recorded days in `../shared/data`.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from speed_rows import week_of_units

import hydro_env
import policies
from hydro_env.simulator.episodes import Episodes, Future, following

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from rivers import play  # noqa: E402
from unit_rivers import brute_force, small_river  # noqa: E402

ROUNDING = 1e-5  # of a score, as actions are float32


def against_brute_force(asked: argparse.Namespace) -> None:
    errors = []
    for seed in range(asked.rivers):
        case = small_river(seed, steps=4)
        oracle, best = policies.Oracle().fit(case), brute_force(case)
        paid = play(case, oracle)[0]
        errors.append(max(abs(paid - best), abs(paid - oracle.bound)) / max(abs(best), 1))
    print(f"{asked.rivers} rivers: the largest relative difference is {max(errors):.1e}")
    if max(errors) > ROUNDING:
        sys.exit(f"it is too large on the seeds {np.flatnonzero(np.array(errors) > ROUNDING)}")


def week(_: argparse.Namespace) -> None:
    for least_hours in (0, 4):
        case = week_of_units(least_hours)
        oracle, mpc, began = (
            policies.Oracle().fit(case),
            policies.MPC().fit(case),
            time.process_time(),
        )
        best, planned = play(case, oracle)[0], time.process_time()
        score, each = play(case, mpc)[0], (time.process_time() - planned) / case.calendar.steps
        print(
            f"least times of {least_hours} h: oracle {planned - began:.1f} s, gap "
            f"{oracle.bound / best - 1:.3%}; mpc {1e3 * each:.0f} ms, "
            f"{1 - score / oracle.bound:.3%} below the bound"
        )


def recorded_day(day: dict) -> hydro_env.Case:
    """The example with a day's prices, inflows and first storages. Water has its mean price."""
    case = hydro_env.load_case(ROOT / "examples/two-dams.toml")
    steps, written = case.calendar.steps, np.mean(case.market.price_per_mwh.values)
    prices = day["energy_prices"][:steps]
    changes = {"inflows": None, "market.price_per_mwh": prices}
    for (name, lake), dam in zip(case.lakes.items(), day["dams"], strict=True):
        inflows = np.add(dam["unregulated_flows"], day["incoming_flows"] if name == "upper" else 0)
        changes |= {
            f"reservoirs.{name}.inflow_m3s": inflows[:steps],
            f"reservoirs.{name}.initial_m3": np.clip(
                dam["initial_vol"], dam["vol_min"], dam["vol_max"]
            ),
            f"reservoirs.{name}.final_value_per_hm3": lake.final_value_per_hm3
            * np.mean(prices)
            / written,
            f"outlets.{name}-canal.initial_flow_m3s": dam["initial_lags"][0],
        }
    return case.replace(changes)


def without_units(case: hydro_env.Case) -> hydro_env.Case:
    """Each plant with the concave hull of its curve, as one would have to write it."""
    changes = {}
    for name, turbine in case.machines.items():
        flows, powers = turbine.points
        changes[f"outlets.{name}.turbine"] = {"flow_m3s": flows, "power_mw": powers}
    return case.replace(changes)


def two_dams(asked: argparse.Namespace) -> None:
    for path in sorted((asked.data / "systems/two_dams").glob("*_day_*.json")):
        case = recorded_day(day := json.loads(path.read_text("utf-8")))
        codec, smooth = hydro_env.Codec(case), without_units(case)
        layout, prices = codec.layout, case.market.price_per_mwh.on(codec.timeline)
        future = Future(codec.timeline, layout.initial_state(), np.zeros((len(prices), 0)))
        _, actions, infos = play(smooth, policies.Oracle().fit(smooth))
        flows = np.array([info["flow_m3s"][: len(layout.flow_controls)] for info in infos])
        asked_for = hydro_env.Codec(smooth).from_action(actions)
        plans = {
            "oracle": codec.from_action(play(case, policies.Oracle().fit(case))[1]),
            "mpc": codec.from_action(play(case, policies.MPC().fit(case))[1]),
            "ignoring the units": np.c_[asked_for, codec.with_units(flows)[:, flows.shape[1] :]],
        }
        print(day["datetime"]["start"][:10])
        for name, plan in plans.items():
            trace = Episodes.of(codec, future).trace(following(plan[..., None]))
            results, (score,), published = trace.results[..., 0], trace.scores, 0.0
            for plant, dam in zip(case.machines, day["dams"], strict=True):
                curve = [dam["turbined_flow"][f"observed_{axis}"] for axis in ("flows", "powers")]
                power = np.interp(results[:, layout.rows["flow_m3s"][plant]], *curve)
                published += prices @ (power / 4 - results[:, layout.rows["energy_mwh"][plant]])
            starts = results[:, layout.blocks["starts"]].sum()
            print(
                f"  {name:20} {score:7,.0f} with {starts:2.0f} starts; {score + published:7,.0f} "
                "on the published curves"
            )


PARTS = {"brute-force": against_brute_force, "week": week, "two-dams": two_dams}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=list(PARTS))
    parser.add_argument("--rivers", type=int, default=200)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    asked = parser.parse_args()
    for part in asked.parts or PARTS:
        PARTS[part](asked)

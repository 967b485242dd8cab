"""The tuned `sop` against `constant` and its own untuned form, on many rivers and fresh episodes.

    python scripts/check_rule.py [records] [cases] [rivers] [grids] [floods] [--first 0] [--sdp]

`records` are the starter cases that `fit` and `init` make of the real records in `../shared/data`,
by day, and by week and month under both timings. `cases` are the built-in ones and the examples.
The others are random, from the seed `--first` on. Tuning was developed on the seeds below 100, and
on the Saint John and Folsom. A loss counts if it is over three standard errors, and makes the exit
status 1.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hydro_env
import policies
from evaluation.workflows.starter import starter_case
from hydro_env.simulator.episodes import acting
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from rivers import random_grid, random_river, rare_flood_river  # noqa: E402

RECORDS = {
    "saint-john": ("records/hydat_01AD002_saint_john_fort_kent.csv", {}),
    "folsom": ("folsom/folsom_daily_1904_2016.csv", {"unit": "taf/day", "column": "inflow"}),
    "coulonge": ("records/hydat_02KG001_coulonge.csv", {}),
    "saguenay": ("records/saguenay_7_gauges_1980_2020.csv", {"unit": "m3/s", "column": "061901"}),
    "shasta": ("reservoirs/cdec_shasta_2000_2020.csv", {"column": "SHA_INFLOW_CFS"}),
    "powell": (
        "reservoirs/usbr_lake_powell_1963_2021.csv",
        {"column": "Inflow** (cfs)", "first_year": 1963},
    ),
}
STEPS, TIMINGS = ("1 month", "1 week", "1 day"), ("decision-first", "inflow-first")
SCORED_STEPS, MOST_EPISODES, BATCH, GRID_COST = 500_000, 100_000, 2000, 100
ROUNDING = 1e-6  # of a score, as actions are float32
Rivers = Iterator[tuple[str, hydro_env.Case]]


def records(asked: argparse.Namespace) -> Rivers:
    with tempfile.TemporaryDirectory() as folder:
        model, case = Path(folder, "model.toml"), Path(folder, "case.toml")
        for name, (file, options) in RECORDS.items():
            flows = hydro_env.read_flows(asked.data / file, **options)
            for step in STEPS:
                hydro_env.fit_inflows(flows, step=step).save(model)
                case.write_text(starter_case(case, model), encoding="utf-8")
                for timing in TIMINGS[:1] if step == "1 day" else TIMINGS:
                    changes = {"calendar.timing": timing}
                    yield f"{name}, {step}, {timing}", hydro_env.load_case(case, changes)


def cases(_: argparse.Namespace) -> Rivers:
    for case in (*hydro_env.case_names(), *sorted(ROOT.glob("examples/*.toml"))):
        yield Path(case).name, hydro_env.load_case(case)


def rivers(asked: argparse.Namespace) -> Rivers:
    for seed in range(asked.first, asked.first + 36):
        yield f"river {seed}", random_river(seed, seed % 3 == 0, 12, extras=seed % 5 < 2 or ())


def grids(asked: argparse.Namespace) -> Rivers:
    for seed in range(asked.first, asked.first + 12):
        yield f"grid {seed}", random_grid(seed, seed % 3 == 0, extras=seed % 5 < 2 or ())


def floods(asked: argparse.Namespace) -> Rivers:
    for seed in range(asked.first, asked.first + 16):
        yield f"flood {seed}", rare_flood_river(seed)


def scores(policy: policies.Policy, episodes: int) -> np.ndarray:
    """On plain episodes, which share nothing with the weighted ones of the tuning."""
    launcher, keys = Launcher(policy.case), keys_of(range(episodes))
    batches = np.array_split(keys, -(-episodes // BATCH))
    return np.concatenate([launcher.launch(own)[0].scores(acting(policy.act)) for own in batches])


def loses(name: str, case: hydro_env.Case, with_sdp: bool) -> bool:
    work = case.calendar.steps * (GRID_COST if case.grid else 1)
    episodes, began = min(SCORED_STEPS // work, MOST_EPISODES), time.process_time()
    rule = policies.SOP().fit(case)
    seconds, tuned = time.process_time() - began, scores(rule, episodes)
    line, has_lost = f"{name:36} {seconds:5.1f} s  sop {tuned.mean():11.5g}", False
    for rival, policy in (("constant", policies.Constant()), ("untuned", policies.SOP(tune=False))):
        leads = tuned - scores(policy.fit(case), episodes)
        error = leads.std() / episodes**0.5
        has_lost |= leads.mean() < -3 * error - ROUNDING * np.abs(tuned).mean()
        line += f"  over {rival} {leads.mean():+10.4g} ({error:7.2g})"
    if len(rule.to_arrays()["parameters"]) > len(policy.to_arrays()["parameters"]):
        line += "  extended"
    if with_sdp:
        few = min(episodes, 500)
        lead = tuned[:few] - scores(policies.SDP(coarse=True).fit(case), few)
        line += f"  over sdp {lead.mean():+10.4g} ({lead.std() / few**0.5:7.2g})"
    print(line + "  LOSES" * bool(has_lost), flush=True)
    return bool(has_lost)


def main() -> int:
    kinds = {kind.__name__: kind for kind in (records, cases, rivers, grids, floods)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(kinds))
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    parser.add_argument("--sdp", action="store_true", help="also set the records against sdp")
    asked = parser.parse_args()
    if unknown := set(asked.kinds) - set(kinds):
        parser.error(f"there is no kind {', '.join(sorted(unknown))}")
    lost = [
        loses(name, case, asked.sdp and kind == "records")
        for kind in asked.kinds or kinds
        for name, case in kinds[kind](asked)
    ]
    print(f"The tuned rule loses on {sum(lost)} of {len(lost)} rivers.")
    return int(any(lost))


if __name__ == "__main__":
    sys.exit(main())

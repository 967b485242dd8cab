"""The starter case's verdict on a real record, by the length of its steps and by its timing.

Each row fits the default model to the whole record, takes the case that `init` writes for it, and
gives the mean scores, the chance that a constant release floods the town, and the CPU seconds.

Usage: python scripts/first_verdict.py RIVER [STEP ...]
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import evaluation
from evaluation.workflows.starter import starter_case
from hydro_env import fit_inflows, load_case, read_flows

DATA = Path("../shared/data")
RIVERS = {
    "saint-john": ("records/hydat_01AD002_saint_john_fort_kent.csv",),
    "coulonge": ("records/hydat_02KG001_coulonge.csv",),
    "folsom": ("folsom/folsom_daily_1904_2016.csv", "taf/day", "inflow"),
}
POLICIES, EPISODES = ["constant", "sop", "sdp"], 400

warnings.filterwarnings("ignore", ".*(missing|negative) values")
file, *options = RIVERS[sys.argv[1]]
flows = read_flows(DATA / file, *options)
for step in sys.argv[2:] or ("1 day", "1 week", "1 month"):
    with tempfile.TemporaryDirectory() as folder:
        model, path = Path(folder, "river.toml"), Path(folder, "mine.toml")
        fit_inflows(flows, step=step).save(model)
        path.write_text(starter_case(path, model), "utf-8")
        starter = load_case(path)
    for timing in ("decision-first", "inflow-first")[: 1 if step == "1 day" else 2]:
        case, began = starter.replace({"calendar.timing": timing}), time.process_time()
        result = evaluation.compare(case, POLICIES, EPISODES, workers=1, progress=False)
        rows = result.summary.set_index("policy").loc[POLICIES]
        flooded = result.episodes.query("policy == 'constant'")
        chance = flooded["weight"] @ (flooded["violation_hm3:town.max_flow"] > 0)
        cells = [step, timing, *(f"{mean:.2f}" for mean in rows["mean"]), f"{chance:.0%}"]
        print("|", " | ".join(cells), f"| {time.process_time() - began:.0f} |", flush=True)
        print(result.verdict, file=sys.stderr)

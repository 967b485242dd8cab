"""What `hydro-env compare CASE --minutes 10` finds, and whether several seeds agree on it.

Seeds agree if the best method of each is among the best of every other. Each run has the
whole machine for ten minutes, or as many `--workers` as are given. Runs that are already in
runs/budget are only read.

    python scripts/benchmark_budget.py [--cases A,B] [--seeds 0,1] [--workers 1]
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

CASES = {"gatineau": "gatineau", "folsom-v0": "folsom-v0", "shasta": "examples/shasta.toml"}
ROOT, MINUTES = Path(__file__).parents[1], 10


def run(case, seed, folder, workers):
    command = [sys.executable, "-c", "from evaluation.cli import main; main()", "compare", case]
    command += ["--minutes", str(MINUTES), "--seed", str(seed), "--out", folder, "--overwrite"]
    command += ["--workers", workers] if workers else []
    began = time.perf_counter()
    printed = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True).stdout
    timed = {"minutes": (time.perf_counter() - began) / 60, "printed": printed}
    (folder / "benchmark.json").write_text(json.dumps(timed))


def findings(folder):
    summary = pd.read_csv(folder / "summary.csv").query("policy != 'oracle'")
    leaders = tuple(summary["policy"][:2])
    lead = pd.read_csv(folder / "differences.csv").set_index(["policy", "other"]).loc[leaders]
    half_width = (lead["ci_high"] - lead["ci_low"]) / 2
    return {
        "minutes": round(json.loads((folder / "benchmark.json").read_text())["minutes"], 1),
        "methods": len(summary),
        "leaders": " - ".join(leaders),
        "lead": round(lead["mean"], 2),
        "known to": f"{half_width / abs(summary['mean'].iloc[0]):.2%}",
        "among the best": ", ".join(sorted(summary["policy"][summary["among_best"]])),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--seeds", default="0,1,2,3,4")
    parser.add_argument("--workers", default="")
    arguments, rows = parser.parse_args(), []
    for seed in arguments.seeds.split(","):
        for name in arguments.cases.split(","):
            folder = ROOT / "runs" / "budget" / f"{name}-{seed}-{arguments.workers or 'all'}"
            if not (folder / "benchmark.json").exists():
                run(CASES[name], seed, folder, arguments.workers)
            rows.append({"case": name, "seed": seed, **findings(folder)})
    table = pd.DataFrame(rows).sort_values("case", kind="stable")
    print(table.to_string(index=False))
    for name, own in table.groupby("case"):
        best = {leaders.split(" - ")[0] for leaders in own["leaders"]}
        agree = all(best <= set(group.split(", ")) for group in own["among the best"])
        print(f"{name}: the seeds {'agree' if agree else 'DISAGREE'}")


if __name__ == "__main__":
    main()

"""Reading and fitting hourly records of 10 and 100 years: costs should grow linearly."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from timing import best_seconds, judge

import hydro_env


def write_record(path: Path, years: int) -> Path:
    dates = pd.date_range("1915-01-01", periods=8766 * years, freq="h", name="date")
    logs = lfilter([0.05], [1, -0.99], np.random.default_rng(0).normal(size=len(dates)))
    pd.DataFrame({"flow_m3s": 50 * np.exp(logs)}, dates).round(2).to_csv(path)
    return path


def read_and_fit(path: Path) -> None:
    hydro_env.fit_inflows(hydro_env.read_flows(path), step="1 day")


def peak_megabytes(path: Path) -> float:
    tracemalloc.start()
    read_and_fit(path)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return peak


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        paths = {f"{n} years": write_record(Path(folder, f"{n}.csv"), n) for n in (10, 100)}
        seconds = best_seconds({name: partial(read_and_fit, p) for name, p in paths.items()}, 1)
        memory = {name: peak_megabytes(path) for name, path in paths.items()}
    for name in paths:
        print(f"  {name}: {seconds[name]:.1f} s, {memory[name]:.0f} MB")
    for what, costs in (("time", seconds), ("memory", memory)):
        judge(
            f"Growth exponent of {what}", np.log10(costs["100 years"] / costs["10 years"]), most=1.1
        )

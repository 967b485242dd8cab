"""Reading hourly records: against pandas on a clean table, and the growth from 10 to 100 years."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from timing import judge

import hydro_env

# Each spelling as the arguments that write it, and those that pandas needs to read it.
SPELLINGS = {
    "ISO dates": ({}, {}),
    "day first, decimal comma": (
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
    ),
}


def write_record(path: Path, years: int, spelling: dict) -> Path:
    dates = pd.date_range("1915-01-01", periods=8766 * years, freq="h", name="date")
    logs = lfilter([0.05], [1, -0.99], np.random.default_rng(0).normal(size=len(dates)))
    pd.DataFrame({"flow_m3s": 50 * np.exp(logs)}, dates).round(2).to_csv(path, **spelling)
    return path


def cpu_seconds(job: Callable[[], object], rounds: int = 3) -> float:
    times = []
    for _ in range(rounds):
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, (writing, reading) in SPELLINGS.items():
            long, short = (write_record(Path(folder, f"{n}.csv"), n, writing) for n in (100, 10))
            by_pandas = partial(pd.read_csv, long, index_col=0, parse_dates=True, **reading)
            assert np.array_equal(hydro_env.read_flows(long), by_pandas())
            ours, theirs = cpu_seconds(partial(hydro_env.read_flows, long)), cpu_seconds(by_pandas)
            print(f"  {name}, 100 years: {ours:.2f} s, and pandas.read_csv {theirs:.2f} s")
            judge("Time against pandas", ours / theirs, most=1.3)
            growth = ours / cpu_seconds(partial(hydro_env.read_flows, short))
            judge("Growth exponent of time", np.log10(growth), most=1.1)

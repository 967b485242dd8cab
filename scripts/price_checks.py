"""Fit a price model to each record, and set fresh synthetic records against it.

    python scripts/price_checks.py FILE[:COLUMN] ... [--steps "1 day,1 week"]

`FILE:*` takes every column. Each figure is the model's over the record's. The figures are worked
out here, from `sample`, and not by the model's own checks.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import hydro_env
from hydro_env.fitting.resampling import on_steps
from hydro_env.schedule import RecordWarning
from hydro_env.timeline import Step

LIMITS = {"mean": 0.05, "range": 0.2, "lag_1": 0.15}
VALUES = 3_000_000


def figures(paths: np.ndarray) -> np.ndarray:
    low, high = np.nanquantile(paths, [0.05, 0.95])
    lag_1 = np.mean([pd.Series(path).autocorr() for path in paths[:100]])
    return np.array([np.nanmean(paths), high - low, lag_1])


def row_of(prices: pd.DataFrame, step: str | None) -> dict[str, object]:
    began = time.process_time()
    model = hydro_env.fit_prices(prices, step=step)
    seconds = time.process_time() - began
    real, timeline = on_steps(prices, step)
    made = model.sample(timeline.start, timeline.steps, VALUES // timeline.steps, seed=1)[..., 0]
    ratios = figures(np.where(np.isnan(real.T), np.nan, made)) / figures(real.T)
    row = {"step": str(model.step), **dict(zip(LIMITS, ratios.round(3), strict=True))}
    is_within = (np.abs(ratios - 1) <= list(LIMITS.values())).all()
    return row | {"within": is_within, "failed": len(model.failed_checks), "s": round(seconds, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="+")
    parser.add_argument("--steps", default="", help="besides the record's own")
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", RecordWarning)
    for record in arguments.records:
        file, _, column = record.partition(":")
        for name in pd.read_csv(file, nrows=0).columns[1:] if column == "*" else [column or None]:
            prices = hydro_env.read_prices(file, column=name)
            label = name or file.rpartition("/")[2].partition(".")[0]
            own = on_steps(prices, None)[1].step.days
            longer = [x for x in arguments.steps.split(",") if x and Step.parse(x).days > own]
            for step in (None, *longer):
                rows.append({"market": label, **row_of(prices, step)})
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main()

"""Check `fit_forecast` on NOAA's ensembles for Folsom Lake: `python scripts/real_forecasts.py DIR`.

DIR holds hefs_wy2014_2019.csv.gz, hefs_wy2020_2024.csv.gz and observed_operations.csv. The fit sees
only the first. Synthetic forecasts are measured in fresh episodes, on the winter days of issue, and
the calibrated intervals on the replayed winters of the second.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hydro_env
from hydro_env.simulator.launcher import Launcher
from hydro_env.uncertainty.noise import keys_of

LEADS, WINTER, EPISODES = 14, range(49, 152, 2), 3000


def synthetic_correlations(case: hydro_env.Case) -> list[float]:
    process = case.replace({"calendar.steps": WINTER.stop + LEADS}).process()
    flows, states = process.draw(keys_of(range(EPISODES)))
    means = np.hstack([process.ensemble(states[t], t, LEADS, 64)[:, 0].mean(1) for t in WINTER])
    came = np.hstack([flows[t + 1 : t + 1 + LEADS, 0] for t in WINTER])
    return [np.corrcoef(mean, flow)[0, 1] for mean, flow in zip(means, came, strict=True)]


def replayed(case: hydro_env.Case) -> pd.DataFrame:
    """The share of flows within the 90% interval, and their correlation with the mean."""
    record, launcher, rows = case.inflows.source, Launcher(case), []
    for seed, year in enumerate(record.years):
        (episode,) = launcher.launch(keys_of([seed]))
        process = case.process(episode.timeline)
        for step in record.issues(year, episode.timeline):
            forecast = process.forecast(episode.model_states[step, :, 0], step, LEADS)
            flows = episode.realisations[step + 1 : step + 1 + LEADS, 0, 0]
            low, high = forecast.quantile(np.array([0.05, 0.95]))[:, 0].T
            rows.append([(low <= flows) & (flows <= high), forecast.mean[:, 0], flows])
    within, means, flows = np.transpose(rows, (1, 2, 0))
    correlations = [np.corrcoef(mean, flow)[0, 1] for mean, flow in zip(means, flows, strict=True)]
    return pd.DataFrame({"later_within_90": within.mean(1), "later_correlation": correlations})


def main(folder: Path) -> None:
    flows = hydro_env.read_flows(folder / "observed_operations.csv", "hm3", "netinflow-mcm")
    earlier, later = (
        hydro_env.read_forecasts(folder / f"hefs_wy{years}.csv.gz", "taf/day", lead_one="next")
        for years in ("2014_2019", "2020_2024")
    )
    case = hydro_env.load_case("folsom-v1")
    skill = hydro_env.fit_forecast(earlier, flows, case.inflows.model)
    case = case.replace({"inflows.forecast": skill})
    table = pd.DataFrame(skill.calibration.by_lead)[["within_90", "correlation"]]
    table = table.assign(synthetic_correlation=synthetic_correlations(case), known=skill.known)
    on_later = hydro_env.on_record(case, flows, forecasts=later, model="case", continuous=False)
    table = table.assign(real_known=skill.calibration.known).join(replayed(on_later))
    print(table.set_axis(range(1, LEADS + 1)).rename_axis("lead").round(3).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))

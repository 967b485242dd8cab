"""Fit the earlier half of real records, and judge the models on the later half.

Usage: python scripts/inflow_skill.py [DATA_FOLDER]
"""

import sys
import warnings
from pathlib import Path

from hydro_env import fit_inflows, read_flows
from hydro_env.fitting import skill
from hydro_env.fitting.diagnosis import cross_correlations

warnings.filterwarnings("ignore", ".*(missing|negative) values")
data = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/data")
rivers = {
    "Coulonge": (read_flows(data / "records/hydat_02KG001_coulonge.csv")["1936":"1992"], 1964),
    "Saint John": (
        read_flows(data / "records/hydat_01AD002_saint_john_fort_kent.csv")["1927":],
        1970,
    ),
    "Folsom": (read_flows(data / "folsom/folsom_daily_1904_2016.csv", "taf/day", "inflow"), 1959),
}

print("| River | Kind | Mean | Median maximum | Worst flood | CRPS, 1 day | 7 days | 90% covers |")
print("|---" * 8 + "|")
for river, (flows, last) in rivers.items():
    earlier, later = flows[: str(last)], flows[str(last + 1) :]
    for kind in ("score-arma", "log-arma"):
        model = fit_inflows(earlier, kind)
        observed, year = skill.observed_years(model, earlier)
        ratios = skill.compare_years(model.site_names, observed, skill.synthetic_years(model, year))
        scores = skill.forecast_skill(model, earlier, later)
        cells = [f"{ratio:.2f}" for ratio in ratios.iloc[0, 1:]]
        cells += ["{:.1f} ({:.1f}, {:.1f})".format(*row[2:5]) for row in scores.to_numpy()]
        cells += [", ".join(f"{share:.1%}" for share in scores["coverage_90"])]
        print(f"| {river} | `{kind}` | {' | '.join(cells)} |")

gauges = read_flows(data / "records/saguenay_7_gauges_1980_2020.csv", "m3/s")
model = fit_inflows(gauges)
observed, year = skill.observed_years(model, gauges)
errors = cross_correlations(model.site_names, observed, skill.synthetic_years(model, year))["error"]
print(
    f"\nOn the seven Saguenay gauges, no correlation is off by more than {errors.abs().max():.3f}."
)

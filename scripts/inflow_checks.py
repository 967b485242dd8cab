"""Set the synthetic years of fitted inflow models against five real rivers.

The first table fits and checks on whole records. The second fits the earlier half of each and
checks on the later half, beside the earlier half itself: no fit can be expected to do better.

Usage: python scripts/inflow_checks.py [DATA_FOLDER] [SAMPLING_SEED]
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np

from hydro_env import fit_inflows, read_flows
from hydro_env.fitting import checks
from hydro_env.fitting.diagnosis import forecast_skill
from hydro_env.fitting.summaries import FittingRecord

SYNTHETIC_YEARS = 20_000
FIGURES = (checks.MEAN, checks.PEAK, checks.FLOOD, checks.SPREAD, checks.DROUGHT)
KINDS = ("score-arma", "auto")

warnings.filterwarnings("ignore", ".*(missing|negative) values")
data = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/data")
seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
powell = data / "reservoirs/usbr_lake_powell_1963_2021.csv"
RIVERS = {
    "Folsom": read_flows(data / "folsom/folsom_daily_1904_2016.csv", "taf/day", "inflow"),
    "Shasta": read_flows(data / "reservoirs/cdec_shasta_2000_2020.csv", column="SHA_INFLOW_CFS"),
    "Coulonge": read_flows(data / "records/hydat_02KG001_coulonge.csv")["1936":"1992"],
    "Saint John": read_flows(data / "records/hydat_01AD002_saint_john_fort_kent.csv"),
    "Powell": read_flows(powell, column="Inflow** (cfs)", first_year=1963),
}


def checked(model, flows):
    found = checks.Trial(model, FittingRecord.of(flows, None), SYNTHETIC_YEARS, seed).checks
    return {check.figure: check for check in found}


def ratio(check):
    """The model's figure over the record's: bold if it fails, and with any sampling error."""
    text = f"{check.model / check.record:.2f}"
    text = text if check.passed else f"**{text}**"
    has_error = check.figure in (checks.SPREAD, checks.DROUGHT)
    return f"{text} ({check.allowed / check.record:.2f})" if has_error else text


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def print_header(*names):
    print()
    print_row(*names)
    print("|---" * len(names) + "|")


print_header(
    "River", "Kind", "Mean", "Median peak", "1-in-20 volume", "Spread", "Driest 3 years", "CPU s"
)
fit_inflows(RIVERS["Shasta"], step="1 month")  # so that no time includes compiling
for river, flows in RIVERS.items():
    for kind in KINDS:
        began = time.process_time()
        model = fit_inflows(flows, kind)
        seconds = f"{time.process_time() - began:.1f}"
        found = checked(model, flows)
        label = f"`auto`: `{model.kind}`" if kind == "auto" else f"`{kind}`"
        print_row(river, label, *(ratio(found[figure]) for figure in FIGURES), seconds)

print_header(
    "River", "Kind", "Median peak", "1-in-20 volume", "CRPS, 1 day", "7 days", "90% covers"
)
for river, flows in RIVERS.items():
    border = flows.index[0].replace(year=int(np.median(flows.index.year)))
    earlier, later = flows[flows.index < border], flows[flows.index >= border]
    for kind in KINDS:
        model = fit_inflows(earlier, kind)
        found, scores = checked(model, later), forecast_skill(model, earlier, later)
        floods = [f"{found[name].model / found[name].record:.2f}" for name in FIGURES[1:3]]
        covers = ", ".join(f"{share:.0%}" for share in scores["coverage_90"])
        print_row(river, f"`{kind}`", *floods, *(f"{x:.1f}" for x in scores["crps_model"]), covers)
    past = checked(model, earlier)
    floods = [f"{past[name].record / found[name].record:.2f}" for name in FIGURES[1:3]]
    print_row(river, "earlier half", *floods, *(f"{x:.1f}" for x in scores["crps_climatology"]), "")

gauges = read_flows(data / "records/saguenay_7_gauges_1980_2020.csv", "m3/s")
print()
for kind in KINDS:
    began = time.process_time()
    model = fit_inflows(gauges, kind)
    seconds = time.process_time() - began
    synthetic = model.sample("2001-01-01", 365, 1000, seed).reshape(-1, gauges.shape[1])
    worst = np.abs(np.corrcoef(synthetic.T) - gauges.corr().to_numpy()).max()
    failed = len(model.failed_checks)
    print(
        f"Seven Saguenay gauges, {kind}: {failed} failed checks; correlations within {worst:.3f}; "
        f"{seconds:.0f} CPU seconds."
    )

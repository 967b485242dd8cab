"""Regenerate the fitted inflow models of the built-in cases from the public records.

Usage: python scripts/fit_cases.py [DATA_FOLDER]
"""

import sys
import warnings
from pathlib import Path

import hydro_env
from hydro_env.case.loading import SHIPPED_CHECKS
from hydro_env.files import to_toml, write_atomically
from hydro_env.fitting import storms

warnings.filterwarnings("ignore", ".*missing values")  # gaps outside the years that are used
data = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/data")
out = Path(hydro_env.__file__).parent / "cases" / "models"
failed = {}


def save(name, flows, credit, **options):
    flows = flows.set_axis(["total"], axis=1) if flows.shape[1] == 1 else flows
    model = hydro_env.fit_inflows(flows, **options)
    origin = f"{model.origin}: {credit}"
    # A built-in case keeps its tables, so failed checks are saved apart from them.
    model.model_copy(update={"origin": origin, "failed_checks": ()}).save(out / f"{name}.toml")
    if model.failed_checks:
        failed[name] = {"kind": model.kind, "origin": origin, "failed_checks": model.failed_checks}
    print(f"wrote {out / name}.toml", *model.failed_checks, sep="\n  ")


coulonge = hydro_env.read_flows(data / "records/hydat_02KG001_coulonge.csv")
save(
    "gatineau",
    coulonge.loc["1936":"1992"] * 23_820 / 5_170,
    "the Coulonge River (Water Survey of Canada, 02KG001), scaled by area from 5,170 to 23,820 km2",
    kind="score-arma",
)
folsom = hydro_env.read_flows(data / "folsom/folsom_daily_1904_2016.csv", "taf/day", "inflow")
credit = "the inflow to Folsom Lake, as compiled by J. Herman (ptreeopt)"
save("folsom-v0", folsom, credit, kind="score-arma")
# A built-in model is calibrated on longer simulations than a user would wait for.
storms.SEARCH_SIZE, storms.FINAL_SIZE = (1_000_000, 3_000), (8_000_000, 20_000)
save("folsom-v1", folsom, credit, kind="storm-ar")

# Each gauge stands for one basin, and is scaled to its assumed mean flow in m3/s.
BASINS = {
    "caniapiscau": 1040,
    "la-grande": 1300,
    "eastmain": 550,
    "churchill": 1400,
    "manicouagan": 1130,
    "outardes": 370,
    "saint-maurice": 300,
}
gauges = hydro_env.read_flows(data / "records/saguenay_7_gauges_1980_2020.csv", "m3/s")
basins = (gauges / gauges.mean()).set_axis(list(BASINS), axis=1) * list(BASINS.values())
credit = "seven Saguenay gauges (Quebec's environment ministry), each scaled to a basin"
save("quebec", basins, credit, kind="periodic-log-ar", step="1 week", order=(1,))
write_atomically(SHIPPED_CHECKS, to_toml({"format": 1, **failed}))

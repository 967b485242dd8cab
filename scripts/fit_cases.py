"""Regenerate the fitted inflow models of the built-in cases from the public records.

Usage: python scripts/fit_cases.py [DATA_FOLDER]
"""

import sys
import warnings
from pathlib import Path

import hydro_env

warnings.filterwarnings("ignore", ".*missing values")  # gaps outside the years that are used
data = Path(sys.argv[1] if len(sys.argv) > 1 else "../shared/data")
out = Path(hydro_env.__file__).parent / "cases" / "models"


def save(name, flows, credit):
    model = hydro_env.fit_inflows(flows.set_axis(["total"], axis=1))
    model.model_copy(update={"origin": f"{model.origin}: {credit}"}).save(out / f"{name}.toml")
    print(f"wrote {out / name}.toml")


coulonge = hydro_env.read_flows(data / "records/hydat_02KG001_coulonge.csv")
save(
    "gatineau",
    coulonge.loc["1936":"1992"] * 23_820 / 5_170,
    "the Coulonge River (Water Survey of Canada, 02KG001), scaled by area from 5,170 to 23,820 km2",
)
folsom = hydro_env.read_flows(data / "folsom/folsom_daily_1904_2016.csv", "taf/day", "inflow")
save("folsom", folsom, "the inflow to Folsom Lake, as compiled by J. Herman (ptreeopt)")

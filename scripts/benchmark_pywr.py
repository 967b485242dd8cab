"""The step rate against Pywr's, and how a step's cost grows up to 500 reservoirs."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pywr.core import Model, Scenario
from pywr.nodes import Catchment, DelayNode, Link, Output, Storage
from pywr.parameters import ArrayIndexedScenarioParameter
from pywr.parameters.control_curves import ControlCurveInterpolatedParameter
from pywr.recorders import HydropowerRecorder
from speed_rows import make, steps
from timing import best_seconds, judge

import hydro_env

STEPS, ENVS, PYWR_SCENARIOS = 91, 1024, 64


def cascade(size: int) -> hydro_env.Case:
    """Reservoirs in a row, each with a variable-head plant and a day's travel to the next."""
    names = [f"lake{i}" for i in range(size)]
    levels = {"storage_hm3": [0, 300, 1000], "level_m": [20, 35, 50]}
    lake = {"capacity_hm3": 1000, "initial_hm3": 500, "levels": levels}
    turbine = {"flow_m3s": 400, "power_mw": 160, "reference_head_m": 45, "tailwater_m": 0}
    outlets = {name: {"from": name, "turbine": turbine, "spillway_m3s": 3000} for name in names}
    for name, below in pairwise(names):
        outlets[name] |= {"to": below, "travel_fractions": [0, 1]}
    model = hydro_env.load_case("gatineau").inflows.model
    return hydro_env.load_case(
        {
            "calendar": {"start": "2001-04-01", "step": "1 day", "steps": STEPS},
            "market": {"price_per_mwh": 40},
            "reservoirs": dict.fromkeys(names, lake),
            "outlets": outlets,
            "inflows": {"shares": {"total": dict.fromkeys(names, 1 / size)}, "model": model},
        }
    )


def pywr_cascade(size: int) -> Any:
    """The same river. Pywr allocates by a linear programme, so it also chooses the releases."""
    model = Model(start=pd.Timestamp("2001-04-01"), end=pd.Timestamp("2001-06-30"), timestep=1)
    scenario = Scenario(model, "inflows", size=PYWR_SCENARIOS)
    flows = cascade(size).inflows.model.sample("2001-04-01", STEPS, PYWR_SCENARIOS)[..., 0].T
    inflow = ArrayIndexedScenarioParameter(model, scenario, flows * 0.0864 / size)
    below = Output(model, "sea")
    for i in range(size):
        lake = Storage(model, f"lake{i}", max_volume=1000, initial_volume=500, cost=-1)
        turbine = Link(model, f"turbine{i}", max_flow=400 * 0.0864, cost=-2)
        spillway, river = Link(model, f"spillway{i}", cost=1), below
        if i:
            river = DelayNode(model, f"delay{i}", timesteps=1)
            river.connect(below)
        Catchment(model, f"inflow{i}", flow=inflow).connect(lake)
        for link in (turbine, spillway):
            lake.connect(link)
            link.connect(river)
        # Pywr's compiled way to interpolate a level; its InterpolatedVolumeParameter calls scipy.
        level = ControlCurveInterpolatedParameter(model, lake, [0.3], [50.0, 35.0, 20.0])
        HydropowerRecorder(model, turbine, water_elevation_parameter=level)
        below = lake
    model.setup()
    return model


if __name__ == "__main__":
    ours = steps(make(cascade(5), ENVS))
    seconds = best_seconds({"ours": ours.run, "Pywr": pywr_cascade(5).run}, 20)
    rates = ours.units / seconds["ours"], STEPS * PYWR_SCENARIOS / seconds["Pywr"]
    judge("The cascade over Pywr", rates[0] / rates[1], least=300)
    for count in (1, 64):
        seconds = best_seconds({n: steps(make(cascade(n), count)).run for n in (50, 500)}, 20)
        growth = np.log10(seconds[500] / seconds[50])
        judge(f"Growth exponent from 50 to 500 reservoirs, {count} at once", growth, most=1.1)

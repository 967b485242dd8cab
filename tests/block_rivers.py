"""Rivers whose steps have blocks of hours."""

import pandas as pd

import hydro_env

DAY_HM3 = 0.0864  # of 1 m3/s
# The plant keeps its minimum flow in every block. Run evenly, it earns 127,200.
BEST_OF_THREE_DAYS = 140_340
THREE_DAYS = {
    "calendar": {"start": "2001-01-01", "step": "1 day", "steps": 3},
    "reservoirs": {"lake": {"capacity_hm3": 100, "initial_hm3": 10.368}},
    "outlets": {
        "plant": {
            "from": "lake",
            "turbine": {"flow_m3s": [60, 100], "power_mw": [60, 80]},
            "limits": {"min_m3s": 10, "price_per_hm3": 500_000},
        }
    },
    "market": {
        "price_per_mwh": [40, 50, 30],
        "blocks": {
            "peak": {"share": 0.25, "price_factor": 1.6},
            "day": {"share": 0.375, "price_factor": 1.0},
            "night": {"share": 0.375, "price_factor": 0.6},
        },
    },
}
HALVES = {
    "day": {"share": 0.5, "price_factor": 5 / 3},
    "night": {"share": 0.5, "price_factor": 1 / 3},
}
# Eight hours of the turbine's flow, of which the pump gives back 80%.
PUMPED = {
    "reservoirs.lake": {"capacity_hm3": 2.88, "initial_hm3": 0},
    "reservoirs.below": {"capacity_hm3": 50, "initial_hm3": 25},
    "outlets.plant.to": "below",
    "pumps.pump": {"from": "below", "to": "lake", "flow_m3s": 80, "power_mw": 100},
    "pumps.pump.reverses": "plant",
}


def peaking(changes=None):
    """A week at 100 by day and 20 by night, with water to run a plant of 100 MW for half of it."""
    tables = {
        "calendar": {"start": "2001-01-01", "step": "1 week", "steps": 1},
        "market": {"price_per_mwh": 60, "blocks": HALVES},
        "reservoirs": {"lake": {"capacity_hm3": 500, "initial_hm3": 50 * 7 * DAY_HM3}},
        "outlets": {"plant": {"from": "lake", "turbine": {"flow_m3s": 100, "power_mw": 100}}},
    }
    return hydro_env.load_case(tables, changes)


def from_a_file(folder, prices):
    """The changes that give a case these hourly prices."""
    hours = pd.date_range("2001-01-01", periods=len(prices), freq="h", name="time")
    pd.Series(prices, hours, name="price").to_csv(folder / "prices.csv")
    return {"market.price_per_mwh": {"file": str(folder / "prices.csv")}, "market.blocks": None}

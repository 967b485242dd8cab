"""Train Novomodelo 0.23 on the Brazilian system of brazil.py, and print the result as JSON.

Usage: python3.12 scripts/novomodelo_brazil.py FOLDER STAGES ITERATIONS SEED [CPU_SECONDS]

benchmark_sddp.py runs it in an environment of its own, with novomodelo-python, numpy and pyarrow.
It makes one forward pass in each iteration, on one thread, and meets every historical outcome in
its backward pass, as we do. Its other settings are its defaults.
"""

import csv
import datetime as dt
import json
import sys
import tempfile
import time
from pathlib import Path

import novomodelo.run
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

REGIONS, HOURS, HM3 = range(4), 730, 730 * 3600 / 1e6
NEVER = 1e4  # the price of what our case does not allow at all
VIOLATIONS = (
    "fpha_violation",
    "storage_violation_below",
    "filling_target_violation",
    "turbined_violation_below",
    "outflow_violation_below",
    "outflow_violation_above",
    "generation_violation_below",
    "evaporation_violation",
    "water_withdrawal_violation",
)


def element(number, **fields):
    return {"id": number, "name": f"n{number}", "operational_start_date": "2000-01-01", **fields}


class CaseWriter:
    def __init__(self, data, folder, stages):
        self.data, self.folder, self.stages = data, folder, range(stages)
        self.facts = json.loads((data / "three_stage_reference.json").read_text())
        history = np.array([self.read(f"hist_{i}", ";") for i in REGIONS])
        self.history = history[:, ~np.isnan(history).any((0, 2))]  # (regions, years, months)
        self.demand, self.tiers = self.read("demand"), self.read("deficit")

    def read(self, name, separator=","):
        with (self.data / f"{name}.csv").open(encoding="utf-8-sig") as file:
            _, *rows = csv.reader(file, delimiter=separator)
        return np.array([[np.nan if x in ("", "NA") else float(x) for x in r[1:]] for r in rows])

    def path(self, name):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / name

    def json(self, name, **content):
        self.path(f"{name}.json").write_text(json.dumps(content))

    def table(self, name, columns, rows):
        kinds = {"id": pa.int32(), "index": pa.uint32()}
        arrays = [
            pa.array(values, kinds.get(column.rpartition("_")[2], pa.float64()))
            for column, values in zip(columns, zip(*rows, strict=True), strict=True)
        ]
        pq.write_table(pa.table(arrays, columns), self.path(f"{name}.parquet"), compression="zstd")

    def outcomes(self, stage):
        return self.history.shape[1] if stage else 1

    def write_study(self, iterations, seed):
        training = {
            "selection": {"method": "sampled", "forward_passes": 1},
            "stopping_rules": [{"type": "iteration_limit", "limit": iterations}],
            "tree_seed": seed,
            "scenario_source": {"openings": {"source": "file"}},
        }
        modeling = {"inflow_non_negativity": {"method": "none"}}
        self.json("config", training=training, modeling=modeling)
        days = [dt.date(2001 + t // 12, t % 12 + 1, 1) for t in range(len(self.stages) + 1)]
        years = [(days[t + 1] - days[t]).days / 365.25 for t in self.stages]
        stages = [
            {
                "id": t,
                "start_date": str(days[t]),
                "end_date": str(days[t + 1]),
                "blocks": [{"id": 0, "name": "month", "hours": HOURS}],
                "num_openings": self.outcomes(t),
                "annual_discount_rate_override": self.facts["discount"] ** (-1 / years[t]) - 1,
            }
            for t in self.stages
        ]
        graph = {"type": "finite_horizon", "annual_discount_rate": 0.0}
        self.json("stages", policy_graph=graph, stages=stages)
        last_tier = [{"depth_mw": None, "cost": self.tiers[-1, 0]}]
        water = {"spillage_cost": self.facts["spill_cost"], "turbined_cost": 0.0}
        self.json(
            "penalties",
            bus={"deficit_segments": last_tier, "excess_cost": NEVER},
            line={"exchange_cost": 0.001},
            non_controllable_source={"curtailment_cost": 0.005},
            hydro=water | {"diversion_cost": 0.1} | {f"{v}_cost": NEVER for v in VIOLATIONS},
        )

    def write_grid(self):
        hub = element(4, deficit_segments=[{"depth_mw": None, "cost": NEVER}])
        self.json("system/buses", buses=[*map(element, REGIONS), hub])
        most, prices = self.read("exchange"), self.read("exchange_cost")
        lines = [
            element(k, source_bus_id=i, target_bus_id=j, exchange_cost=prices[i, j])
            | {"capacity": {"direct_mw": most[i, j], "reverse_mw": most[j, i]}}
            for k, (i, j) in enumerate(np.argwhere(np.triu(most + most.T) > 0).tolist())
        ]
        self.json("system/lines", lines=lines)
        units = [(i, *unit) for i in REGIONS for unit in self.read(f"thermal_{i}")]
        bounds = []  # a tier of shortage is a share of the month's load: a unit whose size changes
        for i in REGIONS:
            for price, share in self.tiers[:-1]:
                bounds += [(len(units), t, share * self.demand[t % 12, i]) for t in self.stages]
                units.append((i, 0.0, share * self.demand[:, i].max(), price))
        thermals = [
            element(k, bus_id=i, cost_per_mwh=price, generation={"min_mw": low, "max_mw": high})
            for k, (i, low, high, price) in enumerate(units)
        ]
        self.json("system/thermals", thermals=thermals)
        columns = ["thermal_id", "stage_id", "max_generation_mw"]
        self.table("constraints/thermal_bounds", columns, bounds)
        loads = np.pad(self.demand, [(0, 0), (0, 1)])
        rows = [(i, t, loads[t % 12, i], 0.0) for i in range(5) for t in self.stages]
        self.table(
            "scenarios/load_seasonal_stats", ["bus_id", "stage_id", "mean_mw", "std_mw"], rows
        )

    def write_lakes(self):
        hydro, lakes = self.read("hydro"), []
        for i in REGIONS:
            limits = {"min_turbined_m3s": 0.0, "min_generation_mw": 0.0}
            limits |= dict.fromkeys(("max_turbined_m3s", "max_generation_mw"), hydro[8 + i, 0])
            lake = element(
                i,
                reservoir={"min_storage_hm3": 0.0, "max_storage_hm3": hydro[i, 0] * HM3},
                outflow={"min_outflow_m3s": 0.0},
                generation={"model": "constant_productivity", **limits},
                unit_groups=[{"id": 0, "name": "all", "bus_id": i, **limits}],
            )
            lakes.append(lake)
        self.json("system/hydros", hydros=lakes)
        start = [{"hydro_id": i, "value_hm3": hydro[i, 1] * HM3} for i in REGIONS]
        self.json("initial_conditions", storage=start, filling_storage=[])
        always = {"start_stage_id": 0, "end_stage_id": None, "model": "constant_productivity"}
        ranges = [always | {"productivity_mw_per_m3s": 1.0}]
        models = [
            {"hydro_id": i, "selection_mode": "stage_ranges", "stage_ranges": ranges}
            for i in REGIONS
        ]
        self.json("system/hydro_production_models", production_models=models)

    def write_inflows(self):
        mean, spread = self.history.mean(1), self.history.std(1)
        scores, first = (self.history - mean[:, None]) / spread[:, None], "first_stage_inflow"
        rows = [
            (i, t, mean[i, t % 12] if t else self.facts[first][i], spread[i, t % 12])
            for i in REGIONS
            for t in self.stages
        ]
        columns = ["hydro_id", "stage_id", "mean_m3s", "std_m3s"]
        self.table("scenarios/inflow_seasonal_stats", columns, rows)
        rows = [
            (t, year, i, scores[i, year, t % 12] if t else 0.0)
            for t in self.stages
            for year in range(self.outcomes(t))
            for i in REGIONS
        ]
        columns = ["stage_id", "opening_index", "entity_index", "value"]
        self.table("scenarios/noise_openings", columns, rows)


def main(data, stages, iterations, seed, most_seconds="inf"):
    with tempfile.TemporaryDirectory() as folder:
        case = CaseWriter(Path(data), Path(folder) / "case", int(stages))
        case.write_study(int(iterations), int(seed))
        case.write_grid()
        case.write_lakes()
        case.write_inflows()
        began = time.process_time()
        done = novomodelo.run.run(
            str(case.folder),
            f"{folder}/out",
            threads=1,
            on_iteration=lambda _: time.process_time() - began > float(most_seconds),
        )
        seconds = time.process_time() - began
    bound = done["lower_bound"] / HOURS
    print(json.dumps({"seconds": seconds, "bound": bound, "iterations": done["iterations"]}))


if __name__ == "__main__":
    main(*sys.argv[1:])

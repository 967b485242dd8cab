"""The rarer features of the random rivers in rivers.py."""

import numpy as np

from hydro_env.schedule import Schedule

# What `extras` may name. Each is drawn from a stream of its own, on top of the seed's plain river.
EXTRAS = (
    "offtakes",
    "reach_pumps",
    "closed_lakes",
    "reversible_units",
    "losses",
    "returns",
    "licences",
    "power_pools",
    "negative_inflows",
    "rain",
    "low_starts",
    "seasonal_tailwater",
    "negative_sites",
    "unit_outages",
    "paid_pumps",
)
UNITS = "units"  # only by name, as they add controls and whole numbers
WEIRS = "weirs"  # only by name, as a plan of several steps is not exact with them
FORECASTS = "forecasts"  # only by name, as they change what a policy knows and not the river
MARKETS = "markets"  # only by name, as with random prices and loads no planner equals the oracle
BLOCKS = "blocks"  # only by name, as they add results; without them a grid has no cycle
OPERATION = "operation"  # only by name, so that the rivers of `extras=True` stay as they are


class Extras:
    """Adds features to a random river's tables, with that river's own means of drawing."""

    grid_models = (None, None, None)
    grid_cycle = "none"
    has_grid = False

    def with_extras(self, tables, extras):
        extras, own = EXTRAS if extras is True else extras, self.random
        assert set(extras) <= {*EXTRAS, WEIRS, UNITS, FORECASTS, MARKETS, BLOCKS, OPERATION}
        for number, extra in enumerate(
            (*EXTRAS, WEIRS, UNITS, FORECASTS, MARKETS, BLOCKS, OPERATION)
        ):
            if extra in extras:
                self.random = np.random.default_rng([self.seed, 1 + number])
                getattr(self, f"add_{extra}")(tables)
        self.random = own
        return tables

    def some(self, probability, tables, *kinds):
        """Elements of these kinds, each with this probability, as pairs of name and table."""
        elements = [pair for kind in kinds for pair in tables[kind].items()]
        return [pair for pair in elements if self.chance(probability)]

    def market_model(self, least_factor=0.0):
        """One of either kind. A fitted one may follow the inflows, and gives negative prices."""
        if self.chance(0.5):
            factors = [self.schedule(least_factor, 1), self.schedule(0.5, 3)]
            return {"kind": "markov", "factors": factors, "transition": [[0.7, 0.3], [0.4, 0.6]]}
        model = {"kind": "mean-reverting", "seasons": self.schedule(5, 40), "ar": 0.6}
        model |= {"scores": [-2, 0, 1, 2], "deviations": [-2, -0.1, 0.5, 3], "least_size": 0.5}
        model |= self.maybe(0.5, shape={"weekdays": [0.1] * 5 + [-0.25] * 2})
        return model | self.maybe(0.5, wetness={"correlation": -0.6, "memory_days": 60})

    def add_markets(self, tables):
        """A grid takes the models of its prices and loads from here."""
        is_spot = "contract" not in tables["market"]
        tables["market"]["price_model"] = self.market_model(-1.0 * is_spot)
        self.grid_models = [self.market_model() if self.chance(0.7) else None for _ in range(3)]

    def add_blocks(self, tables):
        """Named ones in a cycle that small lakes feel, or those of finer prices."""
        market, self.grid_cycle = tables["market"], str(self.random.choice(["1 day", "1 month"]))
        if "contract" not in market and self.chance(0.4):
            hours = self.random.uniform(-20, 100, (self.steps, 12))
            parts = tuple(map(tuple, hours.tolist()))
            price = Schedule("series", tuple(hours.mean(1).tolist()), parts=parts)
            market |= {"price_per_mwh": price, "blocks": 4}
            return
        shares = self.random.dirichlet([2] * self.random.integers(2, 5)).tolist()
        market["cycle"], market["blocks"] = self.grid_cycle, {}
        for number, share in enumerate(shares):
            block = {"share": share, "price_factor": self.schedule(0, 2.5)}
            load = self.maybe(0.5 * ("contract" in market), load_factor=self.number(0.3, 2))
            market["blocks"][f"b{number}"] = block | load

    def add_operation(self, tables):
        """Limits as levels, drawdown rates, damage on reaches, and costs of energy."""
        for _, lake in self.some(0.7, tables, "reservoirs", "ponds"):
            limits, levels = lake.setdefault("limits", {}), lake.get("levels")
            limits |= {"drawdown_price_per_hm3": self.schedule(0, 3e4)}
            if levels and self.chance(0.7):
                low, *_, high = levels["level_m"]
                days = self.volume / (20 * 0.0864)
                limits["drawdown_m_per_day"] = self.schedule(0, 0.2 * (high - low) / days)
                if "max_hm3" in limits:
                    del limits["max_hm3"]
                    limits["max_m"] = self.schedule(0.1 * low + 0.9 * high, high)
            else:
                limits["drawdown_m3s"] = self.schedule(0, 10)
        for _, reach in self.some(0.8, tables, "reaches"):
            flows = self.number(2, 20) + np.array([0, 5, 12, 20])
            damage = self.number(0, 2e3) * np.array([0, 2, 9, 30])
            reach["flood"] = {"flow_m3s": flows.tolist(), "damage_per_day": damage.tolist()}
        for _, pump in self.some(0.7, tables, "pumps"):
            pump["cost_per_mwh"] = self.number(0, 20)
        market = tables["market"]
        is_spot = not self.has_grid and "contract" not in market
        for _, outlet in self.some(
            0.8 * (is_spot or "price_model" not in market), tables, "outlets"
        ):
            turbine = outlet.get("turbine", {"units": 0})
            if not (self.has_grid and {"units", "reference_head_m"} & turbine.keys()):
                most = 60 if is_spot or self.has_grid else 10
                turbine["cost_per_mwh"] = self.number(0, most)

    def add_offtakes(self, tables):
        for name, _ in self.some(0.6, tables, "reaches"):
            offtake = {"from": name, **self.channel(name), "spillway_m3s": self.schedule(2, 15)}
            offtake |= self.maybe(0.6, benefit_per_hm3=self.schedule(0, 8e3))
            offtake |= self.maybe(0.4, turbine={"flow_m3s": 8, "power_mw": 3})
            tables["outlets"][f"{name}-offtake"] = offtake

    def add_reach_pumps(self, tables):
        for name, _ in self.some(0.6, tables, "reaches"):
            ends = {"from": name, "to": str(self.random.choice(self.lakes))}
            size = {"flow_m3s": self.number(3, 15), "power_mw": self.number(1, 6)}
            tables["pumps"][f"{name}-pump"] = ends | size

    def add_closed_lakes(self, tables):
        for _, link in self.some(0.3, tables, "outlets", "reaches"):
            if "to" not in link:
                link["to"] = "sink"
                tables["reservoirs"].setdefault("sink", self.lake("reservoirs"))
        if "sink" in tables["reservoirs"] and self.chance(0.5):
            ends = {"from": "sink", "to": "n0"}
            tables["pumps"]["sink-pump"] = ends | {"flow_m3s": 8, "power_mw": self.number(1, 6)}

    def add_reversible_units(self, tables):
        for name, outlet in self.some(0.4, tables, "outlets"):
            if "turbine" in outlet and "to" in outlet and outlet["from"] in self.lakes:
                # Some make more than they use, so that only the rule keeps them from doing both.
                pump = {"flow_m3s": 10, "power_mw": self.number(3, 9), "reverses": name}
                tables["pumps"][f"{name}-back"] = pump | {
                    "from": outlet["to"],
                    "to": outlet["from"],
                }

    def add_losses(self, tables):
        for _, link in self.some(0.4, tables, "outlets", "reaches"):
            link |= {"loss_fraction": self.schedule(0, 0.5)} if "to" in link else {}

    def add_returns(self, tables):
        for _, demand in self.some(0.7, tables, "demands"):
            if below := self.channel(demand["from"]).get("to"):
                demand |= {"to": below, "return_fraction": self.schedule(0, 1)}

    def add_licences(self, tables):
        for _, link in self.some(0.2, tables, "outlets", "pumps", "demands", "reaches"):
            low, high = sorted(self.number(0, 3) * self.volume for _ in range(2))
            bounds = [{"min_hm3": low}, {"max_hm3": high}, {"min_hm3": low, "max_hm3": high}]
            link["volume_limit"] = bounds[self.random.integers(3)] | {
                "resets": str(self.random.choice(["02-27", "03-01", "04-10"])),
                "price_per_hm3": self.number(0, 2e4),
                "used_hm3": self.number(0, self.volume),
            }

    def add_power_pools(self, tables):
        lakes = tables["reservoirs"] | tables["ponds"]
        for _, outlet in self.some(0.35, tables, "outlets"):
            if "turbine" in outlet and (lake := lakes.get(outlet["from"])):
                intake = self.number(0, 0.8) * lake["capacity_hm3"]
                outlet["turbine"]["minimum_storage_hm3"] = intake

    def add_negative_inflows(self, tables):
        for _, node in self.some(0.3, tables, "reservoirs", "ponds", "reaches"):
            node["inflow_m3s"] = self.schedule(-25, 10)

    def add_rain(self, tables):
        for _, lake in self.some(0.3, tables, "reservoirs", "ponds"):
            net = {"flow_m3s": self.schedule(-4, 4), "mm_per_day": self.schedule(-9, 9)}
            lake["evaporation"] = net | {"full_area_km2": 40, "empty_area_km2": 2}

    def add_low_starts(self, tables):
        for _, lake in self.some(0.3, tables, "reservoirs", "ponds"):
            lake["minimum_hm3"] = self.number(0.2, 0.5) * lake["capacity_hm3"]
            lake["initial_hm3"] = self.number(0, lake["minimum_hm3"])

    def add_seasonal_tailwater(self, tables):
        for _, outlet in self.some(0.7, tables, "outlets"):
            if "tailwater_m" in outlet.get("turbine", {}):
                outlet["turbine"]["tailwater_m"] = self.schedule(20, 45)

    def add_negative_sites(self, tables):
        sites = tables["inflows"]["model"]["sites"]
        for name, site in sites.items():
            sites[name] = site | self.maybe(0.3, floor_m3s=self.number(-15, -5))

    def add_unit_outages(self, tables):
        for _, pump in self.some(0.5, tables, "pumps"):
            if unit := tables["outlets"].get(pump.get("reverses")):
                shares = self.random.choice([0, 6, 50], self.steps)
                unit["turbine"]["available_m3s"] = shares.tolist()

    def add_paid_pumps(self, tables):
        """They run either way, and often fill their lake."""
        if len(self.lakes) > 1 and self.chance(0.5):
            for number in range(self.random.integers(1, 3)):
                source, to = self.random.choice(self.lakes, 2, replace=False).tolist()
                size = {"flow_m3s": self.number(10, 60), "power_mw": self.number(5, 30)}
                tables["pumps"][f"paid-{number}"] = {"from": source, "to": to, **size}
            tables["market"].pop("contract", None)
            tables["market"]["price_per_mwh"] = self.schedule(-60, 40)

    def add_units(self, tables):
        """On the first turbine, and on some other machines. Some pumps have a fixed speed."""
        turbines = {n: x["turbine"] for n, x in tables["outlets"].items() if "turbine" in x}
        chosen = [name for i, name in enumerate(turbines) if not i or self.chance(0.5)]
        for name in chosen:
            most, power = (np.max(turbines[name][key]) / 2 for key in ("flow_m3s", "power_mw"))
            turbines[name] |= self.unit_keys(0.4 * most * self.chance(0.85), power) | {
                "flow_m3s": [0.4 * most, 0.8 * most, most],
                "power_mw": [0.25 * power, 0.85 * power, power],
            }
            if not turbines[name]["minimum_m3s"]:
                turbines[name]["power_mw"][0] = 0.5 * power
        for pump in tables["pumps"].values():
            if pump["reverses"] in chosen if "reverses" in pump else self.chance(0.6):
                least = pump["flow_m3s"] * self.random.choice([0, 0.5, 1])
                pump |= self.unit_keys(least, pump["power_mw"])

    def unit_keys(self, least_m3s, power_mw):
        units, hours = int(self.random.integers(1, 4)), self.volume / (20 * 0.0036)
        return {
            "units": units,
            "minimum_m3s": float(least_m3s),
            "initial_units": int(self.random.integers(units + 1)),
            **self.maybe(0.8, start_cost=self.number(0, 20) * power_mw * hours),
            **self.maybe(0.5, minimum_up_hours=self.number(1, 3) * hours),
            **self.maybe(0.5, minimum_down_hours=self.number(1, 3) * hours),
        }

    def add_forecasts(self, tables):
        """Some leads are known in full, and some not at all."""
        shares = self.random.uniform(-0.2, 1.3, self.random.integers(1, 5)).clip(0, 1)
        tables["inflows"]["forecast"] = {"known": sorted(shares.tolist(), reverse=True)}

    def add_weirs(self, tables):
        """Steep spillway curves, which are not concave. Some have a low gate beside the crest."""
        lakes = tables["reservoirs"] | tables["ponds"]
        for _, outlet in self.some(0.6, tables, "outlets"):
            if lake := lakes.get(outlet["from"]):
                storages = np.sort(self.random.uniform(0.1, 1, 3)) * lake["capacity_hm3"]
                flows = self.number(0, 4) * self.chance(0.4) + np.array([0, 30, 300])
                outlet.pop("spillway_m3s", None)
                outlet["spillway"] = {"storage_hm3": storages.tolist(), "flow_m3s": flows.tolist()}
                outlet["benefit_per_hm3"] = self.number(0, 2e4)

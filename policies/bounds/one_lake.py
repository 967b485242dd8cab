"""The bound for a river with one lake: a recursion over its storage, with any water values.

In a step that starts with the storage s, and in which the outlets are asked for the volume a,

    water = kept * s + gain(inflows),    after = clip(water - a, minimum, capacity)

The reward depends on the outflow R = water - after, on the head, and on the storage after. With C
as the worth of that storage, a step is charged:

- where the inflow is seen first, the innovation in max over R of [reward(R) + C], at its storage;
- where the decision comes first, the innovation in three things: in C, at the storage that the
  request would leave; in what an overflow or an empty lake does to the river below; and in the
  request's revenue, as an empty lake cuts it or, under a contract, as the step's head moves it.

Each is a function of what was settled before the inflow, so its mean is zero for every policy that
does not look ahead. The oracle's best score is then found backwards, by `cells.py`.

A maximum over all storages and outflows needs the step as curves, which the simulator cannot give.
So `Lake` reads them from the simulator's tables and the stage model. Each is the simulator's own or
lies above it. Storages count from the lake's minimum, and all volumes are in cells of the grid.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hydro_env.arrays import Array
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes, Trace
from hydro_env.simulator.tables import final_value_points
from hydro_env.simulator.variables import INFLOW
from policies.bounds.cells import Reward, at_points, cover, lifted
from policies.bounds.relaxation import Relaxation
from policies.model.builder import build_stage_model
from policies.model.final_value import WaterValues, case_final_value
from policies.model.multi_period import MultiPeriod
from policies.model.stage import StageModel, sinking_lakes
from policies.rules.cascade import highest_head
from policies.solvers.highs import Program, Solver
from policies.values.control_variate import Draws
from policies.values.lattice import TabulatedValues

_DRAWS, _TABLE_CELLS = 24, 200
_MOST_TANGENTS, _CLOSE = 200, 1e-9


def is_one_lake(codec: Codec) -> bool:
    """Whether the river's whole state is one reservoir's storage, and `Lake` describes it."""
    layout, case, nodes = codec.layout, codec.case, codec.simulator().tables.nodes[:, 0]
    if layout.state_size > 1 or not case.reservoirs or case.grid or case.pumps:
        return False
    ((name, lake),) = case.reservoirs.items()
    turbines = [outlet.turbine for outlet in case.outlets.values() if outlet.turbine]
    return not (
        lake.flood
        or layout.block_names
        or layout.closed_lakes
        or any(limit.kind == "drawdown" for limit in layout.limits)
        or any(series.quantity != INFLOW for series in layout.series)
        or len(turbines) > 1
        or any(turbine.minimum_storage_hm3 for turbine in turbines)
        or (codec.simulator().tables.links["sills"] >= 0).any()
        or any(link.to == name for link in layout.links.values())
        or sinking_lakes(codec, codec.timeline, drought=False)
        or nodes["evaporation_per_hm3"].max() >= 1
    )


class _Outcomes(NamedTuple):
    """The step's real inflows, and after them the draws. See `Draws.at`."""

    flows: Array  # (sites, outcomes)
    later: Array  # C: (outcomes, points of the table)
    contrast: Array


class _Heads(NamedTuple):
    """The revenue is a mean over the heads of later storages that are moved by `shifts`."""

    shifts: Array
    chances: Array
    dry_cells: int  # below which no shift lowers the head


_OWN_HEAD = _Heads(np.zeros(1), np.ones(1), 0)


class OneLakeRecursion(Relaxation):
    """`values` may be any water values. The closer they are to the truth, the lower the bound."""

    name = "a recursion over the storage, with a penalty from sdp's water values"

    def __init__(self, codec: Codec, values: WaterValues, cells: int) -> None:
        super().__init__(codec)
        self._values, self._lake = values, Lake(codec, cells)
        self._coarse = Lake(codec, _TABLE_CELLS) if codec.case.calendar.sees_inflow else None
        self._points = np.arange(cells + 1.0)
        self._table_points = np.linspace(0, cells, _TABLE_CELLS + 1)
        self._left = np.linspace(-cells, cells, 4 * _TABLE_CELLS + 1)  # what requests leave

    def solve(self, episode: Episodes, key: int, paths: Trace) -> tuple[float, Array]:
        draws = Draws(episode, np.array([key], np.uint64), _DRAWS)
        discount = self.codec.case.discount
        values, charges = np.zeros(len(self._points)), np.zeros(paths.states.shape[2])
        take_step = self._inflow_first if self._coarse else self._decision_first
        for step in reversed(range(episode.steps)):
            storages = self._lake.to_cells(paths.states[step, 0])
            later = discount * values + cover(*self._lake.storage_rewards[step], self._lake.cells)
            outcomes = self._outcomes(step, episode, draws)
            values, charged = take_step(step, outcomes, later, storages, paths.requests[step].T)
            charges = charged + discount * charges
        start = self._lake.to_cells(episode.state[0, 0])
        return float(np.interp(start, self._points, values)), charges

    def _outcomes(self, step: int, episode: Episodes, draws: Draws) -> _Outcomes:
        flows, states, contrast = draws.at(step)
        flows, states, points = flows[:, 0], states[:, 0], self._table_points
        later = np.tile(np.interp(points, *self._lake.storage_rewards[step]), (len(contrast), 1))
        storages, values = self._lake.to_hm3(points), self._values
        if step + 1 < episode.steps and isinstance(values, TabulatedValues):
            axis = values.points[0, step]
            tables = values.tables(step, self.codec.case.process(), flows.T, states.T)
            later += [np.interp(storages, axis, row) for row in tables]
        elif step + 1 < episode.steps:
            later += values.after(step).value(storages[:, None])
        return _Outcomes(flows, later, contrast)

    def _inflow_first(
        self, step: int, outcomes: _Outcomes, later: Array, storages: Array, requests: Array
    ) -> tuple[Array, Array]:
        """The oracle's values before the step, and what the step charges the paths."""
        assert self._coarse
        coarse, points = self._coarse, np.arange(_TABLE_CELLS + 1.0)
        reward, gates = coarse.reward(step), coarse.release(step, points)
        best = [
            at_points(reward, coarse.kept[step] * points + gain, gates, own, own[-1] + 0 * own)
            for gain, own in zip(coarse.gain(step, outcomes.flows), outcomes.later, strict=True)
        ]
        innovation = np.interp(self._points, self._table_points, outcomes.contrast @ np.array(best))
        values = self._best(step, outcomes.flows[:, 0], later, later[-1] + 0 * later)
        return values - innovation, np.interp(storages, self._points, innovation)

    def _decision_first(
        self, step: int, outcomes: _Outcomes, later: Array, storages: Array, requests: Array
    ) -> tuple[Array, Array]:
        lake, contrast, cells = self._lake, outcomes.contrast, self._lake.cells
        gains, kept = lake.gain(step, outcomes.flows), lake.kept[step]
        by_outcome = zip(gains, outcomes.later, strict=True)
        in_water = contrast @ [
            np.interp(self._left + g, self._table_points, c) for g, c in by_outcome
        ]
        turbined, energy = lake.energy(step)
        if turbined[-1] and not self.codec.case.market.contract:
            cut = np.minimum(self._left + np.minimum(gains, turbined[-1])[:, None], 0)
            revenue = lake.revenue(step, energy[-1:] * lake.head(step, turbined[-1:] / 4))
            in_water += contrast @ cut * revenue / turbined[-1]
        outflows, worth = lake.worth(step)
        water = kept * self._table_points + gains[:, None]
        forced = np.clip(outflows[worth[:-1].argmax()], water - cells, np.maximum(water, 0))
        in_the_river = contrast @ np.interp(forced, outflows, worth)
        below = np.interp(self._points, self._table_points, in_the_river)

        # The lake ends at its minimum for every request beyond the one that just empties it.
        after = self._left + gains[0]
        net = later + cover(after, -in_water, cells)
        net[0] = max(net[0], later[0] + np.max(-in_water[after <= 0], initial=-np.inf))
        full = later[-1] + self._overflow_refunds(step, gains[0], -in_water)

        released = lake.release(step, storages, requests)
        left = kept * storages - released
        charged = np.interp(left, self._left, in_water) + np.interp(storages, self._points, below)
        heads = _OWN_HEAD
        if self.codec.case.market.contract:
            never_dry = -float(lake.gain(step, self.process.floors))  # from this storage left
            means = (storages[:, None] + np.minimum(left[:, None] + gains, cells)) / 2
            energy = np.interp(released, *lake.energy(step))[:, None] * lake.head(step, means)
            charged += (left >= never_dry) * (lake.revenue(step, energy) @ contrast)
            heads = _Heads(gains[1:] - gains[0], -contrast[1:], int(np.ceil(never_dry + gains[0])))
        return self._best(step, outcomes.flows[:, 0], net, full, heads) - below, charged

    def _overflow_refunds(self, step: int, gain: float, refunds: Array) -> Array:
        """For each cell that can overflow, the most that asking for less than its outflow gains.

        The lake then ends full all the same. A smaller request has another refund, but what
        overflows makes no energy. That loss is least for the cell's largest outflow, as the power
        curve is concave. What the works cannot pass overflows whatever is asked.
        """
        lake, found = self._lake, np.zeros(len(self._points))
        outflows = lake.kept[step] * (self._points + 1) + gain - lake.cells
        outflows, just_full = outflows[(full := outflows >= 0), None], lake.cells - gain
        turbined, energy = lake.energy(step)
        knots = self._left[self._left > just_full] - just_full
        knots = np.r_[0, knots[knots < outflows.max(initial=0)]]
        least = outflows - lake.kept[step] - lake.release(step, self._points[full, None] + 1)
        overflows = np.hstack([knots + 0 * outflows, outflows - turbined])
        overflows = np.clip(overflows, least.clip(0), outflows)
        at_most, asked = (np.interp(x, turbined, energy) for x in (outflows, outflows - overflows))
        lost, means = at_most - asked, (self._points[full, None] + lake.cells) / 2
        price = lake.least_prices[step] * lake.head(step, means)
        found[full] = (np.interp(just_full + overflows, self._left, refunds) - price * lost).max(1)
        return found

    def _best(
        self, step: int, inflows: Array, later: Array, full: Array, heads: _Heads = _OWN_HEAD
    ) -> Array:
        lake, reward = self._lake, self._lake.reward(step, inflows, heads)
        water = lake.kept[step] * self._points + lake.gain(step, inflows)
        given = reward, water, lake.release(step, self._points + 1), later, full
        return lifted(*given, at_points(*given))


class Lake:
    """The curves of a case for which `is_one_lake` holds, on a grid of so many `cells`."""

    def __init__(self, codec: Codec, cells: int) -> None:
        self._codec, self._tables, self.cells = codec, codec.simulator().tables, cells
        for cost in codec.case.energy_costs.values():  # the one plant's prices are net of its cost
            net = self._tables.steps.copy()
            net["firm_revenue"] -= cost * net["firm_mwh"]
            for price in ("surplus_price", "shortfall_price"):
                net[price] = np.maximum(net[price] - cost, 0)
            self._tables = self._tables._replace(steps=net)
        (self._lake,) = codec.case.reservoirs.values()
        self.cell_hm3 = (self._lake.capacity_hm3 - self._lake.minimum_hm3) / cells
        self._per_m3s = self._tables.steps["hm3_per_m3s"] / self.cell_hm3
        self._links = dict(zip(codec.layout.links, self._tables.links.T, strict=True))
        outlets = codec.case.outlets
        self._plant = max(outlets, key=lambda name: bool(outlets[name].turbine))  # or any outlet
        self._outflow_values = _OutflowValues(build_stage_model(codec, codec.timeline, True))
        self._feeds_reaches = bool(self._tables.shares[:, 1:].any())
        usual = codec.case.process().usual_flows[1:]
        self._usual_worth = [self._worth(step, flows) for step, flows in enumerate(usual)]
        self.storage_rewards = [self._storage_reward(step) for step in range(len(usual))]
        steps, nodes = self._tables.steps, self._tables.nodes[:, 0]
        self.least_prices = np.minimum(steps["surplus_price"], steps["shortfall_price"])
        self.kept = 1 + nodes["rain_per_hm3"] - nodes["evaporation_per_hm3"]

    def to_cells(self, storages_hm3: Array) -> Array:
        return np.asarray((storages_hm3 - self._lake.minimum_hm3) / self.cell_hm3)

    def to_hm3(self, storages: Array) -> Array:
        return np.asarray(self._lake.minimum_hm3 + storages * self.cell_hm3)

    def gain(self, step: int, inflows: Array) -> Array:
        """The water of a lake that starts at its minimum, for inflows (sites, ...)."""
        node, flows = self._tables.nodes[step, 0], self._tables.shares[step, 0] @ inflows
        weather = node["rain_hm3"] - node["evaporation_hm3"]
        weather += (self.kept[step] - 1) * self._lake.minimum_hm3
        return np.asarray(
            (flows + node["inflow_m3s"]) * self._per_m3s[step] + weather / self.cell_hm3
        )

    def release(self, step: int, storages: Array, requests: Array | None = None) -> Array:
        """What the works let out of `requests` (..., controls) while there is water, or at most."""
        total = np.zeros(np.shape(storages))
        for control, name in enumerate(self._codec.controls):
            curve = getattr(self._codec.layout.links[name], "spillway", None)
            table = self._links[name][step]
            gates = np.interp(self.to_hm3(storages), *curve.points) if curve else table["gates_m3s"]
            most = table["turbine_m3s"] + gates
            total += most if requests is None else np.clip(requests[..., control], 0, most)
        return np.asarray(total * self._per_m3s[step])

    def _storage_reward(self, step: int) -> tuple[Array, Array]:
        """Storages after a step, and what they earn: priced limits, and the final value."""
        layout, is_last = self._codec.layout, step == self._codec.timeline.steps - 1
        limits = self._tables.limits[step][[limit.on_storage for limit in layout.limits]]
        knots = np.r_[final_value_points(self._lake)[0], limits["sign"] * limits["bound"]]
        ends = self._lake.minimum_hm3, self._lake.capacity_hm3
        storages = np.unique(np.clip(np.r_[ends, knots], *ends))
        beyond = np.maximum(limits["sign"] * storages[:, None] - limits["bound"], 0)
        final = is_last * case_final_value(layout).value(storages[:, None])
        return self.to_cells(storages), final - beyond @ limits["price"]

    def _worth(self, step: int, inflows: Array) -> tuple[Array, Array]:
        outflows, worth = self._outflow_values.at(step, inflows)
        return outflows / self.cell_hm3, worth

    def worth(self, step: int, inflows: Array | None = None) -> tuple[Array, Array]:
        """Outflows, and what the river below makes of them; by default at its usual inflows."""
        if inflows is None or not self._feeds_reaches:
            return self._usual_worth[step]
        return self._worth(step, inflows)

    def energy(self, step: int) -> tuple[Array, Array]:
        """Outflows, and the most MWh that they make at the reference head."""
        if not (turbine := self._codec.case.outlets[self._plant].turbine):
            return np.zeros(1), np.zeros(1)
        flows = np.unique(turbine.points[0].clip(max=self._links[self._plant]["turbine_m3s"][step]))
        hours = self._tables.steps["generating_hours"][step]
        return flows * self._per_m3s[step], np.interp(flows, *turbine.points) * hours

    def head(self, step: int, means: Array) -> Array:
        """The relative head at these mean storages, over the lowest tailwater."""
        storages = self.to_hm3(np.minimum(means, self.cells))[None]
        return highest_head(self._codec.simulator(), self._plant, step, storages)

    def revenue(self, step: int, energy: Array) -> Array:
        market = self._tables.steps[step]
        surplus = energy - market["firm_mwh"]
        price = np.where(surplus > 0, market["surplus_price"], market["shortfall_price"])
        return np.asarray(market["firm_revenue"] + price * surplus)

    def reward(self, step: int, inflows: Array | None = None, of: _Heads = _OWN_HEAD) -> Reward:
        """All that `cells.py` reads of a step, but for what the later storage earns."""
        market, (shifts, chances, dry_cells) = self._tables.steps[step], of
        (x, y), turbined = self.worth(step, inflows), self.energy(step)
        outflows = np.union1d(x, turbined[0][turbined[0] < x[-1]])
        sums, order = np.arange(2 * self.cells + 3)[:, None], np.argsort(shifts)
        moved = self.head(step, (sums + shifts[order]) / 2)
        heads = np.array([np.maximum(moved, self.head(step, sums / 2)), moved])
        spans = np.stack([heads[..., 0], heads @ chances[order], heads[..., -1]], -1)
        return Reward(
            outflows,
            np.interp(outflows, x, y) + market["firm_revenue"],
            np.interp(outflows, *turbined),
            *(heads, spans, chances[order], dry_cells),
            *(float(market[name]) for name in ("firm_mwh", "shortfall_price", "surplus_price")),
        )


class _OutflowValues:
    """What the river below the lake makes of its outflow in one step, energy aside.

    That is the stage model without the rows that hold a storage, so it allows all that the
    simulator does. Steps that are alike share their answer.
    """

    def __init__(self, model: StageModel) -> None:
        self._model, self._known = model, dict[bytes, tuple[Array, Array]]()
        (lake,) = model.layout.lakes.values()
        self._far_hm3 = 100 * lake.capacity_hm3

    def at(self, step: int, inflows: Array) -> tuple[Array, Array]:
        """Outflows in hm3 from 0 on, and their values. The last slope continues."""
        program = self._program(step, inflows)
        parts = (program.reward, program.lower, program.upper, program.row_upper)
        if (key := np.concatenate([*parts, program.matrix.data]).tobytes()) not in self._known:
            if len(self._known) > len(self._model):
                self._known.clear()
            self._known[key] = _least_of_tangents(program, self._far_hm3)
        return self._known[key]

    def _program(self, step: int, inflows: Array) -> Program:
        """Its last column is the outflow."""
        model, layout = self._model.window(step, 1), self._model.layout
        periods = MultiPeriod(
            model, layout.initial_state(), inflows[None], case_final_value(layout)
        )
        program, (links,) = periods.program, model.links
        volumes = periods.output("flow_m3s")[0] * model.steps["hm3_per_m3s"][0]
        spills = periods.output("spill_hm3")[0]
        reward = links["benefit"] @ volumes - links["spill_price"][: spills.shape[0]] @ spills
        reward[periods.columns[0]] -= model.damage[0]
        kept = (
            abs(program.matrix[:, np.r_[periods.states.ravel(), periods.finals.ravel()]]).sum(1)
            == 0
        )
        rows = {name: getattr(program, name)[kept] for name in ("matrix", "row_lower", "row_upper")}
        program = replace(program, reward=reward, constant=0.0, **rows)
        (lake,) = layout.lakes
        leaving = np.isin(list(layout.links), layout.served[lake]).astype(float) @ volumes
        wider = program.with_columns(*np.zeros((3, 1)))
        return wider.with_rows(sparse.csr_array(np.r_[leaving, -1][None]), 0.0, 0.0)


def _least_of_tangents(program: Program, far: float) -> tuple[Array, Array]:
    """The optimum is concave in the outflow, and every solve gives a tangent that lies above it.

    Tangents are added where two of them meet, until they meet on the optimum itself.
    """
    solver, column = Solver(), np.array([len(program.reward) - 1])
    solver.load(program)

    def tangent(outflow: float) -> tuple[float, float]:
        solver.fix(column, np.array([outflow]))
        solver.optimise()
        slope = float(solver.slopes(column)[0])
        return solver.bound - slope * outflow, slope

    # `lines` is finished from the left, and `waiting` holds those to its right, the nearest last.
    lines, waiting, knots = [tangent(0.0)], [tangent(far)], [0.0]
    steepest = max(abs(lines[0][1]), abs(waiting[0][1]))
    while waiting:
        (left, rise), (right, fall) = lines[-1], waiting[-1]
        if rise - fall <= _CLOSE * steepest:
            waiting.pop()
            continue
        meeting = max((right - left) / (rise - fall), knots[-1])
        intercept, slope = tangent(meeting)
        is_new = min(rise - slope, slope - fall) > _CLOSE * steepest
        if is_new and len(lines) + len(waiting) < _MOST_TANGENTS:
            waiting.append((intercept, slope))
        else:
            lines.append(waiting.pop())
            knots.append(meeting)
    outflows = np.unique(np.r_[knots, 2 * max(far, knots[-1])])
    intercepts, slopes = np.array(lines).T
    return outflows, (intercepts + slopes * outflows[:, None]).min(1)

"""A case's observations, actions and rewards on scales that suit a neural network.

They depend on the case alone, so an agent needs no saved statistics. Users' agents are trained
behind these numbers, which must therefore never change. The built-in learners and the certificate
take their units from the functions at the top.
"""

from functools import lru_cache

import numpy as np
from gymnasium.spaces import Box

from hydro_env.arrays import Array
from hydro_env.case.river import first_lake
from hydro_env.simulator.clock import clock_entries
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.tables import final_value_points
from hydro_env.uncertainty.noise import fitting_keys

DRY = 0.05  # added to an inflow, as a share of its mean, before its logarithm is taken
_CLIP = 12.5  # standard deviations. A saved agent is known by this unusual bound
_SAMPLES, _LAKE_SPREAD = 256, 0.25
_TO_THE_GATES = 2.0  # from the largest ordinary flow to the largest of all
_WHEN_FULL, _NEARNESS = 3.0, 16  # usual flows more from a full reservoir, and the power of its fill
_ACTIONS_PER_UNIT = 2.0  # so that a first noise of 1 moves a flow by a half
_REWARDS_PER_UNIT = 10.0  # usual rewards, so that a critic need not learn large sums


def log_flows(shares: Array) -> Array:
    """Of inflows as shares of their means. A negative net inflow counts as zero."""
    return np.log(np.maximum(shares, 0) + DRY)


def usual_settings(codec: Codec) -> Array:
    """For each control, the way from its least setting to its typical one, or a pump's largest."""
    least, typical, most = codec.action_scale
    return np.where(typical > least, typical - least, most)


def usual_states(codec: Codec) -> tuple[Array, Array]:
    """The state depends on the policy, so typical values stand in for its means and spreads."""
    middles = codec.state_units.copy()
    spreads = middles.copy()
    for row, lake in enumerate(codec.layout.lakes.values()):
        live = lake.capacity_hm3 - lake.minimum_hm3
        middles[row], spreads[row] = lake.minimum_hm3 + live / 2, _LAKE_SPREAD * live
    return middles, spreads


def usual_reward(codec: Codec) -> float:
    """About what a step's usual flows earn, or the water in them is worth at the end."""
    case, tables = codec.case, codec.simulator().tables
    to_hm3, flows = tables.steps["hm3_per_m3s"].mean(), codec.mean_flows_m3s
    price = max(np.abs(tables.steps[name]).mean() for name in ("surplus_price", "shortfall_price"))
    turbines = [(flows[name], x.turbine) for name, x in case.outlets.items() if x.turbine]
    power = sum(np.interp(flow, *turbine.points) for flow, turbine in turbines)
    curves = map(final_value_points, case.lakes.values())
    kept = max(np.ptp(values) / np.ptp(storages) for storages, values in curves)
    sold = max(kept / case.market.reward_unit, np.abs(tables.links["benefit"]).max())
    priced = tables.limits["price"].mean(0)
    cheapest = priced[priced > 0].min() if (priced > 0).any() else 0.0
    volume = max(flows.values()) * to_hm3
    found = max(power * tables.steps["hours"].mean() * price, sold * volume) or cheapest * volume
    return float(found) or 1.0


class _UsualFlows:
    """Settings on a scale x of usual flows: -1 is the least, 0 typical, and 1 as much again.

    It is linear up to a full turbine, or to 1 if that is more. It then bends up to the gates' size.
    """

    def __init__(self, codec: Codec) -> None:
        self._least, self._typical, self._most = codec.action_scale
        unit = usual_settings(codec)
        self._unit = np.where(unit > 0, unit, 1.0)
        turbines = [getattr(codec.layout.links[name], "turbine", None) for name in codec.controls]
        full = np.array([turbine.flow_m3s[-1] if turbine else 0.0 for turbine in turbines])
        is_target = [name in codec.layout.target_outlets for name in codec.controls]
        self._bend = np.maximum(self.linear(np.where(is_target, 0, full)), 1)
        self._beyond = np.maximum(self.linear(self._most) - self._bend - _TO_THE_GATES, 0)
        self.highest = np.minimum(self.linear(self._most), self._bend + _TO_THE_GATES)

    def linear(self, settings: Array) -> Array:
        """The x of settings (..., controls) that lie below the bend."""
        return np.asarray((settings - self._typical) / self._unit)

    def settings(self, x: Array) -> Array:
        bent = x + self._beyond * (np.maximum(x - self._bend, 0) / _TO_THE_GATES) ** 2
        return np.clip(self._typical + self._unit * bent, self._least, self._most)


class Scaling:
    """Observations and actions may be single or batches. Get one from `scaling_of`."""

    def __init__(self, codec: Codec) -> None:
        self.codec, self._flows = codec, _UsualFlows(codec)
        self._unit = _REWARDS_PER_UNIT * usual_reward(codec)
        self._held_values, self._inflow_values = _water_values(codec)
        realisations, states = codec.case.process().draw(fitting_keys(0, _SAMPLES))
        given = np.concatenate([realisations / codec.series_units[:, None], states], axis=1)
        inflows = codec.layout.inflows
        given[:, inflows] = log_flows(given[:, inflows])
        clock, (middles, spreads) = clock_entries(codec.timeline), usual_states(codec)
        units = codec.state_units
        self._means = np.r_[clock.mean(0), middles / units, given.mean((0, 2))]
        self._spreads = np.r_[clock.std(0), spreads / units, given.std((0, 2))]
        self._spreads[self._spreads < 1e-3] = 1.0
        first = clock.shape[1] + len(units)
        self._inflows = slice(first + inflows.start, first + inflows.stop)
        self._drained = _drained_reservoirs(codec)
        self.observation_space = Box(-_CLIP, _CLIP, self._means.shape, np.float32)
        highest = (_ACTIONS_PER_UNIT * self._flows.highest).astype(np.float32)
        self.action_space = Box(np.full_like(highest, -_ACTIONS_PER_UNIT), highest)

    def observation(self, observation: Array) -> Array:
        values = np.array(observation, dtype=float)
        values[..., self._inflows] = log_flows(values[..., self._inflows])
        return np.clip((values - self._means) / self._spreads, -_CLIP, _CLIP).astype(np.float32)

    def clocks(self, scaled: Array) -> Array:
        """The time entries of the case's own observation, from a scaled one."""
        return self.codec.clocks(scaled * self._spreads + self._means)

    def action(self, action: Array, observation: Array) -> Array:
        """The case's own action, at its own observation.

        An outlet lets more go from a nearly full reservoir. Otherwise the floods of a learner that
        knows nothing yet would drown what it could learn. The least action still shuts the outlet.
        """
        if np.shape(action)[-1:] != self.action_space.shape:
            raise ValueError(f"an action has {len(self.codec.controls)} entries")
        x, (rows, minimum, live) = np.asarray(action) / _ACTIONS_PER_UNIT, self._drained
        fills = np.clip((self.codec.split(observation)[0][:, rows] - minimum) / live, 0, 1)
        x = x + _WHEN_FULL * fills.reshape(x.shape) ** _NEARNESS * np.clip(1 + x, 0, 1)
        return self.codec.to_action(self._flows.settings(x))

    def reward(
        self, reward: Array | float, before: Array, after: Array, ended: Array | bool
    ) -> Array:
        """With the value of the water that the step has used taken off.

        So it holds the change in the value of the water held, less the inflow's own value. An
        episode's sum differs from its score only by what its start and its inflows decide.
        """
        codec = self.codec
        (earlier, seen_before, _), (held, seen_after, _) = codec.split(before), codec.split(after)
        realisation = seen_before if codec.case.calendar.sees_inflow else seen_after
        kept = codec.case.discount * (held * self._held_values).sum(1) * np.logical_not(ended)
        given = (earlier * self._held_values).sum(1)
        given += (realisation[:, codec.layout.inflows] * self._inflow_values).sum(1)
        return np.asarray((reward + (kept - given).reshape(np.shape(reward))) / self._unit)


def _drained_reservoirs(codec: Codec) -> tuple[Array, Array, Array]:
    """For each control, its reservoir's row, minimum and live storage: endless if it has none."""
    case, found = codec.case, dict.fromkeys(codec.controls, (0, 0.0, np.inf))
    for name, outlet in case.outlets.items():
        if lake := case.reservoirs.get(outlet.source):
            live = lake.capacity_hm3 - lake.minimum_hm3
            found[name] = codec.layout.nodes[outlet.source], lake.minimum_hm3, live
    rows, minimum, live_hm3 = map(np.array, zip(*found.values(), strict=True))
    return rows, minimum, live_hm3


def _water_values(codec: Codec) -> tuple[Array, Array]:
    """The mean final value of each entry of the state, and of a step of 1 m3/s at each site."""
    layout, tables = codec.layout, codec.simulator().tables
    by_lake: dict[str | None, float] = {None: 0.0}
    for name, lake in layout.lakes.items():
        storages, values = final_value_points(lake)
        by_lake[name] = (values[-1] - values[0]) / np.ptp(storages) / codec.case.market.reward_unit
    held = np.array([by_lake[name] for name in layout.lakes]) @ layout.state_water
    by_node = np.array([by_lake[first_lake(codec.case, node)] for node in layout.nodes])
    return held, by_node @ tables.shares.mean(0) * tables.steps["hm3_per_m3s"].mean()


scaling_of = lru_cache(maxsize=8)(Scaling)

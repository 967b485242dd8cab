"""The operating rule as a policy: its parameters, which all run from 0 to 1, and their tuning.

Each reservoir has those of `cascade.py`, and each pond a level. On a grid, those of `load.py`
follow. Where the price varies, a plant's water is instead worth a price per MWh, which rises as its
lake empties and the one below fills:

    threshold = mean price * (level + own * (1/2 - fill) + below * (fill below - 1/2))

Each segment of its power curve runs when the price, times the segment's share of the best
efficiency, is above that. A pump runs when the price is below a threshold of the same form.
"""

import math
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from hydro_env.arrays import Array
from hydro_env.case import Case
from hydro_env.schedule import Amount
from hydro_env.simulator.codec import Codec
from hydro_env.simulator.episodes import Episodes
from hydro_env.simulator.variables import IN_TRANSIT, INFLOW, LAST_FLOW, LICENCE_USED, STORAGE
from hydro_env.spec import unknown
from hydro_env.timeline import YEAR_DAYS, Timeline
from policies.core.base import BatchPolicy
from policies.core.settings import with_settings
from policies.rules.cascade import DRAWDOWN, HEDGING, RELEASE, RULE_CURVE, Cascade
from policies.rules.load import CarryOut, LoadFollower, is_large
from policies.rules.tuning import GENERATIONS, tune

_KNOTS, _LARGEST_RELEASE = 6, 3.0
_SIZE = RULE_CURVE + _KNOTS  # a reservoir's parameters: the kernel's, with knots for its rule curve
_TUNED = {"plain": 1, "hedged": 2, "curves": _SIZE}
_RESTARTS = 3  # of the search for thresholds, which has many local optima
_NEAR, _FAR = 0.12, 0.25  # the search's first spread
_READS = {STORAGE, IN_TRANSIT, LAST_FLOW, LICENCE_USED, INFLOW}

# A threshold's three parameters are level, own and below.
_PLANT_START, _PUMP_START = (0.5, 0.3, 0.1), (0.35, 0.3, 0.1)
_HIGHEST_LEVEL, _STEEPEST = 2.0, 4.0
_RAMP = 0.05  # of the mean price: the range over which a segment goes from off to full


class _Season(NamedTuple):
    """The rule on one timeline."""

    cascade: Cascade
    follower: "Thresholds | LoadFollower | None"
    knot_places: Array
    given_curves: dict[int, Array]  # by reservoir, as shares of the live storage


@with_settings
class OperatingRule(BatchPolicy):
    """`SOP`, which describes the settings, but by default untuned and so fitted at once."""

    rule: Literal["plain", "hedged", "curves"] | None = None
    tune: bool = False
    release: float = Field(default=1.0, ge=0, le=_LARGEST_RELEASE)
    hedging: float = Field(default=0.5, ge=0, le=1)
    rule_curves_hm3: dict[str, Amount] = Field(default_factory=dict)
    generations: int = Field(default=GENERATIONS, ge=1)

    def prepare(self) -> None:
        reservoirs, follower = self.case.reservoirs, self._follower
        for name in self.rule_curves_hm3.keys() - reservoirs.keys():
            raise ValueError(f"rule_curves_hm3: {unknown('reservoir', name, reservoirs)}")
        if self.rule_curves_hm3 and self.rule not in (None, "curves"):
            raise ValueError('rule_curves_hm3 needs rule="curves"')
        parts = [*map(self._first_parameters, reservoirs), np.full(len(self.case.ponds), 0.9)]
        if follower:
            parts.append(follower.first_parameters(self.codec))
        self.from_arrays({"parameters": np.concatenate(parts)})
        if self.tune:
            self._tune()

    @property
    def _follower(self) -> "type[Thresholds | LoadFollower] | None":
        """What sets the plants' flows by the price or the load, if anything does."""
        if self.rule:
            return None
        if self.case.grid:
            return None if self.rule_curves_hm3 else LoadFollower
        prices = self.codec.simulator().tables.steps["surplus_price"]
        varies = np.ptp(prices) > 1e-9 * np.abs(prices).max()
        return Thresholds if varies and any(_priced(self.case)) else None

    def _first_parameters(self, name: str) -> Array:
        one = np.r_[self.release / _LARGEST_RELEASE, self.hedging, 0.5, 1.0, np.full(_KNOTS, 0.8)]
        one[HEDGING] *= self.rule != "plain"
        one[DRAWDOWN] *= self.rule in (None, "curves")
        sells = self.codec.layout.turbines_of(name) and not self.case.market.contract
        if self._follower is LoadFollower or (self._follower is Thresholds and sells):
            one[[RELEASE, DRAWDOWN]] = 0
        return one

    def _tune(self) -> None:
        names, follower = list(self.case.reservoirs), self._follower
        # Reservoirs of one kind share a rule. Few episodes on a grid can settle only two rules.
        kinds = [is_large(self.codec, n) if self.case.grid else k for k, n in enumerate(names)]
        count = 0 if follower is LoadFollower else _TUNED[self.rule or "curves"]
        own, places = np.arange(_SIZE), np.arange(len(self._parameters))
        by_lake = np.where(own < count, np.array(kinds, int)[:, None] * _SIZE + own, -1).ravel()
        ties = np.r_[by_lake, _SIZE + places[len(by_lake) :]]
        rounds = [ties]
        if follower is Thresholds:  # among all the others, the thresholds would be lost
            is_threshold = places >= len(by_lake) + len(self.case.ponds)
            rounds = [np.where(is_threshold, ties, -1)] * _RESTARTS
            rounds.append(np.where(is_threshold, -1, ties))
        # The rule for a load starts near its best, and has many small corrections to find.
        length, spread = (2, _NEAR) if follower is LoadFollower else (1, _FAR)
        search = length * self.generations, spread
        for done, moved in enumerate(rounds):
            start, seed = self._parameters, self.seed + done * 2**32
            self._parameters: Array = tune(self.codec, self._requests, start, moved, seed, *search)

    @property
    def depends_on_seed(self) -> bool:
        return self.tune

    def shorter_fit(self, share: float) -> dict[str, Any]:
        return {"generations": math.ceil(share * self.generations)} if self.tune else {}

    @property
    def notes(self) -> list[str]:
        layout = self.codec.layout
        quantities = {x.quantity for x in layout.state} | {x.quantity for x in layout.series}
        unread = ", ".join(sorted(quantities - _READS))
        return [f"The operating rule ignores {unread}, so it may score low."] if unread else []

    def to_arrays(self) -> dict[str, Array]:
        return {"parameters": self._parameters}

    def from_arrays(self, arrays: dict[str, Array]) -> None:
        self._parameters = arrays["parameters"]
        self._seasons: dict[Timeline, _Season] = {}

    def _decide(
        self, step: int, timeline: Timeline, river: Array, realisation: Array, model_states: Array
    ) -> Array:
        return self._settings(self._parameters[:, None], step, timeline, river, realisation)

    def _requests(self, parameters: Array, episodes: Episodes) -> Array:
        """Tuning reads the episodes themselves, which is quicker than observing them."""
        seen = episodes.state.T, episodes.realisations[episodes.seen].T
        settings = self._settings(parameters, episodes.step, episodes.timeline, *seen)
        low, _, high = self.codec.action_scale[..., None]
        return np.asarray(np.clip(settings.T, low, high))

    def _settings(
        self, parameters: Array, step: int, timeline: Timeline, river: Array, realisation: Array
    ) -> Array:
        """`parameters` has a column for each episode, or one for all."""
        if timeline not in self._seasons:
            self._seasons[timeline] = self._season(timeline)
        season, lakes = self._seasons[timeline], len(self.case.reservoirs)
        own, ponds, others = np.split(parameters, np.cumsum([lakes * _SIZE, len(self.case.ponds)]))
        own = own.reshape(lakes, _SIZE, parameters.shape[1])
        levels, knots = own[:, : RULE_CURVE + 1].copy(), own[:, RULE_CURVE:]
        levels[:, RELEASE] *= _LARGEST_RELEASE
        levels[:, DRAWDOWN] **= 2
        knot, onward = int(season.knot_places[step]), season.knot_places[step] % 1
        before, after = knots[:, knot], knots[:, (knot + 1) % _KNOTS]
        levels[:, RULE_CURVE] = before * (1 - onward) + after * onward
        for lake, curve in season.given_curves.items():
            levels[lake, RULE_CURVE] = curve[step]
        inflows = realisation[:, self.codec.layout.inflows]
        carry_out = partial(season.cascade.decide, step, river, inflows, levels, ponds)
        if season.follower:
            return season.follower.settings(step, river, inflows, others, carry_out)
        return carry_out({})[0]

    def _season(self, timeline: Timeline) -> _Season:
        """Knots span the case's season, or go round the year where an episode is longer."""
        own, given = self.codec.timeline, {}
        days = (timeline.season[:, 0] - own.season[0, 0]) % YEAR_DAYS
        if (length := own.steps * own.step.days) > YEAR_DAYS + 1:
            places = days / YEAR_DAYS * _KNOTS
        else:
            places = np.minimum(days / length, 1) * (_KNOTS - 1)
        for row, (name, lake) in enumerate(self.case.reservoirs.items()):
            if name in self.rule_curves_hm3:
                live = lake.capacity_hm3 - lake.minimum_hm3
                given[row] = (self.rule_curves_hm3[name].on(timeline) - lake.minimum_hm3) / live
        follower = self._follower(self.codec, timeline) if self._follower else None
        return _Season(Cascade(self.codec, timeline), follower, places, given)


def mean_settings(codec: Codec) -> Array:
    """Each control's mean flow, as far as its works can pass that, and half of each pond."""
    (_, typical, largest), holds_a_level = codec.action_scale, codec.layout.target_outlets
    flows = np.minimum([codec.mean_flows_m3s[name] for name in codec.controls], largest)
    return np.where([name in holds_a_level for name in codec.controls], typical, flows)


def _priced(case: Case) -> tuple[list[str], list[str]]:
    """The plants on reservoirs, and the pumps between lakes."""
    plants = [n for n, x in case.outlets.items() if x.turbine and x.source in case.reservoirs]
    return plants, [name for name, pump in case.pumps.items() if pump.source in case.lakes]


class Thresholds:
    """Generating and pumping by the price, on one timeline."""

    def __init__(self, codec: Codec, timeline: Timeline) -> None:
        self._codec, (self._plants, self._pumps) = codec, _priced(codec.case)
        usual = np.abs(codec.simulator().tables.steps["surplus_price"]).mean()
        self._prices = codec.simulator(timeline).tables.steps["surplus_price"] / usual

    @staticmethod
    def first_parameters(codec: Codec) -> Array:
        plants, pumps = _priced(codec.case)
        return np.array([*_PLANT_START * len(plants), *_PUMP_START * len(pumps)])

    def settings(
        self, step: int, river: Array, inflows: Array, parameters: Array, carry_out: CarryOut
    ) -> Array:
        """Settings (episodes, controls), once each plant and pump has asked for its flow."""
        case, layout, found = self._codec.case, self._codec.layout, {}
        names, price = [*self._plants, *self._pumps], self._prices[step]
        for name, (level, own, below) in zip(names, np.split(parameters, len(names)), strict=True):
            lakes = layout.source(name), layout.lake_below(name)
            upper, lower = (
                self._fill(n, river) for n in (lakes[::-1] if name in case.pumps else lakes)
            )
            swing = own**2 * (0.5 - upper) + below**2 * (lower - 0.5)
            threshold = _HIGHEST_LEVEL * level + _STEEPEST * swing
            if name in case.pumps:
                found[name] = case.pumps[name].flow_m3s * _running(threshold - price)
            else:
                turbine = case.outlets[name].turbine
                assert turbine
                flows, powers = map(np.diff, turbine.points)
                shares = powers / flows / ((powers / flows).max() or 1)
                segments = zip(flows, shares, strict=True)
                found[name] = np.sum(
                    [width * _running(price * share - threshold) for width, share in segments], 0
                )
        return carry_out(found)[0]

    def _fill(self, name: str | None, river: Array) -> Array:
        if name is None:
            return np.full(len(river), 0.5)
        lake, row = self._codec.layout.lakes[name], self._codec.layout.nodes[name]
        return np.asarray(
            (river[:, row] - lake.minimum_hm3) / (lake.capacity_hm3 - lake.minimum_hm3)
        )


def _running(margin: Array) -> Array:
    return np.clip(0.5 + margin / _RAMP, 0, 1)
